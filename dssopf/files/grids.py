"""Splits delimited text and workbooks into rows of cells, and finds the header among them."""

import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from dssopf.errors import InputError, install_advice

Cell = str | float  # a float was a number in its source, and needs no parsing
Row = tuple[int, list[Cell]]  # the row's number as its owner sees it, and its cells

HEADER_WITHIN = 100
_DELIMITERS = "\t;|,"  # a tie goes to the one least likely to stand inside a cell
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*\n', re.IGNORECASE)


class Grid(NamedTuple):
    """The rows that are not empty."""

    rows: list[Row]
    delimiter: str = ""
    sheet: str = ""


def key(name: Cell) -> str:
    """Equal for column names that differ only in case, spaces and underscores."""
    return "_".join(str(name).lower().replace("_", " ").split())


def find_header(rows: Sequence[Row], required: Sequence[str]) -> int | None:
    """The first row with every required column or, if none is required, the first full one."""
    top = [cells for _, cells in rows[:HEADER_WITHIN]]
    wanted = set(map(key, required))
    if wanted:
        found = [i for i, cells in enumerate(top) if wanted <= set(map(key, cells))]
        # A title may be the very name of the one required column.
        return next((i for i in found if len(top[i]) > 1), found[0] if found else None)
    # A row with numbers in it is data, so the header is the widest row above the first of those.
    data = next((i for i, cells in enumerate(top) if any(map(_numeric, cells))), len(top))
    widths = [len(cells) for cells in top[: max(data, 1)]]
    if not widths:
        return None
    widest = [i for i, width in enumerate(widths) if width == max(widths)]
    return widest[-1] if data < len(top) and max(widths) == 1 else widest[0]


def from_text(text: str, required: Sequence[str], label: str) -> Grid:
    """Rows of delimited text. The delimiter is the one that shows the header and splits most."""
    if declared := _DECLARED.match(text):
        text = "\n" + text[declared.end() :]
        return Grid(list(_rows(text, declared[1], label)), declared[1])

    def merit(delimiter: str) -> tuple[bool, int]:
        top = list(islice(_rows(text, delimiter, label, check=False), HEADER_WITHIN))
        found = find_header(top, required)
        split = sum(len(cells) > 1 for _, cells in top)
        if found is None or len(top[found][1]) > 1:
            return found is not None, split
        return bool(required), 0

    merits = {delimiter: merit(delimiter) for delimiter in _DELIMITERS}
    best = max(merits, key=merits.__getitem__)
    if required and not merits[best][0] and (aligned := _aligned(text, required)):
        return aligned
    # In one column, a comma is part of the cell.
    return Grid(list(_rows(text, best, label)), best if merits[best][1] else "")


def from_workbook(data: bytes, required: Sequence[str], label: str) -> Grid:
    """Rows of the one visible sheet that holds the table."""
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            "missing_dependency",
            f"reading {label} needs openpyxl. Save it as CSV, or {install_advice('xlsx')}",
        ) from None
    grids = []
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            values, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
                for computed in (True, False)
            )
            for sheet, twin in zip(values.worksheets, formulas.worksheets, strict=True):
                if sheet.sheet_state != "visible":
                    continue
                sheet.reset_dimensions()  # some writers state too small a size
                twin.reset_dimensions()
                pairs = zip(sheet.iter_rows(), twin.values, strict=True)
                # A formula that was never computed shows as its text, not as an empty cell.
                cells = (
                    [
                        cell(c.value if c.value is not None or c.data_type == "str" else formula)
                        for c, formula in zip(row, written, strict=True)
                    ]
                    for row, written in pairs
                )
                rows = [(n, row) for n, row in enumerate(map(trimmed, cells), 1) if row]
                grids.append(Grid(rows, sheet=sheet.title))
    except Exception as error:  # a damaged archive can raise nearly anything
        raise InputError(
            "bad_table", f"{label} is not a readable xlsx workbook; save it as xlsx or CSV"
        ) from error
    fitting = [grid for grid in grids if find_header(grid.rows, required) is not None]
    if len(fitting) > 1:
        sheets = ", ".join(f"'{grid.sheet}'" for grid in fitting)
        raise InputError("ambiguous_table", f"{label} has the table on sheets {sheets}; keep one")
    return fitting[0] if fitting else max(grids, key=lambda g: len(g.rows), default=Grid([]))


def cell(value: object) -> Cell:
    """A value from a workbook or from memory, as trimmed text or a number."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float):
        return "" if value != value else float(value)
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if hasattr(value, "tolist"):  # NumPy
        return cell(value.tolist())
    if isinstance(value, list | tuple):
        return " ".join(str(item) for item in value)
    return str(value)


def trimmed(cells: list[Cell]) -> list[Cell]:
    """A row without its trailing empty cells."""
    while cells and cells[-1] == "":
        cells.pop()
    return cells


def _numeric(value: Cell) -> bool:
    return isinstance(value, float) or re.fullmatch(r"[-+]?[\d.,]+", value) is not None


def _rows(text: str, delimiter: str, label: str, check: bool = True) -> Iterator[Row]:
    # The mark after the text comes back as a row of its own unless a quote is left open.
    lines = io.StringIO(f"{text}\n\x01")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells == ["\x01"]:
                return
            if cells and cells[-1].endswith("\x01"):
                break
            if row := trimmed([value.strip() for value in cells]):
                yield line, row
            line = reader.line_num + 1
    except csv.Error:
        pass
    if check:
        raise InputError("bad_table", f"{label}, row {line}: a quote is opened and never closed")


def _aligned(text: str, required: Sequence[str]) -> Grid | None:
    """Columns set apart by spaces, if no row has a gap that would shift its cells."""
    lines = enumerate(text.split("\n"), 1)
    rows: list[Row] = [(n, [*line.split()]) for n, line in lines if line.strip()]
    header = find_header(rows, required)
    if header is None or len({len(cells) for _, cells in rows[header:]}) > 1:
        return None
    return Grid(rows, " ")
