"""The distribution of the small-scale factor g: a mixture of two gammas, conjugate to Poisson counts."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import betainc, digamma, gammaln, polygamma

# The wide component's mean lies this many of the narrow one's standard deviations higher, in the logarithm,
# and its relative variance is this many times the narrow one's. docs/accuracy.md says how they were chosen.
_WIDE_OFFSET = 2.0
_WIDE_VARIANCE = 4.0
# The wide component's largest weight. Beyond it the tail grows lighter again, which makes two modes.
_LARGEST_WEIGHT = 0.16
# Within these limits nothing overflows. A chain goes beyond them only when it diverges.
_LOG_VARIANCE_LIMITS = (-16, 8)
_LARGEST_LOGIT = 30


def mixture_table(log_variance: Any, tail: Any = None) -> list[list]:
    """The rows weight, shape and scale of a mixture of mean 1 and about this variance.

    `tail` is the logit of the wide component's weight over its largest. Without it, g is one gamma. This
    runs five times in every gradient, so it works on Python's floats unless it is given arrays.
    """
    exp, sqrt, clip = _FOR_ARRAYS if isinstance(log_variance, np.ndarray) else _FOR_FLOATS
    variance = exp(clip(log_variance, *_LOG_VARIANCE_LIMITS))
    if tail is None:
        half = variance / variance / 2  # in the shape of the others
        return [[half, half], [1 / variance, 1 / variance], [variance, variance]]
    weight = _LARGEST_WEIGHT / (1 + exp(clip(-tail, -_LARGEST_LOGIT, _LARGEST_LOGIT)))
    # To first order, the mixture's variance is the components' mean variance plus that of their means.
    narrow_variance = variance / (1 + weight * (_WIDE_VARIANCE - 1 + (1 - weight) * _WIDE_OFFSET**2))
    ratio_of_means = exp(_WIDE_OFFSET * sqrt(narrow_variance / (1 + narrow_variance)))
    narrow_scale = narrow_variance / (1 + weight * (ratio_of_means - 1))
    return [
        [1 - weight, weight],
        [1 / narrow_variance, 1 / (_WIDE_VARIANCE * narrow_variance)],
        [narrow_scale, narrow_scale * ratio_of_means * _WIDE_VARIANCE],
    ]


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


_FOR_FLOATS: tuple[Any, ...] = (math.exp, math.sqrt, _clip)
_FOR_ARRAYS: tuple[Any, ...] = (np.exp, np.sqrt, np.clip)


class GammaMixture(NamedTuple):
    """Gamma(shape[j], scale[j]) with the probability weight[j], for the narrow j = 0 and the wide j = 1.

    Each array is (2, 1), or (2, pixels). Where a method takes counts, they are y ~ Poisson(rate · g).
    """

    weight: NDArray
    shape: NDArray
    scale: NDArray

    @classmethod
    def of(cls, *parameters: float) -> Self:
        """The mixture with these arguments of `mixture_table`."""
        return cls(*np.array(mixture_table(*parameters))[..., None])

    def with_error(self, variance: NDArray | float) -> "GammaMixture":
        """The distribution of g ε, for an error ε of mean 1 and this variance e², which may vary by pixel.

        If ε is (k / k') Beta(k', k - k'), then Gamma(k, s) · ε is exactly Gamma(k', s k / k'). So ε is given
        that distribution, with

            k / k' = 1 + e² (k + 1).
        """
        if not np.any(variance):
            return self
        widening = 1 + variance * (self.shape + 1)
        return GammaMixture(self.weight, self.shape / widening, self.scale * widening)

    def moments(self) -> tuple[NDArray, NDArray]:
        """E[g] and E[g²]."""
        first = self.weight * self.shape * self.scale
        second = first * (self.shape + 1) * self.scale
        return first.sum(axis=0), second.sum(axis=0)

    def variance(self) -> float:
        """The variance of a mixture of mean 1 that is the same in every pixel."""
        _, second = self.moments()
        return float(second[0] - 1)

    def log_skewness(self) -> float:
        """The skewness of log g: 0 for a log-normal, and negative for a gamma."""
        means = digamma(self.shape) + np.log(self.scale)
        means -= np.sum(self.weight * means)
        variances = polygamma(1, self.shape)
        second = np.sum(self.weight * (variances + means**2))
        third = np.sum(self.weight * (polygamma(2, self.shape) + 3 * means * variances + means**3))
        return float(third / second**1.5)

    def draw(self, size: int, rng: np.random.Generator) -> NDArray[np.float32]:
        """g in this many pixels."""
        wide = rng.random(size, np.float32) >= self.weight[0]
        shape = np.where(wide, self.shape[1], self.shape[0]).astype(np.float32)
        scale = np.where(wide, self.scale[1], self.scale[0]).astype(np.float32)
        return rng.standard_gamma(shape, dtype=np.float32) * scale

    def constants(self, counts: NDArray) -> NDArray:
        """The part of each component's log(weight · P(y) · y!) that does not depend on the rate.

        A gamma of shape k and scale s makes the counts negative binomial:

            P(y) = Γ(y + k) / (Γ(k) y!) · (s · rate)^y / (1 + s · rate)^(y + k).
        """
        rising = gammaln(counts + self.shape) - gammaln(self.shape)
        return np.log(self.weight) + rising + counts * np.log(self.scale)

    def log_joint(self, counts: NDArray, rate: NDArray) -> NDArray:
        """log P(y, component), (2, pixels)."""
        common = counts * np.log(rate) - gammaln(counts + 1)
        return self.constants(counts) + common - (counts + self.shape) * np.log1p(self.scale * rate)

    def for_kernels(self, precision: type) -> tuple:
        """The two shapes and the two scales, as the compiled loops take them."""
        return tuple(precision(value) for value in (*self.shape.flat, *self.scale.flat))

    def tails(self, counts: NDArray, rate: NDArray) -> tuple[NDArray, NDArray]:
        """P(Y > y) and P(Y = y)."""
        counts = counts.astype(float)
        rate = rate.astype(float)
        odds = self.scale * rate
        above = self.weight * betainc(counts + 1, self.shape, odds / (1 + odds))
        return above.sum(axis=0), np.exp(self.log_joint(counts, rate)).sum(axis=0)
