r"""Mock observations of the fields, for the covariance of their bandpowers.

A galaxy field is a shifted log-normal. With a Gaussian field g of variance σ², and the skewness parameter q,

.. math:: \delta = \big(e^{q g - q^2 \sigma^2 / 2} - 1\big) / q,
    \qquad \xi_\delta = \big(e^{q^2 \xi_g} - 1\big) / q^2.

It is log-normal for q = 1, and Gaussian as q goes to 0 (Hilbert, Hartlap & Schneider 2011). g is the sum of
harmonics up to lmax and of a white field.

The shot noise is drawn as a Gaussian of Poisson's variance, which is several times quicker. That is exact at
any density: once the noise bias is subtracted, a bandpower is a sum over pairs of distinct galaxies, whose
covariance has no cumulant of the shot noise beyond the second.

An outside map's mock is the real map, which no mock galaxy follows, so its noise need be neither Gaussian nor
uniform. Only the part that is correlated with the galaxies is drawn anew, as a filtered copy of

.. math:: x = g + t\,(\delta - g).

For t = 1 the map shares all of δ's peaks, and for t = 0 it is Gaussian.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
import transformcl
from numpy.typing import NDArray

from galdens.spectra.fields import Counts
from galdens.spectra.mock_model import MockModel, extended_multiplicity
from galdens.spectra.pseudo import Estimator
from galdens.spectra.tools import correlation_function, variance
from galdens.sphere.patches import Patch
from galdens.sphere.transforms import Sphere

_CORRECTIONS = 4  # of the Gaussian spectrum, for what the band limit cuts off; each gains a factor of about 3
_LEAST_RATIO = 0.1  # of 1 + q² ξ, whose logarithm is taken
_RIDGE = 0.01  # galaxy fields that differ by less than this share of their power count as one for a map
_MOST_FILTERS = 2  # an outside map follows this many sums of the galaxy fields, at one transform each
_LEAST_MEAN = 0.1  # of a mock's counts over the data's: a handful of galaxies could leave none


@dataclass(frozen=True)
class MockSky:
    """One mock: the harmonics of M d for every field, and the counts of the galaxy fields."""

    harmonics: list[NDArray]
    counts: list[Counts]


class Mocks:
    """Draws mocks of the estimator's fields from a fitted model."""

    def __init__(self, estimator: Estimator, model: MockModel) -> None:
        self.sphere = estimator.sphere
        self.galaxies = estimator.galaxies
        self.maps = estimator.fields[len(self.galaxies) :]
        self.skewness = model.skewness
        count = len(self.galaxies)
        # The sky is drawn only where some field has weight.
        self._sky = Patch.union([field.patch for field in estimator.fields])
        self._places = [self._sky.places_of(field.pixels) for field in estimator.fields]

        rms = np.sqrt(model.power.T)
        correlation = _unit_diagonal(_square(matrix_root(model.correlation)))
        spectra = (rms[:, :, None] * correlation * rms[:, None, :])[:, :count, :count]
        harmonic, white = gaussian_spectra(self.sphere, spectra, model.skewness)
        self._harmonic_root = matrix_root(harmonic).astype(np.float32)
        self._white_root = matrix_root(white).astype(np.float32)
        self._variances = np.array(
            [variance(harmonic[:, i, i]) + white[i, i] for i in range(count)], np.float32
        )

        observed = Patch.union([field.patch for field in self.galaxies])
        self._noise_size = observed.pixels.size
        self._noise_places = [observed.places_of(field.pixels) for field in self.galaxies]
        self._log_errors = [np.sqrt(np.log1p(field.error**2)).astype(np.float32) for field in self.galaxies]
        self._error_root = self._shared_errors()
        self._noise_root = matrix_root(estimator.noise_correlation).astype(np.float32)

        self.nonlinearity = model.nonlinearity.tolist()
        self._filters = []
        self._unrelated = []
        linear = harmonic + white * self.sphere.area
        for k, t in enumerate(self.nonlinearity, count):
            cross = (rms[:, :count] * correlation[:, :count, k] * rms[:, k, None])[:-1]
            slopes, explained = _regression(cross, model.power[k, :-1], spectra[:-1], linear, t)
            left = np.sqrt(1 - explained).astype(np.float32)
            self._filters.append(_few_filters(slopes, rms[:-1, :count], rms[:-1, k]))
            self._unrelated.append(left.take(self.sphere.ell) * estimator.harmonics[k])

    def _shared_errors(self) -> NDArray | None:
        """A root (g, g) of the mean correlation of the errors of completeness, or None if there are none."""
        totals = np.zeros((len(self.galaxies),) * 2)
        for i, j in combinations_with_replacement(range(len(self.galaxies)), 2):
            one, other = self.galaxies[i], self.galaxies[j]
            shared = one.error_covariance(other)
            if shared is not None:
                errors = one.error * other.on_pixels_of(one, other.error)
                totals[i, j] = totals[j, i] = np.mean(shared[shared > 0] / errors[shared > 0])
        return matrix_root(totals).astype(np.float32) if totals.any() else None

    def draw(self, rng: np.random.Generator) -> MockSky:
        """One mock of every field."""
        gaussian = self._gaussian_fields(rng)
        overdensity = self._overdensity(gaussian)
        counts = self._counts(overdensity, rng)
        harmonics = [
            field.analysis(field.weighted(each.ratio - 1))
            for field, each in zip(self.galaxies, counts, strict=True)
        ]
        harmonics += [self._map_harmonics(k, gaussian, overdensity) for k in range(len(self.maps))]
        return MockSky(harmonics, counts)

    def _gaussian_fields(self, rng: np.random.Generator) -> NDArray[np.float32]:
        """g of each galaxy field wherever it is needed, (fields, pixels)."""
        sphere = self.sphere
        count = len(self.galaxies)
        modes = _normals(rng, count, sphere.size)
        fields = np.dot(self._white_root, _normals(rng, count, self._sky.pixels.size))
        for i, field in enumerate(fields):
            field += self._sky.synthesis(_mixed(self._harmonic_root[:, i], modes, sphere))
        return fields

    def _overdensity(self, gaussian: NDArray) -> NDArray[np.float32]:
        """δ from g."""
        q = self.skewness.astype(np.float32)[:, None]
        fields = gaussian - q * self._variances[:, None] / 2
        fields *= q
        np.exp(fields, out=fields)  # several times quicker than expm1
        fields -= 1
        fields /= q
        return fields

    def _counts(self, overdensity: NDArray, rng: np.random.Generator) -> list[Counts]:
        """Observe each δ as its survey does."""
        rates = [1 + each.take(places) for each, places in zip(overdensity, self._places, strict=False)]
        if self._error_root is not None:
            normals = self._noise(self._error_root, rng)
            for rate, log_error, normal in zip(rates, self._log_errors, normals, strict=True):
                rate *= np.exp(log_error * (normal - log_error / 2))

        counts = []
        for field, rate, normal in zip(self.galaxies, rates, self._noise(self._noise_root, rng), strict=True):
            shot_noise = np.maximum(rate, 0) * field.shot_noise
            ratio = rate + np.sqrt(shot_noise) * normal
            mean = max(float(field.mean_weight @ ratio), _LEAST_MEAN)  # it is measured, as the data's is
            counts.append(Counts(ratio / mean, shot_noise / mean**2))
        return counts

    def _noise(self, root: NDArray, rng: np.random.Generator) -> list[NDArray[np.float32]]:
        """Unit normals on each galaxy field's pixels, whose correlation between the fields has this root."""
        normals = np.dot(root, _normals(rng, len(root), self._noise_size))
        return [each.take(places) for each, places in zip(normals, self._noise_places, strict=True)]

    def _map_harmonics(self, k: int, gaussian: NDArray, overdensity: NDArray) -> NDArray:
        """The harmonics of M d for outside map k.

        The filters are smooth in ℓ, so they nearly commute with the mask, and applying them after it saves
        two transforms of three.
        """
        field = self.maps[k]
        places = self._places[len(self.galaxies) + k]
        sums, filters = self._filters[k]
        t = self.nonlinearity[k]
        followed = (1 - t) * np.dot(sums, gaussian) + t * np.dot(sums, overdensity)
        modes = np.array([field.analysis(field.weighted(each.take(places))) for each in followed])
        return self._unrelated[k] + _mixed(filters, modes, self.sphere)


def _few_filters(slopes: NDArray, rms: NDArray, rms_of_map: NDArray) -> tuple[NDArray, NDArray]:
    """Sums (r, g) of the galaxy fields and filters (lmax + 1, r), whose product is nearly the `slopes`."""
    shares = rms / rms.sum(axis=1, keepdims=True)
    typical = shares.mean(axis=0)  # the fields' sizes differ by about these factors at every ℓ
    scale = (rms.sum(axis=1) / rms_of_map)[:, None]
    _, _, directions = np.linalg.svd(slopes * typical * scale, full_matrices=False)
    directions = directions[:_MOST_FILTERS]
    return (directions / typical).astype(np.float32), (slopes * typical @ directions.T).astype(np.float32)


def _normals(rng: np.random.Generator, rows: int, columns: int) -> NDArray[np.float32]:
    """Standard normal numbers by Box and Muller's method, in under half the time that NumPy's own takes."""
    size = rows * columns
    radius, angle = rng.random((2, (size + 1) // 2), np.float32)
    radius = np.sqrt(-2 * np.log(1 - radius))
    angle *= 2 * np.pi
    return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])[:size].reshape(rows, columns)


def _regression(
    cross: NDArray, power: NDArray, whole: NDArray, linear: NDArray, nonlinearity: float
) -> tuple[NDArray, NDArray]:
    """The filters (lmax + 1, g) of the x that give a map its `cross`-spectra with the δ.

    `whole` and `linear` are the spectra (lmax + 1, g, g) of δ and of g. Since δ - g is uncorrelated with g,
    its spectra are their difference. Also returns the share of the map's `power` that the filtered x make.
    """
    rest = whole - linear
    ridge = _RIDGE * whole * np.eye(cross.shape[1])
    slopes = np.linalg.solve(linear + nonlinearity * rest + ridge, cross[..., None])[..., 0]
    explained = np.einsum("li,lij,lj->l", slopes, linear + nonlinearity**2 * rest, slopes) / power
    return slopes / np.sqrt(np.maximum(explained, 1))[:, None], explained.clip(0, 1)


def _mixed(factors: NDArray, modes: NDArray, sphere: Sphere) -> NDArray:
    """Σ_i factors[ℓ, i] · modes[i], for factors (lmax + 1, n) and modes (n, size)."""
    total = np.zeros(sphere.size, np.float32)
    for factor, each in zip(factors.T, modes, strict=True):
        total += factor.take(sphere.ell) * each
    return total


def gaussian_spectra(sphere: Sphere, spectra: NDArray, skewness: NDArray) -> tuple[NDArray, NDArray]:
    """The Gaussian fields g whose δ have these extended auto- and cross-spectra, (lmax + 2, n, n).

    Returns the spectra (lmax + 1, n, n) of their harmonics, and the covariance (n, n) of their white parts.
    """
    count = len(skewness)
    harmonic = np.empty((sphere.lmax + 1, count, count))
    total = np.empty((count, count))
    for i, j in combinations_with_replacement(range(count), 2):
        cl, total[i, j] = _gaussian_spectrum(sphere, spectra[:, i, j], skewness[i] * skewness[j])
        harmonic[:, i, j] = harmonic[:, j, i] = cl
        total[j, i] = total[i, j]
    harmonic = _square(matrix_root(harmonic))
    white = total - np.tensordot(extended_multiplicity(sphere)[:-1], harmonic, 1) / (4 * np.pi)
    return harmonic, _square(matrix_root(white))


def _gaussian_spectrum(sphere: Sphere, target: NDArray, product: float) -> tuple[NDArray, float]:
    """The spectrum of g's harmonics, and g's whole variance, for one pair. `product` is their q q'."""
    angles = 3 * (sphere.lmax + 1)

    def inverse(correlation: NDArray) -> NDArray:
        return np.log(np.maximum(1 + product * correlation, _LEAST_RATIO)) / product

    def spectrum(correlation: NDArray) -> NDArray:
        return transformcl.cl(correlation)[: sphere.lmax + 1]

    pixel_variance = extended_multiplicity(sphere) @ target / (4 * np.pi)
    cl = spectrum(inverse(correlation_function(target[:-1] - target[-1], angles)))
    for _ in range(_CORRECTIONS):
        smooth = np.expm1(product * correlation_function(cl, angles)) / product
        white_variance = pixel_variance - np.expm1(product * variance(cl)) / product
        achieved = spectrum(smooth) + white_variance * sphere.area
        cl += (target[:-1] - achieved) / max(1 + product * pixel_variance, 1)
    return cl, float(inverse(pixel_variance))


def matrix_root(matrices: NDArray) -> NDArray[np.float64]:
    """The symmetric root of each symmetric matrix (..., n, n), with any negative eigenvalue set to 0."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(values.clip(0))[..., None, :] @ vectors.mT


def _square(roots: NDArray) -> NDArray[np.float64]:
    return roots @ roots.mT


def _unit_diagonal(matrices: NDArray) -> NDArray[np.float64]:
    rms = np.sqrt(np.einsum("...ii->...i", matrices))
    return matrices / (rms[..., :, None] * rms[..., None, :])
