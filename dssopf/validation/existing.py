"""The limits that the feeder breaks as given, and what to try when they fail a study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dssopf.network.topology import Topology
from dssopf.problem.problem import Problem
from dssopf.validation.violations import Violation, broken_limits


def existing_violations(problem: Problem) -> list[Violation]:
    """The base state's violations of the study's own limits, each with where it was moved to."""
    limits = problem.limits
    rows = broken_limits(limits.as_given, problem.base)
    if not rows or limits.before_moving is None:
        return rows
    places = {
        limit_set.kind: {name: i for i, name in enumerate(limit_set.name)}
        for limit_set in limits.limit_sets
    }
    for row in rows:
        limit_set = limits.by_kind["voltage" if row["kind"] in ("vmin", "vmax") else row["kind"]]
        i = places[limit_set.kind][row["where"]]
        bound = limit_set.lower if row["kind"] == "vmin" else limit_set.upper
        row["moved_to"] = float(bound[i] * limit_set.scale[i])
    return rows


def worst_of_each(rows: Sequence[Violation]) -> list[Violation]:
    """One row for each limit, from rows of several steps that are sorted with the worst first."""
    worst: dict[tuple[str, str], Violation] = {}
    for row in rows:
        worst.setdefault((row["kind"], row["where"]), row)
    return list(worst.values())


def advice(
    summary: Mapping[str, Any], problem: Problem, topology: Topology
) -> list[dict[str, Any]]:
    """Where limits fail a study: settings that could get it validated, each with its purpose."""
    broken = {(row["kind"], row["where"]) for row in summary["violations"]}
    existing = {(row["kind"], row["where"]) for row in summary["existing_violations"]}
    found: list[dict[str, Any]] = []
    if broken & existing and problem.study.existing_violations == "fix":
        purpose = "accept the limits that are broken already, and enforce the rest"
        found.append({"to": purpose, "settings": {"existing_violations": "tolerate"}})
    controls = summary["controls"]
    if summary["status"] == "infeasible" and "taps" not in controls:
        buses = {where.rpartition(".")[0] for kind, where in broken if kind in ("vmin", "vmax")}
        if _any_regulated(problem, topology, buses):
            purpose = "let the regulators move, which are held at their taps now"
            found.append({"to": purpose, "settings": {"control": [*controls, "taps"]}})
    return found


def _any_regulated(problem: Problem, topology: Topology, buses: set[str]) -> bool:
    """Whether a regulator lies between a source and any of these buses."""
    grid = problem.grid
    edges = np.isin(topology.element, [each.element for each in grid.regulators.values()])
    start, end = topology.start[edges], topology.end[edges]
    regulated = set(np.where(topology.parent[end] == start, end, start).tolist())
    seen: set[int] = set()
    for bus in np.flatnonzero(np.isin(grid.buses.name, list(buses))).tolist():
        while bus >= 0 and bus not in seen:
            seen.add(bus)
            bus = int(topology.parent[bus])
    return bool(regulated & seen)
