"""The maps that the pseudo-C_ℓ estimator correlates, each with its pixel weights and its templates."""

import numpy as np
from numpy.typing import NDArray

from galdens.sphere.transforms import Sphere
from galdens.survey import Survey
from galdens.systematics.regression import orthonormal


class Field:
    r"""A map d on part of the sky, which is weighted and has its templates projected out.

    .. math:: M d = W d - \sum_k b_k\,(b_k \cdot d)

    W is the weight of each pixel. The b_k are W times the templates, made orthonormal under W, so that M
    gives 0 for any sum of templates.

    Attributes
    ----------
    sphere : Sphere
    pixels : (observed,) array
        The observed pixels, on which the other arrays are given.
    weight : (observed,) array
        W, at most 1.
    templates : (k, observed) array
        The b_k.
    """

    def __init__(self, nside: int, pixels: NDArray, weight: NDArray, terms: NDArray) -> None:
        self.sphere = Sphere(nside)
        self.pixels = pixels
        self.weight = (weight / weight.max()).astype(np.float32)
        self.templates = orthonormal(terms, self.weight) * self.weight

    def on_sky(self, values: NDArray) -> NDArray[np.float32]:
        """A full-sky map (npix,) from values on the observed pixels, with 0 in the mask."""
        sky = np.zeros(self.sphere.npix, np.float32)
        sky[self.pixels] = values
        return sky

    def analysis(self, values: NDArray, sphere: Sphere | None = None) -> NDArray:
        """The harmonics of values on the observed pixels, up to the band limit of `sphere`."""
        return (sphere or self.sphere).analysis(self.on_sky(values))

    def harmonics(self, data: NDArray) -> NDArray:
        """The harmonics of M d."""
        data = data.astype(np.float32, copy=False)
        return self.analysis(self.weight * data - self.templates @ data @ self.templates)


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
    """

    def __init__(self, survey: Survey, expected: NDArray, terms: NDArray, signal: float) -> None:
        pixels = np.flatnonzero(survey.observed)
        self.counts = survey.counts[pixels]
        self.expected = expected * float(self.counts.sum() / expected.sum(dtype=float))
        super().__init__(survey.nside, pixels, self.expected / (1 + signal * self.expected), terms)

    def normalised(self, counts: NDArray) -> NDArray:
        """μ, scaled to the number of galaxies in these counts."""
        return self.expected * float(max(counts.sum(dtype=float), 1) / self.expected.sum(dtype=float))
