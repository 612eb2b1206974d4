"""The maps that the pseudo-C_ℓ estimator correlates, each with its pixel weights and its templates."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from galdens.counts import pixel_precision
from galdens.spectra.noise import steady_completeness, with_unbiased_ratio
from galdens.sphere.patches import Patch
from galdens.sphere.transforms import Sphere
from galdens.survey import Survey, shared_variance
from galdens.systematics.regression import orthonormal
from galdens.theory import pixel_window

# The windows' lengths, over nside. A map holds modes up to about 3·nside, and its pixels alias the power of
# the true sky from near 6·nside.
PIXELISED_LENGTH = 3
THEORY_LENGTH = 8

Regions = Callable[[NDArray[np.float64]], NDArray[np.int64]]  # the number of the region of each direction


@lru_cache(maxsize=32)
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
        The grid, and the highest multipole that is measured.
    pixels : (observed,) array
        The observed pixels, on which the other maps are given.
    weight : (observed,) array
        W, at most 1. It is the given weight over its largest value, `scale`.
    templates : (k, observed) array
        The b_k.
    data : (observed,) array
        d.
    transfer : array
        Any further factor between the sky's harmonics and those of d, such as a beam. The bandpowers undo it.
        It is as long as the windows.
    resolved : int
        The last multipole that the data hold.
    pixel_free : bool
        Whether `harmonics` and `mask_harmonics` owe nothing to the pixels: see `point_fields`.
    """

    data: NDArray[np.float32]
    pixel_free = False

    def __init__(self, sphere: Sphere, pixels: NDArray, weight: NDArray, terms: NDArray) -> None:
        self.sphere = sphere
        self.pixels = pixels
        self.patch = Patch(sphere.nside, pixels)
        self.scale = float(weight.max())
        self.weight = (weight / self.scale).astype(np.float32)
        self.templates = orthonormal(terms, self.weight) * self.weight
        self.transfer = np.ones(THEORY_LENGTH * sphere.nside)
        self.resolved = sphere.lmax

    @cached_property
    def pixel_window(self) -> NDArray[np.float64]:
        """The smoothing that the bandpowers keep, and that only their `theory_windows` hold."""
        if self.pixel_free:
            return np.ones(len(self.transfer))
        return cached_pixel_window(self.sphere.nside, THEORY_LENGTH * self.sphere.nside)

    def on_pixels_of(self, other: "Field", values: NDArray) -> NDArray:
        """Values (..., observed) on this field's pixels, moved to those of another, with 0 in the mask."""
        if other is self or np.array_equal(self.pixels, other.pixels):
            return values
        places = self.patch.places_of(other.pixels)
        return values[..., places] * (self.pixels[places] == other.pixels)

    def analysis(self, values: NDArray, lmax: int | None = None) -> NDArray[np.float32]:
        """The harmonics of values on the observed pixels, by default up to the sphere's band limit."""
        return self.patch.analysis(values, self.sphere.lmax if lmax is None else lmax)

    def weighted(self, data: NDArray) -> NDArray[np.float32]:
        """M d."""
        return self.weight * data - np.dot(self.templates @ data, self.templates)

    def harmonics(self) -> NDArray[np.float32]:
        """Those of M d."""
        return self.analysis(self.weighted(self.data))

    def regional_harmonics(self, regions: Regions, count: int) -> Iterator[NDArray[np.float32]]:
        """Those of M d within each region in turn."""
        return self.regional_analysis(self.weighted(self.data), regions, count)

    def regional_analysis(self, values: NDArray, regions: Regions, count: int) -> Iterator[NDArray]:
        """The harmonics of the values within each region in turn."""
        return analysis_by_region(self.patch, values, regions(self.patch.vectors), count, self.sphere.lmax)

    def mask_harmonics(self, lmax: int) -> NDArray[np.float32]:
        """Those of W, up to `lmax` or as far as they are known."""
        return self.analysis(self.weight, lmax)


def analysis_by_region(
    patch: Patch, values: NDArray, numbers: NDArray, count: int, lmax: int
) -> Iterator[NDArray[np.float32]]:
    """The harmonics of values on a patch, from the pixels of each of `count` numbers in turn."""
    for number in range(count):
        inside = numbers == number
        if inside.any():
            yield Patch(patch.nside, patch.pixels[inside]).analysis(values[inside], lmax)
        else:
            yield np.zeros((lmax + 1) ** 2, np.float32)


@dataclass(frozen=True)
class Counts:
    """Counts y over their expectation μ, on a field's observed pixels."""

    ratio: NDArray[np.float32]  # y/μ
    shot_noise: NDArray[np.float32]  # y/μ², the estimate of the ratio's Poisson variance


class CountField(Field):
    """The overdensity d = y/μ - 1 of some galaxies, from a survey or from a catalogue.

    Attributes
    ----------
    counts : Counts
    shot_noise, error : (observed,) arrays
        The Poisson variance of d on a uniform sky, and the relative error of the completeness.
    signal : float
        A typical C_ℓ over the pixel's area.
    mean_weight : (observed,) array
        The weights, of sum 1, with which the mean count is measured.
    mock : bool
    """

    counts: Counts
    shot_noise: NDArray[np.float32]
    error: NDArray[np.float64]
    signal: float
    mean_weight: NDArray[np.float32]
    mock: bool

    def moments(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Estimates of δ² and δ³ in each pixel, which are free of the noise."""
        raise NotImplementedError

    def shared_shot_noise(self, other: "CountField") -> float:
        """The white pseudo-spectrum of the points that another field has too, as far as they are known."""
        return 0.0

    def error_covariance(self, other: "CountField") -> NDArray[np.float32] | None:
        """That of the two fields' errors of completeness, on this one's pixels, or None if it is 0."""
        return None


class GalaxyField(CountField):
    r"""The overdensity of a survey's counts, weighted by its inverse variance.

    .. math:: W \propto \mu / (1 + \mathrm{signal} \cdot \mu)

    Parameters
    ----------
    expected : (observed,) array
        The counts μ that a uniform sky would give, up to a factor: the completeness times the selection.
    terms : (k, observed) array
        The maps to project out, the constant map among them.
    signal : float
        A typical C_ℓ over the pixel's area.
    """

    def __init__(self, survey: Survey, expected: NDArray, terms: NDArray, signal: float) -> None:
        pixels = np.flatnonzero(survey.observed)
        counts = survey.counts[pixels]
        self.survey = with_unbiased_ratio(survey)
        completeness = self.survey.completeness[pixels]
        expected = expected * (completeness / survey.completeness[pixels])
        self.error = self.survey.completeness_error[pixels]
        self.signal = float(signal)
        self.mock = survey.mock

        # The mean count, like the weights, must not follow the noise of the completeness.
        steadying = steady_completeness(self.survey)[pixels] / completeness
        self.expected = expected * (np.sum(steadying * counts) / np.sum(steadying * expected))
        steady = steadying * self.expected
        self.mean_weight = (steady / steady.sum()).astype(np.float32)
        super().__init__(Sphere(survey.nside), pixels, pixel_precision(steady, signal), terms)

        ratio = counts / self.expected
        self.counts = Counts(ratio.astype(np.float32), (ratio / self.expected).astype(np.float32))
        self.data = (ratio - 1).astype(np.float32)
        shot_noise = 1 / self.expected
        if self.error.any():
            # A heavy galaxy lowers μ in its own pixel only, so y/μ² is larger than 1/μ on average.
            shot_noise *= np.average(ratio, weights=self.weight**2 * shot_noise)
        self.shot_noise = shot_noise.astype(np.float32)

    def moments(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """Those of 1 + δ are the factorial moments, y (y - 1) ... / μᵏ, over those of the error."""
        ratio = self.counts.ratio.astype(float)
        error_moment = 1 + self.error**2
        second = ratio * (ratio - 1 / self.expected) / error_moment
        third = second * (ratio - 2 / self.expected) / error_moment**2
        return second - 2 * ratio + 1, third - 3 * second + 3 * ratio - 1

    def error_covariance(self, other: CountField) -> NDArray[np.float32] | None:
        assert isinstance(other, GalaxyField)
        if not (self.error.any() and other.error.any()):
            return None
        covariance = shared_variance(self.survey, other.survey)[self.pixels]
        return covariance.astype(np.float32) if covariance.any() else None


def weight_overlap(one: Field, other: Field) -> float:
    """The mean of W W' over the sphere, which is the pixels' response to a white spectrum."""
    return float(np.sum(one.weight * other.on_pixels_of(one, other.weight), dtype=float) / one.sphere.npix)


def sky_fraction(one: Field, other: Field) -> float:
    """The effective share of the sky that two fields both see, ⟨W W'⟩² / ⟨(W W')²⟩."""
    product = (one.weight * other.on_pixels_of(one, other.weight)).astype(float)
    return float(product.sum() ** 2 / (product @ product) / one.sphere.npix) if product.any() else 0.0
