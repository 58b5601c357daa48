"""The largest table that dssopf reads. A year of quarter hours for 1,000 loads has 35e6 cells."""

from dssopf.errors import InputError

MAX_TABLE_BYTES = 2 * 2**30
MAX_UNPACKED_BYTES = 4 * 2**30  # of a workbook, which is a zip archive of XML
MAX_ROWS = 10_000_000
MAX_COLUMNS = 100_000
MAX_CELLS = 100_000_000


def size_fault(rows: int, columns: int) -> str:
    """The limit that a table of this size passes, in words; empty if it passes none."""
    for count, limit, unit in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (rows * columns, MAX_CELLS, "cells"),
    ):
        if count > limit:
            return f"the limit of {limit:,} {unit}"
    return ""


def check_size(label: str, rows: int, columns: int) -> None:
    if fault := size_fault(rows, columns):
        raise InputError("file_too_large", f"{label} is larger than {fault}; split it")
