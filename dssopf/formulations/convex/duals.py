"""The multipliers of a CVXPY problem's limits."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dssopf.formulations.base import Multiplier, SolverResult
from dssopf.formulations.binding import UnitMultipliers, binding_limits
from dssopf.formulations.convex.solver import run_solver
from dssopf.network.arrays import Floats, Ints, Texts
from dssopf.problem.problem import Problem

LEAST_DUAL = 1e-6  # in the scaled objective
MOST_SLACK = 1e-4  # pu, or of a rating


class LimitRows(NamedTuple):
    """Which network limit each row of a constraint stands for."""

    constraint: Any
    kind: Texts  # of its limit set
    row: Ints  # in that set
    slope: Floats  # of the constraint in the limited value; negative for a lower limit


class UnitRows(NamedTuple):
    """Which unit's limit each row of a constraint stands for."""

    constraint: Any
    field: str  # of UnitMultipliers
    index: Any  # into that field
    size_kva: Floats  # what each row was divided by


@dataclass
class TrackedLimits:
    """The constraints of one round whose multipliers are reported."""

    network: list[LimitRows] = field(default_factory=list)
    units: list[UnitRows] = field(default_factory=list)
    exposed: list[Any] = field(default_factory=list)  # tie the user's variables to the network

    def priced(self, problem: Problem, answer: SolverResult, scale: float) -> SolverResult:
        """The result with its multipliers. The solver saw the objective divided by `scale`."""
        if any(rows[0].dual_value is None for rows in (*self.network, *self.units)):
            return answer  # not every solver gives them
        totals: dict[tuple[str, int], float] = defaultdict(float)
        for constraint, kind, row, slope in self.network:
            duals, slack = np.ravel(constraint.dual_value), -np.ravel(constraint.expr.value)
            # An interior-point method leaves a small multiplier on every row that is near.
            for k in np.flatnonzero((duals > np.maximum(slack, LEAST_DUAL)) & (slack < MOST_SLACK)):
                totals[kind[k], int(row[k])] += float(scale * duals[k] * slope[k])
        units = UnitMultipliers.zeros(len(problem.controls))
        for constraint, name, index, size_kva in self.units:
            duals = constraint.dual_value
            if isinstance(constraint, cp.SOC):
                duals = duals[0]  # of the radius
            np.add.at(getattr(units, name), index, scale * np.ravel(duals) / size_kva)
        multipliers = tuple(Multiplier(*place, value) for place, value in totals.items())
        binding = binding_limits(
            problem, answer.dispatch.kva, multipliers, units, LEAST_DUAL * scale
        )
        if any(np.max(abs(each.dual_value)) > 10 * LEAST_DUAL for each in self.exposed):
            return replace(answer, binding=binding)  # prices would miss the user's constraint
        return replace(answer, binding=binding, multipliers=multipliers)


def solve_for_duals(program: Any, seconds: float) -> bool:
    """Solve a problem with its integer variables fixed where they are. False if that fails."""
    whole = {
        id(variable): cp.Constant(np.rint(variable.value))
        for variable in program.variables()
        if variable.attributes["integer"] or variable.attributes["boolean"]
    }
    copies = [constraint.tree_copy(whole) for constraint in program.constraints]
    continuous = cp.Problem(program.objective.tree_copy(whole), copies)
    if run_solver(continuous, "CLARABEL", seconds, {}).status != "optimal":
        return False
    for constraint, copy in zip(program.constraints, copies, strict=True):
        constraint.dual_variables = copy.dual_variables
    return True
