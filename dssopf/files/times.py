"""Times as meters, SCADA systems and spreadsheets write them, turned into hours."""

import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, timezone
from typing import NamedTuple

from dssopf.files.delimited import key
from dssopf.files.tables import Table

_NAMES = ("time", "timestamp", "time_stamp", "datetime", "date_time", "date/time")
TIME_COLUMNS = (
    *("time_h", "hour", "date"),
    *(name + tail for name in _NAMES for tail in ("", "_(utc)", "_utc", "_(local)")),
)
FORMS = "write times as 1.25 (hours), 1:15, 6:00 PM or 2026-07-01 18:00"
SERIAL_DATES = 20_000  # a spreadsheet's number for a day of 1954
SERIAL_ADVICE = "numbers are read as hours, so write dates in full, as 2026-07-01 18:00"

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_ZONES_H = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "cet": 1, "cest": 2, "aest": 10, "aedt": 11}
_ZONES_H |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_DATE = re.compile(
    r"(?P<y1>\d{4})(?P<s>[-/.]?)(?P<m1>\d\d?)(?P=s)(?P<d1>\d\d?)(?=t\d)"
    r"|(?P<y2>\d{4})[-/.](?P<m2>\d\d?)[-/.](?P<d2>\d\d?)"
    r"|(?P<a>\d\d?)(?P<mark>[-/.])(?P<b>\d\d?)(?P=mark)(?P<y3>\d{4}|\d\d)"
    r"|(?P<d4>\d\d?)\.?[- ]?(?P<m4>[a-z]{3,9})\.?[- ]?(?P<y4>\d{4}|\d\d)"
    r"|(?P<m5>[a-z]{3,9})\.? (?P<d5>\d\d?),? (?P<y5>\d{4})",
    re.ASCII,
)
_TIME = re.compile(
    r"(?P<h>\d{1,6})(?::(?P<m>[0-5]\d)(?::(?P<s>[0-5]\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?"
    rf" ?(?P<zone>{'|'.join(_ZONES_H)})?(?:(?P<sign>[-+])(?P<zh>[01]?\d):?(?P<zm>[0-5]\d)?)?",
    re.ASCII,
)


class _Stamp(NamedTuple):
    days: tuple[date | None, date | None] | None  # with the day first, and with the month first
    hours: float  # on the clock
    offset_h: float | None  # from UTC


@dataclass(frozen=True)
class Times:
    """One interpretation of a table's times."""

    hours: list[float]  # elapsed since `midnight`
    midnight: datetime | None = None  # of the earliest date, if there are dates
    by_clock: bool = False  # written as times of day, and not as numbers
    order: str = ""  # "day" or "month": which comes first, if the spelling leaves that open
    clock_changes: tuple[int, ...] = ()  # the rows at which the offset from UTC changes


def time_columns(table: Table) -> list[str]:
    """The column of times, after the column of dates if there are both. Empty if neither."""
    if "time_h" in table:
        return ["time_h"]
    found = [name for name in table.columns if key(name) in TIME_COLUMNS]
    times = [name for name in found if name != "date"][:1]
    if "date" in found and times and len(table) and not has_date(table.texts(times[0])[0]):
        return ["date", *times]
    return times or found


def has_date(text: str) -> bool:
    return _DATE.match(text.lower()) is not None


def written_times(table: Table, columns: list[str]) -> list[str]:
    """Each row's time as one text."""
    if len(columns) == 1:
        return table.texts(columns[0])
    # A spreadsheet's date cell comes with a time of midnight.
    dates = [text.removesuffix(" 00:00:00") for text in table.texts(columns[0])]
    times = [f"{text}:00" if text.isdecimal() else text for text in table.texts(columns[1])]
    return [f"{day} {hour}" for day, hour in zip(dates, times, strict=True)]


def read_times(table: Table, columns: list[str], faults: list[str]) -> list[Times]:
    """The interpretations: two if day and month could be swapped, and none after a fault."""
    texts, name = written_times(table, columns), " and ".join(columns) or "the time"
    if "" in texts:
        faults.append(f"{table.where(texts.index(''))}: {name} is empty")
        return []
    stamps = {text: _stamp(text) for text in set(texts)}
    if len(columns) == 1 and not any(stamps[text] or ":" in text for text in stamps):
        before, hours = len(faults), table.numbers(columns[0], faults)
        return [Times(hours)] if len(faults) == before else []
    rows: list[_Stamp] = []
    for row, text in enumerate(texts):
        stamp = stamps[text]
        fault = _mismatch(stamp, rows[0] if rows else stamp) if stamp else "is not a time"
        if fault or stamp is None:
            faults.append(f"{table.where(row)}: {name} '{text}' {fault}")
            return []
        rows.append(stamp)
    if rows[0].days is None:
        return [_elapsed(rows, None, "")]
    day_first, month_first = ([row.days[i] for row in rows if row.days] for i in (0, 1))
    if None in day_first and None in month_first:
        one, other = day_first.index(None), month_first.index(None)
        faults.append(
            f"{table.where(one)}: {name} '{texts[one]}' has the month first, "
            f"but '{texts[other]}' has the day first"
        )
        return []
    if day_first == month_first or None in month_first:
        return [_elapsed(rows, day_first, "")]
    if None in day_first:
        return [_elapsed(rows, month_first, "")]
    return [_elapsed(rows, day_first, "day"), _elapsed(rows, month_first, "month")]


def _mismatch(stamp: _Stamp, first: _Stamp | None) -> str:
    if first and (stamp.days is None) != (first.days is None):
        return "differs from the first row: give a date in every row, or in none"
    if first and (stamp.offset_h is None) != (first.offset_h is None):
        return "differs from the first row: give a time zone in every row, or in none"
    return ""


def _elapsed(rows: list[_Stamp], days: list[date | None] | None, order: str) -> Times:
    numbers = [day.toordinal() for day in days if day] if days else [0] * len(rows)
    first_day = min(numbers)
    offsets_h = [row.offset_h or 0.0 for row in rows]
    utc_h = [
        24 * (number - first_day) + row.hours - offset_h
        for number, row, offset_h in zip(numbers, rows, offsets_h, strict=True)
    ]
    earliest = utc_h.index(min(utc_h))
    offset_h, midnight = offsets_h[earliest], None
    if days:
        zone = None if rows[0].offset_h is None else timezone(timedelta(hours=offset_h))
        midnight = datetime.combine(date.fromordinal(first_day), time(), zone)
    changes = tuple(i for i in range(1, len(rows)) if offsets_h[i] != offsets_h[i - 1])
    return Times([hour + offset_h for hour in utc_h], midnight, True, order, changes)


def _stamp(text: str) -> _Stamp | None:
    """None if the text is no date or time. A bare number is neither."""
    text, days = " ".join(text.lower().replace("−", "-").split()), None
    if dated := _DATE.match(text):
        days, text = _days(dated), text[dated.end() :]
        if days == (None, None) or text[:1] not in ("", " ", "t", ",", ":", "_"):
            return None
        # ISO 8601's basic form has no colons.
        text = re.sub(r"^t(\d\d)(\d\d)(\d\d)?", lambda m: ":".join(filter(None, m.groups())), text)
        text = text.lstrip(" t,:_") or "0:00"
    found = _TIME.fullmatch(text)
    if not found or not (found["m"] or found["half"]):
        return None
    hour = int(found["h"])
    if found["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if found["half"] == "p" else 0)
    seconds = round(float((found["s"] or "0").replace(",", ".")))
    hours = hour + int(found["m"] or 0) / 60 + seconds / 3600
    if days and hours > 24:
        return None
    offset_h: float | None = _ZONES_H.get(found["zone"])
    if found["sign"]:
        offset_h = int(found["zh"]) + int(found["zm"] or 0) / 60
        offset_h = -offset_h if found["sign"] == "-" else offset_h
    return _Stamp(days, hours, offset_h)


def _days(found: re.Match[str]) -> tuple[date | None, date | None]:
    if found["mark"]:
        day_first = _date(found["y3"], found["b"], found["a"])
        if found["mark"] == ".":  # no country writes dots with the month first
            return day_first, day_first
        return day_first, _date(found["y3"], found["a"], found["b"])
    form = next(n for n in "1245" if found[f"y{n}"])
    day = _date(found[f"y{form}"], found[f"m{form}"], found[f"d{form}"])
    return day, day


def _date(year: str, month: str, day: str) -> date | None:
    if not month.isdecimal():
        names = enumerate(_MONTH_NAMES.split(), 1)
        month = next((str(number) for number, name in names if name.startswith(month)), "0")
    try:
        return date(int(year) + (2000 if len(year) == 2 else 0), int(month), int(day))
    except ValueError:
        return None
