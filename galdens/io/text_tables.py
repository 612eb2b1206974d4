"""The rows of a text table: numpy parses a regular block, and the csv module any other."""

import csv
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from galdens.errors import DataWarning, InputError
from galdens.io.angles import parse_angle
from galdens.io.files import corrupt, quietly
from galdens.io.tables import Block, Table
from galdens.io.text_layout import (
    BLANKS,
    COMMENT,
    RULE,
    Layout,
    Positions,
    find_layout,
    has_angles,
    open_text,
)

_BLOCK = 2**21  # characters parsed at a time


def from_text(path: Path, positions: Positions) -> Table:
    """CSV, TSV, blank-separated text, ECSV or an IPAC table. `positions` is as for `find_layout`."""
    layout = find_layout(path, positions)

    def blocks(columns: Sequence[int]) -> Iterator[Block]:
        commented: list[int] = []
        with open_text(path) as text:
            for _ in range(layout.skip):
                text.readline()
            done = layout.skip
            while lines := text.readlines(_BLOCK):
                if block := _regular(lines, done, layout, columns):
                    done += len(lines)
                else:
                    block, done = _irregular(path, lines, text, done, layout, columns, commented)
                yield block
        if commented:
            message = f"{len(commented):,} rows of {path} start like comments, and were skipped"
            warnings.warn(f"{message} (the first is line {commented[0]}).", DataWarning, stacklevel=2)

    separator = "blanks" if layout.delimiter == BLANKS else repr(layout.delimiter)
    return Table(
        str(path), f"text separated by {separator}", layout.names, layout.units, blocks, row_word="line"
    )


def _regular(lines: list[str], done: int, layout: Layout, columns: Sequence[int]) -> Block | None:
    """The block, if every line is one whole row with plain numbers in these columns."""
    text = "\n" + "".join(lines)
    if layout.edges or re.search(r"\n[ \t]*[#%/\\]", text) or text.count('"') % 2:
        return None
    if layout.delimiter != "," and "," in text:
        lines = [line.replace(",", ".") for line in lines]
    dtype = [(str(index), float if index in columns else "U1") for index in range(len(layout.names))]
    delimiter = None if layout.delimiter == BLANKS else layout.delimiter
    try:
        with quietly():
            rows = np.loadtxt(lines, dtype, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
    except ValueError:
        return None
    if len(rows) != len(lines):
        return None
    return done + 1 + np.arange(len(rows)), [rows[str(column)] for column in columns]


def _irregular(
    path: Path,
    lines: list[str],
    rest: Iterator[str],
    done: int,
    layout: Layout,
    columns: Sequence[int],
    commented: list[int],
) -> tuple[Block, int]:
    """The block as text, and the lines done: a quoted field may run on into the `rest` of the file.

    The numbers of comment lines that would pass for rows are added to `commented`.
    """
    numbers, rows, end = [], [], done + len(lines)
    source = chain(lines, rest)
    header = [layout.names[column] for column in columns]
    while done < end:
        line, done = next(source), done + 1
        number = done
        if not line.strip(" \t\n,;|\x1a\xa0") or RULE.match(line):
            continue
        if COMMENT.match(line):
            fields = layout.split(line)
            if layout.fits(fields) and has_angles(fields, columns):
                commented.append(number)
            continue
        if '"' not in line or layout.edges:
            fields = layout.split(line)
        else:
            fields, more = _quoted(path, line, source, number, layout)
            done += more
        if fields and not any(field.strip() for field in fields):
            continue
        if not layout.fits(fields):
            fields = _mended(path, fields, line, number, layout, columns)
        row = [fields[column] for column in columns]
        if [field.strip(" \ufeff") for field in row] != header:  # joined files repeat it
            numbers.append(number)
            rows.append(row)
    return (np.array(numbers, np.int64), list(np.array(rows, object).reshape(-1, len(columns)).T)), done


def _quoted(path: Path, line: str, rest: Iterator[str], number: int, layout: Layout) -> tuple[list[str], int]:
    """A row with quotes in it, and the further lines that it takes."""
    unclosed = InputError(f"{path} has a quote that is not closed on line {number}: close or remove it.")

    def lines() -> Iterator[str]:
        yield line.replace("\t", " ").strip() if layout.delimiter == BLANKS else line
        for further in rest:
            if (
                len(layout.split(further.replace('"', "")))
                == len(layout.names)
                == len(layout.split(line.replace('"', "")))
            ):
                break  # the quote would swallow whole rows
            yield further.rstrip() if layout.delimiter == BLANKS else further
        raise unclosed

    reader = csv.reader(lines(), delimiter=layout.delimiter, skipinitialspace=True)
    try:
        return next(reader), reader.line_num - 1
    except csv.Error:
        raise unclosed from None


def _mended(
    path: Path, fields: list[str], line: str, number: int, layout: Layout, columns: Sequence[int]
) -> list[str]:
    """A row with too many or too few fields, if its position is beyond doubt."""
    width, first, last = len(layout.names), min(columns), max(columns)
    angles = [parse_angle(field) is not None for field in fields]
    if (
        len(fields) < width
        and not re.search(r"\d[.,:]\d", line)
        and not any(has_angles(fields, [n]) for n in range(len(fields)))
    ):
        return [""] * width  # a remark, counted as a row with no position
    if len(fields) < width and not line.endswith("\n"):
        raise corrupt(path, f"it ends in the middle of line {number}")
    if (
        layout.delimiter == BLANKS
        and "#" in line
        and layout.fits(before := layout.split(line.partition(" #")[0]))
    ):
        return before
    if layout.delimiter == BLANKS and len(fields) == width + 4 and last == first + 1:
        joined = [" ".join(fields[start : start + 3]) for start in (first, first + 3)]
        if all(map(parse_angle, joined)):
            return [*fields[:first], *joined]
    if (
        layout.delimiter == BLANKS
        and len(fields) > width > last + 1
        and all(angles[: width - 1])
        and not angles[width - 1]
    ):
        return fields  # the last column is a name with blanks in it
    if layout.delimiter != BLANKS and len(fields) < width and last < len(fields) and first == 0:
        return fields  # empty cells at the end are left out
    raise InputError(
        f"{path} has {len(fields)} fields on line {number}, and {width} in its header: "
        "quote the values that hold the delimiter, and mark the missing ones."
    )
