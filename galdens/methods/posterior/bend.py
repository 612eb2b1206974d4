"""The field's skew: log density = z + s z² / (1 + z²). With s = 0 the field is log-normal.

Gravity gives s > 0, which fills the voids and raises the peaks. The bend levels off, since one that goes on
growing draws rare peaks in the mask with far more power than real skies have.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.kernels import bend, unbend
from galdens.methods.posterior.model import Block, Canvas, Near, Pass
from galdens.methods.posterior.priors import Priors
from galdens.spectra.tools import variance

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
_LARGEST = 1.5  # of s. From 1.54, the density would not rise with z.


def _moments(field_variance: float) -> tuple[float, float]:
    """The mean and variance of 1 / (1 + z²), which is 1 less the bend, over a Gaussian field."""
    values = 1 / (1 + field_variance * _NODES**2)
    mean = float(np.average(values, weights=_WEIGHTS))
    return mean, float(np.average((values - mean) ** 2, weights=_WEIGHTS))


def _skew(x: NDArray) -> float:
    return _LARGEST * math.tanh(x[0] / _LARGEST)


class Bend(Block):
    """One sample's s, unbounded. The bend's mean is taken off, so that s leaves the mean count alone."""

    def __init__(self, sample: int, field_variance: float, priors: Priors) -> None:
        self.name, self.sample, self.mean = f"bend {sample}", sample, _moments(field_variance)[0]
        self.guess = self.centre = np.array(priors.skew[:1])
        self.precision = np.array([[priors.skew[1] ** -2]])

    def evaluate(self, x: NDArray, gradient: NDArray, now: Pass) -> Iterator[None]:
        s, z = _skew(x), now.log_rate[self.sample]
        shape = z.dtype.type(s), z.dtype.type(self.mean)
        now.log_rate[self.sample] = bend(z, *shape)
        yield
        gradient[0] = (1 - (s / _LARGEST) ** 2) * unbend(z, *shape, now.force[self.sample])

    def approximate(self, x: NDArray, near: Near) -> Iterator[None]:
        yield
        spread = _moments(variance(near.covariance[:, self.sample, self.sample]))[1]
        precision = near.precision[self.sample]
        share = 0.4 / (1 + precision.mean() * near.white[self.sample].clip(0).sum())
        near.add(self.where, spread * precision.sum(dtype=float), share)
        near.loose[self.where] = near.expected[self.sample].mean() < 20  # shot noise hides the bend

    def paint(self, x: NDArray, canvas: Canvas) -> None:
        s, z = _skew(x), canvas.log_density[self.sample]
        z[:] = bend(z, z.dtype.type(s), z.dtype.type(self.mean))
        canvas.trace[f"{self.sample}/skew"] = s
