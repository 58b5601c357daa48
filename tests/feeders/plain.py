"""Plain OpenDSS in the test's own process, sharing no code with dssopf's import."""

import hashlib
import os
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
from dss import DSS

import dssopf
from dssopf.opendss.writeback import write_dispatch

TRAPS = sorted((Path(__file__).parent / "traps").glob("*.dss"))
MOST_COMMON_ERROR_PU = 1e-5
WORKSHOP = Path(__file__).with_name("workshop.dss")
BASE_STATE = (
    "set maxiterations=500 maxcontroliter=100 tolerance=1e-10",
    "solve",
    "set controlmode=off",
)


@cache
def _context():
    DSS.AllowChangeDir = DSS.AllowEditor = DSS.AllowForms = False
    return DSS.NewContext()


def solved(script, dispatch=None, loose=False):
    """The circuit in its base state, or after a dispatch's text."""
    dss = _context()
    dss.AllowChangeDir = False
    dss.Text.Commands(["clear", "set defaultbasefrequency=60"])
    with tempfile.TemporaryDirectory() as scratch:
        dss.DataPath = scratch
        data = Path(script).read_bytes()
        try:
            data.decode()
        except UnicodeDecodeError:
            script = Path(scratch, "recoded.dss")
            script.write_text(data.decode("cp1252"), "utf-8")
        commands = list(BASE_STATE)
        if dispatch is not None:
            Path(scratch, "dispatch.dss").write_text(dispatch, "utf-8")
            commands = [f'redirect "{scratch}/dispatch.dss"', "set maxiter=500 tolerance=1e-10"]
        if loose:
            commands = ["calcvoltagebases", *commands, "solve", "set tolerance=2e-7"]
        dss.Text.Command = f'redirect "{script}"'
        if dispatch is None and dss.ActiveCircuit.Solution.Mode:
            dss.Text.Command = "set mode=snapshot"  # it resets switches, so only where needed
        for command in [*commands, "solve"]:
            dss.Text.Command = command
        if not dss.ActiveCircuit.Solution.Converged and not loose:
            # Rounding noise, on a neutral with no base or an unearthed winding, can exceed 1e-10.
            return solved(script, dispatch, loose=True)
    assert dss.ActiveCircuit.Solution.Converged
    return dss.ActiveCircuit


def error_pu(grid, volts, circuit):
    """The largest distance between these phasors and the circuit's.

    Where a bus has no earth, rounding alone moves all its phases together by a few 1e-6 pu. So
    its error is line to line, and the common part is held to a bound of its own.
    """
    names = map(str.lower, circuit.YNodeOrder)
    theirs = dict(zip(names, circuit.YNodeVarray.view(complex), strict=True))
    assert set(theirs) <= set(grid.nodes.name)
    expected = np.array([theirs.get(name, 0) for name in grid.nodes.name])
    error_pu = (volts - expected) / grid.nodes.base_volts
    for bus in np.unique(grid.nodes.bus[grid.nodes.floating]):
        nodes = grid.nodes.floating & (grid.nodes.bus == bus)
        common_pu = error_pu[nodes].mean()
        if nodes.sum() > 1 and abs(common_pu) < MOST_COMMON_ERROR_PU:
            error_pu[nodes] = error_pu[nodes] - np.roll(error_pu[nodes], 1)
            error_pu[nodes] /= np.sqrt(3)
    return abs(error_pu).max()


def flow_error_pu(script, **options):
    """How far dssopf's own power flow is from the base state."""
    before = folder_hash(script.parent)
    flow = dssopf.power_flow(dssopf.load(script, **options))
    assert folder_hash(script.parent) == before
    return error_pu(flow.network._grid, flow._state.volts, solved(script))


def assert_replay_agrees(script, solution):
    """Plain OpenDSS, given dispatch.dss, delivers each setpoint and the predicted voltages."""
    feeder, answer = solution.network._feeder, solution._answer
    written = write_dispatch(feeder, answer.dispatch)
    circuit = solved(script, written.text)
    assert error_pu(feeder.grid, answer.state.volts, circuit) < 1e-6
    names = feeder.grid.devices.name[answer.dispatch.devices]
    for name, kva in zip(names, answer.dispatch.kva, strict=True):
        delivered = injected_kva(circuit, written.stand_ins.get(name, name))
        assert abs(delivered - kva) < 1e-4 + 1e-6 * abs(kva), name


def injected_kva(circuit, element):
    assert circuit.SetActiveElement(element) >= 0
    return -circuit.ActiveCktElement.Powers.view(complex).sum()


def folder_hash(folder):
    digest = hashlib.sha256()
    for path in sorted(Path(folder).rglob("*")):
        digest.update(os.fsencode(path) + (path.read_bytes() if path.is_file() else b""))
    return digest.hexdigest()
