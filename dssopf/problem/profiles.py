"""Multipliers and prices over a horizon, from a table or the study."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from dssopf.errors import InputError, suggest
from dssopf.files.delimited import key
from dssopf.files.tables import Table, read_table
from dssopf.files.times import TIME_COLUMNS, has_date, read_times, time_columns
from dssopf.network.arrays import Floats
from dssopf.network.grid import Grid
from dssopf.network.names import matching
from dssopf.problem.clock import Clock
from dssopf.problem.intervals import Intervals, read_intervals
from dssopf.problem.study import Study

SHORTHANDS = {"load_mult": "load", "irradiance": "pvsystem", "source_pu": "vsource"}
PRICES = ("price_per_kwh", "price")
KNOWN_COLUMNS = (*SHORTHANDS, *PRICES, *TIME_COLUMNS)
MOST_FAULTS = 10


@dataclass(frozen=True)
class Profiles:
    """A value for each step."""

    by_class: Mapping[str, Floats] = field(default_factory=dict)
    by_elements: tuple[tuple[tuple[str, ...], Floats], ...] = ()
    price_per_kwh: Floats | None = None
    notes: tuple[str, ...] = ()
    midnights: tuple[datetime, ...] = ()  # as in Clock


def make_profiles(grid: Grid, study: Study, clock: Clock) -> Profiles:
    price = None
    if study.prices_per_kwh is not None:
        edges_h = clock.edges_of(len(study.prices_per_kwh), "prices_per_kwh")
        price = clock.averaged(edges_h, np.array(study.prices_per_kwh))
    if study.profiles is None:
        return Profiles(price_per_kwh=price)

    table = read_table(study.profiles, required=(), optional=KNOWN_COLUMNS, what="the profiles")
    intervals = _intervals(table, clock)
    columns = [column for column in table.columns if key(column) not in TIME_COLUMNS]
    by_class, by_elements, faults = {}, [], list[str]()
    for column in columns:
        if len(faults) >= MOST_FAULTS:
            break
        name, values = key(column), _filled(table, column, faults)
        if intervals.newest_first:
            values = values[::-1]
        values = clock.averaged(intervals.edges_h, values)
        if name in PRICES and price is not None:
            faults.append(f"{table.label}: prices are given twice, here and in the study")
        elif name in PRICES:
            price = values
        elif name in SHORTHANDS:
            by_class[SHORTHANDS[name]] = values
            if name != "source_pu" and SHORTHANDS[name] not in grid.devices.kind:
                faults.append(f"{table.label}: the feeder has no {SHORTHANDS[name]} for '{column}'")
            if (values < 0).any() and name != "load_mult":
                faults.append(f"{table.label}: {column} cannot be negative")
        else:
            by_elements.append((_elements(grid, table.label, column, faults), values))
    if not columns:
        faults.append(f"{table.label} has no column besides the time")
    if faults:
        raise InputError("bad_profiles", "; ".join(faults[:MOST_FAULTS]))
    return Profiles(by_class, tuple(by_elements), price, intervals.notes, intervals.midnights)


def _intervals(table: Table, clock: Clock) -> Intervals:
    if columns := time_columns(table):
        return read_intervals(table, columns, clock)
    if len(table) > 1 and has_date(table.texts("")[0]):
        # A data frame's index. If it spans just the horizon, its hour of day does not matter.
        for times in read_times(table, [""], []):
            gaps_h = np.diff(times.hours)
            fits = len(table) in (clock.steps, clock.hours)
            if fits and np.allclose(gaps_h, clock.hours / len(table)):
                break
        else:
            return read_intervals(table, [""], clock)
    if table.columns and len(table):
        column = table.columns[0]
        if has_date(text := table.texts(column)[0]) or ":" in text:
            message = f"{table.label}: column '{column}' holds times, so name it 'time'"
            raise InputError("bad_profiles", message)
    return Intervals(clock.edges_of(len(table), table.label))


def _filled(table: Table, column: str, faults: list[str]) -> Floats:
    values = np.array(table.numbers(column, faults))
    if np.isnan(values).any() and "" in (texts := table.texts(column)):
        faults.append(f"{table.where(texts.index(''))}: {column} is empty")
    return values


def _elements(grid: Grid, label: str, column: str, faults: list[str]) -> tuple[str, ...]:
    shaped = grid.devices.name[np.isin(grid.devices.kind, ("load", "pvsystem", "generator"))]
    try:
        return tuple(shaped[matching(column, shaped, label)])
    except InputError as fault:
        near = "" if "." in column else suggest(column, KNOWN_COLUMNS)
        faults.append(f"{label}: unknown column '{column}'{near}" if near else fault.message)
        return ()
