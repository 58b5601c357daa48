"""Flows, given dispatches, commands and reports while the feeder's own controllers act."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest
from feeders.controlled import (
    ACTING,
    CURVES,
    DAY,
    HELD,
    REGULATED,
    SOLAR,
    imported_network,
    random_network,
)

import dssopf
from dssopf.cli.app import run_command
from dssopf.errors import InputError, SolverError, UnsupportedError

HUNTING = """new capacitor.c bus1=far kv=12.47 kvar=1800
new capcontrol.nervous capacitor=c element=line.tail type=kvar on=100 off=-100"""
STORED = Path(__file__).parents[1] / "stored"
ACTIVE = {"controllers": "active"}
LIMITS = {"vmin": 0.9, "vmax": 1.045}


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    return imported_network(tmp_path_factory.mktemp("feeder"), REGULATED + SOLAR + CURVES, ACTING)


@pytest.fixture(scope="module")
def result(network):
    solution = dssopf.solve(network, control="p", objective="curtailment", **LIMITS, **ACTIVE)
    return dssopf.validate(solution)


def test_a_power_flow_lets_controllers_act_that_the_script_left_off(tmp_path):
    network = imported_network(tmp_path, REGULATED + SOLAR + CURVES, HELD)
    fixed, active = dssopf.power_flow(network), dssopf.power_flow(network, **ACTIVE)
    assert abs(fixed.voltages["pu"] - active.voltages["pu"]).max() > 0.005
    checked = dssopf.validate(active)
    assert checked.validated
    assert checked.max_voltage_error_pu < 1e-6
    regulators = checked.controllers.query("unit == 'V'")
    assert len(regulators) == 2
    assert (abs(regulators["opendss_sensed"] - 123) <= 1).all()
    assert dssopf.validate(fixed).controllers.empty


@pytest.mark.parametrize("file", ["dispatch.csv", "dispatch.dss"])
def test_a_saved_dispatch_validates_again(tmp_path, network, result, file):
    assert result.validated
    result.save(tmp_path)
    again = dssopf.validate(
        network, tmp_path / file, voltages=tmp_path / "voltages.csv", **LIMITS, **ACTIVE
    )
    assert again.validated
    assert again.max_voltage_error_pu < 1e-6
    if file == "dispatch.dss":
        with pytest.raises(InputError, match="give controllers active"):
            dssopf.validate(network, tmp_path / file)


def test_an_edited_dispatch_cannot_switch_the_controllers_off(tmp_path, network, result):
    (tmp_path / "edited.dss").write_text(f"{result.script}set controlmode=off\n")
    again = dssopf.validate(network, tmp_path / "edited.dss", **LIMITS, **ACTIVE)
    assert again.voltages["opendss_pu"].tolist() == pytest.approx(result.voltages["opendss_pu"])


@pytest.mark.slow
def test_a_saved_schedule_validates_again(tmp_path):
    network = imported_network(tmp_path, REGULATED + SOLAR + CURVES + DAY, ACTING)
    day = {"hours": 3, **LIMITS, **ACTIVE}
    solution = dssopf.solve(network, control="p", objective="curtailment", **day)
    first, out = dssopf.validate(solution, out=tmp_path / "out"), tmp_path / "out"
    for file in ("dispatch.csv", "dispatch.dss"):
        again = dssopf.validate(network, out / file, voltages=out / "voltages.csv", **day)
        assert again.validated
        assert again.max_voltage_error_pu < 1e-6
        assert again.summary["controllers"]["moves"] == first.summary["controllers"]["moves"]


def test_a_stored_result_with_controllers_opens_and_replays():
    folder = STORED / "controllers-1"
    stored = dssopf.load_result(folder)
    assert stored.controllers["opendss_setting"].tolist() == stored.dispatch["vreg"].tolist()
    for file in ("dispatch.csv", "dispatch.dss"):
        again = dssopf.validate(
            STORED / "feeder.dss", folder / file, voltages=folder / "voltages.csv", **ACTIVE
        )
        again.raise_if_invalid(max_voltage_error_pu=1e-8)
        assert set(stored.controllers) <= set(again.controllers)


def test_a_saved_result_reopens_with_its_controllers_and_its_report(tmp_path, result):
    result.save(tmp_path, report=True)
    reopened = dssopf.load_result(tmp_path)
    pd.testing.assert_frame_equal(reopened.controllers, result.controllers, check_dtype=False)
    assert reopened.inverters["element"].tolist() == ["pvsystem.pv"]
    names = [trace.name for trace in reopened.plot("curves").data]
    assert names == 2 * ["Curve", "Before", "In OpenDSS"]
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Inverters on their curves" in page
    assert '<td style="text-align:left">regcontrol.ltc' in page


def test_a_given_kw_is_a_cap_but_a_given_kvar_must_be_delivered(network):
    limits = {"vmin": 0.8, "vmax": 1.2, **ACTIVE}
    assert dssopf.validate(network, {"pv": {"kw": 4500}}, **limits).validated
    capped = dssopf.validate(network, {"pv": {"kw": 1000}}, **limits)
    assert capped.validated
    assert capped.dispatch["opendss_kw"].item() == pytest.approx(1000)
    overruled = dssopf.validate(network, {"pv": {"kw": 1000, "kvar": 900}}, **limits)
    assert overruled.violations[["kind", "unit"]].to_numpy().tolist() == [["setpoint", "kvar"]]


def test_a_given_set_voltage_moves_its_tap_and_a_given_tap_is_left_out(tmp_path, network):
    limits = {"vmin": 0.8, "vmax": 1.2}
    table = {"ltc": {"vreg": 118.0}, "transformer.b": {"tap_position": 16}}
    checked = dssopf.validate(network, table, **limits, **ACTIVE)
    row = checked.controllers.set_index("controller").loc["regcontrol.ltc"]
    assert checked.validated
    assert (row["before_setting"], row["opendss_setting"]) == (123, 118)
    assert row["opendss_position"] < row["before_position"] - 3
    assert "left out: transformer.b" in checked.summary["warnings"][0]

    (tmp_path / "own.dss").write_text("edit regcontrol.ltc vreg=118")
    bounded = {"regulators": {"ltc": {"min_vreg": 120}}, **limits, **ACTIVE}
    scripted = dssopf.validate(network, tmp_path / "own.dss", **bounded)
    assert scripted.controllers["opendss_position"][0] == row["opendss_position"]
    assert scripted.violations["kind"].tolist() == ["min_vreg"]

    held = dssopf.validate(network, {"ltc": {"vreg": 118.0}}, **limits)
    assert held.summary["warnings"] == ["vreg has no effect while the controllers are fixed"]


def test_moves_over_a_given_horizon_are_counted_from_the_replay(tmp_path):
    network = imported_network(tmp_path, REGULATED + DAY, ACTING)
    table = pd.DataFrame({"time_h": [1, 2, 3], "element": "ltc", "vreg": [123, 118, 123]})
    checked = dssopf.validate(
        network, table, hours=3, vmin=0.8, vmax=1.2, max_tap_moves=9, **ACTIVE
    )
    taps = checked.controllers.query("element == 'transformer.ltc'")["opendss_position"]
    made = checked.summary["controllers"]["moves"][0]
    assert made["opendss"] >= taps.diff().abs().sum().round() >= 8
    assert made["before"] < 5
    assert set(checked.violations["kind"]) == {"moves"}
    assert len(checked.plot("controllers").data) == 6


def test_other_starting_taps_inform_and_do_not_decide():
    result = dssopf.validate(dssopf.solve("ieee13", objective="import", **ACTIVE))
    starts = result.summary["controllers"]["other_starts"]
    assert result.validated
    assert result.summary["controls"] == ["vreg"]
    assert (starts["highest"]["limits_hold"], starts["lowest"]["limits_hold"]) == (True, False)
    assert starts["lowest"]["worst"]["kind"] == "vmin"


def test_the_command_warns_under_the_verdict_where_python_waits_to_be_asked(capsys):
    assert run_command(["run", "ieee13"]) == 0
    verdict, caution, *_ = capsys.readouterr().out.splitlines()
    assert "Validated" in verdict
    assert "vmax" in caution
    assert "--controllers active" in caution

    solution = dssopf.solve("ieee13")
    assert "if_controllers_act" not in dssopf.validate(solution).summary
    asked = dssopf.validate(solution, check_controllers=True)
    assert asked.validated
    assert asked.summary["if_controllers_act"]["limits_hold"] is False


def test_the_command_shows_the_controllers_and_the_other_starts(capsys):
    assert run_command(["run", "ieee13", "--controllers=active", "--objective=import"]) == 0
    text = capsys.readouterr().out
    assert re.search(r"active; \d+ tap moves \(before 0\)", text)
    assert re.search(r"From lowest taps +the limits do NOT hold", text)
    assert re.search(r"regcontrol.reg1 +forward +122 -> 11", text)


@pytest.mark.slow
def test_slow_iteration_on_the_curves_is_not_reported_as_hunting(tmp_path):
    network = random_network(tmp_path, 3)
    solution = dssopf.solve(network, control="q", existing_violations="tolerate")
    replay = dssopf.validate(solution, check_controllers=True).summary["if_controllers_act"]
    assert replay["reason"] == ""


def test_a_schedule_that_replaces_a_unit_on_a_curve_is_refused(tmp_path):
    network = imported_network(tmp_path, SOLAR + CURVES + DAY, ACTING)
    dssopf.validate(dssopf.solve(network, control="q", hours=2), out=tmp_path / "out")
    with pytest.raises(InputError, match=r"replaces pvsystem\.pv by a generator"):
        dssopf.validate(network, tmp_path / "out" / "dispatch.dss", **ACTIVE)


def test_hunting_is_an_error_only_where_controllers_are_active(tmp_path, capsys):
    network = imported_network(tmp_path, HUNTING, HELD)
    with pytest.raises(SolverError, match=r"at 1 h, .* capcontrol\.nervous keeps moving"):
        dssopf.solve(network, hours=2, **ACTIVE)
    command = ["run", str(tmp_path / "controlled.dss"), "--vmin=0.8", "--vmax=1.2"]
    assert run_command(command) == 0
    assert "do not settle" in capsys.readouterr().out.splitlines()[1]
    assert run_command([*command, "--controllers=active", "--json"]) == 4
    assert json.loads(capsys.readouterr().out)["error"]["code"] == "controllers_hunt"


def test_the_flag_for_live_controls_is_hidden_and_works(capsys):
    run_command(["run", "--help"])
    text = capsys.readouterr().out
    assert "--controllers" in text
    assert "--controls " not in text
    assert run_command(["run", "ieee13", "--controls", "live"]) == 3


@pytest.mark.slow
def test_other_formulations_refuse_by_name(network):
    settings = {"control": "p", "objective": "curtailment", **LIMITS, **ACTIVE}
    with pytest.raises(
        UnsupportedError, match=r"lindistflow .* regcontrol\.ltc.*These can: exact$"
    ):
        dssopf.solve(network, formulation="lindistflow", **settings)
    table = dssopf.compare(network, formulation="exact,milp", **settings).table
    assert table["validated"].tolist() == [True, False]
    assert table["status"]["milp"] == "not_applicable"


def test_no_lower_bound_is_claimed_from_held_taps(tmp_path):
    network = imported_network(tmp_path, REGULATED, ACTING)
    assert dssopf.solve(network, control="none", certify=True, **ACTIVE).lower_bound is None


@pytest.mark.slow
def test_a_batch_keeps_the_controllers_active(tmp_path):
    scenarios = pd.DataFrame({"name": ["light", "heavy"], "load_mult": [0.6, 0.9]})
    rows = dssopf.batch("ieee13", scenarios, out=tmp_path, workers=1, objective="import", **ACTIVE)
    assert rows["validated"].all()
    assert (rows["controls"] == "vreg").all()
    assert (rows["max_voltage_error_pu"] < 1e-6).all()
