"""The spherical harmonic transforms of many small maps at once, as products of matrices.

A map is Σ_m wave_m(φ) Σ_ℓ a_ℓm λ_ℓm(θ). For one small map a fast transform spends its time on making the λ.
Many maps can share a table of them, and both sums then run at the speed of BLAS.

Harmonics are held *padded*, (lmax + 1, waves, maps): a row for each ℓ, and in it the cosine and the sine of
each m, with zeros where m > ℓ. A matrix between the maps at each ℓ is then one product too.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import sph_legendre_p_all

from galdens.methods.posterior.model.tracer import Tracer, Transforms
from galdens.runtime.workers import count_transform, transform_threads
from galdens.sphere.transforms import Sphere


class StackedTransforms(Transforms):
    """`Transforms` for many tracers, with the padded forms of its steps."""

    def __init__(self, sphere: Sphere, tracers: Sequence[Tracer]) -> None:
        super().__init__(tracers)
        lmax = sphere.lmax
        dtype = tracers[0].rate.dtype
        self.count = len(tracers)
        self.npix = sphere.npix
        self.shape = (lmax + 1, 2 * lmax + 1, self.count)
        order = (np.arange(2 * lmax + 1) + 1) // 2  # the m of each wave: 0, 1, 1, 2, 2, ...
        waves = [np.zeros(lmax + 1, int)] + [np.tile([2 * m - 1, 2 * m], lmax + 1 - m) for m in order[2::2]]
        self._rows = sphere.ell * len(order) + np.concatenate(waves)  # of each packed coefficient

        # Rings of one length and one first longitude share their waves, and are taken together.
        rings = sphere.rings
        kinds, kind = np.unique(np.column_stack([rings["nphi"], rings["phi0"]]), axis=0, return_inverse=True)
        sorted_rings = np.argsort(kind, kind="stable")
        legendre = sph_legendre_p_all(lmax, lmax, rings["theta"][sorted_rings])[0]
        self._legendre = np.ascontiguousarray(legendre[:, order].transpose(1, 2, 0), dtype)  # (wave, ring, ℓ)

        self._groups: list[tuple[NDArray, slice, slice]] = []
        places = []
        first_ring = first_pixel = 0
        for number, (length, first_longitude) in enumerate(kinds):
            starts = rings["ringstart"][kind == number].astype(np.intp)
            steps = np.arange(int(length))
            places.append((steps[:, None] + starts).ravel())
            columns = slice(first_ring * self.count, (first_ring + len(starts)) * self.count)
            values = slice(first_pixel * self.count, (first_pixel + len(places[-1])) * self.count)
            longitudes = first_longitude + 2 * math.pi * steps / length
            self._groups.append((_waves(longitudes, order).astype(dtype), columns, values))
            first_ring += len(starts)
            first_pixel += len(places[-1])

        place_of_pixel = np.argsort(np.concatenate(places))
        self._index = [place_of_pixel[each.pixels] * self.count + i for i, each in enumerate(tracers)]

    def multiply(self, matrices: NDArray, u: NDArray) -> NDArray:
        return self.packed(times(matrices, self.padded(u)))

    def to_maps(self, matrices: NDArray, u: NDArray) -> list[NDArray]:
        return self.synthesis(times(matrices, self.padded(u)))

    def from_maps(self, matrices: NDArray, maps: Mapping[int, NDArray]) -> NDArray:
        return self.packed(times(matrices.mT, self.adjoint(maps)))

    def padded(self, packed: NDArray) -> NDArray:
        """Flat packed harmonics in the padded form."""
        padded = np.zeros(self.shape, packed.dtype)
        padded.reshape(-1, self.count)[self._rows] = packed.reshape(self.count, -1).T
        return padded

    def packed(self, padded: NDArray) -> NDArray:
        """The inverse of `padded`."""
        return padded.reshape(-1, self.count).take(self._rows, axis=0).T.ravel()

    def synthesis(self, harmonics: NDArray) -> list[NDArray]:
        """Y a for each map, on its own pixels."""
        self._count()
        on_rings = (self._legendre @ harmonics.swapaxes(0, 1)).reshape(self.shape[1], -1)
        maps = np.empty(self.npix * self.count, harmonics.dtype)
        for waves, columns, values in self._groups:
            np.matmul(waves, on_rings[:, columns], out=maps[values].reshape(len(waves), -1))
        return [maps.take(index, mode="clip") for index in self._index]  # "clip" is fastest

    def adjoint(self, observed: Mapping[int, NDArray]) -> NDArray:
        """Yᵀ x for each map, padded. A map that is not given is 0."""
        self._count()
        dtype = self._legendre.dtype
        maps = np.zeros(self.npix * self.count, dtype)
        for i, each in observed.items():
            maps[self._index[i]] = each
        on_rings = np.empty((self.shape[1], self._legendre.shape[1] * self.count), dtype)
        for waves, columns, values in self._groups:
            np.matmul(waves.T, maps[values].reshape(len(waves), -1), out=on_rings[:, columns])
        return (self._legendre.mT @ on_rings.reshape(self.shape[1], -1, self.count)).swapaxes(0, 1)

    def _count(self) -> None:
        transform_threads()  # which ends the task if its run has stopped
        for _ in range(self.count):
            count_transform()


def times(matrices: NDArray, padded: NDArray) -> NDArray:
    """Each mode's coefficients in the maps, multiplied by its ℓ's matrix."""
    return padded @ np.ascontiguousarray(matrices.mT, padded.dtype)


def _waves(longitudes: NDArray, order: NDArray) -> NDArray:
    """1, and then √2 cos mφ and -√2 sin mφ for each m, as `galdens.sphere` packs them: (pixels, waves)."""
    phases = np.outer(longitudes, order)
    waves = math.sqrt(2) * np.cos(phases)
    waves[:, 2::2] = -math.sqrt(2) * np.sin(phases[:, 2::2])
    waves[:, 0] = 1
    return waves
