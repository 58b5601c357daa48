"""Numbers as people write them, with no guess where a comma or point could mean two things."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

_PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_COMMA = re.compile(r"[-+]?\d*,\d+(?:[eE][-+]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?", re.ASCII)
_NOT_SIMPLE = re.compile(r"[^-+\d.,eE\0]|,(?!\d)", re.ASCII)
_PROOF = re.compile(r"\0(?![-+]?[1-9]\d{0,2}[.,]\d{3}\0)[^\0.,]*+[.,]", re.ASCII)
_OTHER = {".": ",", ",": "."}


class Reading(NamedTuple):
    """A number, and what its spelling shows about the decimal and thousands separators."""

    value: float  # with an ambiguous separator taken as the decimal one
    decimal: str = ""  # the decimal mark, if the spelling proves it
    grouping: str = ""  # the thousands mark, if the spelling proves it
    doubtful: str = ""  # the ambiguous separator in 1,234 or 1.234


def read_number(text: str) -> Reading | None:
    """What a cell says, or None if it is not a finite number."""
    text = text.replace("−", "-")
    if either := _EITHER.fullmatch(text):
        return Reading(float(text.replace(",", ".")), doubtful=either[1])
    if _PLAIN.fullmatch(text):
        reading = Reading(float(text), "." if "." in text else "")
    elif _COMMA.fullmatch(text):
        reading = Reading(float(text.replace(",", ".")), ",")
    elif grouped := _GROUPED.fullmatch(text):
        value = float(text.replace(grouped[1], "").replace(",", "."))
        reading = Reading(value, grouped[2] or _OTHER.get(grouped[1], ""), grouped[1])
    else:
        return None
    return reading if math.isfinite(reading.value) else None


def decimal_marks(readings: Iterable[Reading | None]) -> set[str]:
    """The decimal marks that some cell proves."""
    return {reading.decimal for reading in readings if reading and reading.decimal}


class SimpleColumn(NamedTuple):
    values: list[float]  # NaN for an empty cell
    mark: str  # the one mark that its cells use, if any
    proven: bool  # some cell shows that the mark is the decimal one


def read_simple_column(cells: Sequence[str | float]) -> SimpleColumn | None:
    """All cells at once, if none needs a closer look. Ten times as fast as `read_number`."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    joined = "\0".join(["", *texts, ""])
    marks = [mark for mark in ".," if mark in joined]
    if len(marks) > 1 or _NOT_SIMPLE.search(joined):
        return None
    if marks == [","]:
        cells = [cell.replace(",", ".") if isinstance(cell, str) else cell for cell in cells]
    try:
        values = [math.nan if cell == "" else float(cell) for cell in cells]
    except ValueError:
        return None
    if any(map(math.isinf, values)):
        return None
    return SimpleColumn(values, "".join(marks), bool(marks and _PROOF.search(joined)))
