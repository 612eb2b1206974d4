"""Maps of imaging systematics, averaged over the observed part of each of a survey's pixels."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, warn
from galdens.frames import rotate_vectors
from galdens.io.files import quietly
from galdens.io.names import plain
from galdens.io.read.flags import SURE_FLAG, ValueTally, may_be_flags
from galdens.io.read.maps import MapStream
from galdens.io.read.roles import TEMPLATE
from galdens.io.read.sources import as_map, keep_usual_frames, name_of, open_source
from galdens.sphere.averages import mean_over_pixels
from galdens.sphere.masks import Footprint, Mask
from galdens.sphere.pixels import grid, parents
from galdens.survey import FRAMES

Weigh = Callable[[NDArray[np.int64]], NDArray]  # the observed share of some RING pixels of a template

FINEST_WEIGHTS = 1024  # the nside up to which the observed share of a template's pixels is held as a map
_FLAG_DISTANCE = 3  # a flag lies this many standard deviations beyond all the other observed values
_REGIONAL_SHARE = 0.25  # of the observed sky: a 0 or a -1 that covers more may be the level of a region
_HARMLESS_SHARE = 0.01  # flags on less of the observed sky, as along its edge, only get a note
# Dust and stars are this many times higher within the first latitude than beyond the second, in degrees.
_PLANE_CONTRAST = 3
_PLANE = 10
_CAPS = 30


@dataclass(frozen=True)
class Template:
    """A template on a survey's pixels."""

    name: str
    values: NDArray[np.float64]  # (npix,), NaN where it is undefined
    flags: Sequence[float]  # the values that were taken as blank

    def check_defined(self, observed: NDArray[np.bool_]) -> None:
        """Name the flag, if one leaves observed pixels without a value. `Survey` refuses other blanks."""
        undefined = np.count_nonzero(np.isnan(self.values[observed]))
        if undefined and self.flags:
            raise InputError(
                f"the template {self.name!r} is undefined on {undefined:,} observed pixels, as it holds "
                f"{_listed(self.flags)}, far from its other values, which seems a flag: fill those pixels, "
                "or mask them with a further --mask."
            )


@dataclass(frozen=True)
class TemplateSource:
    """A template that is opened, and not yet read."""

    name: str
    file_name: str
    stream: MapStream

    def averaged(self, nside: int, frame: str | None, weigh: Weigh) -> Template:
        """The mean over each RING pixel of a survey, with each of the template's pixels weighed."""
        stream = self.stream
        tally = ValueTally()
        unobserved_suspects: set[float] = set()

        def tallied() -> Iterator[tuple[NDArray, NDArray, NDArray]]:
            for pixels, values in stream.blocks():
                weights = weigh(pixels)
                tally.add(values[weights > 0])
                hidden = values[weights == 0]
                unobserved_suspects.update(np.unique(hidden[may_be_flags(hidden) | (hidden == 0)]).tolist())
                yield pixels, values, weights

        def blanked(flags: Sequence[float]) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
            for pixels, values in stream.blocks():
                yield pixels, np.where(np.isin(values, flags), np.nan, values), weigh(pixels)

        try:
            values = mean_over_pixels(tallied(), stream.nside, stream.frame, nside, frame)
        except InputError as error:
            raise InputError(f"the template {self.name!r}: {error}") from error
        flags = self._flags(tally, unobserved_suspects)
        if flags:
            with quietly():  # the first reading gave the warnings
                values = mean_over_pixels(blanked(flags), stream.nside, stream.frame, nside, frame)
        if stream.frame is None and frame is not None:
            self._warn_of_unknown_frame(values, nside, frame)
        return Template(self.name, values, [flag for flag in flags if tally.suspects[flag]])

    def _flags(self, tally: ValueTally, unobserved_suspects: set[float]) -> list[float]:
        """The values that stand for a blank. Those on the observed sky are named, unless they are rare."""
        observed = max(tally.number + tally.suspects.total(), 1)
        flags = []
        for value in sorted(unobserved_suspects.union(tally.suspects)):
            if not _stands_apart(value, tally):
                continue
            share = tally.suspects[value] / observed
            found = f"the template {self.name!r} is {value:g} on {100 * share:.2g}% of the observed sky"
            if abs(value) < SURE_FLAG and share > _REGIONAL_SHARE:
                warn(f"{found}, far from its other values: if that is a flag, make it NaN and mask that sky.")
                continue
            if share > _HARMLESS_SHARE:
                warn(f"{found}, far from its other values. That seems a flag, and is left out of its means.")
            flags.append(value)
        return flags

    def _warn_of_unknown_frame(self, values: NDArray[np.float64], nside: int, frame: str) -> None:
        """A file may be in any frame. An array is taken on trust, unless it shows the plane elsewhere."""
        likely = _frame_by_galactic_plane(values, nside)
        if likely == frame or (likely is None and self.file_name in ("array", "table")):
            return
        sign = f", but it seems to show the Galactic plane as a map in {likely} coordinates" if likely else ""
        warn(
            f"the template {self.name!r} does not state its frame, and is taken to be {frame}{sign}: give "
            "--template-frame."
        )


def open_templates(
    sources: Mapping[str, Any], frame: str | None, ordering: str | None
) -> list[TemplateSource]:
    """Open each template. `frame` and `ordering` are for the files that do not state theirs."""
    roles, tables = [], []
    name = ""
    try:
        for name, source in sources.items():
            own_name = re.escape(plain(str(name)))
            roles.append(replace(TEMPLATE, names=own_name, frame=frame, ordering=ordering))
            tables.append(open_source(source, roles[-1]))
        opened = []
        for name, table, role in zip(sources, tables, keep_usual_frames(tables, roles), strict=True):
            opened.append(TemplateSource(name, name_of(sources[name]), as_map(table, role)))
    except InputError as error:
        raise InputError(f"the template {name!r}: {error}") from error
    return opened


class ObservedSky:
    """How much of each pixel of the templates is observed.

    That is given by the footprint, by the random points that `add_randoms` is shown, and by the pixels
    that a count map has, if `counted` is set.
    """

    def __init__(self, footprint: Footprint, nside: int, templates: Sequence[TemplateSource]) -> None:
        self.footprint = footprint
        self.nside = nside
        self.counted: Mask | None = None
        self._finer = [each.stream for each in templates if self._varies_within_pixels(each.stream)]
        self._randoms: dict[tuple[str | None, int], NDArray[np.float32]] = {}  # by the frame and the nside
        self._shares: dict[tuple[str | None, int], NDArray] = {}  # of the footprint, likewise

    @property
    def finest(self) -> int:
        """The highest resolution at which a template needs the observed sky."""
        return max((self._grid_of(stream)[1] for stream in self._finer), default=self.nside)

    def add_randoms(self, vectors: NDArray[np.float64]) -> None:
        """Count some random points (rows, 3), of the survey's frame, in the pixels of each template."""
        for frame, nside in {self._grid_of(stream) for stream in self._finer}:
            if (frame, nside) not in self._randoms:
                self._randoms[frame, nside] = np.zeros(12 * nside**2, np.float32)
            pixels = grid(nside).vec2pix(rotate_vectors(vectors, self.footprint.frame, frame))
            np.add.at(self._randoms[frame, nside], pixels, np.float32(1))

    def weigher(self, stream: MapStream, observed: NDArray[np.bool_]) -> Weigh:
        """The weights of a template's pixels. `observed` (npix,) marks the survey's pixels that are."""
        frame, nside = self._grid_of(stream)
        survey_frame = self.footprint.frame
        if not self._varies_within_pixels(stream):
            holds_observed = np.zeros(12 * stream.nside**2, bool)
            holds_observed[parents(np.flatnonzero(observed), self.nside, stream.nside)] = True
            return holds_observed.__getitem__

        footprint = self.footprint.seen_from(frame)
        if nside == stream.nside and (frame, nside) not in self._shares:
            self._shares[frame, nside] = footprint.completeness(nside, whole_pixels=False)
        shares = self._shares[frame, nside] if nside == stream.nside else None
        randoms = self._randoms.get((frame, nside))
        limits = [Mask(observed, survey_frame)] if frame == survey_frame else []
        if self.counted is not None:
            limits.append(self.counted)

        def weigh(pixels: NDArray[np.int64]) -> NDArray:
            centres = grid(stream.nside).pix2vec(pixels)
            weights = footprint.at(centres) if shares is None else shares[pixels]
            if randoms is not None:  # they carry the masks' shares already
                weights = np.where(weights > 0, randoms[grid(nside).vec2pix(centres)], 0)
            for limit in limits:
                weights = np.where(limit.at(centres, frame) > 0, weights, 0)
            return weights

        return weigh

    def _grid_of(self, stream: MapStream) -> tuple[str | None, int]:
        """The frame and the nside in which a template's weights are held."""
        frame = self.footprint.frame
        if frame is not None:
            frame = stream.frame or frame
        return frame, min(stream.nside, FINEST_WEIGHTS)

    def _varies_within_pixels(self, stream: MapStream) -> bool:
        return self._grid_of(stream)[0] != self.footprint.frame or self.nside % stream.nside != 0


def _stands_apart(value: float, tally: ValueTally) -> bool:
    """Whether 0 or a customary flag is too far from a template's other values to be one of them."""
    if tally.number == 0:
        return value <= -SURE_FLAG
    distance = tally.distance(value)
    if abs(value) >= SURE_FLAG:
        two_levels = tally.std == 0 and value > 0
        return distance > tally.high - tally.low and not two_levels
    next_whole_number = tally.whole and distance <= 1
    return tally.std > 0 and distance > _FLAG_DISTANCE * tally.std and not next_whole_number


def _frame_by_galactic_plane(values: NDArray[np.float64], nside: int) -> str | None:
    """The frame in which a map (npix,) would peak along the Galactic plane, if there is one."""
    pixels = np.flatnonzero(np.isfinite(values))
    pixels = pixels[:: 1 + pixels.size // 2**16]  # a sample is enough
    if pixels.size == 0 or values[pixels].min() < 0:
        return None
    contrasts = {}
    for frame in FRAMES:
        sine = np.abs(rotate_vectors(grid(nside).pix2vec(pixels), frame, "galactic")[:, 2])
        plane = values[pixels[sine < np.sin(np.radians(_PLANE))]]
        caps = values[pixels[sine > np.sin(np.radians(_CAPS))]]
        if plane.size and caps.size and np.median(plane) > _PLANE_CONTRAST * caps.mean() > 0:
            contrasts[frame] = np.median(plane) / caps.mean()
    return max(contrasts, key=contrasts.__getitem__, default=None)


def _listed(values: Sequence[float]) -> str:
    return " and ".join(f"{value:g}" for value in values[:3])
