"""dispatch.dss makes every device in plain OpenDSS do as it is told."""

import json
import subprocess
import sys

import numpy as np
import pytest
from feeders import plain
from feeders.behaviours import CONNECTIONS, LOADS, NETWORKS, PV, UNITS
from feeders.equipment import EQUIPMENT

import dssopf
from dssopf.controls.caps import CAPS
from dssopf.controls.taps import TAPS
from dssopf.network.dispatch import Dispatch
from dssopf.opendss.writeback import write_dispatch
from dssopf.powerflow.solver import solve_flow

WIDE = {"vmin": 0.5, "vmax": 1.5, "current_limits": "none"}
SWITCHED = [name for name in NETWORKS if "regulat" in name or name.startswith("cap")]

pytestmark = pytest.mark.filterwarnings("ignore::dssopf.DssopfWarning")


def assert_follows(script, feeder, dispatch):
    grid, written = feeder.grid, write_dispatch(feeder, dispatch)
    circuit = plain.solved(script, written.text)
    for name, kva in zip(grid.devices.name[dispatch.devices], dispatch.kva, strict=True):
        delivered = plain.injected_kva(circuit, written.stand_ins.get(name, name))
        assert delivered == pytest.approx(kva, abs=1e-4), name
    assert plain.error_pu(grid, solve_flow(grid.dispatched(dispatch)).volts, circuit) < 1e-6


def assert_units_reach_their_corners(script):
    feeder = dssopf.load(script)._feeder
    devices = feeder.grid.devices
    at = np.flatnonzero(devices.is_unit & devices.live)
    rated = devices.rated_kva[at]
    low, high = (np.clip(kw[at], -rated, rated) for kw in (devices.min_kw, devices.max_kw))
    for kw, sign in ((low, 1), (high, -1), (0 * low, -1), (0.03 * high, 1)):
        room = sign * np.sqrt(rated**2 - kw**2)
        kvar = np.clip(room, devices.min_kvar[at], devices.max_kvar[at])
        assert_follows(script, feeder, Dispatch(at, kw + 1j * kvar))


@pytest.mark.parametrize("case", UNITS)
def test_unit_reaches_the_corners_of_its_capability(case, small):
    assert_units_reach_their_corners(small(*UNITS[case]))


@pytest.mark.parametrize("source_pu", [0.8, 1.2])
def test_units_of_every_connection_outside_their_band(source_pu, small):
    sizes = {"generator": "kw=20", "pvsystem": "pmpp=20", "storage": "kwrated=20 %stored=50"}
    body = "\n".join(
        f"new {kind}.{name} {connection} {size} kva=25"
        for kind, size in sizes.items()
        for name, connection in CONNECTIONS.items()
    )
    assert_units_reach_their_corners(small(body, source_pu=source_pu))


@pytest.mark.parametrize("case", [name for name in LOADS if name != "floating_star"])
def test_load_follows_its_setpoint(case, small):
    script = small(*LOADS[case])
    feeder = dssopf.load(script)._feeder
    at = np.flatnonzero(feeder.grid.devices.kind == "load")
    for kva in (-70 - 20j, -20j):
        assert_follows(script, feeder, Dispatch(at, np.full(len(at), kva)))


@pytest.mark.parametrize("case", SWITCHED)
def test_taps_and_steps_hold(case, small):
    script = small(*NETWORKS[case])
    feeder = dssopf.load(script)._feeder
    grid = feeder.grid
    for position, steps in ((-5, 0), (7, 1), (0, 9)):
        taps = {name: regulator.ratio(position) for name, regulator in grid.regulators.items()}
        states = {name: bank.first_steps(steps) for name, bank in grid.capacitors.items()}
        assert_follows(script, feeder, Dispatch(settings={TAPS: taps, CAPS: states}))
    if "unearthed" in case:  # a constant power cannot hold a floating star point
        return
    banks = np.array([grid.devices.index[name] for name in grid.capacitors], int)
    banks = banks[grid.devices.live[banks]]
    assert_follows(script, feeder, Dispatch(banks, np.full(len(banks), 40j)))


@pytest.mark.parametrize("case", EQUIPMENT)
def test_run_with_other_equipment(case, small):
    script = small(*EQUIPMENT[case])
    plain.assert_replay_agrees(script, dssopf.solve(script, **WIDE))


@pytest.mark.parametrize("objective", ["losses", "import"])
@pytest.mark.parametrize("trap", plain.TRAPS, ids=lambda path: path.stem)
def test_run_on_trap(trap, objective):
    plain.assert_replay_agrees(trap, dssopf.solve(trap, objective=objective))


def test_no_load_is_edited_and_changes_are_listed(small):
    solution = dssopf.solve(small(*UNITS["pv_volt_watt"]), objective="curtailment")
    notes = dssopf.validate(solution).summary["notes"]
    assert "replaced by a generator, to follow a setpoint: pvsystem.x" in notes
    assert "load." not in write_dispatch(solution.network._feeder, solution._answer.dispatch).text


def test_a_script_that_changed_is_reported_and_not_used(small):
    solution = dssopf.solve(small(PV))
    small(PV, "set loadmult=3")
    with pytest.warns(dssopf.DssopfWarning, match="small.dss changed since"):
        assert dssopf.validate(solution).summary["max_voltage_error_pu"] < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("trap", plain.TRAPS, ids=lambda path: path.stem)
def test_command_on_trap(trap, tmp_path):
    before = plain.folder_hash(trap.parent)
    command = [sys.executable, "-m", "dssopf", "run", trap, "--out", tmp_path, "--json"]
    done = subprocess.run(command, capture_output=True, check=False)
    summary = json.loads(done.stdout)
    assert done.returncode == (0 if summary["status"] == "optimal" else 3)
    assert summary["max_voltage_error_pu"] < 1e-6
    assert "setpoint" not in [row["kind"] for row in summary["violations"]]
    assert plain.folder_hash(trap.parent) == before
