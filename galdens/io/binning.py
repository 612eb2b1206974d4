"""From a count map or a list of galaxies, and a footprint, to counts and completeness at one nside."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError
from galdens.io.limits import check_survey_fits
from galdens.io.maps import SkyMap
from galdens.io.masks import Footprint
from galdens.io.pixels import grid, parents, sum_down
from galdens.survey import whole_counts

_FINEST_EDGE = 1024  # a footprint's edge is traced no finer than this, its mask or the survey


class Binned(NamedTuple):
    """RING maps of the galaxies kept, of the completeness, and of the galaxies that the footprint hides."""

    counts: NDArray
    completeness: NDArray[np.float64]
    hidden: NDArray[np.float64]


def bin_map(source: SkyMap, footprint: Footprint, nside: int) -> Binned:
    """Mask a count map at its own resolution, then sum the counts and average the completeness."""
    if nside > source.nside:
        raise InputError(f"nside {nside} is higher than the {source.nside} of {source.label}: lower --nside.")
    if source.nside % nside:
        raise InputError(
            f"nside {nside} does not divide the {source.nside} of {source.label}: change --nside."
        )
    check_survey_fits(nside)
    finest = max(_FINEST_EDGE, footprint.mask.nside if footprint.mask else 1)
    fine = min(
        n
        for n in range(nside, source.nside + 1, nside)
        if source.nside % n == 0 and n >= min(finest, source.nside)
    )
    weights = footprint.completeness(fine, whole_pixels=True)

    counts, hidden, present, blank = np.zeros((4, 12 * nside**2))
    for pixels, values in source.blocks:
        weight = weights[parents(pixels, source.nside, fine)].astype(float)
        coarse, known = parents(pixels, source.nside, nside), ~np.isnan(values)
        kept = known & (weight > 0)
        # Checked before summing, which could hide a bad value. The 1 lets a block have no galaxies.
        np.add.at(counts, coarse[kept], whole_counts(np.append(values[kept], 1))[:-1].astype(float))
        np.add.at(hidden, coarse, np.where(~kept & np.isfinite(values) & (values > 0), np.rint(values), 0))
        np.add.at(present, coarse[known], weight[known])
        np.add.at(blank, coarse[~known], weight[~known])
    children = (source.nside // nside) ** 2
    if footprint.mask is None:
        return Binned(counts, present / children, hidden)
    # Where a mask says observed, a pixel absent from a partial map holds no galaxies.
    absent = sum_down(weights, fine, nside) * (source.nside // fine) ** 2 - present - blank
    return Binned(
        counts, (present + np.where(absent > 1e-9 * (present + blank), absent, 0)) / children, hidden
    )


def bin_galaxies(directions: Iterable[NDArray[np.float64]], footprint: Footprint, nside: int) -> Binned:
    """Mask each galaxy, given as blocks of vectors in the footprint's frame, and count the rest."""
    check_survey_fits(nside)
    counts, hidden = np.zeros((2, 12 * nside**2))
    for vectors in directions:
        if len(vectors):
            pixels, kept = grid(nside).vec2pix(vectors), footprint.at(vectors) > 0
            np.add.at(counts, pixels[kept], 1.0)
            np.add.at(hidden, pixels[~kept], 1.0)
    completeness = footprint.completeness(nside, whole_pixels=False).astype(float)
    sliver = completeness == 0  # an observed share too thin for the lattice that measures it
    return Binned(counts * ~sliver, completeness, hidden + counts * sliver)
