"""A reading that keeps the points. It checks them as any reading does, in coarse pixels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.catalogue import Catalogue, Points, TemplateMap
from galdens.errors import InputError
from galdens.io.files import quietly
from galdens.io.read.maps import MapStream
from galdens.io.read.options import Keywords, Settings
from galdens.io.read.reader import Reader
from galdens.io.read.rows import RowSums, SelectedRows
from galdens.io.read.sources import interpret, open_source
from galdens.io.read.templates import FINEST_WEIGHTS, ObservedSky
from galdens.runtime.memory import check_fits_in_memory
from galdens.sphere.masks import Footprint, Mask

# The files are opened as for a survey of the first nside. A mask of ranges is then held exactly, but one of
# sparse fractions only as finely as that survey needs. At the second it is held as finely as it ever is.
_FIRST_NSIDE = 32
_NSIDE_FOR_FRACTIONS = 128
BYTES_A_ROW = 130  # at the peak of reading and measuring, with some room. The catalogue itself holds 48


def holds_points(source: Any, **options: Any) -> bool:
    """Whether a reader with these options takes a file for a catalogue, and not for a map."""
    role = Keywords.given(**options).settings(source).input_role
    with quietly():  # the reading that follows gives the warnings
        return not isinstance(interpret(open_source(source, role), role), MapStream)


class PointReader(Reader):
    """Opens everything that the settings name. `catalogue` then reads the rows."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(replace(settings, nside=_FIRST_NSIDE))
        if any(mask.fractional and mask.coverage is not None for mask in self.footprint.masks):
            with quietly():
                super().__init__(replace(settings, nside=_NSIDE_FOR_FRACTIONS))
        self._rows_held = 0
        if self.inputs.maps:
            raise InputError(
                f"{self.inputs.maps[0].label} is a map, and has no points: read it with read_survey."
            )
        numbers = self.inputs.numbers_of_randoms
        if numbers is not None and not (numbers % 1).any():
            raise InputError(
                "the randoms are a map, whose shot noise can be removed only in its pixels: give their "
                "catalogue, or an --nside (read_survey)."
            )

    def catalogue(self) -> Catalogue:
        """The catalogue, if a survey of its galaxies passes every check."""
        galaxies = self._hold(self.galaxies)
        if len(galaxies):
            self.nside = galaxies.coarse_nside
            self.observed_sky = ObservedSky(self.footprint, self.nside, self.templates)
        randoms = self._hold(self.randoms) if self.randoms else None

        (binned,), (own_notes,) = self._checked_bins()
        observed = binned.completeness > 0
        templates = {}
        averaged = []
        for each in self.templates:
            nside = min(each.stream.nside, FINEST_WEIGHTS)
            frame = each.stream.frame or self.footprint.frame
            averaged.append(each.averaged(nside, frame, self.observed_sky.weigher(each.stream, observed)))
            templates[each.name] = TemplateMap(averaged[-1].values, frame)
        survey = self._survey(binned, self._name(0), [], [*self._notes(averaged), *own_notes])

        footprint = self.footprint
        if self.settings.trim or not galaxies.weights.all():
            footprint, galaxies, randoms = _within(observed, footprint, galaxies, randoms)
        return Catalogue(
            galaxies=galaxies,
            footprint=footprint,
            randoms=randoms,
            templates=templates,
            weighted=bool(self.settings.weights),
            randoms_label=binned.randoms_label,
            name=survey.name,
            mock=survey.mock,
            notes=survey.notes[:-1],  # the last describes the coarse pixels
        )

    def _check_number_of_randoms(self, galaxies: RowSums, randoms: RowSums) -> None:
        """Any number will do, since nothing is divided by it."""

    def _hold(self, catalogues: Sequence[SelectedRows]) -> Points:
        """Read these catalogues into memory, and return all their points."""
        parts = []
        for rows in catalogues:
            rows.held = []
            for block in rows.read(self.footprint):
                self._rows_held += len(block.points) + len(block.hidden)
                check_fits_in_memory(
                    BYTES_A_ROW * self._rows_held,
                    f"a catalogue of {self._rows_held:,} rows or more",
                    "give fewer randoms, or an --nside (read_survey), which holds no rows",
                )
                rows.held.append(block)
                parts.append(block.points)
        points = Points.joined(parts)
        if points.redshifts is None and any(part.redshifts is not None for part in parts):
            raise InputError("only some files of randoms have redshifts: give them all that column, or none.")
        return replace(points, redshifts=_at_own_precision(points.redshifts))


def _at_own_precision(redshifts: NDArray | None) -> NDArray | None:
    """Single precision, if they were written so. Its 0.7 is 0.699999988, and belongs above the edge 0.7."""
    if redshifts is None or not (redshifts % 1).any():
        return redshifts
    with np.errstate(over="ignore"):
        single = redshifts.astype(np.float32)
    return single if np.array_equal(single, redshifts) else redshifts


def _within(
    observed: NDArray[np.bool_], footprint: Footprint, galaxies: Points, randoms: Points | None
) -> tuple[Footprint, Points, Points | None]:
    """The footprint and the points in the coarse pixels that the counts show to be observed."""
    mask = Mask(observed, footprint.frame)
    galaxies = galaxies[mask.at(galaxies.vectors, footprint.frame)]
    if randoms is not None:
        randoms = randoms[mask.at(randoms.vectors, footprint.frame)]
    return replace(footprint, masks=(*footprint.masks, mask)), galaxies, randoms
