"""The `galdens` command. Each subcommand imports what it needs when it runs, so that help is quick."""

import argparse
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from galdens._version import __version__
from galdens.cli import bands, course, reconstruct, several, view
from galdens.errors import InputError

__all__ = ["main"]


class _Once(argparse.Action):
    """Stores an option's value, and refuses another, which would silently replace it."""

    given = False

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        if self.given and values != getattr(namespace, self.dest):
            parser.error(f"{option_string} is given more than once, and takes only one value: keep one")
        self.given = True
        setattr(namespace, self.dest, values)


class _Parser(argparse.ArgumentParser):
    """Reports a wrong command line as it does any other bad input. Options must be spelt in full."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**{"allow_abbrev": False, **settings})
        self._negative_number_matcher = re.compile(r"(?i)-(\.?\d|inf)")  # -1e-3 and -inf are not options
        self.register("action", None, _Once)

    def format_help(self) -> str:
        epilog: Any = self.epilog
        self.epilog = epilog() if callable(epilog) else epilog
        return super().format_help()

    def error(self, message: str) -> NoReturn:
        if "required: INPUT" in message:
            message += ". Put INPUT first, or an option that takes several values takes it too"
        raise InputError(f"{message}. See {self.prog} --help.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. It returns 0, 1 if one of `many` failed, 2 for bad input, or 130 after Ctrl-C."""
    parser = _Parser(
        prog="galdens",
        description="Full-sky density maps and angular power spectra from masked galaxy counts.",
        epilog="example: galdens reconstruct counts.fits --mask mask.fits --method posterior -o density.fits",
    )
    parser.add_argument("--version", action="version", version=f"galdens {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    reconstruct.add_commands(subparsers)
    several.add_commands(subparsers)
    bands.add_commands(subparsers)
    view.add_commands(subparsers)
    course.add_commands(subparsers)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _report(f"warning: {message}")
        try:
            arguments, unknown = parser.parse_known_args(argv)
            if unknown:  # the subcommand's help is the one to point to
                arguments.command.error(f"unrecognized arguments: {' '.join(unknown)}")
            return arguments.run(arguments) or 0
        except InputError as error:
            _report(f"error: {error}")
            return 2
        except MemoryError:
            _report("error: out of memory: use a lower --nside.")
            return 2
        except KeyboardInterrupt:
            _report("interrupted")
            return 130
        except BrokenPipeError:  # the reader of our output, such as head, has left
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141


def _report(message: str) -> None:
    """One line on standard error, clear of any progress bar."""
    from tqdm import tqdm

    tqdm.write("galdens: " + " ".join(message.splitlines()), file=sys.stderr)
