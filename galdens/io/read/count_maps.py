"""From a count map and a footprint to counts and completeness at one nside."""

import math
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, warn
from galdens.flags import HIGH_FLAGS, LOW_FLAGS
from galdens.io.read.maps import MapStream
from galdens.runtime.memory import check_survey_fits
from galdens.sphere.masks import Footprint
from galdens.sphere.pixels import parents, sum_down
from galdens.survey import whole_counts
from galdens.systematics.weights import Binned

_FINEST_EDGE = 1024  # a footprint's edge is traced no finer than this, its mask or the survey
_ROUNDING = 1e-9  # of a pixel's area
_NEAR = 0.2  # a true count has others within this share of it
_CHANCE_REPEATS = 2  # pixels that may hold a flag's value by chance, below `_NO_CHANCE`
_NO_CHANCE = 32767
_NO_COUNTS = [flag for flag in HIGH_FLAGS if flag >= 9999]  # in masked pixels, these are no hidden galaxies
_EXPECTED_ZEROS = 10  # a map that should have more, and has none, has left its empty pixels out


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
    covered = covered or bool(footprint.masks)
    edge_nside = nside_between(nside, source.nside, max(_FINEST_EDGE, footprint.nside))
    shares = footprint.completeness(edge_nside, whole_pixels=whole_pixels)

    flags = _MapFlags(source.label)
    # The last two are areas in the map's own pixels: of those with a count, and of those that are blank.
    counts, hidden, present, blank = np.zeros((4, 12 * nside**2))
    for pixels, values in source.blocks():
        share = shares[parents(pixels, source.nside, edge_nside)].astype(float)
        coarse = parents(pixels, source.nside, nside)
        known = flags.known(values, share > 0)
        kept = known & (share > 0)
        np.add.at(counts, coarse[kept], _checked_counts(values[kept]))
        lost = ~kept & np.isfinite(values) & (values > 0)
        lost[lost] = ~np.isin(values[lost], _NO_COUNTS)
        np.add.at(hidden, coarse[lost], np.rint(values[lost]))
        np.add.at(present, coarse[known], share[known])
        np.add.at(blank, coarse[~known], share[~known])

    if covered:
        absent = sum_down(shares, edge_nside, nside) * (source.nside // edge_nside) ** 2 - present - blank
        present += np.where(absent > _ROUNDING * (present + blank), absent, 0)
    completeness = present / (source.nside // nside) ** 2
    flags.report()
    if blank.any() or (not covered and completeness.min() < 1):  # unobserved on the map's word alone
        flags.warn_of_no_zeros(counts.sum())
    return Binned(counts, completeness, hidden)


def nside_between(coarse: int, fine: int, wanted: int) -> int:
    """The first multiple of `coarse` that divides `fine` and reaches `wanted`; at most `fine`."""
    least = min(wanted, fine)
    return next(n for n in range(coarse, fine + 1, coarse) if fine % n == 0 and n >= least)


def _checked_counts(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Counts are checked before they are summed, which could hide a bad one."""
    with_a_galaxy = np.append(values, 1)  # a block may be empty, though a survey may not
    return whole_counts(with_a_galaxy)[:-1].astype(float)


class _MapFlags:
    """The values of a count map that stand for something else, tallied block by block."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.pixels = 0  # observed ones, as in all these tallies
        self.zeros = 0
        self.low: Counter[float] = Counter()
        self.excess: Counter[int] = Counter()  # the pixels at a high flag, less the others near it

    def known(self, values: NDArray[np.float64], observed: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which values are counts, and neither blanks nor negative flags."""
        flagged = values < 0
        flagged[flagged] = np.isin(values[flagged], LOW_FLAGS)
        known = ~np.isnan(values) & ~flagged
        flags, numbers = np.unique(values[flagged & observed], return_counts=True)
        self.low.update(dict(zip(flags, numbers, strict=True)))

        counts = values[known & observed]
        self.pixels += counts.size
        self.zeros += int(np.count_nonzero(counts == 0))
        large = counts[counts > math.ceil((1 - _NEAR) * min(HIGH_FLAGS))]
        for flag in HIGH_FLAGS:
            equal = int(np.count_nonzero(large == flag))
            near = int(np.count_nonzero(np.abs(large - flag) < _NEAR * flag)) - equal
            self.excess[flag] += equal - near
        return known

    def report(self) -> None:
        """Refuse a spike at a high flag, and count the pixels with a low one."""
        for flag in HIGH_FLAGS:
            if self.excess[flag] > (_CHANCE_REPEATS if flag < _NO_CHANCE else 0):
                raise InputError(
                    f"{self.label} holds {flag}, which seems a flag: mask it, or make it UNSEEN."
                )
        for flag in LOW_FLAGS:
            if self.low[flag]:
                warn(f"{self.low[flag]:,} pixels of {self.label} hold the flag {flag}, and are unobserved.")

    def warn_of_no_zeros(self, galaxies: float) -> None:
        """Warn if Poisson counts of this mean would have zeros, and the map has none."""
        mean = galaxies / max(self.pixels, 1)
        if not self.zeros and self.pixels * math.exp(-mean) > _EXPECTED_ZEROS:
            warn(
                f"{self.label} has no zeros, unlike Poisson counts of mean {mean:.2g}: its empty pixels seem "
                "absent or blank, and count as unobserved. Write them as 0, or leave them out and give "
                "--mask."
            )
