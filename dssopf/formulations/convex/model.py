"""The base of every model on CVXPY."""

import contextlib
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from dssopf.errors import InputError, SolverError
from dssopf.formulations.base import SolverResult, Status
from dssopf.formulations.convex.duals import TrackedLimits, UnitRows, solve_for_duals
from dssopf.formulations.convex.loads import LoadModel, zp_terms
from dssopf.formulations.convex.solver import Outcome, run_solver
from dssopf.formulations.least_violation import solve_or_violate_least
from dssopf.load_models import ZP
from dssopf.network.arrays import Bools, Complexes, Floats
from dssopf.network.load_models import LoadModels
from dssopf.problem.problem import Problem

Expression = Any  # CVXPY's
Constraint = Any

ELASTIC_PRICE = 1e3  # of a unit of violation, in the scaled objective
BROKEN = (None, "iteration_limit")  # the statuses of a solver call that broke down


@dataclass(frozen=True)
class ConvexOptions:
    solver: str = "CLARABEL"
    load_model: LoadModel = "linearised"
    lrm_range_pu: tuple[float, ...] | None = None  # the lowest and highest voltage of the fit
    time_limit: float = float("inf")  # seconds
    max_rounds: int = 10  # of solving and linearising again

    def __post_init__(self) -> None:
        if self.max_rounds < 1:
            raise InputError("bad_setting", "max_rounds must be 1 or more")
        ends = self.lrm_range_pu
        if ends is not None and self.load_model != "lrm":
            raise InputError("bad_setting", "lrm_range_pu is used only with load_model lrm")
        if ends is not None and not (len(ends) == 2 and 0 < ends[0] < ends[1] <= 2):
            message = "lrm_range_pu must be two rising voltages above 0 and up to 2, as 0.95,1.05"
            raise InputError("bad_setting", message)

    def zp_terms(self, load_models: LoadModels, v_pu: Floats) -> ZP:
        """The load models as these options approximate them."""
        return zp_terms(load_models, self.load_model, v_pu, self.lrm_range_pu)


class ConvexProgram(ABC):
    """A problem's setpoints, limits and objective in CVXPY.

    `kw` and `kvar` are the setpoints of the controls' rows. These variables, and the user's own
    `constraints`, persist through every round of linearisation.
    """

    objective_scale = 1.0  # the objective is divided by this for the solver

    def __init__(self, problem: Problem, options: ConvexOptions) -> None:
        self.problem, self.options = problem, options
        controls = problem.controls
        # One spare entry, since CVXPY has no empty variable.
        self._setpoints = cp.Variable((2, len(controls) + 1))
        self._size_kva = controls.size_kva  # kept, since `problem` may be given other bounds
        self.kw, self.kvar = (
            cp.multiply(self._size_kva, self._setpoints[part, :-1])
            if len(controls)
            else np.zeros(0)
            for part in (0, 1)
        )
        self.constraints: list[Constraint] = []
        self.elastic = False  # limits may be violated, at a price
        self.rounds = 0
        self.tracked = TrackedLimits()
        self.slacks: list[Expression] = []
        self._slack_weights: list[Floats] = []
        self._exposed: dict[str, Expression] = {}

    @abstractmethod
    def equations(self) -> list[Constraint]:
        """The network, its limits and the units' capability, at the present linearisation."""

    @abstractmethod
    def network_quantity(self, name: str) -> Expression:
        """One of the quantities of `problem.objectives` besides kw and kvar, after `equations`."""

    def cost(self) -> Expression:
        """The objective, after `equations`."""
        return self.problem.objective.value(self.quantity, lambda weight, q: weight @ q)

    def penalty(self) -> Expression:
        """What is added to the scaled objective, and left out of the reported value."""
        return 0.0

    def solver_settings(self) -> dict[str, Any]:
        """Keywords for CVXPY's `solve`."""
        return {}

    def spare_settings(self) -> dict[str, Any]:
        """Changes to those keywords for a second try, if the solver breaks down."""
        return {}

    def quantity(self, name: str) -> Expression:
        return getattr(self, name) if name in ("kw", "kvar") else self.network_quantity(name)

    def expose(self, name: str, size: int) -> Expression:
        """A variable that stands for a quantity in every round, for the user's constraints."""
        return self._exposed.setdefault(name, cp.Variable(size))

    def at_most(self, value: Expression, bound: Any, held: Bools) -> Constraint:
        """A network limit, scaled to about 1. It gets a slack if the limits cannot all be met.

        `held` marks the rows whose limit the base state meets.
        """
        if not self.elastic:
            return value <= bound
        self.slacks.append(cp.Variable((value - bound).shape, nonneg=True))
        self._slack_weights.append(np.where(held, self.problem.limits.held_weight, 1.0))
        return value <= bound + self.slacks[-1]

    def capability(self, on: Expression = 1.0) -> list[Constraint]:
        """The units' bounds (times `on`), power factor limits and kVA limits."""
        controls, size = self.problem.controls, self._size_kva
        constraints = [self._setpoints[:, -1] == 0]
        if not len(controls):
            return constraints
        p, q = self._setpoints[0, :-1], self._setpoints[1, :-1]
        limits = []
        for part, (x, low, high) in enumerate(
            [(p, controls.min_kw, controls.max_kw), (q, controls.min_kvar, controls.max_kvar)]
        ):
            low, high = (cp.multiply(bound / size, on) for bound in (low, high))
            if (fixed := controls.is_fixed[part]).any():
                constraints.append(x[fixed] == high[fixed])
            if len(at := np.flatnonzero(~fixed)):
                limits.append(UnitRows(x[at] >= low[at], "lower", (part, at), size[at]))
                limits.append(UnitRows(x[at] <= high[at], "upper", (part, at), size[at]))
        if len(at := controls.pf_limited):
            room = cp.multiply(controls.kvar_per_kw[at], p[at])
            for kvar in (q[at], -q[at]):
                limits.append(UnitRows(kvar <= room, "power_factor", at, size[at]))
        if len(at := controls.kva_limited):
            circles = self.circles(p[at], q[at], controls.rated_kva[at] / size[at])
            if not isinstance(circles, cp.SOC):
                at = at.repeat(circles.size // len(at))
            limits.append(UnitRows(circles, "kva", at, size[at]))
        self.tracked.units += limits
        return constraints + [rows.constraint for rows in limits]

    def circles(self, p: Expression, q: Expression, radius: Floats) -> Constraint:
        """p² + q² ≤ radius², for the controls' `kva_limited` rows: cones, or each one's planes."""
        return cp.SOC(radius, cp.vstack([p, q]))

    def solved_kva(self) -> Complexes:
        """The solver's setpoints, clipped to the units' limits to remove its tolerance."""
        controls = self.problem.controls
        kw, kvar = self._setpoints.value[:, :-1] * self._size_kva
        off = controls.commit & (np.hypot(kw, kvar) < 1e-6 * controls.size_kva)
        return np.where(off, 0, controls.nearest(kw + 1j * kvar))

    def program(self) -> tuple[Expression, list[Constraint]]:
        """This round's scaled objective and constraints."""
        self.slacks, self._slack_weights, self.tracked = [], [], TrackedLimits()
        constraints = [*self.equations(), *self.constraints]
        for name, variable in self._exposed.items():
            value = self.quantity(name)
            constraints.append(variable == value if value.is_affine() else variable >= value)
            self.tracked.exposed.append(constraints[-1])
        cost = self.cost()
        violation = sum(
            w @ slack for w, slack in zip(self._slack_weights, self.slacks, strict=True)
        )
        return cost / self.objective_scale + self.penalty() + ELASTIC_PRICE * violation, constraints


class ConvexModel(ConvexProgram):
    """A convex problem that is linearised again at its own solution until it converges."""

    @abstractmethod
    def advance(self) -> bool:
        """Take in the solver's answer and linearise there. True if another round is needed."""

    @abstractmethod
    def answer(self, status: Status, message: str) -> SolverResult:
        """The last round's dispatch and prediction."""

    def has_answer(self) -> bool:
        """Whether `answer` has anything to give, should this round be cut short."""
        return self.rounds > 0

    def measures(self, answer: SolverResult) -> list[tuple[Floats, Floats]]:
        """By limit set, the values that the last solve compared with the lower and upper limits."""
        return [
            (x, x)
            for x in (
                limit_set.measure(answer.state) for limit_set in self.problem.limits.limit_sets
            )
        ]

    @property
    def has_duals(self) -> bool:
        """Whether the last round's dual values are the multipliers of the model's limits."""
        return True

    def smoothed(self) -> contextlib.AbstractContextManager[None]:
        """If they are not: while this is open, `program` gives a problem whose dual values are."""
        return contextlib.nullcontext()

    def is_stationary(self) -> bool:
        """Whether that problem's solution stayed at the answer, so that its duals belong to it."""
        return True

    def restart(self, start: SolverResult) -> None:
        """Linearise at an earlier answer."""

    def solve(self, start: SolverResult | None = None) -> SolverResult:
        self.started = time.perf_counter()
        if start is not None:
            self.restart(start)
        return solve_together([self])[0]


def solve_together(
    models: Sequence[ConvexModel],
    intertemporal: Sequence[Constraint] = (),
    extra_cost: Expression = 0.0,
) -> list[SolverResult]:
    """Solve models as one programme, or find the dispatch that violates their limits least."""
    given = [model.problem for model in models]

    def solve(
        problems: Sequence[Problem], starts: Sequence[SolverResult | None], seconds: float
    ) -> list[SolverResult]:
        for model, problem in zip(models, problems, strict=True):
            model.problem = problem  # each goes on from its last linearisation
        return _solve_in_rounds(models, intertemporal, extra_cost, time.perf_counter() + seconds)

    try:
        seconds = models[0].options.time_limit
        answers = solve_or_violate_least(solve, given, [None] * len(models), seconds)
    finally:
        for model, problem in zip(models, given, strict=True):
            model.problem = problem
    if not given[0].study.repair:
        return answers
    pairs = zip(models, answers, strict=True)
    return [replace(answer, limit_values=model.measures(answer)) for model, answer in pairs]


def _joined(
    models: Sequence[ConvexModel],
    intertemporal: Sequence[Constraint],
    extra_cost: Expression,
    elastic: bool,
) -> Any:
    """The models' present rounds as one CVXPY problem."""
    scale = models[0].objective_scale
    cost, constraints = extra_cost / scale, list(intertemporal)
    for model in models:
        model.elastic = elastic
        own_cost, own = model.program()
        cost = cost + own_cost * (model.objective_scale / scale)
        constraints += own
    return cp.Problem(cp.Minimize(cost), constraints)


def _solve_in_rounds(
    models: Sequence[ConvexModel],
    intertemporal: Sequence[Constraint],
    extra_cost: Expression,
    deadline: float,
) -> list[SolverResult]:
    """Solve and linearise again until every model has converged."""
    first = models[0]

    def solve_round(elastic: bool) -> Outcome:
        program = _joined(models, intertemporal, extra_cost, elastic)
        solver, settings = first.options.solver, first.solver_settings()
        outcome = run_solver(program, solver, deadline - time.perf_counter(), settings)
        if outcome.status in BROKEN and (spare := first.spare_settings()):
            # A new problem, since CVXPY would reuse the solver
            program = cp.Problem(program.objective, program.constraints)
            outcome = run_solver(program, solver, deadline - time.perf_counter(), settings | spare)
        return outcome

    for model in models:
        model.rounds = 0
    while True:
        outcome = solve_round(elastic=False)
        status = outcome.status
        # Solvers can fail on a barely infeasible problem
        if status == "infeasible" or status in BROKEN:
            outcome = solve_round(elastic=True)
            violated = outcome.solved and any(
                s.value.max() > 1e-6 for m in models for s in m.slacks
            )
            status = "infeasible" if violated and outcome.status == "optimal" else outcome.status
        if not outcome.solved and status == "time_limit" and all(m.has_answer() for m in models):
            break
        if status == "infeasible" and not outcome.solved:
            raise SolverError(
                "solver_failed",
                f"the constraints cannot be met even without the network's limits "
                f"({outcome.message})",
            )
        if not outcome.solved or status is None:
            raise SolverError(
                "solver_failed", f"{first.options.solver} gave no answer: {outcome.message}"
            )
        for model in models:
            model.rounds += 1
        unsettled = [model.advance() for model in models]
        if not any(unsettled) or status not in ("optimal", "infeasible", "gap_limit"):
            break
        if time.perf_counter() > deadline:
            status = "time_limit"
            break
        if first.rounds >= first.options.max_rounds:
            status = "iteration_limit" if status == "optimal" else status
            break
    answers = [model.answer(status, outcome.message) for model in models]
    if status not in ("optimal", "gap_limit"):
        return answers
    return _with_multipliers(models, answers, intertemporal, extra_cost, deadline)


def _with_multipliers(
    models: Sequence[ConvexModel],
    answers: list[SolverResult],
    intertemporal: Sequence[Constraint],
    extra_cost: Expression,
    deadline: float,
) -> list[SolverResult]:
    """The optimal answers with their binding limits, if the multipliers can be found."""
    if all(model.problem.controls.is_fixed.all() for model in models):
        return [replace(answer, multipliers=()) for answer in answers]
    with contextlib.ExitStack() as stack:
        if not models[0].has_duals:
            for model in models:
                stack.enter_context(model.smoothed())
            program = _joined(models, intertemporal, extra_cost, elastic=False)
            for variable in program.variables():  # a user may read the answer from these
                stack.callback(variable.save_value, variable.value)
            solved = solve_for_duals(program, deadline - time.perf_counter())
            if not solved or not all(model.is_stationary() for model in models):
                return answers
        return [
            model.tracked.priced(model.problem, answer, models[0].objective_scale)
            for model, answer in zip(models, answers, strict=True)
        ]
