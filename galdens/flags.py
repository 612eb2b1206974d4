"""Numbers that stand for a missing value, such as -99."""

import numpy as np
from numpy.typing import NDArray

# Runs of nines, and the limits of the integer types.
LOW_FLAGS = (-1, -9, -99, -999, -9999, -99999, -128, -32767, -32768, 1 - 2**31, -(2**31), -(2**63))
HIGH_FLAGS = (99, 127, 255, 999, 9999, 32767, 65535, 99999, 999999, 2**31 - 1, 2**32 - 1)
_DECIMAL_FLAGS = (9.99, 9.999, 99.9, 99.99, 99.999, 999.9, 999.99, 9999.9, 9999.99, 999999, 9999999)
FLAGS = np.unique(np.array([*LOW_FLAGS, *HIGH_FLAGS, *_DECIMAL_FLAGS, *np.negative(_DECIMAL_FLAGS)], "f4"))
ABSURD = 1e19  # and beyond, such as 1e20, 1e30 or the largest float


def may_be_flags(values: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Which values are among the customary flags, in single or double precision."""
    single = np.clip(values, -ABSURD, ABSURD).astype("f4")
    nearest = FLAGS[np.minimum(np.searchsorted(FLAGS, single), FLAGS.size - 1)]
    return (single == nearest) | (np.abs(values) >= ABSURD)
