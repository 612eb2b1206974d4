"""From count maps or galaxies, and a footprint, to counts and completeness at one nside."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, warn
from galdens.io.names import column_index, plain
from galdens.io.read.catalogues import Catalogue
from galdens.io.read.checks import CEILINGS, MapFlags
from galdens.io.read.maps import MapStream
from galdens.runtime.memory import check_survey_fits
from galdens.sphere.masks import Footprint
from galdens.sphere.pixels import grid, parents, sum_down
from galdens.survey import whole_counts
from galdens.systematics.anomalies import Repeats
from galdens.systematics.weights import Binned

_FINEST_EDGE = 1024  # a footprint's edge is traced no finer than this, its mask or the survey


class Shells(NamedTuple):
    """A column of redshifts, and the edges that cut it."""

    column: str
    edges: NDArray[np.float64]


def bin_map(
    source: MapStream, footprint: Footprint, nside: int, *, whole_pixels: bool = True, covered: bool = False
) -> Binned:
    """Mask a count map at its own resolution, then sum the counts and average the completeness.

    Where a mask says observed, or anywhere if `covered`, a pixel that the map lacks holds no galaxies.
    """
    if source.nside % nside:
        fault = "is higher than" if nside > source.nside else "does not divide"
        raise InputError(f"nside {nside} {fault} the {source.nside} of {source.label}: change --nside.")
    check_survey_fits(nside)
    least = min(max(_FINEST_EDGE, footprint.mask.nside if footprint.mask else 1), source.nside)
    fine = next(n for n in range(nside, source.nside + 1, nside) if source.nside % n == 0 and n >= least)
    weights, flags = footprint.completeness(fine, whole_pixels=whole_pixels), MapFlags(source.label)
    counts, hidden, present, blank = np.zeros((4, 12 * nside**2))
    for pixels, values in source.blocks():
        weight = weights[parents(pixels, source.nside, fine)].astype(float)
        coarse, known = parents(pixels, source.nside, nside), flags.known(values, weight > 0)
        kept = known & (weight > 0)
        # Checked before summing, which could hide a bad value. The 1 lets a block have no galaxies.
        np.add.at(counts, coarse[kept], whole_counts(np.append(values[kept], 1))[:-1].astype(float))
        lost = np.flatnonzero(~kept & np.isfinite(values) & (values > 0))
        np.add.at(hidden, coarse[lost], np.rint(values[lost]) * ~np.isin(values[lost], CEILINGS[4:]))
        np.add.at(present, coarse[known], weight[known])
        np.add.at(blank, coarse[~known], weight[~known])
    if covered or footprint.mask:
        absent = sum_down(weights, fine, nside) * (source.nside // fine) ** 2 - present - blank
        present += np.where(absent > 1e-9 * (present + blank), absent, 0)
    completeness = present / (source.nside // nside) ** 2
    flags.report(
        counts.sum(), lost=bool(blank.any()) or not (covered or footprint.mask or completeness.min() == 1)
    )
    return Binned(counts, completeness, hidden)


def bin_rows(
    catalogues: Sequence[Catalogue],
    footprint: Footprint,
    nside: int,
    weights: str | None,
    shells: Shells | None,
    repeats: Repeats | None = None,
) -> NDArray[np.float64]:
    """Maps (4, shells, npix): the rows kept, their Σw and Σw², and the rows that the footprint hides.

    Galaxies are added to `repeats`. Without it the rows are randoms, which use the weights and the redshifts
    only if they have them.
    """
    number, randoms, weightless = 1 if shells is None else shells.edges.size - 1, repeats is None, 0
    check_survey_fits(nside, number)
    maps = np.zeros((4, number, 12 * nside**2))
    for catalogue in catalogues:
        table, spellings = catalogue.table, [*map(plain, catalogue.table.names)]
        wanted = {"weight": weights, "redshift": shells and shells.column}
        if randoms:
            wanted["weight"] = weights if weights and plain(weights) in spellings else "weight"
            wanted = {key: name for key, name in wanted.items() if name and plain(name) in spellings}
        extra = {key: column_index(name, table.names, table.label) for key, name in wanted.items() if name}
        catalogue.weights = table.names[extra["weight"]] if "weight" in extra else None
        for numbers, vectors, arrays in catalogue.rows(footprint.frame, [*extra.values()]):
            columns = dict(zip(extra, arrays, strict=True))
            weight, pixels = columns.get("weight", np.ones(numbers.size)), grid(nside).vec2pix(vectors)
            inside, targets = np.ones(numbers.size, bool), list(maps.swapaxes(0, 1))
            if shells and "redshift" in columns:
                shell = np.searchsorted(shells.edges, columns["redshift"], "right") - 1
                inside, targets = (shell >= 0) & (shell < number), [maps.reshape(4, -1)]
                pixels += shell * maps.shape[2]
                catalogue.left_out += int((~inside).sum())
            for row in np.flatnonzero(inside & ~(np.isfinite(weight) & (weight >= 0)))[:1]:
                raise InputError(
                    f"{table.where(numbers[row])} has the weight {weight[row]:g}: correct or drop it."
                )
            weightless += int((inside & (weight == 0)).sum())
            kept = inside & (weight > 0) & footprint.keeps(vectors)
            for counts, weighted, squares, hidden in targets:
                np.add.at(counts, pixels[kept], 1.0)
                np.add.at(weighted, pixels[kept], weight[kept])
                np.add.at(squares, pixels[kept], weight[kept].astype(float) ** 2)
                np.add.at(hidden, pixels[inside & ~kept], 1.0)
            if repeats:
                repeats.add(vectors[inside])
    if weightless and not randoms:
        warn(f"{weightless:,} galaxies have a weight of 0, and are counted as masked.")
    return maps
