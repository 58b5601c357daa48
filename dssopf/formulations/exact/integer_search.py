"""Choose taps, capacitor steps and unit commitment as integer variables.

A MILP master problem, linearised at the best setting so far, proposes another. The continuous
problem is then solved exactly with the integers fixed, and only that result decides. A setting is
never proposed twice. The search ends when the master problem finds no better one, even with the
limits relaxed a little. Where `multistart` expects other optima, more distant settings are sampled.
"""

import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import Coupling, Moves, SolverResult, Status
from dssopf.formulations.exact.continuous import MESSAGES, solve_across_jumps, solve_continuous
from dssopf.formulations.exact.estimates import EASING_PU
from dssopf.formulations.exact.integers import Integers, Neighbourhood
from dssopf.formulations.exact.intertemporal import scaled
from dssopf.formulations.exact.master_problem import MOST_SEARCHED, MasterProblem
from dssopf.formulations.exact.multistart import has_breakpoint, walk
from dssopf.formulations.exact.schedule import NOT_EXHAUSTIVE, Scheduler
from dssopf.formulations.exact.subproblem import Step, violation
from dssopf.formulations.exact.trust_region import LIMITS_MET, Budget
from dssopf.network.arrays import Floats, Ints, changed
from dssopf.problem.problem import Problem

FULL_RADIUS = 8
CHEAP_DIFFERENCES = 50_000  # integer variables times constraints
COST_GAIN = 1e-6  # the least relative gain that is worth a trial
VIOLATION_GAIN = 1e-3
EASED_TRIALS, FAILED_TRIALS = 3, 8
SURVEY_RADII = 64, 12, 3  # in positions, about the best setting so far
MOST_SAMPLES, SAMPLED_NODES = 60, 20_000  # at each radius; samples times nodes


@dataclass(frozen=True)
class Candidate:
    zs: list[Ints]
    answers: list[SolverResult]
    y: Floats
    margins: list[Floats]
    cost: float
    violation: float  # 0 if the limits are met

    def beats(self, other: "Candidate") -> bool:
        if abs(self.violation - other.violation) > VIOLATION_GAIN * other.violation:
            return self.violation < other.violation
        return self.cost < other.cost


def _with_kw_held(problem: Problem, rows: Ints, kw: Floats) -> Problem:
    controls = problem.controls
    room_kvar = np.sqrt(np.maximum(controls.rated_kva[rows] ** 2 - kw**2, 0))
    bounds: dict[str, Any] = {
        key: changed(getattr(controls, key), rows, kw) for key in ("min_kw", "max_kw")
    }
    for key in ("min_kvar", "max_kvar"):
        kvar = getattr(controls, key)
        bounds[key] = changed(kvar, rows, np.clip(kvar[rows], -room_kvar, room_kvar))
    return replace(problem, controls=replace(controls, **bounds))


class Search:
    def __init__(
        self,
        problems: Sequence[Problem],
        budget: Budget,
        mip_gap: float,
        coupling: Coupling | None,
        moves: Moves | None,
    ) -> None:
        self.integers = [Integers(problem) for problem in problems]
        self.budget, self.mip_gap, self.coupling, self.moves = budget, mip_gap, coupling, moves
        self.radius = FULL_RADIUS  # in positions
        self.status: Status = "optimal"
        self.models: Sequence[Any] = []
        self.tried: list[list[Ints]] = []
        self.working = [np.zeros(0, int) for _ in problems]

    def run(self, starts: Sequence[SolverResult | None]) -> list[SolverResult]:
        zs = [
            own.nearest(start.dispatch if start else None)
            for own, start in zip(self.integers, starts, strict=True)
        ]
        if self.moves and (self._moves_made(zs) > self.moves.most).any():
            zs = [own.nearest(None) for own in self.integers]
        best = self._evaluate(zs, starts)
        if self.moves:
            best = self._rescheduled(best)
        if not self.moves or best.violation or sum(map(len, zs)) <= MOST_SEARCHED:
            best = self._descended(best)
        if best.violation and not self._stop():
            with contextlib.suppress(SolverError):
                other = self._solved(best.zs, best.answers, across_jumps=True)
                if other.violation < (1 - VIOLATION_GAIN) * best.violation:
                    best = self._descended(other)
        if self._worth_a_survey(best):
            best = self._surveyed(best)
        status = self._stop() or self.status
        inner = best.answers[0].status
        if status in ("optimal", "stalled", "gap_limit") and inner != "optimal":
            status = inner
        message = MESSAGES[status]
        if status == "optimal" and len(zs) > 1:
            status, message = "stalled", NOT_EXHAUSTIVE
        elif status == "optimal":
            message += ", among nearby settings of the discrete controls"
        details = {"settings_tried": len(self.tried)}
        return [
            replace(
                answer,
                status=status,
                message=message,
                dispatch=own.added_to(answer.dispatch, z),
                details={**answer.details, **details},
            )
            for own, z, answer in zip(self.integers, best.zs, best.answers, strict=True)
        ]

    def _rescheduled(self, best: Candidate) -> Candidate:
        """Choose the positions with the storage's kW held, then that kW again, while this pays."""
        assert self.moves and self.coupling
        coupled = abs(self.coupling.matrix).sum(axis=0) > 0
        width = 2 * len(self.integers[0].problem.controls)
        rows = np.flatnonzero(coupled[: width // 2])  # the first step's kW
        while not self._stop():
            held, starts = [], []
            for own, z, answer in zip(self.integers, best.zs, best.answers, strict=True):
                held.append(_with_kw_held(own.problem, rows, answer.dispatch.kva.real[rows]))
                starts.append(replace(answer, dispatch=own.added_to(answer.dispatch, z)))
            scheduler = Scheduler(held, self.budget, self.moves, starts)
            try:
                answers = scheduler.run(may_enumerate=False)
                if np.array_equal(scheduler.best, best.zs):
                    break
                trial = self._evaluate(list(scheduler.best), answers)
            except SolverError:
                break
            if not trial.beats(best):
                break
            best = trial
        return best

    def _descended(self, best: Candidate) -> Candidate:
        self.radius = FULL_RADIUS
        while not self._stop() and (better := self._improve_cheaply(best) or self._improve(best)):
            best = better
        return best

    def _worth_a_survey(self, best: Candidate) -> bool:
        if len(best.zs) > 1 or self.coupling or self.moves or self.mip_gap or self._stop():
            return False
        model = self.models[0]
        switches = model.integers.switches and not best.violation
        return bool(switches) and has_breakpoint(model.period, model.point.flow.volts)

    def _surveyed(self, best: Candidate) -> Candidate:
        """Sample distant settings, then near ones, and search on from the best of each sample."""
        seen = {zs[0].tobytes() for zs in self.tried}
        model, status = self.models[0], self.status
        effort = len(model.point.flow.volts) * (1 + model.size // 2)
        count = min(MOST_SAMPLES, max(SAMPLED_NODES // effort, 2))
        for radius in SURVEY_RADII:
            found = []
            for z in walk(model, best.zs[0], radius, count):
                if z.tobytes() not in seen and not self._stop():
                    seen.add(z.tobytes())
                    with contextlib.suppress(SolverError):
                        found.append(self._solved([z], best.answers))
            far = radius == SURVEY_RADII[0] and count > 10  # else a new search costs too much
            hopeful = [
                each
                for each in found
                if each.beats(best)
                or (far and not each.violation and abs(each.zs[0] - best.zs[0]).max() > 4)
            ]
            if hopeful:
                other = min(hopeful, key=lambda each: each.cost)
                self.tried.append(other.zs)
                if (other := self._descended(other)).beats(best):
                    best, model, status = other, self.models[0], self.status
        self.status = status
        return best

    def _evaluate(self, zs: list[Ints], starts: Sequence[SolverResult | None]) -> Candidate:
        self.tried.append(zs)
        return self._solved(zs, starts)

    def _solved(
        self, zs: list[Ints], starts: Sequence[SolverResult | None], across_jumps: bool = False
    ) -> Candidate:
        problems = [own.fixed(z) for own, z in zip(self.integers, zs, strict=True)]
        solve = solve_across_jumps if across_jumps else solve_continuous
        answers, sqp = solve(problems, self.budget, self.coupling, starts)
        margins = [
            point.margins[: len(period.limits)]
            for period, point in zip(sqp.periods, sqp.points, strict=True)
        ]
        cost = sqp.cost(sqp.points, sqp.y) + self._moving_cost(zs)
        return Candidate(
            zs,
            answers,
            sqp.y,
            margins,
            cost,
            violation(margins) if sqp.excess() > LIMITS_MET else 0.0,
        )

    def _moves_made(self, zs: list[Ints]) -> Floats:
        assert self.moves
        return self.moves.made(np.array(zs)[:, : self.integers[0].switches])

    def _moving_cost(self, zs: list[Ints]) -> float:
        return float(self.moves.price @ self._moves_made(zs)) if self.moves else 0.0

    def _proposal(self, best: Candidate, stale: bool) -> MasterProblem:
        lenders = self.models if stale else [None] * len(best.zs)
        self.models = models = [
            Neighbourhood(own, z, answer.dispatch.kva, answer.state.volts, near)
            for own, z, answer, near in zip(
                self.integers, best.zs, best.answers, lenders, strict=True
            )
        ]
        cost_range = float(np.mean([abs(model.gradient).sum() for model in models])) or 1.0
        return MasterProblem(
            models=models,
            hessians=[],
            working=[
                rows[abs(m.point.margins[rows]) < 0.01]
                for rows, m in zip(self.working, models, strict=True)
            ],
            coupling=self.coupling and scaled(self.coupling, [model.period for model in models]),
            y=best.y,
            cost_range=cost_range,
            moves=self.moves,
            enough_cost=COST_GAIN * max(abs(best.cost), cost_range),
            enough_violation=VIOLATION_GAIN * best.violation,
            deadline=self.budget.deadline,
        )

    def _improve_cheaply(self, best: Candidate) -> Candidate | None:
        """Where finite differences are expensive, try the last ones before computing new ones."""
        dear = sum(model.columns.size for model in self.models) > CHEAP_DIFFERENCES
        return self._improve(best, stale=True) if dear else None

    def _improve(self, best: Candidate, stale: bool = False) -> Candidate | None:
        """Seek less violation; then a lower cost at no more violation; then with relaxed limits."""
        proposal, self.status = self._proposal(best, stale), "optimal"
        self.working = proposal.working
        allowed = [-(1 + VIOLATION_GAIN / 2) * np.maximum(g, 0) for g in best.margins]
        phases = [([0 * g for g in allowed], True, FAILED_TRIALS // 2)] if best.violation else []
        phases.append((allowed, False, FAILED_TRIALS))
        if len(best.zs) == 1 and not best.violation and not self.mip_gap:
            phases.append(([g - EASING_PU for g in allowed], False, EASED_TRIALS))
        for shifts, elastic, trials in [(*phases[0][:2], 1)] if stale else phases:
            for _ in range(trials):
                found = None if self._stop() else self._promising(proposal, best, elastic, shifts)
                if found is None:
                    break
                zs, step = found
                length = max(abs(z - old).max() for z, old in zip(zs, best.zs, strict=True))
                trial = self._trial(zs, best)
                if trial and trial.beats(best):
                    self.radius = min(max(self.radius, 2 * length), FULL_RADIUS)
                    return trial
                if trial and len(zs) > 1:  # no cut excludes it, so correct the model by its error
                    for shift, true, predicted in zip(
                        shifts, trial.margins, step.margins, strict=True
                    ):
                        shift += np.maximum(true + shift - predicted, 0) * (true > 0)
                if length > 2 or len(zs) > 1:
                    self.radius = max(1, length // 2)
            else:
                self.status = "stalled" if shifts is allowed else self.status
        return None

    def _promising(
        self, proposal: MasterProblem, best: Candidate, elastic: bool, shifts: list[Floats]
    ) -> tuple[list[Ints], Step] | None:
        """A new setting that the local model expects to beat the best."""
        tried = [zs[0] for zs in self.tried if len(zs) == 1]
        # A step fails only when every setting within reach has been tried.
        with contextlib.suppress(SolverError):
            for step in proposal.steps(self.radius, elastic, shifts, tried):
                zs = [
                    m.z + d[m.size :].round().astype(int)
                    for m, d in zip(proposal.models, step.dx, strict=True)
                ]
                gain = self._moving_cost(best.zs) - self._moving_cost(zs) - step.cost_change
                if elastic:
                    gains = violation(step.margins) < best.violation - proposal.enough_violation
                else:
                    gains = violation(step.margins) <= LIMITS_MET and gain > proposal.enough_cost
                within_gap = gains and not elastic and gain <= self.mip_gap * abs(best.cost)
                if (
                    gains
                    and not within_gap
                    and not any(np.array_equal(zs, old) for old in self.tried)
                ):
                    return zs, step
            self.status = "gap_limit" if within_gap else self.status if step.proven else "stalled"
            return None
        self.status = "stalled" if proposal.dives else self.status
        return None

    def _trial(self, zs: list[Ints], best: Candidate) -> Candidate | None:
        try:
            return self._evaluate(zs, best.answers)
        except SolverError:
            return None

    def _stop(self) -> Status | None:
        if time.perf_counter() > self.budget.deadline:
            return "time_limit"
        return "iteration_limit" if len(self.tried) >= self.budget.iterations else None
