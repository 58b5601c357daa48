"""Solve a study with active controllers, by the same rules as one with fixed controllers.

- If the limits cannot be met, a limit that held in the base state is not traded for another.
- With existing violations tolerated, the result is no worse than the base state.

Here the base state is the one in which the controllers rest with no dispatch.
"""

import contextlib
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

from dssopf.controls.vreg import VREG, with_vreg
from dssopf.errors import SolverError
from dssopf.formulations.base import SolverResult
from dssopf.formulations.exact.active_controllers import ActiveSearch
from dssopf.formulations.exact.resting_dispatch import base_dispatch
from dssopf.formulations.exact.resting_states import Outcome
from dssopf.formulations.horizon import Starts, StepSolver
from dssopf.formulations.least_violation import (
    HELD_WEIGHTS,
    LOCALLY_INFEASIBLE,
    keeps_held_limits,
    meets_limits,
    widened_limits,
)
from dssopf.formulations.step_back import ROUNDING, is_permitted
from dssopf.network.dispatch import Dispatch
from dssopf.network.storage import StorageUnit
from dssopf.problem.problem import Problem


class ActiveStepSolver(StepSolver):
    """`exact`, for the states in which the feeder's own controllers come to rest."""

    def __init__(
        self, problems: Sequence[Problem], stores: Sequence[StorageUnit], step_h: float
    ) -> None:
        super().__init__(problems, stores, step_h)
        self._stores = stores
        self._tolerating = self.study.existing_violations == "tolerate"

    def solve(self, starts: Starts) -> list[SolverResult]:
        """A result for each step. The search always starts from the base state."""
        self.deadline = time.perf_counter() + self.options.time_limit
        search = self._search(held_weight=1.0)
        try:
            best = search.run()
        except SolverError as fault:
            message = f"the solver failed ({fault.message}), so this is the base state"
            if self._tolerating and (results := self._base_results(search, message)):
                return results
            raise

        if self._breaks_held_limits(best) and not self._tolerating and self._base_breaks_limits():
            weighted = self._search(held_weight=HELD_WEIGHTS[-1])
            with contextlib.suppress(SolverError):
                search, best = weighted, weighted.run()
        results = self._with_verdict(best, search.answers(best))
        if self._breaks_held_limits(best) or (self._tolerating and self._is_worse(search, best)):
            message = "no dispatch that was found is better than the base state, so this is that"
            return self._base_results(search, message) or results
        return results

    def no_worse_than_base(self, results: Sequence[SolverResult]) -> list[SolverResult]:
        """`solve` has seen to that already."""
        return list(results)

    def _search(self, held_weight: float) -> ActiveSearch:
        """An excess that the base state has, and a validation would pass, is not searched away."""
        posed = [widened_limits(problem, None) for problem in self.problems]
        posed = [replace(p, limits=replace(p.limits, held_weight=held_weight)) for p in posed]
        return ActiveSearch(posed, self.options, self._stores, self.step_h, self.deadline)

    def _base_breaks_limits(self) -> bool:
        return not all(meets_limits(problem, problem.base) for problem in self.problems)

    def _breaks_held_limits(self, outcome: Outcome) -> bool:
        states = (rest.state for rest in outcome.rests)
        return not all(map(keeps_held_limits, self.problems, states))

    def _is_worse(self, search: ActiveSearch, outcome: Outcome) -> bool:
        """Whether the objective, with the price of the moves, is above the base state's."""
        base_cost = sum(problem.value(problem.base) for problem in self.problems)
        if outcome.score.cost > base_cost and search.steps.moves.price.any():
            base_cost = search.steps.outcome([Dispatch()] * len(self.problems)).score.cost
        return outcome.score.cost > base_cost + ROUNDING * max(abs(base_cost), 1.0)

    def _with_verdict(self, outcome: Outcome, results: list[SolverResult]) -> list[SolverResult]:
        """Only a result that a validation would refuse is infeasible."""
        if results[0].status != "infeasible":
            return results
        states = (rest.state for rest in outcome.rests)
        if all(map(meets_limits, self.problems, states)) and not outcome.extra_moves:
            message = "the limits are met only within a validation's tolerance"
            return [replace(result, status="stalled", message=message) for result in results]
        return [replace(result, message=LOCALLY_INFEASIBLE) for result in results]

    def _base_results(self, search: ActiveSearch, message: str) -> list[SolverResult] | None:
        """The base state as a result, unless the study's bounds or limits on moves rule it out."""
        for dispatches in self._base_dispatches():
            try:
                outcome = search.steps.outcome(dispatches)
            except SolverError:
                continue
            results = search.answers(outcome)
            if outcome.extra_moves or not self._storage_can_follow(results):
                continue
            if self._breaks_held_limits(outcome):
                continue
            if self._tolerating and self._is_worse(search, outcome):
                continue
            if results[0].status in ("optimal", "stalled"):
                return [replace(result, status="stalled", message=message) for result in results]
            return self._with_verdict(outcome, results)
        return None

    def _base_dispatches(self) -> Iterator[list[Dispatch]]:
        """The base state's setpoints, then none: a unit outside its band is no constant power."""
        grid, vreg = self.problems[0].grid, {}
        for control, (name, *_), positions in self.problems[0].controls.integers:
            if control == VREG:
                vreg[name] = VREG.present(grid, name)
                if (
                    not positions[0] - 1e-6
                    <= VREG.position(grid, name, vreg[name])
                    <= positions[-1]
                ):
                    return
        yield [with_vreg(base_dispatch(problem), vreg) for problem in self.problems]
        if not self.storage and all(is_permitted(p, p.controls.base_kva) for p in self.problems):
            yield [with_vreg(Dispatch(), vreg)] * len(self.problems)
