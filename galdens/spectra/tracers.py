"""What `measure_bands` is given, checked: the tracers, the bands, the theory and the size of the job."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.catalogue import Catalogue
from galdens.errors import InputError
from galdens.runtime.memory import check_fits_in_memory
from galdens.runtime.workers import count_workers
from galdens.skymap import SkyMap
from galdens.spectra.point_fields import HIGHEST_MULTIPOLE, mask_lmax, observed_share
from galdens.spectra.tools import Edges, Pair, band_edges, check_edges, spectra_by_pair
from galdens.sphere.transforms import Sphere
from galdens.survey import Survey, check_samples

_LEAST_NSIDE = 2  # a map of twelve pixels has no band from ℓ = 2 to fit
_MOST_BANDPOWERS = 5000  # a likelihood could not use more
# By default, a catalogue's bands end at the last power of two with this many galaxies a mode, within limits.
_GALAXIES_A_MODE = 10
_DEFAULT_LMAX = (16, 512)
_NARROWEST_BAND = 4

# Peak bytes a pixel: once, for each survey, map and template, and for each tracer in each task in flight.
_BYTES_ONCE = 100
_BYTES_OF_SURVEY = 110
_BYTES_OF_MAP = 30
_BYTES_OF_TEMPLATE = 25
_BYTES_IN_TASK = 45
# With no pixels, the peak bytes for each harmonic of a mask: in the transform, and held for each tracer.
_BYTES_IN_TRANSFORM = 50
_BYTES_OF_MASK = 8


@dataclass(frozen=True)
class Tracers:
    """Galaxy samples of one kind, and the outside maps to correlate with them."""

    surveys: list[Survey]
    catalogues: list[Catalogue]
    maps: list[SkyMap]

    @classmethod
    def given(cls, given: object) -> "Tracers":
        """The tracers of a list, if they can be correlated."""
        listed = list(given) if isinstance(given, list | tuple) else [given]
        for tracer in listed:
            if not isinstance(tracer, Survey | Catalogue | SkyMap):
                raise InputError(
                    f"surveys holds a {type(tracer).__name__}: give a Survey or a Catalogue, or a list of "
                    "them and of SkyMaps."
                )
        tracers = cls(
            [each for each in listed if isinstance(each, Survey)],
            [each for each in listed if isinstance(each, Catalogue)],
            [each for each in listed if isinstance(each, SkyMap)],
        )
        if tracers.surveys and tracers.catalogues:
            raise InputError(
                "the list mixes catalogues and surveys: give catalogues alone, or bin each of them with "
                f"catalogue.binned({tracers.surveys[0].nside}) (--nside)."
            )
        if not tracers.samples or any(isinstance(each, SkyMap) for each in listed[: len(tracers.samples)]):
            raise InputError(
                "the list must start with its surveys: give them first, as in [near, far, kappa]."
            )
        check_count(len(tracers.samples), len(tracers.maps), 1)
        check_samples(tracers.surveys)
        _check_catalogues(tracers.catalogues)
        tracers._check_maps()
        if tracers.surveys and tracers.surveys[0].nside < _LEAST_NSIDE:
            raise InputError(
                f"nside 1 is too coarse for a spectrum: give an --nside of {_LEAST_NSIDE} or more."
            )
        return tracers

    @property
    def samples(self) -> Sequence[Survey | Catalogue]:
        """The galaxy samples."""
        return self.surveys or self.catalogues

    def called(self, place: int) -> str:
        """How a message names the tracer at a place in the list."""
        if place < len(self.samples):
            return f"survey {place}"
        sky = self.maps[place - len(self.samples)]
        return f"the map {sky.name!r}" if sky.name else f"map {place - len(self.samples)}"

    def _check_maps(self) -> None:
        for (j, one), (k, other) in combinations(enumerate(self.maps, len(self.samples)), 2):
            if one.frame == other.frame and np.array_equal(one.values, other.values, equal_nan=True):
                raise InputError(f"{self.called(j)} and {self.called(k)} are the same: give each map once.")
        if self.maps and self.samples[0].frame is None:
            raise InputError(
                "the survey's frame is unknown, and a map in another frame would show no signal: give it "
                "with --frame (frame=)."
            )

    def edges(self, given: Edges | None) -> NDArray[np.int64]:
        """The edges of the bands, if the samples resolve them all, and each map the first."""
        most = 2 * self.surveys[0].nside if self.surveys else HIGHEST_MULTIPOLE
        limits = check_edges(self._default_edges() if given is None else given, most, 1)
        for k, sky in enumerate(self.maps, len(self.samples)):
            own = limits[limits <= sky.lmax + 1]
            if len(own) < 2:
                raise InputError(
                    f"the first band reaches ℓ = {limits[1] - 1}, and {self.called(k)} resolves only "
                    f"ℓ ≤ {sky.lmax}, with its nside of {sky.nside} and its beam: give lower edges."
                )
            if not np.add.reduceat(sky.beam_window(own[-1] - 1), own[:-1]).all():
                raise InputError(f"the beam of {self.called(k)} is 0 in a whole band: leave that band out.")
        check_count(len(self.samples), len(self.maps), len(limits) - 1)
        return limits

    def _default_edges(self) -> NDArray[np.int64]:
        """Bands that grow by 40%. Where a map's resolution ends, so does a band."""
        if self.surveys:
            edges = band_edges(2 * self.surveys[0].nside, lmin=2)
        else:
            shares = [observed_share(each) for each in self.catalogues]
            density = min(len(each) / share for each, share in zip(self.catalogues, shares, strict=True))
            lmax = np.clip(2 ** math.floor(math.log2(density / _GALAXIES_A_MODE) / 2), *_DEFAULT_LMAX)
            width = max(_NARROWEST_BAND, math.ceil(math.sqrt(math.pi / min(shares))))  # as `footprint` has it
            edges = band_edges(int(lmax), lmin=2, width=width)
        ends = [end for sky in self.maps if edges[0] < (end := sky.lmax + 1) < edges[-1]]
        nearest = [1 + np.abs(edges[1:-1] - end).argmin() for end in ends if len(edges) > 2]
        return np.union1d(np.delete(edges, nearest), np.array(ends, int))

    def theory(self, given: Any, lmax: int) -> dict[Pair, NDArray[np.float64]]:
        """The stated spectra by their pairs, if each reaches `lmax`."""
        if given is None:
            return {}
        if not isinstance(given, Mapping) and len(self.samples) > 1:
            raise InputError(
                f"theory is one spectrum, and there are {len(self.samples)} samples: give a dict, as in "
                "{(0, 0): near, (0, 1): cross, (1, 1): far}."
            )
        count = len(self.samples) + len(self.maps)
        pairs = [(i, j) for i in range(len(self.samples)) for j in range(i, count)]
        theory = spectra_by_pair("theory", given, pairs)
        for (i, j), cl in theory.items():
            needed = lmax if j < len(self.samples) else min(lmax, self.maps[j - len(self.samples)].lmax)
            if len(cl) <= needed:
                raise InputError(
                    f"the theory of {i, j} ends at ℓ = {len(cl) - 1}, and the bands at {needed}: give C_ℓ "
                    "from ℓ = 0, and well beyond the last band."
                )
        return theory


def _check_catalogues(catalogues: Sequence[Catalogue]) -> None:
    for (i, one), (j, other) in combinations(enumerate(catalogues), 2):
        if one.frame != other.frame:
            raise InputError(
                f"sample {i} has frame {one.frame}, and sample {j} has {other.frame}: read both with one "
                "--frame (frame=)."
            )
        same_places = np.array_equal(one.galaxies.vectors, other.galaxies.vectors)
        if same_places and np.array_equal(one.weights, other.weights):
            raise InputError(f"samples {i} and {j} have the same galaxies: give each sample once.")


def check_count(samples: int, maps: int, bands: int) -> None:
    """Refuse more bandpowers than any likelihood could use."""
    size = bands * (samples * (samples + 1) // 2 + samples * maps)
    if size > _MOST_BANDPOWERS:
        raise InputError(
            f"that would be {size:,} bandpowers or more, and the most is {_MOST_BANDPOWERS:,}: give wider "
            "bands (--edges, edges=), or fewer tracers."
        )


def check_size(
    nside: int, samples: int, maps: int, *, templates: int = 0, workers: int | None = None
) -> None:
    """Refuse a measurement in pixels that is too large for the machine."""
    of_inputs = samples * _BYTES_OF_SURVEY + maps * _BYTES_OF_MAP + templates * _BYTES_OF_TEMPLATE
    in_tasks = (samples + maps) * count_workers(workers) * _BYTES_IN_TASK
    needed = 12 * nside**2 * (_BYTES_ONCE + of_inputs + in_tasks)
    remedy = "give a lower --nside or --workers, or for a catalogue no --nside"
    check_fits_in_memory(needed, f"measuring bandpowers at nside {nside}", remedy)


def check_size_of_points(tracers: Tracers, sphere: Sphere, workers: int | None) -> None:
    """Refuse a measurement with no pixels that is too large for the machine."""
    count = len(tracers.catalogues) + len(tracers.maps)
    of_masks = (mask_lmax(sphere.lmax) + 1) ** 2 * (_BYTES_IN_TRANSFORM + count * _BYTES_OF_MASK)
    share = 1.0 if tracers.maps else max(observed_share(each) for each in tracers.catalogues)
    of_grid = share * sphere.npix * count * (_BYTES_OF_MAP + count_workers(workers) * _BYTES_IN_TASK)
    remedy = "end the bands at a lower ℓ (--edges), or give fewer --workers"
    check_fits_in_memory(of_masks + of_grid, f"measuring bandpowers to ℓ = {sphere.lmax}", remedy)
