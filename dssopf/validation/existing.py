"""The limits that the feeder breaks as given, and what to try when they fail a study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dssopf.network.arrays import Floats
from dssopf.network.topology import Topology
from dssopf.problem.limits import Limits
from dssopf.problem.problem import Problem
from dssopf.validation.violations import Violation, by_kind, check_limits, with_times


def existing_violations(limits: Sequence[Limits], ends_h: Floats | None) -> list[Violation]:
    """The base state's violations of the study's own limits, each with where it was moved to.

    Over a horizon each limit has one row, for its worst step.
    """
    found = []
    for i_set, check in enumerate(check_limits([each.as_given for each in limits], None)):
        too_high = check.values > check.upper
        worst, steps = np.zeros_like(too_high), np.arange(len(limits))[:, None]
        for side in (too_high, ~too_high):
            worst |= side & (steps == np.where(side, check.excess, -np.inf).argmax(axis=0))
        for step, i in check.worst_first(check.broken & worst):
            row, moved = check.row(step, i), limits[step].limit_sets[i_set]
            if limits[step].before_moving:
                bound = moved.upper if too_high[step, i] else moved.lower
                row["moved_to"] = float(bound[i] * moved.scale[i])
            found.append((step, row))
    rows = with_times(found, ends_h)
    return rows if ends_h is None else by_kind(rows)


def advice(summary: Mapping[str, Any], problem: Problem) -> list[dict[str, Any]]:
    """Where limits fail a study: settings that could get it validated, each with its purpose."""
    broken = {(row["kind"], row["where"]) for row in summary["violations"]}
    existing = {(row["kind"], row["where"]) for row in summary["existing_violations"]}
    found: list[dict[str, Any]] = []
    if broken & existing and problem.study.existing_violations == "fix":
        purpose = "accept the limits that are broken already, and enforce the rest"
        found.append({"to": purpose, "settings": {"existing_violations": "tolerate"}})
    controls = summary["controls"]
    control, purpose = "taps", "let the regulators move, which are held at their taps now"
    if problem.controllers_act:
        control, purpose = "vreg", "change the regulators' set voltages"
    if summary["status"] == "infeasible" and control not in controls:
        buses = {where.rpartition(".")[0] for kind, where in broken if kind in ("vmin", "vmax")}
        if _any_regulated(problem, buses):
            found.append({"to": purpose, "settings": {"control": [*controls, control]}})
    return found


def _any_regulated(problem: Problem, buses: set[str]) -> bool:
    """Whether a regulator lies between a source and any of these buses."""
    grid, topology = problem.grid, Topology.of(problem.grid)
    edges = np.isin(topology.element, [each.element for each in grid.regulators.values()])
    start, end = topology.start[edges], topology.end[edges]
    regulated = set(np.where(topology.parent[end] == start, end, start).tolist())
    seen: set[int] = set()
    for bus in np.flatnonzero(np.isin(grid.buses.name, list(buses))).tolist():
        while bus >= 0 and bus not in seen:
            seen.add(bus)
            bus = int(topology.parent[bus])
    return bool(regulated & seen)
