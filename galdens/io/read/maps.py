"""HEALPix maps of any origin, as a stream of pixels and their values."""

from collections.abc import Callable, Iterator
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError
from galdens.io.read.roles import Role
from galdens.sphere.averages import mean_over_pixels
from galdens.sphere.pixels import MAX_NSIDE, blocks, grid, looks_nested
from galdens.survey import blanks_as_nan, nside_of

Pixels = Iterator[tuple[NDArray[np.int64], NDArray[np.float64]]]
MAX_SPARSE_NSIDE = 2**24  # its pixel numbers are still exact as floats


@dataclass(frozen=True)
class MapStream:
    """A map that is read a block at a time. `read` yields pixels in its own ordering; blanks are NaN."""

    label: str
    nside: int
    frame: str | None
    nested: bool
    read: Callable[[], Pixels]
    description: str
    _: KW_ONLY
    sparse: bool = False  # as a mask, it is held as ranges of pixels
    column: str = ""  # that of the values, if they come from a table
    mask_column: str | None = None  # another column of the file, which looks like a mask
    from_positions: bool = False  # its pixels are given by their centres
    mock: bool = False  # its header says that it is simulated

    def __post_init__(self) -> None:
        most = MAX_SPARSE_NSIDE if self.sparse else MAX_NSIDE
        if not 1 <= self.nside <= most:
            raise InputError(
                f"{self.label} claims nside {self.nside}, and galdens reads 1 to {most}, whatever the "
                "--nside: check its header, or save it at a lower resolution."
            )
        if self.nested and self.nside.bit_count() != 1:
            raise InputError(
                f"{self.label} has nside {self.nside}, which cannot be NESTED: check the ordering."
            )

    def blocks(self) -> Pixels:
        """The blocks, with RING pixels."""
        for pixels, values in self.read():
            if self.nested:
                pixels = grid(self.nside).nest2ring(pixels)
            yield pixels, values

    def transformed(self, function: Callable[[NDArray], NDArray]) -> "MapStream":
        """The map of a function of this one's values."""
        return replace(self, read=lambda: ((pixels, function(values)) for pixels, values in self.read()))

    def averaged(self, nside: int, frame: str | None) -> NDArray[np.float64]:
        """The mean of the defined values over each RING pixel of another grid; NaN where there are none."""
        pieces = ((pixels, values, np.ones(values.size)) for pixels, values in self.blocks())
        return mean_over_pixels(pieces, self.nside, self.frame, nside, frame)


def map_from_array(array: ArrayLike, label: str, role: Role) -> MapStream:
    """A full-sky map from an array. It is taken as RING, healpy's default, unless it looks NESTED."""
    is_long = isinstance(array, np.ndarray) and array.ndim > 0
    blanks_as_nan(np.asanyarray(array)[:1] if is_long else array, label)  # refuses all but real numbers
    values: NDArray = np.ma.asarray(array)
    nside = nside_of(values, label)
    if role.ordering is None and looks_nested(values, nside):
        raise InputError(f"{label} looks NESTED: give {role.prefix}ordering nested (or ring).")

    def read() -> Pixels:
        for pixels in blocks(values.size):
            yield pixels, blanks_as_nan(values[pixels], label)

    description = f"array, nside {nside}, taken as {(role.ordering or 'ring').upper()}"
    return MapStream(label, nside, role.frame, role.ordering == "nested", read, description)
