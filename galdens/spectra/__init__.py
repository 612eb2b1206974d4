"""Angular power spectra. A spectrum is an array indexed by ℓ, from 0.

`tools` holds the arithmetic of spectra, and `measure` a quick estimate from masked counts. `pseudo` is the
pseudo-C_ℓ estimator of bandpowers, and `bands` the `Bands` that hold them with their windows and covariance.
"""

from galdens.spectra.measure import MeasuredSpectrum, measure_spectrum
from galdens.spectra.tools import band_edges, band_powers, map_spectrum, to_gaussian, to_lognormal, variance

__all__ = [
    "MeasuredSpectrum",
    "band_edges",
    "band_powers",
    "map_spectrum",
    "measure_spectrum",
    "to_gaussian",
    "to_lognormal",
    "variance",
]
