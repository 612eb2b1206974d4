"""The correlations between several tracers' Gaussian fields, as smooth functions of ℓ.

Row i of their Cholesky factor is the unit vector along (sinh r_i0, ..., sinh r_i,i-1, 1). So the matrix is
always positive definite, and for two tracers the correlation is tanh r.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.target import Quantity
from galdens.methods.posterior.model.block import Block, Evaluation, GaussianApproximation, Realisation, Stage
from galdens.methods.posterior.model.priors import Priors, interpolation_matrix, smooth_curve_prior
from galdens.spectra.tools import band_edges, band_powers

_PRIOR_SLOPE = 0.3  # the rms of dr / d log ℓ, and of its change over an e-fold: correlations vary slowly
_NUDGE = 1e-5  # of r, for finite differences


def correlation_edges(lmax: int) -> NDArray:
    """Bands of ℓ that are about twice as wide as the spectrum's, since a correlation is known less well."""
    return band_edges(lmax, ratio=2.2, width=7)


class _Cholesky(NamedTuple):
    """The factor L of the covariance L Lᵀ at each ℓ, and what its derivative needs."""

    factor: NDArray  # (lmax + 1, n, n)
    unit_rows: NDArray  # its rows at unit length, which are the correlation matrix's factor
    stretch: NDArray  # ∂L_ij/∂r_ij before the row is scaled back to its length, (lmax + 1, pairs)


class Correlation(Block):
    """Each pair's r at the knots. `guess` is a correlation matrix at each ℓ, (lmax + 1, n, n)."""

    name = "correlation"
    stage = Stage.CORRELATION

    def __init__(self, guess: NDArray, priors: Priors) -> None:
        lmax = len(guess) - 1
        self.count = guess.shape[1]
        self.pairs = np.tril_indices(self.count, -1)
        self.edges = correlation_edges(lmax)
        knots = np.append(self.edges[:-1], lmax)
        self.basis = interpolation_matrix(knots, lmax)

        factor = np.linalg.cholesky(guess[knots])
        rows = factor / np.einsum("kii->ki", factor)[..., None]
        self.guess = np.arcsinh(rows)[:, *self.pairs].T.ravel()

        _, precision = smooth_curve_prior(knots, (0, priors.correlation), (0, _PRIOR_SLOPE), _PRIOR_SLOPE)
        self.prior_centre = np.zeros_like(self.guess)
        self.prior_precision = scipy.linalg.block_diag(*[precision] * len(self.pairs[0]))

    def _cholesky(self, x: NDArray, covariance: NDArray) -> _Cholesky:
        """The factor with these correlations, and with the diagonal of `covariance`."""
        r = self.basis @ x.reshape(len(self.pairs[0]), -1).T
        rows = np.tile(np.eye(self.count), (len(r), 1, 1))
        rows[:, *self.pairs] = np.sinh(r)
        length = np.sqrt((rows**2).sum(axis=2))
        unit_rows = rows / length[..., None]
        rms = np.sqrt(np.einsum("lii->li", covariance))
        stretch = np.cosh(r) * (rms / length)[:, self.pairs[0]]
        return _Cholesky(rms[..., None] * unit_rows, unit_rows, stretch)

    def _covariance(self, x: NDArray, covariance: NDArray) -> NDArray:
        factor = self._cholesky(x, covariance).factor
        return factor @ factor.mT

    def forward(self, x: NDArray, evaluation: Evaluation) -> _Cholesky:
        cholesky = self._cholesky(x, evaluation.covariance)
        evaluation.covariance = cholesky.factor @ cholesky.factor.mT
        return cholesky

    def backward(self, x: NDArray, saved: _Cholesky, evaluation: Evaluation) -> NDArray:
        by_factor = 2 * evaluation.by_covariance @ saved.factor
        # A row keeps its length, so only the part of its gradient that is across it counts.
        along = (by_factor * saved.unit_rows).sum(axis=2, keepdims=True)
        by_factor -= saved.unit_rows * along
        by_r = by_factor[:, *self.pairs] * saved.stretch
        return (by_r.T @ self.basis).ravel()

    def linearise(self, x: NDArray, approximation: GaussianApproximation) -> None:
        covariance = self._covariance(x, approximation.covariance)
        nudged = [self._covariance(x + step, covariance) for step in _NUDGE * np.eye(len(x))]
        approximation.covariance = covariance
        approximation.unhurried = self.count - 1  # each further tracer may add a correlation near 1
        approximation.tangents[self.where] = (nudged - covariance) / _NUDGE

    def realise(self, x: NDArray, realisation: Realisation) -> None:
        factor, unit_rows, _ = self._cholesky(x, realisation.covariance)
        realisation.covariance = factor @ factor.mT
        correlations = (unit_rows @ unit_rows.mT)[:, *self.pairs]
        quantity = Quantity("correlation", None, "the correlation between the tracers")
        realisation.trace[quantity] = band_powers(correlations.T, self.edges)
