"""Splits delimited text into rows of cells, and finds the header among a table's rows."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from itertools import chain, islice
from typing import Any, NamedTuple

from dssopf.errors import InputError

Cell = str | float  # a float was a number in its source, and needs no parsing
Row = tuple[int, list[Cell]]  # the row number that the user sees, and the cells

HEADER_WITHIN = 100
_DELIMITERS = "\t;|,"  # a tie goes to the one least likely to stand inside a cell
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)
_GUARDED = re.compile(r"'+[-=+@]")
_DAY_ZERO = datetime(1899, 12, 31)  # a spreadsheet holds a time of 24:00 as the day after this


class Sheet(NamedTuple):
    """The rows that are not empty, read as they are needed."""

    rows: Iterator[Row]
    delimiter: str = ""
    name: str = ""


def key(name: Cell) -> str:
    """Equal for column names that differ only in case, spaces and underscores."""
    return "_".join(str(name).lower().replace("_", " ").split())


class Header(NamedTuple):
    """The column names by which a table's header is told from the titles above it."""

    required: Sequence[str]
    optional: Sequence[str] = ()

    def find(self, top: Sequence[Row]) -> int | None:
        """The header's place among a table's first rows."""
        if self.required:
            wanted = set(map(key, self.required))
            found = [i for i, (_, cells) in enumerate(top) if wanted <= set(map(key, cells))]
            # A title may be the very name of the one required column.
            return next((i for i in found if len(top[i][1]) > 1), found[0] if found else None)
        rows = [cells for _, cells in top]
        if self.is_named(top):
            # Of equal matches take the last, since a line such as `Date,1 July` may precede the
            # header.
            known = set(map(key, self.optional))
            best = max(rows[::-1], key=lambda row: (len(known & set(map(key, row))), len(row)))
            return rows.index(best)
        # A row with numbers is data, so the header is the widest row above the first of those.
        data = next((i for i, cells in enumerate(rows) if any(map(_numeric, cells))), len(rows))
        widths = [len(cells) for cells in rows[: max(data, 1)]]
        if not widths:
            return None
        widest = [i for i, width in enumerate(widths) if width == max(widths)]
        return widest[-1] if data < len(rows) and max(widths) == 1 else widest[0]

    def is_named(self, top: Sequence[Row]) -> bool:
        """Whether known names mark the header, so that it need not be told by its shape."""
        if self.required:
            return self.find(top) is not None
        known = set(map(key, self.optional))
        return bool(known) and any(not known.isdisjoint(map(key, cells)) for _, cells in top)


def from_text(pieces: Callable[[], Iterable[str]], header: Header, label: str) -> Sheet:
    """Rows of delimited text. The delimiter is the one that shows the header and splits most.

    `pieces` gives the text from its start, in pieces of whole lines.
    """

    def lines() -> Iterator[str]:
        for piece in pieces():
            if piece:
                yield from (line + "\n" for line in piece.removesuffix("\n").split("\n"))

    if declared := _DECLARED.match(next(lines(), "")):
        rest = chain(["\n"], islice(lines(), 1, None))
        return Sheet(_rows(rest, declared[1], label), declared[1])

    def merit(delimiter: str) -> tuple[bool, bool, int]:
        top = list(islice(_rows(lines(), delimiter, label, check=False), HEADER_WITHIN))
        found, named = header.find(top), header.is_named(top)
        split = sum(len(cells) > 1 for _, cells in top)
        if found is None or len(top[found][1]) > 1:
            return named, found is not None, split
        return named, named, 0

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    if not merits[best][0] and _is_aligned(_words(lines()), header):
        return Sheet(_words(lines()), " ")
    # In one column, a comma is part of the cell.
    return Sheet(_rows(lines(), best, label), best if merits[best][2] else "")


def cell(value: Any) -> Cell:
    """A value from a workbook or from memory, as trimmed text or a number."""
    if isinstance(value, float):
        return "" if value != value else float(value)
    if isinstance(value, str):
        return value.strip()
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if type(value).__name__ in ("datetime64", "timedelta64"):  # nanoseconds would become an int
        return cell(value.astype(f"{type(value).__name__}[us]").tolist())
    if hasattr(value, "tolist"):  # NumPy
        return cell(value.tolist())
    if isinstance(value, list | tuple):
        return " ".join(str(item) for item in value)
    if isinstance(value, datetime) and value.year == 1900 and not value.tzinfo:
        value -= _DAY_ZERO
    if isinstance(value, timedelta) and value.days >= 0:
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(value)


def unguarded(text: str) -> str:
    """The text without the quote that `write_csv` adds to stop it running as a formula."""
    return text[1:] if _GUARDED.match(text) else text


def trimmed(cells: list[Cell]) -> list[Cell]:
    """A row without its trailing empty cells."""
    while cells and cells[-1] == "":
        cells.pop()
    return cells


def _numeric(value: Cell) -> bool:
    return isinstance(value, float) or re.fullmatch(r"[-+]?[\d.,]+", value) is not None


def _rows(lines: Iterable[str], delimiter: str, label: str, check: bool = True) -> Iterator[Row]:
    # An end marker follows the text. It comes back as its own row unless a quote is left open.
    reader = csv.reader(chain(lines, ["\x01"]), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells == ["\x01"]:
                return
            if cells and cells[-1].endswith("\x01"):
                break
            texts = map(str.strip, cells)
            if row := trimmed([*(map(unguarded, texts) if "'" in "".join(cells) else texts)]):
                yield line, row
            line = reader.line_num + 1
    except csv.Error:
        pass
    if check:
        raise InputError("bad_table", f"{label}, row {line}: a quote is opened and never closed")


def _words(lines: Iterable[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        if words := line.split():
            yield number, [*map(unguarded, words)]


def _is_aligned(rows: Iterator[Row], header: Header) -> bool:
    """Whether spaces set the columns apart, and no row has a gap that would shift its cells."""
    top = list(islice(rows, HEADER_WITHIN))
    found = header.find(top)
    if found is None or not header.is_named(top):
        return False
    return all(len(cells) == len(top[found][1]) for _, cells in chain(top[found:], rows))
