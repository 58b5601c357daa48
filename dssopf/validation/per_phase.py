"""The table of a dispatch's phases: how it is made, and how a user's is read."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dssopf.errors import listing, suggest
from dssopf.files.delimited import key
from dssopf.files.tables import Table
from dssopf.files.times import TIME_COLUMNS
from dssopf.network.arrays import Ints, with_ground
from dssopf.network.dispatch import Dispatch, State
from dssopf.network.grid import Grid
from dssopf.network.per_phase import splittable
from dssopf.problem.problem import Problem
from dssopf.validation import external
from dssopf.validation.capability import RATING_TOLERANCE, base_kva
from dssopf.validation.horizon import Horizon
from dssopf.validation.setpoints import DISPATCH_COLUMNS, Columns, power_columns
from dssopf.validation.violations import SETPOINT_FLOOR_KVA

ASKED_COLUMNS = ("time_h", "element", "node", "to_node", "kw", "kvar")


def phase_table(
    horizon: Horizon, dispatches: Sequence[Dispatch], delivered: Sequence[State]
) -> Columns:
    """A row for each step, and each phase that has a setpoint of its own."""
    steps = []
    for k, (feeder, dispatch) in enumerate(zip(horizon.feeders, dispatches, strict=True)):
        devices, numbers = feeder.grid.devices, with_ground(feeder.grid.nodes.number)
        rows = devices.is_part[dispatch.devices]
        at = dispatch.devices[rows]
        phase = np.searchsorted(devices.phase_device, at)
        columns = {} if horizon.ends_h is None else {"time_h": np.full(len(at), horizon.ends_h[k])}
        columns |= {
            "element": devices.name[devices.whole[at]],
            "node": numbers[devices.phase_start[phase]],
            "to_node": numbers[devices.phase_end[phase]],
        }
        powers = dispatch.kva[rows], delivered[k].device_kva[at], feeder.base.device_kva[at]
        steps.append(columns | power_columns(devices, at, *powers))
    return {name: np.concatenate([step[name] for step in steps]) for name in steps[0]}


def file_beside(dispatch: Any) -> Path | None:
    """The file of phases that lies beside a dispatch's file, as dssopf writes the two."""
    if not isinstance(dispatch, str | os.PathLike):
        return None
    file = Path(dispatch).expanduser()
    beside = file.parent / f"{file.stem}_phases{file.suffix}"
    return beside if beside.is_file() else None


def named_devices(horizon: Horizon, tables: Sequence[Table]) -> Ints:
    """The devices that a user's table of phases names. `tables` holds each step's rows."""
    known = {*ASKED_COLUMNS, *DISPATCH_COLUMNS, *TIME_COLUMNS} - {"tap", "states", "tap_position"}
    faults = [
        f"{tables[0].label}: unknown column '{name}'{suggest(name, ASKED_COLUMNS)}"
        for name in tables[0].columns
        if key(name) not in known
    ]
    grid = horizon.feeder.grid
    names, able = external.Names(grid.devices.name), splittable(grid, horizon.controllers_active)
    places = {text: t.where(row) for t in tables for row, text in enumerate(t.texts("element"))}
    found = set()
    for written, where in places.items():
        if name := names.find(written, where, faults):
            found.add(i := grid.devices.index[name])
            if not able[i]:
                need = "a live load or unit with several phases, which regulates no voltage"
                faults.append(f"{where}: {name} takes no setpoints by phase, which need {need}")
    external.raise_all(faults, "bad_dispatch")
    return np.array(sorted(found), int)


def with_phases(problem: Problem, dispatch: Dispatch, table: Table) -> Dispatch:
    """The dispatch with one step's rows of a table of phases, in place of the whole devices.

    `dispatch` gives each of those the kW and kvar that its own table states, or NaN.
    """
    devices, held_kva, faults = problem.grid.devices, base_kva(problem), list[str]()
    names, numbers = (
        external.Names(devices.name[~devices.is_part]),
        partial(table.numbers, faults=faults),
    )
    power: dict[int, complex] = {}
    cells = zip(table.texts("element"), *map(numbers, ASKED_COLUMNS[2:]), strict=True)
    for row, (written, node, to_node, kw, kvar) in enumerate(cells):
        where = table.where(row)
        name = names.find(written, where, faults)
        i = devices.index.get(f"{name}.phase{node:g}")
        if i is not None and not math.isnan(to_node):
            end = devices.phase_end[devices.phase_device == i]
            i = i if with_ground(problem.grid.nodes.number)[end[0]] == to_node else None
        if i is None:
            span = f"node {node:g}" + ("" if math.isnan(to_node) else f" to node {to_node:g}")
            faults.append(f"{where}: {name} has no phase from {span}")
        elif i in power:
            faults.append(f"{where}: {devices.name[i]} is a duplicate")
        else:
            power[i] = external.asked_kva(devices, i, kw, kvar, held_kva[i])
            beyond = external.beyond_rating(problem, i, power[i], held_kva[i])
            faults += [f"{where}: {devices.name[i]} {fault}" for fault in beyond]
    if not faults:
        faults = _disagreements(problem.grid, power, dispatch, table.label)
    external.raise_all(faults, "bad_dispatch")
    others = ~np.isin(dispatch.devices, list(devices.parts))
    rows = sorted(power)
    return replace(
        dispatch,
        devices=np.append(dispatch.devices[others], rows).astype(int),
        kva=np.append(dispatch.kva[others], [power[i] for i in rows]),
    )


def _disagreements(grid: Grid, power: dict[int, complex], sums: Dispatch, label: str) -> list[str]:
    """The phases that have no row, and the devices whose phases do not add up to their own row."""
    devices, faults = grid.devices, []
    stated = dict(zip(sums.devices.tolist(), sums.kva.tolist(), strict=True))
    for whole, parts in devices.parts.items():
        if lacking := listing(devices.name[i] for i in parts if i not in power):
            faults.append(f"{label} has no row for {lacking}; give every phase at every step")
            continue
        total, sign = sum(power[i] for i in parts), devices.table_sign[whole]
        size_kva = sum(abs(power[i]) for i in parts)
        slack = 10 * RATING_TOLERANCE * size_kva + SETPOINT_FLOOR_KVA
        for part, unit in ((np.real, "kW"), (np.imag, "kvar")):
            ours, theirs = sign * part(total), sign * part(stated.get(whole, total))
            if abs(ours - theirs) > slack:
                faults.append(
                    f"{label}: the phases of {devices.name[whole]} add up to {ours:g} {unit}, "
                    f"but the dispatch gives it {theirs:g} {unit}"
                )
    return faults
