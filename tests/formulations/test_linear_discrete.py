"""Taps, capacitor steps and commitment in milp, and what stops its search."""

from dataclasses import replace
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import dssopf
from dssopf import formulations
from dssopf.api.settings import problem_of, study_of
from dssopf.controls.taps import TAPS
from dssopf.formulations.convex.model import solve_together

REGULATOR = """\
new transformer.{name} phases={phases} buses=[far{nodes} out{nodes}] kvs=[{kv} {kv}]
~ kvas=[5000 5000] xhl=0.1 wdg=2 numtaps=8 mintap=0.94 maxtap=1.1
new regcontrol.{name} transformer={name} winding=2 vreg=120 ptratio=60 band=4
"""
BEYOND = """\
new line.spur bus1=out bus2=end linecode=oh length=4 units=km
new load.p bus1=end kv=12.47 kw=1100 pf=0.85
new load.z bus1=end.1 phases=1 kv=7.2 kw=300 pf=0.9 model=2
new capacitor.bank bus1=end kv=12.47 numsteps=3 kvar=[600 600 600]
"""
THREE_PHASE = REGULATOR.format(name="reg", phases=3, nodes="", kv=12.47) + BEYOND
BY_PHASE = (
    "".join(REGULATOR.format(name=f"reg{n}", phases=1, nodes=f".{n}", kv=7.2) for n in (1, 2, 3))
    + BEYOND
)


def milp(network, **settings):
    return dssopf.solve(network, formulation="milp", **settings)


def built(network, **settings):
    study = study_of(network, None, {"formulation": "milp", **settings})
    return formulations.build(problem_of(network, study))


@pytest.mark.parametrize("objective", ["losses", "import", "deviation"])
def test_the_taps_and_steps_are_the_best_of_all_in_opendss(small, objective):
    network, values = dssopf.load(small(THREE_PHASE)), []
    for position, steps in product(range(9), range(4)):
        dispatch = {
            "transformer.reg": {"tap": 0.94 + 0.02 * position},
            "capacitor.bank": {"states": [int(step < steps) for step in range(3)]},
        }
        tried = dssopf.validate(network, dispatch, objective=objective)
        values += [tried.summary["objective"]["opendss"]] * tried.validated
    solution = milp(network, objective=objective)
    validation = dssopf.validate(solution)
    assert 1 < len(values) < 36
    assert solution.status == "optimal"
    validation.raise_if_invalid(max_voltage_error_pu=1e-6)
    assert validation.summary["objective"]["opendss"] == pytest.approx(min(values), rel=1e-8)


def test_ganged_regulators_move_together(small):
    network = dssopf.load(small(BY_PHASE))
    free, ganged = (milp(network, objective="deviation", gangs=gangs) for gangs in ([], [["reg*"]]))
    assert free.dispatch.tap.nunique() > 1
    assert ganged.dispatch.tap.nunique() == 1
    assert ganged.objective > free.objective
    assert dssopf.validate(ganged).validated


@pytest.mark.parametrize(
    ("objective", "positions", "best_kw"),
    [("import", [6, -2, 8], 3548.68181), ("losses", [8, 7, 8], 113.23285)],
)
def test_ieee13_reaches_the_optimum_found_by_enumeration(objective, positions, best_kw):
    validation = dssopf.validate(milp("ieee13", objective=objective))
    validation.raise_if_invalid(max_voltage_error_pu=1e-6)
    assert validation.dispatch.tap_position.dropna().tolist() == positions
    assert validation.summary["objective"]["opendss"] == pytest.approx(best_kw, rel=1e-6)


def test_bus25_runs_the_papers_study():
    solution = milp("bus25")
    validation, units = dssopf.validate(solution), solution.dispatch
    assert solution.status == "optimal"
    assert validation.validated
    assert validation.summary["objective"]["opendss"] == pytest.approx(109.205, rel=1e-5)
    assert units.kw.between(150, 500).tolist() == [True] * 3
    assert (units.kw / np.hypot(units.kw, units.kvar)).min() >= 0.9 - 1e-9
    volts, amps = validation.voltages, validation.currents
    assert abs(volts.model_volts / volts.opendss_volts - 1).max() < 6e-5
    assert abs(amps.model_amps / amps.opendss_amps - 1).max() < 0.04


def test_a_unit_that_is_not_needed_is_off_and_not_under_its_minimum():
    solution = milp("bus25", vmin=0.93, current_limits="none")
    units = solution.dispatch.set_index("element")
    assert dssopf.validate(solution).validated
    assert units.kw.tolist() == pytest.approx([150, 0, 0])
    assert units.kvar.tolist()[1:] == [0, 0]


def test_a_stop_on_the_gap_is_not_optimal():
    solution = milp("ieee34_pv", control="q,taps,caps", mip_gap=0.3)
    assert solution.status == "gap_limit"
    assert dssopf.validate(solution).validated


def test_an_objective_of_zero_has_no_gap():
    settings = {"objective": "curtailment", "vmin": 0.941, "vmax": 1.046, "linearise_at": "base"}
    assert milp("ieee123", **settings).status == "optimal"


def test_a_stop_on_time_before_any_answer_gives_the_start_and_says_so():
    solution = milp("ieee34_pv", control="q,taps,caps", time_limit=1e-9)
    summary = dssopf.validate(solution).summary
    assert solution.status == "time_limit"
    assert any("starting point" in note for note in summary["notes"])
    assert summary["objective"]["opendss"] == pytest.approx(summary["objective"]["before"])


def test_the_start_is_no_answer_to_a_users_constraints():
    model = dssopf.build("ieee34_pv", formulation="milp", control="q,taps,caps", time_limit=1e-9)
    model.constraints.append(sum(model.kvar.values()) >= 100)
    with pytest.raises(dssopf.SolverError) as caught:
        model.solve()
    assert caught.value.code == "solver_failed"


def test_a_stop_on_rounds_is_not_optimal():
    assert milp("bus25", max_rounds=1).status == "iteration_limit"


def test_lindistflow_refuses_discrete_controls_and_names_what_has_them():
    with pytest.raises(dssopf.UnsupportedError, match="milp") as caught:
        dssopf.solve("ieee13", formulation="lindistflow")
    assert caught.value.code == "discrete_controls"


def test_coupled_models_share_their_positions(small):
    network = dssopf.load(small(THREE_PHASE))
    models = [built(network, objective=name) for name in ("losses", "deviation")]
    apart = [answer.dispatch for answer in solve_together(models)]
    tie = cp.hstack(models[0].positions) == cp.hstack(models[1].positions)
    first, second = (answer.dispatch for answer in solve_together(models, [tie]))
    assert apart[0].settings[TAPS] != apart[1].settings[TAPS]
    assert first.settings == second.settings


@pytest.mark.parametrize("formulation", ["milp", "lindistflow"])
def test_a_model_follows_new_control_bounds(small, formulation):
    body = "new load.a bus1=far kv=12.47 kw=900\nnew pvsystem.pv bus1=far kv=12.47 kva=700 pmpp=500"
    model = built(dssopf.load(small(body)), formulation=formulation, control="q")
    problem, first = model.problem, model.solve()
    for low_kw, high_kw in ((100.0, 100.0), (0.0, 300.0)):
        bounds = {"min_kw": np.array([low_kw]), "max_kw": np.array([high_kw])}
        model.problem = replace(problem, controls=replace(problem.controls, **bounds))
        again, fresh = model.solve(first), formulations.build(model.problem).solve()
        assert again.dispatch.kva.real == pytest.approx([high_kw], rel=1e-5)
        assert again.objective == pytest.approx(fresh.objective, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("feeder", ["ieee123", "ieee13_pv", "ieee34_pv"])
@pytest.mark.parametrize("objective", ["losses", "import", "deviation"])
def test_taps_banks_and_units_together_do_as_well_as_exact(feeder, objective, request):
    network, settings = dssopf.load(feeder), {"objective": objective, "control": "q,taps,caps"}
    solution = milp(network, **settings)
    assert solution.status == "optimal"
    dssopf.validate(solution).raise_if_invalid(max_voltage_error_pu=1e-6)
    best = dssopf.solve(network, **settings).objective
    if (feeder, objective) == ("ieee13_pv", "import"):
        reason = "a better optimum lies past two loads' band edge, where only exact looks"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    assert solution.objective <= best * (1 + 1e-4)
