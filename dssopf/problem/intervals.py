"""The interval of the horizon's clock that each row of a profile covers."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from dssopf.errors import InputError
from dssopf.files.tables import Table
from dssopf.files.times import FORMS, SERIAL_ADVICE, SERIAL_DATES, Times, read_times, written_times
from dssopf.network.arrays import Floats
from dssopf.problem.clock import Clock

JITTER = 0.02  # of the time between rows: spreadsheets round, and loggers drift
ROUNDING_H = 0.02  # by which the first time may miss a round one, as 0.33 and 23:59 do


@dataclass(frozen=True)
class Intervals:
    edges_h: Floats  # the intervals' boundaries, in rising order
    newest_first: bool = False  # the rows are in reverse order of time
    midnights: tuple[datetime, ...] = ()  # as in Clock
    notes: tuple[str, ...] = ()


def read_intervals(table: Table, columns: list[str], clock: Clock) -> Intervals:
    """From a table's column of times, or its columns of dates and times."""
    if not len(table):
        raise InputError("bad_profiles", f"{table.label} has no rows")
    faults: list[str] = []
    readings = read_times(table, columns, faults)
    if faults:
        raise InputError("bad_profiles", f"{faults[0]}; {FORMS}")
    name, texts = columns[-1] or "time", written_times(table, columns)
    readings, notes = _settle_day_and_month(readings, table, texts)
    times, hours = readings[0], _hours(readings[0])
    rows = np.arange(len(hours))
    newest_first = times.midnight is not None and hours[-1] < hours[0]
    if newest_first:
        rows, hours = rows[::-1], hours[::-1]
    gap_h = (hours[-1] - hours[0]) / (len(hours) - 1) if len(hours) > 1 else clock.step_h
    if not gap_h > 0 or abs(np.diff(hours) - gap_h).max(initial=0) > JITTER * gap_h:
        at, cause = _first_uneven(hours, [texts[row] for row in rows], times)
        message = f"{table.where(rows[at])}: {name} must rise in equal steps, but {cause}"
        raise InputError("bad_profiles", message)

    gap_h = max(round(3600 * gap_h), 1) / 3600
    first_h = round(hours[0] / gap_h * 20) / 20 * gap_h
    if abs(first_h - hours[0]) > ROUNDING_H:
        first_h = hours[0]
    starts_h = first_h + gap_h * np.arange(len(hours) + 1)
    # Times mark the ends of their intervals, unless they start at 0 or only fit as the starts.
    fit_as_starts = np.allclose(starts_h[[0, -1]], clock.edges_h[[0, -1]], rtol=0, atol=1e-9)
    begins = fit_as_starts or hours[0] == 0 or (times.by_clock and starts_h[0] == 0)
    edges_h = starts_h if begins else starts_h - gap_h
    reading = f"each {name} is taken as the {'start' if begins else 'end'} of its row's interval"
    if times.midnight:
        zone = f" in {times.midnight.tzname()}" if times.midnight.tzinfo else ""
        reading += f", and hour 0 is midnight{zone} on the day of '{texts[rows[0]]}'"
        if edges_h[0] < -1e-9:
            raise InputError(
                "bad_profiles",
                f"{table.where(rows[0])}: '{texts[rows[0]]}' could start or end its interval of "
                f"{gap_h:g} h; give local times, with an interval that starts at midnight",
            )
    if edges_h[0] > clock.edges_h[0] + 1e-9 or edges_h[-1] < clock.edges_h[-1] - 1e-9:
        covered = f"{table.label} covers {edges_h[0]:g} to {edges_h[-1]:g} h ({reading})"
        needed = f"the horizon runs from {clock.edges_h[0]:g} to {clock.edges_h[-1]:g} h"
        advice = "set start_hour and hours to fit"
        if not times.by_clock and hours[0] > SERIAL_DATES:
            advice = SERIAL_ADVICE
        raise InputError("bad_profiles", f"{covered}, and {needed}; {advice}")
    for row in times.clock_changes[:2]:
        notes.append(f"the clocks change at '{texts[row]}', and hours count the time that passes")
    return Intervals(
        edges_h,
        bool(newest_first),
        tuple(found.midnight for found in readings if found.midnight),
        tuple(f"in the profiles, {note}" for note in (reading, *notes)),
    )


def _hours(times: Times) -> Floats:
    """Times of day that have no date run on past midnight."""
    hours = np.array(times.hours)
    if times.by_clock and times.midnight is None and hours.max() <= 24:
        hours[1:] += 24 * np.cumsum(np.diff(hours) <= -12)
    return hours


def _settle_day_and_month(
    readings: list[Times], table: Table, texts: list[str]
) -> tuple[list[Times], list[str]]:
    """Choose between day-first and month-first dates, with a note if a choice was made."""
    if readings[0].hours == readings[-1].hours:
        return readings, []
    # Rows within the day show where one day runs into the next. Daily rows might be monthly ones.
    nearest = min(readings, key=lambda times: np.ptp(times.hours))
    if abs(np.diff(nearest.hours)).max() < 24:
        note = f"dates are read with the {nearest.order} first, so that the days follow each other"
        return [nearest], [note]
    row = int(np.argmax(np.diff(readings[0].hours) != np.diff(readings[1].hours))) + 1
    raise InputError(
        "bad_profiles",
        f"{table.where(row)}: day and month are ambiguous in '{texts[row]}', and the time since "
        f"'{texts[row - 1]}' depends on their order; write dates as 2026-07-01",
    )


def _first_uneven(hours: Floats, texts: list[str], times: Times) -> tuple[int, str]:
    """The first time that is out of step, and what is wrong with it."""
    gaps_h = np.diff(hours)
    rising = np.sort(gaps_h[gaps_h > 0])
    usual_h = rising[(len(rising) - 1) // 2] if len(rising) else np.inf
    excess_h = gaps_h - usual_h
    uneven = np.flatnonzero((gaps_h <= 0) | (abs(excess_h) > JITTER * usual_h))
    at = int(uneven[0] if len(uneven) else abs(excess_h).argmax())
    before, after = texts[at], texts[at + 1]
    if gaps_h[at] <= 0 and hours[at + 1] in hours[: at + 1]:
        cause = f"'{after}' is repeated"
    elif gaps_h[at] <= 0:
        cause = f"'{after}' comes after '{before}'"
    elif excess_h[at] > 0:
        cause = f"there is a gap of {excess_h[at]:.4g} h between '{before}' and '{after}'"
    else:
        cause = f"'{after}' is only {gaps_h[at]:.4g} h after '{before}'"
    zoned = times.midnight is not None and times.midnight.tzinfo is not None
    if times.by_clock and not zoned and abs(abs(excess_h[at]) - 1) < JITTER:
        cause += (
            "; if that is a clock change for daylight saving, keep to standard time "
            "or give each time its offset from UTC, as in 2026-10-25 02:00+01:00"
        )
    return at + 1, cause
