"""The rows of a text table. numpy reads a regular block of them, and csv any other, line by line."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from galdens.errors import InputError, warn
from galdens.io.files import corrupt, open_text, quietly
from galdens.io.tables.angles import parse_angle
from galdens.io.tables.layout import BLANKS, COMMENT, RULE, Layout, has_angles, has_any_angle
from galdens.io.tables.table import SAMPLE_ROWS, Block

_BLOCK = 2**21  # characters parsed at a time; a hundredth of that for the first rows, which are often sampled
_COMMENT_LINE = re.compile(r"\n[ \t]*[#%/\\]")
_COMPARED_LINES = 50  # the last line is judged by those before it, if there are at least a fifth as many
_DECIMAL = re.compile(r"\d[.,:]\d")


class TextRows:
    """One reading of some columns. The first two of those are taken to be the position."""

    def __init__(
        self,
        path: Path,
        layout: Layout,
        columns: Sequence[int],
        nulls: Mapping[str, list[str]],
        doubtful_marks: Mapping[int, str],
    ) -> None:
        self.path = path
        self.layout = layout
        self.columns = columns
        self.nulls = nulls
        # numpy would hide these from `Table.numbers`. Between commas, it fails on them by itself.
        marks = {mark for column in columns for mark in doubtful_marks.get(column, "")}
        self.doubtful_marks = marks - {layout.delimiter}
        self.lines_done = layout.skip
        self.commented: list[int] = []  # the numbers of the comments that would pass for rows
        self.blank: list[int] = []  # those of the empty lines of a single column, which may be missing values

    def blocks(self) -> Iterator[Block]:
        """The number of each row's line, and the columns."""
        last_row = 0
        last_lines: list[str] = []
        with open_text(self.path) as text:
            for _ in range(self.layout.skip):
                text.readline()
            while lines := text.readlines(self._block_size()):
                numbers, arrays = self._regular(lines) or self._irregular(lines, text)
                last_lines = (last_lines + lines[-_COMPARED_LINES:])[-_COMPARED_LINES:]
                for column, values in zip(self.columns, arrays, strict=True):
                    if self.layout.names[column] in self.nulls:
                        values[np.isin(values, self.nulls[self.layout.names[column]])] = ""
                last_row = numbers.max(initial=last_row)
                yield numbers, arrays
        self._warn_of_skipped_lines(last_row)
        self._warn_if_cut_short(last_lines)

    def _block_size(self) -> int:
        return _BLOCK if self.lines_done > self.layout.skip + SAMPLE_ROWS else _BLOCK // 100

    def _regular(self, lines: list[str]) -> Block | None:
        """The block, if every line is one whole row with plain numbers in these columns."""
        layout = self.layout
        text = "\n" + "".join(lines)
        if layout.spans or _COMMENT_LINE.search(text) or text.count('"') % 2:
            return None
        if any(mark in text and re.search(rf"\d[{mark}]\d{{3}}\b", text) for mark in self.doubtful_marks):
            return None
        if layout.delimiter != "," and "," in text:  # decimal commas
            lines = [line.replace(",", ".") for line in lines]
        dtype = [(str(index), float if index in self.columns else "U1") for index in range(len(layout.names))]
        delimiter = None if layout.delimiter == BLANKS else layout.delimiter
        try:
            with quietly():
                rows = np.loadtxt(lines, dtype, comments=None, delimiter=delimiter, quotechar='"', ndmin=1)
        except ValueError:
            return None
        if len(rows) != len(lines):
            return None
        numbers = self.lines_done + 1 + np.arange(len(rows))
        self.lines_done += len(rows)
        return numbers, [rows[str(column)] for column in self.columns]

    def _irregular(self, lines: list[str], rest: Iterator[str]) -> Block:
        """The block as text. A quoted field may run on into the `rest` of the file."""
        numbers: list[int] = []
        rows: list[list[str]] = []
        header = [self.layout.names[column] for column in self.columns]
        source = chain(lines, rest)
        end = self.lines_done + len(lines)
        while self.lines_done < end:
            line = next(source)
            self.lines_done += 1
            number = self.lines_done
            if self._is_no_row(line, number, among_rows=bool(rows)):
                continue
            fields = self._fields(line, source, number)
            if fields is None:
                continue
            row = [fields[column] for column in self.columns]
            if [field.strip(" \ufeff") for field in row] != header:  # joined files repeat it
                numbers.append(number)
                rows.append(row)
        return np.array(numbers, np.int64), list(np.array(rows, object).reshape(-1, len(self.columns)).T)

    def _is_no_row(self, line: str, number: int, *, among_rows: bool) -> bool:
        """Whether a line is empty, a rule or a comment. Those that may hide a row are noted."""
        layout = self.layout
        if len(layout.names) == 1 and not line.strip(' \t\n,;"\xa0'):
            self.blank.append(number)
        if not line.strip(" \t\n,;|\x1a\xa0"):
            return True
        if RULE.match(line):
            row_of_nulls = among_rows and set(layout.split(line)) == {"---"}
            return not row_of_nulls
        if re.match(r"#Table\s", line):  # as VizieR starts each
            raise InputError(
                f"{self.path} holds several tables (see line {number}): save the catalogue alone."
            )
        if not COMMENT.match(line):
            return False
        fields = layout.split(line)
        if layout.fits(fields) and has_angles(fields, self.columns[:2]):
            self.commented.append(number)
        return True

    def _fields(self, line: str, rest: Iterator[str], number: int) -> list[str] | None:
        """A field for each column, or None if all are empty."""
        layout = self.layout
        quoted = '"' in line and not layout.spans
        fields = self._quoted(line, rest, number) if quoted else layout.split(line)
        if fields and not any(field.strip() for field in fields):
            return None
        if layout.spans and not fields and (_DECIMAL.search(line) or re.search(r"\d +\d", line)):
            raise InputError(
                f"line {number} of {self.path} is out of line with the columns of its header: align it."
            )
        return fields if layout.fits(fields) else self._mended(fields, line, number)

    def _quoted(self, line: str, rest: Iterator[str], number: int) -> list[str]:
        """A row with quotes in it, which may take further lines."""
        layout = self.layout
        blanks = layout.delimiter == BLANKS
        unclosed = InputError(
            f"{self.path} has a quote that is not closed on line {number}: close or remove it."
        )

        def is_whole_row(text: str) -> bool:
            return len(layout.split(text.replace('"', ""))) == len(layout.names)

        def lines() -> Iterator[str]:
            yield line.replace("\t", " ").strip() if blanks else line
            for further in rest:
                if is_whole_row(line) and is_whole_row(further):
                    break  # the quote would swallow them
                yield further.rstrip() if blanks else further
            raise unclosed

        reader = csv.reader(lines(), delimiter=layout.delimiter, skipinitialspace=True)
        try:
            fields = next(reader)
        except csv.Error:
            raise unclosed from None
        self.lines_done += reader.line_num - 1
        return fields

    def _mended(self, fields: list[str], line: str, number: int) -> list[str]:
        """A row with too many or too few fields, if its position is beyond doubt."""
        width = len(self.layout.names)
        short = len(fields) < width
        if short and not _DECIMAL.search(line) and not has_any_angle(fields):
            return [""] * width  # a remark, counted as a row with no position
        if short and not line.endswith("\n"):
            raise corrupt(self.path, f"it ends in the middle of line {number}")

        if self.layout.delimiter == BLANKS:
            mended = self._mended_between_blanks(fields, line)
            if mended is not None:
                return mended
        elif short and max(self.columns) < len(fields) and min(self.columns[:2]) == 0:
            return fields  # empty cells at the end are left out
        raise InputError(
            f"{self.path} has {len(fields)} fields on line {number}, and {width} in its header: "
            "quote the values that hold the delimiter, and mark the missing ones."
        )

    def _mended_between_blanks(self, fields: list[str], line: str) -> list[str] | None:
        width = len(self.layout.names)
        before_comment = self.layout.split(line.partition(" #")[0])
        if "#" in line and self.layout.fits(before_comment):
            return before_comment

        first = min(self.columns[:2])
        if len(fields) == width + 4 and max(self.columns[:2]) == first + 1:  # 12 30 49.4 +12 23 28
            joined = [" ".join(fields[start : start + 3]) for start in (first, first + 3)]
            if all(parse_angle(angle) for angle in joined):
                return [*fields[:first], *joined, *fields[first + 6 :]]

        if len(fields) > width > max(self.columns) + 1:
            numbers_first = all(parse_angle(field) for field in fields[: width - 1])
            if numbers_first and not parse_angle(fields[width - 1]):
                return fields  # the last column is a name with blanks in it
        return None

    def _warn_of_skipped_lines(self, last_row: int) -> None:
        if self.commented:
            warn(
                f"{len(self.commented):,} rows of {self.path} start like comments, and were skipped "
                f"(the first is line {self.commented[0]})."
            )
        gaps = [number for number in self.blank if number < last_row]
        if gaps:
            warn(
                f"{len(gaps):,} lines of {self.path} are blank, and were skipped (the first is line "
                f"{gaps[0]}): if values are missing there, fill them in."
            )

    def _warn_if_cut_short(self, lines: Sequence[str]) -> None:
        """A file that breaks off has no last newline, and a last row that ends sooner than all the others."""
        if len(lines) <= _COMPARED_LINES // 5 or lines[-1].endswith("\n") or COMMENT.match(lines[-1]):
            return
        *others, last = map(self.layout.split, lines)
        whole = [row for row in others if len(row) == len(self.layout.names)]
        if not whole or not re.search(r"\d", lines[-1]):
            return

        def ends_sooner(fields: slice) -> bool:
            return _extent(last[fields]) < min(_extent(row[fields]) for row in whole)

        # If the field before is short too, the row was typed by hand.
        if ends_sooner(slice(None)) and (len(last) < len(self.layout.names) or not ends_sooner(slice(-1))):
            warn(
                f"{self.path} seems to break off in its last line, {lines[-1].strip()[-40:]!r}: if rows are "
                "missing, export or download it again."
            )


def _extent(fields: Sequence[str]) -> tuple[int, int, int]:
    """How far a row goes: its fields, and then the decimals of the last or, if that has none, its length."""
    last = fields[-1].strip() if fields else ""
    decimals = re.fullmatch(r"[-+\d]*[.,](.*)", last)
    return (len(fields), 1, len(decimals[1])) if decimals else (len(fields), 0, len(last))
