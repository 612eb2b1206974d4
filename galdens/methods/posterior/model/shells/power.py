"""The spectra and the correlations of all shells, from one P(k) and a bias that varies with distance.

    C_ℓ^ij = b_i b_j w_ℓ² Σ_p exp(x_p) T_pℓ^ij

T_p is the `projection` of P₀(k) t_p(k), where P₀ is a typical spectrum and the t_p are tents in log k that
add up to 1. w_ℓ is the pixel window. Every T is positive semi-definite, and a small ridge makes C definite.
This P(k) is that of the Gaussian field z in redshift space, and so no spectrum of galaxies or of matter.
"""

import math

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.target import Quantity
from galdens.methods.posterior.model.block import Block, Evaluation, GaussianApproximation, Realisation, Stage
from galdens.methods.posterior.model.priors import Priors, random_walk_prior
from galdens.methods.posterior.model.shells.profiles import centres, profile
from galdens.methods.posterior.model.shells.projection import project
from galdens.methods.posterior.model.spectrum import MONOPOLE, bandpower_quantity
from galdens.spectra.tools import band_edges, band_powers
from galdens.sphere.interpolation import square_pixel_window
from galdens.sphere.transforms import Sphere

# P₀ rises as k, turns over, and falls as k⁻². It follows ΛCDM's linear spectrum to a factor of about 1.5.
_TURNOVER = 0.025  # h/Mpc
_PIVOT = 0.1  # h/Mpc
_POWER_AT_PIVOT = 5000  # (Mpc/h)³

_LOWEST_KNOT = 4  # k r at the outer edge: longer waves hardly fit into the volume
_KNOT_RATIO = 2.3  # between neighbouring wavenumbers
_RIDGE = 1e-3  # of each shell's own power
_BIAS_DRIFT = 0.3  # of log b over an e-fold of distance: a flux limit doubles b over some three e-folds
_BIAS_LEVEL = (0.0, 1.0)


def typical_power(k: NDArray) -> NDArray:
    """P₀(k), in (Mpc/h)³ for k in h/Mpc."""
    turnover = (1 + (_PIVOT / _TURNOVER) ** 2) / (1 + (k / _TURNOVER) ** 2)
    return _POWER_AT_PIVOT * k / _PIVOT * turnover**1.5


def wavenumbers(distances: NDArray, lmax: int) -> NDArray[np.float64]:
    """The knots of P(k). They reach the band limit in the nearer shells, and P / P₀ is flat beyond them."""
    lowest = _LOWEST_KNOT / distances[-1]
    highest = max(lmax / np.quantile(centres(distances), 0.1), _KNOT_RATIO * lowest)
    return np.geomspace(lowest, highest, 1 + round(math.log(highest / lowest) / math.log(_KNOT_RATIO)))


class PowerSpectrum(Block):
    """The x_p, and then log b at the knots of its profile, where its mean over the shells is 0.

    `cl` (shells, lmax + 1) is a first guess of the shells' own spectra, and `information` is the Fisher
    information on their logarithms.
    """

    name = "power spectrum"
    stage = Stage.SPECTRUM

    def __init__(
        self, distances: NDArray, sphere: Sphere, cl: NDArray, information: NDArray, priors: Priors
    ) -> None:
        self.wavenumbers = wavenumbers(distances, sphere.lmax)
        self.edges = band_edges(sphere.lmax)
        log_knots = np.log(self.wavenumbers)

        def tents(k: NDArray) -> NDArray:
            return typical_power(k) * [
                np.interp(np.log(k), log_knots, unit) for unit in np.eye(len(log_knots))
            ]

        self.identity = np.eye(len(cl))
        self.terms = project(distances, sphere.lmax, tents) * square_pixel_window(sphere)[:, None, None] ** 2
        self.terms *= 1 + _RIDGE * self.identity

        # The level of b would only repeat that of P(k), so its profile is held to a mean of 0.
        bias = profile(distances, _BIAS_LEVEL, _BIAS_DRIFT)
        free = scipy.linalg.null_space(bias.basis.mean(axis=0, keepdims=True))
        self.bias_basis = bias.basis @ free

        pivot = (len(log_knots) - 1) // 2
        level, slope = (0, priors.log_power[1]), (0, priors.slope[1])
        _, precision = random_walk_prior(log_knots, pivot, level, slope, priors.curvature)
        self.prior_precision = scipy.linalg.block_diag(precision, free.T @ bias.precision @ free)
        self.prior_centre = np.zeros(len(self.prior_precision))
        self.guess = self._fitted_to(cl, information)

    def _fitted_to(self, cl: NDArray, information: NDArray) -> NDArray:
        """Least squares in log C_ℓ, with the prior as further data."""
        whitening = np.linalg.cholesky(self.prior_precision).T

        def residuals(x: NDArray) -> NDArray:
            misses = np.sqrt(information[:, 1:]) * np.log(self.cl(x)[:, 1:] / cl[:, 1:])
            return np.concatenate([misses.ravel(), whitening @ x])

        return scipy.optimize.least_squares(residuals, self.prior_centre).x

    def _amplitudes_and_bias(self, x: NDArray) -> tuple[NDArray, NDArray]:
        count = len(self.terms)
        return np.exp(x[:count].astype(float)), np.exp(self.bias_basis @ x[count:])

    def covariance(self, x: NDArray) -> NDArray:
        """C, (lmax + 1, shells, shells)."""
        amplitudes, bias = self._amplitudes_and_bias(x)
        covariance = np.tensordot(amplitudes, self.terms, 1)
        covariance *= np.outer(bias, bias)
        covariance[0] = MONOPOLE * self.identity
        return covariance

    def cl(self, x: NDArray) -> NDArray:
        """Each shell's own spectrum, (shells, lmax + 1)."""
        return np.einsum("lii->il", self.covariance(x))

    def forward(self, x: NDArray, evaluation: Evaluation) -> None:
        evaluation.covariance = self.covariance(x)

    def backward(self, x: NDArray, saved: None, evaluation: Evaluation) -> NDArray:
        amplitudes, bias = self._amplitudes_and_bias(x)
        by_covariance = evaluation.by_covariance
        by_amplitudes = np.tensordot(self.terms, by_covariance * np.outer(bias, bias), 3)
        by_log_bias = 2 * np.einsum("lij,lij->i", by_covariance[1:], evaluation.covariance[1:])
        return np.concatenate([amplitudes * by_amplitudes, by_log_bias @ self.bias_basis])

    def linearise(self, x: NDArray, approximation: GaussianApproximation) -> None:
        amplitudes, bias = self._amplitudes_and_bias(x)
        covariance = self.covariance(x)
        by_amplitudes = amplitudes[:, None, None, None] * self.terms * np.outer(bias, bias)
        log_bias = self.bias_basis.T
        by_bias = (log_bias[:, None, :, None] + log_bias[:, None, None, :]) * covariance
        by_bias[:, 0] = 0
        approximation.covariance = covariance
        approximation.tangents = np.zeros((len(approximation.stiffness), *covariance.shape))
        approximation.tangents[self.where] = np.concatenate([by_amplitudes, by_bias])

    def realise(self, x: NDArray, realisation: Realisation) -> None:
        amplitudes, bias = self._amplitudes_and_bias(x)
        realisation.covariance = self.covariance(x)
        power = amplitudes * typical_power(self.wavenumbers)
        realisation.trace[Quantity("power", None, "the power spectrum P(k)", lenient=True)] = power
        cl = np.einsum("lii->il", realisation.covariance)
        for i, powers in enumerate(band_powers(cl, self.edges)):
            realisation.trace[bandpower_quantity(i)] = powers
            if len(bias) > 1:
                realisation.trace[Quantity("bias", i, "the bias", lenient=True)] = bias[i]
