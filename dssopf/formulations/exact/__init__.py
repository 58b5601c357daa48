"""`exact`: the full AC problem, solved in the space of the controls.

    minimise  f(V(x), x)   subject to   g(V(x)) ≤ 0,   x within the units' capability

where V(x) is the power flow at the setpoints x, with every device on its true law. Every
iterate is a solved power flow. One LU of its Jacobian gives the gradient, the Hessian of the
Lagrangian and the rows of the few limits in play; a small conic QP gives the step, under a
trust region and an exact penalty. This is the reduced-space method of Dommel and Tinney
(IEEE Trans. PAS-87, 1968), with the second-order steps of sequential quadratic programming.

If the limits cannot be met, it minimises Σ excess + 10·max excess first, and the objective next.
"""

import time
from dataclasses import dataclass

from dssopf.formulations.base import Answer
from dssopf.formulations.exact.continuous import solve_continuous
from dssopf.formulations.exact.descent import Budget
from dssopf.problem.problem import Problem


@dataclass(frozen=True)
class Options:
    tolerance: float = 1e-7  # on the objective, relative
    max_iterations: int = 200
    time_limit: float = float("inf")  # seconds
    mip_gap: float = 0.0  # relative


def check(problem: Problem) -> None:
    """It represents every problem."""


@dataclass(frozen=True)
class ExactModel:
    problem: Problem
    options: Options

    def solve(self, start: Answer | None = None) -> Answer:
        options = self.options
        budget = Budget(
            options.max_iterations, time.perf_counter() + options.time_limit, options.tolerance
        )
        return solve_continuous(self.problem, budget, start)


build = ExactModel
