"""A solver's status agrees with the replay, and a failed search leaves the feeder no worse off."""

from pathlib import Path

import pytest

import dssopf
from dssopf.errors import SolverError
from dssopf.formulations.exact.subproblem import Subproblem

FAULTS = Path(__file__).parents[1] / "feeders" / "faults"
EVERY = ["exact", "nlp", "lindistflow", "milp", "socp", "sdp-bfm"]


def run(network, **settings):
    solution = dssopf.solve(network, **settings)
    return solution, dssopf.validate(solution).summary


@pytest.mark.parametrize("settings", [{}, {"hours": 2}, {"existing_violations": "tolerate"}])
@pytest.mark.parametrize("formulation", EVERY)
def test_an_excess_within_the_tolerance_is_not_infeasible(formulation, settings):
    path = FAULTS / "validated_yet_infeasible.dss"
    solution, summary = run(path, formulation=formulation, **settings)
    assert summary["validated"]
    assert solution.status in ("optimal", "inexact" if formulation in EVERY[4:] else "optimal")


def test_a_repair_that_holds_within_the_tolerance_is_not_infeasible():
    path = FAULTS / "validated_yet_infeasible.dss"
    solution, summary = run(path, formulation="lindistflow", repair=True)
    assert summary["validated"] and solution.status != "infeasible"


@pytest.mark.parametrize("formulation", ["exact", "nlp"])
@pytest.mark.parametrize("hours", [None, 2])
def test_a_feasible_dispatch_beyond_a_jump_is_found(formulation, hours):
    path = FAULTS / "feasible_beyond_a_jump.dss"
    solution, summary = run(path, formulation=formulation, control="p,q", hours=hours)
    assert summary["validated"] and solution.status == "optimal"
    assert summary["objective"]["opendss"] == pytest.approx(14.7026 * (hours or 1), rel=1e-4)


@pytest.mark.parametrize("hours", [None, 2])
@pytest.mark.parametrize("formulation", EVERY)
def test_an_overload_is_not_shaved_at_the_cost_of_an_overvoltage(formulation, hours):
    path = FAULTS / "least_violation_adds_overvoltage.dss"
    solution, summary = run(path, formulation=formulation, hours=hours)
    assert solution.status == "infeasible"
    assert {row["kind"] for row in summary["violations"]} == {"current"}
    assert 1.048 < summary["max_voltage_pu"] < 1.0501  # the headroom is used, and no more
    assert ("search is local" in solution.message) == (formulation in EVERY[:4])


@pytest.mark.parametrize("formulation", ["exact", "milp"])
@pytest.mark.parametrize("settings", [{}, {"hours": 2, "max_cap_moves": 1}])
def test_a_bank_is_not_switched_into_an_overvoltage(formulation, settings):
    network = dssopf.load(FAULTS / "least_violation_adds_overvoltage.dss").edited(
        "new capacitor.town bus1=town kv=11 kvar=300 states=[0]\n"
        "new capacitor.roof bus1=roof kv=0.4 kvar=250 states=[0]"
    )
    solution, summary = run(network, formulation=formulation, control="caps", **settings)
    assert solution.status == "infeasible"
    assert {row["kind"] for row in summary["violations"]} == {"current"}
    assert summary["objective"]["opendss"] < 0.9 * summary["objective"]["before"]


@pytest.mark.parametrize("limit", [{"time_limit": 1e-6}, {"max_iterations": 1}])
@pytest.mark.parametrize("hours", [None, 2])
@pytest.mark.parametrize("formulation", ["exact", "nlp"])
def test_a_search_that_is_cut_short_is_no_worse_than_a_tolerated_base(formulation, hours, limit):
    settings = {"formulation": formulation, "control": "p,q", "hours": hours, **limit}
    path = FAULTS / "feasible_beyond_a_jump.dss"
    solution, summary = run(path, existing_violations="tolerate", **settings)
    assert solution.status in ("time_limit", "iteration_limit") and summary["validated"]
    assert summary["objective"]["opendss"] <= summary["objective"]["before"] * (1 + 1e-6)


@pytest.mark.parametrize("hours", [None, 2])
def test_a_failed_step_leaves_the_base_state_only_if_that_is_tolerated(monkeypatch, hours):
    def fail(*_):
        raise SolverError("step_failed", "no step")

    monkeypatch.setattr(Subproblem, "solve", fail)
    path = FAULTS / "least_violation_adds_overvoltage.dss"
    solution, summary = run(path, existing_violations="tolerate", hours=hours)
    assert solution.status == "stalled" and "no step" in solution.message and summary["validated"]
    assert summary["objective"]["opendss"] == pytest.approx(summary["objective"]["before"])
    with pytest.raises(SolverError):
        dssopf.solve(path, hours=hours)


@pytest.mark.parametrize("hours", [None, 2])
def test_a_unit_that_over_delivers_is_left_alone_if_no_setpoint_does_as_well(small, hours):
    path = small(
        "new generator.g bus1=far kv=12.47 kw=500 pf=1 kva=600 vmaxpu=1.02", source_pu=1.06
    )
    settings = {"objective": "import", "control": "p", "hours": hours}
    solution, summary = run(path, existing_violations="tolerate", **settings)
    assert solution.status == "stalled" and summary["validated"]
    assert summary["objective"]["opendss"] == pytest.approx(summary["objective"]["before"])


@pytest.mark.parametrize("formulation", ["exact", "nlp"])
def test_an_optimum_stays_far_enough_from_a_jump_for_opendss_to_converge(formulation):
    path = FAULTS / "optimum_at_a_jump.dss"
    solution, summary = run(path, formulation=formulation, objective="losses", control="q")
    assert solution.status == "optimal" and summary["validated"]
    assert summary["objective"]["opendss"] == pytest.approx(16.892, rel=0.05)


@pytest.mark.parametrize("hours", [None, 2])
@pytest.mark.parametrize("band", ["vminpu=1.05", "vmaxpu=0.97"])
def test_after_a_failed_step_a_unit_outside_its_band_gives_what_it_gave(
    monkeypatch, small, band, hours
):
    def fail(*_):
        raise SolverError("step_failed", "no step")

    monkeypatch.setattr(Subproblem, "solve", fail)
    path = small(f"new pvsystem.pv bus1=far kv=12.47 pmpp=500 kva=550 {band}")
    solution, summary = run(path, objective="import", existing_violations="tolerate", hours=hours)
    assert "no step" in solution.message and summary["validated"]
    objective = summary["objective"]
    assert objective["opendss"] == pytest.approx(objective["before"], rel=1e-5)
