"""One reading: the sources opened, their frames matched, and the surveys made and checked."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, check_choice, check_flag, check_integer, check_number, warn
from galdens.io.names import frame_named, listing, plain
from galdens.io.pixels import MAX_NSIDE
from galdens.io.read import checks
from galdens.io.read.binning import Shells, bin_map, bin_rows
from galdens.io.read.maps import COUNTS, MASK, ORDERINGS, RANDOMS, MapStream, Role
from galdens.io.read.masks import mask_of_randoms, read_mask
from galdens.io.read.positions import candidates
from galdens.io.read.sources import each, interpret, name_of, open_map, open_source, refuse_options
from galdens.runtime.memory import check_survey_fits
from galdens.sphere.masks import Footprint, Mask
from galdens.sphere.pixels import sum_down, sum_in_cells
from galdens.survey import FRAMES, Survey, as_shared
from galdens.systematics.anomalies import Repeats, warn_of_hot_pixels
from galdens.systematics.completeness_noise import combined_variance, variance_from_randoms
from galdens.systematics.weights import Binned, WeightSums, add_maps, select


class Reader:
    """Opens everything that the arguments of `read_survey` name. `surveys` then reads the rows."""

    def __init__(self, given: SimpleNamespace, shells: Shells | None = None) -> None:
        self.given, self.shells = _checked(given), shells
        role = _role(COUNTS, given, "", "frame ordering column hdu columns unit")
        self.inputs: list[Any] = [interpret(open_source(source, role), role) for source in each(given.path)]
        first, self.is_map = self.inputs[0], isinstance(self.inputs[0], MapStream)
        self._check_inputs()
        self.nside, mask = given.nside or first.nside, None
        check_survey_fits(self.nside)
        if given.mask is not None:
            role = _role(MASK, given, "mask_", "frame ordering column hdu nside")
            mask = read_mask(given.mask, role, first.nside if self.is_map else self.nside, given.invert_mask)
        role = _role(RANDOMS, given, "", "columns unit")
        self.randoms: list[Any] = [interpret(open_source(one, role), role) for one in each(given.randoms)]
        self.numbers = None  # of the randoms in each pixel, if they are given as a map
        if any(isinstance(source, MapStream) for source in self.randoms):
            if mask or len(self.randoms) > 1:
                raise InputError("a map of randoms is the whole footprint: give it alone, with no --mask.")
            mask, self.numbers = mask_of_randoms(self.randoms.pop())
        self.footprint = Footprint(self._match_frames(mask), mask, given.latitude_cut)

    def _check_inputs(self) -> None:
        """Refuse inputs of several kinds, and options that do not suit their kind."""
        given, first = self.given, self.inputs[0]
        if len({(one.nside, one.frame) if isinstance(one, MapStream) else None for one in self.inputs}) > 1:
            raise InputError("the inputs differ: give catalogues alone, or maps of one nside and frame.")
        if self.is_map:
            unused = {"weights": given.weights, "redshift": self.shells}
            if given.randoms is None and "table of pixels" not in first.description:
                unused |= {"columns": given.columns, "unit": given.unit}
        else:
            unused = {name: getattr(given, name) for name in ("column", "ordering", "already_masked")}
        refuse_options(f"{first.label} is a {'map' if self.is_map else 'catalogue'}", **unused)
        if not self.is_map and given.nside is None:
            raise InputError(f"{first.label} is a catalogue: choose a resolution with --nside, such as 64.")

    def _match_frames(self, mask: Mask | None) -> str | None:
        """The survey's frame. Catalogues that have positions in it are turned to those."""
        given, first, frame = self.given, self.inputs[0], mask.frame if mask else None
        if self.is_map:
            frame, catalogues = first.frame or frame, self.randoms
        else:
            frame, usual = given.frame or frame, candidates(first.table.names)[0]
            if mask and not (frame or given.columns) and len({pair.frame for pair in usual}) > 1:
                raise InputError(
                    f"{first.label} has positions in two frames, and the mask has none: give --mask-frame."
                )
            if wanted := frame or ("galactic" if given.latitude_cut and not mask else None):
                role = _role(COUNTS, given, "", "columns unit")
                self.inputs = [interpret(catalogue.table, role, wanted) for catalogue in self.inputs]
            catalogues = self.inputs + self.randoms
        frame = frame or next((one.frame for one in catalogues if one.frame), None)
        for one in catalogues:
            if frame and not (one.frame or given.frame):
                raise InputError(
                    f"the names {listing(one.names)} of {one.label} tell no frame: give --frame."
                )
        if given.latitude_cut and frame is None:
            raise InputError("a Galactic latitude cut needs the frame of the input: give it with --frame.")
        return frame

    def surveys(self) -> list[Survey]:
        """The survey of each shell, or the only one."""
        given, footprint, mask, surveys = self.given, self.footprint, self.footprint.mask, []
        templates = {name: self._template(name, source) for name, source in given.templates.items()}
        parts, name = list(self._maps() if self.is_map else self._catalogues()), name_of(each(given.path)[0])
        name += f" and {len(self.inputs) - 1} more" * (len(self.inputs) > 1)
        notes, labels = [*self._notes(), *(note for _, note in templates.values())], [name]
        if shells := self.shells:
            labels = [f"{name}, {low:g} ≤ {shells.column} < {high:g}" for low, high in pairwise(shells.edges)]
        for label, binned in zip(labels, parts, strict=True):
            if shells and not binned.counts.any():
                raise InputError(f"there are no galaxies on the observed sky in {label}: change the edges.")
            if given.mask is not None and mask:
                shown = mask.values.mean() if self.is_map else binned.completeness.mean()
                checks.check_mask(binned.counts, binned.completeness, binned.hidden, shown)
            maps = {key: values for key, (values, _) in templates.items()}
            randoms_variance = self._variance_of_map_of_randoms() + binned.randoms_variance
            survey = Survey(
                binned.counts,
                binned.completeness,
                footprint.frame,
                completeness_error=np.sqrt(combined_variance(binned.weights_variance, randoms_variance)),
                shared_errors=as_shared(np.sqrt(randoms_variance)),
                name=label,
                templates=maps,
            )
            checks.warn_of_empty_sky(survey, masked=bool(mask or given.latitude_cut or self.randoms))
            warn_of_hot_pixels(survey)
            if self.numbers is not None and mask:
                checks.warn_of_few_randoms(self.numbers, mask.nside, survey.counts.sum(), "map of nside")
            unplaced = 0 if self.is_map or shells else sum(catalogue.unplaced for catalogue in self.inputs)
            surveys.append(with_notes(survey, notes, binned.hidden.sum(), unplaced))
        return surveys

    def _variance_of_map_of_randoms(self) -> NDArray[np.float64] | float:
        """The relative variance of the completeness, if a map of the randoms' number gives it."""
        mask = self.footprint.mask
        if self.numbers is None or mask is None:
            return 0.0
        # The noise of a density is unknown, and that of a coarser map is not independent between pixels.
        if (self.numbers % 1).any() or mask.nside < self.nside:
            return 0.0
        most = self.numbers.max() * (mask.nside / self.nside) ** 2
        numbers = most * self.footprint.completeness(self.nside, whole_pixels=False).astype(float)
        numbers = np.where(numbers > 0, np.maximum(numbers, 1), 0)
        return variance_from_randoms(numbers, numbers)

    def _maps(self) -> Iterator[Binned]:
        first, given, nside = self.inputs[0], self.given, self.nside
        if first.mask_column and not self.footprint.mask:
            warn(f"{first.label} has an unused column {first.mask_column!r}: give it as --mask too.")
        # Randoms are counted in the map's own pixels, so that they are dropped with the pixels that are.
        fine = first.nside if self.randoms and first.nside % nside == 0 else nside
        options = {"whole_pixels": not given.already_masked, "covered": bool(self.randoms)}
        binned = add_maps([bin_map(source, self.footprint, fine, **options) for source in self.inputs])
        if self.randoms:
            randoms = self._areas(fine, binned.counts)[:, 0] * (binned.completeness > 0)
            numbers, area, squares = (sum_down(values, fine, nside) for values in randoms)
            checks.warn_of_few_randoms(numbers, nside, binned.counts.sum())
            summed = Binned(
                sum_down(binned.counts, fine, nside),
                sum_down(binned.completeness, fine, nside),
                sum_down(binned.hidden, fine, nside),
            )
            binned = select(summed, WeightSums(area, squares), None)
        yield binned

    def _catalogues(self) -> Iterator[Binned]:
        given, nside = self.given, self.nside
        maps = bin_rows(self.inputs, self.footprint, nside, given.weights, self.shells, repeats := Repeats())
        if given.columns or not any(catalogue.warn_of_rivals() for catalogue in self.inputs):
            repeats.report()
        for catalogue in self.inputs:
            checks.warn_of_weights(catalogue, randoms=False)
            for name in (catalogue.table.names[n] for n in COUNTS.likely(catalogue.table.names)):
                warn(f"{catalogue.label} has an unused column {name!r}: each row counts as one galaxy.")
        completeness = self.footprint.completeness(nside, whole_pixels=False).astype(float)
        areas = self._areas(nside, maps[1].sum(axis=0)) if self.randoms else None
        for shell, (counts, weighted, squares, hidden) in enumerate(maps.swapaxes(0, 1)):
            randoms = None
            if areas is not None:
                checks.warn_of_few_randoms(areas[0, shell], nside, counts.sum())
                randoms = WeightSums(areas[1, shell], areas[2, shell])
            galaxies = WeightSums(weighted, squares) if given.weights else None
            yield select(Binned(counts, completeness, hidden), randoms, galaxies)

    def _areas(self, nside: int, galaxies: NDArray) -> NDArray:
        """The number of the randoms, their Σw and their Σw²: (3, shells, npix)."""
        maps: Any = 0
        coarse = []
        for catalogue in self.randoms:
            own = bin_rows([catalogue], self.footprint, nside, self.given.weights, self.shells)[:3]
            coarse.append(sum_in_cells(own[1].sum(axis=0), min(nside, 32)))
            maps = np.add(own, maps, out=own)
            checks.warn_of_weights(catalogue, randoms=True)
        names = [f"{name_of(source)} (number {n})" for n, source in enumerate(each(self.given.randoms), 1)]
        checks.warn_of_uneven_randoms(galaxies, coarse, names)
        if self.footprint.mask and self.footprint.mask.fractional:
            warn(
                "the randoms give the completeness, so the fractional mask only vetoes the sky where it is 0."
            )
        if not maps[0].any():
            raise InputError("no random point lies on the observed sky: check --randoms, and the mask.")
        return maps

    def _template(self, name: str, source: Any) -> tuple[NDArray, str]:
        """A template on the survey's pixels, and its note."""
        role = Role("template", "--template-", re.escape(plain(str(name))))
        role = _role(role, self.given, "template_", "frame ordering")
        try:
            values = (sky := open_map(source, role)).averaged(self.nside, self.footprint.frame)
        except InputError as error:
            raise InputError(f"the template {name!r}: {error}") from error
        return values, f"Template {name!r}: {name_of(source)}: {sky.description}, {self._relation(sky.frame)}"

    def _notes(self) -> Iterator[str]:
        given, mask = self.given, self.footprint.mask
        kinds = ("Input", given.path, self.inputs), ("Randoms", given.randoms, self.randoms)
        for word, sources, opened in kinds:
            for source, read in zip(each(sources), opened, strict=False):
                yield f"{word}: {name_of(source)}: {read.description}, {self._relation(read.frame)}"
        if mask:
            word, source = ("Randoms", each(given.randoms)[0]) if given.mask is None else ("Mask", given.mask)
            kind = "fractional" if mask.fractional else "binary"
            yield f"{word}: {name_of(source)}: {mask.description}, {kind}, {self._relation(mask.frame)}"
        if given.latitude_cut:
            yield f"Cut: Galactic latitudes |b| < {given.latitude_cut:g}° are masked"

    def _relation(self, own: str | None) -> str:
        frame = self.footprint.frame
        change = "" if own == frame or not frame else f", {'rotated to' if own else 'taken to be'} {frame}"
        return f"{own or 'unknown'} frame{change}"


def with_notes(survey: Survey, notes: list[str], hidden: float, unplaced: int = 0) -> Survey:
    """The survey with these notes, and two more: where the galaxies went, and what the survey is."""
    kept = int(survey.counts.sum())
    dropped = f"{unplaced:,} dropped for want of a position, " * bool(unplaced)
    galaxies = f"Galaxies: {kept + hidden + unplaced:,.0f} read, {dropped}{hidden:,.0f} masked, {kept:,} kept"
    sky = f"Survey: nside {survey.nside}, {survey.frame or 'unknown'} frame, sky fraction "
    sky += f"{survey.sky_fraction:.3f}, mean count {survey.mean_count:.4g} a pixel"
    return replace(survey, notes=(*notes, galaxies, sky))


def _role(role: Role, given: SimpleNamespace, prefix: str, options: str) -> Role:
    return replace(role, **{option: getattr(given, prefix + option) for option in options.split()})


def _checked(given: SimpleNamespace) -> SimpleNamespace:
    """The arguments, with their spellings made one."""
    options = vars(given)
    if given.path is None:
        raise InputError("the input is None: give a file, a table or a HEALPix map.")
    for name, value in options.items():
        if value is None:
            continue
        if name.endswith("frame"):
            options[name] = frame_named(str(value)) or check_choice(name, value, FRAMES)
        elif name.endswith("ordering"):
            options[name] = ORDERINGS.get(str(value).upper()) or check_choice(name, value, ("ring", "nested"))
        elif name.endswith("nside"):
            most = MAX_NSIDE if name == "nside" else 2**24
            options[name] = check_integer(f"{name} (--{name.replace('_', '-')})", value, 1, most)
        elif name in ("invert_mask", "already_masked"):
            options[name] = check_flag(name, value)
    given.latitude_cut = check_number("latitude_cut", given.latitude_cut or 0, 0, 89)
    check_choice("unit", given.unit or "deg", ("deg", "rad", "hour"))
    pair = ("", "") if given.columns is None else given.columns
    if not isinstance(pair, tuple | list) or [isinstance(name, str) for name in pair] != [True, True]:
        raise InputError(f"columns is {pair!r}: give two names, the longitude and the latitude.")
    if not isinstance(given.weights, str | None) or not isinstance(given.templates, Mapping | None):
        raise InputError("give weights as the name of a column, and templates as a dict from names to maps.")
    given.templates = given.templates or {}
    for word, absent in (("mask", given.mask is None), ("template", not given.templates)):
        unused = {name: value for name, value in options.items() if re.search(f"{word}(_|$)", name)}
        if absent:
            refuse_options(f"there is no --{word}", **unused)
    if given.mask is None and not given.latitude_cut:
        refuse_options("there is no --mask", already_masked=given.already_masked)
    return given
