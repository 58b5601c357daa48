"""Keep any formulation's setpoints within the units' true, non-convex capability.

A formulation sees a convex outer bound of each unit's capability, which is nearly always enough. If
a unit cannot deliver its setpoint, branch and bound restricts it to each convex region of its
capability in turn. If a unit ends under its vminpu, it is derated to what that voltage allows, and
the problem is solved again until the two agree.
"""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from dssopf.errors import DssopfError, InputError, SolverError, listing
from dssopf.formulations.base import SolverResult
from dssopf.network.arrays import Floats
from dssopf.network.dispatch import Dispatch
from dssopf.network.undervoltage import output_share
from dssopf.powerflow.solver import solve_flow
from dssopf.problem.capability import Region, derated, incapable_rows, regions, restricted
from dssopf.problem.problem import Problem

Solver = Callable[[Sequence[Problem], Sequence[SolverResult | None]], list[SolverResult]]
Place = tuple[int, int]  # a step, and a row of its controls

MOST_BRANCHES = 40  # solves of one step; a horizon's steps share them
MOST_DERATINGS = 25
FREE_DERATINGS = 8  # after these a unit's share may only fall, which ends any oscillation
SETTLED = 1e-5  # of a unit's size
SAME_OBJECTIVE = 1e-6  # relative
MODEL_ERROR = 0.03  # the largest relative voltage error assumed of any model


def solve_within_capability(
    problems: Sequence[Problem], solve: Solver, starts: Sequence[SolverResult | None]
) -> list[SolverResult]:
    """Solve so that the real units can deliver every setpoint.

    Parameters
    ----------
    problems
        One snapshot, or the steps of a horizon that are solved together.
    solve
        Solves such problems under other bounds, from the starts that it is given.
    starts
        An earlier answer for each problem, or None.
    """
    deadline = time.perf_counter() + (problems[0].study.time_limit or math.inf)
    answers = _RegionSearch(solve, deadline).best(problems, starts)
    shares = [np.ones(len(problem.controls)) for problem in problems]
    for attempt in range(MOST_DERATINGS):
        found = [_output_shares(*pair) for pair in zip(problems, answers, strict=True)]
        least = [np.minimum(*pair) for pair in zip(shares, found, strict=True)]
        shares = found if attempt < FREE_DERATINGS else least
        reduced = [_derated(*pair) for pair in zip(problems, shares, strict=True)]
        if all(map(_is_within, reduced, answers, least)):
            return (
                list(map(_with_derating_noted, problems, answers, shares)) if attempt else answers
            )
        answers = _RegionSearch(solve, deadline).best(reduced, answers)
    message = "the output of the units under their vminpu did not settle"
    return [_unproven(answer, message) for answer in answers]


def deliverable(problem: Problem, dispatch: Dispatch) -> Dispatch | None:
    """A dispatch within the bounds as the real units would deliver it, or None if they cannot."""
    devices, controls = problem.grid.devices, problem.controls
    if incapable_rows(devices, controls, dispatch.kva):
        return None
    share = output_share(devices, problem.base.volts)[controls.device]
    if (share == 1).all():  # on the way to a base state in which no unit is under its vminpu
        return dispatch
    for _ in range(MOST_DERATINGS):
        kva = np.where(
            share < 1, derated(devices, controls, share).nearest(dispatch.kva), dispatch.kva
        )
        reduced, before = replace(dispatch, kva=kva), share
        try:
            volts = solve_flow(problem.grid.dispatched(reduced)).volts
        except SolverError:
            return None
        share = output_share(devices, volts)[controls.device]
        if abs(share - before).max() <= SETTLED:
            return reduced
    return None


def _output_shares(problem: Problem, answer: SolverResult) -> Floats:
    devices, at = problem.grid.devices, problem.controls.device
    volts = answer.state.volts
    if not len(at) or (output_share(devices, (1 - MODEL_ERROR) * volts)[at] == 1).all():
        return np.ones(len(at))
    try:
        volts = solve_flow(problem.grid.dispatched(answer.dispatch)).volts
    except SolverError:  # an approximation's dispatch may have no power flow
        return np.ones(len(at))
    return output_share(devices, volts)[at]


def _derated(problem: Problem, share: Floats) -> Problem:
    if (share == 1).all():
        return problem
    return replace(problem, controls=derated(problem.grid.devices, problem.controls, share))


def _is_within(problem: Problem, answer: SolverResult, share: Floats) -> bool:
    controls, kva = problem.controls, answer.dispatch.kva
    checked = (share < 1) & ~(controls.commit & (kva == 0))
    if not checked.any():
        return True
    return bool((abs(controls.nearest(kva) - kva) <= SETTLED * controls.size_kva)[checked].all())


def _with_derating_noted(problem: Problem, answer: SolverResult, share: Floats) -> SolverResult:
    names = problem.grid.devices.name[problem.controls.device[share < 1]]
    if not len(names):
        return answer
    note = f"under their vminpu, and so held to the power that the voltage allows: {listing(names)}"
    message = "units under their vminpu give less power, and the optimum for that is not proven"
    return replace(_unproven(answer, message), notes=(*answer.notes, note))


def _unproven(answer: SolverResult, message: str) -> SolverResult:
    if answer.status != "optimal":
        return answer
    return replace(answer, status="stalled", message=message)


@dataclass(frozen=True)
class _Node:
    """Solved problems, in which some units are restricted to one region each."""

    problems: Sequence[Problem]
    answers: list[SolverResult]
    decided: frozenset[Place] = frozenset()

    @property
    def infeasible(self) -> bool:
        return any(answer.status == "infeasible" for answer in self.answers)

    @property
    def value(self) -> float:
        """The objective or, where the limits cannot be met, their violation."""
        if not self.infeasible:
            return sum(answer.objective for answer in self.answers)
        pairs = zip(self.problems, self.answers, strict=True)
        return sum(problem.limits.worst_excess(answer.state) for problem, answer in pairs)

    def beats(self, other: "_Node | None") -> bool:
        if other is None:
            return True
        if self.infeasible != other.infeasible:
            return other.infeasible
        return self.value < other.value - SAME_OBJECTIVE * abs(other.value)

    def incapable(self) -> list[Place]:
        return [
            (step, row)
            for step, (problem, answer) in enumerate(zip(self.problems, self.answers, strict=True))
            for row in incapable_rows(problem.grid.devices, problem.controls, answer.dispatch.kva)
            if (step, row) not in self.decided
        ]

    def regions(self, place: Place) -> list[Region]:
        problem, row = self.problems[place[0]], place[1]
        found = regions(problem.grid.devices, problem.controls, row)
        if not found:
            name = problem.grid.devices.name[problem.controls.device[row]]
            message = f"no setpoint within the bounds of {name} meets its limits at low power"
            raise InputError("empty_bounds", message)
        return found

    def nearest_region(self, place: Place, rule: str) -> Region:
        """By the rule "nearest", "same kW" (which keeps a battery's energy) or "base state"."""
        step, row = place
        kva = self.answers[step].dispatch.kva[row]
        if rule == "base state":
            kva = self.problems[step].controls.base_kva[row]
        kw_weight = 1.0 if rule == "nearest" else 1e6

        def distance(region: Region) -> float:
            move = region.nearby(kva) - kva
            return math.hypot(kw_weight * move.real, move.imag)

        return min(self.regions(place), key=distance)


class _RegionSearch:
    """Branch and bound over the regions, after a diving heuristic has given a first solution."""

    def __init__(self, solve: Solver, deadline: float) -> None:
        self.solve, self.deadline = solve, deadline
        self.fault: DssopfError | None = None

    def best(
        self, problems: Sequence[Problem], starts: Sequence[SolverResult | None]
    ) -> list[SolverResult]:
        root = _Node(problems, self.solve(problems, starts))
        if not root.incapable():
            return root.answers
        best: _Node | None = None
        for rule in ("nearest", "same kW", "base state"):
            if (found := self._dive(root, rule)) and found.beats(best):
                best = found
            if best and (root.infeasible or not best.infeasible):
                break
        best, proven = self._branch(root, best)
        if best is None:
            assert self.fault
            raise self.fault
        if proven:
            return best.answers
        message = "the units' limits at low power hold, but the dispatch is not shown to be optimal"
        return [_unproven(answer, message) for answer in best.answers]

    def _child(self, node: _Node, chosen: dict[Place, Region]) -> _Node | None:
        problems = list(node.problems)
        for (step, row), region in chosen.items():
            controls = restricted(problems[step].controls, row, region)
            problems[step] = replace(problems[step], controls=controls)
        try:
            return _Node(problems, self.solve(problems, node.answers), node.decided | set(chosen))
        except (InputError, SolverError) as fault:  # as when storage cannot keep its energy there
            self.fault = fault
            return None

    def _dive(self, node: _Node | None, rule: str) -> _Node | None:
        while node and (places := node.incapable()):
            node = self._child(node, {place: node.nearest_region(place, rule) for place in places})
        return node

    def _branch(self, root: _Node, best: _Node | None) -> tuple[_Node | None, bool]:
        """The best answer, and whether every choice of regions is ruled out or tried."""
        waiting, solves_left = [root], MOST_BRANCHES // len(root.problems)
        while waiting:
            node = waiting.pop()
            if not node.beats(best):
                continue
            if not (places := node.incapable()):
                best = node
                continue
            choices = node.regions(places[0])
            solves_left -= len(choices)
            if solves_left < 0 or time.perf_counter() > self.deadline:
                return best, False
            children = filter(None, (self._child(node, {places[0]: each}) for each in choices))
            waiting += sorted(
                children, key=lambda each: (each.infeasible, each.value), reverse=True
            )
        return best, True
