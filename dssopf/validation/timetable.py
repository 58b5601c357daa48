"""Read somebody else's tables over a horizon, step by step."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from dssopf.errors import InputError, listing, suggest
from dssopf.files.tables import Table, read_table
from dssopf.files.times import (
    FORMS,
    SERIAL_ADVICE,
    SERIAL_DATES,
    TIME_COLUMNS,
    Times,
    read_times,
    time_columns,
    written_times,
)
from dssopf.network.arrays import Floats
from dssopf.network.dispatch import Dispatch
from dssopf.network.grid import Grid
from dssopf.problem.clock import Clock
from dssopf.problem.problem import Problem
from dssopf.validation import external
from dssopf.validation.claim import Prediction
from dssopf.validation.predictions import is_bus, read_prediction

TIME_TOLERANCE = 0.05  # of a step: spreadsheets round a third of an hour


def _by_step(
    source: Any, key: str, what: str, clock: Clock, is_name: Callable[[str], bool]
) -> list[Table]:
    table = read_table(source, required=[key], optional=TIME_COLUMNS, what=what, is_name=is_name)
    columns = time_columns(table)
    if not columns:
        subject = what if table.label == what else f"{table.label} ({what})"
        hint = suggest("time_h", table.columns)
        message = f"{subject} has no column 'time_h'{hint}; found {listing(table.columns, 8)}"
        raise InputError("missing_column", message)
    step = _steps(table, columns, clock) if len(table) else np.zeros(0, int)
    counts = np.bincount(step, minlength=clock.steps)
    order = np.argsort(step, kind="stable")
    return table.parts([rows.tolist() for rows in np.split(order, np.cumsum(counts)[:-1])])


def _steps(table: Table, columns: list[str], clock: Clock) -> Any:
    """The step of each row. If its times are ambiguous, the horizon decides."""
    faults, texts = list[str](), written_times(table, columns)
    if "" in texts:
        where = table.where(texts.index(""))
        raise InputError("bad_time", f"{where}: no step ends at ''; give every row its time")
    readings = read_times(table, columns, faults)
    if faults:
        raise InputError("bad_time", f"{'; '.join(faults[:10])}; {FORMS}")
    ends_h = clock.edges_h[1:]
    places = [
        (hours - ends_h[0]) / clock.step_h
        for times in readings
        for hours in _on_the_clock(times, clock)
    ]
    nearest = [np.clip(place.round(), 0, clock.steps - 1).astype(int) for place in places]
    misses = [abs(a - b) > TIME_TOLERANCE for a, b in zip(places, nearest, strict=True)]
    best = min(range(len(places)), key=lambda i: misses[i].sum())
    step = nearest[best]
    rule = (
        f"{columns[-1]} is the hour at which a step ends: here from {ends_h[0]:g} "
        f"to {ends_h[-1]:g} in steps of {clock.step_h:g}"
    )
    if readings[0].midnight and clock.midnights:
        rule += f", counted from the profiles' first day, {clock.midnights[0]:%d %B %Y}"
    counts = np.bincount(step[~misses[best]], minlength=clock.steps)
    if readings[0].by_clock:
        rule += _clock_change(counts, ends_h, clock)
    elif readings[0].hours[0] > max(SERIAL_DATES, ends_h[-1]):
        rule += f"; {SERIAL_ADVICE}"
    if misses[best].any():
        row = int(misses[best].argmax())
        raise InputError("bad_time", f"{table.where(row)}: no step ends at '{texts[row]}'; {rule}")
    if not counts.all():
        missing = listing(f"{end_h:g}" for end_h in ends_h[counts == 0])
        raise InputError("bad_time", f"{table.label} has no row for {missing} h; {rule}")
    for other, missed in zip(nearest, misses, strict=True):
        if not missed.any() and (other != step).any():
            row = int((other != step).argmax())
            message = f"day and month are ambiguous in '{texts[row]}'; write dates as 2026-07-01"
            raise InputError("bad_time", f"{table.where(row)}: {message}")
    return step


def _on_the_clock(times: Times, clock: Clock) -> list[Floats]:
    """The hours that these times could be on the horizon's clock."""
    hours, first_end_h = np.array(times.hours), clock.edges_h[1]
    if not times.by_clock:
        return [hours]
    if times.midnight and clock.midnights:
        own = times.midnight
        # Where only one of the tables names its zone, both are taken to have it.
        gaps = (
            own - start if own.tzinfo and start.tzinfo else own.date() - start.date()
            for start in clock.midnights
        )
        return [hours + gap.total_seconds() / 3600 for gap in gaps]
    if times.midnight:
        return [hours + 24 * round((first_end_h - hours.min()) / 24)]
    # Times of day run on past midnight, if the first row shows that they mark the steps' ends.
    days = round((first_end_h - hours[0]) / 24)
    starts_right = abs(hours[0] + 24 * days - first_end_h) <= TIME_TOLERANCE * clock.step_h
    if starts_right and hours.max() <= 24 and clock.hours <= 24:
        return [hours + 24 * (days + (hours < hours[0]))]
    return [hours]


def _clock_change(counts: Any, ends_h: Floats, clock: Clock) -> str:
    """The tail of a message, if just one hour has no rows, or twice the rows of the others."""
    usual = np.median(counts)
    for odd, state in ((counts == 0, "is missing"), (counts == 2 * usual, "is repeated")):
        steps = np.flatnonzero(odd)
        one_hour = len(steps) * clock.step_s == 3600 and np.ptp(steps) == len(steps) - 1
        if usual and one_hour and steps[0] > 0 and steps[-1] < clock.steps - 1:
            return (
                f"; the hour from {ends_h[steps[0]]:g} h {state}: if that is a clock change, "
                "give each time its offset from UTC, as in 2026-10-25 02:00+01:00"
            )
    return ""


def read_rows(grid: Grid, source: Any, what: str, clock: Clock) -> list[Table]:
    """Each step's rows of a table that names elements."""
    is_name = partial(external.is_element, grid)
    return _by_step(external.as_table(source), "element", what, clock, is_name)


def read_dispatches(problems: Sequence[Problem], source: Any, clock: Clock) -> list[Dispatch]:
    parts = read_rows(problems[0].grid, source, "the dispatch", clock)
    dispatches = [external.dispatch_of(*pair) for pair in zip(problems, parts, strict=True)]
    # A gap could mean "as at the last step" or "as in the script", so it is not guessed at.
    names = problems[0].grid.devices.name
    settings = [
        {
            *(f"the power of {name}" for name in names[dispatch.devices]),
            *(f"the {control.column} of {name}" for control, name, _ in dispatch.each_setting()),
        }
        for dispatch in dispatches
    ]
    every = set[str]().union(*settings)
    for end_h, own in zip(clock.edges_h[1:], settings, strict=True):
        if lacking := listing(sorted(every - own)):
            message = f"{parts[0].label} sets {lacking} at some steps, and not at {end_h:g} h"
            raise InputError("bad_dispatch", f"{message}; give each at every step")
    return dispatches


def read_predictions(grid: Grid, voltages: Any, currents: Any, clock: Clock) -> list[Prediction]:
    parts: list[Sequence[Table | None]] = [
        [None] * clock.steps if source is None else _by_step(source, key, what, clock, is_name)
        for source, key, what, is_name in (
            (voltages, "bus", "the voltages", partial(is_bus, grid)),
            (currents, "element", "the currents", partial(external.is_element, grid)),
        )
    ]
    return [read_prediction(grid, *pair) for pair in zip(*parts, strict=True)]
