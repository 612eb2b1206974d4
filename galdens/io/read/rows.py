"""From the rows of catalogues, a block at a time, to sums in each pixel."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from galdens.io.read.catalogues import Catalogue
from galdens.io.read.cuts import RowFilter
from galdens.io.read.row_weights import RowWeights
from galdens.sphere.masks import Footprint
from galdens.sphere.pixels import grid

Watcher = Callable[[NDArray[np.float64]], None]  # of the vectors (rows, 3) of a block


@dataclass(frozen=True)
class RowSums:
    """RING maps (bins, npix) of the rows that pass the cuts."""

    counts: NDArray[np.float64]  # of those that are kept, each with its multiplicity
    weights: NDArray[np.float64]  # their Σw
    squares: NDArray[np.float64]  # their Σw²
    weightless: NDArray[np.float64]  # the number on the observed sky whose weight is 0
    hidden: NDArray[np.float64]  # the number that the footprint hides

    @classmethod
    def zeros(cls, bins: int, nside: int) -> "RowSums":
        """The sums of no rows."""
        return cls(*np.zeros((5, bins, 12 * nside**2)))

    def add(self, places: NDArray[np.int64], weights: NDArray, multiplicities: NDArray) -> None:
        """Add some rows on the observed sky, at their places in the flattened maps."""
        _add(self.weightless, places[weights == 0], 1.0)
        _add(self.counts, places, np.where(weights > 0, multiplicities, 0))
        _add(self.weights, places, multiplicities * weights)
        _add(self.squares, places, multiplicities * weights**2)

    def __iadd__(self, other: "RowSums") -> "RowSums":
        """Add the sums of other rows. If those were not cut into bins, they go to every bin."""
        for name, total in vars(self).items():
            total += getattr(other, name)
        return self


@dataclass(frozen=True)
class SelectedRows:
    """A catalogue with its cuts and its weights."""

    catalogue: Catalogue
    filter: RowFilter
    weights: RowWeights

    @property
    def description(self) -> str:
        """What was understood, once the rows are read."""
        parts = [self.catalogue.description, *self.weights.description]
        if self.filter.left_out:
            parts.append(f"{self.filter.left_out:,} rows left out by the cuts")
        return ", ".join(parts)

    def binned(
        self,
        footprint: Footprint,
        nside: int,
        *,
        selected: Watcher | None = None,
        kept: Watcher | None = None,
    ) -> RowSums:
        """Read the rows. `selected` is shown those that pass the cuts, and `kept` those that are counted."""
        sums = RowSums.zeros(self.filter.bins, nside)
        cut_columns = len(self.filter.columns)
        extra = [*self.filter.columns, *self.weights.columns]
        for rows, vectors, columns in self.catalogue.rows(footprint.frame, extra):
            observed = footprint.keeps(vectors)
            bins = self.filter.bin_of(columns[:cut_columns], observed)
            passed = bins >= 0
            places = bins * 12 * nside**2 + grid(nside).vec2pix(vectors)  # in the flattened maps
            _add(sums.hidden, places[passed & ~observed], 1.0)

            # Only these rows' weights are looked at: a release often leaves the others blank.
            used = np.flatnonzero(passed & observed)
            of_used = [values[used] for values in columns[cut_columns:]]
            weights, multiplicities = self.weights.of_rows(rows[used], of_used)
            sums.add(places[used], weights, multiplicities)

            if selected is not None:
                selected(vectors[passed])
            if kept is not None:
                kept(vectors[used[weights > 0]])
        for column_cut in self.filter.cuts:
            column_cut.warn_of_missing()
        return sums


def _add(maps: NDArray[np.float64], places: NDArray[np.int64], values: NDArray | float) -> None:
    np.add.at(maps.reshape(-1), places, values)
