"""The flags that say what to do with a result, checked before the run and carried out after it."""

import argparse
import os
from collections.abc import Iterable
from typing import Any

from galdens.cli.outputs import Saving, add_frame_option, check_distinct, check_figure, draw, say
from galdens.cli.sacc import add_sacc_options, read_distributions, redshift_files, write_sacc_file
from galdens.io.atomic import check_writable

_BESIDE = object()  # --plot with no file name


def add_result_options(parser: argparse.ArgumentParser) -> None:
    """Add --dipole, --edges, and the files to write."""
    group = parser.add_argument_group("output")
    add = group.add_argument
    add("-o", "--output", required=True, metavar="OUT.fits", help="the result, as HEALPix FITS")
    add("--dipole", action="store_true", help="fit the dipole beyond clustering, with the posterior")
    add("--edges", nargs="+", type=int, metavar="ELL", help="the edges of the posterior's bandpowers")
    add("--plot", nargs="?", const=_BESIDE, metavar="FIGURE", help="draw the result; default: OUT.png")
    add_frame_option(group)
    add("--overwrite", action="store_true", help="replace existing output")
    add_sacc_options(parser)


def check_outputs(arguments: argparse.Namespace, read: Iterable[tuple[str, str]], samples: int = 1) -> Any:
    """Refuse what could not be written. Returns the tracers' redshift distributions, if given."""
    if arguments.plot is _BESIDE:
        arguments.plot = os.path.splitext(arguments.output.removesuffix(".gz"))[0] + ".png"
    if arguments.dipole:
        arguments.parameter = [*arguments.parameter, ("dipole", "true")]
    if arguments.edges:
        arguments.parameter = [*arguments.parameter, ("edges", str(arguments.edges))]
    written = {"output": arguments.output, "figure": arguments.plot, "sacc": arguments.sacc}
    check_distinct([*read, *redshift_files(arguments)], **written, checkpoint=arguments.checkpoint)
    for path in (arguments.output, arguments.sacc):
        if path is not None:
            check_writable(path, arguments.overwrite)
    check_figure(arguments.plot, arguments.overwrite)
    return read_distributions(arguments, samples)


def write_outputs(arguments: argparse.Namespace, result: Any, redshifts: Any) -> None:
    """Write the files, and print the summary. `result` is of one tracer or of several."""
    from galdens.result import JointReconstruction

    with Saving(arguments.overwrite) as saving:
        saving.save(arguments.output, result.write)
        if arguments.sacc is not None:
            write_sacc_file(arguments, result.bands, redshifts, saving)
        say(result.summary())
    if arguments.plot is None:
        return
    if isinstance(result, JointReconstruction):
        draw("plot_joint", result, result[0].frame, arguments.plot, arguments)
    else:
        draw("plot_result", result, result.frame, arguments.plot, arguments)
