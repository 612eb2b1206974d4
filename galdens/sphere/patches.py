"""Transforms of maps that are given on only some pixels. They skip the rings that hold none."""

import math
from collections.abc import Sequence

import ducc0
import numpy as np
from numpy.typing import NDArray

from galdens.runtime.workers import transform_threads
from galdens.sphere.pixels import grid
from galdens.sphere.transforms import pack, rings, unpack

_PIXELS_A_THREAD = 12 * 64**2  # smaller maps lose by threading


class Patch:
    """Some RING `pixels`, in rising order, of one `nside`. Harmonics are packed as `Sphere` packs them."""

    def __init__(self, nside: int, pixels: NDArray[np.int64]) -> None:
        self.nside = nside
        self.pixels = pixels
        self.area = 4 * math.pi / (12 * nside**2)

        every_ring = rings(nside)
        starts = every_ring["ringstart"].astype(np.int64)
        held = np.diff(np.searchsorted(pixels, starts), append=pixels.size)  # the pixels in each ring
        self._rings = {name: values[held > 0] for name, values in every_ring.items()}
        lengths = self._rings["nphi"].astype(np.int64)
        new_starts = np.cumsum(lengths) - lengths
        self._rings["ringstart"] = new_starts.astype(np.uint64)
        self._length = int(lengths.sum())
        self._places = pixels + np.repeat(new_starts - starts[held > 0], held[held > 0])

    @classmethod
    def holding(cls, nside: int, pixels: NDArray[np.int64]) -> "Patch":
        """The patch of these pixels, which may come in any order, and more than once."""
        ranked = np.sort(pixels)  # several times quicker than np.unique
        return cls(nside, ranked[np.diff(ranked, prepend=-1) > 0])

    @classmethod
    def union(cls, patches: Sequence["Patch"]) -> "Patch":
        """The pixels that are in any of these patches, which have one nside."""
        return cls.holding(patches[0].nside, np.concatenate([each.pixels for each in patches]))

    @property
    def vectors(self) -> NDArray[np.float64]:
        """The pixels' centres, (pixels, 3)."""
        return grid(self.nside).pix2vec(self.pixels)

    def places_of(self, pixels: NDArray[np.int64]) -> NDArray[np.int64]:
        """The place of each of these pixels in the patch or, if it is not there, of the next that is."""
        return np.searchsorted(self.pixels, pixels).clip(max=self.pixels.size - 1)

    def analysis(self, values: NDArray, lmax: int) -> NDArray[np.float32]:
        """Ω Yᵀ x, for a map that is 0 outside the patch: (pixels,) → ((lmax + 1)²,)."""
        on_rings = np.zeros((1, self._length), np.float32)
        on_rings[0, self._places] = values
        packed = pack(ducc0.sht.adjoint_synthesis(map=on_rings, lmax=lmax, **self._options())[0], lmax)
        packed *= self.area
        return packed

    def synthesis(self, coefficients: NDArray) -> NDArray[np.float32]:
        """Y a on the patch: ((lmax + 1)²,) → (pixels,)."""
        lmax = math.isqrt(coefficients.size) - 1
        alm = unpack(np.ascontiguousarray(coefficients, np.float32), lmax)
        on_rings = ducc0.sht.synthesis(alm=alm[None], lmax=lmax, **self._options())[0]
        return on_rings if self._length == self.pixels.size else on_rings.take(self._places)

    def _options(self) -> dict:
        threads = min(transform_threads(), max(1, self._length // _PIXELS_A_THREAD))
        return {"spin": 0, "nthreads": threads, **self._rings}
