"""The non-linear transform of the field: log density = z + s z² / (1 + z²), with the skewness parameter s.

With s = 0 the density is log-normal. Gravity gives s > 0, which fills the voids and raises the peaks. The
added term levels off, since one that goes on growing draws rare peaks in the mask, with far more power than
real skies have.

In the added term, z is measured from its mean over the survey. Otherwise counts that would be fitted better
by a bend at another level would move z on the whole observed sky. Since z has no monopole, the mask would
move the other way, and fill with a false overdensity.
"""

import math

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.target import Quantity
from galdens.methods.posterior.model.block import Block, Evaluation, GaussianApproximation, Realisation, Stage
from galdens.methods.posterior.model.kernels import skew_backward, skew_forward
from galdens.methods.posterior.model.priors import Priors
from galdens.methods.posterior.model.tracer import Tracer
from galdens.spectra.tools import variance

_LARGEST = 1.5  # of |s|. From 1.54, the density would not rise with z everywhere.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)  # for means over a Gaussian field
# The field can imitate part of a change of s. About this share of the curvature is left once it has.
_MARGINAL_SHARE = 0.4
_NOISY_COUNT = 20  # galaxies a pixel. With fewer, shot noise hides s, and that share is far too hopeful.


class Skewness(Block):
    """One tracer's unbounded x, with s = 1.5 tanh(x / 1.5).

    The added term's mean over a field of `field_variance` is taken off, so s leaves the mean count alone.
    """

    stage = Stage.TRANSFORM

    def __init__(self, index: int, tracer: Tracer, field_variance: float, priors: Priors) -> None:
        self.name = f"skewness {index}"
        self.tracer = index
        self.pixels = tracer.pixels
        self.weights = tracer.rate / tracer.rate.sum(dtype=float).astype(tracer.rate.dtype)  # of z's mean
        self.mean_bell, _ = _bell_moments(field_variance)
        centre, width = priors.skew
        self.guess = self.prior_centre = np.array([centre])
        self.prior_precision = np.array([[width**-2]])

    def _constants(self, x: NDArray, z: NDArray) -> tuple[np.floating, np.floating]:
        """s and the mean of 1 / (1 + z²), in the precision of z."""
        return z.dtype.type(_skewness(x)), z.dtype.type(self.mean_bell)

    def forward(self, x: NDArray, evaluation: Evaluation) -> NDArray:
        z = evaluation.log_rate[self.tracer]
        level = self.weights @ z
        centred = z - level
        evaluation.log_rate[self.tracer] = skew_forward(centred, *self._constants(x, z))
        evaluation.log_rate[self.tracer] += level
        return centred

    def backward(self, x: NDArray, saved: NDArray, evaluation: Evaluation) -> NDArray:
        centred = saved
        gradient = evaluation.by_log_rate[self.tracer]
        total = gradient.sum()
        by_skewness = skew_backward(centred, *self._constants(x, centred), gradient)
        gradient += (total - gradient.sum()) * self.weights  # through the level
        slope = 1 - (_skewness(x) / _LARGEST) ** 2  # ds/dx
        return np.array([slope * by_skewness])

    def add_curvature(self, x: NDArray, approximation: GaussianApproximation) -> None:
        """At fixed z, the curvature is the sum over pixels of their precision times (∂log rate / ∂s)²."""
        i = self.tracer
        _, bell_variance = _bell_moments(variance(approximation.covariance[:, i, i]))
        precision = approximation.precision[i]
        # Latent white noise can imitate s too.
        white_variance = approximation.white_covariance[i].clip(0).sum()
        share = _MARGINAL_SHARE / (1 + precision.mean() * white_variance)
        approximation.add(self.where, bell_variance * precision.sum(dtype=float), share)
        approximation.loose[self.where] = approximation.expected[i].mean() < _NOISY_COUNT

    def realise(self, x: NDArray, realisation: Realisation) -> None:
        z = realisation.log_density[self.tracer]
        level = self.weights @ z[self.pixels]
        z[:] = skew_forward(z - level, *self._constants(x, z)) + level
        quantity = Quantity("skew", self.tracer, "the skewness parameter", lenient=True)
        realisation.trace[quantity] = _skewness(x)


def _skewness(x: NDArray) -> float:
    return _LARGEST * math.tanh(x[0] / _LARGEST)


def _bell_moments(field_variance: float) -> tuple[float, float]:
    """The mean and the variance of 1 / (1 + z²), which is 1 - z² / (1 + z²), over a Gaussian field."""
    values = 1 / (1 + field_variance * _NODES**2)
    mean = float(np.average(values, weights=_WEIGHTS))
    return mean, float(np.average((values - mean) ** 2, weights=_WEIGHTS))
