"""Read somebody else's dispatch, and name every fault at once."""

import math
import os
import unicodedata
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from dssopf.controls import registry
from dssopf.controls.base import DiscreteControl
from dssopf.errors import InputError, suggest
from dssopf.files.delimited import key
from dssopf.files.tables import Table, TableSource, read_table
from dssopf.files.times import TIME_COLUMNS, time_columns
from dssopf.network.arrays import Texts
from dssopf.network.devices import UNIT_KINDS, Devices
from dssopf.network.dispatch import Dispatch
from dssopf.network.grid import Grid
from dssopf.problem.problem import Problem
from dssopf.validation.capability import base_kva, rated_ranges
from dssopf.validation.setpoints import DISPATCH_COLUMNS, PER_PHASE, columns_of

MOST_HINTS = 20  # the search for a near name is slow on a large feeder
HORIZON_COLUMNS = (*TIME_COLUMNS, "model_kwh", "opendss_kwh", "capacity_kwh")
PHASES_MISSING = (
    "has only the sum of its phases here: give validate dispatch_phases too, "
    f"or empty the column {PER_PHASE} for equal phases"
)


def raise_all(faults: list[str], code: str) -> None:
    if faults:
        raise InputError(code, "; ".join(faults))


def folded(name: str) -> str:
    """Equal for spellings that differ in case, or in how an accent is stored."""
    return unicodedata.normalize("NFC", name.strip().lower())


class Names:
    """Finds an element by its name in any case, with no class where that is unambiguous."""

    def __init__(self, names: list[str] | Texts) -> None:
        self.full = {folded(name): name for name in names}
        self.short: dict[str, list[str]] = {}
        for full, name in self.full.items():
            self.short.setdefault(full.partition(".")[2], []).append(name)

    def find(
        self, written: str, where: str, faults: list[str], fits: tuple[str, ...] = ("",)
    ) -> str | None:
        """`fits` holds the classes that the row's settings can belong to."""
        name = folded(written)
        found = [self.full[name]] if name in self.full else self.short.get(name, [])
        found = [match for match in found if match.startswith(fits)] or found
        if len(found) == 1:
            return found[0]
        if found:
            faults.append(f"{where}: '{written}' could be {' or '.join(found)}")
        elif name:
            near = self.full if "." in name else self.short
            hint = suggest(name, near) if len(faults) < MOST_HINTS else ""
            faults.append(f"{where}: unknown element '{written}'{hint}")
        else:
            faults.append(f"{where}: no element is named")
        return None


def is_element(grid: Grid, written: str) -> bool:
    """Whether some element has this name, without its class."""
    names = (*grid.devices.name, *grid.elements.name)
    return any(folded(name).partition(".")[2] == folded(written) for name in names)


def as_table(source: Any) -> TableSource:
    """A dictionary by element, a list of rows or a data frame indexed by element, as columns."""
    if hasattr(source, "columns") and source.index.names == [None]:
        named = "element" in (str(name).strip().lower() for name in source.columns)
        by_element = not named and source.index.inferred_type == "string"
        return source.rename_axis("element") if by_element else source
    rows = list(source.values()) if isinstance(source, Mapping) else source
    if not isinstance(rows, list) or not all(isinstance(row, Mapping) for row in rows):
        return source
    names = dict.fromkeys(name for row in rows for name in row)
    columns = {name: [row.get(name) for row in rows] for name in names}
    return {"element": list(source)} | columns if isinstance(source, Mapping) else columns


def read_rows(grid: Grid, source: Any, what: str) -> Table:
    """A snapshot's table, with a row for each element."""
    is_name = partial(is_element, grid)
    table = read_table(as_table(source), required=["element"], what=what, is_name=is_name)
    if times := time_columns(table):
        advice = "give its horizon with hours and step, or one snapshot without that column"
        raise InputError("bad_dispatch", f"{table.label} has {times[-1]}: {advice}")
    return table


def read_dispatch(problem: Problem, source: Any) -> Dispatch:
    return dispatch_of(problem, read_rows(problem.grid, source, "the dispatch"))


def cautions(dispatch: Dispatch) -> tuple[str, ...]:
    sets = len(dispatch.devices) or dispatch.settings
    return () if sets else ("the dispatch sets nothing: this is the base state",)


def dispatch_of(problem: Problem, table: Table) -> Dispatch:
    """Of one snapshot, or of one step's rows."""
    grid, devices = problem.grid, problem.grid.devices
    controls = registry.of_kind(DiscreteControl)
    known = {*DISPATCH_COLUMNS, *HORIZON_COLUMNS, PER_PHASE}.union(*map(columns_of, controls))
    likely = ["kw", "kvar", *(control.column for control in controls)]
    faults = [
        f"{table.label}: unknown column '{name}'{suggest(name, likely)}"
        for name in table.columns
        if key(name) not in known
    ]
    regulators = (control.name for control in grid.controllers.regulators)
    names, held_kva = (
        Names([*devices.name[~devices.is_part], *grid.elements.name, *regulators]),
        base_kva(problem),
    )
    kws, kvars = table.numbers("kw", faults), table.numbers("kvar", faults)
    is_sum = table.numbers(PER_PHASE, faults)
    cells = {control: _filled_cells(table, control, faults) for control in controls}
    owners = {control: set(control.elements(grid)) for control in controls}
    power: dict[int, complex] = {}
    settings: dict[DiscreteControl, dict[str, Any]] = {control: {} for control in controls}
    seen: dict[str, str] = {}
    for row, (written, kw, kvar) in enumerate(zip(table.texts("element"), kws, kvars, strict=True)):
        where, before = table.where(row), len(faults)
        has_power = not (math.isnan(kw) and math.isnan(kvar))
        given = [control for control in controls if row in cells[control]]
        classes = given[0].classes if given else (*UNIT_KINDS, "load", "capacitor")
        name = names.find(written, where, faults, tuple(f"{kind}." for kind in classes))
        if name is None:
            continue
        if seen.setdefault(name, where) != where:
            faults.append(f"{where}: {name} is a duplicate of {seen[name].rpartition(', ')[2]}")
        if has_power and name not in devices.index:
            faults.append(f"{where}: {name} takes no kw or kvar")
        faults += [
            f"{where}: {name} takes no {control.column}, which needs {control.applies_to}"
            for control in given
            if name not in owners[control]
        ]
        if len(faults) > before:
            continue
        problems: list[str] = []
        if has_power:
            i = devices.index[name]
            if i in devices.parts:  # the table of its phases has the setpoints, and this their sum
                power[i] = asked_kva(devices, i, kw, kvar, complex(math.nan, math.nan))
            elif is_sum[row] > 0:
                problems.append(PHASES_MISSING)
            else:
                power[i] = asked_kva(devices, i, kw, kvar, held_kva[i])
                problems += beyond_rating(problem, i, power[i], held_kva[i])
            problems += [f"takes kvar or {control.column}, not both" for control in given]
        for control in given:
            settings[control][name] = control.from_cells(grid, name, cells[control][row], problems)
        faults += [f"{where}: {name} {problem}" for problem in problems]
    raise_all(faults, "bad_dispatch")
    used = {control: own for control, own in settings.items() if own}
    return Dispatch(np.array(list(power), int), np.array(list(power.values()), complex), used)


def asked_kva(devices: Devices, i: int, kw: float, kvar: float, now: complex) -> complex:
    """The injection that a row asks for. An empty cell keeps the power that is given `now`."""
    sign = devices.table_sign[i]
    return complex(
        now.real if math.isnan(kw) else sign * kw, now.imag if math.isnan(kvar) else sign * kvar
    )


def _filled_cells(table: Table, control: DiscreteControl, faults: list[str]) -> dict[int, Any]:
    """The cells of a control's columns, by row, for the rows in which any is filled."""
    if control.is_text:
        texts = zip(*map(table.texts, control.columns), strict=True)
        return {row: list(cells) for row, cells in enumerate(texts) if any(cells)}
    numbers = np.array([table.numbers(column, faults) for column in control.columns]).T
    filled = np.flatnonzero(~np.isnan(numbers).all(axis=1)).tolist()
    return {row: numbers[row].tolist() for row in filled}


def check_ratings(problem: Problem, dispatch: Dispatch, where: str) -> None:
    """For a dispatch that gives NaN where it asks for nothing."""
    grid, held_kva, faults = problem.grid, base_kva(problem), []
    for i, kva in zip(dispatch.devices, dispatch.kva, strict=True):
        if grid.devices.live[i] or not (math.isnan(kva.real) and math.isnan(kva.imag)):
            found = beyond_rating(problem, i, kva, held_kva[i])
            faults += [f"{where}: {grid.devices.name[i]} {fault}" for fault in found]
    raise_all(faults, "bad_dispatch")


def beyond_rating(problem: Problem, i: int, kva: complex, now: complex) -> list[str]:
    grid, on_curves = problem.grid, problem.grid.controllers.inverters
    if not grid.devices.live[i]:
        return ["is cut off from the source"]
    if problem.controllers_act and on_curves and i in on_curves.device and not kva.real < 0:
        return []  # its kW is only a cap, and its inverter keeps it within its ratings
    beyond = [span for span in rated_ranges(grid.devices, i, kva, now) if span.broken]
    return [
        f"is asked for {span.value:g} {span.unit}, "
        + (
            f"beyond its {span.high:g}"
            if span.key == "kva"
            else f"outside its {span.low:g} to {span.high:g}"
        )
        + f" {span.unit}"
        for span in beyond[:1] + [span for span in beyond[1:] if span.key != "kva"]
    ]


def is_script(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(".dss")
