"""`galdens reconstruct` and `galdens inspect`."""

import argparse
import inspect
import os
import sys
from collections.abc import Callable
from contextlib import ExitStack
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any

from galdens.cli.cluster import cluster_executor
from galdens.cli.keywords import parse_keywords
from galdens.errors import InputError, check_integer
from galdens.io.atomic import atomic_path, check_writable

if TYPE_CHECKING:
    from galdens.survey import Survey

_METHODS = ("augment", "posterior", "sparse", "wiener")
_FIGURE_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_BESIDE = object()  # --plot with no file name
_READER_OPTIONS: dict[str, dict[str, Any]] = {
    "mask": {"metavar": "FILE", "help": "HEALPix map: 0 masked, 1 observed, the completeness in between"},
    "nside": {
        "type": int,
        "metavar": "N",
        "help": "resolution; a catalogue needs it, a map defaults to its own",
    },
    "frame": {
        "metavar": "F",
        "help": "galactic, equatorial or ecliptic: a map's frame, or a catalogue's binning",
    },
    "mask_frame": {"metavar": "F", "help": "the mask's frame, if its file does not say"},
    "latitude_cut": {"type": float, "metavar": "DEG", "help": "mask Galactic latitudes |b| below this"},
    "columns": {
        "nargs": 2,
        "metavar": ("LON", "LAT"),
        "help": "a catalogue's position (no header: col1 col2)",
    },
    "unit": {"metavar": "U", "help": "deg, rad or hour: the unit of a catalogue's position"},
    "column": {"metavar": "NAME", "help": "the column of a count map that has several"},
    "ordering": {"metavar": "O", "help": "ring or nested, if the map's file does not say"},
    "hdu": {"help": "the FITS extension, by number or name"},
    "mask_column": {"metavar": "NAME", "help": "as --column, for the mask"},
    "mask_ordering": {"metavar": "O", "help": "as --ordering, for the mask"},
    "mask_hdu": {"metavar": "HDU", "help": "as --hdu, for the mask"},
}


def add_commands(subparsers: argparse._SubParsersAction) -> None:
    """Add `reconstruct` and `inspect`."""
    parser = _add_command(
        subparsers, "reconstruct", "turn a count map or a catalogue into a density map", _reconstruct
    )
    add = parser.add_argument_group("the run").add_argument
    add("--method", choices=_METHODS, default="augment", help="default: augment, the paper's method")
    add(
        "-p",
        "--parameter",
        nargs=2,
        action="append",
        default=[],
        metavar=("NAME", "VALUE"),
        help="a keyword of the method",
    )
    add("--seed", type=int, metavar="S", help="default: a fresh one, which the result records")
    add("--workers", type=int, metavar="N", help="cores to use; default: all that are allowed")
    add("--checkpoint", metavar="FILE", help="save progress here, and resume from it")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", required=True, metavar="OUT.fits", help="the result, as HEALPix FITS")
    add("--plot", nargs="?", const=_BESIDE, metavar="FIGURE", help="draw the result; default: OUT.png")
    add("--overwrite", action="store_true", help="replace existing output")

    parser = _add_command(subparsers, "inspect", "say how an input is understood, and draw it", _inspect)
    output = parser.add_argument_group("output")
    add = output.add_mutually_exclusive_group().add_argument
    add(
        "-o",
        "--output",
        "--plot",
        metavar="FIGURE",
        help="default: a new INPUT_counts.png in the current folder",
    )
    add("--no-plot", action="store_true", help="only print")
    output.add_argument("--overwrite", action="store_true", help="replace an existing figure")


def _add_command(
    subparsers: argparse._SubParsersAction, name: str, summary: str, run: Callable[[argparse.Namespace], None]
) -> argparse.ArgumentParser:
    parser = subparsers.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
    parser.set_defaults(run=run)
    parser.add_argument("input", metavar="INPUT", help="a HEALPix count map, or a catalogue")
    group = parser.add_argument_group("reading the input")
    for option, settings in _READER_OPTIONS.items():
        group.add_argument(f"--{option.replace('_', '-')}", **settings)
    return parser


def _reconstruct(arguments: argparse.Namespace) -> None:
    figure = arguments.plot
    if figure is _BESIDE:
        figure = os.path.splitext(arguments.output.removesuffix(".gz"))[0] + ".png"
    _check_distinct(arguments, output=arguments.output, figure=figure, checkpoint=arguments.checkpoint)
    check_writable(arguments.output, arguments.overwrite)
    _check_figure(figure, arguments.overwrite)

    from tqdm import tqdm

    from galdens.io.checkpoint import CheckpointFile
    from galdens.io.formats import stated_nside
    from galdens.io.limits import MAX_NSIDE
    from galdens.memory import check_memory
    from galdens.methods.registry import METHODS

    method = METHODS[arguments.method]
    keywords = parse_keywords(method, arguments.parameter)
    accepted = inspect.signature(method).parameters
    for option, keyword in (("checkpoint", "checkpoint"), ("scheduler", "executor")):
        if getattr(arguments, option) is not None and keyword not in accepted:
            raise InputError(f"the method {arguments.method} cannot use --{option}: drop it.")
    if arguments.seed is not None and "rng" in accepted:
        keywords["rng"] = check_integer("--seed", arguments.seed, 0)
    if arguments.workers is not None:
        keywords["workers"] = check_integer("--workers", arguments.workers, 1)
    if arguments.checkpoint is not None:
        keywords["checkpoint"] = CheckpointFile(arguments.checkpoint)
    nside = stated_nside(arguments.input, arguments.hdu) if arguments.nside is None else arguments.nside
    if nside is not None and 0 < nside <= MAX_NSIDE:  # the reader explains any other
        check_memory(arguments.method, nside)

    with ExitStack() as stack:
        if executor := stack.enter_context(cluster_executor(arguments.scheduler)):
            keywords["executor"] = executor
        survey = _read(arguments)
        interval = 0.1 if sys.stderr.isatty() else 30  # a batch job's log needs few updates
        # The delay holds the bar back until the first step, clear of any complaint about a parameter.
        bar = stack.enter_context(tqdm(desc=arguments.method, unit="step", delay=1e-3, miniters=1))

        def progress(done: int, total: int) -> None:
            bar.total = total
            bar.mininterval = interval if 0 < bar.n < done < total else 0
            bar.update(done - bar.n)

        result = method(survey, progress=progress, **keywords)
    result.write(arguments.output, overwrite=arguments.overwrite)
    _say(f"Wrote {arguments.output}")
    if figure is not None:
        _draw("plot_result", result, figure, arguments.overwrite)


def _inspect(arguments: argparse.Namespace) -> None:
    figure = arguments.output
    if figure is None and not arguments.no_plot:
        stem = os.path.splitext(Path(arguments.input).name.removesuffix(".gz"))[0][:100]
        figure, number = f"{stem}_counts.png", 1
        while os.path.lexists(figure) and not arguments.overwrite:  # inspecting again is no error
            figure = f"{stem}_counts_{(number := number + 1)}.png"
    _check_distinct(arguments, figure=figure)
    _check_figure(figure, arguments.overwrite)
    survey = _read(arguments)
    if figure is not None:
        _draw("plot_survey", survey, figure, arguments.overwrite)


def _read(arguments: argparse.Namespace) -> "Survey":
    from galdens.io.read import read_survey

    survey = read_survey(
        arguments.input, **{option: getattr(arguments, option) for option in _READER_OPTIONS}
    )
    _say("\n".join(survey.notes))
    return survey


def _say(text: str) -> None:
    """Print, even where the terminal's encoding lacks a character."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _check_distinct(arguments: argparse.Namespace, **written: str | None) -> None:
    """Even --overwrite must not let an output replace an input, or another output."""
    files = {"input": arguments.input, "mask": arguments.mask, **written}
    paths = [
        (role, os.path.realpath(os.path.expanduser(path))) for role, path in files.items() if path is not None
    ]
    for (first, one), (second, other) in combinations(paths, 2):
        if one == other and second in written:
            raise InputError(
                f"the {second} and the {first} are the same file, {files[second]}: rename the {second}."
            )


def _check_figure(path: str | None, overwrite: bool) -> None:
    if path is not None:
        if Path(path).suffix.lower() not in _FIGURE_FORMATS:
            raise InputError(f"cannot draw to {path}: end the figure's name in {', '.join(_FIGURE_FORMATS)}.")
        check_writable(path, overwrite)


def _draw(plot: str, subject: object, path: str, overwrite: bool) -> None:
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    from galdens import plots

    figure = getattr(plots, plot)(subject)
    with atomic_path(path, overwrite=overwrite) as temporary:
        figure.savefig(temporary, dpi=200)
    pyplot.close(figure)
    _say(f"Wrote {path}")
