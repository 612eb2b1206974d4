"""The auto- and cross-spectra of several full-sky maps."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from numpy.typing import NDArray

from galdens.sphere.transforms import Sphere


def cross_spectra(sphere: Sphere, maps: Sequence[NDArray] | NDArray) -> NDArray[np.float64]:
    """C_ℓ^ij of n maps, (n, n, lmax + 1)."""
    harmonics = [sphere.analysis(each) for each in maps]
    sums = np.empty((len(maps), len(maps), sphere.lmax + 1))
    for i, j in combinations_with_replacement(range(len(maps)), 2):
        sums[i, j] = sums[j, i] = np.bincount(sphere.ell, harmonics[i] * harmonics[j])
    return sums / (2 * np.arange(sphere.lmax + 1) + 1)
