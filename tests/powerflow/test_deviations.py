"""Many power flows on one factorisation agree with those solved one by one."""

from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

import dssopf
from dssopf.powerflow.deviations import Deviations, stacked, unstacked
from dssopf.powerflow.elimination import Elimination
from dssopf.powerflow.solver import solve_flow

TRAPS = Path(__file__).parents[1] / "feeders" / "traps"


@pytest.mark.parametrize("loops", [0, 10, 400])
def test_elimination_solves_trees_and_meshes(loops):
    random, buses = np.random.default_rng(loops), 150
    first = np.append(np.arange(1, buses), random.integers(buses, size=loops))
    second = np.append(random.integers(np.arange(1, buses)), random.integers(buses, size=loops))
    links = np.eye(buses, dtype=bool)
    links[first, second] = links[second, first] = True
    bus = random.permutation(np.repeat(np.arange(buses), random.integers(1, 4, buses)))
    matrix = links[bus][:, bus] * random.normal(size=(len(bus), len(bus))) + 20 * np.eye(len(bus))
    elimination, known = Elimination(sp.csr_array(matrix), bus), random.random((len(bus), 3))
    found = elimination.solve(known[np.argsort(elimination.position)])[elimination.position]
    assert found == pytest.approx(np.linalg.solve(matrix, known))
    found = elimination.solve(known[np.argsort(elimination.position)], transposed=True)
    assert found[elimination.position] == pytest.approx(np.linalg.solve(matrix.T, known))


def test_elimination_pivots_where_a_bus_alone_is_singular():
    matrix = sp.diags_array([np.ones(99), np.ones(99)], offsets=[-1, 1])
    elimination, known = Elimination(matrix, np.arange(100)), np.arange(100.0)[:, None]
    found = elimination.solve(known[np.argsort(elimination.position)])[elimination.position]
    assert matrix @ found == pytest.approx(known)


@pytest.mark.parametrize("name", ["load_models_in_band", "load_models_below_vminpu"])
def test_leg_currents_follow_every_piece_of_every_law(name):
    flow = solve_flow(dssopf.load(TRAPS / f"{name}.dss")._grid)
    device_phases, scales = (
        flow.equations.device_phases,
        np.array([0.3, 0.7, 0.96, 1, 1.2]) * np.exp(0.2j),
    )
    volts = flow.volts[:, None] * scales
    found = unstacked(Deviations(flow).phase_amps(stacked(device_phases.sense @ volts)))
    assert pytest.approx(np.array([device_phases.amps(column) for column in volts.T])) == found.T
