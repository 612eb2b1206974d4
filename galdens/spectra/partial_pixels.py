r"""How much the partly covered pixels of a survey raise its spectrum.

A pixel of which a share w is covered samples δ over a smaller area than a whole one, so finer clustering
leaks in. For a spectrum that falls about as 1/ℓ, the variance of a mean goes as area^(-1/2). If the covered
part is in many small pieces the leak is less, and w also differs less between neighbours. The leak is white,

.. math:: \Delta C = k\, C_{2\,\mathrm{nside}}\, \big\langle (w^{-1/2} - 1) \sqrt{a} \big\rangle,
    \qquad a = \min\!\big[1,\ (w - w_\mathrm{neighbours})^2 / (w - w^2)\big],

where a is about the size of the pieces, in pixels. A smooth completeness, which only thins the galaxies, has
a = 0. This is good to a factor of two: enough for a warning, and not for a correction.
"""

import numpy as np

from galdens.counts import pixel_precision
from galdens.errors import warn
from galdens.spectra.tools import Edges, band_edges, band_powers
from galdens.sphere.pixels import neighbours_median
from galdens.survey import Survey
from galdens.systematics.regression import Fit

_LEAK = 1.7  # k, from fine skies that were binned through tiles, holes and real outlines
# The noise of weights and randoms makes neighbours differ too, by up to this many times its variance.
_NOISE_MARGIN = 1.5
_WHOLE_QUANTILE = 0.9  # of a noisy completeness, that of a whole pixel
_LEAST_SHARE = 0.05  # of a pixel: a thinner sliver counts as this, since real spectra steepen
_TOLERATED_ERRORS = 1 / 3
_TOLERATED_LEAK = 0.025  # of the last band. A straight edge gives an estimate near this, and leaks far less


def leak_of(survey: Survey, signal: float) -> float:
    """ΔC over the spectrum at 2·nside. `signal` is a typical C_ℓ over the pixel's area, for the weights."""
    seen = survey.observed
    own = survey.completeness[seen]
    around = neighbours_median(survey.completeness, seen)
    differences = (own - around) ** 2
    whole = own.max()
    if survey.completeness_error.any():
        whole = np.quantile(around, _WHOLE_QUANTILE)
        noise = _NOISE_MARGIN * (own * survey.completeness_error[seen]) ** 2
        differences = np.where(differences > noise, differences, 0)
        differences *= max(1 - noise.sum() / max(np.sum((own - around) ** 2), noise.sum(), 1e-300), 0)

    share = np.clip(own / whole, _LEAST_SHARE, 1)
    partial = share < 1
    pieces = np.minimum(differences[partial] / whole**2 / (share - share**2)[partial], 1)
    weights = pixel_precision(survey.mean_count * own, signal) ** 2
    return float(_LEAK * weights[partial] @ ((share[partial] ** -0.5 - 1) * np.sqrt(pieces)) / weights.sum())


def warn_of_partial_pixels(fit: Fit, edges: Edges | None = None, *, realised: bool = False) -> None:
    """Warn if the leak moves the amplitude of these bands by more than a third of its error.

    The errors of a `realised` spectrum hold no cosmic variance where the sky is observed.
    """
    survey, sphere = fit.survey, fit.sphere
    cl = fit.spectrum.smooth
    leak = leak_of(survey, cl[sphere.lmax // 2] / sphere.area)
    edges = np.asarray(band_edges(sphere.lmax) if edges is None else edges)
    measured = band_powers(cl, edges)
    at_pixel_scale = cl[-1] * sphere.lmax / (2 * survey.nside)
    added = at_pixel_scale * leak / (1 + leak)
    power = np.maximum(measured - added, measured / 2)

    share = survey.observed.mean()
    noise = sphere.area * share / (survey.mean_count * survey.sky_fraction)
    variance = (measured + noise) ** 2 - (share * measured**2 if realised else 0)
    precision = np.diff(edges**2) * share / (2 * variance)
    shift = added * (precision @ power) / np.sqrt(precision @ power**2)
    if shift > _TOLERATED_ERRORS and added > _TOLERATED_LEAK * power[-1]:
        whose = f" of {survey.name}" if survey.name else ""
        warn(
            f"many pixels{whose} seem partly covered, so finer clustering leaks in. That raises the "
            f"spectrum by roughly {added / power[-1]:.0%} at ℓ = {edges[-1] - 1}, and its amplitude by "
            f"{shift:.1f} of its error: measure the bandpowers from the catalogue with no --nside "
            "(read_catalogue), or use only the multipoles well below a higher --nside."
        )
