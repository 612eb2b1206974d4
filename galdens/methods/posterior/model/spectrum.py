"""The spectrum of each tracer's Gaussian field: log C_ℓ is linear in log(ℓ + 3) between knots."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.target import Quantity
from galdens.methods.posterior.model.block import Block, Evaluation, GaussianApproximation, Realisation, Stage
from galdens.methods.posterior.model.priors import Priors, interpolation_matrix, smooth_curve_prior
from galdens.spectra.tools import band_edges, band_powers

MONOPOLE = 1e-12  # C_0. The mean count is an unknown of its own, so the fields need no monopole.
_LEAST_POWER = 1e-20  # stands in for a C_ℓ of 0, which has no logarithm


def bandpower_quantity(tracer: int) -> Quantity:
    """The key of one tracer's bandpowers in a trace."""
    return Quantity("band_power", tracer, "the spectrum")


class Spectrum(Block):
    """log C at the knots, for each tracer in turn: log C_ℓ = basis @ x + offset.

    Parameters
    ----------
    cl : (n, lmax + 1) array
        A first guess of the spectra.
    information : n arrays (lmax + 1,), or None
        The Fisher information on each log C_ℓ, by which that guess is weighed against the prior.
        None fixes the spectra at `cl`, and leaves the block with no unknowns.
    """

    name = "spectrum"
    stage = Stage.SPECTRUM

    def __init__(self, cl: NDArray, information: Sequence[NDArray] | None, priors: Priors) -> None:
        self.count = len(cl)
        lmax = cl.shape[1] - 1
        self.edges = band_edges(lmax)
        log_cl = np.log(np.maximum(cl, _LEAST_POWER))
        if information is None:
            self.basis = np.empty((lmax + 1, 0))
            self.offset = log_cl.T
        else:
            knots = np.append(self.edges[:-1], lmax)
            self.basis = interpolation_matrix(knots, lmax)
            self.basis[0] = 0
            self.offset = np.zeros((lmax + 1, 1))
            centre, precision = smooth_curve_prior(knots, priors.log_power, priors.slope, priors.curvature)
            self.prior_centre = np.tile(centre, self.count)
            self.prior_precision = scipy.linalg.block_diag(*[precision] * self.count)
            guesses = []
            for values, weight in zip(log_cl, information, strict=True):
                weighted = self.basis.T * weight  # for least squares, with the prior as further data
                normal_matrix = weighted @ self.basis + precision
                guesses.append(np.linalg.solve(normal_matrix, weighted @ values + precision @ centre))
            self.guess = np.concatenate(guesses)
        self.offset[0] = np.log(MONOPOLE)

    def cl(self, x: NDArray) -> NDArray:
        """The spectra, (lmax + 1, n)."""
        return np.exp(self.basis @ x.reshape(self.count, -1).T + self.offset)

    def _covariance(self, x: NDArray) -> NDArray:
        return self.cl(x)[:, :, None] * np.eye(self.count)

    def forward(self, x: NDArray, evaluation: Evaluation) -> None:
        evaluation.covariance = self._covariance(x)

    def backward(self, x: NDArray, saved: None, evaluation: Evaluation) -> NDArray:
        # C_ij = ρ_ij √(C_i C_j), so ∂U/∂log C_i = Σ_j C_ij ∂U/∂C_ij, whatever the correlations ρ.
        by_log_cl = (evaluation.by_covariance * evaluation.covariance).sum(axis=2)
        return (by_log_cl.T @ self.basis).ravel()

    def linearise(self, x: NDArray, approximation: GaussianApproximation) -> None:
        approximation.covariance = self._covariance(x)
        approximation.tangents = np.zeros((len(approximation.stiffness), *approximation.covariance.shape))

    def add_curvature(self, x: NDArray, approximation: GaussianApproximation) -> None:
        """Give ∂C_ij/∂log C_k = C_ij (δ_ik + δ_jk) / 2, from which `Modes` finds the curvature."""
        identity = np.eye(self.count)
        kronecker = (identity[:, None, :, None] + identity[:, None, None, :]) / 2  # (k, 1, i, j)
        by_log_cl = kronecker * approximation.covariance  # (k, ℓ, i, j)
        by_knot = by_log_cl[:, None] * self.basis.T[:, :, None, None]  # (k, knot, ℓ, i, j)
        approximation.tangents[self.where] = by_knot.reshape(-1, *approximation.covariance.shape)

    def realise(self, x: NDArray, realisation: Realisation) -> None:
        realisation.covariance = self._covariance(x)
        if x.size:
            for i, powers in enumerate(band_powers(self.cl(x).T, self.edges)):
                realisation.trace[bandpower_quantity(i)] = powers
