"""One reading: the galaxies and the randoms binned, the sky trimmed, and the surveys made and checked."""

import hashlib
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, warn
from galdens.io.files import quietly
from galdens.io.read import checks
from galdens.io.read.binning import selected_bins, survey_of, with_origin_of_randoms
from galdens.io.read.count_maps import bin_map, nside_between
from galdens.io.read.cuts import filter_of_galaxies, filters_of_randoms, warn_of_uncut_randoms
from galdens.io.read.inputs import open_inputs
from galdens.io.read.notes import file_note, with_notes
from galdens.io.read.options import Settings
from galdens.io.read.roles import COUNTS
from galdens.io.read.row_weights import RowWeights
from galdens.io.read.rows import RowSums, SelectedRows
from galdens.io.read.sources import name_of
from galdens.io.read.templates import ObservedSky, Template, open_templates
from galdens.io.read.trimming import trimmed
from galdens.runtime.memory import check_survey_fits
from galdens.sphere.masks import Mask
from galdens.sphere.pixels import sum_down, sum_in_cells
from galdens.survey import Survey
from galdens.systematics.anomalies import Repeats, warn_of_hot_pixels
from galdens.systematics.apodisation import warn_if_apodised
from galdens.systematics.completeness_noise import variance_from_randoms
from galdens.systematics.weights import Binned, WeightSums, add_maps, select

_CELLS_OF_RANDOMS = 32  # the nside at which the densities of several files of randoms are compared


class Reader:
    """Opens everything that the settings name. `surveys` then reads the rows and the pixels."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.inputs = open_inputs(settings)
        self.nside = self.inputs.nside
        self.footprint = self.inputs.footprint
        self.bins = 1 if settings.shells is None else settings.shells.bins
        check_survey_fits(self.nside, self.bins)
        self.templates = open_templates(
            settings.templates, settings.template_frame, settings.template_ordering
        )
        self.observed_sky = ObservedSky(self.footprint, self.nside, self.templates)

        cuts = settings.all_cuts
        self.galaxies = [
            SelectedRows(
                each,
                filter_of_galaxies(each, cuts),
                RowWeights(each.table, settings.weights, settings.multiplicity),
            )
            for each in self.inputs.catalogues
        ]

    @cached_property
    def randoms(self) -> list[SelectedRows]:
        """The catalogues of randoms. They are looked at only once the galaxies have proved sound."""
        cuts = self.settings.all_cuts
        if self.inputs.numbers_of_randoms is not None:
            for cut in cuts:
                warn_of_uncut_randoms(cut, "they are a map")
        filters = filters_of_randoms(self.inputs.randoms, cuts)
        return [
            SelectedRows(each, row_filter, RowWeights.of_randoms(each.table, self.settings.weights))
            for each, row_filter in zip(self.inputs.randoms, filters, strict=True)
        ]

    def surveys(self) -> list[Survey]:
        """The survey of each tomographic bin, or the only one."""
        parts, own_notes = self._checked_bins()
        observed = np.any([binned.completeness > 0 for binned in parts], axis=0)
        templates = [
            each.averaged(self.nside, self.footprint.frame, self.observed_sky.weigher(each.stream, observed))
            for each in self.templates
        ]
        notes = list(self._notes(templates))
        return [
            self._survey(binned, self._name(number), templates, notes + own_notes[number])
            for number, binned in enumerate(parts)
        ]

    def _checked_bins(self) -> tuple[list[Binned], list[list[str]]]:
        """The maps of each tomographic bin, checked against the masks and trimmed; and any notes on each."""
        parts = self._from_catalogues() if self.galaxies else [self._from_maps()]
        if self.settings.masks:
            for binned in parts:
                checks.check_mask(binned, self._area_of_masks(binned))
        if not self.settings.trim:
            return parts, [[] for _ in parts]
        parts, lines = trimmed(parts, self.footprint.frame)
        return parts, [[line] for line in lines]

    def _from_maps(self) -> Binned:
        first = self.inputs.maps[0]
        if first.mask_column and not self.footprint.masks:
            warn(f"{first.label} has an unused column {first.mask_column!r}: give it as --mask too.")
        binned = self._from_maps_and_randoms() if self.randoms else self._sum_of_maps(self.nside)

        finer = nside_between(self.nside, first.nside, self.observed_sky.finest)
        if finer > self.nside:  # a template counts only where the map has pixels
            with quietly():
                self.observed_sky.counted = Mask(self._sum_of_maps(finer).completeness, self.footprint.frame)
        return binned

    def _from_maps_and_randoms(self) -> Binned:
        """Randoms are counted in the map's own pixels, so that they are dropped with the pixels that are."""
        own_nside = self.inputs.maps[0].nside
        fine = own_nside if own_nside % self.nside == 0 else self.nside  # `bin_map` refuses the latter
        binned = self._sum_of_maps(fine)
        randoms = self._sum_of_randoms(fine, binned.counts)

        def coarsened(values: NDArray) -> NDArray[np.float64]:
            return sum_down(values, fine, self.nside)

        def where_observed(values: NDArray) -> NDArray[np.float64]:
            return coarsened(np.where(binned.completeness > 0, values[0], 0))

        checks.warn_of_few_randoms(where_observed(randoms.counts), self.nside, binned.counts.sum())
        summed = Binned(coarsened(binned.counts), coarsened(binned.completeness), coarsened(binned.hidden))
        area = WeightSums(where_observed(randoms.weights), where_observed(randoms.squares))
        return with_origin_of_randoms(select(summed, area, None), randoms, 0)

    def _sum_of_maps(self, nside: int) -> Binned:
        whole_pixels = not self.settings.already_masked
        return add_maps(
            [
                bin_map(each, self.footprint, nside, whole_pixels=whole_pixels, covered=bool(self.randoms))
                for each in self.inputs.maps
            ]
        )

    def _from_catalogues(self) -> list[Binned]:
        galaxies = self._sum_of_galaxies()
        for number in range(self.bins):
            if not galaxies.counts[number].any():
                self._refuse_empty_selection(number, hidden=galaxies.hidden[number].any())
        randoms = self._sum_of_randoms(self.nside, galaxies.weights.sum(axis=0)) if self.randoms else None
        if randoms is not None:
            self._check_number_of_randoms(galaxies, randoms)
        return selected_bins(galaxies, randoms, self.footprint, weighted=bool(self.settings.weights))

    def _check_number_of_randoms(self, galaxies: RowSums, randoms: RowSums) -> None:
        for counts, numbers in zip(galaxies.counts, randoms.counts, strict=True):
            checks.warn_of_few_randoms(numbers, self.nside, counts.sum())

    def _sum_of_galaxies(self) -> RowSums:
        repeats = Repeats()
        sums = self.galaxies[0].binned(self.footprint, self.nside, selected=repeats.add)
        for rows in self.galaxies[1:]:
            sums += rows.binned(self.footprint, self.nside, selected=repeats.add)

        # Repeated positions are a sign of the wrong columns too, and then that is the warning to give.
        chosen = self.settings.input_role.columns is not None
        if chosen or not any(each.warn_of_rivals() for each in self.inputs.catalogues):
            repeats.report()
        for rows in self.galaxies:
            rows.weights.report(randoms=False)
            table = rows.catalogue.table
            for column in COUNTS.likely(table.names):
                if column not in (*rows.filter.columns, *rows.weights.columns):
                    name = table.names[column]
                    warn(f"{table.label} has an unused column {name!r}: each row counts as one galaxy.")
        return sums

    def _sum_of_randoms(self, nside: int, galaxies: NDArray) -> RowSums:
        """The sums over all the files of randoms, whose densities are checked against `galaxies` (npix,)."""
        sums = RowSums(self.bins, nside)
        coarse = []
        for rows in self.randoms:
            own = rows.binned(self.footprint, nside, kept=self.observed_sky.add_randoms)
            rows.weights.report(randoms=True)
            every_bin = np.broadcast_to(own.weights, sums.weights.shape).sum(axis=0)
            coarse.append(sum_in_cells(every_bin, min(nside, _CELLS_OF_RANDOMS)))
            sums += own
        names = [f"{name_of(source)} (number {n})" for n, source in enumerate(self.settings.randoms, 1)]
        checks.warn_of_uneven_randoms(galaxies, coarse, names)
        if any(mask.fractional for mask in self.footprint.masks):
            warn(
                "the randoms give the completeness, so the fractional mask only vetoes the sky where it is 0."
            )

        for number in range(self.bins):
            if not sums.counts[number].any():
                raise InputError(
                    f"no random point lies on the observed sky{self._selection(number, self.randoms)}: check "
                    "--randoms, and the mask."
                )
        return sums

    def _refuse_empty_selection(self, number: int, *, hidden: bool) -> None:
        """Name the cuts, if they leave no galaxy. A mask that hides them all is explained later."""
        if self.settings.shells is not None or (self.settings.cuts and not hidden):
            raise InputError(
                f"there are no galaxies on the observed sky{self._selection(number, self.galaxies)}: change "
                "the edges."
            )

    def _selection(self, number: int, catalogues: Sequence[SelectedRows]) -> str:
        """The cuts that make one bin, and the ranges of their columns, to follow a clause of a message."""
        cuts = catalogues[0].filter.cuts
        if not cuts:
            return ""
        labels = [each.cut.label(number if each.cut.tomographic else 0) for each in cuts]
        return f" with {' and '.join(labels)} ({'; '.join(each.describe_range() for each in cuts)})"

    def _area_of_masks(self, binned: Binned) -> float:
        """About the share of the sky that the masks show, before partly masked pixels are dropped."""
        if self.galaxies:
            return float(binned.completeness.mean())
        return float(np.prod([mask.values.mean() for mask in self.footprint.masks]))

    def _survey(self, binned: Binned, name: str, templates: Sequence[Template], notes: list[str]) -> Survey:
        if self.inputs.numbers_of_randoms is not None:
            label = hashlib.sha256(self.inputs.numbers_of_randoms.data).hexdigest()[:16]
            binned = binned._replace(randoms_variance=self._variance_of_map_of_randoms(), randoms_label=label)
        survey = survey_of(binned, self.footprint.frame, templates, name=name, mock=self.inputs.mock)
        masked = bool(self.footprint.masks or self.footprint.latitude_cut or self.randoms)
        checks.warn_of_empty_sky(survey, masked=masked, trimmed=self.settings.trim)
        fractional = not self.settings.randoms and any(mask.fractional for mask in self.footprint.masks)
        if not (fractional and warn_if_apodised(survey)):  # a taper makes hot pixels of its own
            warn_of_hot_pixels(survey)
        if self.inputs.numbers_of_randoms is not None:
            numbers = self.inputs.numbers_of_randoms
            checks.warn_of_few_randoms(numbers, self.footprint.nside, survey.counts.sum(), "map of nside")

        unplaced = 0  # such rows belong to no one selection
        if not self.settings.all_cuts:
            unplaced = sum(catalogue.unplaced for catalogue in self.inputs.catalogues)
        return with_notes(survey, notes, binned.hidden.sum(), unplaced)

    def _variance_of_map_of_randoms(self) -> NDArray[np.float64] | float:
        """The relative variance of the completeness, if a map of the randoms' number gives it."""
        given = self.inputs.numbers_of_randoms
        # The noise of a density is unknown, and that of a coarser map is not independent between pixels.
        if given is None or (given % 1).any() or self.footprint.nside < self.nside:
            return 0.0
        most = given.max() * (self.footprint.nside / self.nside) ** 2
        numbers = most * self.footprint.completeness(self.nside, whole_pixels=False).astype(float)
        numbers = np.where(numbers > 0, np.maximum(numbers, 1), 0)
        return variance_from_randoms(numbers, numbers)

    def _name(self, number: int) -> str:
        settings = self.settings
        name = name_of(settings.inputs[0])
        if len(settings.inputs) > 1:
            name += f" and {len(settings.inputs) - 1} more"
        cuts = [cut for cut in settings.all_cuts if np.isfinite(cut.edges).any() or not cut.tomographic]
        labels = [cut.label(number if cut.tomographic else 0) for cut in cuts]
        return ", ".join([name, *labels])

    def _notes(self, templates: Sequence[Template]) -> Iterator[str]:
        settings = self.settings
        frame = self.footprint.frame
        for source, stream in zip(settings.inputs, self.inputs.maps, strict=False):
            yield file_note("Input", name_of(source), stream.description, stream.frame, frame)
        for source, rows in zip(settings.inputs, self.galaxies, strict=False):
            yield file_note("Input", name_of(source), rows.description, rows.catalogue.frame, frame)
        for source, rows in zip(settings.randoms, self.randoms, strict=False):
            yield file_note("Randoms", name_of(source), rows.description, rows.catalogue.frame, frame)

        role = "Mask" if settings.masks else "Randoms"
        sources = [each.source for each in settings.masks] or settings.randoms
        for source, mask in zip(sources, self.footprint.masks, strict=False):
            description = f"{mask.description}, {'fractional' if mask.fractional else 'binary'}"
            yield file_note(role, name_of(source), description, mask.frame, frame)
        if settings.latitude_cut:
            yield f"Cut: Galactic latitudes |b| < {settings.latitude_cut:g}° are masked"
        for cut in settings.cuts:
            yield f"Cut: rows with {cut.label()} are kept"

        for opened, template in zip(self.templates, templates, strict=True):
            description = ", ".join([opened.stream.description, *(f"{v:g} as blank" for v in template.flags)])
            yield file_note(
                f"Template {opened.name!r}", opened.file_name, description, opened.stream.frame, frame
            )
