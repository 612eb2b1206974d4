"""Titles, labels and legends that show a user's text, whatever it is.

matplotlib raises on text between dollar signs that is not valid mathtext, and leaves a label that starts
with an underscore out of the legend.
"""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

_SHIELD = "\u200b"  # a space of no width, which stands before a leading underscore


def drawable(text: Any) -> str:
    """The text, with escapes for the bytes of a file's name that are not UTF-8."""
    return str(text).encode("utf-8", "backslashreplace").decode()


def keep_as_text(artist: Text) -> None:
    """Draw the text as it was typed, unless its formulas are valid mathtext."""
    try:
        for line in artist.get_text().splitlines():
            if "$" in line:
                MathTextParser("path").parse(line)
    except ValueError:
        artist.set_parse_math(False)


def legend_label(name: Any) -> str:
    """The label to give an artist, so that it appears in the legend under this name."""
    label = drawable(name)
    return _SHIELD + label if label.startswith("_") else label


def add_legend(ax: Axes, **options: Any) -> None:
    """Draw the legend of artists that have a `legend_label`. `options` are those of `Axes.legend`."""
    for text in ax.legend(**options).get_texts():
        text.set_text(text.get_text().removeprefix(_SHIELD))
        keep_as_text(text)
