"""What links the steps of a horizon: stored energy, and the moves of taps and capacitors."""

from collections.abc import Sequence

import numpy as np

from dssopf.network.arrays import Floats
from dssopf.network.dispatch import Dispatch
from dssopf.network.storage import StorageUnit
from dssopf.problem.problem import Problem


def scheduled(problems: Sequence[Problem], stores: Sequence[StorageUnit]) -> list[StorageUnit]:
    """The storage whose kW is a control, even if its bounds leave it only one value."""
    chosen: set[int] = set()
    for controls in (problem.controls for problem in problems):
        moved = ~controls.is_fixed[0] | (controls.max_kw != controls.base_kva.real)
        chosen.update(controls.device[moved].tolist())
    return [store for store in stores if store.device in chosen]


def end_kwh(store: StorageUnit, end_pct: float | None) -> float:
    """The least that a unit may hold at the end."""
    return store.initial_kwh if end_pct is None else store.capacity_kwh * end_pct / 100


def moves_made(problem: Problem, dispatches: Sequence[Dispatch]) -> dict[str, int]:
    """The positions that each tap group moves in all, then the steps that each bank switches."""
    controls = problem.controls
    positions = np.array([controls.positions(problem.grid, d) for d in (Dispatch(), *dispatches)])
    made = abs(np.diff(positions.round(), axis=0)).sum(axis=0).astype(int).tolist()
    return dict(zip([*(group[0] for group in controls.taps), *controls.caps], made, strict=True))


def move_prices(problem: Problem) -> Floats:
    """The price of one move, in the order of `moves_made`."""
    study, controls = problem.study, problem.controls
    prices = [study.tap_move_cost or 0.0, study.cap_move_cost or 0.0]
    return np.repeat(prices, [len(controls.taps), len(controls.caps)])


def move_cost(problem: Problem, dispatches: Sequence[Dispatch]) -> float:
    prices = move_prices(problem)
    return float(prices @ list(moves_made(problem, dispatches).values())) if prices.any() else 0.0
