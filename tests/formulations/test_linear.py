"""The networks, objectives and limits of milp and lindistflow, against OpenDSS and `exact`."""

import csv
from functools import cache

import numpy as np
import pytest

import dssopf
from dssopf.formulations.linear import norms

bundled = cache(dssopf.load)

STEP_DOWN = "new transformer.t buses=[far lv] conns=[{}] kvs=[12.47 0.48] kvas=[900 900] xhl=4 {}\n"
BEHIND = """\
new load.a bus1=lv.1.2 phases=1 conn=delta kv=0.48 kw=200 pf=0.9
new load.b bus1=lv conn=delta kv=0.48 kw=300 pf=0.85 model=5
new pvsystem.pv bus1=lv conn=delta kv=0.48 kva=400 pmpp=250
"""
PLAIN = """\
new load.a bus1=far.1 phases=1 kv=7.2 kw=200 pf=0.9
new load.b bus1=far kv=12.47 kw=1500 pf=0.85
new pvsystem.pv bus1=far kv=12.47 kva=1500 pmpp=900
"""
NETWORKS = {
    "delta-wye lag": STEP_DOWN.format("delta wye", "leadlag=lag") + BEHIND,
    "delta-wye lead": STEP_DOWN.format("delta wye", "leadlag=lead") + BEHIND,
    "wye-delta": STEP_DOWN.format("wye delta", "") + BEHIND,
    "mesh": PLAIN + "new line.loop bus1=src bus2=far linecode=oh length=6 units=km",
    "split-phase": """\
new transformer.t phases=1 windings=3 buses=[far.2 s.1.0 s.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[50 50 50] %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4
new line.drop phases=2 bus1=s.1.2 bus2=h.1.2 rmatrix=[0.02|0.005 0.02] xmatrix=[0.01|0.006 0.01]
new load.a bus1=h.1 phases=1 kv=0.12 kw=9 pf=0.9
new load.b bus1=h.1.2 phases=1 kv=0.24 kw=14 pf=0.85
new pvsystem.pv bus1=h.1.2 phases=1 kv=0.24 kva=15 pmpp=8
""",
    "neutral": """\
new transformer.t buses=[far lv.1.2.3.4] conns=[delta wye] kvs=[12.47 0.48] kvas=[300 300] xhl=4
new reactor.earth phases=1 bus1=lv.4 r=2 x=0
new line.street phases=4 bus1=lv.1.2.3.4 bus2=h.1.2.3.4 rmatrix=[0.03|0 0.03|0 0 0.03|0 0 0 0.03]
~ xmatrix=[0.03|0.01 0.03|0.01 0.01 0.03|0.01 0.01 0.01 0.03]
new load.a bus1=h.1.4 phases=1 kv=0.277 kw=40 pf=0.9
new load.b bus1=h.2.4 phases=1 kv=0.277 kw=15 pf=0.9
new pvsystem.pv bus1=h.1.4 phases=1 kv=0.277 kva=30 pmpp=15
new pvsystem.three bus1=h.1.2.3.4 kv=0.48 kva=60 pmpp=20
""",
}


def run(network, formulation="milp", **settings):
    return dssopf.validate(dssopf.solve(network, formulation=formulation, **settings))


def achieved(validation):
    return validation.summary["objective"]["opendss"]


def assert_as_exact(network, **settings):
    linear, exact = run(network, **settings), run(network, "exact", **settings)
    assert linear.summary["status"] == exact.summary["status"] == "optimal"
    linear.raise_if_invalid(max_voltage_error_pu=1e-6)
    assert achieved(linear) == pytest.approx(achieved(exact), rel=1e-4)
    assert linear.summary["objective"]["model"] == pytest.approx(achieved(linear), rel=1e-4)
    return linear


def angle_warnings(validation):
    return [text for text in validation.summary["warnings"] if "fitted range" in text]


@pytest.mark.parametrize(
    ("range_deg", "centre_deg", "a", "b", "error_pct"),
    [
        (2.5, 0, 0.97806, 0.02177, 0.0165),
        (2.5, 120, 0.36584, 0.50035, 0.0648),
        (5, 0, 0.95583, 0.04353, 0.0635),
        (5, -120, 0.36678, 0.50048, 0.2701),
        (10, 0, 0.91003, 0.08741, 0.2537),
        (10, 120, 0.37019, 0.50115, 1.0319),
    ],
)
def test_the_fit_gives_the_papers_table_i(range_deg, centre_deg, a, b, error_pct):
    fit = norms.fit_norms(centre_deg, range_deg)
    assert (fit.a, fit.b) == pytest.approx((a, b), abs=0.003)
    assert 100 * fit.error == pytest.approx(error_pct, rel=0.07)


def measured(planes, u):
    return (planes.normals[0].conj() * u[:, None]).real.max(axis=1)


CIRCLE = np.exp(1j * np.linspace(0, 2 * np.pi, 1441))


def test_eight_planes_are_the_papers_equation_18():
    sides = np.sort([abs(CIRCLE.real), abs(CIRCLE.imag)], axis=0)
    paper = 2 / (1 + np.sqrt(4 - 2 * np.sqrt(2))) * (sides[1] + (np.sqrt(2) - 1) * sides[0])
    assert measured(norms.polygon(np.ones(1), 8), CIRCLE) == pytest.approx(paper)
    assert abs(paper - 1).max() < 0.04
    assert abs(measured(norms.polygon(np.ones(1), 32), CIRCLE) - 1).max() < 0.0025


@pytest.mark.parametrize("turned", [True, False])
@pytest.mark.parametrize("sides", [4, 8, 256])
@pytest.mark.parametrize("u", [1, -1, 2j, 0.3 - 0.7j])
def test_an_inscribed_polygon_is_safe_everywhere_and_exact_at_its_phasor(u, sides, turned):
    planes = norms.inscribed(np.array([u]), np.ones(1), sides, turned)
    assert measured(planes, np.array([u])) == pytest.approx(abs(u))
    size = measured(planes, CIRCLE)
    assert 1 - 1e-12 <= size.min() <= size.max() <= 1 / np.cos(np.pi / sides) + 1e-12


@pytest.mark.parametrize("name", NETWORKS)
def test_both_models_take_any_network(small, name):
    network = dssopf.load(small(NETWORKS[name]))
    best = assert_as_exact(network)
    assert not angle_warnings(best)
    assert achieved(best) < 0.99 * best.summary["objective"]["before"]
    linear = run(network, "lindistflow")
    linear.raise_if_invalid(max_voltage_error_pu=2e-3)
    assert achieved(linear) == pytest.approx(achieved(best), rel=5e-3)


@pytest.mark.parametrize("name", NETWORKS)
def test_a_binding_ceiling_holds_at_any_angle(small, name):
    network = dssopf.load(small(NETWORKS[name]))
    free = run(network, objective="deviation", control="q", vmin=0.8)
    rows = free.voltages[free.voltages.bus == free.voltages.bus.iloc[-1]]
    ceiling = rows.limited_pu.max() - 0.004
    limits = {"vmin": 0.8, "buses": {rows.bus.iloc[0]: {"vmax": ceiling}}}
    held = assert_as_exact(network, objective="deviation", control="q", **limits)
    assert held.voltages.limited_pu[rows.index].max() == pytest.approx(ceiling, abs=1e-6)
    published = {"form": "published", "angle_range_deg": 5}
    rough = run(network, objective="deviation", control="q", **limits, **published)
    assert rough.voltages.limited_pu[rows.index].max() == pytest.approx(ceiling, abs=3e-3)


@pytest.mark.parametrize(
    "objective", ["losses", "import", "cost", "deviation", "unbalance", "tracking"]
)
def test_every_objective(objective):
    assert_as_exact(bundled("ieee13_pv"), objective=objective)
    linear = run(bundled("ieee13_pv"), "lindistflow", objective=objective)
    assert linear.summary["status"] == "optimal"
    assert 1e-4 < linear.max_voltage_error_pu < 1e-2
    assert achieved(linear) < linear.summary["objective"]["before"]


def test_curtailment_on_the_kva_circle_of_a_four_wire_feeder():
    held = assert_as_exact(bundled("lv4wire"), objective="curtailment", vmax=1.03)
    assert achieved(held) > 1


@pytest.mark.parametrize("control", ["loads", "capvars"])
def test_loads_and_banks_as_continuous_controls(control):
    assert_as_exact(bundled("ieee13_pv"), control=f"q,{control}", objective="deviation")


def test_a_binding_rating_does_not_hold_the_dispatch_at_a_vertex():
    prices = {"source_cost_per_kwh": 0.03, "units": {"*": {"cost_per_kwh": 0.05}}}
    rating = {"line.650632": {"rating_amps": 465}}
    held = assert_as_exact(bundled("ieee13_pv"), objective="cost", branches=rating, **prices)
    amps = held.currents.opendss_amps[held.currents.element == "line.650632"]
    assert amps.max() == pytest.approx(465, rel=1e-5)  # a hundredth of a validation's tolerance


def test_more_planes_bring_the_published_limit_closer():
    def missed_share(planes):
        rating = {"line.1_2": {"rating_amps": 390}}
        done = run(bundled("bus25"), form="published", current_planes=planes, branches=rating)
        return abs(done.currents.opendss_amps.max() / 390 - 1)

    assert missed_share(64) < 1e-3 < missed_share(8) < 0.042


@pytest.mark.slow
def test_neutral_and_unbalance_limits():
    lv = {"objective": "deviation", "vmin": 0.9, "vmax": 1.07}

    def neutral_pu(validation):
        return validation.voltages.opendss_pu[validation.voltages.role == "neutral"].max()

    most = 0.9 * neutral_pu(run(bundled("lv4wire"), **lv))
    held = assert_as_exact(bundled("lv4wire"), max_neutral_pu=most, **lv)
    assert neutral_pu(held) == pytest.approx(most, abs=1e-6)
    free = run(bundled("ieee13_pv"), objective="import")
    held = assert_as_exact(bundled("ieee13_pv"), objective="import", max_unbalance_pct=0.6)
    assert achieved(held) > achieved(free) + 10


def test_angles_outside_the_range_are_warned_of():
    (warning,) = angle_warnings(run(bundled("ieee13_pv"), form="published"))
    assert "±1°" in warning
    assert not angle_warnings(run(bundled("ieee13_pv"), form="published", angle_range_deg=10))


def test_the_error_falls_as_the_linearisation_nears_the_dispatch():
    flat, base, own = (
        run(bundled("bus25"), form="published", linearise_at=at).max_voltage_error_pu
        for at in ("flat", "base", "dispatch")
    )
    assert own < 1e-6 < base < flat < 5e-3


def test_lindistflow_is_the_textbook_model_on_a_balanced_line(tmp_path):
    path = tmp_path / "line.dss"
    path.write_text(
        "new circuit.c bus1=a basekv=10 r1=0 x1=1e-7 r0=0 x0=1e-7\n"
        "new line.l bus1=a bus2=b r1=2 x1=3 r0=2 x0=3 c1=0 c0=0\n"
        "new load.l bus1=b kv=10 kw=1000 kvar=500 vminpu=0.8\n"
        "set voltagebases=[10]\ncalcvoltagebases\n"
    )
    solution = dssopf.solve(path, formulation="lindistflow", control="none")
    drop = 2 * (2 * 1e6 + 3 * 5e5) / 1e4**2
    assert solution.voltages.pu.iloc[-1] ** 2 == pytest.approx(1 - drop, abs=1e-7)
    assert solution.objective == pytest.approx(2 * (1e6**2 + 5e5**2) / 1e4**2 / 1e3)


@pytest.mark.parametrize("formulation", ["milp", "lindistflow"])
def test_load_models_differ_on_a_constant_current_load(small, formulation):
    network = dssopf.load(small(PLAIN + "new load.i bus1=far kv=12.47 kw=2500 model=5 vminpu=0.8"))
    shares = {
        model: run(network, formulation, load_model=model, vmin=0.9).summary["error_sources_pu"]
        for model in ("constant", "bam", "linearised")
    }
    constant, bam, linearised = (share.get("load_approximation", 0) for share in shares.values())
    assert constant > 10 * bam > 100 * linearised
    if formulation == "milp":
        assert shares["constant"]["network_approximation"] < 1e-6


def test_lindistflow_also_runs_as_a_linear_programme():
    quadratic, linear = (
        dssopf.solve(bundled("ieee13_pv"), formulation="lindistflow", solver=solver)
        for solver in ("clarabel", "highs")
    )
    assert linear.status == "optimal"
    assert linear.objective == pytest.approx(quadratic.objective, rel=1e-4)


@pytest.mark.parametrize("formulation", ["milp", "lindistflow"])
def test_limits_out_of_reach_give_the_least_violating_dispatch(small, formulation):
    done = run(small(PLAIN), formulation, buses={"far": {"vmin": 1.02}})
    assert done.summary["status"] == "infeasible"
    assert set(done.violations.kind) == {"vmin"}
    assert done.dispatch.kvar.iloc[0] == pytest.approx(1200, rel=1e-5)


@pytest.mark.parametrize("formulation", ["milp", "lindistflow"])
def test_a_users_constraints_hold_in_every_round(small, formulation):
    model = dssopf.build(small(PLAIN), formulation=formulation, objective="deviation", control="q")
    free = model.solve()
    most_pu = free.voltages.pu.iloc[-2] - 0.005
    model.constraints.append(model.voltage_sq["far.2"] <= most_pu**2)
    held = model.solve()
    assert held.status == "optimal"
    assert held.voltages.pu.iloc[-2] == pytest.approx(most_pu, abs=1e-6)


def test_a_users_bound_on_the_losses(small):
    network = dssopf.load(small(PLAIN))
    costly = {"objective": "cost", "units": {"pv": {"cost_per_kwh": 2}}}
    model = dssopf.build(network, formulation="milp", **costly)
    most_kw = 0.8 * dssopf.validate(model.solve()).summary["losses_kw"]["opendss"]
    model.constraints.append(model.losses_kw <= most_kw)
    held = dssopf.validate(model.solve()).summary
    assert held["status"] == "optimal"
    assert held["losses_kw"]["opendss"] == pytest.approx(most_kw, rel=1e-4)


@pytest.mark.parametrize(
    "settings", [{"formulation": "lindistflow"}, {"formulation": "milp", "form": "published"}]
)
def test_a_floating_star_is_refused_by_name_where_it_has_no_meaning(small, settings):
    star = "\n".join(
        f"new load.s{n} bus1=far.{n}.4 phases=1 kv=7.2 kw={100 + 5 * n} model=2" for n in (1, 2, 3)
    )
    network = dssopf.load(small(PLAIN + star))
    with pytest.raises(dssopf.UnsupportedError, match=r"load\.s1") as caught:
        dssopf.solve(network, **settings)
    assert caught.value.code == "floating_star"
    assert_as_exact(network, vmin=0.9, vmax=1.1)


@pytest.mark.parametrize(
    "option",
    [
        {"mip_gap": 1},
        {"angle_range_deg": 0},
        {"angle_range_deg": 20},
        {"current_planes": 3},
        {"max_rounds": 0},
        {"form": "other"},
        {"linearise_at": "other"},
    ],
)
def test_bad_options_are_named(option):
    with pytest.raises(dssopf.InputError, match=next(iter(option))) as caught:
        dssopf.solve(bundled("bus25"), formulation="milp", **option)
    assert caught.value.code == "bad_setting"


@pytest.mark.slow
def test_the_best_known_optima_of_the_public_cases(shared):
    with (shared / "cases" / "optima.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if "pv500" not in row["case"]]
    assert len(rows) > 10
    for row in rows:
        network = bundled(shared / "cases" / row["case"])
        settings = {key: row[key] for key in ("objective", "control", "vmin", "vmax")}
        done = run(network, current_limits="none", **settings)
        assert done.summary["status"] == "optimal", row
        done.raise_if_invalid(max_voltage_error_pu=1e-6)
        assert achieved(done) == pytest.approx(float(row["best_kw"]), rel=1e-4), row
        linear = run(network, "lindistflow", current_limits="none", repair=True, **settings)
        assert linear.validated, row
