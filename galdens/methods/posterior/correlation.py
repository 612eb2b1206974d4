"""The correlations between several samples' Gaussian fields, as smooth functions of ℓ.

Row i of their Cholesky factor is the unit vector along (sinh r_i0, ..., sinh r_i,i-1, 1). So the matrix is
always positive, and for two samples the correlation is tanh r.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from galdens.methods.posterior.model import Block, Canvas, Near, Pass
from galdens.methods.posterior.priors import Priors, hats, smooth_curve
from galdens.spectra.tools import band_edges, band_powers

_SLOPE = 0.3  # the rms of dr / d log ℓ, and of its change over an e-fold


class Correlation(Block):
    """Each pair's r at the knots, from a first guess of the correlation matrix at each ℓ."""

    name = "correlation"

    def __init__(self, guess: NDArray, priors: Priors) -> None:
        lmax, self.count = len(guess) - 1, guess.shape[1]
        self.edges, self.pairs = band_edges(lmax, ratio=2.2, width=7), np.tril_indices(self.count, -1)
        knots = np.append(self.edges[:-1], lmax)
        self.basis = hats(knots, lmax)
        factor = np.linalg.cholesky(guess[knots])
        self.guess = np.arcsinh(factor / np.einsum("kii->ki", factor)[..., None])[:, *self.pairs].T.ravel()
        precision = smooth_curve(knots, (0, priors.correlation), (0, _SLOPE), _SLOPE)[1]
        self.centre = np.zeros_like(self.guess)
        self.precision = scipy.linalg.block_diag(*[precision] * len(self.pairs[0]))

    def _factor(self, x: NDArray, diagonal: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The covariance's Cholesky factor, its rows as unit vectors, and each pair's pull on its row."""
        r = self.basis @ x.reshape(len(self.pairs[0]), -1).T
        rows = np.tile(np.eye(self.count), (len(r), 1, 1))
        rows[:, *self.pairs] = np.sinh(r)
        length = np.sqrt((rows**2).sum(axis=2))
        rms, unit = np.sqrt(np.einsum("lii->li", diagonal)), rows / length[..., None]
        return rms[..., None] * unit, unit, np.cosh(r) * (rms / length)[:, self.pairs[0]]

    def _covariance(self, x: NDArray, diagonal: NDArray) -> NDArray:
        factor = self._factor(x, diagonal)[0]
        return factor @ factor.mT

    def evaluate(self, x: NDArray, gradient: NDArray, now: Pass) -> Iterator[None]:
        factor, unit, stretch = self._factor(x, now.covariance)
        now.covariance = factor @ factor.mT
        yield
        by_factor = 2 * now.by_covariance @ factor
        by_factor -= unit * (by_factor * unit).sum(axis=2, keepdims=True)
        gradient[:] = ((by_factor[:, *self.pairs] * stretch).T @ self.basis).ravel()

    def approximate(self, x: NDArray, near: Near) -> Iterator[None]:
        near.covariance = self._covariance(x, near.covariance)
        nudged = [self._covariance(x + step, near.covariance) for step in 1e-5 * np.eye(len(x))]
        near.tangents[self.where] = (nudged - near.covariance) / 1e-5
        yield

    def paint(self, x: NDArray, canvas: Canvas) -> None:
        factor, unit, _ = self._factor(x, canvas.covariance)
        canvas.covariance = factor @ factor.mT
        canvas.trace["all/correlation"] = band_powers((unit @ unit.mT)[:, *self.pairs].T, self.edges)
