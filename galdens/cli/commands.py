"""What the parsers of all the commands have in common."""

import argparse
from collections.abc import Callable
from typing import Any

Run = Callable[[argparse.Namespace], int | None]


def add_parser(
    subparsers: argparse._SubParsersAction, name: str, summary: str, run: Run, epilog: Any, **settings: Any
) -> argparse.ArgumentParser:
    """Add a command, whose help ends in `epilog`. If that is a function, it is called only for --help."""
    parser = subparsers.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=epilog,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        **settings,
    )
    parser.set_defaults(run=run, command=parser)
    return parser
