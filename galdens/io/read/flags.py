"""What a column of numbers is like, and which of its values may be flags."""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from galdens.flags import ABSURD, FLAGS, may_be_flags

SURE_FLAG = 99  # from this size on; 0, -1 and -9 are often true values too
_NEAR = 0.2  # a true value of a continuous quantity has others within this share of it
_NEAR_STEPS = 4  # and a true whole number, such as a velocity of -1 km/s, has others this much further out


class ValueTally:
    """What a stream of numbers is like. The `suspects`, which are 0 and the customary flags, are apart."""

    def __init__(self) -> None:
        self.suspects: Counter[float] = Counter()  # the number of each
        self.number = 0  # of the other finite values, which the rest describe
        self.low = np.inf
        self.high = -np.inf
        self.whole = True
        self._origin = 0.0  # moments are taken about it, against rounding
        self._sum = 0.0
        self._squares = 0.0
        self._near = np.zeros(FLAGS.size, np.int64)

    def add(self, values: NDArray[np.float64]) -> None:
        """Take in a block of values."""
        values = values[np.isfinite(values)]
        suspect = may_be_flags(values) | (values == 0)
        found, numbers = np.unique(values[suspect], return_counts=True)
        self.suspects.update(dict(zip(found.tolist(), numbers.tolist(), strict=True)))

        others = np.sort(values[~suspect])
        if others.size == 0:
            return
        if self.number == 0:
            self._origin = others[others.size // 2]
        self.number += others.size
        self.low = min(self.low, others[0])
        self.high = max(self.high, others[-1])
        self.whole = self.whole and bool((others == np.rint(others)).all())
        self._sum += (others - self._origin).sum()
        self._squares += ((others - self._origin) ** 2).sum()
        inner = np.searchsorted(others, FLAGS * (1 - _NEAR))
        outer = np.searchsorted(others, FLAGS * (1 + _NEAR) + _NEAR_STEPS * np.sign(FLAGS))
        self._near += np.abs(outer - inner)

    @property
    def std(self) -> float:
        """The standard deviation of the values that are no suspects."""
        if self.number == 0:
            return 0.0
        return float(np.sqrt(max(self._squares / self.number - (self._sum / self.number) ** 2, 0)))

    def distance(self, value: float) -> float:
        """How far a value lies outside the range of those that are no suspects; 0 if there are none."""
        if self.number == 0:
            return 0.0
        return float(max(self.low - value, value - self.high, 0))

    def near(self, flag: float) -> int:
        """The number of values close to a customary flag."""
        if abs(flag) >= ABSURD:
            return 0
        return int(self._near[np.abs(FLAGS - flag).argmin()])
