"""`galdens reconstruct` and `galdens inspect`."""

import argparse


def add_commands(subparsers: argparse._SubParsersAction) -> None:
    """Add the commands."""
