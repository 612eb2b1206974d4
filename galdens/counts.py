"""What the count in one pixel can tell."""

from numpy.typing import NDArray


def pixel_precision(expected: NDArray, variance: NDArray | float) -> NDArray:
    """The inverse variance of y / μ, for a count y with the mean μ, whose rate has a relative `variance` v.

    Shot noise gives 1 / μ, so it is 1 / (1 / μ + v). Written as μ / (1 + μ v), it is 0 in the mask.
    """
    return expected / (1 + expected * variance)
