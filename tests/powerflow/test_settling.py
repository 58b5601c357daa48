"""Our power flow brings the feeder's own controllers to rest where OpenDSS does."""

from pathlib import Path

import numpy as np
import pytest
from feeders.controlled import HELD, imported_network, random_network

import dssopf
from dssopf.api.network import feeder_of
from dssopf.controls.caps import CAPS
from dssopf.controls.taps import TAPS
from dssopf.controls.vreg import VREG
from dssopf.errors import DssopfError, SolverError, UnsupportedError
from dssopf.network.dispatch import Dispatch
from dssopf.opendss.active_dispatch import write_active_dispatch
from dssopf.opendss.replay import replay
from dssopf.powerflow.controller_sensing import Sensors
from dssopf.powerflow.inverter_curves import inverter_output, loop_gain
from dssopf.powerflow.settling import (
    controller_statuses,
    inverter_statuses,
    settle,
    under_dispatch,
)
from dssopf.powerflow.solver import solve_flow


def imported(*arguments, **keywords):
    return feeder_of(imported_network(*arguments, **keywords))


def settle_both(feeder, dispatch=None):
    """Our resting state, after a check against OpenDSS's. None if both find that they hunt."""
    dispatch = dispatch or Dispatch()
    grid = under_dispatch(feeder.grid, dispatch)
    try:
        ours = settle(grid)
    except SolverError as fault:
        if fault.code != "controllers_hunt":
            raise
        with pytest.raises(DssopfError, match="do not settle"):
            text = write_active_dispatch(feeder, dispatch).text
            replay(feeder, f"{text}set maxcontroliter=400\n", {})
        return None
    units = grid.controllers.inverters
    written = write_active_dispatch(
        feeder, dispatch, loop_gain(ours.flow, units) if units else None
    )
    theirs = replay(feeder, written.text, written.stand_ins)
    taps, states = ours.positions.taps, ours.positions.states
    assert taps == pytest.approx({name: theirs.settings[TAPS][name] for name in taps}, abs=1e-9)
    assert states == {name: theirs.settings[CAPS][name] for name in states}
    error_pu = (abs(ours.state.volts - theirs.state.volts) / grid.nodes.base_volts).max()
    assert error_pu < 1e-6
    return ours


@pytest.mark.slow
@pytest.mark.parametrize("first_seed", range(0, 30, 10))
def test_random_controllers_rest_where_opendss_rests(tmp_path, first_seed):
    seeds = range(first_seed, first_seed + 10)
    rested = [settle_both(feeder_of(random_network(tmp_path, seed))) for seed in seeds]
    assert sum(len(own.rounds) > 1 for own in rested if own) >= 4


def public_feeders():
    listed = Path(__file__).resolve().parents[3] / "shared" / "feeders" / "masters.txt"
    return listed.read_text().split() if listed.exists() else []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:no stated voltage base")
@pytest.mark.parametrize("master", public_feeders())
def test_public_feeders_rest_where_opendss_rests(shared, master):
    network = dssopf.load(shared / "feeders" / master)
    feeder = feeder_of(network)
    held = "\n".join(feeder.base_commands)
    neutral = [f"edit {name} wdg={winding} tap=1" for name, (winding, _) in feeder.taps.items()]
    for change in ("\n".join(neutral), "set loadmult=0.6", "set loadmult=1.15"):
        assert settle_both(feeder_of(network.edited(f"{held}\n{change}")))


@pytest.mark.parametrize("leadlag", ["lag", "lead"])
@pytest.mark.parametrize("conns", ["wye delta", "delta delta"])
def test_a_delta_winding_is_sensed_between_the_right_phases(tmp_path, conns, leadlag):
    body = (
        "new regcontrol.r transformer=ltc winding=2 ptratio=104 vreg=123 band=1 ptphase=2 r=3 x=6"
    )
    assert len(settle_both(imported(tmp_path, body, conns=conns, leadlag=leadlag)).rounds) > 1


def test_a_tap_on_the_other_winding_moves_the_other_way(tmp_path):
    body = "new regcontrol.r transformer=a winding=2 tapwinding=1 vreg=124 band=2"
    assert settle_both(imported(tmp_path, body)).positions.taps["transformer.a"] < 1


def test_reverse_mode_is_remembered_inside_the_threshold(tmp_path):
    body = """new generator.g bus1=far kv=12.47 kw=3000 pf=1
    new regcontrol.r transformer=a winding=2 reversible=yes revneutral=yes vreg=126 band=1"""
    for after, in_reverse in (("solve\n", True), ("", False)):
        feeder = imported(tmp_path, body, f"set maxcontroliter=50\n{after}generator.g.kw=1200")
        assert feeder.grid.controllers.regulators[0].in_reverse == in_reverse
        assert (settle_both(feeder).positions.taps["transformer.a"] == 1) == in_reverse


def test_an_override_bus_closes_a_bank(tmp_path):
    body = """new capacitor.c bus1=mid kv=12.47 kvar=300
    new capcontrol.c capacitor=c element=line.trunk type=kvar on=9000 off=8000"""
    override = "edit capcontrol.c off=-900 voltoverride=yes vmin=116 vbus=far"
    after = f"solve\n{HELD}\n{override}\nopen capacitor.c 1"
    feeder = imported(tmp_path, body, after)
    assert feeder.grid.capacitors["capacitor.c"].states == (0,)
    assert settle_both(feeder).positions.states == {"capacitor.c": (1,)}


def test_a_dispatch_caps_a_unit_and_sets_a_voltage(tmp_path):
    body = """new regcontrol.r transformer=ltc winding=2 vreg=122 band=2
    new pvsystem.p bus1=far kv=12.47 pmpp=4000 kva=4400
    new invcontrol.i combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw refreactivepower=varmax"""
    feeder = imported(tmp_path, body, "set maxcontroliter=500")
    unit = np.array([feeder.grid.devices.index["pvsystem.p"]])
    dispatch = Dispatch(unit, np.array([3000 + 0j]), {VREG: {"regcontrol.r": 125.0}})
    rest, grid = settle_both(feeder, dispatch), under_dispatch(feeder.grid, dispatch)

    (regulator,) = controller_statuses(grid, rest.positions, rest.state.volts)
    assert (regulator.setting, regulator.band_low, regulator.band_high) == (125, 124, 126)
    assert regulator.sensed == pytest.approx(abs(rest.state.volts[grid.nodes.index["head.1"]]) / 60)
    assert regulator.position == round((rest.positions.taps["transformer.ltc"] - 1) / 0.00625)
    (point,) = inverter_statuses(grid, rest.state)
    assert point.kvar_pu == pytest.approx(np.interp(point.sensed_pu, [1.02, 1.08], [0, -0.44]))
    assert point.kvar == pytest.approx(4400 * point.kvar_pu)
    assert point.kw == pytest.approx(
        min(3000, 4000 * np.interp(point.sensed_pu, [1.03, 1.1], [1, 0.2]))
    )
    assert "tap=" not in write_active_dispatch(feeder, dispatch).text


def test_controllers_that_hunt_are_named(tmp_path):
    body = """new regcontrol.calm transformer=a winding=2 vreg=120 band=30
    new capacitor.c bus1=far kv=12.47 kvar=1800
    new capcontrol.nervous capacitor=c element=line.tail type=kvar on=100 off=-100"""
    with pytest.raises(SolverError, match=r"rest: capcontrol\.nervous keeps") as raised:
        settle(imported(tmp_path, body).grid)
    assert raised.value.code == "controllers_hunt"


@pytest.mark.parametrize(
    ("control", "words"),
    [
        ("invcontrol.x mode=dynamicreaccurr", "is in mode dynamicreaccurr"),
        ("invcontrol.x mode=voltvar vvc_curve1=vv hysteresis_offset=-0.02", "has hysteresis"),
        ("invcontrol.x mode=voltvar vvc_curve1=vv voltage_curvex_ref=avg", "refers its curve"),
        ("invcontrol.x mode=voltvar", "has no vvc_curve1"),
        ("expcontrol.x", "is of a class"),
    ],
)
def test_what_is_not_modelled_is_refused_by_name(tmp_path, control, words):
    others = "new regcontrol.r transformer=a winding=2 reversible=yes"
    others += "\nnew pvsystem.p bus1=far kv=12.47 kva=600"
    feeder = imported(tmp_path, f"{others}\nnew {control}")
    with pytest.raises(UnsupportedError, match=f"{control.split()[0]} {words}"):
        settle(feeder.grid)


def test_derivatives_match_finite_differences(tmp_path):
    grid = feeder_of(random_network(tmp_path, 3)).grid
    units, v_pu = grid.controllers.inverters, np.array([0.95, 1.05, 1.07])
    ahead, behind = (inverter_output(units, v_pu + step).kva for step in (1e-6, -1e-6))
    assert abs(ahead - behind).max() > 0
    assert inverter_output(units, v_pu).per_pu == pytest.approx((ahead - behind) / 2e-6, abs=1e-3)

    sensors, volts = Sensors(grid, grid.controllers), solve_flow(grid).volts
    change = 1e-4 * np.random.default_rng(0).normal(size=2 * len(volts)).view(complex)
    rise = (sensors.read(grid, volts + change) - sensors.read(grid, volts - change)) / 2
    gradients = sensors.gradients(grid, volts, list(np.ndindex(rise.shape)))
    assert (gradients @ change).real == pytest.approx(rise.ravel(), rel=1e-3, abs=1e-9)
