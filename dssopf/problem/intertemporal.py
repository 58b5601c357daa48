"""What links the steps of a horizon: stored energy, and the moves of discrete controls."""

from collections.abc import Sequence

import numpy as np

from dssopf.controls import registry
from dssopf.controls.base import DiscreteControl
from dssopf.controls.caps import CAPS
from dssopf.controls.taps import TAPS
from dssopf.network.arrays import Floats, Ints
from dssopf.network.dispatch import Dispatch
from dssopf.network.storage import StorageUnit
from dssopf.problem.problem import Problem


def scheduled(problems: Sequence[Problem], stores: Sequence[StorageUnit]) -> list[StorageUnit]:
    """The storage whose kW is a control, even if its bounds leave it only one value."""
    chosen: set[int] = set()
    for controls in (problem.controls for problem in problems):
        moved = ~controls.is_fixed[0] | (controls.max_kw != controls.base_kva.real)
        chosen.update(controls.device[moved].tolist())
    return [store for store in stores if chosen.intersection(store.devices)]


def end_kwh(store: StorageUnit, end_pct: float | None) -> float:
    """The least that a unit may hold at the end."""
    return store.initial_kwh if end_pct is None else store.capacity_kwh * end_pct / 100


def move_limits_and_costs(problem: Problem) -> Floats:
    """(2, integer variables): the most moves of each over the horizon, and the price of one."""
    each = [v.control.move_limit_and_cost(problem.study) for v in problem.controls.integers]
    return np.array(each, float).reshape(-1, 2).T


def controller_move_limits_and_costs(problem: Problem) -> Floats:
    """The same for each tap that a controller moves, and then for each such bank."""
    controllers, study = problem.grid.controllers, problem.study
    taps = len({control.transformer for control in controllers.regulators})
    banks = len({control.capacitor for control in controllers.capacitors})
    each = [TAPS.move_limit_and_cost(study)] * taps + [CAPS.move_limit_and_cost(study)] * banks
    return np.array(each, float).reshape(-1, 2).T


def _moves(problem: Problem, dispatches: Sequence[Dispatch]) -> Ints:
    """How many positions each integer variable moves in all, starting from the base state."""
    positions = [problem.controls.positions(problem.grid, d) for d in (Dispatch(), *dispatches)]
    return abs(np.diff(positions, axis=0)).sum(axis=0)


def moves_made(problem: Problem, dispatches: Sequence[Dispatch]) -> dict[str, int]:
    """The moves of each integer variable, by its first element."""
    names = (variable.elements[0] for variable in problem.controls.integers)
    return dict(zip(names, _moves(problem, dispatches).tolist(), strict=True))


def move_cost(problem: Problem, dispatches: Sequence[Dispatch]) -> float:
    _, prices = move_limits_and_costs(problem)
    return float(prices @ _moves(problem, dispatches)) if prices.any() else 0.0


def excess_moves(problem: Problem, dispatches: Sequence[Dispatch]) -> list[tuple[str, int, float]]:
    """Each element that moves more than it may, with its moves and their limit."""
    limits, _ = move_limits_and_costs(problem)
    if np.isinf(limits).all():
        return []
    each = zip(problem.controls.integers, _moves(problem, dispatches), limits, strict=True)
    return [(variable.elements[0], made, most) for variable, made, most in each if made > most]


def idle_move_keys(problem: Problem) -> list[tuple[str, str]]:
    """The study's limits and prices on moves that apply to nothing, each with what it is for."""
    moving, controllers = set(problem.controls.discrete), problem.grid.controllers
    if problem.controllers_act and controllers.regulators:
        moving.add(TAPS.name)
    if problem.controllers_act and controllers.capacitors:
        moving.add(CAPS.name)
    return [
        (key, control.move_noun)
        for control in registry.of_kind(DiscreteControl)
        for key in control.move_keys
        if getattr(problem.study, key) is not None and control.name not in moving
    ]
