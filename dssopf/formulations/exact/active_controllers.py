"""`exact` with the feeder's own controllers acting: the optimum in the state in which they rest.

    minimise  Σ f(V, x)   subject to   g(V) ≤ 0,   V the power flow after the controllers have acted

over the setpoints x of each step, and over one set voltage for each regulator. The controllers
start each step where the step before left them. `resting_dispatch` chooses x, `set_voltages` the
set voltages, and this module lets them take turns. The result is at best a local optimum.
"""

import contextlib
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dssopf.controls.base import IntegerVariable
from dssopf.controls.caps import CAPS
from dssopf.controls.taps import TAPS
from dssopf.controls.vreg import VREG, with_vreg
from dssopf.errors import SolverError, UnsupportedError, listing
from dssopf.formulations.base import Coupling, SolverResult, Status
from dssopf.formulations.capability import solve_within_capability
from dssopf.formulations.energy import StoragePlan, solve_with_storage
from dssopf.formulations.exact import Options, solve_coupled
from dssopf.formulations.exact.continuous import MESSAGES, solve_continuous
from dssopf.formulations.exact.resting_dispatch import DispatchSearch, base_dispatch, has_choice
from dssopf.formulations.exact.resting_states import MoveLimits, Outcome, Steps
from dssopf.formulations.exact.set_voltages import SetVoltageSearch
from dssopf.formulations.exact.trust_region import Budget
from dssopf.network.arrays import Complexes, changed
from dssopf.network.dispatch import Dispatch
from dssopf.network.storage import StorageUnit
from dssopf.powerflow.control_loop import Positions
from dssopf.powerflow.settling import FactorCache, Settled, controller_statuses
from dssopf.problem.intertemporal import (
    controller_move_limits_and_costs,
    move_limits_and_costs,
    scheduled,
)
from dssopf.problem.problem import Problem
from dssopf.threads import one_blas_thread

ROUGH_ITERATIONS = 2
# The effort of a search, in trials times nodes times steps. A small feeder counts as a larger one,
# since each trial has a fixed cost too.
PUSHED_NODES, CHECKED_NODES, SMALL_FEEDER_NODES = 40_000, 400_000, 1000
MOST_PUSHES, MOST_TURNS = 7, 4


class ActiveSearch:
    """The search for the best setpoints and set voltages. The kW of a unit on a curve is a cap.

    Parameters
    ----------
    problems
        One for a snapshot, or one for each step of a horizon.
    options
        Those of `exact`.
    stores, step_h
        The storage units of a horizon, and the length of a step in hours.
    deadline
        When to stop, on the clock of `time.perf_counter`.
    """

    def __init__(
        self,
        problems: Sequence[Problem],
        options: Options,
        stores: Sequence[StorageUnit],
        step_h: float,
        deadline: float,
    ) -> None:
        self.options, self.step_h, self.stores = options, step_h, scheduled(problems, stores)
        self.deadline, first = deadline, problems[0]
        _refuse_other_move_limits(first)
        integers = first.controls.integers
        self.vreg_ranges = {v.elements[0]: v.positions for v in integers if v.control == VREG}
        others = tuple(variable for variable in integers if variable.control != VREG)
        problems = [replace(p, controls=replace(p.controls, integers=others)) for p in problems]
        most, prices = controller_move_limits_and_costs(first)
        moves = MoveLimits(most, prices / step_h)
        self.steps = Steps(problems, Positions.of(first.grid), moves, FactorCache())
        self.size = (len(problems[0].grid.nodes) + SMALL_FEEDER_NODES) * len(problems)
        self.has_choice = any(map(has_choice, problems))
        self.converged = True  # no neighbour of the best is left, as far as the search knows
        self.solves = 0

    def _solve(
        self,
        problems: Sequence[Problem],
        coupling: Coupling | None,
        starts: Sequence[SolverResult | None],
        rough: bool,
    ) -> list[SolverResult]:
        """The one way to the solver for fixed controllers."""
        options = self.options

        def solve(
            posed: Sequence[Problem], near: Sequence[SolverResult | None]
        ) -> list[SolverResult]:
            self.solves += 1
            if posed[0].controls.discrete:
                left = replace(options, time_limit=max(self.deadline - time.perf_counter(), 1e-3))
                return solve_coupled(posed, left, coupling, None, near)
            iterations = ROUGH_ITERATIONS if rough else options.max_iterations
            budget = Budget(iterations, self.deadline, options.tolerance)
            return solve_continuous(posed, budget, coupling, near)[0]

        if problems[0].grid.controllers.inverters:  # bounds of its own would contradict the curves
            return solve(problems, starts)
        return solve_within_capability(problems, solve, starts)

    @one_blas_thread()
    def run(self) -> Outcome:
        """The best dispatches found, with the states in which the controllers then rest."""
        dispatches = [base_dispatch(problem) for problem in self.steps.problems]
        pushes = min(PUSHED_NODES // self.size, MOST_PUSHES)
        if not self.vreg_ranges:
            return self._dispatched(self.steps.outcome(dispatches), pushes)
        voltages = SetVoltageSearch(self.steps, self.vreg_ranges, self.deadline)
        vreg = voltages.allowed(voltages.script_volts[voltages.rows])
        best = self.steps.outcome([with_vreg(dispatch, vreg) for dispatch in dispatches])
        if not self.has_choice:
            best = voltages.run(best, CHECKED_NODES // self.size)
            self.converged = voltages.tried_all
            return best
        best = self._dispatched(best, 0)
        with contextlib.suppress(SolverError):
            seeded = self._dispatched(voltages.run(self._with_free_taps(best, voltages), 0), 0)
            best = seeded if seeded.score.beats(best.score) else best
        for _ in range(MOST_TURNS):
            turned = voltages.run(best, 0)
            if turned is best:
                break
            turned, best = self._dispatched(turned, 0), turned
            best = best if best.score.beats(turned.score) else turned
        pushed = self._dispatched(best, pushes)
        self.converged = False  # a change of both at once may still be better
        return best if best.score.beats(pushed.score) else pushed

    def _with_free_taps(self, best: Outcome, voltages: SetVoltageSearch) -> Outcome:
        """Choose taps and setpoints together, as a central controller would, at a few steps. Then
        set each regulator to what it senses there, on average. Taking turns cannot find this."""
        sensed_volts, dispatches = [], list(best.dispatches)
        count = len(dispatches)
        for k in np.unique(np.linspace(0, count - 1, min(count, 4)).round().astype(int)):
            problem, rest = self.steps.problems[k], best.rests[k]
            regulators = problem.grid.controllers.regulators
            free = dict.fromkeys(c.transformer for c in regulators if c.name in voltages.names)
            at = rest.positions
            if problem.grid.controllers.inverters or self.stores:
                problem = _holding(problem, rest.state.device_kva, self.stores)
            held = problem.fixed({TAPS: at.taps, CAPS: at.states})
            taps = (IntegerVariable(TAPS, (n,), TAPS.positions(held.grid, n)) for n in free)
            held = replace(held, controls=replace(held.controls, integers=tuple(taps)))
            (answer,) = self._solve([held], None, [None], rough=False)
            at = replace(at, taps={**at.taps, **answer.dispatch.settings[TAPS]})
            statuses = controller_statuses(problem.grid, at, answer.state.volts)
            sensed = {status.controller: status.sensed for status in statuses}
            sensed_volts.append([sensed[name] for name in voltages.names])
            if not problem.grid.controllers.inverters:
                dispatches[k] = replace(dispatches[k], kva=answer.dispatch.kva)
        vreg = voltages.allowed(np.mean(sensed_volts, axis=0))
        return self.steps.outcome([with_vreg(own, vreg) for own in dispatches], best)

    def _dispatched(self, first: Outcome, pushes: int) -> Outcome:
        """The best setpoints found at the first outcome's set voltages."""
        if not self.has_choice:
            return first
        if self.stores:
            self.converged = False
            return self._with_storage(first)
        best = self._step_by_step(first, self.steps.moves, pushes)
        if len(first.rests) == 1:
            return best
        # Early steps may use up moves that later ones need, so try again with a price on moves.
        step_cost = abs(best.score.cost) / len(first.rests)
        for share in (1e-3, 1e-2, 1.0):
            if (best.made <= self.steps.moves.most).all():
                break
            limited = np.isfinite(self.steps.moves.most)
            price = self.steps.moves.price + share * step_cost * limited
            trial = self._step_by_step(first, replace(self.steps.moves, price=price), pushes)
            best = trial if trial.score.beats(best.score) else best
        if self.steps.start.taps or self.steps.start.banks:
            self.converged = False  # no step looks ahead to what its taps mean for the next
        return first if first.score.beats(best.score) else best

    def _step_by_step(self, first: Outcome, moves: MoveLimits, pushes: int) -> Outcome:
        found, at, starts = list[Outcome](), self.steps.start, list[SolverResult | None]([None])
        self.converged = True
        for k, problem in enumerate(self.steps.problems):
            step = Steps([problem], at, moves, self.steps.cache)
            if k == 0:
                best = step.scored(first.dispatches[k : k + 1], first.rests[k : k + 1])
            else:
                best = step.outcome(first.dispatches[k : k + 1], found[-1])
            if has_choice(problem):
                search = DispatchSearch(step, self._solve, self.deadline)
                search.starts = starts
                best, starts = search.run(best, pushes), list(search.starts)
                self.converged &= search.locally_best
            found.append(
                replace(best, answers=tuple(replace(a, warm_start=None) for a in best.answers))
            )
            at = best.rests[0].positions
            moves = replace(moves, most=np.maximum(moves.most - best.made, 0))
        whole = self.steps.scored(
            [own.dispatches[0] for own in found], [own.rests[0] for own in found]
        )
        if all(own.answers for own in found):
            return replace(whole, answers=tuple(own.answers[0] for own in found))
        return whole

    def _with_storage(self, first: Outcome) -> Outcome:
        """The storage's own rounds, each of which is a search over all steps at once."""
        problems, latest = self.steps.problems, [first]

        def solve(
            narrowed: Sequence[Problem], coupling: Coupling, _: Sequence[SolverResult | None]
        ) -> list[SolverResult]:
            steps = replace(self.steps, problems=narrowed)
            search = DispatchSearch(steps, self._solve, self.deadline, coupling)
            latest[0] = outcome = search.run(latest[0], 0)
            return [
                SolverResult("optimal", "", dispatch, rest.state, math.nan)
                for dispatch, rest in zip(outcome.dispatches, outcome.rests, strict=True)
            ]

        end_pct = problems[0].study.storage_end_pct
        plans = [StoragePlan(store, problems, self.step_h, end_pct) for store in self.stores]
        answers = solve_with_storage(problems, plans, solve, [None] * len(problems))
        if answers[0].status == "iteration_limit":
            raise SolverError("no_convergence", answers[0].message)
        return latest[0]

    def _status(self, best: Outcome) -> Status:
        if time.perf_counter() > self.deadline:
            return "time_limit"
        if best.score.violation:
            return "infeasible"
        solved = bool(best.answers) and all(answer.status == "optimal" for answer in best.answers)
        return "optimal" if self.converged and (solved or not self.has_choice) else "stalled"

    def answers(self, best: Outcome) -> list[SolverResult]:
        """A result for each step, whose state is the one in which the controllers rest."""
        status, answers = self._status(best), []
        details: dict[str, Any] = {"continuous_solves": self.solves}
        if self.steps.moves.price.any():
            details["move_cost"] = float(self.step_h * best.made @ self.steps.moves.price)
        for k, (problem, rest) in enumerate(zip(self.steps.problems, best.rests, strict=True)):
            answers.append(
                SolverResult(
                    status=status,
                    message=MESSAGES[status],
                    dispatch=_with_curve_kvar(best.dispatches[k], rest),
                    state=rest.state,
                    objective=problem.value(rest.state),
                    binding=best.answers[k].binding if best.answers else (),
                    details=details,
                )
            )
        return answers


def _refuse_other_move_limits(problem: Problem) -> None:
    most, prices = move_limits_and_costs(problem)
    limited = zip(problem.controls.integers, np.isfinite(most) | (prices > 0), strict=True)
    if names := listing(variable.elements[0] for variable, is_limited in limited if is_limited):
        raise UnsupportedError(
            "unsupported_controller",
            "with controllers active, a limit or a price on moves can apply only to what a "
            f"controller moves, and not to {names}; hold it, or keep the controllers fixed",
        )


def _holding(problem: Problem, device_kva: Complexes, stores: Sequence[StorageUnit]) -> Problem:
    """The problem with storage, and the units on curves, held at these powers."""
    controls, units = problem.controls, problem.grid.controllers.inverters
    held = [store.device for store in stores] + (units.device.tolist() if units else [])
    rows = np.flatnonzero(np.isin(controls.device, held))
    kva, bounds = device_kva[controls.device[rows]], dict[str, Any]()
    for key, now in (("kw", kva.real), ("kvar", kva.imag)):
        for side in ("min", "max"):
            bounds[f"{side}_{key}"] = changed(getattr(controls, f"{side}_{key}"), rows, now)
    return replace(problem, controls=replace(controls, **bounds))


def _with_curve_kvar(dispatch: Dispatch, rest: Settled) -> Dispatch:
    """A unit under volt-var ignores its kvar, so the dispatch shows what the curve gives."""
    units = rest.grid.controllers.inverters
    follows = np.isin(dispatch.devices, units.device[units.volt_var >= 0] if units else [])
    kvar = np.where(follows, rest.state.device_kva[dispatch.devices].imag, dispatch.kva.imag)
    return replace(dispatch, kva=dispatch.kva.real + 1j * kvar)
