"""Repair: an approximation's dispatch is solved again until it holds in OpenDSS."""

import json
import subprocess
import sys
from functools import cache

import pytest

import dssopf
from dssopf.solving import repair

bundled = cache(dssopf.load)

FLAT = {"formulation": "milp", "form": "published", "linearise_at": "flat"}
LINEAR = {"formulation": "lindistflow"}
DEAR_UNITS = {
    "objective": "cost",
    "source_cost_per_kwh": 0.03,
    "units": {"*": {"cost_per_kwh": 0.05}},
}
RATED = DEAR_UNITS | {"branches": {"line.650632": {"rating_amps": 465}}}
# Feeder, problem, approximation, and the kind of limit that it breaks.
CASES = [
    ("bus25", {}, FLAT, "vmin"),
    ("bus25", {}, {"formulation": "milp", "linearise_at": "base"}, "vmin"),
    ("bus25", {"control": "p,q"}, LINEAR, "vmin"),
    ("bus25", {"control": "p,q"}, {"formulation": "socp"}, "vmin"),
    ("ieee37_pv", {"objective": "import"}, LINEAR, "vmin"),
    ("lv4wire", {"objective": "curtailment", "vmax": 1.03}, FLAT, "vmin"),
    ("ieee123_pv", {"vmax": 1.04}, {"formulation": "milp", "linearise_at": "flat"}, "vmax"),
    ("ieee13_pv", RATED, LINEAR, "current"),
    ("ieee13_pv", RATED, FLAT, "current"),
    ("ieee13_pv", RATED, {"formulation": "milp", "load_model": "constant"}, "current"),
]
SLOW_CASES = [
    ("ieee13_pv", {"objective": "import", "max_unbalance_pct": 0.6}, LINEAR, "unbalance"),
    ("ieee13_pv", RATED, {"formulation": "sdp-bfm", "load_model": "constant"}, "current"),
]
CASES += [pytest.param(*case, marks=pytest.mark.slow) for case in SLOW_CASES]


def run(feeder, **settings):
    return dssopf.validate(dssopf.solve(bundled(feeder), **settings))


def achieved(validation):
    return validation.summary["objective"]["opendss"]


def shortfall(validation):
    (note,) = (text for text in validation.summary["notes"] if "repair did not" in text)
    return note


@pytest.mark.parametrize(("feeder", "problem", "approximation", "kind"), CASES)
@pytest.mark.slow
def test_a_broken_limit_is_repaired_at_a_small_and_stated_cost(
    feeder, problem, approximation, kind
):
    broken = run(feeder, **problem, **approximation)
    assert kind in set(broken.violations.kind)
    done = run(feeder, repair=True, **problem, **approximation)
    rounds = done.summary["repair"]
    assert done.validated
    assert done.summary["limits"] == broken.summary["limits"]
    assert [each["round"] for each in rounds] == list(range(len(rounds)))
    assert [each["kept"] for each in rounds] == [False] * (len(rounds) - 1) + [True]
    assert rounds[0]["violations"] >= len(broken.violations)
    assert rounds[-1]["violations"] == 0
    assert rounds[-1]["worst_excess"] <= 1e-6
    cost = sum(each["objective_change"] for each in rounds)
    assert cost == pytest.approx(achieved(done) - achieved(broken), rel=1e-6)
    best = achieved(run(feeder, **problem))
    assert best * (1 - 1e-5) <= achieved(done) <= best * 1.05


@pytest.mark.slow
def test_taps_are_repaired_in_whole_positions():
    settings = {"formulation": "milp", "linearise_at": "flat", "objective": "import", "vmin": 0.96}
    assert not run("ieee123", **settings).validated
    done = run("ieee123", repair=True, **settings)
    assert done.validated
    assert (done.dispatch.tap_position.dropna() % 1 == 0).all()


def test_the_prediction_stays_the_models_own():
    done = run("bus25", repair=True, control="p,q", **LINEAR)
    assert done.validated
    assert done.max_voltage_error_pu > 5e-4


def test_a_dispatch_that_holds_is_left_alone():
    plain, done = (run("ieee13_pv", repair=asked, **LINEAR) for asked in (False, True))
    assert "repair" not in plain.summary
    assert [(each["round"], each["kept"]) for each in done.summary["repair"]] == [(0, True)]
    assert done.script == plain.script


def test_a_model_that_wrongly_finds_no_room_is_given_it():
    settings = {"objective": "curtailment", "control": "none", "vmin": 0.9, **LINEAR}
    highest = dssopf.validate(dssopf.solve(bundled("lv4wire"), **settings)).summary
    settings["vmax"] = highest["max_voltage_pu"] + 2e-4
    unrepaired = run("lv4wire", **settings)  # its least-violation dispatch holds after all
    assert (unrepaired.summary["status"], unrepaired.validated) == ("stalled", True)
    done = run("lv4wire", repair=True, **settings)
    assert (done.summary["status"], done.validated) == ("optimal", True)


def test_limits_that_only_the_model_can_meet_end_as_infeasible():
    # The lowest voltage is 0.9131 pu in OpenDSS, and 0.9159 pu in the model.
    settings = {"control": "none", "vmin": 0.915, **LINEAR}
    assert run("baranwu33", **settings).summary["status"] == "optimal"
    done = run("baranwu33", repair=True, **settings)
    assert (done.summary["status"], done.validated) == ("infeasible", False)
    assert "out of reach" in shortfall(done)
    assert len(done.summary["repair"]) <= 4


def test_running_out_of_rounds_is_not_optimal(monkeypatch):
    monkeypatch.setattr(repair, "MAX_ROUNDS", 0)
    done = run("bus25", repair=True, **FLAT)
    assert (done.summary["status"], done.validated) == ("iteration_limit", False)
    assert "rounds were not enough" in shortfall(done)


def test_the_time_limit_covers_every_round():
    done = run("baranwu33", repair=True, control="none", time_limit=1e-9, **LINEAR)
    assert (done.summary["status"], len(done.summary["repair"])) == ("time_limit", 1)
    assert "time ran out" in shortfall(done)


def test_a_built_model_keeps_its_own_limits_and_the_users_constraints():
    model = dssopf.build(bundled("bus25"), repair=True, control="p,q", **LINEAR)
    model.constraints.append(model.kw["generator.dg13"] <= 480)
    first, second = (dssopf.validate(model.solve()) for _ in range(2))
    assert first.validated
    assert first.dispatch.kw.iloc[0] == pytest.approx(480, rel=1e-6)
    assert second.summary["repair"][0]["objective"] == pytest.approx(
        first.summary["repair"][0]["objective"], rel=1e-5
    )


@pytest.mark.slow
def test_the_command_reports_each_round(tmp_path):
    flags = ["--formulation", "lindistflow", "--control", "p,q", "--repair", "--out", tmp_path]
    command = [sys.executable, "-m", "dssopf", "run", "bus25", *flags]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", check=False)
    assert done.returncode == 0, done.stderr
    rounds = json.loads((tmp_path / "summary.json").read_text("utf-8"))["repair"]
    assert done.stdout.count("Repair round") == len(rounds) > 1
