"""`exact`: the full AC problem, solved in the space of the controls.

    minimise  f(V(x), x)   subject to   g(V(x)) ≤ 0,   x within the units' capability

where V(x) is the power flow at the setpoints x, with OpenDSS's own load models. Every iterate is a
solved power flow. One LU of its Jacobian gives the gradient, the Hessian of the Lagrangian and the
gradients of the few active limits; a small conic QP gives the step, under a trust region and an
exact penalty. This is the reduced-space method of Dommel and Tinney (IEEE Trans. PAS-87, 1968),
with the second-order steps of sequential quadratic programming (SQP).

If the limits cannot be met, it minimises Σ excess + 10·max excess first, and the objective next. An
outer loop chooses the discrete controls: see `integer_search` and `schedule`.
"""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from dssopf.formulations.base import Coupling, DirectModel, Moves, SolverResult
from dssopf.formulations.exact.continuous import solve_across_jumps
from dssopf.formulations.exact.integer_search import Search
from dssopf.formulations.exact.many_steps import solve_together
from dssopf.formulations.exact.multistart import solve_multistart
from dssopf.formulations.exact.schedule import Scheduler
from dssopf.formulations.exact.trust_region import Budget
from dssopf.formulations.least_violation import solve_or_violate_least
from dssopf.problem.problem import Problem
from dssopf.threads import one_blas_thread


@dataclass(frozen=True)
class Options:
    tolerance: float = 1e-6  # on the objective, relative
    max_iterations: int = 200
    time_limit: float = float("inf")  # seconds
    mip_gap: float = 0.0  # relative


def check(problem: Problem) -> None:
    """Accept the problem: this formulation can represent any."""


@one_blas_thread()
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
        budget = Budget(options.max_iterations, time.perf_counter() + seconds, options.tolerance)
        if near[0] and near[0].warm_start is posed[0]:  # `first_results` has solved this problem
            return [replace(near[0], warm_start=None)]
        if moves and not coupling:
            return Scheduler(posed, budget, moves, near).run()
        if posed[0].controls.discrete:
            return Search(posed, budget, options.mip_gap, coupling, moves).run(near)
        if coupling or len(posed) > 1:
            return solve_across_jumps(posed, budget, coupling, near)[0]
        return [solve_multistart(posed[0], budget, near[0])]

    return solve_or_violate_least(solve, problems, starts, options.time_limit)


@one_blas_thread()
def first_results(problems: Sequence[Problem], options: Options) -> list[SolverResult | None]:
    """Starts for independent steps, found together. `solve_coupled` need not search from one."""
    if math.isfinite(options.time_limit):  # the steps share it in their order
        return [None] * len(problems)
    found = solve_together(problems, Budget(options.max_iterations, math.inf, options.tolerance))
    pairs = zip(found, problems, strict=True)
    return [result and replace(result, warm_start=problem) for result, problem in pairs]


build = partial(DirectModel, solve_coupled)
