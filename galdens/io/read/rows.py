"""From the rows of catalogues, a block at a time, to points and to sums in each pixel."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galdens.catalogue import Points
from galdens.io.read.catalogues import PositionTable
from galdens.io.read.cuts import RowFilter
from galdens.io.read.row_weights import RowWeights
from galdens.sphere.masks import Footprint
from galdens.sphere.pixels import grid
from galdens.sphere.points import Sketch, position_keys

Watcher = Callable[[NDArray[np.float64]], None]  # of the vectors (rows, 3) of a block


class RowBlock(NamedTuple):
    """Some rows that pass the cuts: those on the observed sky, and those that the footprint hides."""

    points: Points
    bins: NDArray[np.int64]  # the tomographic bin of each point
    hidden: NDArray[np.float64]  # vectors (rows, 3)
    hidden_bins: NDArray[np.int64]

    @classmethod
    def of(cls, points: Points) -> "RowBlock":
        """These points, as one bin of which nothing is hidden."""
        return cls(points, np.zeros(len(points), np.int64), np.empty((0, 3)), np.empty(0, np.int64))


class RowSums:
    """RING maps (bins, npix) of the rows that pass the cuts, and what identifies each bin's rows.

    Attributes
    ----------
    counts, weights, squares : arrays
        Of the rows that are kept: their number, with multiplicities, their Σw and their Σw².
    weightless, hidden : arrays
        The number on the observed sky whose weight is 0, and the number that the footprint hides.
    sketches : list of Sketch
        Of the rows that are kept.
    checksums : (bins,) array
        Of the positions, hidden or not, so that one file of randoms gives the same under any mask.
    """

    def __init__(self, bins: int, nside: int) -> None:
        self.nside = nside
        self._maps = np.zeros((5, bins, 12 * nside**2))
        self.counts, self.weights, self.squares, self.weightless, self.hidden = self._maps
        self.sketches = [Sketch() for _ in range(bins)]
        self.checksums = np.zeros(bins, np.uint64)

    def add(self, block: RowBlock) -> None:
        """Add some rows."""
        weights, multiplicities = block.points.weights, block.points.multiplicities
        places = self._places(block.points.vectors, block.bins)
        _add(self.weightless, places[weights == 0], 1.0)
        _add(self.counts, places, np.where(weights > 0, multiplicities, 0))
        _add(self.weights, places, multiplicities * weights)
        _add(self.squares, places, multiplicities * weights**2)
        _add(self.hidden, self._places(block.hidden, block.hidden_bins), 1.0)

        keys = position_keys(block.points.vectors)
        np.add.at(self.checksums, block.bins, keys)
        np.add.at(self.checksums, block.hidden_bins, position_keys(block.hidden))
        for number, sketch in enumerate(self.sketches):
            sketch.add(keys[block.bins == number])

    def __iadd__(self, other: "RowSums") -> "RowSums":
        """Add the sums of other rows. If those were not cut into bins, they go to every bin."""
        self._maps += other._maps
        self.checksums += other.checksums
        for number, sketch in enumerate(self.sketches):
            sketch.add(other.sketches[number % len(other.sketches)].keys)
        return self

    def _places(self, vectors: NDArray[np.float64], bins: NDArray[np.int64]) -> NDArray[np.int64]:
        """The places of some rows in the flattened maps."""
        return bins * 12 * self.nside**2 + grid(self.nside).vec2pix(vectors)


@dataclass
class SelectedRows:
    """A catalogue with its cuts and its weights. Once `held` is set, the file is not read again."""

    catalogue: PositionTable
    filter: RowFilter
    weights: RowWeights
    held: list[RowBlock] | None = None

    @property
    def description(self) -> str:
        """What was understood, once the rows are read."""
        parts = [self.catalogue.description, *self.weights.description]
        if self.filter.left_out:
            parts.append(f"{self.filter.left_out:,} rows left out by the cuts")
        return ", ".join(parts)

    def read(self, footprint: Footprint) -> Iterator[RowBlock]:
        """The rows that pass the cuts. Their redshifts are the column of any tomographic cut."""
        cut_columns = len(self.filter.columns)
        extra = [*self.filter.columns, *self.weights.columns]
        for rows, vectors, columns in self.catalogue.rows(footprint.frame, extra):
            observed = footprint.keeps(vectors)
            bins = self.filter.bin_of(columns[:cut_columns], observed)
            hidden = (bins >= 0) & ~observed

            # Only these rows' weights are looked at: a release often leaves the others blank.
            used = np.flatnonzero((bins >= 0) & observed)
            of_used = [values[used] for values in columns[cut_columns:]]
            weights, multiplicities = self.weights.of_rows(rows[used], of_used)
            redshifts = None
            for each, values in zip(self.filter.cuts, columns, strict=False):
                if each.cut.tomographic:
                    redshifts = values[used]
            points = Points(vectors[used], weights, multiplicities, redshifts)
            yield RowBlock(points, bins[used], vectors[hidden], bins[hidden])
        for column_cut in self.filter.cuts:
            column_cut.warn_of_missing()

    def binned(
        self,
        footprint: Footprint,
        nside: int,
        *,
        selected: Watcher | None = None,
        kept: Watcher | None = None,
    ) -> RowSums:
        """Sum the rows. `selected` is shown those that pass the cuts, and `kept` those that are counted."""
        sums = RowSums(self.filter.bins, nside)
        for block in self.read(footprint) if self.held is None else self.held:
            sums.add(block)
            if selected is not None:
                selected(np.concatenate([block.points.vectors, block.hidden]))
            if kept is not None:
                kept(block.points.vectors[block.points.weights > 0])
        return sums


def _add(maps: NDArray[np.float64], places: NDArray[np.int64], values: NDArray | float) -> None:
    np.add.at(maps.reshape(-1), places, values)
