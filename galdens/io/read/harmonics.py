"""An outside map as its spherical harmonics, which is how Planck and ACT ship their lensing convergence."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.io.files import corrupt
from galdens.io.names import plain
from galdens.io.tables.table import Table
from galdens.runtime.memory import check_fits_in_memory
from galdens.runtime.workers import cores
from galdens.sphere.transforms import Sphere, pack

_FINEST_NSIDE = 2048  # at which a map is synthesised. It holds every ℓ of Planck's and of ACT's.


@dataclass(frozen=True)
class Harmonics:
    """The a_ℓm up to `lmax`, in healpy's order. `present` (lmax + 1,) marks the multipoles that have any."""

    alm: NDArray[np.complex128]
    present: NDArray[np.bool_]

    @property
    def lmax(self) -> int:
        """The last multipole."""
        return len(self.present) - 1

    def nside_for(self, mask_nside: int) -> int:
        """A resolution that holds these harmonics and a mask, as far as memory is likely to."""
        least = max(math.ceil(self.lmax / 2), mask_nside)
        return min(1 << (least - 1).bit_length(), _FINEST_NSIDE)

    def at_centres(self, nside: int) -> NDArray[np.float64]:
        """The RING map, which has no pixel window."""
        with cores(None):
            return Sphere(nside, self.lmax).synthesis(pack(self.alm, self.lmax))


def holds_harmonics(table: Table) -> bool:
    """Whether a table has HEALPix's columns of an index, a real and an imaginary part, or is complex."""
    if table.array is not None:
        return getattr(getattr(table.array, "dtype", None), "kind", "") == "c"
    names = [plain(name) for name in table.names]
    return len(names) >= 3 and names[0].startswith("ind") and "real" in names[1] and "imag" in names[2]


def read_harmonics(table: Table) -> Harmonics:
    """A table in HEALPix's form, whose index is ℓ² + ℓ + m + 1, or a complex array in healpy's order.

    A multipole that is wholly NaN, 0 or absent is missing from the map. ACT's files have NaN at the first.
    """
    ell, m, values = _of_table(table) if table.array is None else _of_array(table)
    size = int(ell.max()) + 1
    blank = ~np.isfinite(values)
    has_power = ~blank & (values != 0)
    present = np.bincount(ell[has_power], minlength=size) > 0
    if not present[1:].any():
        raise InputError(f"{table.label} has no harmonics but blanks and zeros: check its extension.")
    if present[ell[blank]].any():
        first = ell[blank][present[ell[blank]]][0]
        raise corrupt(table.label, f"some of its harmonics at ℓ = {first} are NaN")

    lmax = min(int(np.flatnonzero(present)[-1]), 3 * _FINEST_NSIDE - 1)
    check_fits_in_memory(16 * (lmax + 1) ** 2, table.label, "save it up to a lower ℓ")
    kept = has_power & (ell <= lmax)
    alm = np.zeros((lmax + 1) * (lmax + 2) // 2, complex)
    alm[(m * (2 * lmax + 1 - m) // 2 + ell)[kept]] = values[kept]
    return Harmonics(alm, present[: lmax + 1])


def _of_table(table: Table) -> tuple[NDArray, NDArray, NDArray]:
    blocks = [
        [table.numbers(values, column) for column, values in enumerate(arrays)]
        for _, arrays in table.blocks([0, 1, 2])
    ]
    index, real, imaginary = np.hstack([np.empty((3, 0)), *blocks])
    if index.size == 0 or not ((index >= 1) & (index < 2**31) & (index % 1 == 0)).all():
        raise corrupt(table.label, "its index is not ℓ² + ℓ + m + 1")
    ell = np.sqrt(index - 1).astype(np.int64)
    m = index.astype(np.int64) - 1 - ell**2 - ell
    if m.min() < 0:
        raise InputError(f"{table.label} has harmonics with m < 0: save it with healpy.write_alm.")
    return ell, m, real + 1j * imaginary


def _of_array(table: Table) -> tuple[NDArray, NDArray, NDArray]:
    values = np.asarray(table.array)
    lmax = (math.isqrt(8 * values.size + 1) - 3) // 2
    if values.ndim != 1 or values.size != (lmax + 1) * (lmax + 2) // 2 or lmax < 1:
        raise InputError(
            f"{table.label} is complex, with shape {values.shape}: give one set of harmonics in healpy's "
            "order, with every m up to ℓ."
        )
    m, ell = np.triu_indices(lmax + 1)
    return ell, m, values
