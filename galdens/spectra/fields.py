"""The maps that the pseudo-C_ℓ estimator correlates, each with its pixel weights and its templates."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from galdens.spectra.noise import steady_completeness
from galdens.sphere.transforms import Sphere
from galdens.survey import Survey, shared_variance
from galdens.systematics.regression import orthonormal
from galdens.theory import pixel_window

# The windows' lengths, over nside. A map holds modes up to about 3·nside, and its pixels alias the power of
# the true sky from near 6·nside.
PIXELISED_LENGTH = 3
THEORY_LENGTH = 8


@lru_cache(maxsize=8)
def cached_pixel_window(nside: int, length: int) -> NDArray[np.float64]:
    """The pixel window, (length,). Do not change the array."""
    return pixel_window(nside, length - 1)


class Field:
    r"""A map d on part of the sky, which is weighted and has its templates projected out.

    .. math:: M d = W d - \sum_k b_k\,(b_k \cdot d)

    W is the weight of each pixel. The b_k are W times the templates, made orthonormal under W, so that M
    gives 0 for any sum of templates.

    Attributes
    ----------
    sphere : Sphere
    pixels : (observed,) array
        The observed pixels, on which the other maps are given.
    weight : (observed,) array
        W, at most 1.
    templates : (k, observed) array
        The b_k.
    data : (observed,) array
        d.
    transfer : (8·nside,) array
        Any further factor between the sky's harmonics and those of d, such as a beam. The bandpowers undo it.
    """

    data: NDArray[np.float32]

    def __init__(self, nside: int, pixels: NDArray, weight: NDArray, terms: NDArray) -> None:
        self.sphere = Sphere(nside)
        self.pixels = pixels
        self.weight = (weight / weight.max()).astype(np.float32)
        self.templates = orthonormal(terms, self.weight) * self.weight
        self.transfer = np.ones(THEORY_LENGTH * nside)

    @cached_property
    def pixel_window(self) -> NDArray[np.float64]:
        """The smoothing (8·nside,) that the bandpowers keep, and that only their `theory_windows` hold."""
        return cached_pixel_window(self.sphere.nside, THEORY_LENGTH * self.sphere.nside)

    def on_sky(self, values: NDArray) -> NDArray[np.float32]:
        """A full-sky map (npix,) from values on the observed pixels, with 0 in the mask."""
        sky = np.zeros(self.sphere.npix, np.float32)
        sky[self.pixels] = values
        return sky

    def on_pixels_of(self, other: "Field", values: NDArray) -> NDArray:
        """Values on this field's pixels, moved to those of another. They are 0 in this field's mask."""
        return values if other is self else self.on_sky(values)[other.pixels]

    def analysis(self, values: NDArray, sphere: Sphere | None = None) -> NDArray:
        """The harmonics of values on the observed pixels, up to the band limit of `sphere`."""
        return (sphere or self.sphere).analysis(self.on_sky(values))

    def weighted(self, data: NDArray) -> NDArray[np.float32]:
        """M d."""
        return self.weight * data - np.dot(self.templates @ data, self.templates)


@dataclass(frozen=True)
class Counts:
    """A survey's counts y over their expectation μ, on its observed pixels."""

    ratio: NDArray[np.float32]  # y/μ
    shot_noise: NDArray[np.float32]  # y/μ², the estimate of the ratio's Poisson variance


class GalaxyField(Field):
    r"""The overdensity d = y/μ - 1 of a survey's counts y, weighted by its inverse variance.

    .. math:: W \propto \mu / (1 + \mathrm{signal} \cdot \mu)

    Parameters
    ----------
    expected : (observed,) array
        The counts μ that a uniform sky would give, up to a factor: the completeness times the selection.
    terms : (k, observed) array
        The maps to project out, the constant map among them.
    signal : float
        A typical C_ℓ over the pixel's area.

    Attributes
    ----------
    counts : Counts
    shot_noise : (observed,) array
        The Poisson variance of d on a uniform sky.
    """

    def __init__(self, survey: Survey, expected: NDArray, terms: NDArray, signal: float) -> None:
        self.survey = survey
        self.signal = float(signal)
        pixels = np.flatnonzero(survey.observed)
        counts = survey.counts[pixels]

        # The mean count, like the weights, must not follow the noise of the completeness.
        steadying = steady_completeness(survey)[pixels] / survey.completeness[pixels]
        self.expected = expected * (np.sum(steadying * counts) / np.sum(steadying * expected))
        steady = steadying * self.expected
        self._mean_weight = (steady / steady.sum()).astype(np.float32)
        super().__init__(survey.nside, pixels, steady / (1 + signal * steady), terms)

        ratio = counts / self.expected
        self.counts = Counts(ratio.astype(np.float32), (ratio / self.expected).astype(np.float32))
        self.data = (ratio - 1).astype(np.float32)
        shot_noise = 1 / self.expected
        if survey.completeness_error.any():
            # A heavy galaxy lowers μ in its own pixel only, so y/μ² is larger than 1/μ on average.
            shot_noise *= np.average(ratio, weights=self.weight**2 * shot_noise)
        self.shot_noise = shot_noise.astype(np.float32)

    def mean(self, values: NDArray) -> float:
        """The mean over the observed pixels with which the mean count is measured."""
        return float(self._mean_weight @ values)


def error_covariance(one: Field, other: Field) -> NDArray[np.float32] | None:
    """The covariance of two fields' errors of completeness on the pixels of `one`, or None if it is 0."""
    if not (isinstance(one, GalaxyField) and isinstance(other, GalaxyField)):
        return None
    covariance = shared_variance(one.survey, other.survey)[one.pixels]
    return covariance.astype(np.float32) if covariance.any() else None
