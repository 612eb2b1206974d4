"""Signs that the inputs do not belong together, each with the option that settles it."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, warn
from galdens.sphere.pixels import sum_in_cells
from galdens.survey import Survey, nside_of
from galdens.systematics.empty_regions import large_empty_regions
from galdens.systematics.weights import Binned, uneven_randoms

# A mask is inverted if under the first share of the sky that it shows has any galaxy, it keeps under the
# second share of what it hides, and the density that it shows is under the third share of the hidden one.
_INVERTED_OCCUPANCY = 0.2
_INVERTED_KEPT = 0.05
_INVERTED_DENSITY = 0.02
# So is one that shows under half of the sky, with this share of it empty, and hides a tenth of that.
_INVERTED_EMPTY = 0.1
_PATCHY = 0.7  # a mask is full of small holes if whole pixels make up under this share of its area

# Randoms are too few below these numbers, and the resolution that is offered instead has the third.
_RANDOMS_A_PIXEL = 16
_RANDOMS_A_GALAXY = 8
_AMPLE_RANDOMS = 100


def check_mask(binned: Binned, area: float) -> None:
    """Refuse a mask that hides the galaxies and shows the empty sky, and warn of one that costs most of them.

    `area` is the share of the sky that the mask shows before any pixel is dropped for being partly masked.
    """
    kept = binned.counts.sum()
    lost = binned.hidden.sum()
    if lost <= kept:
        return
    shown = binned.completeness.mean()
    patchy = "it has holes in most pixels. If the counts lack what it hides, give --already-masked"
    invert = "if 1 means masked, give --invert-mask; if it is in another frame, give --mask-frame"
    if shown == 0:
        raise InputError(
            f"nothing is observed: the mask keeps no pixel. It may be inverted ({invert}), or {patchy}."
        )

    mean_count = (kept + lost) / binned.counts.size
    empty = large_empty_regions(binned.counts, binned.completeness, mean_count).share
    if _shows_barren_sky(binned) or (shown < 0.5 and _hides_fuller_sky(binned, empty, mean_count)):
        raise InputError(
            f"the mask seems inverted: it hides {lost:,.0f} galaxies, and the sky that it calls observed "
            f"has {kept:,.0f}, and empty regions: {invert}."
        )
    cause = patchy if shown < _PATCHY * area else f"it shows {area:.0%} of the sky, so {invert}"
    if shown < 0.5 or empty:  # otherwise it hides a crowd of stars
        warn(f"the mask costs most of the galaxies, {lost / (lost + kept):.0%}: {cause}.")


def _shows_barren_sky(binned: Binned) -> bool:
    kept = binned.counts.sum()
    lost = binned.hidden.sum()
    shown = binned.completeness.mean()
    return bool(
        binned.completeness[binned.counts > 0].sum() < _INVERTED_OCCUPANCY * binned.completeness.sum()
        and kept < _INVERTED_KEPT * lost
        and kept * (1 - shown) < _INVERTED_DENSITY * lost * shown
    )


def _hides_fuller_sky(binned: Binned, empty_where_shown: float, mean_count: float) -> bool:
    if empty_where_shown <= _INVERTED_EMPTY:
        return False
    empty_where_hidden = large_empty_regions(binned.hidden, binned.completeness == 0, mean_count).share
    return empty_where_hidden < empty_where_shown / 10


def warn_of_empty_sky(survey: Survey, *, masked: bool, trimmed: bool = False) -> None:
    """Warn if large regions count as observed and have no galaxies, and say where they are."""
    regions = large_empty_regions(survey.counts, survey.completeness, survey.mean_count)
    if regions.share == 0:
        return
    if trimmed:
        remedy = (
            "--trim leaves them, as they may be voids of a strongly clustered sky. If not, give a --mask."
        )
    elif masked:
        remedy = (
            "the counts do not fit the mask. Check its coverage, and the frames (--frame, --mask-frame), or "
            "give --trim to mask them."
        )
    else:
        remedy = (
            "a mask seems to be missing. Give --mask or --randoms, cut the plane with --latitude-cut, or "
            "give --trim to mask them."
        )
    warn(
        f"large empty regions cover at least {regions.share:.0%} of the sky taken as observed "
        f"({regions.places(survey.frame)}): {remedy}"
    )


def warn_of_few_randoms(numbers: NDArray, nside: int, galaxies: float, option: str = "--nside") -> None:
    """Warn if the shot noise of the randoms, in pixels of this nside, is large beside the galaxies'."""
    total = numbers.sum()
    if (numbers % 1).any() or total == 0:  # a density, whose noise is unknown
        return
    # The neighbours that a random has in its pixel measure the mean over the footprint, whatever its area.
    typical = max((numbers * (numbers - 1)).sum() / total, total / (12 * nside**2))
    if typical >= _RANDOMS_A_PIXEL and total >= _RANDOMS_A_GALAXY * galaxies:
        return
    ample_nside = min(nside * math.sqrt(typical / _AMPLE_RANDOMS), nside / 2)
    coarser = 2 ** int(math.log2(max(ample_nside, 1)))
    enough = f"at least {_RANDOMS_A_PIXEL} a pixel" if typical < _RANDOMS_A_PIXEL else "at least ten a galaxy"
    warn(
        f"too few randoms: about {typical:.3g} a pixel at nside {nside}, and "
        f"{total / max(galaxies, 1):.2g} a galaxy. Their noise, {typical**-0.5:.0%} a pixel, adds to "
        f"the galaxies' shot noise: give more, {enough}, or use the coarser {option} {coarser}."
    )


def warn_of_uneven_randoms(galaxies: NDArray, parts: Sequence[NDArray], names: Sequence[str]) -> None:
    """Warn if the files of randoms, whose coarse maps are `parts`, differ in density."""
    uneven = uneven_randoms(sum_in_cells(galaxies, nside_of(parts[0])), np.array(parts))
    if uneven is None:
        return
    dense, thin, ratio = uneven
    warn(
        f"the randoms differ in density: the sky of {names[dense]} has {ratio:.2g} times as many a "
        f"galaxy as that of {names[thin]}, which will pass for structure. Give each region as many a "
        "galaxy, or scale their WEIGHT."
    )
