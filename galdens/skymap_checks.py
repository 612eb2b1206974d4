"""Signs that an outside map is not what it is given as: it holds flags, or a mask that was not stated.

Each is judged on a sample of the pixels, with medians, so that neither a map's size nor its peaks matter.
"""

import math

import numpy as np
from numpy.typing import NDArray

from galdens.errors import InputError, warn
from galdens.flags import ABSURD, may_be_flags
from galdens.sphere.pixels import grid
from galdens.survey import nside_of

_SAMPLE = 2**17  # pixels
_LEAST_PIXELS = 30  # for a median

# Distances from the median, in interquartile ranges. A Gaussian map stays within 4, and dust within 1000s.
_FLAG_DISTANCE = 10
_WILD_DISTANCE = 1e4
_COMMON = 0.01  # of the observed pixels: a measured map hardly ever repeats a value

# The map is compared between these levels of its mask. Below the first, ringing would take over.
_TAPER = (0.1, 0.6)
_CLEAR = 0.9
_POWER_TOLERANCE = 0.6  # uneven noise, weighted by its inverse variance, imitates a power of -0.5

# A map vanishes in a cell if it is this much quieter there than in the loudest tenth of the cells.
_QUIET = 0.15
_LEVEL = 0.25  # likewise, for its scatter within the cell
_LEAST_OF_A_SIGN = 0.15  # of the cell's pixels, since ringing has both signs
_QUIET_SHARE = 0.03  # of the cells
_CELL_NSIDE = 8  # 7°, so that a Galactic mask holds whole cells
_CELL_SIDE = 4  # pixels, at least


def flagged_pixels(values: NDArray, mask: NDArray, label: str) -> NDArray[np.bool_]:
    """The pixels that hold a customary flag far from the other values, or a share of one after regridding."""
    observed = mask > 0
    sample = _sample(values[observed])
    others = sample[~may_be_flags(sample)]
    if np.abs(sample).min() >= ABSURD:
        raise InputError(
            f"{label} is of the order of {np.median(np.abs(sample)):.0e} everywhere, as if UNSEEN had been "
            "smoothed or rotated with it: make it again with those pixels set to 0, and give their mask."
        )
    flagged = np.zeros(values.size, bool)
    low, centre, high = np.quantile(others, [0.25, 0.5, 0.75]) if others.size else (0, 0, 0)
    if high == low:  # it has few levels, and any of them may be meant
        return flagged

    for side in (-1, 1):
        extreme = side * np.max(side * values, where=observed, initial=-np.inf)
        distance = abs(extreme - centre) / (high - low)
        if distance > _FLAG_DISTANCE and may_be_flags(np.array([extreme]))[0]:
            beyond = observed & (side * (values - centre) > _FLAG_DISTANCE * (high - low))
            flagged |= beyond
            warn(
                f"{label} holds {extreme:g}, far from its other values. That seems a flag, so the "
                f"{np.count_nonzero(beyond):,} pixels that are as far out are masked."
            )
        elif distance > _WILD_DISTANCE:
            warn(f"{label} holds {extreme:g}, far from its other values: if that is a flag, make it NaN.")
    return flagged


def warn_of_unstated_mask(values: NDArray, mask: NDArray, power: float, label: str) -> None:
    """Warn if the map's local rms vanishes on part of the sky, or follows another `power` of the mask."""
    pixels = _sample(np.flatnonzero(mask))
    if pixels.size < _LEAST_PIXELS:
        return
    sample = values[pixels]
    weights = mask[pixels] / mask.max()
    clear = weights > _CLEAR
    remedy = (
        "If that is its masked region, the cross-spectrum is wrong: give its mask with --map-mask (mask=)."
    )

    value, share = _commonest(sample[clear])
    if share > _COMMON:
        warn(f"{label} is exactly {value:g} on {share:.0%} of its observed sky, as a flag would be. {remedy}")
    elif (share := _vanishing_share(sample[clear], pixels[clear], nside_of(mask))) > _QUIET_SHARE:
        warn(f"{label} nearly vanishes on {share:.0%} of its observed sky. {remedy}")

    found = _power_of_mask(sample, weights)
    too_high = power > 0 and found < power - _POWER_TOLERANCE
    if found > power + _POWER_TOLERANCE or too_high:
        warn(
            f"{label} fades as its mask to the power {found:.1f}, and its mask_power is {power:g}, which "
            "biases the cross-spectrum: give the power of the mask that it is already multiplied by, with "
            "--map-mask-power (mask_power=)."
        )


def _sample(values: NDArray) -> NDArray:
    """An odd stride meets every longitude of the rings."""
    return values[:: (values.size // _SAMPLE) | 1]


def _commonest(values: NDArray) -> tuple[float, float]:
    """The value that far more pixels have than any other, and its share. A map of a few levels has none."""
    levels, numbers = np.unique(values.astype(np.float32), return_counts=True)
    if levels.size < _LEAST_PIXELS:
        return 0.0, float(np.mean(values == 0)) if levels.size > 1 and (levels % 1).any() else 0.0
    second, first = np.argsort(numbers)[-2:]
    stands_out = numbers[first] > _FLAG_DISTANCE * numbers[second]
    return float(levels[first] or 0), numbers[first] / values.size if stands_out else 0.0


def _vanishing_share(values: NDArray, pixels: NDArray, nside: int) -> float:
    """The share of the cells in which the map only rings about 0. One that is faint but positive does not."""
    coarse = min(_CELL_NSIDE, nside // _CELL_SIDE)
    if coarse < 2:
        return 0.0
    cells = grid(coarse).vec2pix(grid(nside).pix2vec(pixels))
    number = np.bincount(cells)
    full = number >= _CELL_SIDE**2 / 2
    if np.count_nonzero(full) < _LEAST_PIXELS:
        return 0.0
    mean = np.bincount(cells, values)[full] / number[full]
    rms = np.sqrt(np.bincount(cells, values**2)[full] / number[full])
    scatter = np.sqrt(np.maximum(rms**2 - mean**2, 0))
    is_faint = rms < _QUIET * np.quantile(rms, 0.9)
    is_level = scatter < _LEVEL * np.quantile(scatter, 0.9)  # unlike a smooth map where it crosses 0
    negative = np.bincount(cells, values < 0)[full] / number[full]
    has_both_signs = np.minimum(negative, 1 - negative) > _LEAST_OF_A_SIGN
    return float(np.mean(is_faint & is_level & has_both_signs))


def _power_of_mask(values: NDArray, weights: NDArray) -> float:
    """The p for which the map's size goes as mask^p across the taper, or NaN if there is no taper."""
    taper = (weights > _TAPER[0]) & (weights < _TAPER[1])
    clear = weights > _CLEAR
    if min(np.count_nonzero(taper), np.count_nonzero(clear)) < _LEAST_PIXELS:
        return math.nan
    sizes = [np.median(np.abs(values[part])) for part in (taper, clear)]
    if min(sizes) == 0:
        return math.nan
    return math.log(sizes[0] / sizes[1]) / float(np.log(weights[taper]).mean())
