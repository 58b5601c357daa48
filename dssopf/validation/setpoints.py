"""A dispatch beside its replay: the table of both, and where they differ."""

from collections.abc import Container
from itertools import chain
from typing import Any

import numpy as np

from dssopf.controls import registry
from dssopf.controls.base import DiscreteControl
from dssopf.network.arrays import Complexes, Ints
from dssopf.network.devices import Devices
from dssopf.network.dispatch import Dispatch, Settings, State
from dssopf.network.grid import Grid
from dssopf.opendss.replay import Replay
from dssopf.problem.problem import Problem
from dssopf.validation.violations import (
    SETPOINT_FLOOR_KVA,
    SETPOINT_TOLERANCE,
    Violation,
    violation,
)

Columns = dict[str, Any]


# A discrete control that is not built in adds its own after these, if the dispatch has it.
DISPATCH_COLUMNS = (
    *("element", "kw", "kvar", "tap", "states", "tap_position"),
    *("opendss_kw", "opendss_kvar", "opendss_tap", "opendss_states"),
    *("before_kw", "before_kvar", "before_tap", "before_states"),
    *("min_kw", "max_kw", "min_kvar", "max_kvar", "rated_kva"),
)
PER_PHASE = "per_phase"  # a further column, which is 1 where a row is the sum of unequal phases


def columns_of(control: DiscreteControl) -> tuple[str, ...]:
    return (*control.columns, f"opendss_{control.column}", f"before_{control.column}")


def asked_columns(dispatch: Dispatch) -> list[str]:
    """The columns that say what a dispatch asks for."""
    own = (column for control in dispatch.settings for column in control.columns)
    return list(dict.fromkeys([*DISPATCH_COLUMNS[:6], *own]))


def power_columns(
    devices: Devices, at: Ints, asked: Complexes, delivered: Complexes, before: Complexes
) -> Columns:
    """The powers of some devices with the signs of the tables, and the ratings of the units."""
    sign, columns = devices.table_sign[at], Columns()
    for prefix, kva in (("", asked), ("opendss_", delivered), ("before_", before)):
        columns |= {f"{prefix}kw": sign * kva.real + 0.0, f"{prefix}kvar": sign * kva.imag + 0.0}
    for key in ("min_kw", "max_kw", "min_kvar", "max_kvar", "rated_kva"):
        values = getattr(devices, key)[at]
        columns[key] = np.where(devices.is_unit[at] & np.isfinite(values), values, np.nan)
    return columns


def _summed(row: Ints, kva: Complexes) -> Complexes:
    """Sums by row, in which a kvar that is not asked for (NaN) leaves the kW alone."""
    sums = np.zeros(row.max(initial=-1) + 1, complex)
    np.add.at(sums, row, kva)
    return sums


def dispatch_columns(
    problem: Problem, dispatch: Dispatch, replay: Replay, before: State
) -> Columns:
    """A row for each device, then for each discrete setting, with blanks elsewhere."""
    grid, devices = problem.grid, problem.grid.devices
    at, powers = dispatch.devices, [dispatch.kva]
    powers += [state.device_kva[at] for state in (replay.state, before)]
    if devices.parts:  # a device has one row, with the sum of its phases
        at, row = np.unique(devices.whole[at], return_inverse=True)
        powers = [_summed(row, kva) for kva in powers]
    of_device = {"element": devices.name[at]} | power_columns(devices, at, *powers)
    if devices.parts:
        of_device[PER_PHASE] = np.where(np.isin(at, list(devices.parts)), 1.0, np.nan)
    parts: list[Columns] = [of_device]
    for control, settings in dispatch.settings.items():
        names, column = list(settings), control.column
        part: Columns = {"element": names, column: [control.cell(settings[n]) for n in names]}
        if control.position_column:
            part[control.position_column] = [control.position(grid, n, settings[n]) for n in names]
        replayed = replay.settings[control]
        part[f"opendss_{column}"] = [
            control.cell(replayed[n]) if n in replayed else None for n in names
        ]
        part[f"before_{column}"] = [control.cell(control.present(grid, n)) for n in names]
        parts.append(part)
    controls = registry.of_kind(DiscreteControl)
    texts = {"element", *(name for c in controls if c.is_text for name in columns_of(c))}
    columns = {}
    for name in dict.fromkeys(chain(DISPATCH_COLUMNS, *parts)):
        kind = object if name in texts else float  # as a float, None becomes NaN
        cells = (part.get(name, [None] * len(part["element"])) for part in parts)
        columns[name] = np.concatenate([np.array(each, kind) for each in cells])
    return columns


def changed_settings(grid: Grid, replay: Replay, skip: Container[str] = ()) -> Settings:
    """The discrete settings that a replay has, and the grid has not. `skip` names elements."""
    found = {}
    for control, replayed in replay.settings.items():
        names = (n for n in control.elements(grid) if n in replayed and n not in skip)
        if own := {n: replayed[n] for n in names if replayed[n] != control.present(grid, n)}:
            found[control] = own
    return found


def missed_setpoints(problem: Problem, dispatch: Dispatch, replay: Replay) -> list[Violation]:
    devices, at = problem.grid.devices, dispatch.devices
    sign, state = devices.table_sign[at], replay.state
    rated = devices.rated_kva[at]
    size = np.where(np.isfinite(rated), rated, abs(devices.kva[at]))
    allowed = SETPOINT_TOLERANCE * size + SETPOINT_FLOOR_KVA
    found = []
    for part, unit in ((np.real, "kW"), (np.imag, "kvar")):
        # Part by part: a complex product would spread the NaN of one that is not asked for.
        asked, delivered = sign * part(dispatch.kva), sign * part(state.device_kva[at])
        miss = abs(delivered - asked)
        for i in sorted(np.flatnonzero(miss > allowed), key=lambda i: -miss[i]):
            found.append(violation("setpoint", devices.name[at[i]], delivered[i], asked[i], unit))
    for control, name, setting in dispatch.each_setting():
        replayed = replay.settings[control].get(name)  # None if the element is disabled
        if replayed is None or control.differs(replayed, setting):
            value = 0.0 if replayed is None else control.magnitude(replayed)
            limit = control.magnitude(setting)
            found.append(violation("setpoint", name, value, limit, control.unit))
    return found


def moved(problem: Problem, fixed: Replay, live: Replay) -> list[dict[str, Any]]:
    """What the feeder's own controls change, once they may act."""
    changes: list[tuple[Any, ...]] = []
    for control, settings in fixed.settings.items():
        for name, setting in settings.items():
            if control.differs(setting, rested := live.settings[control][name]):
                as_json = (list(x) if isinstance(x, tuple) else x for x in (setting, rested))
                changes.append((name, control.column, *as_json))
    devices = problem.grid.devices
    allowed = SETPOINT_TOLERANCE * devices.rated_kva + SETPOINT_FLOOR_KVA
    for part, setting in ((np.real, "kw"), (np.imag, "kvar")):
        before, after = part(fixed.state.device_kva), part(live.state.device_kva)
        for i in np.flatnonzero(devices.is_unit & (abs(after - before) > allowed)):
            changes.append((devices.name[i], setting, float(before[i]), float(after[i])))
    return [
        dict(zip(("element", "setting", "dispatched", "live"), row, strict=True)) for row in changes
    ]
