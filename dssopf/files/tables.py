"""Reads dispatch, voltage and scenario tables from files, data frames and dictionaries."""

import copy
import math
import os
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import ExitStack, closing, contextmanager
from functools import cached_property
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, TypeAlias

from dssopf.errors import InputError, listing, suggest
from dssopf.files import delimited, limits
from dssopf.files.columns import Column
from dssopf.files.delimited import Cell, Header, Row, Sheet, key
from dssopf.files.numbers import Reading, decimal_marks, read_number, read_simple_column
from dssopf.files.text import opened, read_pieces, shown, tidy
from dssopf.files.workbooks import open_workbook

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any] | Table"

TOTAL = re.compile(r"(?i)(?:(?:grand |sub[- ]?)?total[es]?|sum(?:me|a)?|somme|gesamt) ?:?")

_LONGER_TOTAL = re.compile(r"(?i)totals? .+|.+ total")
_BLOCK_CELLS = 2**18
_NOTE_COLUMN = re.compile(r"(?:note|comment|remark)s?")
_STATES = frozenset({"0,0", "0,1", "1,0", "1,1"})


class Table:
    """Cells under named columns. Rows are counted from 0 and leave out empty ones.

    A first column with no name, such as a data frame's index, can be read under the name "".
    """

    def __init__(
        self, label: str, columns: Sequence[str], rows: Iterable[Row], delimiter: str
    ) -> None:
        self.label = label
        self.columns = tuple(name for name in columns if name)
        self.commented_out: list[tuple[str, str]] = []  # comments of several cells: place and text
        self._delimiter = delimiter
        self._numbers = array("q")
        stored = {i: Column() for i, name in enumerate(columns) if name or i == 0}
        self._cells = {key(columns[i]): column for i, column in stored.items()}
        rows, width = iter(rows), len(columns)
        while block := list(islice(rows, _BLOCK_CELLS // width + 1)):
            self._numbers.extend(number for number, _ in block)
            limits.check_size(label, len(self), width)
            padded = (cells + [""] * (width - len(cells)) for _, cells in block)
            for i, cells in enumerate(zip(*padded, strict=True)):
                if i in stored:
                    stored[i].extend(cells)

    def __len__(self) -> int:
        return len(self._numbers)

    def __contains__(self, column: str) -> bool:
        return bool(column) and key(column) in self._cells

    def where(self, row: int) -> str:
        """A row's location for a message, with the row number that the user sees."""
        return f"{self.label}, row {self._numbers[row]}"

    def parts(self, groups: Sequence[Sequence[int]]) -> list["Table"]:
        """A table for each group of rows. The decimal mark is decided from the whole table."""
        marks, parts = self._marks, [copy.copy(self) for _ in groups]
        cells: list[dict[str, Column]] = [{} for _ in groups]
        for name, column in self._cells.items():
            whole = column.cells()
            for own, rows in zip(cells, groups, strict=True):
                own[name] = Column([whole[row] for row in rows])
        for part, own, rows in zip(parts, cells, groups, strict=True):
            part.set_rows(array("q", [self._numbers[row] for row in rows]), own, marks)
        return parts

    def set_rows(self, numbers: "array[int]", cells: dict[str, Column], marks: set[str]) -> None:
        """Hold these rows instead, with the decimal marks of the table that they came from."""
        self._numbers, self._cells, self._marks = numbers, cells, marks

    def texts(self, column: str) -> list[str]:
        """A column's cells, trimmed. A column that is absent reads as empty."""
        return [_text(value) for value in self._column(column)]

    def numbers(self, column: str, faults: list[str]) -> list[float]:
        """A column's numbers. Empty cells are NaN; so are bad ones, which also add a fault."""
        cells = self._column(column)
        simple = read_simple_column(cells)
        if simple and (simple.proven or not simple.mark or self._is_decimal(simple.mark, set())):
            return simple.values
        readings = [_reading(value) for value in cells]
        marks = decimal_marks(readings)
        grouping = {reading.grouping for reading in readings if reading}
        values = []
        for row, (value, reading) in enumerate(zip(cells, readings, strict=True)):
            number, fault = reading.value if reading else math.nan, ""
            if reading is None:
                fault = "is not a number; write digits only, such as 12.5, or leave it empty"
                if str(value).startswith("="):
                    fault = "is a formula with no result; open and save the file in a spreadsheet"
            elif (mark := reading.doubtful) and not self._is_decimal(mark, marks):
                whole = _text(value).replace(mark, "").replace("−", "-")
                number = float(whole)
                if mark not in grouping or mark in marks:
                    fault = f"is ambiguous; write {whole} or {reading.value:.4f}"
            if fault:
                faults.append(f"{self.where(row)}: {column} '{_text(value)}' {fault}")
            values.append(math.nan if fault else number)
        return values

    def _column(self, column: str) -> list[Cell]:
        return self._cells[key(column)].cells() if key(column) in self._cells else [""] * len(self)

    def _is_decimal(self, mark: str, proven: set[str]) -> bool:
        """Whether the mark in 1,234 or 1.234 is a decimal one, given its column's other cells."""
        if proven:
            return proven == {mark}
        if self._marks:
            return self._marks == {mark}
        return mark == "." and self._delimiter != ";"

    @cached_property
    def _marks(self) -> set[str]:
        """The decimal marks in all columns of numbers. Lists such as `1,0` prove nothing."""
        marks = set()
        for name, column in self._cells.items():
            cells = [value for value in column.cells() if name and value not in _STATES]
            if simple := read_simple_column(cells):
                marks |= {simple.mark} if simple.proven else set()
            elif all(map(_reading, cells)):
                marks |= decimal_marks(map(_reading, cells))
        return marks


def is_total(text: str) -> bool:
    """Whether a text reads as the label of a row of totals."""
    return bool(TOTAL.fullmatch(text) or _LONGER_TOTAL.fullmatch(text))


def read_table(
    source: TableSource,
    *,
    required: Sequence[str],
    what: str,
    optional: Sequence[str] = (),
    is_name: Callable[[str], bool] = lambda text: False,
) -> Table:
    """Reads a csv, tsv, txt or xlsx file, a data frame or a dictionary of columns.

    Parameters
    ----------
    source
        The file's path, or the table itself.
    required
        The columns that mark the header and say what each row is about.
    what
        Names the table in messages.
    optional
        Columns that do the same, but need not be there.
    is_name
        Says whether a text such as `Total` or `# 1` is a real name. If not, its row is left out.
    """
    if isinstance(source, Table):
        if missing := [name for name in required if name not in source]:
            raise InputError("missing_column", f"{source.label} has no column '{missing[0]}'")
        return source
    header = Header(required, optional)
    with _sheet(source, header, what) as (sheet, label, lines):
        top = list(islice(sheet.rows, delimited.HEADER_WITHIN))
        if not top:
            raise InputError("empty_file", f"{label} is empty")
        found = header.find(top) if isinstance(source, str | os.PathLike) else 0
        if found is None or not set(map(key, required)) <= set(map(key, top[found][1])):
            raise _missing_columns(top, required, label, what)
        names = top[found][1]
        limits.check_size(label, max(lines - top[found][0], 0), len(names))
        columns = _column_names(names, required, label)
        read = ["" if _NOTE_COLUMN.fullmatch(name) else name for name in columns]
        comments: list[tuple[str, str]] = []
        rows = chain(top[found + 1 :], sheet.rows)
        rows_read = _without_comments(rows, names, is_name, label, comments)
        rows_read = _without_totals(rows_read, columns, header, is_name)
        rows_read = _under_names(rows_read, columns, label, sheet.delimiter)
        table = Table(label, read, rows_read, sheet.delimiter)
    table.commented_out = comments
    return table


def _column_names(names: list[Cell], required: Sequence[str], label: str) -> list[str]:
    spelling = {key(name): name for name in required}
    columns = [spelling.get(key(name)) or " ".join(_text(name).lower().split()) for name in names]
    counts = Counter(map(key, columns))
    if twice := next((name for name, count in counts.items() if name and count > 1), None):
        raise InputError("duplicate_column", f"{label} has two columns named '{twice}'; keep one")
    return columns


def _without_comments(
    rows: Iterable[Row],
    header: list[Cell],
    is_name: Callable[[str], bool],
    label: str,
    commented_out: list[tuple[str, str]],
) -> Iterator[Row]:
    """Leaves out `# comments`, Markdown fences, and the header again where files were joined."""
    for number, cells in rows:
        first = str(cells[0])
        if len(header) == 1:
            yield number, cells
        elif first.startswith("# ") and not is_name(first):
            if len(cells) > 1:
                commented_out.append((f"{label}, row {number}", first))
        elif cells not in (header, ["```"]):
            yield number, cells


def _without_totals(
    rows: Iterable[Row], columns: list[str], header: Header, is_name: Callable[[str], bool]
) -> Iterator[Row]:
    """Leave out totals, labelled in the name or time column, or else in the first cell."""
    known = set(map(key, (*header.required, *header.optional)))
    places = [i for i, name in enumerate(columns) if key(name) in known]
    if not header.required and not _NOTE_COLUMN.fullmatch(columns[0]):
        places.append(0)
    for number, cells in rows:
        labels = [cells[i] for i in places if i < len(cells) and cells[i] != ""]
        if not labels and (header.required or not _NOTE_COLUMN.fullmatch(columns[0])):
            labels = cells[:1]
        if not any(isinstance(x, str) and is_total(x) and not is_name(x) for x in labels):
            yield number, cells


def _under_names(
    rows: Iterable[Row], columns: list[str], label: str, delimiter: str
) -> Iterator[Row]:
    """Check that each cell has a column name. Only a data frame's index, first, may lack one."""
    nameless = [i for i, name in enumerate(columns) if i and not name]
    for number, cells in rows:
        stray = [cells[i] for i in nameless if i < len(cells)] + cells[len(columns) :]
        if stray := [value for value in stray if value != ""]:
            advice = ", or write decimals with a point" if delimiter in (",", "") else ""
            raise InputError(
                "bad_table",
                f"{label}, row {number}: '{_text(stray[0])}' stands under no column name; "
                f"name the column{advice}",
            )
        yield number, cells


@contextmanager
def _sheet(source: Any, header: Header, what: str) -> Iterator[tuple[Sheet, str, int]]:
    """The rows, their label in messages, and the number of lines where that is quickly known."""
    if not isinstance(source, str | os.PathLike):
        yield _from_memory(source, what), what, 0
        return
    label = shown(source)
    with opened(source, limits.MAX_TABLE_BYTES) as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(
            "bad_table", f"{label} is an old or encrypted Excel file; save it as xlsx or CSV"
        )
    if start == b"PK\x03\x04":
        with open_workbook(source, header, label) as sheet:
            yield sheet, f"{label}, sheet '{sheet.name}'" if sheet.name else label, 0
        return
    # The traceback of a fault would keep the file open, and Windows would not let it be saved.
    with ExitStack() as stack:

        def pieces() -> Iterator[str]:
            return stack.enter_context(closing(read_pieces(source, limits.MAX_TABLE_BYTES)))

        lines = sum(piece.count("\n") for piece in pieces())
        yield delimited.from_text(pieces, header, label), label, lines


def _from_memory(source: Any, what: str) -> Sheet:
    if hasattr(source, "columns") and hasattr(source, "index"):
        index = source.index
        named = [name for name in index.names if name and name not in source.columns]
        items = [(name, index.get_level_values(name)) for name in named]
        if index.names == [None] and index.dtype.kind == "M":  # dates
            items.append(("", index))
        items += source.items()
    elif isinstance(source, Mapping):
        items = list(source.items())
    else:
        raise InputError(
            "bad_table",
            f"{what} must be a file name, a DataFrame or a dict of columns, "
            f"not {type(source).__name__}",
        )
    names, columns = [], []
    for name, column in items:
        if isinstance(column, str | bytes | Mapping | set) or not hasattr(column, "__iter__"):
            raise InputError("bad_table", f"{what}: column '{name}' must be a list of values")
        names.append(delimited.cell(tidy(name) if isinstance(name, str) else name))
        columns.append(column if isinstance(column, Sized) else list(column))
    if len(set(map(len, columns))) > 1:
        sizes = ", ".join(f"{n} has {len(c)}" for n, c in zip(names, columns, strict=True))
        raise InputError("bad_table", f"{what}: columns differ in length ({sizes})")
    if not columns:
        return Sheet(iter(()))
    limits.check_size(what, len(columns[0]), len(columns))
    cells = (delimited.trimmed([*map(delimited.cell, row)]) for row in zip(*columns, strict=True))
    return Sheet(chain([(0, names)], (row for row in enumerate(cells, 1) if row[1])))


def _missing_columns(rows: list[Row], required: Sequence[str], label: str, what: str) -> InputError:
    wanted = set(map(key, required))
    top = [cells for _, cells in rows]
    likely = max(top, key=lambda cells: (len(wanted & set(map(key, cells))), len(cells) > 1))
    found = [_text(name).lower()[:40] for name in likely if name != ""]
    spare = [name for name in found if key(name) not in wanted]
    missing = [name for name in required if key(name) not in map(key, found)]
    asked = ", ".join(f"'{name}'{suggest(name, spare)}" for name in missing)
    subject = what if label == what else f"{label} ({what})"
    return InputError(
        "missing_column", f"{subject} has no column {asked}; found {listing(found, 8)}"
    )


def _text(value: Cell) -> str:
    return value if isinstance(value, str) else repr(value).removesuffix(".0")


def _reading(value: Cell) -> Reading | None:
    if isinstance(value, float):
        return Reading(value) if math.isfinite(value) else None
    return Reading(math.nan) if value == "" else read_number(value)
