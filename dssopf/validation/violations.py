"""Every limit that a replay breaks, and every setpoint that it misses."""

from typing import Any

import numpy as np

from dssopf.network.dispatch import Dispatch, State
from dssopf.opendss.replay import Replay
from dssopf.problem.limits import Limits
from dssopf.problem.problem import Problem

Violation = dict[str, Any]
VIOLATION_COLUMNS = ("kind", "where", "value", "limit", "excess", "unit")

SETPOINT_TOLERANCE = 1e-4  # of the device's size
SETPOINT_FLOOR_KVA = 1e-6


def violation(kind: str, where: str, value: float, limit: float, unit: str) -> Violation:
    figures = float(value), float(limit), float(abs(value - limit))
    return dict(zip(VIOLATION_COLUMNS, (kind, where, *figures, unit), strict=True))


def broken_limits(limits: Limits, state: State) -> list[Violation]:
    """Kind by kind, the worst first."""
    found = []
    for limit_set in limits.limit_sets:
        excess = limit_set.excess(state)
        broken = np.flatnonzero(excess > limit_set.tolerance)
        values = limit_set.measure(state) if len(broken) else excess
        for i in broken[np.argsort(-excess[broken])]:
            upper = values[i] > limit_set.upper[i]
            limit, scale = (limit_set.upper if upper else limit_set.lower)[i], limit_set.scale[i]
            found.append(
                violation(
                    limit_set.side(upper),
                    limit_set.name[i],
                    values[i] * scale,
                    limit * scale,
                    limit_set.unit,
                )
            )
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
