"""Nothing that dssopf sends changes the state in which the script leaves the feeder."""

from pathlib import Path

import pytest
from dss import DSS
from feeders import plain

import dssopf

FAULTS = Path(__file__).parents[1] / "feeders" / "faults"
FEEDER = """\
new loadshape.day npts=4 interval=6 mult=[0.3 0.6 1 0.2]
new line.tie bus1=src bus2=far linecode=oh length=1 units=km
new load.town bus1=far kv=12.47 kw=1500 kvar=600 daily=day yearly=day duty=day
new pvsystem.pv bus1=mid kv=12.47 kva=400 pmpp=300
"""
BANK = "new capacitor.c bus1=far kv=12.47 kvar=300\n"
SWITCH = "new swtcontrol.s switchedobj=line.tie "
# What the feeder gets, and what the script does after its first Solve
STATES = {
    "switch open": (SWITCH + "normal=closed state=open", ""),
    "switch closed": (SWITCH + "normal=open state=open", "edit swtcontrol.s state=closed"),
    "switch opened as a line": (SWITCH + "normal=closed", "open line.tie 1"),
    "one fuse blown": (
        "new fuse.f monitoredobj=line.tie ratedcurrent=900",
        "edit fuse.f state=[closed open closed]",
    ),
    "recloser open": (
        "new recloser.r monitoredobj=line.tie phasetrip=900 groundtrip=900 normal=closed",
        "edit recloser.r state=open",
    ),
    "relay open": ("new relay.r monitoredobj=line.tie normal=closed", "edit relay.r state=open"),
    "beside a disabled fuse": (
        "new fuse.on monitoredobj=line.trunk ratedcurrent=900\n"
        "new fuse.off monitoredobj=line.tie ratedcurrent=0.1 enabled=no",
        "open line.tie 1 3",
    ),
    "bank switched off in its dead band": (
        BANK + "new capcontrol.c capacitor=c element=line.tail terminal=2 type=voltage "
        "ptratio=60 onsetting=100 offsetting=126",
        "vsource.source.pu=1.1\nsolve\nvsource.source.pu=1",
    ),
    "fleet discharging, controls off": (
        "new storage.b bus1=far kv=12.47 kwrated=200 kva=200 kwhrated=90000\n"
        "new storagecontroller.c element=line.trunk modedischarge=peakshave kwtarget=10 "
        "modecharge=time timechargetrigger=-1",
        "set controlmode=off",
    ),
}
MODES = ("snapshot", "daily", "yearly", "duty")


@pytest.fixture(scope="module")
def engine():
    DSS.AllowChangeDir = False
    return DSS.NewContext()


def compiled(engine, *scripts):
    engine.Text.Command = "clear"
    for script in scripts:
        engine.Text.Command = f'redirect "{script}"'
    return engine.ActiveCircuit


def state_of(circuit):
    """Open conductors, which controls are on, and what banks and storage do."""
    found = {}
    for name in circuit.AllElementNames:
        circuit.SetActiveElement(name)
        element, kind = circuit.ActiveCktElement, name.partition(".")[0].lower()
        if kind in ("line", "capacitor"):
            found[name] = [element.IsOpen(t, k) for t in (1, 2) for k in (1, 2, 3)]
        elif kind == "storage":
            found[name] = element.Properties("state").Val
        elif kind != "generator":
            found[name] = element.Enabled
    return found


def script_in(small, case, mode):
    body, then = STATES[case]
    enter = "" if mode == "snapshot" else f"set mode={mode} stepsize=6h number=1"
    after = f"set maxcontroliter=100\n{enter}\nsolve\n{then}\nsolve"
    return small(FEEDER + body, after)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("case", STATES)
def test_a_dispatch_keeps_the_state_that_the_script_leaves(case, mode, small, engine, tmp_path):
    script = script_in(small, case, mode)
    users = state_of(compiled(engine, script))
    validation = dssopf.validate(dssopf.power_flow(script), out=tmp_path / "out")
    assert validation.validated
    circuit = compiled(engine, script, tmp_path / "out" / "dispatch.dss")
    circuit.Solution.Solve()
    assert circuit.Solution.ModeID == "Snap"
    assert state_of(circuit) == users


@pytest.mark.parametrize("mode", MODES[:2])
@pytest.mark.parametrize("case", [case for case in STATES if "fleet" not in case])
def test_a_horizon_keeps_it(case, mode, small, engine, tmp_path):
    script = script_in(small, case, mode)
    users = state_of(compiled(engine, script))
    solution = dssopf.solve(script, hours=2, vmin=0.8, vmax=1.2)
    assert dssopf.validate(solution, out=tmp_path / "out").validated
    assert state_of(compiled(engine, script, tmp_path / "out" / "dispatch.dss")) == users


@pytest.mark.parametrize("mode", MODES[:2])
@pytest.mark.parametrize("case", STATES)
def test_a_circuit_in_memory_keeps_it(case, mode, small, engine):
    circuit = compiled(engine, script_in(small, case, mode))
    users = state_of(circuit)
    solution = dssopf.solve(dssopf.load(engine), vmin=0.8, vmax=1.2)
    solution.apply(engine)
    circuit.Solution.Solve()
    assert state_of(circuit) == users
    assert circuit.Losses[0] / 1e3 == pytest.approx(solution.objective, rel=1e-5)


@pytest.mark.parametrize("case", STATES)
def test_live_controls_start_from_it(case, small):
    solution = dssopf.solve(script_in(small, case, "daily"), control="none", vmin=0.8, vmax=1.2)
    assert dssopf.validate(solution, controls="live").validated


@pytest.mark.parametrize(
    ("name", "import_kw"), [("tie_left_open", 2633.260), ("tie_closed_by_action", 1511.586)]
)
def test_a_tie_away_from_its_normal_state(name, import_kw):
    solution = dssopf.solve(FAULTS / f"{name}.dss", control="none", objective="import", vmin=0.9)
    assert solution.objective == pytest.approx(import_kw, rel=1e-6)
    assert dssopf.validate(solution).validated
    assert plain.flow_error_pu(FAULTS / f"{name}.dss") < 1e-8


@pytest.mark.parametrize("ending", ["", "set mode=daily number=2\nsolve", "set mode=snapshot"])
def test_a_model_3_generator_at_its_limit(ending, tmp_path):
    script = tmp_path / "chp.dss"
    script.write_text((FAULTS / "pv_generator_edited.dss").read_text() + ending + "\n")
    assert dssopf.validate(dssopf.power_flow(script)).validated
    assert dssopf.validate(dssopf.solve(script, hours=2, vmin=0.8, vmax=1.2)).validated


def test_higher_iteration_limits_are_kept(small, tmp_path):
    script = small(FEEDER, "set maxiterations=900 maxcontroliter=2000")
    dssopf.validate(dssopf.power_flow(script), out=tmp_path / "out")
    assert "maxiterations=900 maxcontroliter=2000" in (tmp_path / "out/dispatch.dss").read_text()


def test_a_looser_tolerance_keeps_the_voltage_bases(engine, tmp_path):
    script = tmp_path / "noisy.dss"
    circuit = compiled(engine, FAULTS / "unearthed_genset_noise.dss")
    bus = circuit.AllBusNames[0]
    text = (FAULTS / "unearthed_genset_noise.dss").read_text()
    script.write_text(f"{text}\nsetkvbase bus={bus} kvln={circuit.Buses[bus].kVBase * 1.01}\n")
    users = [each.kVBase for each in compiled(engine, script).Buses]
    dssopf.validate(dssopf.power_flow(script), out=tmp_path / "out")
    dispatch = tmp_path / "out" / "dispatch.dss"
    assert "calcvoltagebases" in dispatch.read_text()
    assert [each.kVBase for each in compiled(engine, script, dispatch).Buses] == users
