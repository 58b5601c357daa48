"""A dispatch beside its replay: the table of both, and where they differ."""

from typing import Any

import numpy as np

from dssopf.network.dispatch import Dispatch, State
from dssopf.opendss.replay import Replay
from dssopf.problem.problem import Problem
from dssopf.validation.violations import (
    SETPOINT_FLOOR_KVA,
    SETPOINT_TOLERANCE,
    Violation,
    violation,
)

Columns = dict[str, Any]


def states_text(states: tuple[int, ...]) -> str:
    return " ".join(map(str, states))


def dispatch_columns(
    problem: Problem, dispatch: Dispatch, replay: Replay, before: State
) -> Columns:
    """A row for each device, then each regulator, then each bank, with blanks elsewhere."""
    grid, at = problem.grid, dispatch.devices
    devices, sign = grid.devices, grid.devices.table_sign[at]
    taps, banks = list(dispatch.taps), list(dispatch.states)
    of_device = {"element": devices.name[at]}
    for prefix, kva in (
        ("", dispatch.kva),
        ("opendss_", replay.state.device_kva[at]),
        ("before_", before.device_kva[at]),
    ):
        of_device |= {f"{prefix}kw": sign * kva.real + 0.0, f"{prefix}kvar": sign * kva.imag + 0.0}
    is_unit = devices.is_unit[at]
    for key in ("min_kw", "max_kw", "min_kvar", "max_kvar", "rated_kva"):
        values = getattr(devices, key)[at]
        of_device[key] = np.where(is_unit & np.isfinite(values), values, np.nan)
    regulators = [grid.regulators[name] for name in taps]
    of_regulator = {
        "element": taps,
        "tap": [dispatch.taps[name] for name in taps],
        "tap_position": [r.position(dispatch.taps[r.name]) for r in regulators],
        "opendss_tap": [replay.taps.get(name, np.nan) for name in taps],
        "before_tap": [regulator.tap for regulator in regulators],
    }
    of_bank = {
        "element": banks,
        "states": [states_text(dispatch.states[name]) for name in banks],
        "opendss_states": [states_text(replay.states.get(name, ())) for name in banks],
        "before_states": [states_text(grid.capacitors[name].states) for name in banks],
    }
    columns = {}
    for name in DISPATCH_COLUMNS:
        kind = object if name == "element" or name.endswith("states") else float
        blank = None if kind is object else np.nan
        parts: list[Columns] = [of_device, of_regulator, of_bank]
        columns[name] = np.concatenate(
            [np.array(part.get(name, [blank] * len(part["element"])), kind) for part in parts]
        )
    return columns


DISPATCH_COLUMNS = (
    *("element", "kw", "kvar", "tap", "states", "tap_position"),
    *("opendss_kw", "opendss_kvar", "opendss_tap", "opendss_states"),
    *("before_kw", "before_kvar", "before_tap", "before_states"),
    *("min_kw", "max_kw", "min_kvar", "max_kvar", "rated_kva"),
)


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
    for name, tap in dispatch.taps.items():
        if abs(replay.taps.get(name, 0) - tap) > 1e-9:
            found.append(violation("setpoint", name, replay.taps.get(name, 0), tap, "ratio"))
    for name, states in dispatch.states.items():
        if replay.states.get(name) != states:
            found.append(
                violation("setpoint", name, sum(replay.states.get(name, ())), sum(states), "steps")
            )
    return found


def moved(problem: Problem, fixed: Replay, live: Replay) -> list[dict[str, Any]]:
    """What the feeder's own controls change, once they may act."""
    changes: list[tuple[str, str, Any, Any]] = []
    for name, tap in fixed.taps.items():
        if abs(live.taps[name] - tap) > 1e-9:
            changes.append((name, "tap", tap, live.taps[name]))
    for name, states in fixed.states.items():
        if live.states[name] != states:
            changes.append((name, "states", list(states), list(live.states[name])))
    devices = problem.grid.devices
    allowed = SETPOINT_TOLERANCE * devices.rated_kva + SETPOINT_FLOOR_KVA
    for part, setting in ((np.real, "kw"), (np.imag, "kvar")):
        before, after = part(fixed.state.device_kva), part(live.state.device_kva)
        for i in np.flatnonzero(devices.is_unit & (abs(after - before) > allowed)):
            changes.append((devices.name[i], setting, float(before[i]), float(after[i])))
    return [
        dict(zip(("element", "setting", "dispatched", "live"), row, strict=True)) for row in changes
    ]
