"""Multipliers and prices over a horizon, from a table or the study."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dssopf.errors import InputError, suggest
from dssopf.files.grids import key
from dssopf.files.tables import Table, read_table
from dssopf.network.arrays import Floats
from dssopf.network.grid import Grid
from dssopf.problem.clock import Clock
from dssopf.problem.study import Study, matching

SHORTHANDS = {"load_mult": "load", "irradiance": "pvsystem", "source_pu": "vsource"}
TIMES = ("time_h", "hour", "time")
PRICES = ("price_per_kwh", "price")


@dataclass(frozen=True)
class Profiles:
    """A value for each step."""

    by_class: Mapping[str, Floats] = field(default_factory=dict)
    by_elements: tuple[tuple[tuple[str, ...], Floats], ...] = ()
    price_per_kwh: Floats | None = None
    notes: tuple[str, ...] = ()


def make_profiles(grid: Grid, study: Study, clock: Clock) -> Profiles:
    price = None
    if study.prices_per_kwh is not None:
        edges_h = clock.edges_of(len(study.prices_per_kwh), "prices_per_kwh")
        price = clock.averaged(edges_h, np.array(study.prices_per_kwh))
    if study.profiles is None:
        return Profiles(price_per_kwh=price)

    table, faults = _read(study.profiles), list[str]()
    known = {key(name): name for name in (*SHORTHANDS, *TIMES, *PRICES)}
    names = {column: known.get(key(column), column) for column in table.columns}
    times = [column for column, name in names.items() if name in TIMES]
    if times:
        edges_h, notes = _edges_h(table, times[0], clock)
    else:
        edges_h, notes = clock.edges_of(len(table), table.label), ()
    by_class, by_elements = {}, []
    for column, name in names.items():
        if name in TIMES:
            continue
        values = clock.averaged(edges_h, _filled(table, column, faults))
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
    if len(times) == len(names):
        faults.append(f"{table.label} has no column besides the time")
    if faults:
        raise InputError("bad_profiles", "; ".join(faults[:10]))
    return Profiles(by_class, tuple(by_elements), price, notes)


def _read(source: object) -> Table:
    """No column is required, so any known one may mark the header."""
    for marker in (*TIMES, *SHORTHANDS, *PRICES):
        try:
            return read_table(source, required=(marker,), what="the profiles")
        except InputError as fault:
            if fault.code != "missing_column":
                raise
    return read_table(source, required=(), what="the profiles")


def _filled(table: Table, column: str, faults: list[str]) -> Floats:
    values = np.array(table.numbers(column, faults))
    empty = [row for row, text in enumerate(table.texts(column)) if not text]
    faults += [f"{table.where(row)}: {column} is empty" for row in empty[:1]]
    return values


def _elements(grid: Grid, label: str, column: str, faults: list[str]) -> tuple[str, ...]:
    shaped = grid.devices.name[np.isin(grid.devices.kind, ("load", "pvsystem", "generator"))]
    try:
        return tuple(shaped[matching(column, shaped, label)])
    except InputError as fault:
        near = "" if "." in column else suggest(column, (*SHORTHANDS, *PRICES, *TIMES))
        faults.append(f"{label}: unknown column '{column}'{near}" if near else fault.message)
        return ()


def _edges_h(table: Table, column: str, clock: Clock) -> tuple[Floats, tuple[str, ...]]:
    """Times that start at 0 mark where each row begins; any others, where it ends."""
    faults: list[str] = []
    texts = table.texts(column)
    if not texts:
        raise InputError("bad_profiles", f"{table.label} has no rows")
    if any(":" in text for text in texts):
        clocks = [re.fullmatch(r"(\d+):([0-5]\d)(?::([0-5]\d))?", text) for text in texts]
        wrong = (row for row, found in enumerate(clocks) if not found)
        faults += [f"{table.where(row)}: {column} '{texts[row]}' is not a time" for row in wrong]
        times = np.array([[int(x or 0) for x in c.groups()] for c in clocks if c]).reshape(-1, 3)
        times = times @ [1, 1 / 60, 1 / 3600]
    else:
        times = _filled(table, column, faults)
    if faults:
        raise InputError("bad_profiles", f"{faults[0]}; times are hours, as 1.25 or 1:15")
    gap_h = (times[-1] - times[0]) / (len(times) - 1) if len(times) > 1 else clock.step_h
    if not gap_h > 0 or abs(np.diff(times) - gap_h).max(initial=0) > 0.02 * gap_h:
        raise InputError("bad_profiles", f"{table.label}: {column} must rise in equal steps")
    gap_h, begins = max(round(3600 * gap_h), 1) / 3600, times[0] == 0
    edges_h = (round(times[0] / gap_h * 20) / 20 - (not begins) + np.arange(len(times) + 1)) * gap_h
    reading = f"each {column} is taken as the {'start' if begins else 'end'} of its row's interval"
    if edges_h[0] > clock.edges_h[0] + 1e-9 or edges_h[-1] < clock.edges_h[-1] - 1e-9:
        covered = f"{table.label} covers {edges_h[0]:g} to {edges_h[-1]:g} h ({reading})"
        needed = f"the horizon runs from {clock.edges_h[0]:g} to {clock.edges_h[-1]:g} h"
        raise InputError("bad_profiles", f"{covered}, and {needed}")
    return edges_h, (f"in the profiles, {reading}",)
