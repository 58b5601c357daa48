"""Reads the rows of an xlsx workbook, one at a time."""

import os
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from typing import Any

from dssopf.errors import InputError, install_advice
from dssopf.files import limits
from dssopf.files.delimited import HEADER_WITHIN, Cell, Header, Row, Sheet, cell, trimmed, unguarded
from dssopf.files.text import tidy


@contextmanager
def open_workbook(path: str | os.PathLike[str], header: Header, label: str) -> Iterator[Sheet]:
    """The one visible sheet that holds the table."""
    try:
        import openpyxl
    except ImportError:
        message = f"reading {label} needs openpyxl. Save it as CSV, or {install_advice('xlsx')}"
        raise InputError("missing_dependency", message) from None
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        with _damage_named(label):
            # Given a name, openpyxl would go by its ending and not by the content.
            file = stack.enter_context(open(path, "rb"))  # noqa: PTH123
            _check_unpacked_size(zipfile.ZipFile(file), label)
            formulas, results = (
                openpyxl.load_workbook(file, read_only=True, data_only=computed)
                for computed in (False, True)
            )
        sheets, fitting = [], []
        for sheet, twin in zip(formulas.worksheets, results.worksheets, strict=True):
            if sheet.sheet_state == "visible":
                rows = _rows(sheet, twin, label)
                top = list(islice(rows, HEADER_WITHIN))
                found = Sheet(chain(top, rows), name=sheet.title)
                sheets.append((len(top), found))
                if header.find(top) is not None:
                    fitting.append((header.is_named(top), found))
        best = [found for named, found in fitting if named] or [found for _, found in fitting]
        if len(best) > 1:
            names = ", ".join(f"'{found.name}'" for found in best)
            message = f"{label} has the table on sheets {names}; keep one"
            raise InputError("ambiguous_table", message)
        longest = max(sheets, key=lambda pair: pair[0], default=(0, Sheet(iter(()))))[1]
        yield best[0] if best else longest


@contextmanager
def _damage_named(label: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged archive can raise nearly anything
        raise InputError(
            "bad_table", f"{label} is not a readable xlsx workbook; save it as xlsx or CSV"
        ) from error


def _check_unpacked_size(archive: zipfile.ZipFile, label: str) -> None:
    if sum(entry.file_size for entry in archive.infolist()) > limits.MAX_UNPACKED_BYTES:
        limit = f"the limit of {limits.MAX_UNPACKED_BYTES // 2**20:,} MB"
        raise InputError("file_too_large", f"{label} unpacks to more than {limit}; save it as CSV")


def _rows(sheet: Any, twin: Any, label: str) -> Iterator[Row]:
    """`twin` is the same sheet with its formulas' results, read only as far as needed."""
    with _damage_named(label):
        sheet.reset_dimensions()  # some writers state too small a size
        twin.reset_dimensions()
        results = enumerate(twin.iter_rows(), 1)
        for number, row in enumerate(sheet.iter_rows(), 1):
            values = [c.value for c in row]
            if any(c.data_type == "f" for c in row):
                computed = next(cells for n, cells in results if n == number)
                # A formula that was never computed shows as its text, not as an empty cell.
                values = [
                    c.value if c.value is not None or c.data_type == "str" else formula
                    for c, formula in zip(computed, values, strict=True)
                ]
            if cells := trimmed([_cell(value) for value in values]):
                yield number, cells


def _cell(value: object) -> Cell:
    return unguarded(tidy(value).strip()) if isinstance(value, str) else cell(value)
