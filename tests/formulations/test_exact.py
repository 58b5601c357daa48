"""The exact formulation, against Ipopt, OpenDSS and its own shadow prices."""

import csv
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import dssopf

LOAD = "new load.l bus1=far kv=12.47 kw=2000 kvar=900\n"
PV = "new pvsystem.pv bus1=far kv=12.47 pmpp=1000 kva=1100\n"
EXPORTING = "new pvsystem.pv bus1=far kv=12.47 pmpp=6000 kva=6200\n"


def solved(feeder, **settings):
    solution = dssopf.solve(feeder, **settings)
    validation = dssopf.validate(solution)
    validation.raise_if_invalid(max_voltage_error_pu=1e-6)
    assert solution.status == "optimal"
    assert validation.summary["objective"]["opendss"] == pytest.approx(
        solution.objective, rel=1e-5, abs=1e-4
    )
    return solution


@pytest.mark.parametrize(
    ("feeder", "settings"),
    [
        ("ieee13_pv", {}),
        ("ieee13_pv", {"objective": "import", "min_pf": 0.95}),
        ("ieee13_pv", {"objective": "unbalance"}),
        ("ieee13_pv", {"objective": "tracking", "control": "p,q,loads,capvars"}),
        ("ieee13_pv", {"max_unbalance_pct": 0.7, "control": "p,q"}),
        ("ieee34_pv", {"objective": "deviation"}),
        ("ieee37_pv", {"objective": "cost", "units": {"pv1*": {"cost_per_kwh": 1.01}}}),
        ("ieee123_pv", {"vmin": 0.985}),
        ("lv4wire", {"objective": "curtailment", "vmax": 1.03}),
        ("lv4wire", {"objective": "curtailment", "vmax": 1.1, "max_neutral_pu": 0.015}),
    ],
    ids=str,
)
def test_exact_and_nlp_reach_the_same_optimum(feeder, settings):
    pytest.importorskip("casadi")
    network = dssopf.load(feeder)
    ours, ipopt = (solved(network, formulation=name, **settings) for name in ("exact", "nlp"))
    assert ours.objective == pytest.approx(ipopt.objective, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    ("body", "settings", "kind", "eased"),
    [
        (EXPORTING, lambda d: {"vmax": 1.02 + d}, "vmax", 1e-4),
        (EXPORTING, lambda d: {"branches": {"tail": {"rating_amps": 200 + d}}}, "current", 0.1),
        (EXPORTING, lambda d: {"vmax": 1.02, "min_pf": 0.99 - d}, "min_pf", 1e-5),
        (EXPORTING, lambda d: {"units": {"pv": {"max_kw": 3000 + d}}}, "max_kw", 1),
    ],
)
def test_a_shadow_price_is_what_easing_the_limit_gains(small, body, settings, kind, eased):
    network = dssopf.load(small(body))
    tight, loose = (solved(network, objective="curtailment", **settings(d)) for d in (0, eased))
    price = tight.binding.query("kind == @kind")["shadow_price"].sum()
    assert price > 0
    assert price == pytest.approx((tight.objective - loose.objective) / eased, rel=2e-2)


@pytest.mark.parametrize("formulation", ["exact", "nlp"])
def test_limits_that_cannot_be_met_give_the_least_violating_dispatch(small, formulation):
    pytest.importorskip("casadi")
    solution = dssopf.solve(small(LOAD + PV), vmin=0.995, formulation=formulation)
    validation = dssopf.validate(solution)
    assert solution.status == "infeasible" and not validation.validated
    assert solution.dispatch["kvar"].item() == pytest.approx(np.sqrt(1100**2 - 1000**2), rel=1e-5)
    assert validation.violations["where"][0].startswith("far.")
    assert validation.max_voltage_error_pu < 1e-6


def test_only_stated_ratings_are_enforced(small):
    heavy = "new pvsystem.pv bus1=mid kv=12.47 pmpp=10000 kva=10000\n"
    settings = {"objective": "curtailment", "control": "p", "vmax": 1.2}
    free = solved(small(heavy), **settings)
    assert free.objective < 1e-2 and free.currents["amps"].max() > 400
    rated = small(heavy + "edit line.trunk normamps=300", name="rated.dss")
    assert solved(rated, **settings).currents["amps"].max() == pytest.approx(300, rel=1e-4)
    assert solved(rated, current_limits="none", **settings).objective < 1e-2


def test_units_with_nothing_to_give_do_no_harm(small):
    idle = (
        "new pvsystem.night bus1=mid kv=12.47 pmpp=100 kva=100 irradiance=0 varfollowinverter=yes\n"
        "new generator.none bus1=mid kv=12.47 kw=0 kva=0\n"
        "new pvsystem.tiny bus1=mid kv=12.47 pmpp=1e-6 kva=1e-6\n"
    )
    alone = solved(small(LOAD + PV, name="alone.dss"), control="p,q")
    assert solved(small(LOAD + PV + idle), control="p,q").objective == pytest.approx(
        alone.objective
    )


@pytest.mark.parametrize("model", [1, 4])
def test_an_optimum_at_a_kink_or_a_jump_holds_in_opendss(small, model):
    """Above its band the load draws more, so the losses are least just inside it."""
    load = f"new load.l bus1=far kv=12.47 kw=3000 kvar=2500 model={model} vminpu=0.5 vmaxpu=0.975"
    network = dssopf.load(small(load + "\nnew generator.g bus1=far kv=12.47 kw=1 kva=3000"))
    best = solved(network, vmin=0.8)
    for kvar in np.arange(0, 2900, 100):
        flow = dssopf.power_flow(network, {"g": {"kvar": kvar}})
        assert flow.losses_kw > best.objective * (1 - 1e-6)


def test_a_limit_on_time_or_iterations_is_never_optimal():
    network = dssopf.load("ieee123_pv")
    assert dssopf.solve(network, max_iterations=1).status == "iteration_limit"
    stopped = dssopf.solve(network, time_limit=1e-9)
    assert stopped.status == "time_limit"
    assert dssopf.validate(stopped).max_voltage_error_pu < 1e-6


def test_a_start_changes_no_answer():
    network = dssopf.load("ieee34_pv")
    first, busier = dssopf.solve(network), network.edited("set loadmult=0.99")
    cold, warm = solved(busier), solved(busier, start=first)
    assert warm.details["iterations"] <= cold.details["iterations"]
    assert solved(network, start=first).details["iterations"] <= 2
    stored, foreign = pickle.loads(pickle.dumps(first)), dssopf.solve("ieee13_pv")
    for vmin in (0.9, 0.96):
        best = solved(network, vmin=vmin).objective
        assert solved(network, vmin=vmin, start=first).objective == pytest.approx(best, rel=2e-6)
    for start in (first, stored, foreign):
        assert solved(busier, start=start).objective == pytest.approx(cold.objective, rel=1e-6)


@pytest.mark.slow
def test_a_nearly_infeasible_problem_is_not_given_up_early(shared):
    pytest.importorskip("casadi")
    network = dssopf.load(shared / "cases/ieee123_highpv.dss")
    settings = {"objective": "deviation", "vmin": 0.994, "vmax": 1.154, "max_unbalance_pct": 0.5}
    ipopt = solved(network, formulation="nlp", **settings)
    assert solved(network, **settings).objective < ipopt.objective * (1 + 1e-4)


@pytest.mark.slow
def test_the_best_known_optima_are_reached(shared):
    with (shared / "cases/optima.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert rows
    for row in rows:
        settings = {key: row[key] for key in ("objective", "control", "vmin", "vmax")}
        solution = solved(shared / "cases" / row["case"], current_limits="none", **settings)
        assert solution.objective < float(row["best_kw"]) * (1 + 1e-4), row


@pytest.mark.parametrize("source", ["r1=0 x1=1e-5 r0=0 x0=1e-5", "r1=0.1 x1=0.5"])
def test_the_methods_for_very_large_feeders_give_the_same_answer(small, monkeypatch, source):
    """Three feeders on one source, which are independent only if that is stiff."""
    feeders = "".join(
        f"new line.f{n} bus1=src bus2=b{n} linecode=oh length={3 + n} units=km\n"
        f"new load.l{n} bus1=b{n} kv=12.47 kw=1500 kvar=600\n"
        f"new pvsystem.p{n} phases=1 bus1=b{n}.1 kv=7.2 pmpp=100 kva=900\n"
        f"new pvsystem.q{n} bus1=b{n} kv=12.47 pmpp=100 kva=2000\n"
        for n in range(3)
    )
    network = dssopf.load(small(f"{feeders}edit vsource.source {source}"))
    usual = solved(network, vmin=0.992)
    monkeypatch.setattr("dssopf.powerflow.sensitivity.KEPT_ENTRIES", 0)
    monkeypatch.setattr("dssopf.formulations.exact.dense_qp.BOUNDS_AS_ROWS", 0)
    large = solved(network, vmin=0.992)
    assert large.objective == pytest.approx(usual.objective, rel=1e-6)
    assert large.details["iterations"] <= usual.details["iterations"] + 1
    assert "vmin" in set(large.binding["kind"])


def test_import_finds_the_optimum_under_the_loads_band(small):
    inverter = "new pvsystem.pv bus1=far kv=12.47 pmpp=100 kva=3000 %cutout=0 vminpu=0.8\n"
    network = dssopf.load(small(LOAD.replace("2000", "3000") + inverter))
    solution = solved(network, objective="import", control="q", vmin=0.85)
    absorbing = dssopf.power_flow(network, {"pvsystem.pv": {"kw": 100, "kvar": -2990}})
    assert absorbing.voltages["pu"].min() > 0.85
    assert solution.objective < absorbing.import_kw


def test_curtailment_leaves_the_first_vertex_for_a_better_one(small):
    pytest.importorskip("casadi")
    units = ("far.2", 2000), ("side.3", 1300), ("side.1", 2000), ("far.3", 1100)
    body = "new line.side bus1=mid bus2=side linecode=oh length=3 units=km\n" + "".join(
        f"new pvsystem.u{i} phases=1 bus1={bus} kv=7.2 pmpp={kw} kva={kw} vmaxpu=1.3\n"
        for i, (bus, kw) in enumerate(units)
    )
    network, settings = dssopf.load(small(body)), {"objective": "curtailment", "vmax": 1.02}
    ours = solved(network, control="p", **settings)
    ipopt = dssopf.solve(network, control="p", formulation="nlp", **settings)
    assert ours.objective <= ipopt.objective * (1 + 1e-5)


def test_solves_leave_the_blas_threads_as_they_were():
    network = dssopf.load("ieee13_pv")
    dssopf.solve(network)
    with threadpool_limits(2, user_api="blas"), ThreadPoolExecutor(3) as pool:
        before = threadpool_info()
        assert len({s.objective for s in pool.map(dssopf.solve, [network] * 9)}) == 1
        assert threadpool_info() == before
