"""Reads dispatch, voltage and scenario tables from files, data frames and dictionaries."""

import copy
import math
import os
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

from dssopf.errors import InputError, listing, suggest
from dssopf.files import grids
from dssopf.files.grids import Cell, Grid, Row, key
from dssopf.files.numbers import Reading, decimal_marks, read_number
from dssopf.files.text import decode, read_bytes, shown

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any] | Table"

_ESCAPED = re.compile(r"'+[-=+@]")
_REMARKS = re.compile(r"(?:note|comment|remark)s?")
_STATES = frozenset({"0,0", "0,1", "1,0", "1,1"})


class Table:
    """Cells under named columns. Rows are counted from 0 and leave out empty ones."""

    def __init__(self, label: str, columns: Sequence[str], rows: list[Row], delimiter: str) -> None:
        self.label = label
        self.columns = tuple(name for name in columns if name)
        self._delimiter = delimiter
        self._numbers = [number for number, _ in rows]
        self._cells = {
            key(name): [cells[i] if i < len(cells) else "" for _, cells in rows]
            for i, name in enumerate(columns)
            if name
        }

    def __len__(self) -> int:
        return len(self._numbers)

    def __contains__(self, column: str) -> bool:
        return key(column) in self._cells

    def where(self, row: int) -> str:
        """The place of a row for a message, with the number that its owner sees."""
        return f"{self.label}, row {self._numbers[row]}"

    def part(self, rows: Sequence[int]) -> "Table":
        """These rows alone. The whole table still tells what its decimal mark is."""
        part = copy.copy(self)
        part._marks, part._numbers = self._marks, [self._numbers[row] for row in rows]
        part._cells = {name: [cells[row] for row in rows] for name, cells in self._cells.items()}
        return part

    def texts(self, column: str) -> list[str]:
        """A column's cells, trimmed. A column that is absent reads as empty."""
        return [_text(value) for value in self._column(column)]

    def numbers(self, column: str, faults: list[str]) -> list[float]:
        """A column's numbers. Empty cells are NaN; so are bad ones, which also add a fault."""
        cells = self._column(column)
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
        return self._cells.get(key(column)) or [""] * len(self)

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
        for cells in self._cells.values():
            readings = [_reading(value) for value in cells if value not in _STATES]
            if all(readings):
                marks |= decimal_marks(readings)
        return marks


def read_table(source: TableSource, *, required: Sequence[str], what: str) -> Table:
    """Reads a csv, tsv, txt or xlsx file, a data frame or a dictionary of columns.

    `required` names the columns that mark the header; `what` names the table in messages.
    """
    if isinstance(source, Table):
        if missing := [name for name in required if name not in source]:
            raise InputError("missing_column", f"{source.label} has no column '{missing[0]}'")
        return source
    header: int | None = 0
    if isinstance(source, str | os.PathLike):
        label = shown(source)
        grid = _from_file(source, required, label)
        label += f", sheet '{grid.sheet}'" if grid.sheet else ""
        header = grids.find_header(grid.rows, required)
    else:
        label = what
        grid = _from_memory(source, what)
    if not grid.rows:
        raise InputError("empty_file", f"{label} is empty")
    if header is None or not set(map(key, required)) <= set(map(key, grid.rows[header][1])):
        raise _missing_columns(grid, required, label, what)
    number, names = grid.rows[header]
    spelling = {key(name): name for name in required}
    columns = [spelling.get(key(name)) or " ".join(_text(name).lower().split()) for name in names]
    keys = [key(name) for name in columns]
    if twice := next((name for name in keys if name and keys.count(name) > 1), None):
        raise InputError("duplicate_column", f"{label} has two columns named '{twice}'; keep one")
    rows = [row for row in grid.rows[header + 1 :] if not _is_remark(row[1], names)]
    # A nameless first column is a data frame's index. Elsewhere it means that cells have shifted.
    nameless = [i for i, name in enumerate(columns) if i and not name]
    for number, cells in rows:
        stray = [cells[i] for i in nameless if i < len(cells)] + cells[len(columns) :]
        if stray := [value for value in stray if value != ""]:
            advice = ", or write decimals with a point" if grid.delimiter in (",", "") else ""
            raise InputError(
                "bad_table",
                f"{label}, row {number}: '{_text(stray[0])}' stands under no column name; "
                f"name the column{advice}",
            )
    read = ["" if _REMARKS.fullmatch(name) else name for name in columns]
    return Table(label, read, rows, grid.delimiter)


def _from_file(path: "str | os.PathLike[str]", required: Sequence[str], label: str) -> Grid:
    data = read_bytes(path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "bad_table", f"{label} is an old or encrypted Excel file; save it as xlsx or CSV"
        )
    if data.startswith(b"PK\x03\x04"):
        grid = grids.from_workbook(data, required, label)
    else:
        grid = grids.from_text(decode(data, label)[0], required, label)
    for _, cells in grid.rows:
        for i, value in enumerate(cells):
            if isinstance(value, str) and value[:1] == "'" and _ESCAPED.match(value):
                cells[i] = value[1:]  # as write_csv guards it against spreadsheets
    return grid


def _from_memory(source: Any, what: str) -> Grid:
    if hasattr(source, "columns") and hasattr(source, "index"):
        named = [name for name in source.index.names if name and name not in source.columns]
        source = source.reset_index(level=named) if named else source
    elif not isinstance(source, Mapping):
        raise InputError(
            "bad_table",
            f"{what} must be a file name, a DataFrame or a dict of columns, "
            f"not {type(source).__name__}",
        )
    names, columns = [], []
    for name, column in source.items():
        if isinstance(column, str | bytes | Mapping | set) or not hasattr(column, "__iter__"):
            raise InputError("bad_table", f"{what}: column '{name}' must be a list of values")
        names.append(grids.cell(name))
        columns.append([grids.cell(value) for value in column])
    if len(set(map(len, columns))) > 1:
        sizes = ", ".join(f"{n} has {len(c)}" for n, c in zip(names, columns, strict=True))
        raise InputError("bad_table", f"{what}: columns differ in length ({sizes})")
    cells = (grids.trimmed(list(row)) for row in zip(*columns, strict=True))
    return Grid([(0, names), *(row for row in enumerate(cells, 1) if row[1])] if names else [])


def _missing_columns(grid: Grid, required: Sequence[str], label: str, what: str) -> InputError:
    wanted = set(map(key, required))
    top = [cells for _, cells in grid.rows[: grids.HEADER_WITHIN]]
    likely = max(top, key=lambda cells: (len(wanted & set(map(key, cells))), len(cells) > 1))
    found = [_text(name).lower()[:40] for name in likely if name != ""]
    spare = [name for name in found if key(name) not in wanted]
    missing = [name for name in required if key(name) not in map(key, found)]
    asked = ", ".join(f"'{name}'{suggest(name, spare)}" for name in missing)
    subject = what if label == what else f"{label} ({what})"
    return InputError(
        "missing_column", f"{subject} has no column {asked}; found {listing(found, 8)}"
    )


def _is_remark(cells: list[Cell], header: list[Cell]) -> bool:
    """A `# comment`, a Markdown fence, or the header again where two files were joined."""
    return len(header) > 1 and (cells in (header, ["```"]) or str(cells[0]).startswith("# "))


def _text(value: Cell) -> str:
    return value if isinstance(value, str) else repr(value).removesuffix(".0")


def _reading(value: Cell) -> Reading | None:
    if isinstance(value, float):
        return Reading(value) if math.isfinite(value) else None
    return Reading(math.nan) if value == "" else read_number(value)
