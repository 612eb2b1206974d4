"""`galdens view`."""

import argparse
import os
from typing import Any

from galdens.cli.commands import add_parser
from galdens.cli.inputs import add_input_options, input_files, read_samples, reader_options
from galdens.cli.outputs import check_distinct, say
from galdens.errors import InputError
from galdens.io.atomic import check_writable

_EXAMPLES = """INPUT is a result, or surveys, or a result followed by its surveys, which add the counts.

examples:
  galdens view density.fits -o sky.html --structures 3
  galdens view density.fits galaxies.csv --mask mask.fits -o sky.html
  galdens view galaxies.csv --nside 64 --mask mask.fits -o counts.html
  galdens view kappa.fits --map -o kappa.html"""
# The options for reading a survey that a plain map takes too.
_MAP_OPTIONS = (
    *("mask", "column", "frame", "ordering", "hdu"),
    *("mask_column", "mask_frame", "mask_ordering", "mask_hdu"),
)


def add_commands(subparsers: argparse._SubParsersAction) -> None:
    """Add `view`."""
    summary = "write a result, a survey or a map as a live sky, in one HTML file"
    parser = add_parser(subparsers, "view", summary, _view, _EXAMPLES)
    add_input_options(parser, several=True)
    add = parser.add_argument_group("the viewer").add_argument
    add("-o", "--output", required=True, metavar="SKY.html", help="the file to write")
    add("--map", action="store_true", help="each INPUT is a plain HEALPix map, and not counts")
    text = "a table of places to mark: lon and lat, l and b, or ra and dec, and name"
    add("--markers", metavar="TABLE", help=text)
    text = "mark the peaks and voids of the result, smoothed by a beam of this many degrees"
    add("--structures", type=float, metavar="FWHM", help=text)
    text = "open on this place, with a view this wide, in Galactic degrees"
    add("--zoom", type=float, nargs=3, metavar=("LON", "LAT", "SIDE"), help=text)
    text = "the largest size of the file; default: 20"
    add("--max-megabytes", type=float, default=20, metavar="MB", help=text)
    add("--overwrite", action="store_true", help="replace an existing file")


def _view(arguments: argparse.Namespace) -> None:
    if not arguments.output.lower().endswith((".html", ".htm")):
        raise InputError(f"a browser would not open {arguments.output}: end the name in .html.")
    if arguments.markers is not None and arguments.structures is not None:
        raise InputError("--markers and --structures both say what to mark: give one of them.")
    read = input_files(arguments) + ([("markers", arguments.markers)] if arguments.markers else [])
    check_distinct(read, output=arguments.output)
    check_writable(arguments.output, arguments.overwrite)

    from galdens.structures import find_structures
    from galdens.viewer.widget import explore

    subject, surveys = _read(arguments)
    markers = None
    if arguments.markers is not None:
        markers = _read_table(arguments.markers)
    elif arguments.structures is not None:
        if not hasattr(subject, "smoothed"):
            raise InputError("--structures needs the result of one tracer: give one, or use --markers.")
        markers = find_structures(subject, arguments.structures)
    options = {name: getattr(arguments, name) for name in ("frame", "zoom", "max_megabytes")}
    viewer = explore(subject, surveys, markers=markers, **options)
    viewer.save(arguments.output, overwrite=arguments.overwrite)
    say(f"Wrote {arguments.output}, {os.path.getsize(os.path.expanduser(arguments.output)) / 1e6:.1f} MB")
    if viewer.notes:
        say(f"  To keep within --max-megabytes {arguments.max_megabytes:g}, {'; '.join(viewer.notes)}.")


def _read(arguments: argparse.Namespace) -> tuple[Any, Any]:
    """What to show, and the surveys that add counts to it, if any."""
    from galdens.io.results import read_result
    from galdens.result import JointReconstruction

    if arguments.map:
        return _read_maps(arguments), None
    first, *others = arguments.input
    if not _is_result(first):
        return read_samples(arguments), None
    result = read_result(first)
    if not others:
        if len(input_files(arguments)) > 1 or arguments.nside:
            raise InputError("a result has its own mask and nside: such options are for a survey after it.")
        return result, None
    one = result[0] if isinstance(result, JointReconstruction) else result
    on_its_grid = {"input": others, "nside": arguments.nside or one.nside}
    return result, read_samples(argparse.Namespace(**vars(arguments) | on_its_grid))


def _read_maps(arguments: argparse.Namespace) -> list[Any]:
    from galdens.io.read.outside_maps import read_map

    maps = []
    for number, path in enumerate(arguments.input):
        options = reader_options(arguments, number, len(arguments.input))
        unused = [name for name, value in options.items() if value and name not in _MAP_OPTIONS]
        if unused or arguments.shells:
            raise InputError(
                f"--map shows a map as it is: leave out the option for {[*unused, 'shells'][0]}."
            )
        maps.append(read_map(path, **{name: options[name] for name in _MAP_OPTIONS}))
    return maps


def _is_result(path: str) -> bool:
    """Whether galdens wrote this file. The readers word whatever else is wrong with it."""
    from astropy.io import fits

    from galdens.io.files import quietly

    try:
        with quietly():
            return "GDFORMAT" in fits.getheader(os.path.expanduser(path))
    except Exception:  # astropy raises many kinds on a file that is not FITS
        return False


def _read_table(path: str) -> Any:
    """A small table in any format that a catalogue may have."""
    import numpy as np
    from astropy.table import Column, Table

    from galdens.io.tables import open_table
    from galdens.io.tables.angles import unit_named
    from galdens.viewer.markers import position_columns

    source = open_table(path, path, position_columns, choose=lambda tables: next(iter(tables.values())))
    positions = position_columns(source.names)
    blocks = [arrays for _, arrays in source.blocks(range(len(source.names)))]
    table = Table(meta={"frame": source.card("FRAME").lower() or None})
    for column, name in enumerate(source.names):
        if column in positions:
            numbers = np.concatenate(
                [source.numbers(block[column], column) for block in blocks] or [np.empty(0)]
            )
            stated = source.units.get(name, "")
            unit = unit_named(stated) or stated or "deg"
            table[name] = Column(numbers, unit="hourangle" if unit == "hour" else unit)
        elif all(block[column].size == len(block[0]) for block in blocks):  # and not a vector in each row
            table[name] = np.concatenate([np.ravel(block[column]) for block in blocks] or [np.empty(0)])
    return table
