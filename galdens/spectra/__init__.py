"""Angular power spectra. A spectrum is an array indexed by ℓ, from 0.

`tools` holds the arithmetic of spectra, and `measure` a quick estimate from masked counts. The other files
make the `bands`, which `fitting` compares with a theory:

1. `estimate` is the entry, and `tracers` checks what it is given.
2. Each tracer becomes a field: a survey in `fields` (with `noise`), an outside map in `regridding`, and a
   catalogue in `point_fields`. `partial_pixels` warns where a survey's pixels are not good enough.
3. `pseudo` is the pseudo-C_ℓ estimator of those fields. Its windows come from `mixing`, `projection` and
   `legendre`.
4. `covariance` joins the `formula` to `mocks` of a `mock_model`, or to a `jackknife`, by `combination`.
"""

from galdens.spectra.fitting import AmplitudeFit
from galdens.spectra.measure import MeasuredSpectrum, measure_spectrum
from galdens.spectra.tools import band_edges, band_powers, map_spectrum, to_gaussian, to_lognormal, variance

__all__ = [
    "AmplitudeFit",
    "MeasuredSpectrum",
    "band_edges",
    "band_powers",
    "map_spectrum",
    "measure_spectrum",
    "to_gaussian",
    "to_lognormal",
    "variance",
]
