"""`galdens reconstruct` and `galdens inspect`."""

import argparse
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from galdens.cli.commands import Run, add_parser
from galdens.cli.inputs import add_input_options, add_one_shell_option, input_files, read_input
from galdens.cli.keywords import describe_keywords
from galdens.cli.outputs import add_frame_option, check_distinct, check_figure, draw, say
from galdens.cli.results import add_result_options, check_outputs, write_outputs
from galdens.cli.running import add_run_options, run_keywords, running
from galdens.errors import InputError

METHOD_NAMES = ("augment", "posterior", "sparse", "wiener")
_RECONSTRUCT_EXAMPLES = """examples:
  galdens reconstruct counts.fits --mask mask.fits -o density.fits --plot
  galdens reconstruct galaxies.fits --nside 64 --weights WEIGHT --randoms randoms.fits \\
      --method posterior -p draws 50 -o density.fits"""
_INSPECT_EXAMPLE = """example:
  galdens inspect galaxies.csv --nside 64 --mask mask.fits"""


def add_commands(subparsers: argparse._SubParsersAction) -> None:
    """Add `reconstruct` and `inspect`."""
    summary = "turn a HEALPix count map or a catalogue into a full-sky density map"
    parser = add_command(subparsers, "reconstruct", summary, _reconstruct, _reconstruct_epilog)
    add_one_shell_option(parser)
    text = (
        "augment, the default, is the paper's method. posterior samples the Bayesian posterior by MCMC: it "
        "has calibrated errors, and is the default with --dipole, --edges or --sacc. wiener is the "
        "Wiener filter, and sparse is sparse inpainting"
    )
    add_run_options(parser).add_argument("--method", choices=METHOD_NAMES, help=text)
    add_result_options(parser)

    summary = "say how an input is understood, run its null tests, and draw it"
    parser = add_command(subparsers, "inspect", summary, _inspect, _INSPECT_EXAMPLE)
    add_one_shell_option(parser)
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
    add_frame_option(output)
    output.add_argument("--overwrite", action="store_true", help="replace an existing figure")


def add_command(
    subparsers: argparse._SubParsersAction,
    name: str,
    summary: str,
    run: Run,
    epilog: Any = None,
    *,
    several: bool = False,
) -> argparse.ArgumentParser:
    """Add a command that reads surveys: one of all its inputs or, if `several`, one of each.

    An `epilog` that is a function is called only for --help.
    """
    parser = add_parser(subparsers, name, summary, run, epilog, usage="%(prog)s INPUT [INPUT ...] [options]")
    add_input_options(parser, several=several)
    return parser


def _reconstruct_epilog() -> str:
    from galdens.methods.registry import METHODS

    return f"{describe_keywords(METHODS)}\n\n{_RECONSTRUCT_EXAMPLES}"


def _reconstruct(arguments: argparse.Namespace) -> None:
    needs_posterior = arguments.dipole or arguments.sacc or arguments.edges
    if arguments.method is None:
        arguments.method = "posterior" if needs_posterior else "augment"
    if arguments.method != "posterior" and needs_posterior:
        raise InputError(
            f"the method {arguments.method} has no dipole and no bandpowers: use --method posterior."
        )
    redshifts = check_outputs(arguments, input_files(arguments))

    from galdens.footprint import warn_of_small_footprint
    from galdens.methods.registry import METHODS

    method = METHODS[arguments.method]
    keywords = run_keywords(arguments, method, arguments.method)
    _check_size(arguments)
    with running(arguments, arguments.method) as services:
        survey = read_input(arguments)
        if arguments.method != "posterior":  # which gives the warning itself
            warn_of_small_footprint(survey)
        result = method(survey, **keywords, **services)
    write_outputs(arguments, result, redshifts)


def _check_size(arguments: argparse.Namespace) -> None:
    """Refuse a run that cannot fit before its input is read. The reader explains any other fault."""
    from galdens.io.read.sources import nside_in_header
    from galdens.runtime.memory import check_memory
    from galdens.sphere.pixels import MAX_NSIDE

    nside = arguments.nside
    if nside is None:
        with suppress(InputError):
            nside = nside_in_header(arguments.input[0], arguments.hdu)
    if nside is not None and 0 < nside <= MAX_NSIDE:
        check_memory(arguments.method, nside)


def _inspect(arguments: argparse.Namespace) -> None:
    figure = arguments.output
    if figure is None and not arguments.no_plot:
        figure = _figure_name(arguments.input[0], arguments.overwrite)
    check_distinct(input_files(arguments), figure=figure)
    check_figure(figure, arguments.overwrite)

    from galdens.footprint import warn_of_small_footprint
    from galdens.systematics.null_tests import warn_of_trends
    from galdens.systematics.regression import fit_selection

    survey = read_input(arguments)
    warn_of_small_footprint(survey)
    tested = warn_of_trends(fit_selection(survey))
    if tested:
        heading = "Null tests, after the templates" if survey.templates else "Null tests"
        say(f"{heading}: {', '.join(map(str, tested))}")
    if figure is not None:
        draw("plot_survey", survey, survey.frame, figure, arguments)


def _figure_name(source: str, overwrite: bool) -> str:
    """INPUT_counts.png. Inspecting again is no error, so a name that is taken gets a number."""
    stem, _ = os.path.splitext(Path(source).name.removesuffix(".gz"))
    stem = stem[:100]  # a file's name has a limit
    name = f"{stem}_counts.png"
    number = 1
    while os.path.lexists(name) and not overwrite:
        number += 1
        name = f"{stem}_counts_{number}.png"
    return name
