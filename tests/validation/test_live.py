"""The second replay, in which the feeder's own controls act on the dispatch."""

import pytest

import dssopf

LOAD = "new load.town bus1=far kv=12.47 kw=2000 kvar=900 vminpu=0.7\n"
CAPACITOR = """\
new capacitor.c bus1=far kv=12.47 kvar=600
new capcontrol.cc element=line.tail terminal=2 capacitor=c type=voltage ptratio=60
~ onsetting=119 offsetting=125
"""
VOLT_WATT = """\
new pvsystem.pv bus1=far kv=12.47 pmpp=3000 kva=3300
new xycurve.vw npts=4 xarray=[0.5 1.04 1.10 1.5] yarray=[1 1 0 0]
new invcontrol.curtail mode=voltwatt voltwatt_curve=vw
set maxcontroliter=100
"""


def moved(validation):
    return {(row["element"], row["setting"]): row for row in validation.summary["live"]["moved"]}


def test_regulators_undo_a_dispatch_that_holds_while_they_are_fixed():
    solution = dssopf.solve("ieee13")
    fixed, live = dssopf.validate(solution), dssopf.validate(solution, controls="live")
    assert fixed.validated
    assert "live" not in fixed.summary
    assert not live.validated
    assert not live.summary["live"]["limits_hold"]
    assert set(live.violations["kind"]) == {"live vmax"}
    assert "once the feeder's own controls act" in repr(live)
    tap = moved(live)["transformer.reg1", "tap"]
    assert tap["live"] > tap["dispatched"]
    assert live.voltages["limited_live_pu"].max() == live.summary["live"]["max_voltage_pu"] > 1.055
    assert live.voltages["limited_pu"].equals(fixed.voltages["limited_pu"])
    assert live.script == fixed.script


def test_a_capacitor_control_switches_its_bank_back(small):
    live = dssopf.validate(small(LOAD + CAPACITOR), {"c": {"states": 0}}, controls="live")
    row = moved(live)["capacitor.c", "states"]
    assert (row["dispatched"], row["live"]) == ([0], [1])
    assert live.validated
    assert live.summary["live"]["objective"] < live.summary["objective"]["opendss"]


def test_an_inverter_control_curtails_whichever_way_the_dispatch_comes(small, tmp_path):
    network, out = dssopf.load(small(VOLT_WATT, source_pu=1.03)), tmp_path / "out"
    table = dssopf.validate(network, {"pv": {"kw": 3000}}, vmax=1.1, controls="live", out=out)
    row = moved(table)["pvsystem.pv", "kw"]
    assert row["dispatched"] == pytest.approx(3000)
    assert row["live"] == pytest.approx(table.dispatch["before_kw"][0], rel=0.02)
    assert row["live"] < 2900
    script = dssopf.validate(network, out / "dispatch.dss", vmax=1.1, controls="live")
    assert moved(script)["pvsystem.pv", "kw"]["live"] == pytest.approx(row["live"], rel=1e-6)


def test_without_controls_nothing_moves(small):
    live = dssopf.validate(small(LOAD), {"town": {"kw": 1500}}, controls="live")
    assert live.validated
    assert moved(live) == {}


def test_controls_that_hunt_are_a_failure_that_names_the_live_replay(small):
    hunting = CAPACITOR.replace("offsetting=125", "offsetting=119.2 deadtime=0")
    network = dssopf.load(small(LOAD + hunting))
    assert dssopf.validate(network, {"town": {"kw": 200, "kvar": 400}}).validated
    with pytest.raises(dssopf.EngineError, match=r"with controls live, .* do not settle"):
        dssopf.validate(network, {"town": {"kw": 200, "kvar": 400}}, controls="live")
