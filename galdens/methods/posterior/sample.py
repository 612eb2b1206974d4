"""One survey's data, as the sampler holds them: on the observed pixels alone."""

import numpy as np
from numpy.typing import NDArray

from galdens.sphere.transforms import Sphere, rings
from galdens.survey import Survey


class _SomeRings(Sphere):
    """Transforms over only the rings that hold these pixels. `index` finds the pixels in its maps."""

    def __init__(self, sphere: Sphere, pixels: NDArray[np.intp]) -> None:
        super().__init__(sphere.nside, sphere.lmax)
        whole = rings(self.nside)
        first = whole["ringstart"].astype(np.intp)
        used, ring = np.unique(np.searchsorted(first, pixels, side="right") - 1, return_inverse=True)
        self.rings = {key: values[used] for key, values in whole.items()}
        ends = np.cumsum(self.rings["nphi"])
        self.rings["ringstart"], self.npix = ends - self.rings["nphi"], int(ends[-1])
        self.index = pixels + (self.rings["ringstart"].astype(np.intp) - first[used])[ring]


class Sample:
    """The `counts` in the observed `pixels`, and their expectation `rate` on a uniform sky."""

    def __init__(self, survey: Survey, sphere: Sphere, mean_count: float, dtype: type = np.float32) -> None:
        self.pixels, self.mean_count = np.flatnonzero(survey.observed), mean_count
        self.survey = survey
        self.unseen = ~survey.observed
        self.counts: NDArray = survey.counts[self.pixels].astype(dtype)
        self.rate: NDArray = (survey.completeness[self.pixels] * mean_count).astype(dtype)
        self._sphere = _SomeRings(sphere, self.pixels)

    def synthesis(self, harmonics: NDArray) -> NDArray:
        """Y a on the observed pixels."""
        return self._sphere.synthesis(harmonics).take(self._sphere.index, mode="clip")

    def adjoint(self, values: NDArray) -> NDArray:
        """Yᵀ x, for x on the observed pixels."""
        pixels = np.zeros(self._sphere.npix, values.dtype)
        pixels[self._sphere.index] = values
        return self._sphere.adjoint(pixels)
