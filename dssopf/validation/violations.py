"""Every limit that a replay breaks."""

from typing import Any

import numpy as np

from dssopf.network.dispatch import State
from dssopf.problem.limits import Limits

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
