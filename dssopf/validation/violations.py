"""Every limit that a replay breaks, found for all steps at once."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dssopf.network.arrays import Bools, Floats
from dssopf.network.states import States, stacked
from dssopf.problem.limits import Limits, LimitSet, excess_over

Violation = dict[str, Any]
StepRow = tuple[int, dict[str, Any]]  # a row of the summary, and the step that it belongs to
VIOLATION_COLUMNS = ("kind", "where", "value", "limit", "excess", "unit")

SETPOINT_TOLERANCE = 1e-4  # of the device's size
SETPOINT_FLOOR_KVA = 1e-6


def violation(kind: str, where: str, value: float, limit: float, unit: str) -> Violation:
    figures = float(value), float(limit), float(abs(value - limit))
    return dict(zip(VIOLATION_COLUMNS, (kind, where, *figures, unit), strict=True))


@dataclass(frozen=True, eq=False)
class LimitCheck:
    """One set of limits and the values that it applies to, by step and limit."""

    limit_set: LimitSet  # the first step's, for the names and units
    values: Floats
    lower: Floats
    upper: Floats

    @cached_property
    def excess(self) -> Floats:
        return excess_over(self.values, self.lower, self.upper)

    @property
    def broken(self) -> Bools:
        return self.excess > self.limit_set.tolerance

    def worst_first(self, chosen: Bools) -> list[tuple[int, int]]:
        """The step and the index of each chosen limit."""
        return np.argwhere(chosen)[np.argsort(-self.excess[chosen])].tolist()

    def row(self, step: int, i: int) -> Violation:
        limit_set, value = self.limit_set, self.values[step, i]
        too_high = value > self.upper[step, i]
        limit, scale = (self.upper if too_high else self.lower)[step, i], limit_set.scale[i]
        kind = limit_set.side(too_high)
        return violation(kind, limit_set.name[i], value * scale, limit * scale, limit_set.unit)


def check_limits(limits: Sequence[Limits], states: States | None) -> list[LimitCheck]:
    """Each step's limits against its state, or its base state if None. The voltages come first."""
    checks = []
    for steps in zip(*(each.limit_sets for each in limits), strict=True):
        if states is None:
            values = stacked([limit_set.base_values for limit_set in steps])
        else:
            values = steps[0].measure(states)
        lower, upper = stacked([s.lower for s in steps]), stacked([s.upper for s in steps])
        checks.append(LimitCheck(steps[0], values, lower, upper))
    return checks


def broken_limits(checks: Iterable[LimitCheck]) -> list[StepRow]:
    """Set by set, the worst first."""
    return [(k, check.row(k, i)) for check in checks for k, i in check.worst_first(check.broken)]


def with_times(rows: Iterable[StepRow], ends_h: Floats | None) -> list[dict[str, Any]]:
    """The rows in the order of their steps. Over a horizon, each starts with its `time_h`."""
    if ends_h is None:
        return [row for _, row in rows]
    in_order = sorted(rows, key=lambda pair: pair[0])
    return [{"time_h": float(ends_h[step]), **row} for step, row in in_order]


def by_kind(rows: list[Violation]) -> list[Violation]:
    """Kind by kind in the order of their first rows, and within a kind the worst first."""
    kinds = list(dict.fromkeys(row["kind"] for row in rows))
    return sorted(rows, key=lambda row: (kinds.index(row["kind"]), -row["excess"]))
