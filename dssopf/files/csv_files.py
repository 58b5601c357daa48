"""Writes tables that are safe to open in a spreadsheet, and reads them back exactly."""

import io
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dssopf.errors import InputError
from dssopf.files.text import read_bytes, shown

if TYPE_CHECKING:
    import pandas as pd

# A cell that already looks escaped is escaped again, so that reading can always undo it.
_FORMULA = re.compile(r"\s*'*[-=+@]")
# Semicolons and tabs too, since a spreadsheet may split on them and expose a formula.
_NEEDS_QUOTES = re.compile(r'[,";\t\r\n]')


def write_csv(table: Any, path: str | os.PathLike[str]) -> None:
    """Writes UTF-8 with floats in full and missing values empty.

    `table` is a data frame, whose named index is written too, or a dictionary of NumPy columns.
    """
    if not isinstance(table, Mapping):
        named = [name for name in table.index.names if name and name not in table.columns]
        table = table.reset_index(level=named) if named else table
    columns = [[_field(str(name)), *_fields(column)] for name, column in table.items()]
    lines = [",".join(row) or '""' for row in zip(*columns, strict=True)]
    Path(path).write_bytes("\n".join([*lines, ""]).encode("utf-8", "backslashreplace"))


def _fields(column: Any) -> list[str]:
    values = column.tolist()
    if column.dtype.kind in "fiub":
        fields = list(map(str, values))
    else:
        texts = {value: _field(value) for value in {v for v in values if isinstance(v, str)}}
        fields = [texts[v] if isinstance(v, str) else quoted(str(v)) for v in values]
    if hasattr(column, "isna"):
        missing = column.isna().to_numpy().nonzero()[0].tolist()
    else:
        missing = [row for row, value in enumerate(values) if value is None or value != value]
    for row in missing:
        fields[row] = ""
    return fields


def _field(text: str) -> str:
    return quoted("'" + text.lstrip() if _FORMULA.match(text) else text)


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def read_csv(path: Path, text_columns: Sequence[str], data: bytes | None = None) -> "pd.DataFrame":
    """Reads back what `write_csv` wrote, exactly. A name such as 0650 or NA stays a text.

    `data` is the file's content, if that has been read already.
    """
    import pandas as pd

    # Older parsers round the last digit unless they are told not to; newer ones lack the option.
    older = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
    exact = {"float_precision": "round_trip"} if older else {}
    try:
        frame = pd.read_csv(
            io.StringIO((read_bytes(path) if data is None else data).decode("utf-8-sig")),
            dtype=dict.fromkeys(text_columns, "str"),
            keep_default_na=False,
            na_values=[""],
            **exact,
        )
    except ValueError as fault:
        raise InputError(
            "bad_result", f"{shown(path)} is not as dssopf wrote it: {fault}"
        ) from None
    for name in set(text_columns) & set(frame.columns):
        frame[name] = frame[name].str.replace(r"^'(?='*[-=+@])", "", regex=True)
    return frame
