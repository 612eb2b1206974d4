"""From sums of rows to surveys: what a reading at one nside and `Catalogue.binned` have in common."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from galdens.catalogue import Catalogue, Points
from galdens.errors import check_integer
from galdens.io.read import checks
from galdens.io.read.maps import map_from_array
from galdens.io.read.notes import with_notes
from galdens.io.read.roles import COUNTS
from galdens.io.read.rows import RowBlock, RowSums
from galdens.io.read.templates import ObservedSky, Template, TemplateSource
from galdens.io.read.trimming import without_weightless_regions
from galdens.runtime.memory import check_survey_fits
from galdens.sphere.masks import Footprint
from galdens.sphere.pixels import MAX_NSIDE, blocks
from galdens.survey import RANDOMS_LABEL, Origin, Survey
from galdens.systematics.completeness_noise import combined_variance
from galdens.systematics.weights import Binned, WeightSums, select


def selected_bins(
    galaxies: RowSums, randoms: RowSums | None, footprint: Footprint, *, weighted: bool
) -> list[Binned]:
    """The counts and the completeness of each tomographic bin."""
    completeness = footprint.completeness(galaxies.nside, whole_pixels=False).astype(float)
    parts = []
    for number, counts in enumerate(galaxies.counts):
        binned = Binned(counts, completeness, galaxies.hidden[number] + galaxies.weightless[number])
        area = None
        if randoms is not None:
            area = WeightSums(randoms.weights[number], randoms.squares[number])
        weights = None
        if weighted:
            weights = WeightSums(galaxies.weights[number], galaxies.squares[number])
        binned = select(binned, area, weights)._replace(galaxies=galaxies.sketches[number])
        parts.append(binned if randoms is None else with_origin_of_randoms(binned, randoms, number))
    return without_weightless_regions(parts, galaxies.weightless.sum(axis=0), footprint.frame)


def with_origin_of_randoms(binned: Binned, randoms: RowSums, number: int) -> Binned:
    """The maps, with what identifies the randoms of this tomographic bin."""
    return binned._replace(randoms=randoms.sketches[number], randoms_label=f"{randoms.checksums[number]:x}")


def survey_of(
    binned: Binned, frame: str | None, templates: Sequence[Template], *, name: str, mock: bool
) -> Survey:
    """The survey of these maps."""
    for template in templates:
        template.check_defined(binned.completeness > 0)
    shared_errors = {}
    if np.any(binned.randoms_variance):
        shared_errors[RANDOMS_LABEL + binned.randoms_label] = np.sqrt(binned.randoms_variance)
    return Survey(
        binned.counts,
        binned.completeness,
        frame,
        completeness_error=np.sqrt(combined_variance(binned.weights_variance, binned.randoms_variance)),
        shared_errors=shared_errors,
        name=name,
        mock=mock,
        templates={template.name: template.values for template in templates},
        origin=Origin(int(binned.counts.sum()), binned.galaxies, binned.randoms),
    )


def bin_catalogue(catalogue: Catalogue, nside: int) -> Survey:
    """What `Catalogue.binned` gives."""
    nside = check_integer("nside", nside, 1, MAX_NSIDE)
    check_survey_fits(nside)
    footprint = catalogue.footprint.held_for(nside)
    sources = []
    for name, template in catalogue.templates.items():
        role = replace(COUNTS, frame=template.frame, ordering="ring")
        sources.append(TemplateSource(name, "array", map_from_array(template.values, name, role)))
    observed_sky = ObservedSky(footprint, nside, sources)

    galaxies = _summed(catalogue.galaxies, nside)
    randoms = None
    if catalogue.randoms is not None:
        randoms = _summed(catalogue.randoms, nside)
        checks.warn_of_few_randoms(randoms.counts[0], nside, galaxies.counts.sum())
        observed_sky.add_randoms(catalogue.randoms.vectors)
    (binned,) = selected_bins(galaxies, randoms, footprint, weighted=catalogue.weighted)
    binned = binned._replace(randoms_label=catalogue.randoms_label)

    observed: NDArray[np.bool_] = binned.completeness > 0
    templates = [
        each.averaged(nside, footprint.frame, observed_sky.weigher(each.stream, observed)) for each in sources
    ]
    survey = survey_of(binned, footprint.frame, templates, name=catalogue.name, mock=catalogue.mock)
    return with_notes(survey, catalogue.notes, binned.hidden.sum())


def _summed(points: Points, nside: int) -> RowSums:
    sums = RowSums(1, nside)
    for rows in blocks(len(points)):
        sums.add(RowBlock.of(points[rows]))
    return sums
