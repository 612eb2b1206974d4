"""The flags of a run, and the keywords and the progress bar that they give to a method."""

import argparse
import inspect
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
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
    shown = _bar(name, unit) if sys.stderr.isatty() else nullcontext(_log_lines(name, unit))
    with cluster_executor(arguments.scheduler) as executor, shown as progress:
        keywords: dict[str, Any] = {"progress": progress}
        if executor is not None:
            keywords["executor"] = executor
        yield keywords


@contextmanager
def _bar(name: str, unit: str) -> Iterator[Callable[[int, int], None]]:
    from tqdm import tqdm

    with ExitStack() as open_bars:
        bar = None

        def progress(done: int, total: int) -> None:
            nonlocal bar
            if bar is None:  # it appears at the first step, below the notes and the warnings on the input
                bar = open_bars.enter_context(
                    tqdm(desc=name, unit=unit, initial=done, total=total, miniters=1)
                )
            bar.total = total
            bar.update(done - bar.n)

        yield progress


def _log_lines(name: str, unit: str) -> Callable[[int, int], None]:
    """A pipe or a batch job's log gets no bar, but a plain line now and then."""
    last = time.monotonic()

    def progress(done: int, total: int) -> None:
        nonlocal last
        if time.monotonic() - last >= _LOG_INTERVAL:
            last = time.monotonic()
            with suppress(OSError):  # a full log must not end the run
                print(f"{name}: {unit} {done} of {total}", file=sys.stderr, flush=True)

    return progress
