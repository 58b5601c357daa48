"""Storage over a horizon, as linear intertemporal constraints, for any formulation.

The rate r(P) at which a unit's energy falls is the larger of two lines in its one setpoint P: one
for charging, one for discharging. So it cannot do both at once. With steps of h hours,

    E[k] ≤ E[k−1] − h·line(P[k])  for both lines,    reserve ≤ E[k] ≤ capacity,    E[N] ≥ target.

E then lies under the true energy, so the lower limits hold. If the true energy stays within the
capacity too, the answer is exact. If not, the relaxation has thrown energy away, and the next
round adds F[k] = F[k−1] − h·line(P[k]) ≤ capacity with the line of the side that P[k] was on.
F lies over the true energy, so that limit now holds. Rounds go on until no step changes side,
which is the convex-concave procedure (Yuille and Rangarajan, Neural Computation 15, 2003).

If a unit's phases have setpoints of their own, P is their sum.

An inverter's efficiency curve makes r(P) nonlinear. The lines are then tangents, with move limits.

A unit that starts under its reserve may lose no energy until it is over it, and must then stay
there. If a schedule breaks that, each step is tried as the first in which the unit may discharge.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dssopf.errors import InputError
from dssopf.formulations.base import Coupling, SolverResult
from dssopf.network.arrays import Floats, Sparse, changed
from dssopf.network.storage import StorageUnit
from dssopf.problem.intertemporal import end_kwh
from dssopf.problem.problem import Problem

Solver = Callable[[Sequence[Problem], Coupling, Sequence[SolverResult | None]], list[SolverResult]]

MOST_ROUNDS = 25
MOST_FIRST_DISCHARGES = 8  # steps that are tried for a unit that starts under its reserve
EXACT = 1e-6  # of the capacity, or of the power limit
CHARGING, DISCHARGING = 0, 1
NOT_PROVEN: dict[str, Any] = {
    "status": "stalled",
    "message": "the schedule holds, but is not shown to be optimal",
}


class StoragePlan:
    """One storage unit's linearised energy model, which is refined in each round."""

    def __init__(
        self, store: StorageUnit, problems: Sequence[Problem], step_h: float, end_pct: float | None
    ) -> None:
        self.store, self.step_h, count = store, step_h, len(problems)
        self.rows = np.flatnonzero(np.isin(problems[0].controls.device, store.devices))
        self.bounds = np.array([[p.controls.min_kw, p.controls.max_kw] for p in problems])
        self.bounds = self.bounds[:, :, self.rows].sum(axis=2).T.copy()
        if not store.capacity_kwh:  # it can only idle
            self.bounds[:] = np.clip(store.idle_kw, *self.bounds)
        self.slack_kwh = EXACT * store.capacity_kwh + 1e-9
        self.window = self.bounds.copy()  # the bounds within the move limit
        self.reach_kw = store.limit_kw
        self.floor_kwh = np.full(count, min(store.reserve_kwh, store.initial_kwh))
        self.floor_kwh[-1] = max(self.floor_kwh[-1], end_kwh(store, end_pct))
        # By side and step: a point on the line, and its slope
        self.at_kw = np.full((2, count), store.idle_kw)
        self.drain_kw = np.zeros((2, count))
        far_kw = np.array([-1.0, 1.0]) * store.limit_kw + store.idle_kw
        self.slope = np.outer(store.drain_kw(far_kw) / (far_kw - store.idle_kw), np.ones(count))
        self.sides: Floats | None = None  # once the capacity needs F
        self.check_reach()

    def check_reach(self) -> None:
        """Raise an error if no schedule within the unit's bounds can meet its energy limits."""
        store, slack_kwh = self.store, self.slack_kwh
        least_kwh = most_kwh = store.initial_kwh
        drains = self.step_h * store.drain_kw(self.bounds).T
        for k, (floor_kwh, (slow, fast)) in enumerate(zip(self.floor_kwh, drains, strict=True), 1):
            most_kwh = min(most_kwh - slow, store.capacity_kwh)
            least_kwh = max(least_kwh - fast, floor_kwh)
            when = "by the end" if k == len(drains) else f"after step {k}"
            if most_kwh < floor_kwh - slack_kwh:
                fault = f"can hold {most_kwh:g} kWh at most {when}, not {floor_kwh:g}"
            elif least_kwh > store.capacity_kwh + slack_kwh:
                fault = f"must take {least_kwh:g} kWh {when}, and holds {store.capacity_kwh:g}"
            else:
                continue
            raise InputError("storage_infeasible", f"within its bounds, {store.name} {fault}")

    def _levels_kwh(self, kw: Floats) -> tuple[Floats, Floats]:
        """The energy before and after each step, were there no limits."""
        after = self.store.initial_kwh - self.step_h * np.cumsum(self.store.drain_kw(kw))
        return np.append(self.store.initial_kwh, after[:-1]), after

    def drains_reserve(self, kw: Floats) -> bool:
        """Whether the schedule takes energy from under the reserve, which OpenDSS does not."""
        before, after = self._levels_kwh(kw)
        under = after < np.minimum(before, self.store.reserve_kwh) - self.slack_kwh
        return self.store.initial_kwh < self.store.reserve_kwh and bool(under.any())

    def discharging_from(self, step: int) -> "StoragePlan | None":
        """A copy that keeps its energy before this step and its reserve after, if it can."""
        plan, store = copy.deepcopy(self), self.store
        plan.bounds[1, :step] = np.minimum(plan.bounds[1, :step], store.idle_kw)
        plan.window = plan.bounds.copy()
        if step < len(plan.floor_kwh):
            plan.floor_kwh[step - 1 :] = np.maximum(plan.floor_kwh[step - 1 :], store.reserve_kwh)
        try:
            plan.check_reach()
        except InputError:
            return None
        return plan if (plan.bounds[0] <= plan.bounds[1]).all() else None

    def idling_exactly(self, kw: Floats) -> Floats:
        """Round near-idle power to idling, or OpenDSS lifts the unit to its reserve for free."""
        store = self.store
        near = abs(kw - store.idle_kw) <= 2 * max(
            EXACT * store.limit_kw, self.slack_kwh / self.step_h
        )
        under = self._levels_kwh(kw)[0] < store.reserve_kwh - self.slack_kwh
        return np.where(near & under, store.idle_kw, kw)

    def constraints(self, picked: Sparse) -> tuple[Sparse, Sparse, Floats, Floats]:
        """Constraint rows over the setpoints and E and F (in hours at full power), and bounds."""
        store, count = self.store, len(self.floor_kwh)
        size_kwh, steps, none = store.limit_kw, np.arange(count), np.full(count, -np.inf)
        rise = sp.eye_array(count) - sp.eye_array(count, k=-1)
        before = changed(np.zeros(count), 0, store.initial_kwh)

        def line(side: Floats | int) -> tuple[Sparse, Floats]:
            slope = self.slope[side, steps]
            offset = self.drain_kw[side, steps] - slope * self.at_kw[side, steps]
            rows = sp.diags_array(self.step_h * slope / size_kwh) @ picked
            return rows, (before - self.step_h * offset) / size_kwh

        full, level = np.full(count, store.capacity_kwh / size_kwh), sp.eye_array(count)
        rows, most = zip(line(CHARGING), line(DISCHARGING), strict=True)
        on_x, on_y = [*rows, 0 * picked], [sp.vstack([rise, rise, level])]
        lower, upper = [none, none, self.floor_kwh / size_kwh], [*most, full]
        if len(self.rows) > 1:  # the bounds of its phases cannot hold their sum within the window
            on_x.append(picked / size_kwh)
            on_y = [sp.vstack([*on_y, sp.csr_array((count, count))])]
            lower, upper = [*lower, self.window[0] / size_kwh], [*upper, self.window[1] / size_kwh]
        if self.sides is not None:
            chosen, exactly = line(self.sides)
            on_x, on_y = [*on_x, chosen, 0 * picked], [*on_y, sp.vstack([rise, level])]
            lower, upper = [*lower, exactly, none], [*upper, exactly, full]
        return sp.vstack(on_x), sp.block_diag(on_y), np.hstack(lower), np.hstack(upper)

    def learn(self, kw: Floats) -> tuple[bool, bool]:
        """Update from a schedule. Gives whether OpenDSS can follow it, and if it has converged."""
        store, slack_kwh = self.store, self.slack_kwh
        slack_kw, drain_kw = EXACT * store.limit_kw, store.drain_kw(kw)
        before, levels = self._levels_kwh(kw)
        overfull = levels.max() > store.capacity_kwh + slack_kwh
        # A full unit that is told to draw less than its idling losses idles, and draws them all.
        unheard = (before > store.capacity_kwh - slack_kwh) & (kw > store.idle_kw + slack_kw)
        unheard &= (kw < 0) & (not overfull)
        for side, bound_kw in ((0, 0.0), (1, store.idle_kw)):
            narrowed = unheard & ((kw < store.idle_kw / 2) == side)
            self.bounds[side, narrowed] = np.clip(bound_kw, *self.bounds[:, narrowed])
        sound = not (overfull or unheard.any() or (levels < self.floor_kwh - slack_kwh).any())

        sides, settled = (drain_kw > 0).astype(int), True
        if self.sides is not None:
            sides = np.where(abs(drain_kw) > 10 * slack_kw, sides, self.sides)
            settled = bool((sides == self.sides).all())
        if overfull or self.sides is not None:
            self.sides = sides
        if store.curve is None:
            self.window = self.bounds.copy()
            return sound, settled
        return sound, self._relinearise(kw, sides) and settled

    def _relinearise(self, kw: Floats, sides: Floats) -> bool:
        """Take tangents at this schedule, and shrink the move limit. True if it did not bind."""
        store, slack_kw = self.store, EXACT * self.store.limit_kw
        pressed = (abs(kw - self.window) < 10 * slack_kw) & (self.window != self.bounds)
        bent, moving = self.reach_kw < store.limit_kw, abs(kw - store.idle_kw) > 100 * slack_kw
        self.at_kw = np.where(moving, kw, store.idle_kw) + np.zeros((2, 1))
        nudge_kw = np.where(moving, 2 * sides - 1, [[-1], [1]]) * 10 * slack_kw
        self.drain_kw = store.drain_kw(self.at_kw)
        self.slope = (store.drain_kw(self.at_kw + nudge_kw) - self.drain_kw) / nudge_kw
        self.reach_kw /= 3
        window = kw + np.array([[-1], [1]]) * self.reach_kw
        window[0] = np.where(
            moving & (sides == DISCHARGING), np.maximum(window[0], store.idle_kw), window[0]
        )
        window[1] = np.where(
            moving & (sides == CHARGING), np.minimum(window[1], store.idle_kw), window[1]
        )
        self.window = np.clip(window, *self.bounds)
        return bent and not pressed.any()


def solve_with_storage(
    problems: Sequence[Problem],
    plans: Sequence[StoragePlan],
    solve: Solver,
    starts: Sequence[SolverResult | None],
) -> list[SolverResult]:
    """Solve the steps together, keeping each storage unit within its energy limits."""
    plans, decided, proven = list(plans), set[int](), True
    answers = outer_bound = _rounds(problems, plans, solve, starts)
    while draining := [
        i
        for i, plan in enumerate(plans)
        if i not in decided and plan.drains_reserve(_schedule_kw(plan, answers))
    ]:
        i = draining[0]
        choices, complete = _first_discharges(plans[i], _schedule_kw(plans[i], answers))
        tried = [
            (_rounds(problems, [*plans[:i], plan, *plans[i + 1 :]], solve, answers), plan)
            for plan in choices
        ]
        answers, plans[i] = min(tried, key=lambda pair: _rank(pair[0]))
        proven &= complete and not decided
        decided.add(i)
    least, found = _rank(outer_bound)[1], _rank(answers)[1]
    if not proven and found - least > EXACT * abs(least):
        answers = [replace(a, **NOT_PROVEN) if a.status == "optimal" else a for a in answers]
    kva = np.array([answer.dispatch.kva for answer in answers])
    for plan in plans:
        kw, (*others, last) = plan.idling_exactly(_schedule_kw(plan, answers)), plan.rows
        kva.real[:, last] = kw - kva.real[:, others].sum(axis=1)
    pairs = zip(answers, kva, strict=True)
    return [replace(a, dispatch=replace(a.dispatch, kva=own)) for a, own in pairs]


def _schedule_kw(plan: StoragePlan, answers: Sequence[SolverResult]) -> Floats:
    return np.array([answer.dispatch.kva[plan.rows].real.sum() for answer in answers])


def _rank(answers: Sequence[SolverResult]) -> tuple[int, float]:
    failed = sum(answer.status in ("infeasible", "iteration_limit") for answer in answers)
    return failed, sum(answer.objective for answer in answers)


def _first_discharges(plan: StoragePlan, kw: Floats) -> tuple[list[StoragePlan], bool]:
    """Plans that differ in the first step that may discharge, and whether none is left out."""
    store, count = plan.store, len(kw)
    possible = {k: found for k in range(1, count + 1) if (found := plan.discharging_from(k))}
    if not possible:
        fault = f"would lose energy while it is under its reserve of {store.reserve_kwh:g} kWh"
        raise InputError("storage_infeasible", f"within its bounds, {store.name} {fault}")
    # The earliest and the latest come first, then the steps in which this schedule gives most.
    ends = min(possible), max(possible)
    steps = sorted(possible, key=lambda k: (k not in ends, -kw[k % count]))
    return [possible[k] for k in steps[:MOST_FIRST_DISCHARGES]], len(steps) <= MOST_FIRST_DISCHARGES


def _rounds(
    problems: Sequence[Problem],
    plans: Sequence[StoragePlan],
    solve: Solver,
    starts: Sequence[SolverResult | None],
) -> list[SolverResult]:
    plans = copy.deepcopy(plans)  # the refinements hold for this solve alone
    sound_before = False
    for rounds in range(1, MOST_ROUNDS + 1):  # noqa: B007
        narrowed = [_narrowed(problem, plans, step) for step, problem in enumerate(problems)]
        starts = answers = solve(narrowed, _coupling(problems, plans), starts)
        found = [plan.learn(_schedule_kw(plan, answers)) for plan in plans]
        sound, settled = (all(flags) for flags in zip(*found, strict=True))
        bent = any(plan.store.curve is not None for plan in plans)
        late = any(answer.status == "time_limit" for answer in answers)
        if late or (sound and (settled or (bent and sound_before))):
            break
        sound_before = sound
    doubt: dict[str, Any] = {}
    if not sound:
        doubt = {"status": "iteration_limit", "message": "the storage's energy did not settle"}
    elif not settled:
        doubt = NOT_PROVEN
    # Each step keeps its own status: a relaxation may be inexact at one step alone.
    answers = [replace(a, **doubt) if a.status == "optimal" else a for a in answers]
    return [replace(a, details={**a.details, "storage_rounds": rounds}) for a in answers]


def _narrowed(problem: Problem, plans: Sequence[StoragePlan], step: int) -> Problem:
    """The problem with each unit that has a single setpoint held to its window."""
    controls, single = problem.controls, [plan for plan in plans if len(plan.rows) == 1]
    rows = [plan.rows[0] for plan in single]
    min_kw, max_kw = ([plan.window[end, step] for plan in single] for end in (0, 1))
    low, high = changed(controls.min_kw, rows, min_kw), changed(controls.max_kw, rows, max_kw)
    return replace(problem, controls=replace(controls, min_kw=low, max_kw=high))


def _coupling(problems: Sequence[Problem], plans: Sequence[StoragePlan]) -> Coupling:
    count, width = len(problems), 2 * len(problems[0].controls)
    every = sp.eye_array(count * width, format="csr")
    on_x, on_y, lower, upper = zip(
        *(p.constraints(sum(every[row::width] for row in p.rows)) for p in plans), strict=True
    )
    levels = sp.block_diag(on_y)
    matrix = sp.hstack([sp.vstack(on_x), levels], format="csr")
    return Coupling(matrix, np.hstack(lower), np.hstack(upper), np.zeros(levels.shape[1]))
