"""Signs that the inputs do not belong together, each with the option that settles it."""

import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, warn
from galdens.io.names import listing
from galdens.io.read.catalogues import Catalogue
from galdens.sphere.pixels import sum_in_cells
from galdens.survey import Survey, nside_of
from galdens.systematics.anomalies import empty_share
from galdens.systematics.weights import uneven_randoms

_BLANKS = (-1, -9, -99, -999, -9999, -99999, -128, -32767, -32768, 1 - 2**31, -(2**31), -(2**63))
CEILINGS = (99, 127, 255, 999, 9999, 32767, 65535, 99999, 999999, 2**31 - 1, 2**32 - 1)


class MapFlags:
    """The values of a count map that stand for something else, tallied block by block."""

    def __init__(self, label: str) -> None:
        self.label, self.tally = label, Counter[object]()

    def known(self, values: NDArray[np.float64], observed: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which values are counts, and neither blanks nor negative flags."""
        flagged = np.isin(values, _BLANKS) if (values < 0).any() else np.zeros(values.size, bool)
        known = ~np.isnan(values) & ~flagged
        seen = values[known & observed]
        self.tally.update(dict(zip(*np.unique(values[flagged & observed], return_counts=True), strict=True)))
        self.tally.update({"pixels": seen.size, "zeros": int((seen == 0).sum())})
        for flag in CEILINGS if (large := seen[seen > 80]).size else ():  # a spike, with nothing near it
            self.tally[flag] += 2 * (large == flag).sum() - (abs(large - flag) < 0.2 * flag).sum()
        return known

    def report(self, galaxies: float, *, lost: bool) -> None:
        """Refuse or warn. `lost` says that some pixels are unobserved on the map's word alone."""
        for flag in CEILINGS:
            if self.tally[flag] > 2 * (flag < 32767):
                raise InputError(
                    f"{self.label} holds {flag}, which seems a flag: mask it, or make it UNSEEN."
                )
        for flag in filter(self.tally.get, _BLANKS):
            warn(f"{self.tally[flag]:,} pixels of {self.label} hold the flag {flag}, and are unobserved.")
        pixels = self.tally["pixels"]
        if lost and not self.tally["zeros"] and pixels * math.exp(-galaxies / max(pixels, 1)) > 10:
            warn(
                f"{self.label} has no zeros, unlike Poisson counts of mean {galaxies / pixels:.2g}: its "
                "empty pixels seem absent or blank, and count as unobserved. Write them as 0, or leave them "
                "out and give --mask."
            )


def check_mask(counts: NDArray, completeness: NDArray, hidden: NDArray, area: float) -> None:
    """Refuse a mask that hides the galaxies and shows the empty sky, and warn of one that costs most of them.

    `area` is the share of the sky that the mask shows before any pixel is dropped for being partly masked.
    """
    kept, lost, share = counts.sum(), hidden.sum(), completeness.mean()
    if lost <= kept:
        return
    patchy = "it has holes in most pixels. If the counts lack what it hides, give --already-masked"
    invert = "if 1 means masked, give --invert-mask; check the frames too"
    if share == 0:
        raise InputError(
            f"nothing is observed: the mask keeps no pixel. It may be inverted ({invert}), or {patchy}."
        )
    barren = completeness[counts > 0].sum() < 0.2 * completeness.sum()
    inverted = barren and kept < 0.05 * lost and kept * (1 - share) < 0.02 * lost * share
    inside = empty_share(counts, completeness, density := (kept + lost) / counts.size)
    if not inverted and share < 0.5:
        inverted = inside > 0.1 and empty_share(hidden, completeness == 0, density) < inside / 10
    if inverted:
        raise InputError(
            f"the mask seems inverted: it hides {lost:,.0f} galaxies, and the sky that it calls observed "
            f"has {kept:,.0f}, and empty regions: {invert}."
        )
    cause = patchy if share < 0.7 * area else f"it shows {area:.0%} of the sky, so {invert}"
    if share < 0.5 or inside:  # else it hides a crowd of stars
        warn(f"the mask costs most of the galaxies, {lost / (lost + kept):.0%}: {cause}.")


def warn_of_empty_sky(survey: Survey, *, masked: bool) -> None:
    """Warn if a large region counts as observed and has no galaxies."""
    share = empty_share(survey.counts, survey.completeness, survey.mean_count)
    if share == 0:
        return
    remedy = (
        "the counts do not fit the mask. Check its coverage, and the frames (--frame, --mask-frame)."
        if masked
        else "a mask seems to be missing. Give --mask or --randoms, or cut the plane with --latitude-cut."
    )
    warn(f"large empty regions cover at least {share:.0%} of the sky taken as observed: {remedy}")


def warn_of_few_randoms(numbers: NDArray, nside: int, galaxies: float, option: str = "--nside") -> None:
    """Warn if the shot noise of the randoms, in pixels of this nside, is large beside the galaxies'."""
    if (numbers % 1).any() or not (total := numbers.sum()):  # a density, whose noise is unknown
        return
    typical = max((numbers * (numbers - 1)).sum() / total, total / (12 * nside**2))
    if typical < 16 or total < 8 * galaxies:
        coarser = 2 ** int(math.log2(max(nside * min(math.sqrt(typical / 100), 0.5), 1)))
        warn(
            f"too few randoms: about {typical:.3g} a pixel at nside {nside}, and "
            f"{total / max(galaxies, 1):.2g} a galaxy. Their noise, {typical**-0.5:.0%} a pixel, adds to "
            f"the galaxies' shot noise: give more, at least ten a galaxy, or use the coarser "
            f"{option} {coarser}."
        )


def warn_of_weights(catalogue: Catalogue, *, randoms: bool) -> None:
    """Warn of weights that are not used, or that correct no selection."""
    pattern = r"(?i)(?!.*fkp)(.*weight.*|w|wt|wg?ht|wgt|w_?(sys|comp|tot|cp|noz|star).*)"
    unused = [name for name in catalogue.table.names if re.fullmatch(pattern, name.strip())]
    if catalogue.weights is None and unused:
        remedy = "name it WEIGHT, or as --weights does" if randoms else "give it as --weights"
        warn(f"{catalogue.label} has the unused weight {listing(unused)}: to apply it, {remedy}.")
    if "fkp" in (catalogue.weights or "").lower() and not randoms:
        warn(f"{catalogue.weights!r} seems an FKP weight, which corrects no selection: give other --weights.")


def warn_of_uneven_randoms(galaxies: NDArray, parts: Sequence[NDArray], names: Sequence[str]) -> None:
    """Warn if the files of randoms, whose coarse maps are `parts`, differ in density."""
    if uneven := uneven_randoms(sum_in_cells(galaxies, nside_of(parts[0])), np.array(parts)):
        dense, thin, ratio = uneven
        warn(
            f"the randoms differ in density: the sky of {names[dense]} has {ratio:.2g} times as many a "
            f"galaxy as that of {names[thin]}, which will pass for structure. Give each region as many a "
            "galaxy, or scale their WEIGHT."
        )
