"""The flags of a SACC file, for every command that writes one."""

import argparse
import os
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

from galdens.cli.inputs import column_and_edges
from galdens.cli.outputs import Saving
from galdens.errors import InputError, warn

if TYPE_CHECKING:
    from galdens.io.redshifts import Distribution
    from galdens.spectra.bands import Bands

# The share of a tomographic bin's n(z) that should lie between its edges. A spectroscopic bin has all of it
# there, but for the table's steps. A photometric one may rightly have less, as the warning says.
_LEAST_INSIDE = 0.8
_RESCALED = "In that file each bandpower is divided by the sum of its window, as likelihood codes expect."


def add_sacc_options(parser: argparse.ArgumentParser) -> None:
    """Add --sacc, and the flags that say what goes into its file."""
    add = parser.add_argument_group("bandpowers for a likelihood code").add_argument
    add("--sacc", metavar="FILE", help="write them as SACC: HDF5 if FILE ends in .hdf5, and otherwise FITS")
    add(
        "--sacc-data-type",
        choices=("standard", "cl_00"),
        help="default: standard, the names that firecrown reads; Cosmotheka reads cl_00",
    )
    add(
        "--redshifts",
        action="append",
        metavar="FILE",
        help="a table of z, or its bin edges, and each tracer's dN/dz; or repeat it for each tracer",
    )
    add(
        "--redshifts-column",
        action="append",
        metavar="NAME",
        help="a tracer's column of dN/dz, if the table leaves a choice; repeat it for each tracer",
    )
    add("--redshifts-hdu", metavar="HDU", help="as --hdu, for the table of redshifts")


def redshift_files(arguments: argparse.Namespace) -> list[tuple[str, str]]:
    """The role and the path of each n(z) file."""
    return [("redshifts", path) for path in arguments.redshifts or ()]


def read_distributions(arguments: argparse.Namespace, tracers: int) -> "list[Distribution] | None":
    """Each tracer's n(z), if given. Call this before the run, so that a bad table costs no time."""
    needs = {
        "sacc_data_type": "sacc",
        "redshifts": "sacc",
        "redshifts_column": "redshifts",
        "redshifts_hdu": "redshifts",
    }
    for option, needed in needs.items():
        if getattr(arguments, option) is not None and getattr(arguments, needed) is None:
            raise InputError(f"--{option.replace('_', '-')} needs --{needed}: give that too, or drop it.")
    if arguments.redshifts is None:
        return None
    for path in arguments.redshifts:
        if not os.path.lexists(os.path.expanduser(path)):
            raise InputError(
                f"{path} does not exist: --redshifts takes a file with a table of z and dN/dz, and not a "
                "column of the catalogue."
            )

    distributions = _read_tables(
        arguments.redshifts, tracers, arguments.redshifts_column, arguments.redshifts_hdu
    )
    if getattr(arguments, "shells", None):
        _warn_if_out_of_order(distributions)
        _warn_if_outside_bins(distributions, *column_and_edges(arguments))
    return distributions


def _read_tables(
    paths: list[str], tracers: int, columns: list[str] | None, hdu: str | None
) -> "list[Distribution]":
    from galdens.io.redshifts import read_redshifts

    if len(paths) == 1:
        return read_redshifts(paths[0], tracers, columns=columns, hdu=hdu)
    if len(paths) != tracers:
        raise InputError(
            f"--redshifts is given more than once, and the number of tracers is {tracers}: "
            "give one table for all, or one for each."
        )
    if columns is not None and len(columns) != tracers:
        raise InputError(f"--redshifts-column names {len(columns)} columns: give one for each file.")
    distributions = []
    for i, path in enumerate(paths):
        distributions += read_redshifts(path, 1, columns=columns and [columns[i]], hdu=hdu)
    return distributions


def _warn_if_out_of_order(distributions: "list[Distribution]") -> None:
    """Tomographic bins rise in redshift. Bins of another quantity need not, so this is no error."""
    for near, far in pairwise(distributions):
        if far.mean < near.mean:
            warn(
                f"{near.origin} has a mean redshift of {near.mean:.3g}, and goes to the bin before that of "
                f"{far.origin}, with {far.mean:.3g}: if that is wrong, order them with --redshifts-column."
            )


def _warn_if_outside_bins(distributions: "list[Distribution]", column: str, edges: list[float]) -> None:
    """The whole catalogue's n(z), given for one of its bins, would make the theory far too low."""
    for distribution, (low, high) in zip(distributions, pairwise(edges), strict=False):
        if not low < min(high, distribution.z[-1]):  # the bins are of another quantity, such as a magnitude
            continue
        inside = distribution.share_between(low, high)
        if inside < _LEAST_INSIDE:
            warn(
                f"only {inside:.0%} of {distribution.origin} lies in its tomographic bin, {low:g} ≤ {column} "
                f"< {high:g}: give the n(z) of that bin alone, or ignore this if {column} is photometric."
            )


def write_sacc_file(
    arguments: argparse.Namespace, bands: "Bands", distributions: "list[Distribution] | None", saving: Saving
) -> None:
    """Write the file of --sacc, and say which n(z) each tracer has."""
    remarks = [f"  {_RESCALED}"]
    for i, each in enumerate(distributions or ()):
        remarks.append(f"n(z) of tracer {i}: {each.origin}, with a mean redshift of {each.mean:.4g}")
    data_type = arguments.sacc_data_type or "standard"
    write = partial(bands.write_sacc, redshifts=distributions, data_type=data_type)
    saving.save(arguments.sacc, write, "".join(f"\n{line}" for line in remarks))
