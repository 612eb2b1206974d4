"""The flags of a run, and the keywords and the progress bar that they give to a method."""

import argparse
import inspect
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from typing import Any

from galdens.cli.cluster import cluster_executor
from galdens.cli.keywords import parse_keywords
from galdens.errors import InputError, check_integer

_LOG_INTERVAL = 60  # seconds


def add_run_options(
    parser: argparse.ArgumentParser, *, checkpoint: bool = True, scheduler: bool = True
) -> argparse._ArgumentGroup:
    """Add -p, --seed, --workers, --checkpoint and --scheduler, and return their group."""
    group = parser.add_argument_group("the run")
    add = group.add_argument
    text = "a keyword of the method; may be repeated"
    add("-p", "--parameter", nargs=2, action="append", default=[], metavar=("NAME", "VALUE"), help=text)
    add("--seed", type=int, metavar="S", help="the random seed; default: a fresh one, which is recorded")
    add("--workers", type=int, metavar="N", help="cores to use; default: all that are allowed")
    if checkpoint:
        add("--checkpoint", metavar="FILE", help="save progress here, and resume from it")
    if scheduler:
        add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    parser.set_defaults(checkpoint=None, scheduler=None)
    return group


def run_keywords(arguments: argparse.Namespace, method: Callable[..., Any], name: str) -> dict[str, Any]:
    """The keywords that the flags give to `method`, but for those of `running`."""
    from galdens.io.checkpoint import CheckpointFile

    keywords = parse_keywords(method, arguments.parameter)
    accepted = inspect.signature(method).parameters
    for option, keyword in (("checkpoint", "checkpoint"), ("scheduler", "executor")):
        if getattr(arguments, option) is not None and keyword not in accepted:
            raise InputError(f"the method {name} cannot use --{option}: drop it.")
    if arguments.seed is not None and "rng" in accepted:
        keywords["rng"] = check_integer("--seed", arguments.seed, 0)
    if arguments.workers is not None:
        keywords["workers"] = check_integer("--workers", arguments.workers, 1)
    if arguments.checkpoint is not None:
        keywords["checkpoint"] = CheckpointFile(arguments.checkpoint)
    return keywords


@contextmanager
def running(arguments: argparse.Namespace, name: str, unit: str = "step") -> Iterator[dict[str, Any]]:
    """Yield the keywords `progress` and, with --scheduler, `executor`."""
    shown = _Bar(name, unit) if sys.stderr.isatty() else _LogLines(name, unit)
    with cluster_executor(arguments.scheduler) as executor, closing(shown) as progress:
        keywords: dict[str, Any] = {"progress": progress}
        if executor is not None:
            keywords["executor"] = executor
        yield keywords


class _Bar:
    """A progress bar for each `stage`, which the method may set."""

    def __init__(self, stage: str, unit: str) -> None:
        self.stage = stage
        self._unit = unit
        self._bar: Any = None  # it appears at the first step, below the notes and the warnings on the input

    def __call__(self, done: int, total: int) -> None:
        from tqdm import tqdm

        if self._bar is None or self._bar.desc != self.stage:
            self.close()
            self._bar = tqdm(desc=self.stage, unit=self._unit, initial=done, total=total, miniters=1)
        self._bar.total = total
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        """Leave the bar as it stands."""
        if self._bar is not None:
            self._bar.close()


class _LogLines:
    """A pipe or a batch job's log gets no bar, but a plain line now and then."""

    def __init__(self, stage: str, unit: str) -> None:
        self.stage = stage
        self._unit = unit
        self._last = time.monotonic()

    def __call__(self, done: int, total: int) -> None:
        if time.monotonic() - self._last >= _LOG_INTERVAL:
            self._last = time.monotonic()
            with suppress(OSError):  # a full log must not end the run
                print(f"{self.stage}: {self._unit} {done} of {total}", file=sys.stderr, flush=True)

    def close(self) -> None:
        """Nothing is left open."""
