"""The Gaussian fields z = Y a, with a_ℓm ~ N(0, C_ℓ). With n samples, C_ℓ is an n by n matrix.

The sampler moves u in place of a = A u, where A Aᵀ = (C⁻¹ + Q/2)⁻¹ and Q is the data's mean precision on a
mode. Where the data fix a mode, A is constant and the spectrum moves alone. Under the shot noise the modes
scale with it. Between the two, the half makes the spectrum, at fixed u, as free as it can be. On a
small footprint Q is lowered further, or the many unseen modes would hold the spectrum in place.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, cg

from galdens.methods.posterior.hmc import Mass
from galdens.methods.posterior.kernels import add_powers, add_products
from galdens.methods.posterior.model import Block, Canvas, Near, Pass
from galdens.methods.posterior.sample import Sample
from galdens.spectra.tools import band_edges, band_powers, multiplicity
from galdens.sphere.pixels import coarse_pixels
from galdens.sphere.transforms import Sphere, harmonic_matrix


def _inverse_root(matrices: NDArray) -> NDArray:
    """The upper triangular A with A Aᵀ = M⁻¹, for each M. Raises LinAlgError unless M is positive."""
    return np.linalg.inv(np.linalg.cholesky(matrices)).mT


class Modes(Block):
    """The harmonics u, (n, size). `precision` is a first guess of what each sample's pixels say about z."""

    name = "modes"

    def __init__(self, sphere: Sphere, samples: Sequence[Sample], precision: Sequence[NDArray]) -> None:
        self.sphere, self.samples, self.count = sphere, samples, len(samples)
        self.latent, self.modes = self.count * sphere.size, multiplicity(sphere.lmax)
        self.totals = np.array([each.sum(dtype=float) for each in precision])
        # With the sharpest sample last, the triangular A holds that one still and moves the others.
        self.order = np.argsort(self.totals, kind="stable")
        seen = self.totals / [np.average(each, weights=each) * sphere.npix for each in precision]
        self.half = np.diag(self.totals / (8 * math.pi) * np.minimum(1, 2.5 * seen))
        self.lower = [(i, j) for i in range(self.count) for j in range(i + 1)]

        # At low ℓ the modes in the mask are far looser than the others, and only a dense mass knows it.
        # It is as large as costs a small share of a transform at each step.
        lmax = min(sphere.lmax, round(min(16 + sphere.nside / 8, 68) / self.count**0.25))
        self.low = Sphere(min(sphere.nside, max(16, math.ceil(0.55 * lmax))), lmax)
        parent, self.grams = (
            coarse_pixels(sphere.nside, self.low.nside),
            [],
        )  # of the harmonics, over each footprint
        for sample, each, total in zip(samples, precision, self.totals, strict=True):
            weight = np.bincount(parent[sample.pixels], each, self.low.npix) * (4 * math.pi / total)
            self.grams.append(_gram(self.low, weight))

    def _matrices(self, covariance: NDArray) -> tuple[NDArray, NDArray]:
        """C⁻¹ and A at each ℓ."""
        if self.count == 1:
            return 1 / covariance, (1 / covariance + self.half) ** -0.5
        root = _inverse_root(covariance)
        inverse = root @ root.mT
        scale = _inverse_root((inverse + self.half).take(self.order, -1).take(self.order, -2))
        return inverse, scale.take(self.order.argsort(), -2)

    def apply(self, matrices: NDArray, vectors: NDArray) -> NDArray:
        """Multiply each mode's n coefficients by the matrix of its ℓ: (n, size) → (n, size)."""
        product = np.zeros_like(vectors)
        add_products(np.ascontiguousarray(matrices.transpose(1, 2, 0), vectors.dtype), vectors, product)
        return product

    def evaluate(self, x: NDArray, gradient: NDArray, now: Pass) -> Iterator[None]:
        u, (inverse, scale) = x.reshape(self.count, -1), self._matrices(now.covariance)
        harmonics = self.apply(scale, u)
        now.log_rate = [sample.synthesis(a) for sample, a in zip(self.samples, harmonics, strict=True)]
        yield
        by_data = np.array([sample.adjoint(now.force[i]) for i, sample in enumerate(self.samples)])
        by_u, prior = self.apply(scale.mT, by_data), scale.mT @ inverse @ scale
        by_prior = self.apply(prior, u)
        by_u = np.add(by_u, by_prior, out=gradient.reshape(u.shape))
        if now.full:
            log_ratio = -np.linalg.slogdet(prior)[1]  # log(det C / det A Aᵀ)
            now.potential += (np.einsum("jk,jk->", u, by_prior, dtype=float) + self.modes @ log_ratio) / 2

        # C⁻¹ enters through the prior, its determinant and the Cholesky factor in A.
        inner, rest = np.zeros((self.count, self.count, len(scale))), u - by_u
        for i, j in self.lower:
            add_powers(u[i], rest[j], inner[i, j])
            inner[j, i] = inner[i, j] + (i == j) * self.modes
        pulled = inverse @ scale
        now.by_covariance = (self.modes[:, None, None] * inverse - pulled @ inner.T @ pulled.mT) / 2

    def approximate(self, x: NDArray, near: Near) -> Iterator[None]:
        yield
        sphere, precision = self.sphere, [near.precision[i] for i in range(self.count)]
        inverse, scale = self._matrices(near.covariance)
        prior = scale.mT @ inverse @ scale
        mean = np.array([each.sum(dtype=float) for each in precision]) / (4 * math.pi)
        seen = np.array([np.average(each, weights=each) for each in precision]) / sphere.area

        diagonal = np.einsum("lii->il", prior + scale.mT * seen @ scale)[:, sphere.ell].ravel()
        index = np.flatnonzero(np.tile(sphere.ell <= self.low.lmax, self.count))
        near.diagonal[self.where] = diagonal
        near.dense.append((self.where.start + index, block := self._dense_mass(prior, scale, mean)))
        near.wiener = _Filter(self, prior, scale, precision, Mass(diagonal, [(index, block)]), near.effort)

        # Above the dense block, a mode in the worst-seen part of the sky swings this much slower.
        worst = np.array([_worst(each, sphere.npix) for each in precision]) / sphere.area
        loosest = np.einsum("lii->li", near.covariance)[self.low.lmax + 1 :].max(axis=0, initial=0)
        near.duration = max(near.duration, math.sqrt(max((1 + loosest * seen) / (1 + loosest * worst))))

        # The information on the covariance's parameters: at fixed u, where a moves by `flow` a; and in all.
        moved = np.flatnonzero(near.tangents.any(axis=(1, 2, 3)))
        change, covariance = near.tangents[moved], near.covariance
        flow = (self._matrices(covariance + 1e-6 * change)[1] - scale) / 1e-6 @ np.linalg.inv(scale)
        rest = inverse @ (change - flow @ covariance - covariance @ flow.mT)
        marginal = np.linalg.inv(covariance + np.diag(1 / seen) + near.white * sphere.area) @ change

        def traces(left: NDArray, right: NDArray) -> NDArray:
            return np.einsum("plij,qlji,l->pq", left, right, self.modes, optimize=True)

        pairs = np.ix_(moved, moved)
        near.stiffness[pairs] += traces(rest, rest) / 2 + traces(flow.mT * mean, flow @ covariance)
        near.information[pairs] += traces(marginal, marginal) / 2 * np.mean(mean / seen)

    def _dense_mass(self, prior: NDArray, scale: NDArray, mean: NDArray) -> NDArray:
        """Aᵀ (C⁻¹ + Yᵀ N⁻¹ Y) A at low ℓ, with N⁻¹ summed into coarse pixels."""
        low, every = self.low, np.arange(self.low.size)
        block = np.zeros((self.count, low.size) * 2)
        for gram, level, column in zip(self.grams, mean, scale[low.ell].transpose(1, 2, 0), strict=True):
            block += np.einsum("ik,kl,jl->ikjl", level * column, gram, column)
            block[:, every, :, every] += (
                1e-5 * level * np.einsum("ik,jk->kij", column, column)
            )  # for rounding
        block[:, every, :, every] += prior[low.ell]
        return block.reshape(self.count * low.size, -1)

    def start(self, x: NDArray, near: Near, rng: np.random.Generator) -> None:
        data = {}
        for i, (sample, expected) in enumerate(zip(self.samples, near.expected, strict=True)):
            ratio, precision = np.log((sample.counts + 1) / (expected + 1)), near.precision[i]
            ratio -= np.average(ratio, weights=precision)
            data[i] = precision / expected * (expected + 1) * ratio
            data[i] += np.sqrt(precision) * rng.standard_normal(len(ratio), np.float32)
        x[:] = near.wiener(data, rng)

    def paint(self, x: NDArray, canvas: Canvas) -> None:
        if canvas.fresh:
            noise = canvas.rng.standard_normal((self.count, self.sphere.size), np.float32)
            harmonics = self.apply(np.linalg.cholesky(canvas.covariance), noise)
        else:
            harmonics = self.apply(self._matrices(canvas.covariance)[1], x.reshape(self.count, -1))
        canvas.log_density = np.array([self.sphere.synthesis(a) for a in harmonics])
        # A fixed spectrum cannot show how a band mixes, so the field's own power stands in for it.
        for i, a in enumerate(harmonics):
            if (key := f"{i}/band_power") not in canvas.trace:
                canvas.trace[key] = band_powers(self.sphere.power(a), band_edges(self.sphere.lmax))


def _gram(sphere: Sphere, weight: NDArray) -> NDArray:
    """Yᵀ diag(weight) Y, a few thousand pixels at a time."""
    gram, seen = np.zeros((sphere.size,) * 2, np.float32), np.flatnonzero(weight)
    for pixels in np.array_split(seen, math.ceil(len(seen) / 4000)):
        rows = harmonic_matrix(sphere.nside, sphere.lmax, pixels) * np.sqrt(weight[pixels], dtype=np.float32)
        gram += rows @ rows.T
    return gram


def _worst(precision: NDArray, npix: int) -> float:
    """The precision that all but a fiftieth of the sky has."""
    level = 1 - 0.98 * npix / len(precision)
    return float(np.quantile(precision[:: max(1, npix // 5000)], level)) if level > 0 else 0.0


class _Filter:
    """A few steps of conjugate gradients towards the Wiener filter, in the coordinates u."""

    def __init__(
        self, modes: Modes, prior: NDArray, scale: NDArray, precision: list[NDArray], mass: Mass, steps: int
    ) -> None:
        self.modes, self.prior, self.scale, self.precision = modes, prior, scale, precision
        self.mass, self.steps, self.where, self.transforms = mass, steps, modes.where, 0

    def maps(self, u: NDArray) -> list[NDArray]:
        """z, on each sample's pixels."""
        harmonics = self.modes.apply(self.scale, u.reshape(self.modes.count, -1))
        self.transforms += len(harmonics)
        return [sample.synthesis(a) for sample, a in zip(self.modes.samples, harmonics, strict=True)]

    def pull(self, u: NDArray) -> NDArray:
        """The prior's precision times u."""
        return self.modes.apply(self.prior, u.reshape(self.modes.count, -1)).ravel()

    def _gather(self, weighted: dict[int, NDArray]) -> NDArray:
        harmonics = np.zeros((self.modes.count, self.modes.sphere.size), np.float32)
        for i, values in weighted.items():
            harmonics[i] = self.modes.samples[i].adjoint(values)
        self.transforms += len(weighted)
        return self.modes.apply(self.scale.mT, harmonics).ravel()

    def __call__(self, weighted: dict[int, NDArray], rng: np.random.Generator | None = None) -> NDArray:
        """The u behind some samples' maps, given times their precision. `rng` adds the prior's noise."""

        def curvature(u: NDArray) -> NDArray:
            return self.pull(u) + self._gather({i: z * self.precision[i] for i, z in enumerate(self.maps(u))})

        target = self._gather(weighted)
        if rng is not None:
            noise = rng.standard_normal((self.modes.count, self.modes.sphere.size), np.float32)
            target += self.modes.apply(np.linalg.cholesky(self.prior), noise).ravel()
        matrix, guide = (
            LinearOperator((len(target),) * 2, f, dtype="f") for f in (curvature, self.mass.velocity)
        )
        return cg(matrix, target, M=guide, maxiter=self.steps)[0]
