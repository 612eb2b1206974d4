"""`galdens joint` and `galdens many`, which take several surveys."""

import argparse

from galdens.cli.inputs import count_samples, input_files, read_samples, reader_options
from galdens.cli.keywords import describe_keywords
from galdens.cli.outputs import check_distinct, say
from galdens.cli.reconstruct import METHOD_NAMES, add_command
from galdens.cli.results import add_result_options, check_outputs, write_outputs
from galdens.cli.running import add_run_options, run_keywords, running
from galdens.errors import InputError

_JOINT_EXAMPLES = """examples:
  galdens joint red.fits blue.fits --mask red_mask.fits blue_mask.fits -o joint.fits
  galdens joint galaxies.fits --nside 64 --mask mask.fits --shells Z 0 0.1 0.2 \\
      -o joint.fits --sacc bands.sacc"""
_MANY_EXAMPLE = """example:
  galdens many mocks/*.fits --mask mask.fits --method bands -p edges [2,10,20,40,65] -o bands.ecsv"""


def add_commands(subparsers: argparse._SubParsersAction) -> None:
    """Add `joint` and `many`."""
    summary = "sample the joint posterior of several tracers or tomographic bins that share no galaxy"
    parser = add_command(subparsers, "joint", summary, _joint, _joint_epilog, several=True)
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
    with running(arguments, "joint") as services:
        result = sample_joint(read_samples(arguments), **keywords, **services)
    write_outputs(arguments, result, redshifts)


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
