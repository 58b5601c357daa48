"""Solve the periods of a horizon as one CVXPY problem, with their intertemporal constraints."""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from dssopf.formulations.base import Coupling, Moves, SolverResult
from dssopf.formulations.convex.model import Constraint, Expression, solve_together
from dssopf.problem.problem import Problem


def solve_coupled(
    build: Callable[[Problem, Any], Any],
    problems: Sequence[Problem],
    options: Any,
    coupling: Coupling | None,
    moves: Moves | None,
    starts: Sequence[SolverResult | None],
) -> list[SolverResult]:
    models = [build(problem, options) for problem in problems]
    for model, start in zip(models, starts, strict=True):
        if start is not None:
            model.restart(start)
    intertemporal: list[Constraint] = []
    cost: Expression = 0.0
    if coupling:
        y = cp.Variable(len(coupling.cost))
        values = coupling.matrix @ cp.hstack([*(x for m in models for x in (m.kw, m.kvar)), y])
        bounded = cp.Variable(len(coupling.lower), bounds=[coupling.lower, coupling.upper])
        intertemporal, cost = [values == bounded], coupling.cost @ y
    if moves:
        positions = cp.vstack([moves.start, *(cp.hstack(model.positions) for model in models)])
        made, limited = cp.sum(cp.abs(positions[1:] - positions[:-1]), axis=0), moves.most < np.inf
        intertemporal += [made[limited] <= moves.most[limited]] if limited.any() else []
        cost += moves.price @ made
    return solve_together(models, intertemporal, cost)
