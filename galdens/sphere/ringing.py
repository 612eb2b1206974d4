"""The ripples about 0 in a mask that has been through harmonics, to be smoothed or rotated."""

from numpy.typing import NDArray

from galdens.errors import warn

DEEPEST_RINGING = 0.15  # a sharp edge undershoots by 0.09, and a small patch by up to 0.13
_SLIGHT_RINGING = 0.01  # as smoothing leaves it


def remove_ringing(mask: NDArray, label: str) -> None:
    """Set the ripples to 0, in place. They reach as far above 0 as below, so their crests go too."""
    depth = -float(mask.min())
    if depth <= 0:
        return
    mask[mask <= depth] = 0
    if depth > _SLIGHT_RINGING:
        warn(
            f"{label} rings down to {-depth:.2g}, and is set to 0 wherever it is under {depth:.2g}: if you "
            "have the mask from before it was smoothed or rotated, give that."
        )
