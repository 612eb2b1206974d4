"""Galaxies as points, with the footprint at its own fineness."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from galdens.errors import InputError
from galdens.frames import rotate_vectors, to_angles
from galdens.sphere.masks import Footprint
from galdens.sphere.pixels import grid
from galdens.survey import Survey, nside_of

# Galaxies are compared with their footprint in pixels that hold at least this many, within these nsides.
_GALAXIES_IN_COARSE_PIXEL = 10
_COARSE_NSIDES = (128, 64, 32, 16, 8)
_SAMPLED_POINTS = 2**18  # enough to tell which of those pixels a catalogue occupies


@dataclass(frozen=True)
class Points:
    """Directions (n, 3), each with a weight, the number of galaxies that it stands for, and any redshift."""

    vectors: NDArray[np.float64]
    weights: NDArray[np.float64]
    multiplicities: NDArray[np.float64]
    redshifts: NDArray[np.floating] | None = None

    def __len__(self) -> int:
        return len(self.vectors)

    def __getitem__(self, rows: NDArray) -> "Points":
        columns = (getattr(self, each.name) for each in fields(self))
        return Points(*(None if values is None else values[rows] for values in columns))  # type: ignore[arg-type]

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> "Points":
        """All the points of these parts. They have redshifts if every part does."""
        redshifts = [part.redshifts for part in parts if part.redshifts is not None]
        return cls(
            np.concatenate([part.vectors for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.multiplicities for part in parts]),
            np.concatenate(redshifts) if len(redshifts) == len(parts) else None,
        )

    def between(self, low: float, high: float) -> "Points":
        """Those with low ≤ redshift < high, at the redshifts' own precision; all, if they have none."""
        if self.redshifts is None:
            return self
        with np.errstate(over="ignore"):
            low, high = np.array([low, high]).astype(self.redshifts.dtype)
        return self[(low <= self.redshifts) & (self.redshifts < high)]

    @cached_property
    def coarse_nside(self) -> int:
        """A resolution at which each pixel that they occupy has a good number of these points."""
        sample = self.vectors[:: math.ceil(len(self) / _SAMPLED_POINTS)]
        for nside in _COARSE_NSIDES:
            if len(self) >= _GALAXIES_IN_COARSE_PIXEL * np.count_nonzero(
                np.bincount(grid(nside).vec2pix(sample))
            ):
                break
        return nside


class TemplateMap(NamedTuple):
    """A RING map of an imaging systematic, in its own frame. It is NaN where it is undefined."""

    values: NDArray[np.float64]
    frame: str | None

    @property
    def nside(self) -> int:
        """The HEALPix resolution."""
        return nside_of(self.values)

    def at(self, vectors: NDArray[np.float64], frame: str | None) -> NDArray[np.float64]:
        """The values in these directions (n, 3) of `frame`. An unknown frame is taken to agree."""
        if frame is not None:
            vectors = rotate_vectors(vectors, frame, self.frame or frame)
        return self.values[grid(self.nside).vec2pix(vectors)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Catalogue:
    """Galaxies on the observed sky, with their weights, their randoms, their masks and their templates.

    `read_catalogue` makes one. `measure_bands` takes it as it is, with no pixels, and `binned` gives the
    `Survey` that the other methods need. Its length is its number of rows.

    Attributes
    ----------
    name : str
        A label for messages.
    mock : bool
        Whether the galaxies are simulated.
    notes : tuple of str
        What the reader understood of the files, a line each.

    Examples
    --------
    >>> import galdens
    >>> from astropy.table import Table
    >>> table = Table({"ra": [10.5, 11.5, 200.5], "dec": [5.5, 6.5, -40.5], "z": [0.1, 0.3, 0.35]})
    >>> near, far = galdens.read_catalogue(table, redshift="z").shells([0, 0.2, 0.4])
    >>> len(near), far.binned(1).counts.sum().item()
    (1, 2)
    """

    galaxies: Points
    footprint: Footprint
    randoms: Points | None = None
    templates: Mapping[str, TemplateMap] = field(default_factory=dict)
    weighted: bool = False  # whether the reader was given weights
    randoms_label: str = ""  # equal for catalogues whose randoms are the same before any mask
    name: str = ""
    mock: bool = False
    notes: tuple[str, ...] = ()

    @property
    def frame(self) -> str | None:
        """The coordinate frame, if it is known."""
        return self.footprint.frame

    @property
    def lon(self) -> NDArray[np.float64]:
        """Each galaxy's longitude in `frame`, in degrees."""
        return to_angles(self.galaxies.vectors)[0]

    @property
    def lat(self) -> NDArray[np.float64]:
        """Each galaxy's latitude in `frame`, in degrees."""
        return to_angles(self.galaxies.vectors)[1]

    @property
    def weights(self) -> NDArray[np.float64]:
        """Each galaxy's weight, times its multiplicity."""
        return self.galaxies.weights * self.galaxies.multiplicities

    @property
    def redshifts(self) -> NDArray[np.floating] | None:
        """Each galaxy's redshift, or None if the catalogue was read without them."""
        return self.galaxies.redshifts

    def shells(self, edges: ArrayLike) -> list["Catalogue"]:
        """A catalogue for each tomographic bin, edges[i] ≤ redshift < edges[i + 1].

        Randoms are cut alike if they have redshifts, and otherwise serve every bin.
        """
        limits = checked_redshift_edges(edges)
        if self.redshifts is None:
            raise InputError(
                "the catalogue has no redshifts: name their column, as in read_catalogue(..., redshift='Z')."
            )
        return [self._shell(low, high) for low, high in pairwise(limits)]

    def _shell(self, low: float, high: float) -> "Catalogue":
        cut = f"{low:g} ≤ redshift < {high:g}"
        galaxies = self.galaxies.between(low, high)
        if not galaxies.weights.any():
            raise InputError(
                f"there are no galaxies on the observed sky with {cut} (the redshifts run from "
                f"{np.min(self.redshifts):g} to {np.max(self.redshifts):g}): change the edges."  # type: ignore[arg-type]
            )
        shell = replace(
            self,
            galaxies=galaxies,
            name=f"{self.name}, {cut}",
            notes=(*self.notes, f"Cut: the {len(galaxies):,} galaxies with {cut} are kept"),
        )
        if self.randoms is None or self.randoms.redshifts is None:
            return shell
        randoms = self.randoms.between(low, high)
        if not randoms.weights.any():
            raise InputError(f"no random point lies on the observed sky with {cut}: check --randoms.")
        return replace(shell, randoms=randoms, randoms_label=f"{self.randoms_label}, {cut}")

    def binned(self, nside: int) -> Survey:
        """The counts in the pixels of this resolution, as `read_survey` gives them."""
        from galdens.io.read.binning import bin_catalogue

        return bin_catalogue(self, nside)

    def __len__(self) -> int:
        return len(self.galaxies)

    def __repr__(self) -> str:
        randoms = "" if self.randoms is None else f", {len(self.randoms):,} randoms"
        return (
            f"<Catalogue {self.name!r}{' (mock)' if self.mock else ''}: {len(self):,} galaxies{randoms}, "
            f"frame {self.frame}>"
        )


def checked_redshift_edges(edges: Any) -> NDArray[np.float64]:
    """Return the edges of tomographic bins, if there are two or more, and they rise."""
    try:
        limits = np.asarray(edges)
    except ValueError:  # a ragged list
        limits = np.empty(0)
    numbers = limits.ndim == 1 and limits.dtype.kind in "iuf"
    if not (numbers and limits.size > 1 and (limits[1:] > limits[:-1]).all()):
        raise InputError(f"edges are {edges!r:.80}: give two or more rising redshifts.")
    return limits.astype(float)
