"""Reads one column of a scenario table as the values that its property takes."""

import math
import re
from collections.abc import Callable
from typing import TypeAlias

from dssopf.errors import listing, suggest
from dssopf.files.numbers import read_number
from dssopf.files.tables import Table
from dssopf.studies.properties import Takes

# A text is as the engine must read it. None is an empty cell.
Value: TypeAlias = float | str | None

_SWITCHES = dict.fromkeys(("yes", "y", "true", "t", "on", "1"), "yes")
_SWITCHES |= dict.fromkeys(("no", "n", "false", "f", "off", "0"), "no")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?", re.ASCII)
_NAME = re.compile(r"[^\s,=!@\"'()\[\]{}]+(?: [^\s,=!@\"'()\[\]{}]+)*")
_BUS = re.compile(r"[^.]+(?:\.\d+)*", re.ASCII)

_NOT_NEGATIVE = (lambda x: x >= 0, "must not be negative")
_POSITIVE = (lambda x: x > 0, "must be above 0")
_PER_UNIT = (lambda x: 0 < x <= 2, "must be in per unit, above 0 and at most 2")
_RANGES: dict[str, tuple[Callable[[float], bool], str]] = {
    **dict.fromkeys(("load_mult", "pmpp", "kwrated", "kwhrated", "kwhstored"), _NOT_NEGATIVE),
    **dict.fromkeys(("kva", "normamps", "emergamps"), _NOT_NEGATIVE),
    **dict.fromkeys(("kv", "basekv", "length", "phases", "wdg"), _POSITIVE),
    **dict.fromkeys(("source_pu", "pu", "tap"), _PER_UNIT),
    "irradiance": (lambda x: 0 <= x <= 2, "must be in kW/m², from 0 to 2"),
    "pf": (lambda x: 0 < abs(x) <= 1, "must be from -1 to 1, and not 0"),
    "%stored": (lambda x: 0 <= x <= 100, "must be from 0 to 100"),
}


class _BadCellError(Exception):
    """Carries the end of a sentence about the cell."""


def read_column(table: Table, column: str, takes: Takes, faults: list[str]) -> list[Value]:
    """A value for each row. A bad cell adds a fault, and reads as empty."""
    key = column.rpartition(".")[2]
    # Where a cell need not be one number, failing to be one is no fault.
    numbers = table.numbers(column, faults if takes.kind in ("number", "whole") else [])
    values: list[Value] = []
    for row, (text, number) in enumerate(zip(table.texts(column), numbers, strict=True)):
        try:
            values.append(_value(key, takes, text.lower(), number) if text else None)
        except _BadCellError as fault:
            faults.append(f"{table.where(row)}: {column} {text!r} {fault}")
            values.append(None)
    return values


def _value(key: str, takes: Takes, text: str, number: float) -> Value:
    if takes.kind in ("number", "whole"):
        return None if math.isnan(number) else _in_range(key, takes, number)
    if takes.kind in ("numbers", "several"):
        return _list(text, number, 2 if takes.kind == "several" else 1)
    if takes.kind == "states":
        states = _unbracketed(text).replace(",", " ").split()
        if not states or set(states) - {"0", "1"}:
            raise _BadCellError("must be 0 or 1 for each step")
        return f"[{' '.join(states)}]"
    if takes.kind in ("bus", "name"):
        if not _NAME.fullmatch(text) or (takes.kind == "bus" and not _BUS.fullmatch(text)):
            raise _BadCellError(f"is not the name of a {''.join(takes.words) or 'bus'}")
        return text
    word = str(int(number)) if re.fullmatch(r"\d[.,]0+", text) and number < 10 else text
    if takes.kind == "switch":
        if word not in _SWITCHES:
            raise _BadCellError("must be yes or no")
        return _SWITCHES[word]
    if word not in takes.words:
        raise _BadCellError(
            f"must be one of {listing(takes.words, 12)}{suggest(word, takes.words)}"
        )
    return word


def _in_range(key: str, takes: Takes, number: float) -> float:
    if takes.kind == "whole" and not (number.is_integer() and abs(number) < 2**31):
        raise _BadCellError("must be a whole number")
    if key in _RANGES and not _RANGES[key][0](number):
        raise _BadCellError(_RANGES[key][1])
    return number + 0.0


def _list(text: str, number: float, least: int) -> Value:
    items = _unbracketed(text).replace("|", " | ").replace(", ", " ").split()
    bare = text == _unbracketed(text)
    if bare and len(items) == 1 and least == 1 and not math.isnan(number):
        return number
    # `300 300` and `1,234` could each be one number or two.
    doubtful = bare and read_number(text) is not None
    if doubtful or not all(item == "|" or _NUMBER.fullmatch(item) for item in items):
        items = []
    if len(items) < least:
        raise _BadCellError("must be numbers in brackets, set apart by spaces, such as [1 1.05]")
    return f"[{' '.join(items)}]"


def _unbracketed(text: str) -> str:
    return text[1:-1] if text[0] + text[-1] in ("[]", "()") else text
