"""`galdens reproduce`, `galdens sweep` and `galdens notebooks`."""

import argparse
import sys
from collections.abc import Iterable
from typing import Any

from galdens.cli.commands import add_parser
from galdens.cli.outputs import say
from galdens.errors import InputError

REPRODUCTION = "05_2mass_reproduction"
REPRODUCED = (
    f"{REPRODUCTION}.ipynb",
    *(f"figure{number}.{kind}" for number in (1, 2) for kind in ("png", "pdf")),
    "m1.fits",
    "m2.fits",
    "spectra.csv",
    "claims.md",
)
_REPRODUCE_EXAMPLES = """examples:
  galdens reproduce --survey 2mass -o figures
  galdens reproduce --survey 2mass --mocks 20 --behind-mask -o everything
  galdens reproduce --survey mock --nside 32 -p prior_weight none -o trial"""
# The notebook's slow parts, which this command runs only on request: the value that skips each, and its use.
_ON_REQUEST = {
    "mocks": (0, "To score the claims on mocks too, add --mocks 20. Each mock costs a run of both methods."),
    "behind_mask": (False, "To test the inpainting against the galaxies behind the mask, add --behind-mask."),
}
_SWEEP_EXAMPLE = """example, with six points:
  galdens sweep 04 -p mean_count 1 10 100 -p dictionary harmonics needlets -o grid

Each point gets a subfolder, and a row of grid/summary.csv.
A rerun skips those that are done."""
_NOTEBOOKS_EXAMPLE = """example:
  galdens notebooks course && jupyter lab course"""


def add_commands(subparsers: argparse._SubParsersAction) -> None:
    """Add the commands."""
    summary = "draw the paper's two figures, and score its claims"
    parser = add_parser(subparsers, "reproduce", summary, _reproduce, _REPRODUCE_EXAMPLES)
    parser.add_argument(
        "--survey",
        choices=("auto", "mock", "2mass", "2mpz", "2mass-xsc"),
        help="auto, the default, takes the first of 2mass, 2mpz and a mock that is in the data folder and "
        "has the nside. A named survey is downloaded",
    )
    parser.add_argument(
        "--nside",
        metavar="N",
        help="the HEALPix resolution (default: 64 for 2mass and its stand-in, else 128)",
    )
    text = "score the claims on this many log-normal mocks too (default: 0)"
    parser.add_argument("--mocks", metavar="N", help=text)
    text = "also test how well each method predicts the galaxies behind the mask"
    parser.add_argument("--behind-mask", action="store_const", const=True, help=text)
    _add_run_options(parser, 2, "set a parameter of notebook 05; may be repeated")
    parser.add_argument("--overwrite", action="store_true", help="replace the files of an earlier run")

    summary = "run a notebook at every point of a grid of parameters"
    parser = add_parser(subparsers, "sweep", summary, _sweep, _SWEEP_EXAMPLE)
    parser.add_argument("notebook", metavar="NOTEBOOK", help="a notebook's number, such as 04, or a file")
    _add_run_options(parser, "+", "a parameter and its values; may be repeated")
    parser.add_argument("--workers", type=int, metavar="N", help="the cores to use (default: all)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run the points on this Dask cluster")

    summary = "copy the course and the manual into a folder, keeping any file that is there"
    parser = add_parser(subparsers, "notebooks", summary, _notebooks, _NOTEBOOKS_EXAMPLE)
    parser.add_argument("folder", metavar="FOLDER", help="it is made if it does not exist")


def _add_run_options(parser: argparse.ArgumentParser, words: int | str, text: str) -> None:
    """Add -p, which takes so many `words` and has the help `text`, -o and --timeout."""
    add = parser.add_argument
    add("-p", "--parameter", nargs=words, metavar=("NAME", "VALUE"), action="append", default=[], help=text)
    add("-o", "--output", required=True, metavar="FOLDER", help="where the files go")
    add("--timeout", type=int, default=3600, metavar="SECONDS", help="the limit for one cell (default: 3600)")


def _once_each(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, value in pairs:
        if name in values:
            raise InputError(f"{name} is given twice: give it once.")
        values[name] = value
    return values


def _reproduce(arguments: argparse.Namespace) -> int:
    from galdens._shipped_files import shipped
    from galdens.course import run_notebook
    from galdens.course.folders import check_folder
    from galdens.course.library import read_notebook
    from galdens.course.parameters import checked, declared
    from galdens.course.surveys import choose_survey
    from galdens.io.named import is_available, load_survey

    path = shipped("notebooks") / REPRODUCED[0]
    notebook = read_notebook(path)
    flags = [(name, getattr(arguments, name)) for name in ("survey", "nside", *_ON_REQUEST)]
    flags = [(name, value) for name, value in flags if value is not None]
    given: dict[str, Any] = {name: skipped for name, (skipped, _) in _ON_REQUEST.items()}
    given |= checked(notebook, _once_each([*flags, *arguments.parameter]))
    folder = check_folder(arguments.output, REPRODUCED, arguments.overwrite)

    values: dict[str, Any] = {name: each.default for name, each in declared(notebook).items()} | given
    survey, nside, note = choose_survey(values["survey"], values["nside"])
    if note:
        print(note, flush=True)
    if survey != "mock" and not is_available(survey):
        load_survey(survey, nside)  # here, and not in the kernel, so that the download shows
    try:
        run_notebook(
            path,
            given,
            folder,
            overwrite=arguments.overwrite,
            timeout=arguments.timeout,
            progress_bar=sys.stderr.isatty(),
        )
    except RuntimeError as error:
        print(f"galdens: error: {error}", file=sys.stderr)
        return 1
    say((folder / "claims.md").read_text("utf-8"))
    say(f"Wrote in {folder}: {', '.join(REPRODUCED)}")
    for name, (skipped, advice) in _ON_REQUEST.items():
        if given[name] == skipped:
            say(advice)
    return 0


def _sweep(arguments: argparse.Namespace) -> int:
    from tqdm import tqdm

    from galdens.cli.cluster import cluster_executor
    from galdens.course import sweep

    grid = _once_each((name, values) for name, *values in arguments.parameter)
    with (
        cluster_executor(arguments.scheduler) as executor,
        tqdm(unit="point", disable=None, leave=False) as bar,
    ):

        def progress(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        table = sweep(
            arguments.notebook,
            grid,
            arguments.output,
            workers=arguments.workers,
            executor=executor,
            timeout=arguments.timeout,
            progress=progress,
        )
    failed = table[table["status"] == "failed"]
    for folder, failure in zip(failed["folder"], failed["failure"], strict=True):
        print(f"galdens: {folder} failed: {failure}", file=sys.stderr)
    done = len(table) - len(failed)
    print(f"{done} of {len(table)} points are done: see summary.csv in {arguments.output}")
    return 1 if len(failed) else 0


def _notebooks(arguments: argparse.Namespace) -> None:
    import shlex

    from galdens.course import copy_notebooks

    copies = copy_notebooks(arguments.folder)
    for path, written in copies.items():
        print(f"wrote {path}" if written else f"kept your {path}")
    if not all(copies.values()):
        print("To get a fresh copy of a notebook or of the folder manual, delete it and run this again.")
    print(f"Open them with: jupyter lab {shlex.quote(arguments.folder)}")
