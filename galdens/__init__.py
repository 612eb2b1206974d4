"""Full-sky galaxy density maps and power spectra from masked, noisy counts."""

import lazy_loader

# The public names are those of __init__.pyi. Each is imported on first use, so that a run pays only for the
# libraries that it needs.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)

_MODULES = ("plots", "simulate", "spectra", "sphere", "theory", "validate")
__all__ = [name for name in _names if name not in _MODULES]
