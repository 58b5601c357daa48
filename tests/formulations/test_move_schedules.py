"""Taps and banks whose moves are limited or priced, against enumeration."""

import itertools
from pathlib import Path

import numpy as np
import pytest

import dssopf
from dssopf.formulations.base import Moves
from dssopf.formulations.exact import schedule
from dssopf.formulations.exact.dynamic_programming import cheapest_schedule

CAPS = Path(__file__).parents[1] / "feeders" / "faults" / "caps_over_day.dss"
REGULATOR = """edit line.l2 bus1=reg
new transformer.reg phases=3 buses=[a reg] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
new regcontrol.reg transformer=reg winding=2 vreg=120 ptratio=60 band=2
calcvoltagebases
"""
PV = "new pvsystem.p bus1=b kv=12.47 pmpp=300 kva=400"


@pytest.mark.parametrize("seed", range(12))
def test_dynamic_programming_finds_the_best_of_all_schedules(seed):
    random, steps = np.random.default_rng(seed), 4
    axes = [[np.arange(3) + random.integers(-2, 1), np.arange(2)] for _ in range(steps)]
    costs = [random.random((3, 2)) for _ in range(steps)]
    most = np.array([random.choice([1, 2, 3, 5, np.inf]), random.choice([0, 1, 2, np.inf])])
    moves = Moves(np.array([0.0, 1.0]), most, random.choice([0, 0.1], 2))

    def total(positions):
        made = moves.made(np.array(positions))
        own = zip(costs, positions, axes, strict=True)
        cost = sum(table[z[0] - axis[0][0], z[1]] for table, z, axis in own)
        return cost + moves.price @ made if (made <= most).all() else np.inf

    every = itertools.product(*(itertools.product(*own) for own in axes))
    found = cheapest_schedule(axes, costs, moves, np.minimum(most, 20).astype(int) // 2)
    assert total(found) == pytest.approx(min(map(total, every)))


@pytest.mark.parametrize(("hours", "kwh"), [(24, 409.965), (12, 151.925)])
def test_banks_with_a_limit_on_moves_reach_the_optimum(hours, kwh):
    solution = dssopf.solve(CAPS, hours=hours, control="caps", max_cap_moves=2)
    summary = dssopf.validate(solution).summary
    assert solution.status == "optimal" and summary["validated"]
    assert summary["objective"]["opendss"] == pytest.approx(kwh, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("more", "settings"),
    [
        ("", {"hours": 12, "control": "taps", "max_tap_moves": 6, "vmin": 0.98}),
        ("", {"hours": 24, "control": "taps,caps", "max_tap_moves": 4, "max_cap_moves": 2}),
        ("", {"hours": 8, "control": "taps,caps", "tap_move_cost": 0.02, "cap_move_cost": 2}),
        (PV, {"hours": 8, "control": "q,taps,caps", "max_tap_moves": 3, "max_cap_moves": 2}),
    ],
)
def test_the_corridor_search_reaches_the_optimum_and_does_not_claim_it(monkeypatch, more, settings):
    network = dssopf.load(CAPS).edited(REGULATOR + more)
    every = dssopf.solve(network, **settings)
    monkeypatch.setattr(schedule, "MOST_FLOWS", 0)
    searched = dssopf.solve(network, **settings)
    assert (every.status, searched.status) == ("optimal", "stalled")
    assert searched.objective == pytest.approx(every.objective, rel=1e-6)
    assert dssopf.validate(every).validated and dssopf.validate(searched).validated


def test_a_schedule_that_runs_out_of_time_says_so():
    solution = dssopf.solve(CAPS, hours=6, control="caps", max_cap_moves=2, time_limit=1e-6)
    assert solution.status == "time_limit" and dssopf.validate(solution).validated


def test_banks_beside_storage_are_no_worse_than_alone_and_not_called_optimal():
    battery = "new storage.s bus1=b kv=12.47 kwrated=200 kva=200 kwhrated=600 %stored=50"
    network, settings = dssopf.load(CAPS).edited(battery), {"hours": 8, "max_cap_moves": 2}
    alone = dssopf.solve(network, control="caps", **settings)
    both = dssopf.solve(network, control="caps,storage", **settings)
    assert both.status == "stalled" and dssopf.validate(both).validated
    assert both.objective < alone.objective
