"""What commands print and draw, and the checks on where they write."""

import argparse
import os
import sys
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Self

from galdens.errors import InputError, WriteError
from galdens.io.atomic import atomic_path, check_writable, write_elsewhere

_FIGURE_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def say(text: str) -> None:
    """Print, even where the terminal's encoding lacks a character."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


class Saving:
    """Saves a run's files, in a `with` block. One that fails goes elsewhere, and costs no other.

    What was written is printed at the end, since even printing may fail. Then any failure is raised.
    """

    def __init__(self, overwrite: bool) -> None:
        self._overwrite = overwrite
        self._written: list[str] = []
        self._failures: list[str] = []

    def save(self, path: str, write: Callable[..., object], remark: str = "") -> None:
        """Call `write(path, overwrite=...)`."""
        try:
            write(path, overwrite=self._overwrite)
            self._written.append(f"Wrote {path}{remark}")
        except WriteError as error:
            try:
                outcome = f"It is saved as {write_elsewhere(partial(write, overwrite=False), path)} instead."
            except WriteError as everywhere:
                outcome = str(everywhere)
            self._failures.append(f"{error} {outcome}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        try:
            for line in self._written:
                say(line)
        finally:
            if self._failures:
                raise WriteError(" ".join(self._failures))


def check_distinct(read: Iterable[tuple[str, str]], **written: str | None) -> None:
    """Even --overwrite must not let an output replace an input, or another output."""
    roles = {os.path.realpath(os.path.expanduser(path)): role for role, path in read}
    for role, path in written.items():
        if path is not None:
            other = roles.setdefault(os.path.realpath(os.path.expanduser(path)), role)
            if other != role:
                raise InputError(f"the {role} and the {other} are the same file, {path}: rename the {role}.")


def check_figure(path: str | None, overwrite: bool) -> None:
    """Refuse, before a run, a figure that could not be saved."""
    if path is not None:
        if Path(path).suffix.lower() not in _FIGURE_FORMATS:
            raise InputError(f"cannot draw to {path}: end the figure's name in {', '.join(_FIGURE_FORMATS)}.")
        check_writable(path, overwrite)


def add_frame_option(group: argparse._ArgumentGroup) -> None:
    """Add --plot-frame."""
    text = "the coordinates of the figure's maps: Galactic, the default, or the survey's own"
    group.add_argument("--plot-frame", choices=("galactic", "survey"), default="galactic", help=text)


def draw(plot: str, subject: object, frame: str | None, path: str, arguments: argparse.Namespace) -> None:
    """Save the figure that the function `plot` of `galdens.plots` makes of a subject in this frame."""
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    from galdens import plots

    rotate = arguments.plot_frame == "galactic"
    figure = getattr(plots, plot)(subject, rotate=rotate)
    with atomic_path(path, overwrite=arguments.overwrite) as temporary:
        figure.savefig(temporary, dpi=200)
    pyplot.close(figure)
    say(f"Wrote {path}")
    if rotate and frame not in (None, "galactic"):
        say(f"  It shows the {frame} maps in Galactic coordinates. --plot-frame survey shows them unrotated.")
