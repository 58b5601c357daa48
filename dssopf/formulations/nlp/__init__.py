"""`nlp`: the AC problem in currents and voltages, on Ipopt. An independent check on `exact`.

With V the node voltages, i the current that each device phase injects and u = C·V its voltage:

    minimise    f(V, P, Q)
    subject to  Y·V − I₀ = Cᵀ·i                          Kirchhoff's current law
                u·conj(i) = s(|u|) + (P + jQ)/phases     each load model and setpoint
                lower² ≤ |r·V|² ≤ upper²                 each limit
                P² + Q² ≤ S²,  |Q| ≤ P·tan φ             each unit

This is the rectangular current-voltage form (Geth, Claeys and Deconinck, PES General Meeting
2020). CasADi differentiates it; none of `exact`'s derivatives or steps are used.

If Ipopt finds no dispatch, it runs again with the limits priced. Where a load model jumps,
it then runs with each such load held on one side of its jump, which makes the problem smooth.
"""

import contextlib
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import zip_longest

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import Coupling, DirectModel, Moves, SolverResult, refuse_discrete
from dssopf.formulations.jumps import MOST_EXCESS, other_sides
from dssopf.formulations.least_violation import meets_limits, solve_or_violate_least
from dssopf.formulations.nlp.program import Effort, Pins, run_ipopt
from dssopf.network.arrays import Ints
from dssopf.powerflow.solver import solve_flow, swinging_device_phases
from dssopf.problem.problem import Problem

SAME_FLOW_PU = 1e-5
# Near a jump there are two power flows. The wider margin is for where OpenDSS finds the other.
JUMP_MARGINS_PU = 2e-5, 5e-4, 3e-3
OTHER_FLOW = "Ipopt's optimum is so near a jump in a load model that a replay would not reach it"


@dataclass(frozen=True)
class Options:
    tolerance: float = 1e-7
    max_iterations: int = 300
    time_limit: float = math.inf  # seconds


check = refuse_discrete


def solve_coupled(
    problems: Sequence[Problem],
    options: Options,
    coupling: Coupling | None,
    moves: Moves | None,
    starts: Sequence[SolverResult | None],
) -> list[SolverResult]:
    def solve(
        posed: Sequence[Problem], near: Sequence[SolverResult | None], seconds: float
    ) -> list[SolverResult]:
        effort = Effort(options.tolerance, options.max_iterations, time.perf_counter() + seconds)
        return _Tries(posed, effort, coupling).solve(near)

    try:
        return solve_or_violate_least(solve, problems, starts, options.time_limit)
    except (RuntimeError, SystemError) as fault:  # how CasADi passes on Ctrl-C outside Ipopt
        if "KeyboardInterrupt" in str(fault) or isinstance(fault.__cause__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise


@dataclass(frozen=True)
class _Tries:
    """The runs of Ipopt on one set of problems. They share one time limit."""

    problems: Sequence[Problem]
    effort: Effort
    coupling: Coupling | None

    def solve(self, starts: Sequence[SolverResult | None]) -> list[SolverResult]:
        free, answers = [None] * len(self.problems), None
        with contextlib.suppress(SolverError):
            answers = self._run(starts, False, free)
        if answers is None:
            answers = self._run(starts, True, free)
        elif self._excess(answers) and answers[0].status != "time_limit":
            with contextlib.suppress(SolverError):
                answers = min(self._run(starts, True, free), answers, key=self._rank)
        if answers[0].status == "optimal" or self._excess(answers) > MOST_EXCESS:
            return answers
        return self._across_jumps(answers)

    def _across_jumps(self, first: list[SolverResult]) -> list[SolverResult]:
        best = first
        for pieces in self._sides(first):
            for margin_pu in JUMP_MARGINS_PU:
                if time.perf_counter() > self.effort.deadline:
                    return best
                try:
                    found = self._run(first, True, [Pins(own, margin_pu) for own in pieces])
                except SolverError:
                    break
                best = min(best, found, key=self._rank)
                if found[0].message != OTHER_FLOW:
                    break
            if best[0].status == "optimal":
                break
        return best

    def _sides(self, answers: list[SolverResult]) -> Iterator[list[Ints]]:
        """Each load pinned on its present side of its jump; then with some on the other side."""
        present, others = [], []
        for problem, answer in zip(self.problems, answers, strict=True):
            grid = problem.grid.dispatched(answer.dispatch)
            device_phases = grid.device_phases
            piece = device_phases.load_models.piece(
                abs(device_phases.sense @ answer.state.volts) / device_phases.base_volts
            )
            present.append(np.where(device_phases.load_models.jumps.any(axis=1), piece, -1))
            others.append(other_sides(grid, answer.state))
        if not any(others):
            return
        yield present
        for moved in zip_longest(*others):
            pairs = zip(present, moved, strict=True)
            yield [now if new is None else np.where(new < 0, now, new) for now, new in pairs]

    def _run(
        self, starts: Sequence[SolverResult | None], elastic: bool, pins: Sequence[Pins | None]
    ) -> list[SolverResult]:
        """One run. Its answers hold power flows, even if Ipopt stopped short of one."""
        found = run_ipopt(self.problems, self.effort, self.coupling, starts, elastic, pins)
        answers = list(map(_as_power_flow, self.problems, found))
        status, message = found[0].status, found[0].message
        strayed = any(new is not old for new, old in zip(answers, found, strict=True))
        if strayed and status in ("optimal", "infeasible"):
            status, message = "stalled", OTHER_FLOW
        if status == "stalled" and self._excess(answers):
            status = "infeasible"
        return [replace(answer, status=status, message=message) for answer in answers]

    def _excess(self, answers: list[SolverResult]) -> float:
        """The worst excess over a limit, or 0 if a validation would pass every one."""
        pairs = zip(self.problems, answers, strict=True)
        broken = [p.limits.worst_excess(a.state) for p, a in pairs if not meets_limits(p, a.state)]
        return max(broken, default=0.0)

    def _rank(self, answers: list[SolverResult]) -> tuple[bool, bool, float, bool, float]:
        """Sort feasible first, else converged and least violating; then optimal and cheap."""
        status, total = answers[0].status, 0.0
        if broken := bool(self._excess(answers)):
            for problem, answer in zip(self.problems, answers, strict=True):
                for limit_set in problem.limits.limit_sets:
                    total += problem.limits.weights(limit_set) @ limit_set.excess(
                        answer.state
                    ).clip(min=0)
        cost = sum(answer.objective for answer in answers)
        return broken, broken and status != "infeasible", total, status != "optimal", cost


def _as_power_flow(problem: Problem, answer: SolverResult) -> SolverResult:
    """The answer itself if its state is the power flow that a replay finds, else with that flow."""
    grid = problem.grid.dispatched(answer.dispatch)
    if (
        answer.status in ("optimal", "infeasible")
        and not grid.device_phases.load_models.jumps.any()
    ):
        return answer
    flow = solve_flow(grid)
    same = flow.equations.step_pu(flow.volts - answer.state.volts) < SAME_FLOW_PU
    if same and not swinging_device_phases(flow).any():
        return answer
    state = flow.state
    return replace(
        answer, state=state, objective=problem.value(state), binding=(), multipliers=None
    )


build = partial(DirectModel, solve_coupled)
