"""Masking the regions that the galaxies themselves show to be unobserved."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from galdens.errors import warn
from galdens.sphere.pixels import SQUARE_DEGREES
from galdens.systematics.empty_regions import regions_of, unobserved_pixels, weightless_pixels
from galdens.systematics.weights import Binned


def trimmed(parts: Sequence[Binned], frame: str | None) -> tuple[list[Binned], list[str]]:
    """Each tomographic bin without its unobserved regions, and a note for each on what was cut.

    The sum of the bins shows the regions best. Each bin is then searched too, for those that it alone lacks.
    """
    in_all = np.zeros(parts[0].counts.size, bool)
    if len(parts) > 1:
        in_all = unobserved_pixels(*_summed(parts))

    results, notes = [], []
    for binned in parts:
        result = _without(binned, in_all)
        if result.counts.any():
            result = _without(result, unobserved_pixels(result.counts, result.completeness))
        results.append(result)
        notes.append(_note(binned, result, frame))
    return results, notes


def without_weightless_regions(
    parts: Sequence[Binned], weightless: NDArray, frame: str | None
) -> list[Binned]:
    """Mask the regions in which every galaxy has a weight of 0. `weightless` (npix,) counts such galaxies."""
    if not weightless.any() or not any(binned.counts.any() for binned in parts):
        return list(parts)
    counts, expected = _summed(parts)
    cut = weightless_pixels(counts, weightless, expected)
    found = f"{weightless.sum():,.0f} galaxies have a weight of 0, and are left out."
    if cut.any():
        regions = regions_of(cut, expected)
        warn(
            f"{found} They fill {100 * regions.share:.2g}% of the footprint, which is masked "
            f"({regions.places(frame)}): for its exact outline, give --mask or --randoms."
        )
    else:
        warn(f"{found} The sky around them stays observed: if they mark holes, give --mask or --randoms.")
    return [_without(binned, cut) for binned in parts]


def _summed(parts: Sequence[Binned]) -> tuple[NDArray, NDArray[np.float64]]:
    """The galaxies (npix,) that all the bins have, and those that they expect."""
    counts = np.zeros(parts[0].counts.size)
    expected = np.zeros(counts.size)
    for binned in parts:
        if binned.counts.any():
            counts += binned.counts
            expected += binned.completeness * (binned.counts.sum() / binned.completeness.sum())
    return counts, expected


def _without(binned: Binned, cut: NDArray[np.bool_]) -> Binned:
    """The variances stay whole, so that bins which share their randoms still have the same ones."""
    return binned._replace(
        counts=np.where(cut, 0, binned.counts),
        completeness=np.where(cut, 0, binned.completeness),
        hidden=binned.hidden + np.where(cut, binned.counts, 0),
    )


def _note(before: Binned, after: Binned, frame: str | None) -> str:
    cut = after.completeness < before.completeness
    if not cut.any():
        return "Trim: no region seems unobserved, and nothing is cut"
    regions = regions_of(cut, before.completeness)
    galaxies = before.counts[cut].sum() / before.counts.sum()
    return (
        f"Trim: cut {regions.share:.1%} of the observed sky ({np.count_nonzero(cut):,} pixels, "
        f"{cut.mean() * SQUARE_DEGREES:,.0f} deg²) and {galaxies:.1%} of the galaxies: "
        f"{regions.places(frame)}"
    )
