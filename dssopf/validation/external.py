"""Read somebody else's dispatch and predictions, and name every fault at once."""

import math
import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from dssopf.errors import InputError, suggest
from dssopf.files.tables import Table, TableSource, read_table
from dssopf.network.arrays import Complexes, Texts, changed
from dssopf.network.dispatch import Dispatch
from dssopf.network.grid import Grid
from dssopf.network.switching import Capacitor, Regulator
from dssopf.problem.problem import Problem
from dssopf.validation.claim import Prediction
from dssopf.validation.tables import DISPATCH_COLUMNS

RATING_TOLERANCE = 1e-4  # of the unit's kVA: other tools round their output
PHASE_LETTERS = {"a": 1, "b": 2, "c": 3}
SETTINGS = ("kw", "kvar", "tap", "states")


def raise_all(faults: list[str], code: str) -> None:
    if faults:
        raise InputError(code, "; ".join(faults))


class Names:
    """Finds an element by its name in any case, with no class where that is unambiguous."""

    def __init__(self, names: list[str] | Texts) -> None:
        self.full = dict.fromkeys(names)
        self.short: dict[str, list[str]] = {}
        for name in self.full:
            self.short.setdefault(name.partition(".")[2], []).append(name)

    def find(
        self, written: str, where: str, faults: list[str], fits: tuple[str, ...] = ("",)
    ) -> str | None:
        """`fits` holds the classes that the row's settings can belong to."""
        name = written.strip().lower()
        found = [name] if name in self.full else self.short.get(name, [])
        found = [match for match in found if match.startswith(fits)] or found
        if len(found) == 1:
            return found[0]
        if found:
            faults.append(f"{where}: '{written}' could be {' or '.join(found)}")
        else:
            faults.append(
                f"{where}: unknown element '{written}'"
                + suggest(name, self.full if "." in name else self.short)
            )
        return None


def _as_table(source: Any) -> TableSource:
    """A dictionary by element, or a data frame indexed by element, as one of columns."""
    if (
        isinstance(source, Mapping)
        and source
        and all(isinstance(row, Mapping) for row in source.values())
    ):
        keys = dict.fromkeys(key for row in source.values() for key in row)
        return {"element": list(source)} | {
            key: [row.get(key) for row in source.values()] for key in keys
        }
    return source


def read_dispatch(problem: Problem, source: Any) -> Dispatch:
    grid, devices = problem.grid, problem.grid.devices
    table = read_table(_as_table(source), required=["element"], what="the dispatch")
    known = [name.replace("_", " ") for name in DISPATCH_COLUMNS]
    strange = [name for name in table.columns if name.replace("_", " ") not in known]
    faults = [
        f"{table.label}: unknown column '{name}'{suggest(name, SETTINGS)}" for name in strange
    ]
    names = Names([*devices.name, *grid.regulators])
    base_kva = _base_kva(problem)
    numbers = [table.numbers(key, faults) for key in ("kw", "kvar", "tap", "tap_position")]
    power: dict[int, complex] = {}
    taps, states, seen = {}, {}, {}
    rows = zip(table.texts("element"), *numbers, table.texts("states"), strict=True)
    for row, (written, kw, kvar, tap, position, steps) in enumerate(rows):
        where, before = table.where(row), len(faults)
        has_power, has_tap = (
            not (math.isnan(a) and math.isnan(b)) for a, b in ((kw, kvar), (tap, position))
        )
        fits = (
            ("transformer.",)
            if has_tap
            else ("capacitor.",)
            if steps
            else ("generator.", "pvsystem.", "storage.", "load.", "capacitor.")
        )
        name = names.find(written, where, faults, fits)
        if name is None:
            continue
        if seen.setdefault(name, where) != where:
            faults.append(f"{where}: {name} is a duplicate of {seen[name].rpartition(', ')[2]}")
        for given, owners, setting in (
            (has_power, devices.index, "kw or kvar"),
            (has_tap, grid.regulators, "tap"),
            (steps, grid.capacitors, "states"),
        ):
            faults += (
                [f"{where}: {name} takes no {setting}"] if given and name not in owners else []
            )
        if len(faults) > before:
            continue
        problems: list[str] = []
        if has_power:
            i = devices.index[name]
            sign, now = devices.table_sign[i], base_kva[i]
            power[i] = complex(
                now.real if math.isnan(kw) else sign * kw,
                now.imag if math.isnan(kvar) else sign * kvar,
            )
            problems += _beyond_rating(grid, i, power[i], now)
            problems += ["takes kvar or states, not both"] if steps else []
        if has_tap:
            taps[name] = _tap(grid.regulators[name], tap, position, problems)
        if steps:
            states[name] = _states(grid.capacitors[name], steps, problems)
        faults += [f"{where}: {name} {problem}" for problem in problems]
    raise_all(faults, "bad_dispatch")
    return Dispatch(
        np.array(list(power), int), np.array(list(power.values()), complex), taps, states
    )


def _base_kva(problem: Problem) -> Complexes:
    return changed(problem.grid.devices.kva, problem.controls.device, problem.controls.base_kva)


def check_ratings(problem: Problem, dispatch: Dispatch, where: str) -> None:
    """For a dispatch that gives NaN where it asks for nothing."""
    grid, base_kva, faults = problem.grid, _base_kva(problem), []
    for i, kva in zip(dispatch.devices, dispatch.kva, strict=True):
        asked = complex(*np.nan_to_num([kva.real, kva.imag]))
        faults += [
            f"{where}: {grid.devices.name[i]} {fault}"
            for fault in _beyond_rating(grid, i, asked, base_kva[i])
        ]
    raise_all(faults, "bad_dispatch")


def _beyond_rating(grid: Grid, i: int, kva: complex, now: complex) -> list[str]:
    """What the device already does in the base state is never beyond its rating."""
    devices = grid.devices
    if not devices.live[i]:
        return ["is cut off from the source"]
    if devices.kind[i] == "load":
        return []
    slack, found = RATING_TOLERANCE * devices.rated_kva[i], []
    for value, held, low, high, unit in (
        (kva.real, now.real, devices.min_kw[i], devices.max_kw[i], "kW"),
        (kva.imag, now.imag, devices.min_kvar[i], devices.max_kvar[i], "kvar"),
    ):
        if not min(low, held) - slack <= value <= max(high, held) + slack:
            found.append(f"is asked for {value:g} {unit}, outside its {low:g} to {high:g} {unit}")
    if not found and abs(kva) > max(devices.rated_kva[i], abs(now)) + slack:
        found.append(f"is asked for {abs(kva):g} kVA, beyond its {devices.rated_kva[i]:g} kVA")
    return found


def _tap(regulator: Regulator, tap: float, position: float, problems: list[str]) -> float:
    if math.isnan(tap):
        tap = regulator.ratio(position)
    elif abs(regulator.position(tap) - position) > 0.05:
        problems.append(
            f"has tap {tap:g}, which is not tap_position {position:g}; leave one of them empty"
        )
    if not regulator.min_tap - 1e-9 <= tap <= regulator.max_tap + 1e-9 and tap != regulator.tap:
        span = f"{regulator.min_tap:g} to {regulator.max_tap:g}"
        problems.append(
            f"has tap {tap:g}, outside its ratios {span} (a position goes under tap_position)"
        )
    return tap


def _states(bank: Capacitor, text: str, problems: list[str]) -> tuple[int, ...]:
    words = re.findall(r"[^\s,;\[\]()]+", text.removesuffix(".0"))
    if len(words) != len(bank.states) or not set(words) <= {"0", "1"}:
        example = " ".join("1" * len(bank.states))
        problems.append(f"has states '{text}', but needs a 0 or 1 for each step, as in '{example}'")
        return bank.states
    return tuple(map(int, words))


def _column(
    table: Table, choices: tuple[str, ...], faults: list[str], needed: bool = True
) -> tuple[str, list[float]]:
    """The first of these columns that the table has."""
    name = next((name for name in choices if name in table), "")
    if not name and needed:
        faults.append(f"{table.label} needs one of the columns {', '.join(choices)}")
    return name, table.numbers(name or choices[0], faults)


def read_prediction(
    grid: Grid, voltages: "TableSource | None", currents: "TableSource | None"
) -> Prediction:
    prediction, faults = Prediction.blank(grid), list[str]()
    if voltages is not None:
        _read_voltages(
            grid,
            read_table(voltages, required=["bus", "node"], what="the voltages"),
            prediction,
            faults,
        )
    if currents is not None:
        table = read_table(currents, required=["element", "conductor"], what="the currents")
        _read_currents(grid, table, prediction, faults)
    if len(faults) > 20:  # thousands of rows usually share one cause
        faults[20:] = [f"and {len(faults) - 20} more faults"]
    raise_all(faults, "bad_prediction")
    return prediction


def _read_voltages(grid: Grid, table: Table, into: Prediction, faults: list[str]) -> None:
    column, values = _column(table, ("model_volts", "volts", "model_pu", "pu"), faults)
    _, degrees = _column(table, ("model_deg", "deg"), faults, needed=False)
    seen: set[int] = set()
    rows = zip(table.texts("bus"), table.texts("node"), values, degrees, strict=True)
    for row, (bus, node, value, angle) in enumerate(rows):
        name = f"{bus.lower()}.{PHASE_LETTERS.get(node.lower(), node.removesuffix('.0'))}"
        i = grid.nodes.index.get(name)
        if i is None:
            hint = suggest(name, grid.nodes.index) if len(faults) < 3 else ""
            faults.append(f"{table.where(row)}: unknown node '{name}'{hint}")
        elif i in seen:
            faults.append(f"{table.where(row)}: node {name} is a duplicate")
        else:
            seen.add(i)
            into.volts[i] = value * (grid.nodes.base_volts[i] if column.endswith("pu") else 1)
            into.degrees[i] = angle
    if column and not faults and np.isnan(into.volts).all():
        faults.append(f"{table.label}: {column} is empty")


def _read_currents(grid: Grid, table: Table, into: Prediction, faults: list[str]) -> None:
    elements = grid.elements
    _, values = _column(table, ("model_amps", "amps"), faults)
    names, seen = Names(elements.name[elements.series]), set()
    places = table.numbers("terminal", faults), table.numbers("conductor", faults)
    for row, (written, terminal, conductor, amps) in enumerate(
        zip(table.texts("element"), *places, values, strict=True)
    ):
        name = names.find(written, table.where(row), faults) if len(faults) <= 20 else None
        if name is None:
            continue
        i, terminal = elements.index[name], 1 if math.isnan(terminal) else terminal
        if terminal not in range(1, elements.terminals[i] + 1) or conductor not in range(
            1, elements.conductors[i] + 1
        ):
            faults.append(
                f"{table.where(row)}: {name} has no terminal {terminal:g}, conductor {conductor:g}"
            )
        elif (
            port := elements.first_port[i]
            + int((terminal - 1) * elements.conductors[i] + conductor - 1)
        ) in seen:
            faults.append(f"{table.where(row)}: this conductor of {name} is a duplicate")
        else:
            seen.add(port)
            into.amps[port] = amps


def is_script(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(".dss")
