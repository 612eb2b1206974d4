"""One survey's data as the model holds them: on the observed pixels alone."""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.methods.posterior.model.kernels import multiply_modes
from galdens.runtime.workers import count_transform
from galdens.sphere.transforms import Sphere, rings
from galdens.survey import Survey


class Tracer:
    """One survey's counts, and the transforms between harmonics and its observed pixels.

    Attributes
    ----------
    pixels : (observed,) array
        The RING index of each observed pixel.
    masked : (npix,) bool array
    counts, rate : (observed,) arrays
        The galaxies, and their expected number w m̄ on a uniform sky.
    mean_count : float
        That m̄. It is a fixed reference, by which the model's unknown mean count is measured.
    """

    def __init__(self, survey: Survey, sphere: Sphere, mean_count: float, dtype: type = np.float32) -> None:
        self.pixels = np.flatnonzero(survey.observed)
        self.masked = ~survey.observed
        self.mean_count = mean_count
        self.counts: NDArray = survey.counts[self.pixels].astype(dtype)
        self.rate: NDArray = (survey.completeness[self.pixels] * mean_count).astype(dtype)
        self._sphere = _ObservedRings(sphere, self.pixels)

    def synthesis(self, harmonics: NDArray) -> NDArray:
        """Y a on the observed pixels: (size,) → (observed,)."""
        return self._sphere.synthesis(harmonics).take(self._sphere.index, mode="clip")  # "clip" is fastest

    def adjoint(self, values: NDArray) -> NDArray:
        """Yᵀ x: (observed,) → (size,)."""
        on_rings = np.zeros(self._sphere.npix, values.dtype)
        on_rings[self._sphere.index] = values
        return self._sphere.adjoint(on_rings)


class Transforms:
    """The products that take several tracers' modes u to their maps, and back.

    Every u is flat, (n · size,), and every matrix acts between the tracers at each ℓ, (lmax + 1, n, n).
    """

    def __init__(self, tracers: Sequence[Tracer]) -> None:
        self.tracers = tracers

    def multiply(self, matrices: NDArray, u: NDArray) -> NDArray:
        """A u."""
        return multiply_modes(matrices, u.reshape(len(self.tracers), -1)).ravel()

    def to_maps(self, matrices: NDArray, u: NDArray) -> list[NDArray]:
        """Y A u, on each tracer's observed pixels."""
        harmonics = multiply_modes(matrices, u.reshape(len(self.tracers), -1))
        return [tracer.synthesis(a) for tracer, a in zip(self.tracers, harmonics, strict=True)]

    def from_maps(self, matrices: NDArray, maps: Mapping[int, NDArray]) -> NDArray:
        """Aᵀ Yᵀ x, where x is 0 for the tracers that `maps` leaves out."""
        harmonics = np.zeros((len(self.tracers), len(matrices) ** 2), np.float32)
        for i, values in maps.items():
            harmonics[i] = self.tracers[i].adjoint(values)
        return multiply_modes(matrices.mT, harmonics).ravel()


class CommonPixels:
    """The `pixels` that any of several tracers observes, for unknowns that they share."""

    def __init__(self, tracers: Sequence[Tracer]) -> None:
        self.pixels = reduce(np.union1d, [tracer.pixels for tracer in tracers])
        self._places: list[slice | NDArray] = []
        for tracer in tracers:
            if len(tracer.pixels) == len(self.pixels):
                self._places.append(slice(None))  # which is faster than an index
            else:
                self._places.append(self.pixels.searchsorted(tracer.pixels))

    def stack(self, maps: Sequence[NDArray]) -> NDArray:
        """The tracers' maps on the common pixels, with 0 where one is masked: (n, pixels)."""
        stacked = np.zeros((len(maps), len(self.pixels)), maps[0].dtype)
        for row, place, values in zip(stacked, self._places, maps, strict=True):
            row[place] = values
        return stacked

    def add_to(self, maps: Sequence[NDArray], stacked: NDArray) -> None:
        """Add the rows of `stacked` (n, pixels) to the tracers' maps, in place."""
        for row, place, values in zip(stacked, self._places, maps, strict=True):
            values += row[place]


class CountedSphere(Sphere):
    """Transforms at the survey's resolution, whose number is the cost of a run."""

    def synthesis(self, coefficients: ArrayLike) -> NDArray:
        count_transform()
        return super().synthesis(coefficients)

    def adjoint(self, values: ArrayLike) -> NDArray:
        count_transform()
        return super().adjoint(values)


class _ObservedRings(CountedSphere):
    """Transforms that skip the rings with none of these pixels. `index` finds the pixels in its maps."""

    def __init__(self, sphere: Sphere, pixels: NDArray[np.intp]) -> None:
        super().__init__(sphere.nside, sphere.lmax)
        all_rings = rings(self.nside)
        old_starts = all_rings["ringstart"].astype(np.intp)
        ring_of_pixel = np.searchsorted(old_starts, pixels, side="right") - 1
        used, place_in_used = np.unique(ring_of_pixel, return_inverse=True)

        self.rings = {key: values[used] for key, values in all_rings.items()}
        ends = np.cumsum(self.rings["nphi"])
        self.rings["ringstart"] = ends - self.rings["nphi"]
        self.npix = int(ends[-1])
        shift = self.rings["ringstart"].astype(np.intp) - old_starts[used]
        self.index = pixels + shift[place_in_used]
