"""The flags of a run, and the keywords and the progress bar that they give to a method."""

import argparse
import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from galdens.cli.cluster import cluster_executor
from galdens.cli.keywords import parse_keywords
from galdens.errors import InputError, check_integer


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
    from tqdm import tqdm

    interval = 0.1 if sys.stderr.isatty() else 30  # seconds: a batch job's log needs few updates
    with cluster_executor(arguments.scheduler) as executor, ExitStack() as open_bars:
        bar = None

        def progress(done: int, total: int) -> None:
            nonlocal bar
            if bar is None:  # it appears at the first step, below the notes and the warnings on the input
                bar = open_bars.enter_context(
                    tqdm(desc=name, unit=unit, initial=done, total=total, miniters=1)
                )
            bar.total = total
            midway = 0 < bar.n < done < total
            bar.mininterval = interval if midway else 0  # the first and last steps always show
            bar.update(done - bar.n)

        keywords: dict[str, Any] = {"progress": progress}
        if executor is not None:
            keywords["executor"] = executor
        yield keywords
