"""The conic formulations against `exact`, each replayed in OpenDSS."""

from dataclasses import replace
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from feeders.behaviours import PV, TIE, TOWN
from feeders.drawn import drawn
from feeders.equipment import SPLIT_PHASE, UNEARTHED

import dssopf
from dssopf.formulations.conic.pairs import Pairs
from dssopf.formulations.conic.radial import Radial, converted
from dssopf.formulations.convex.model import solve_together

SDPS = ("sdp-bfm", "sdp-bim")
FOUR_WIRE = {"vmin": 0.9, "vmax": 1.07}
ZHOU = {"objective": "tracking", "control": "loads,capvars", "vmax": 1.06}
DELTA = PV + "\nnew load.d bus1=far.1.2 phases=1 conn=delta kv=12.47 kw=700 kvar=300 model=5"
POOR_EARTH = """
new transformer.t buses=[far lv.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[2000 2000] xhl=5
new reactor.earth phases=1 bus1=lv.4 bus2=lv.0 r=5 x=0
new load.motor bus1=lv conn=delta kv=0.48 kw=400 kvar=150
new pvsystem.lv bus1=lv.2.3 phases=1 conn=delta kv=0.48 pmpp=600 kva=700
"""

bundled = cache(dssopf.load)


def agrees(network, formulation, options=None, share=1e-4, **problem):
    """The relaxation is exact, OpenDSS confirms it, and its value is the nonlinear optimum."""
    solution = dssopf.solve(network, formulation=formulation, **problem, **(options or {}))
    validation = dssopf.validate(solution)
    summary, best = validation.summary, dssopf.solve(network, **problem)
    assert (solution.status, best.status, validation.validated) == ("optimal", "optimal", True)
    assert summary["max_voltage_error_pu"] < 1e-5
    assert summary["max_current_error_a"] < 0.05
    values = [solution.objective, summary["objective"]["opendss"]]
    assert values == pytest.approx([best.objective] * 2, rel=share, abs=1e-6)
    return solution


@pytest.mark.parametrize("formulation", SDPS)
@pytest.mark.parametrize(
    "feeder",
    [
        "ieee13_pv",
        "ieee34_pv",
        "ieee37_pv",
        "lv4wire",
        pytest.param("ieee123_pv", marks=pytest.mark.slow),
    ],
)
def test_the_sdps_reach_the_optimum(feeder, formulation):
    solution = agrees(bundled(feeder), formulation, **(FOUR_WIRE if feeder == "lv4wire" else {}))
    assert solution.details["mismatch_kw"] < 0.01


@pytest.mark.parametrize("objective", ["import", "curtailment", "cost", "deviation", "tracking"])
def test_each_objective(objective):
    prices = {"source_cost_per_kwh": 1, "source_cost_per_kvarh": 1}
    agrees(bundled("ieee13_pv"), "sdp-bim", objective=objective, **prices)


def test_of1_is_the_sum_of_the_sources_kw_and_kvar(small):
    prices = {"source_cost_per_kwh": 1, "source_cost_per_kvarh": 1}
    network = dssopf.load(small(PV))
    solution = agrees(network, "sdp-bfm", objective="cost", **prices)
    (kw,), (kvar,) = solution.dispatch.kw, solution.dispatch.kvar
    assert kw == pytest.approx(kvar, rel=0.05)  # at 45° on its circle, but for the losses
    assert solution.objective == pytest.approx(900 + 300 - kw - kvar, rel=0.02)


@pytest.mark.parametrize(
    "limits",
    [
        {"vmax": 1.0, "objective": "curtailment"},
        {"max_unbalance_pct": 1.3, "objective": "import"},
        {"branches": {"line.tail": {"rating_amps": 60}}, "objective": "import"},
    ],
    ids=["voltage", "unbalance", "current"],
)
def test_a_limit_that_binds(small, limits):
    roof = "new pvsystem.roof bus1=far.1 phases=1 kv=7.2 pmpp=1500 kva=1500"
    network = dssopf.load(small(TOWN + roof))
    solution = agrees(network, "sdp-bfm", control="p", vmin=0.9, **{"vmax": 1.1} | limits)
    assert solution.dispatch.kw[0] < 1400


@pytest.mark.parametrize(
    ("body", "after"),
    [
        (TOWN + SPLIT_PHASE, ""),
        (UNEARTHED.format(ohms=2e-4), ""),
        (PV.replace("bus1=far kv=12.47 pmpp", "bus1=mid kv=12.47 pmpp"), "open line.tail 2 2"),
    ],
    ids=["split phase", "unearthed", "open conductor"],
)
def test_awkward_networks(small, body, after):
    agrees(dssopf.load(small(body, after)), "sdp-bfm", vmin=0.9)


def test_delta_devices_on_a_poor_earth(small):
    agrees(dssopf.load(small(POOR_EARTH)), "sdp-bfm", objective="deviation", share=1e-3)


def test_a_heavy_load_behind_a_delta_winding_settles(small):
    body = UNEARTHED.format(ohms=0.02).replace("kw=20\n", "kw=250\n")
    body += "edit pvsystem.a vminpu=0.7"  # so that the PV keeps its full capability
    solution = agrees(dssopf.load(small(body)), "sdp-bfm", vmin=0.7)
    assert solution.details["rounds"] <= 6


@pytest.mark.parametrize("formulation", ["exact", *SDPS])
def test_zhous_problem_sheds_load_and_sets_the_banks_kvar(formulation):
    network = bundled("ieee13")
    target = {"tracking": {"source_kw": 3000, "source_kvar": 1700}}
    validation = dssopf.validate(agrees(network, formulation, **ZHOU, **target))
    rows = validation.dispatch.set_index("element")
    loads, banks = rows.filter(like="load.", axis=0), rows.filter(like="capacitor.", axis=0)
    assert len(loads) == len(network.loads)
    assert 2900 < loads.kw.sum() < 3200  # of 3,466 kW
    assert banks.kw.tolist() == [0, 0]
    assert 0 < banks.kvar.sum() < 690  # of 700 kvar


@pytest.mark.parametrize("formulation", ["exact", *SDPS])
@pytest.mark.parametrize("control", ["loads", "capvars"])
def test_loads_and_banks_as_controls_alone(small, formulation, control):
    network = dssopf.load(small(TOWN + "new capacitor.x bus1=far kv=12.47 kvar=900"))
    dispatch = agrees(network, formulation, control=control).dispatch
    if control == "loads":
        assert dispatch.kw[0] == pytest.approx(450, rel=1e-4)  # the least share
    else:
        assert dispatch.kvar[0] == pytest.approx(300, rel=0.05)  # the load's own


@pytest.mark.slow
def test_the_trace_penalty_works_at_its_default_weight():
    for feeder in ("ieee13_pv", "ieee37_pv"):
        agrees(bundled(feeder), "sdp-bfm", {"recovery": "penalty"})


def test_post_processing_is_exact_with_wye_devices_and_not_with_delta(small):
    agrees(dssopf.load(small(PV)), "sdp-bfm", {"recovery": "postprocess"})
    network = bundled("ieee13_pv")
    solution = dssopf.solve(network, formulation="sdp-bfm", recovery="postprocess")
    summary = dssopf.validate(solution).summary
    assert (solution.status, solution.details["exact"]) == ("inexact", False)
    assert solution.details["mismatch_kw"] > 10
    assert solution.objective < 0.98 * dssopf.solve(network).objective
    assert solution.lower_bound is None
    assert "inexact" in str(summary)


@pytest.mark.parametrize("penalty", [1e-4, 0.03], ids=["inexact", "exact"])
def test_bim_and_bfm_reach_the_same_value_and_map_to_each_other(penalty):
    settings = {"recovery": "penalty", "penalty": penalty, "load_model": "bam"}
    models = [dssopf.build(bundled("ieee13_pv"), formulation=name, **settings) for name in SDPS]
    bfm, bim = (model.solve() for model in models)
    assert bfm.status == bim.status == ("optimal" if penalty > 1e-3 else "inexact")
    assert bim.objective == pytest.approx(bfm.objective, rel=1e-4)

    inner = [model._model for model in models]
    radials = [Radial(Pairs.of(bfm._problem), basis) for basis in ("currents", "voltages")]
    for source, target in ((0, 1), (1, 0)):
        point, other = inner[source].m.value, inner[target]
        mapped = converted(point, radials[source], radials[target])
        assert abs(mapped - point).max() > 0.1
        assert converted(mapped, radials[target], radials[source]) == pytest.approx(point, abs=1e-7)
        lifting = other.lifting
        assert abs(lifting.linking @ mapped).max() < 1e-5
        assert lifting.balance @ mapped == pytest.approx(
            other.fed(inner[source].phase_va).value, abs=1e-5
        )
        assert np.linalg.eigvalsh(lifting.blocks.matrices(mapped).toarray()).min() > -1e-5
        losses_kw = lifting.totals["losses_kw"] @ mapped
        assert losses_kw == pytest.approx((bfm, bim)[source].objective, rel=1e-6)


def test_socp_is_exact_on_the_33_bus_feeder():
    solution = agrees(bundled("baranwu33"), "socp", vmin=0.9, control="none")
    assert solution.objective == pytest.approx(202.68, abs=0.01)


def test_socp_is_exact_on_one_phase(tmp_path):
    script = tmp_path / "one.dss"
    script.write_text(
        "new circuit.one phases=1 bus1=a.1 basekv=7.2\n"
        "new line.l phases=1 bus1=a.1 bus2=b.1 rmatrix=[1.5] xmatrix=[2] cmatrix=[0]\n"
        "new load.b phases=1 bus1=b.1 kv=7.2 kw=600 kvar=300 model=5\n"
        "new pvsystem.b phases=1 bus1=b.1 kv=7.2 pmpp=200 kva=300\n"
        "set voltagebases=[12.47]\ncalcvoltagebases\n"
    )
    agrees(dssopf.load(script), "socp")


def test_socp_says_how_loose_it_is_on_an_unbalanced_feeder():
    solution = dssopf.solve(bundled("ieee13_pv"), formulation="socp")
    error_pu = dssopf.validate(solution).summary["max_voltage_error_pu"]
    assert solution.status == "inexact"
    assert error_pu > 1e-3
    assert solution.details["mismatch_pu"] == pytest.approx(error_pu, rel=0.5)


def test_a_mesh_is_refused_by_name_and_solved_by_one_matrix(small):
    network = dssopf.load(small(DELTA + "\n" + TIE))
    for formulation in (*SDPS, "socp"):
        with pytest.raises(
            dssopf.UnsupportedError, match=r"line\.\w+ closes a loop.*sdp-full"
        ) as e:
            dssopf.solve(network, formulation=formulation)
        assert e.value.code == "not_radial"
    agrees(network, "sdp-full")


@pytest.mark.parametrize(
    ("feeder", "formulation", "code"),
    [("ieee123_pv", "sdp-full", "too_large"), ("ieee13", "sdp-bfm", "discrete_controls")],
)
def test_what_cannot_be_represented_is_refused(feeder, formulation, code):
    with pytest.raises(dssopf.UnsupportedError, match="These can: exact") as fault:
        dssopf.solve(bundled(feeder), formulation=formulation)
    assert fault.value.code == code


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"penalty": -1}, "bad_setting"),
        ({"angle_deg": 0}, "bad_setting"),
        ({"max_rounds": 0}, "bad_setting"),
        ({"constant_current": "p3", "load_model": "lrm"}, "bad_setting"),
        ({"solver": "clarabell"}, "unknown_solver"),
        ({"solver": "highs"}, "wrong_solver"),
    ],
)
def test_bad_options(options, code):
    with pytest.raises(dssopf.InputError) as fault:
        dssopf.solve(bundled("ieee13_pv"), formulation="sdp-bfm", **options)
    assert fault.value.code == code


def test_another_solver(small):
    agrees(dssopf.load(small(DELTA)), "sdp-bfm", {"solver": "scs"})


@pytest.mark.parametrize(
    ("settings", "status"),
    [
        ({"time_limit": 1e-6}, "time_limit"),
        ({"max_rounds": 1}, "iteration_limit"),
        ({"vmin": 1.0, "vmax": 1.01}, "infeasible"),
    ],
)
@pytest.mark.slow
def test_what_stops_short_is_not_optimal(settings, status):
    assert dssopf.solve(bundled("ieee13_pv"), formulation="sdp-bfm", **settings).status == status


def test_constraints_of_the_users_own():
    network = bundled("ieee13_pv")
    free = dssopf.solve(network, formulation="sdp-bfm")
    model = dssopf.build(network, formulation="sdp-bfm")
    most_kvar = free.dispatch.kvar.sum() / 2
    model.constraints.append(cp.sum(list(model.kvar.values())) <= most_kvar)
    first = model.solve()
    assert first.dispatch.kvar.sum() == pytest.approx(most_kvar, rel=1e-5)

    most_pu = first.voltages.set_index(["bus", "node"]).pu["675", 2] - 0.002
    model.constraints.append(model.voltage_sq["675.2"] <= most_pu**2)
    second = model.solve()
    replayed = dssopf.validate(second).voltages.set_index(["bus", "node"])
    assert second.status == "optimal"
    assert replayed.opendss_pu["675", 2] == pytest.approx(most_pu, abs=1e-6)
    assert free.objective < first.objective < second.objective


def test_constraints_that_are_impossible_or_not_convex(small):
    model = dssopf.build(small(PV), formulation="socp")
    model.constraints.append(model.kvar["pvsystem.x"] >= 1000)
    with pytest.raises(dssopf.SolverError, match="cannot be met"):
        model.solve()
    model.constraints[:] = [cp.square(model.kvar["pvsystem.x"]) >= 1]
    with pytest.raises(dssopf.InputError, match="not convex"):
        model.solve()


def test_models_solve_together_and_follow_new_bounds(small):
    network = dssopf.load(small(DELTA))
    models = [
        dssopf.build(network, formulation="sdp-bfm", objective="import", control="p")._model
        for _ in range(2)
    ]
    ties = [models[0].kw[0] + models[1].kw[0] <= 400]
    assert sum(a.dispatch.kva[0].real for a in solve_together(models, ties)) == pytest.approx(400)
    problem = models[0].problem
    models[0].problem = replace(
        problem, controls=replace(problem.controls, max_kw=np.array([150.0]))
    )
    answers = solve_together(models, ties)
    assert [a.dispatch.kva[0].real for a in answers] == pytest.approx([150, 250], rel=1e-4)
    assert {a.status for a in answers} == {"optimal"}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12, 40))
def test_optimal_is_true_on_random_feeders(seed, tmp_path):
    network, problem = drawn(seed, tmp_path)
    formulation = SDPS[seed % 2] if network.is_radial else "sdp-full"
    best = dssopf.solve(network, **problem)
    solution = dssopf.solve(network, formulation=formulation, **problem)
    summary = dssopf.validate(solution).summary
    if best.status == "optimal":
        assert solution.details["exact"]
        assert solution.objective == pytest.approx(best.objective, rel=2e-3, abs=1e-5)
    if solution.status == "optimal":
        assert summary["validated"]
        assert summary["max_voltage_error_pu"] < 5e-5


@pytest.mark.slow
def test_the_european_low_voltage_feeder(shared):
    network = dssopf.load(shared / "cases" / "european_lv_pv.dss")
    agrees(network, "sdp-bfm", vmin=0.94, vmax=1.1)
