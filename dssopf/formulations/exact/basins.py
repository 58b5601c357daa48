"""Looking beyond one local optimum, where the limits let loads leave their voltage band.

Under its band a load turns from a constant power into an impedance. A lower voltage then costs
less, where inside the band it cost more, and no local model sees past that ridge.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import Answer
from dssopf.formulations.exact.continuous import solve_across_jumps, solve_continuous
from dssopf.formulations.exact.corners import best_corner
from dssopf.formulations.exact.descent import Budget, Descent
from dssopf.formulations.exact.edges import pieces_within_limits
from dssopf.formulations.exact.integers import Neighbourhood
from dssopf.formulations.exact.stage import Stage
from dssopf.network.arrays import Complexes, Ints
from dssopf.problem.objectives import Term
from dssopf.problem.problem import Problem

SCOUTING_STEPS = 3
SLACK_PU = 1e-3  # for the linear model's error


def has_ridge(stage: Stage, volts: Complexes) -> bool:
    """Whether the law of some load has a kink or a jump well inside the voltage limits."""
    legs = stage.equations.legs
    lowest, highest = pieces_within_limits(stage, volts)
    piece = np.arange(legs.laws.edges_pu.shape[1])
    crossed = (lowest[:, None] <= piece) & (piece < highest[:, None])
    differs = np.diff(legs.laws.polynomial_va, axis=1).any(axis=2)
    return bool((crossed & differs)[stage.equations.grid.devices.kind[legs.device] == "load"].any())


def solve_widely(problem: Problem, budget: Budget, start: Answer | None) -> Answer:
    """Descend, then look for a better optimum where the objective is known to have several."""
    (first,), descent = solve_across_jumps([problem], budget, None, [start])
    if first.status != "optimal" or not len(descent.points[0].x):
        return first
    outputs = ("kw", "uncontrolled_kw")
    if all(term.quantity in outputs and term.target is None for term in problem.objective.terms):
        return best_corner(first, descent)
    return _from_low_voltage(first, descent)


def _from_low_voltage(first: Answer, descent: Descent) -> Answer:
    """Where the source's power is paid for, descend from there too, and keep the better."""
    stage, point, budget = descent.stages[0], descent.points[0], descent.budget
    problem, terms = stage.problem, stage.problem.objective.terms
    price = sum(t.weight.sum() for t in terms if t.quantity == "source_kw" and t.target is None)
    if price <= 0 or not has_ridge(stage, point.flow.volts):
        return first
    # The scout takes the whole demand to fall with the square of the voltage.
    demand_kw = -first.state.device_kva.real[problem.grid.devices.kind == "load"].sum()
    count = len(problem.limits.voltage)
    lowering = Term("voltage_sq", np.full(count, price * demand_kw / count))
    objective = replace(problem.objective, name="scout", terms=(*terms, lowering))
    brief = replace(budget, iterations=SCOUTING_STEPS)
    with contextlib.suppress(SolverError):
        (low,), scout = solve_continuous(
            [replace(problem, objective=objective)], brief, None, [first]
        )
        if not np.array_equal(stage.pieces(scout.points[0]), stage.pieces(point)):
            (second,), _ = solve_continuous([problem], budget, None, [low])
            least_gain = budget.tolerance * abs(first.objective)
            if second.status == "optimal" and second.objective < first.objective - least_gain:
                return second
    return first


def walk(model: Neighbourhood, centre: Ints, radius: int, count: int) -> Iterator[Ints]:
    """Settings that the linear model takes to meet the limits, often at their very ends.

    The walk is seeded, so a problem has one answer. It moves one tap or bank at a time.
    """
    random, switches = np.random.default_rng(0), model.integers.switches
    lower = np.maximum(model.integers.lower, centre - radius)
    upper = np.minimum(model.integers.upper, centre + radius)
    z, margins = centre.copy(), model.point.margins + (centre - model.z) @ model.columns
    most = np.maximum(margins, SLACK_PU)
    for _ in range(count):
        for i in random.permutation(switches):
            moves = np.arange(lower[i], upper[i] + 1) - z[i]
            moves = moves[(margins + np.outer(moves, model.columns[i]) <= most + 1e-9).all(axis=1)]
            move = random.choice(moves[[0, -1]] if random.random() < 0.5 else moves)
            z[i] += move
            margins = margins + move * model.columns[i]
        yield z.copy()
