"""The optimiser's answers hold in OpenDSS while the feeder's own controllers keep acting."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from feeders.controlled import HELD, imported_network, random_network

import dssopf
from dssopf.api.horizon import read_horizon
from dssopf.api.settings import problem_of, study_of
from dssopf.controls.caps import CAPS
from dssopf.controls.taps import TAPS
from dssopf.errors import InputError
from dssopf.formulations.exact import Options
from dssopf.formulations.exact.active_controllers import solve_with_controllers
from dssopf.formulations.exact.set_voltages import default_vreg_ranges
from dssopf.network.dispatch import Dispatch
from dssopf.opendss.active_dispatch import write_active_dispatch, write_active_schedule
from dssopf.opendss.replay import replay
from dssopf.opendss.schedule import replay_schedule
from dssopf.powerflow.settling import settle, under_dispatch

REGULATED = """
new regcontrol.ltc transformer=ltc winding=2 vreg=123 band=2 ptratio=60 delay=15
new regcontrol.b transformer=b winding=2 vreg=123 band=2 ptratio=60 ctprim=200 r=2 x=3 delay=30
new capacitor.c bus1=far kv=12.47 kvar=450
new capcontrol.c capacitor=c element=line.tail type=kvar on=350 off=-250 delay=60 delayoff=60
"""
SOLAR = "new pvsystem.pv bus1=far kv=12.47 pmpp=4500 kva=5000 vminpu=0.7 vmaxpu=1.3\n"
CURVES = (
    "new invcontrol.i combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw refreactivepower=varmax\n"
)
STORAGE = "new storage.s bus1=far kv=12.47 kwrated=500 kva=500 kwhrated=2000 %stored=50\n"
DAY = """
new loadshape.home npts=6 interval=1 mult=[0.4 0.6 0.5 0.7 1 0.8]
new loadshape.sun npts=6 interval=1 mult=[0 0.4 1 0.7 0.25 0]
batchedit load..* daily=home model=5
batchedit pvsystem..* daily=sun
"""
ACTING = "set maxcontroliter=1000"


def solved(network, vreg=False, **settings):
    """The answers, and their problems, after a check that OpenDSS comes to the same states."""
    study = study_of(network, None, {"control": ["none"]} | settings)
    ranges = default_vreg_ranges(network._grid.controllers) if vreg else None
    if study.hours:
        horizon = read_horizon(network, study)
        problems, timeline = horizon.problems(), horizon.timeline
        answers = solve_with_controllers(problems, Options(), ranges, timeline.stores)
        gain = max(answer.details.get("loop_gain", 0) for answer in answers)
        written = write_active_schedule(timeline, [answer.dispatch for answer in answers], gain)
        replays, stored_kwh = replay_schedule(timeline, written)
        assert (stored_kwh[-1] >= [store.initial_kwh - 0.01 for store in timeline.stores]).all()
    else:
        problems = [problem_of(network, study)]
        answers = solve_with_controllers(problems, Options(), ranges)
        gain = answers[0].details.get("loop_gain")
        written = write_active_dispatch(network._feeder, answers[0].dispatch, gain)
        replays = [replay(network._feeder, written.text, written.stand_ins)]
    for problem, answer, theirs in zip(problems, answers, replays, strict=True):
        error_pu = (
            abs(answer.state.volts - theirs.state.volts) / problem.grid.nodes.base_volts
        ).max()
        assert error_pu < 1e-6
        assert answer.details["taps"] == pytest.approx(
            {n: theirs.settings[TAPS][n] for n in answer.details["taps"]}
        )
        if answer.status != "infeasible":
            assert problem.limits.worst_excess(theirs.state) < 1e-5
    return answers, problems


def best_by_enumeration(problem, dispatches):
    states = [settle(under_dispatch(problem.grid, dispatch)).state for dispatch in dispatches]
    return min(problem.value(s) for s in states if problem.limits.worst_excess(s) == 0)


def test_vars_are_no_worse_than_the_best_of_a_sweep(tmp_path):
    network = imported_network(tmp_path, REGULATED + SOLAR.replace("4500", "1500"), ACTING)
    (answer,), (problem,) = solved(network, control=["q"], objective="losses", vmin=0.9, vmax=1.1)
    sweep = [problem.dispatch([1500 + 1j * kvar]) for kvar in range(-200, 1500, 50)]
    assert answer.objective <= best_by_enumeration(problem, sweep)
    assert answer.status in ("optimal", "stalled")


@pytest.mark.parametrize("base", ["pmpppu", "pctpmpppu"])
def test_the_cap_on_a_unit_under_its_curves_is_the_highest_that_holds(tmp_path, base):
    curves = CURVES.replace("\n", f" voltwattyaxis={base}\n")
    network = imported_network(tmp_path, SOLAR + curves, ACTING, source_pu=1.03)
    (answer,), (problem,) = solved(
        network, control=["p"], objective="curtailment", vmin=0.9, vmax=1.04
    )
    assert answer.status == "optimal"
    higher = replace(answer.dispatch, kva=answer.dispatch.kva + 1)
    assert problem.limits.worst_excess(settle(under_dispatch(problem.grid, higher)).state) > 0


@pytest.mark.slow
def test_the_set_voltages_are_the_best_of_an_enumeration(tmp_path):
    network = imported_network(tmp_path, REGULATED + "batchedit load..* model=5", ACTING)
    (answer,), (problem,) = solved(network, vreg=True, objective="import", vmin=0.93)
    values = itertools.product(np.arange(117, 129, 1.1), repeat=2)
    grid = [Dispatch(vreg={"regcontrol.ltc": a, "regcontrol.b": b}) for a, b in values]
    assert answer.objective <= best_by_enumeration(problem, grid) + 1e-6
    assert all(round(volts, 1) == volts for volts in answer.dispatch.vreg.values())


@pytest.mark.slow
def test_set_voltages_and_setpoints_together_beat_either_alone(tmp_path):
    network = imported_network(tmp_path, REGULATED + SOLAR, ACTING)
    limits = {"objective": "curtailment", "vmin": 0.93, "vmax": 1.04}
    (alone,), _ = solved(network, control=["p"], **limits)
    (both,), _ = solved(network, vreg=True, control=["p"], **limits)
    assert "infeasible" not in (alone.status, both.status)
    assert both.objective < alone.objective - 100


@pytest.mark.slow
def test_a_limit_on_moves_bounds_those_that_a_day_s_set_voltages_cause(tmp_path):
    network = imported_network(tmp_path, REGULATED + DAY, ACTING)
    day = {"vreg": True, "hours": 6, "objective": "import", "vmin": 0.92, "vmax": 1.06}
    free, _ = solved(network, **day)
    limited, _ = solved(network, max_tap_moves=6, **day)
    assert len({tuple(answer.dispatch.vreg.items()) for answer in free}) == 1
    assert limited[0].status != "infeasible"
    assert max(limited[0].details["moves"].values()) <= 6 < max(free[0].details["moves"].values())
    assert sum(a.objective for a in free) < sum(a.objective for a in limited)


@pytest.mark.slow
@pytest.mark.parametrize("curves", ["", CURVES.replace("\n", " derlist=[pvsystem.pv]\n")])
def test_storage_saves_curtailment_while_the_controllers_act(tmp_path, curves):
    network = imported_network(tmp_path, REGULATED + SOLAR + curves + STORAGE + DAY, ACTING)
    day = {"hours": 6, "objective": "curtailment", "vmin": 0.9, "vmax": 1.045}
    idle, _ = solved(
        network, control=["p"], units={"storage.s": {"max_kw": 0, "min_kw": -10}}, **day
    )
    working, _ = solved(network, control=["p", "storage"], **day)
    assert working[0].status != "infeasible"
    assert sum(a.objective for a in working) < sum(a.objective for a in idle) - 50


def test_limits_that_no_resting_state_meets_are_reported(tmp_path):
    network = imported_network(tmp_path, REGULATED, ACTING)
    (answer,), _ = solved(network, vreg=True, vmin=0.995, vmax=1.005)
    assert answer.status == "infeasible"


def test_a_bank_with_no_controller_is_still_a_control(tmp_path):
    body = REGULATED + "new capacitor.free bus1=mid kv=12.47 kvar=600 states=[0]"
    network = imported_network(tmp_path, body, ACTING)
    (answer,), _ = solved(network, control=["taps", "caps"], vmin=0.9, vmax=1.1)
    assert answer.dispatch.settings == {CAPS: {"capacitor.free": (1,)}}


def test_a_range_for_an_unknown_regulator_is_refused(tmp_path):
    network = imported_network(tmp_path, REGULATED, HELD)
    problem = problem_of(network, study_of(network, None, {}))
    with pytest.raises(InputError, match=r"did you mean 'regcontrol\.ltc'"):
        solve_with_controllers([problem], Options(), {"regcontrol.lct": (118, 122)})


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 3, 4, 7])
def test_answers_hold_under_random_controllers(tmp_path, seed):
    network = random_network(tmp_path, seed)
    objective = ("losses", "import", "curtailment", "deviation")[seed // 2 % 4]
    (answer,), _ = solved(network, control=["p", "q"], objective=objective, vmin=0.85, vmax=1.15)
    assert answer.status in ("optimal", "stalled")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "settings", "best"),
    [
        ("ieee123_gens", {"control": ["q"], "objective": "losses"}, 48.77376),
        (
            "european_lv_voltvar",
            {"control": ["p"], "objective": "curtailment", "vmin": 0.94, "vmax": 1.08},
            6.98472,
        ),
        ("regulated_solar_farm", {"vreg": True, "objective": "losses"}, 206.37985),
    ],
)
def test_it_matches_a_black_box_search_in_opendss(shared, case, settings, best):
    network = dssopf.load(shared / "cases" / f"{case}.dss")
    (answer,), _ = solved(network, current_limits="none", **settings)
    assert answer.objective <= best * (1 + 1e-6)
