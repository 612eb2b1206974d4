"""Opening the counts, the masks and the randoms of one reading, and bringing them into one frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.io.names import listing
from galdens.io.read.catalogues import PositionTable
from galdens.io.read.map_headers import says_mock
from galdens.io.read.maps import MapStream
from galdens.io.read.masks import mask_of_randoms, read_masks
from galdens.io.read.options import Settings
from galdens.io.read.positions import usual_pairs
from galdens.io.read.roles import refuse_options
from galdens.io.read.sources import as_catalogue, interpret, name_of, open_source
from galdens.runtime.memory import check_survey_fits
from galdens.sphere.masks import Footprint, Mask


@dataclass(frozen=True)
class Inputs:
    """The opened files. The galaxies are either `maps` or `catalogues`; no row has been binned yet."""

    nside: int
    maps: list[MapStream]
    catalogues: list[PositionTable]
    randoms: list[PositionTable]
    footprint: Footprint
    # Of a map of randoms, which is the footprint's only mask: its numbers that are above 0.
    numbers_of_randoms: NDArray[np.float64] | None

    @property
    def mock(self) -> bool:
        """Whether a file of the galaxies says that they are simulated."""
        return any(each.mock for each in self.maps) or any(says_mock(each.table) for each in self.catalogues)


def open_inputs(settings: Settings) -> Inputs:
    """Open everything but the templates."""
    role = settings.input_role
    galaxies = [interpret(open_source(source, role), role) for source in settings.inputs]
    maps = [each for each in galaxies if isinstance(each, MapStream)]
    catalogues = [each for each in galaxies if isinstance(each, PositionTable)]
    _check_kinds(maps, catalogues, settings)

    nside = settings.nside or maps[0].nside
    check_survey_fits(nside)
    masks = read_masks(settings.masks, maps[0].nside if maps else nside)

    role = settings.randoms_role
    opened = [interpret(open_source(source, role), role) for source in settings.randoms]
    randoms = [each for each in opened if isinstance(each, PositionTable)]
    numbers = None
    for each in opened:
        if isinstance(each, MapStream):
            if masks or len(opened) > 1:
                raise InputError("a map of randoms is the whole footprint: give it alone, with no --mask.")
            mask, numbers = mask_of_randoms(each)
            masks = (mask,)

    _check_frames_of_masks(masks, settings.input_role.frame or galaxies[0].frame, settings)
    frame = next((mask.frame for mask in masks if mask.frame), None)
    if maps:
        frame = maps[0].frame or frame
    else:
        frame = settings.input_role.frame or frame
        catalogues = _with_positions_in(frame, catalogues, bool(masks), settings)
    frame = _checked_frame(frame, catalogues + randoms, settings)
    return Inputs(nside, maps, catalogues, randoms, Footprint(frame, masks, settings.latitude_cut), numbers)


def _check_kinds(maps: Sequence[MapStream], catalogues: Sequence[PositionTable], settings: Settings) -> None:
    """Refuse inputs of several kinds, and options that do not suit their kind."""
    role = settings.input_role
    if (maps and catalogues) or len({(each.nside, each.frame) for each in maps}) > 1:
        raise InputError("the inputs differ: give catalogues alone, or maps of one nside and frame.")
    if maps:
        reason = f"{maps[0].label} is a map"
        refuse_options(reason, weights=settings.weights or None, where=settings.cuts or None)
        refuse_options(reason, multiplicity=settings.multiplicity or None, shells=settings.shells)
        if not settings.randoms and not maps[0].from_positions:
            refuse_options(reason, columns=role.columns, unit=role.unit)
        return
    reason = f"{catalogues[0].label} is a catalogue"
    refuse_options(reason, column=role.column, ordering=role.ordering, already_masked=settings.already_masked)
    if settings.nside is None:
        raise InputError(f"{reason}: choose a resolution with --nside, such as 64.")


def _check_frames_of_masks(masks: Sequence[Mask], input_frame: str | None, settings: Settings) -> None:
    """A mask of unknown frame is taken to share that of the other files, so those must have only one."""
    frames = sorted({frame for frame in (input_frame, *(mask.frame for mask in masks)) if frame})
    for given, mask in zip(settings.masks, masks, strict=False):
        if mask.frame is None and len(frames) > 1:
            raise InputError(
                f"the mask {name_of(given.source)} does not state its frame, and the other inputs are "
                f"{' and '.join(frames)}: give --mask-frame."
            )


def _with_positions_in(
    frame: str | None, catalogues: list[PositionTable], masked: bool, settings: Settings
) -> list[PositionTable]:
    """The catalogues, turned to their columns in the survey's frame if they have such."""
    role = settings.input_role
    own_frames = {pair.frame for pair in usual_pairs(catalogues[0].table.names)}
    if masked and not frame and not role.columns and len(own_frames) > 1:
        raise InputError(
            f"{catalogues[0].label} has positions in two frames, and the mask has none: give --mask-frame."
        )
    if not frame and not masked and settings.latitude_cut:
        frame = "galactic"
    if not frame:
        return catalogues
    return [as_catalogue(each.table, replace(role, frame=None), frame) for each in catalogues]


def _checked_frame(frame: str | None, catalogues: Sequence[PositionTable], settings: Settings) -> str | None:
    """The survey's frame: that which the options and the maps give, or else the first catalogue's."""
    frame = frame or next((each.frame for each in catalogues if each.frame), None)
    for each in catalogues:
        if frame and not each.frame and not settings.input_role.frame:
            raise InputError(f"the names {listing(each.names)} of {each.label} tell no frame: give --frame.")
    if settings.latitude_cut and frame is None:
        raise InputError("a Galactic latitude cut needs the frame of the input: give it with --frame.")
    return frame
