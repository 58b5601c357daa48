"""A circuit held in OpenDSSDirect.py or dss-python: taken with its edits, and given a dispatch."""

import json
import tempfile
from functools import cache

import numpy as np
import opendssdirect
import pytest
from dss.enums import DSSJSONFlags
from feeders import plain
from feeders.behaviours import BEHAVIOURS, PV, TOWN, UNITS
from feeders.equipment import EQUIPMENT

import dss_models
import dssopf
from dssopf.opendss import engine, in_memory

CASES = BEHAVIOURS | EQUIPMENT
HIDDEN = (
    "like",
    "generator_out_of_fuel",
    "left_in_faultstudy",
    "left_in_harmonics",
    "left_in_dynamics",
)
# An inverter control stops within its own tolerance, at a point that depends on where it began.
RERUN = [name for name, (body, _) in CASES.items() if "invcontrol" in body or "expcontrol" in body]


def edit_by_api(dss):
    dss.Loads.Name("plant")
    dss.Loads.kW(250)
    dss.Loads.Name("h")
    dss.Loads.Model(2)
    dss.PVsystems.Name("roof")
    dss.PVsystems.Irradiance(0.5)
    dss.PVsystems.kvar(40)
    dss.Generators.Name("dg")
    dss.Generators.kW(120)
    dss.Capacitors.Name("bank")
    dss.Capacitors.States([1, 0, 0])
    dss.Vsources.First()
    dss.Vsources.PU(1.01)
    dss.Solution.LoadMult(0.9)


def edit_lines_by_api(dss):
    dss.Lines.Name("coded")
    dss.Lines.Length(3500)
    dss.Lines.Name("own")
    dss.Lines.R1(0.9)
    dss.Transformers.Name("plant")
    dss.Transformers.Wdg(2)
    dss.Transformers.Tap(1.025)
    dss.Circuit.SetActiveElement("line.tie")
    dss.CktElement.Close(2, 0)
    dss.Circuit.Disable("load.e")


def edit_by_text(dss):
    dss("new line.more bus1=h bus2=i linecode=sym length=1\nnew load.i bus1=i kv=12.47 kw=80")
    dss("batchedit load..* model=5\nstorage.battery.kw=-30\nopen line.arm 1")


@cache
def _context():
    opendssdirect.Basic.AllowChangeDir(False)
    return opendssdirect.NewContext()


@cache
def _scratch():
    return tempfile.TemporaryDirectory()


def holding(script, solved=True):
    dss = _context()
    dss.Basic.DataPath(_scratch().name)  # harmonics mode saves its voltages there
    dss(f'clear\nset defaultbasefrequency=60\nredirect "{script}"' + "\nsolve" * solved)
    return dss


def properties(dss):
    found = json.loads(dss.Circuit.ToJSON(DSSJSONFlags.SkipTimestamp))
    return found | {"Reactor": None}  # the engine prints their matrices from the wrong memory


def error_pu(result, state, dss):
    return plain.error_pu(result.network._grid, state.volts, dss.to_dss_python().ActiveCircuit)


def assert_captured(dss, limit_pu=1e-6):
    flow = dssopf.power_flow(dssopf.load(dss))
    if dss.Solution.Mode():
        dss("set mode=snapshot")
    dss("\n".join([*plain.BASE_STATE, "solve"]))
    assert error_pu(flow, flow._state, dss) < limit_pu
    return flow.network


def assert_applied(dss, solution):
    solution.apply(dss)
    dss("solve")
    assert error_pu(solution, solution._answer.state, dss) < 1e-6


@pytest.mark.parametrize("solved", [False, True])
@pytest.mark.parametrize("edit", [edit_by_api, edit_lines_by_api, edit_by_text])
def test_edits_are_taken(edit, solved):
    dss = holding(plain.WORKSHOP)
    edit(dss)
    dss("solve" * solved)
    network = assert_captured(dss)
    unedited = dssopf.power_flow(plain.WORKSHOP).losses_kw
    assert abs(dssopf.power_flow(network).losses_kw - unedited) > 0.1


@pytest.mark.parametrize("name", ["ieee13_pv", "ieee37_pv", "lv4wire"])
def test_solve_apply_and_apply_again(name):
    dss = holding(dss_models.path(name))
    network = dssopf.load(dss)
    for settings in ({"objective": "import"}, {"control": "none"}, {}):
        solution = dssopf.solve(network, **settings)
        assert dssopf.validate(solution).summary["max_voltage_error_pu"] < 1e-6
        assert_applied(dss, solution)


@pytest.mark.parametrize("case", ["generator_actual_shape", "pv_volt_watt", "relay_trips"])
def test_apply_twice_where_controls_or_stand_ins_act(case, small):
    script = small(*CASES[case])
    dss, network = holding(script), dssopf.load(script)
    for objective in ("import", "losses"):
        assert_applied(dss, dssopf.solve(network, objective=objective))


@pytest.mark.parametrize("control", ["invcontrol.c", "invcontrol.c derlist=[pvsystem.x]"])
def test_a_control_keeps_its_bus_when_its_unit_is_disabled(control, small):
    curve = "new xycurve.vv npts=2 xarray=[0.9 1.1] yarray=[1 -1]"
    unit = "new pvsystem.x bus1=far kv=12.47 pmpp=300"
    dss = holding(small(f"{TOWN}\n{unit}\n{curve}\nnew {control} vvc_curve1=vv"), solved=False)
    dss("set controlmode=off\nedit pvsystem.x enabled=no\nsolve")
    script = in_memory.capture(dss, 60)
    assert engine.call("mirror:snapshot", script, 60).buses.keys() == {"src", "mid", "far"}


def test_dss_python_and_the_module_itself(small):
    script = small(PV)
    opendssdirect.Basic.AllowChangeDir(False)
    opendssdirect.Text.Command(f'redirect "{script}"')
    expected = dssopf.solve(script).objective
    for dss in (opendssdirect, opendssdirect.dss, holding(script).to_dss_python()):
        assert dssopf.solve(dss).objective == pytest.approx(expected, 1e-8)
    opendssdirect.Text.Command("clear")


def test_nothing_else_disturbs_the_engine():
    def session(interlude):
        dss = holding(plain.WORKSHOP)
        dss("set mode=daily stepsize=6h number=1\nsolve")
        dss.Circuit.SetActiveBus("b")
        dss("select load.home")
        dss.Loads.Name("home")
        interlude(dss)
        seen = [dss.Loads.Name(), dss.CktElement.Name(), dss.Bus.Name(), dss.Solution.DblHour()]
        seen += [dss.Basic.DataPath(), dss.YMatrix.SystemYChanged(), properties(dss)]
        volts = dss.Circuit.AllBusVolts()
        dss("~ kw=30\nsolve")
        return seen, np.array([volts, dss.Circuit.AllBusVolts()])

    seen, volts = session(lambda dss: dssopf.validate(dssopf.solve(dssopf.load(dss))))
    expected, expected_volts = session(lambda dss: None)
    assert seen == expected
    assert volts == pytest.approx(expected_volts, abs=1e-6)


@pytest.mark.parametrize(
    ("edit", "words"),
    [("load.town.kw=500", "pu from its state"), ("new load.y bus1=mid", "load.y")],
)
def test_apply_refuses_another_circuit_and_leaves_it_alone(edit, words, small):
    dss = holding(small(PV))
    solution = dssopf.solve(dss)
    dss(edit + "\nsolve")
    before = properties(dss)
    with pytest.raises(dssopf.InputError, match=words) as caught:
        solution.apply(dss)
    assert caught.value.code == "different_circuit"
    assert properties(dss) == before


def test_what_is_no_circuit(small):
    dss = holding(small(TOWN))
    dss("clear")
    for given, code in ((dss, "no_circuit"), (42, "bad_feeder")):
        with pytest.raises(dssopf.InputError) as caught:
            dssopf.load(given)
        assert caught.value.code == code


@pytest.mark.parametrize("case", HIDDEN)
def test_state_that_no_property_shows_is_refused(case, small):
    with pytest.raises(dssopf.UnsupportedError) as caught:
        dssopf.load(holding(small(*CASES[case])))
    assert caught.value.code == "not_captured"


def test_a_unit_left_set_by_an_idle_control_is_refused(small):
    dss = holding(small(*UNITS["pv_volt_watt"]))
    dss("set controlmode=off tolerance=1e-8\nsolve")
    with pytest.raises(dssopf.UnsupportedError, match=r"pvsystem\.x"):
        dssopf.load(dss)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dssopf.DssopfWarning")
@pytest.mark.parametrize("case", [name for name in CASES if name not in HIDDEN])
def test_behaviour_is_captured_and_dispatched(case, small):
    dss = holding(small(*CASES[case]))
    network = assert_captured(dss, 1e-4 if case in RERUN else 1e-6)
    assert any("inverter controls" in note for note in network.notes) == (case in RERUN)
    assert_applied(dss, dssopf.solve(network, vmin=0.5, vmax=1.5))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["ieee8500_pv", "ckt5_pv", "european_lv_pv", "ieee342_pv"])
def test_public_feeder(case, shared):
    dss = holding(shared / "cases" / f"{case}.dss")
    assert_applied(dss, dssopf.solve(assert_captured(dss)))
