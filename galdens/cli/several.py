"""`galdens joint` and `galdens many`, which take several surveys."""

import argparse

from galdens.cli.inputs import column_and_edges, count_samples, input_files, read_samples, reader_options
from galdens.cli.keywords import describe_keywords
from galdens.cli.outputs import check_distinct, say
from galdens.cli.reconstruct import METHOD_NAMES, add_command
from galdens.cli.results import add_result_options, check_outputs, write_outputs
from galdens.cli.running import add_run_options, run_keywords, running
from galdens.errors import InputError

_JOINT_EXAMPLES = """examples:
  galdens joint red.fits blue.fits --mask red_mask.fits blue_mask.fits -o joint.fits
  galdens joint galaxies.fits --nside 64 --mask mask.fits --shells Z 0 0.1 0.2 \\
      -o joint.fits --sacc bands.sacc
  galdens joint galaxies.fits --nside 16 --mask mask.fits --distances \\
      --shells Z $(seq 0.002 0.0025 0.047) -o volume.fits --plot"""
_MANY_EXAMPLE = """example:
  galdens many mocks/*.fits --mask mask.fits --method bands -p edges [2,10,20,40,65] -o bands.ecsv"""


def add_commands(subparsers: argparse._SubParsersAction) -> None:
    """Add `joint` and `many`."""
    summary = "sample the joint posterior of several tracers or tomographic bins that share no galaxy"
    parser = add_command(subparsers, "joint", summary, _joint, _joint_epilog, several=True)
    add = parser.add_argument_group("shells in depth").add_argument
    text = "tie the tracers, as shells, by one P(k): their edges in Mpc/h, or none to take them from --shells"
    add("--distances", nargs="*", type=float, metavar="EDGE", help=text)
    text = "of the flat ΛCDM that turns the redshifts of --shells into distances; default: 0.31"
    add("--omega-matter", type=float, metavar="OMEGA", help=text)
    add_run_options(parser)
    add_result_options(parser)

    summary = "run a method on each of many surveys, and tabulate their bandpowers"
    parser = add_command(subparsers, "many", summary, _many, _MANY_EXAMPLE)
    group = add_run_options(parser, checkpoint=False)
    text = "default: posterior; bands measures the bandpowers and their errors with no MCMC"
    group.add_argument("--method", choices=(*METHOD_NAMES, "bands"), default="posterior", help=text)
    text = "the table; a rerun skips the surveys that it holds"
    parser.add_argument_group("output").add_argument(
        "-o", "--output", required=True, metavar="OUT.ecsv", help=text
    )


def _joint_epilog() -> str:
    from galdens import sample_joint

    return f"{describe_keywords({'joint': sample_joint})}\n\n{_JOINT_EXAMPLES}"


def _joint(arguments: argparse.Namespace) -> None:
    count = count_samples(arguments)
    if count < 2:
        raise InputError(
            "joint needs several tracers: give two inputs or more, or --shells with three edges or more."
        )
    redshifts = check_outputs(arguments, input_files(arguments), count)

    from galdens import sample_joint

    keywords = run_keywords(arguments, sample_joint, "joint")
    distances = _distances(arguments, keywords.get("distances"), count)
    if distances is not None:
        keywords["distances"] = distances
    with running(arguments, "joint") as services:
        result = sample_joint(read_samples(arguments), **keywords, **services)
    write_outputs(arguments, result, redshifts)


def _distances(arguments: argparse.Namespace, as_parameter: object, shells: int) -> list[float] | None:
    """The edges in Mpc/h that the flags give, if any. They are checked before anything is read."""
    from galdens.distances import OMEGA_MATTER, check_distances, comoving_distance

    from_redshifts = arguments.distances == []
    if arguments.omega_matter is not None and not from_redshifts:
        raise InputError("--omega-matter turns redshifts into distances: give --distances with no edges too.")
    if as_parameter is not None and arguments.distances is not None:
        raise InputError("both --distances and -p distances are given: keep one.")
    distances = as_parameter if arguments.distances is None else arguments.distances
    if distances is None:
        return None
    if arguments.sacc is not None:
        raise InputError(
            "a run with --distances has no bandpowers: drop --sacc, and measure the shells that you want "
            "with galdens bands."
        )
    if from_redshifts:
        if arguments.shells is None:
            raise InputError("--distances has no edges: give them in Mpc/h, or give redshifts with --shells.")
        omega_matter = OMEGA_MATTER if arguments.omega_matter is None else arguments.omega_matter
        distances = comoving_distance(column_and_edges(arguments)[1], omega_matter)
    edges = check_distances(distances, shells).tolist()
    say(f"Distances: {' '.join(f'{edge:.4g}' for edge in edges)} Mpc/h")
    return edges


def _many(arguments: argparse.Namespace) -> int:
    from galdens import run_many
    from galdens.batch.many import RUNS
    from galdens.cli.keywords import parse_keywords

    check_distinct(input_files(arguments), output=arguments.output)
    edges = [pair for pair in arguments.parameter if pair[0] == "edges"]  # every method has them here
    keywords = parse_keywords(
        RUNS[arguments.method], [pair for pair in arguments.parameter if pair not in edges]
    )
    keywords |= parse_keywords(run_many, edges) | {"rng": arguments.seed, "workers": arguments.workers}
    with running(arguments, arguments.method, "survey") as services:
        table = run_many(
            arguments.input,
            arguments.method,
            output=arguments.output,
            read=reader_options(arguments),
            **keywords,
            **services,
        )
    problems = {row["survey"]: row for row in table if row["status"] != "ok"}
    for name, row in problems.items():
        say(f"{name}: {row['status']}: {row['message']}")
    say(f"Wrote {arguments.output}")
    return int(any(row["status"] == "failed" for name, row in problems.items() if name in arguments.input))
