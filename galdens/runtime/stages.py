"""The progress of a run that has several stages."""

import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

from galdens.runtime.workers import Progress

T = TypeVar("T")
_QUIET_SECONDS = 2.0  # a run reports its early stages only once it has taken this long


class Stages:
    """Calls `progress` with the steps done and their number, for one stage after another.

    If `progress` has an attribute `stage`, that is set to the stage's name first.
    """

    def __init__(self, progress: Progress = None) -> None:
        self._progress = progress
        self._start = time.monotonic()

    def report(self, stage: str, done: int, total: int) -> None:
        """Report a step."""
        if self._progress is None:
            return
        if hasattr(self._progress, "stage"):
            self._progress.stage = stage
        self._progress(done, total)

    def through(self, stage: str, steps: Sequence[T]) -> Iterator[T]:
        """Yield each step, and report it if the run is a long one."""
        for done in range(len(steps) + 1):
            if steps and time.monotonic() - self._start > _QUIET_SECONDS:
                self.report(stage, done, len(steps))
            if done < len(steps):
                yield steps[done]
