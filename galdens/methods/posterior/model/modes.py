"""The Gaussian fields z = Y a, with a_ℓm ~ N(0, C_ℓ). With n tracers, C_ℓ is an n by n matrix.

The sampler moves u in place of the harmonics a = A u, where

    A Aᵀ = (C⁻¹ + Q/2)⁻¹

and Q is the data's mean precision on a mode. This is a partial non-centring (Papaspiliopoulos, Roberts &
Sköld 2007). Where the data fix a mode, A is constant and the spectrum moves alone. Below the shot noise,
the modes scale with the spectrum. Between the two, the half leaves the spectrum, at fixed u, as free as it
can be. The prior of u has the precision P = Aᵀ C⁻¹ A, and adds to the potential

    Σ_ℓm (uᵀ P u - log det P) / 2.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galdens.methods.posterior.mcmc.mass import Mass
from galdens.methods.posterior.model.block import Block, Evaluation, GaussianApproximation, Realisation, Stage
from galdens.methods.posterior.model.kernels import add_powers, multiply_modes
from galdens.methods.posterior.model.large_scales import LargeScales
from galdens.methods.posterior.model.masked_modes import masked_modes
from galdens.methods.posterior.model.spectrum import bandpower_quantity
from galdens.methods.posterior.model.tracer import Tracer, Transforms
from galdens.methods.posterior.model.wiener_guide import WienerGuide
from galdens.spectra.tools import band_edges, band_powers, multiplicity
from galdens.sphere.transforms import Sphere

# Below this sky fraction, Q is lowered in proportion. Otherwise the many modes that a small footprint
# does not see would hold the spectrum in place.
_SMALL_FOOTPRINT = 0.4
# The slowest mode is judged by the precision that this share of the sky exceeds: smaller gaps hold few modes.
_WELL_SEEN_SKY = 0.98
_QUANTILE_PIXELS = 5000  # are enough to find that precision
_NUDGE = 1e-6  # of a parameter of the covariance, for finite differences


class Matrices(NamedTuple):
    """The matrices of the module's docstring at each ℓ, (lmax + 1, n, n) each."""

    inverse: NDArray  # C⁻¹
    scale: NDArray  # A

    @property
    def prior(self) -> NDArray:
        """P."""
        return self.scale.mT @ self.inverse @ self.scale


class Modes(Block):
    """The scaled harmonics u, (n, size).

    `precision` is a first guess of the inverse variance of z in each tracer's observed pixels. The mass
    matrix is dense up to ℓ = `dense_lmax`, which by default is as far as can be afforded.
    """

    name = "modes"
    stage = Stage.FIELD

    def __init__(
        self,
        sphere: Sphere,
        tracers: Sequence[Tracer],
        precision: Sequence[NDArray],
        dense_lmax: int | None = None,
    ) -> None:
        self.sphere = sphere
        self.tracers = tracers
        self.transforms = Transforms(tracers)
        self.count = len(tracers)
        self.latent_size = self.count * sphere.size
        self.multiplicity = multiplicity(sphere.lmax)
        self.large_scales = LargeScales(sphere, tracers, precision, dense_lmax or sphere.lmax)

        totals = np.array([each.sum(dtype=float) for each in precision])
        sky_fraction = totals / [np.average(each, weights=each) * sphere.npix for each in precision]
        mean_precision = totals / (4 * math.pi) * np.minimum(1, sky_fraction / _SMALL_FOOTPRINT)  # Q
        self.half_precision = np.diag(mean_precision / 2)
        # With the best measured tracer last, the triangular A holds that one still and moves the others.
        self.order = np.argsort(totals, kind="stable")

    def matrices(self, covariance: NDArray) -> Matrices:
        """C⁻¹ and A for this C. Raises LinAlgError unless C is positive definite."""
        if self.count == 1:
            return Matrices(1 / covariance, (1 / covariance + self.half_precision) ** -0.5)
        root = _inverse_root(covariance)
        inverse = root @ root.mT
        ordered = (inverse + self.half_precision).take(self.order, -1).take(self.order, -2)
        return Matrices(inverse, _inverse_root(ordered).take(self.order.argsort(), -2))

    def forward(self, x: NDArray, evaluation: Evaluation) -> Matrices:
        matrices = self.matrices(evaluation.covariance)
        evaluation.log_rate = self.transforms.to_maps(matrices.scale, x)
        return matrices

    def backward(self, x: NDArray, saved: Matrices, evaluation: Evaluation) -> NDArray:
        """∂U/∂u = Aᵀ Yᵀ ∂U/∂z + P u. The prior's share of U is added here, where P u is at hand."""
        u = x.reshape(self.count, -1)
        prior = saved.prior
        by_harmonics = [tracer.adjoint(evaluation.by_log_rate[i]) for i, tracer in enumerate(self.tracers)]
        by_prior = multiply_modes(prior, u)
        by_u = multiply_modes(saved.scale.mT, np.array(by_harmonics))
        by_u += by_prior
        if evaluation.with_potential:
            quadratic = np.einsum("jk,jk->", u, by_prior, dtype=float)
            log_determinant = self.multiplicity @ np.linalg.slogdet(prior)[1]
            evaluation.potential += (quadratic - log_determinant) / 2
        evaluation.by_covariance = self._by_covariance(u, by_u, saved)
        return by_u.ravel()

    def _by_covariance(self, u: NDArray, by_u: NDArray, matrices: Matrices) -> NDArray:
        """∂U/∂C at fixed u, (lmax + 1, n, n).

        C⁻¹ enters U through the prior of a, through its determinant, and through the triangular factor A.
        With N = 2ℓ + 1, the three add up to

            ∂U/∂C⁻¹ = (A S Aᵀ - N C) / 2,    S_ij = Σ_m u_i (u - ∂U/∂u)_j + N δ_ij  for j ≤ i,

        where S is symmetric. Then ∂U/∂C = -C⁻¹ (∂U/∂C⁻¹) C⁻¹.
        """
        difference = u - by_u
        sums = np.zeros((self.count, self.count, len(self.multiplicity)))
        for i in range(self.count):
            for j in range(i + 1):
                add_powers(u[i], difference[j], sums[i, j])
                sums[j, i] = sums[i, j]
            sums[i, i] += self.multiplicity
        outer = matrices.inverse @ matrices.scale
        return (self.multiplicity[:, None, None] * matrices.inverse - outer @ sums.T @ outer.mT) / 2

    def add_curvature(self, x: NDArray, approximation: GaussianApproximation) -> None:
        """The curvature in u is P + Aᵀ Yᵀ N⁻¹ Y A, for the pixels' precision N⁻¹."""
        sphere = self.sphere
        precision = approximation.precision
        matrices = self.matrices(approximation.covariance)
        prior, scale = matrices.prior, matrices.scale
        # The data's precision on a mode: averaged over the whole sky, and where the sky is observed.
        mean = np.array([each.sum(dtype=float) for each in precision]) / (4 * math.pi)
        observed = np.array([np.average(each, weights=each) for each in precision]) / sphere.area

        diagonal = np.einsum("lii->il", prior + scale.mT * observed @ scale)[:, sphere.ell].ravel()
        dense = self.large_scales.curvature(prior, scale, mean)
        approximation.diagonal[self.where] = diagonal
        approximation.dense.append(dense._replace(coordinates=self.where.start + dense.coordinates))
        approximation.wiener = WienerGuide(
            self.transforms,
            self.where,
            prior,
            scale,
            precision,
            Mass(diagonal, [dense]),
            approximation.effort,
        )

        # Above the dense block, a mode in the worst observed part of the sky swings this much more slowly.
        worst = np.array([_worst_precision(each, sphere.npix) for each in precision]) / sphere.area
        power = np.einsum("lii->li", approximation.covariance)
        largest = np.maximum.accumulate(power[::-1])[::-1]  # at each ℓ and above
        slowness = np.sqrt((1 + largest * observed) / (1 + largest * worst)).max(axis=1)
        lmin = self.large_scales.lmax + 1
        if lmin <= sphere.lmax:
            approximation.slowness = max(approximation.slowness, float(slowness[lmin]))
        approximation.extra = masked_modes(
            sphere,
            self.tracers,
            start=self.where.start,
            lmin=lmin,
            covariance=approximation.covariance,
            scale=scale,
            precision=observed,
            slowness=slowness,
        )

        self._add_curvature_of_covariance(approximation, matrices, mean, observed)

    def _add_curvature_of_covariance(
        self, approximation: GaussianApproximation, matrices: Matrices, mean: NDArray, observed: NDArray
    ) -> None:
        """The Fisher information on the parameters p, q of C. Traces include the sum over ℓ and m.

        At fixed u, a parameter moves the harmonics by F a, with F = (∂A) A⁻¹. The prior resists what is left
        of ∂C, and the data resist the movement:

            stiffness_pq = tr(R_p R_q) / 2 + tr(F_pᵀ Q F_q C),    R = C⁻¹ (∂C - F C - C Fᵀ).

        With u integrated out, it is the usual information of a Gaussian field under noise N:

            information_pq = f_sky tr(G_p G_q) / 2,    G = (C + N)⁻¹ ∂C.
        """
        covariance = approximation.covariance
        moved = np.flatnonzero(approximation.tangents.any(axis=(1, 2, 3)))
        tangents = approximation.tangents[moved]
        nudged_scale = self.matrices(covariance + _NUDGE * tangents).scale
        flow = (nudged_scale - matrices.scale) / _NUDGE @ np.linalg.inv(matrices.scale)
        rest = matrices.inverse @ (tangents - flow @ covariance - covariance @ flow.mT)
        total = covariance + np.diag(1 / observed) + approximation.white_covariance * self.sphere.area
        marginal = np.linalg.inv(total) @ tangents

        def traces(left: NDArray, right: NDArray) -> NDArray:
            return np.einsum("plij,qlji,l->pq", left, right, self.multiplicity, optimize=True)

        pairs = np.ix_(moved, moved)
        approximation.stiffness[pairs] += traces(rest, rest) / 2 + traces(flow.mT * mean, flow @ covariance)
        approximation.information[pairs] += traces(marginal, marginal) / 2 * np.mean(mean / observed)

    def start(self, approximation: GaussianApproximation, rng: np.random.Generator) -> NDArray:
        """A constrained realisation, which takes log((y + 1) / (expected + 1)) for Gaussian data."""
        weighted_data = {}
        for i, tracer in enumerate(self.tracers):
            expected = approximation.expected[i]
            precision = approximation.precision[i]
            log_ratio = np.log((tracer.counts + 1) / (expected + 1))
            log_ratio -= np.average(log_ratio, weights=precision)
            # The added 1 shrinks the ratio by expected / (expected + 1), which is undone.
            weighted_data[i] = precision / expected * (expected + 1) * log_ratio
            weighted_data[i] += np.sqrt(precision) * rng.standard_normal(len(log_ratio), np.float32)
        return approximation.wiener.solve(weighted_data, rng)

    def realise(self, x: NDArray, realisation: Realisation) -> None:
        if realisation.from_prior:
            noise = realisation.rng.standard_normal((self.count, self.sphere.size), np.float32)
            harmonics = multiply_modes(np.linalg.cholesky(realisation.covariance), noise)
        else:
            scale = self.matrices(realisation.covariance).scale
            harmonics = self.transforms.multiply(scale, x).reshape(self.count, -1)
        realisation.log_density = np.array([self.sphere.synthesis(a) for a in harmonics])
        # A fixed spectrum cannot show how a band mixes, so the field's own power stands in for it.
        for i, a in enumerate(harmonics):
            if bandpower_quantity(i) not in realisation.trace:
                powers = band_powers(self.sphere.power(a), band_edges(self.sphere.lmax))
                realisation.trace[bandpower_quantity(i)] = powers


def _inverse_root(matrices: NDArray) -> NDArray:
    """The upper triangular A with A Aᵀ = M⁻¹, for each M."""
    return np.linalg.inv(np.linalg.cholesky(matrices)).mT


def _worst_precision(precision: NDArray, npix: int) -> float:
    """The precision that nearly all of the sky exceeds. It is 0 unless nearly all is observed."""
    level = 1 - _WELL_SEEN_SKY * npix / len(precision)
    if level <= 0:
        return 0.0
    return float(np.quantile(precision[:: max(1, npix // _QUANTILE_PIXELS)], level))
