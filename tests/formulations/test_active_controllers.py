"""The optimiser's answers hold in OpenDSS while the feeder's own controllers keep acting."""

import itertools

import numpy as np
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
from dssopf.api.settings import problem_of, study_of
from dssopf.controls.vreg import VREG
from dssopf.errors import InputError, UnsupportedError
from dssopf.network.dispatch import Dispatch
from dssopf.powerflow.settling import settle, under_dispatch

STORAGE = "new storage.s bus1=far kv=12.47 kwrated=500 kva=500 kwhrated=2000 %stored=50\n"


def solved(network, control, **settings):
    """The validation, after a check that OpenDSS comes to the predicted states."""
    solution = dssopf.solve(network, control=control, controllers="active", **settings)
    result = dssopf.validate(solution)
    assert result.max_voltage_error_pu < 1e-6
    assert result.validated == (solution.status != "infeasible")
    assert achieved(result) == pytest.approx(solution.objective, rel=1e-5, abs=1e-3)
    return result


def achieved(result):
    return result.summary["objective"]["opendss"]


def moves(result, key="opendss"):
    return [row[key] for row in result.summary["controllers"]["moves"]]


def posed(network, **settings):
    return problem_of(network, study_of(network, None, settings))


def best_by_enumeration(problem, dispatches):
    states = [settle(under_dispatch(problem.grid, dispatch)).state for dispatch in dispatches]
    return min(problem.value(s) for s in states if problem.limits.worst_excess(s) == 0)


def test_vars_are_no_worse_than_the_best_of_a_sweep(tmp_path):
    network = imported_network(tmp_path, REGULATED + SOLAR.replace("4500", "1500"), ACTING)
    settings = {"control": "q", "objective": "losses", "vmin": 0.9, "vmax": 1.1}
    problem = posed(network, **settings)
    sweep = [problem.dispatch([1500 + 1j * kvar]) for kvar in range(-200, 1500, 50)]
    assert achieved(solved(network, **settings)) <= best_by_enumeration(problem, sweep)


@pytest.mark.parametrize("base", ["pmpppu", "pctpmpppu"])
def test_the_cap_on_a_unit_under_its_curves_is_the_highest_that_holds(tmp_path, base):
    curves = CURVES.replace("\n", f" voltwattyaxis={base}\n")
    network = imported_network(tmp_path, SOLAR + curves, ACTING, source_pu=1.03)
    settings = {"control": "p", "objective": "curtailment", "vmin": 0.9, "vmax": 1.04}
    result, problem = solved(network, **settings), posed(network, **settings)
    assert result.summary["status"] == "optimal"
    higher = problem.dispatch(result.dispatch["kw"] + 1)
    assert problem.limits.worst_excess(settle(under_dispatch(problem.grid, higher)).state) > 0


@pytest.mark.slow
def test_the_set_voltages_are_the_best_of_an_enumeration(tmp_path):
    network = imported_network(tmp_path, REGULATED + "batchedit load..* model=5", ACTING)
    settings = {"objective": "import", "vmin": 0.93}
    result = solved(network, "vreg", **settings)
    values = itertools.product(np.arange(117, 129, 1.1), repeat=2)
    grid = [Dispatch(settings={VREG: {"regcontrol.ltc": a, "regcontrol.b": b}}) for a, b in values]
    assert achieved(result) <= best_by_enumeration(posed(network, **settings), grid) + 1e-3
    assert all(round(v, 1) == v and abs(v / 123 - 1) <= 0.05 for v in result.dispatch["vreg"])


def test_the_study_bounds_a_set_voltage_or_holds_it(tmp_path):
    network = imported_network(tmp_path, REGULATED + "batchedit load..* model=5", ACTING)
    settings = {
        "objective": "import",
        "vmin": 0.7,
        "branches": {"transformer.b": {"control": False}},
    }
    default = solved(network, "vreg", **settings).dispatch.set_index("element")["vreg"]
    assert list(default.index) == ["regcontrol.ltc"]
    assert 116.9 <= default.item() < 118
    rules = {"*": {"min_vreg": 119}, "ltc": {"min_vreg": 112}}
    assert (
        112 <= solved(network, "vreg", regulators=rules, **settings).dispatch["vreg"].item() < 114
    )


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"regulators": {"lct": {"min_vreg": 118}}}, "did you mean 'ltc'"),
        ({"regulators": {"ltc": {"min_vreg": 135}}}, "no vreg from 135 to 129.15 V"),
        ({"regulators": {"ltc": {"max_vreg": 1.05}}}, "must be in volts"),
        ({"controllers": "fixed"}, "vreg needs controllers active"),
        ({"controllers": "live"}, "one of fixed, active"),
    ],
)
def test_a_faulty_study_of_set_voltages_is_refused(tmp_path, settings, words):
    network = imported_network(tmp_path, REGULATED, HELD)
    with pytest.raises(InputError, match=words):
        dssopf.solve(network, **{"control": "vreg", "controllers": "active"} | settings)


@pytest.mark.slow
def test_set_voltages_and_setpoints_together_beat_either_alone(tmp_path):
    network = imported_network(tmp_path, REGULATED + SOLAR, ACTING)
    limits = {"objective": "curtailment", "vmin": 0.93, "vmax": 1.04}
    alone, both = solved(network, "p", **limits), solved(network, "p,vreg", **limits)
    assert alone.validated
    assert both.validated
    assert achieved(both) < achieved(alone) - 100


@pytest.mark.slow
def test_a_limit_or_a_price_bounds_the_moves_that_a_day_s_set_voltages_cause(tmp_path):
    network = imported_network(tmp_path, REGULATED + DAY, ACTING)
    day = {"control": "vreg", "hours": 6, "objective": "import", "vmin": 0.92, "vmax": 1.06}
    free, limited = solved(network, **day), solved(network, max_tap_moves=6, **day)
    assert (free.dispatch.groupby("element")["vreg"].nunique() == 1).all()
    assert limited.validated
    assert max(moves(limited)) <= 6 < max(moves(free))
    assert achieved(free) < achieved(limited)
    assert not any("no effect" in note or "stay off" in note for note in limited.summary["notes"])

    priced = solved(network, tap_move_cost=50, **day)
    energy_kwh = sum(step["import_kw"] for step in priced.summary["steps"])
    assert achieved(priced) == pytest.approx(energy_kwh + 50 * sum(moves(priced)[:2]))
    assert sum(moves(priced)) < sum(moves(free))


@pytest.mark.slow
@pytest.mark.parametrize("curves", ["", CURVES.replace("\n", " derlist=[pvsystem.pv]\n")], ids=bool)
def test_storage_saves_curtailment_while_the_controllers_act(tmp_path, curves):
    network = imported_network(tmp_path, REGULATED + SOLAR + curves + STORAGE + DAY, ACTING)
    day = {"hours": 4, "objective": "curtailment", "vmin": 0.9, "vmax": 1.045}
    idle = solved(network, "p", units={"storage.s": {"control": False}}, **day)
    working = solved(network, "p,storage", **day)
    assert working.validated
    assert achieved(working) < achieved(idle) - 50


def test_limits_that_no_resting_state_meets_cost_none_that_held(tmp_path):
    network = imported_network(tmp_path, REGULATED, ACTING)
    result = solved(network, "vreg", vmin=0.995, vmax=1.03)
    assert result.summary["status"] == "infeasible"
    broken, before = (
        {(row["kind"], row["where"]) for row in result.summary[key]}
        for key in ("violations", "existing_violations")
    )
    assert broken <= before


@pytest.mark.parametrize("after", [ACTING, HELD], ids=["at rest", "never acted"])
@pytest.mark.parametrize("control", ["vreg", "q"])
def test_tolerated_violations_validate_and_are_no_worse_than_before(tmp_path, control, after):
    network = imported_network(tmp_path, REGULATED + SOLAR.replace("4500", "500"), after)
    result = solved(network, control, vmin=0.995, vmax=1.02, existing_violations="tolerate")
    assert result.validated
    assert result.summary["existing_violations"]
    assert achieved(result) <= result.summary["objective"]["before"] * (1 + 1e-6)


def test_a_bank_with_no_controller_is_still_a_control(tmp_path):
    body = REGULATED + "new capacitor.free bus1=mid kv=12.47 kvar=600 states=[0]"
    network = imported_network(tmp_path, body, ACTING)
    result = solved(network, "taps,caps", vmin=0.9, vmax=1.1)
    assert result.dispatch[["element", "states"]].to_numpy().tolist() == [["capacitor.free", "1"]]
    assert any("their own controllers move them" in note for note in result.summary["notes"])
    with pytest.raises(UnsupportedError, match=r"not to capacitor\.free"):
        solved(network, "caps", hours=2, max_cap_moves=1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3, 4])
def test_answers_hold_under_random_controllers(tmp_path, seed):
    objective = ("losses", "import", "curtailment", "deviation")[seed // 2 % 4]
    network = random_network(tmp_path, seed)
    assert solved(network, "p,q", objective=objective, vmin=0.85, vmax=1.15).validated


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "settings", "best"),
    [
        ("ieee123_gens", {"control": "q", "objective": "losses"}, 48.77376),
        (
            "european_lv_voltvar",
            {"control": "p", "objective": "curtailment", "vmin": 0.94, "vmax": 1.08},
            6.98472,
        ),
        ("regulated_solar_farm", {"control": "vreg", "objective": "losses"}, 206.37985),
    ],
)
def test_it_matches_a_black_box_search_in_opendss(shared, case, settings, best):
    network = dssopf.load(shared / "cases" / f"{case}.dss")
    assert achieved(solved(network, current_limits="none", **settings)) <= best * (1 + 1e-5)
