"""Nodal prices and shadow prices, against solving again with a little more and less."""

import numpy as np
import pytest

import dssopf

PARTS = ["energy", "losses", "voltage", "congestion"]
WIDE = " vminpu=0.7 vmaxpu=1.3\n"
LOADS = (
    f"new load.a bus1=far.1 phases=1 kv=7.2 kw=700 kvar=200 model=5{WIDE}"
    f"new load.m bus1=mid kv=12.47 kw=1500 kvar=500{WIDE}"
)
PV = f"new pvsystem.pv bus1=far kv=12.47 pmpp=9000 kva=9500 irradiance=1{WIDE}"
EXPORT = {"objective": "import", "control": "p,q"}
CONGESTED = EXPORT | {"branches": {"line.tail": {"rating_amps": 200}}}
FORMULATIONS = ["exact", "nlp", "milp", "lindistflow"]
FORMULATIONS += [pytest.param(f"sdp-{x}", marks=pytest.mark.slow) for x in ("bfm", "bim", "full")]


def solved_again(network, nodes, kv=7.2, kw=2.0, kvar=0.0, **settings):
    """The central difference of the optimum in a constant-power load."""
    objectives = []
    for sign in (1, -1):
        load = f"new load.probe bus1={nodes} phases=1 kv={kv} kw={sign * kw} kvar={sign * kvar}"
        objectives.append(dssopf.solve(network.edited(load + WIDE), **settings).objective)
    return (objectives[0] - objectives[1]) / (2 * (kw + kvar))


def at(prices, node):
    bus, number = node.split(".")[:2]
    return prices[(prices.bus == bus) & (prices.node == int(number))].squeeze()


@pytest.fixture
def exporting(small):
    return dssopf.load(small(LOADS + PV, source_pu=1.03))


@pytest.mark.slow
def test_prices_on_ieee123_where_voltage_limits_bind(shared):
    network = dssopf.load(shared / "cases" / "ieee123_highpv.dss")
    solution = dssopf.solve(network, **EXPORT)
    prices = solution.prices
    assert "vmax" in set(solution.binding.kind) and prices.voltage.min() < -0.02
    assert np.allclose(prices[PARTS].sum(axis=1), prices.per_kw, rtol=0, atol=1e-12)
    for node in ("83.3", "95.1", "65.2", "1.1"):
        again = solved_again(network, node, kv=2.4, **EXPORT)
        assert at(prices, node).per_kw == pytest.approx(again, abs=0.005)


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_each_formulation_prices_its_own_optimum(exporting, formulation):
    if formulation == "nlp":
        pytest.importorskip("casadi")
    settings = CONGESTED | {"formulation": formulation}
    prices = dssopf.solve(exporting, **settings).prices
    assert list(prices) == ["bus", "node", "per_kw", "per_kvar", *PARTS] and len(prices) == 9
    assert np.allclose(prices[PARTS].sum(axis=1), prices.per_kw, rtol=0, atol=1e-12)
    far = at(prices, "far.2")
    assert far.energy == 1 and max(far.losses, far.voltage, far.congestion) < -0.05
    assert far.per_kw == pytest.approx(solved_again(exporting, "far.2", **settings), abs=0.005)


def test_the_price_of_reactive_power(exporting):
    price = at(dssopf.solve(exporting, **CONGESTED).prices, "mid.2").per_kvar
    again = solved_again(exporting, "mid.2", kw=0, kvar=2, **CONGESTED)
    assert abs(price) > 0.1 and price == pytest.approx(again, rel=1e-3)


def test_without_a_binding_limit_there_is_only_energy_and_losses(small):
    network = dssopf.load(small(LOADS))
    cost = {"objective": "cost", "source_cost_per_kwh": 0.2, "vmin": 0.9}
    prices = dssopf.solve(network, control="none", **cost).prices
    assert (prices.energy == 0.2).all() and not prices[["voltage", "congestion"]].any(axis=None)
    again = solved_again(network, "far.1", control="none", **cost)
    assert at(prices, "far.1").losses == pytest.approx(again - 0.2, rel=1e-4)


def test_an_objective_in_voltages_is_all_voltage(exporting):
    settings = {"objective": "deviation", "control": "p,q"}
    far = at(dssopf.solve(exporting, **settings).prices, "far.2")
    assert far.energy == far.losses == 0
    assert far.voltage == pytest.approx(solved_again(exporting, "far.2", **settings), rel=1e-3)


def test_the_unit_that_holds_an_unbalance_limit_sets_the_price_at_its_node(small):
    script = small(f"{LOADS}new generator.g bus1=far.1 phases=1 kv=7.2 kw=900 kva=1000{WIDE}")
    dear = {"objective": "cost", "units": {"generator.g": {"cost_per_kwh": 3}}}
    solution = dssopf.solve(script, control="p", vmin=0.9, max_unbalance_pct=0.6, **dear)
    far = at(solution.prices, "far.1")
    assert far.per_kw == pytest.approx(3, abs=1e-3) and far.voltage > 1.9


@pytest.mark.parametrize(
    ("feeder", "nodes", "kv", "kw", "settings"),
    [
        ("lv4wire", "r18.1.4", 0.231, 0.05, EXPORT | {"vmax": 1.1, "max_neutral_pu": 0.02}),
        ("ieee37_pv", "741.1.2", 4.8, 2, {"control": "q"}),
    ],
    ids=["to the neutral", "to the next phase in an unearthed zone"],
)
def test_where_the_load_returns(feeder, nodes, kv, kw, settings):
    network, settings = dssopf.load(feeder), settings | {"vmin": 0.9}
    prices = dssopf.solve(network, **settings).prices
    again = solved_again(network, nodes, kv, kw, **settings)
    assert prices.node.max() == 3 and abs(at(prices, nodes).voltage) > 0.005
    assert at(prices, nodes).per_kw == pytest.approx(again, rel=1e-3)


def test_an_optimum_on_the_edge_of_a_loads_band(small):
    on_phase = "bus1=far.1 phases=1 kv=7.2"
    network = dssopf.load(
        small(
            f"new load.z {on_phase} kw=1000 kvar=700 vminpu=0.8 vmaxpu=0.94\n"
            f"new pvsystem.pv {on_phase} pmpp=100 kva=1000 irradiance=1{WIDE}"
        )
    )
    settings = {"objective": "import", "control": "q", "vmin": 0.8, "vmax": 1.2}
    solution = dssopf.solve(network, **settings)
    assert at(solution.voltages, "far.1").volts == pytest.approx(0.94 * 7200, abs=0.1)
    again = solved_again(network, "mid.1", **settings)
    assert at(solution.prices, "mid.1").per_kw == pytest.approx(again, abs=1e-3)


@pytest.mark.parametrize("formulation", ["exact", "milp"])
def test_with_integer_controls_prices_hold_at_the_chosen_positions(small, formulation):
    bank = "new capacitor.c bus1=mid kv=12.47 kvar=600 states=[{}]\n"
    on, off = (
        dssopf.load(small(LOADS + PV + bank.format(k), source_pu=1.03, name=f"{k}.dss"))
        for k in (1, 0)
    )
    settings = {"objective": "import", "min_pf": 0.98}
    chosen = dssopf.solve(on, control="p,q,caps", formulation=formulation, **settings)
    held = dssopf.solve(off, control="p,q", **settings)
    assert chosen.objective == pytest.approx(held.objective, rel=1e-4)
    assert np.allclose(chosen.prices.per_kw, held.prices.per_kw, atol=0.005)
    assert list(chosen.binding.kind) == list(held.binding.kind) == ["vmax", "min_pf"]


@pytest.mark.parametrize("formulation", ["exact", "nlp", "milp", "sdp-bfm"])
def test_storage_carries_a_price_from_one_step_to_another(small, formulation):
    if formulation == "nlp":
        pytest.importorskip("casadi")
    network = dssopf.load(
        small(
            f"new load.l bus1=far kv=12.47 kw=2000 kvar=0{WIDE}"
            "new storage.s bus1=far kv=12.47 kwrated=3000 kva=3000 kwhrated=9000 %stored=50 "
            f"%idlingkw=0{WIDE}"
        )
    )
    settings = {"hours": 1, "step": "30m", "prices_per_kwh": [0.1, 0.3], "objective": "cost"}
    settings |= {"control": "p", "branches": {"line.tail": {"rating_amps": 140}}}
    prices = dssopf.solve(network, formulation=formulation, **settings).prices
    far = prices[prices.bus == "far"].groupby("time_h").mean(numeric_only=True)
    assert list(far.index) == [0.5, 1] and far.energy.tolist() == pytest.approx([0.1, 0.3])
    # The battery is the marginal unit at both steps, and returns 81 % of what it takes.
    assert far.per_kw[0.5] == pytest.approx(0.81 * far.per_kw[1], rel=2e-3)
    assert far.congestion[0.5] > 0.1 and far.congestion[1] == 0


@pytest.mark.parametrize("formulation", FORMULATIONS[1:])
@pytest.mark.parametrize("limit", ["min_pf", "kva"])
def test_every_formulation_finds_the_binding_limits_of_exact(exporting, formulation, limit):
    if formulation == "nlp":
        pytest.importorskip("casadi")
    settings = EXPORT | {"min_pf": 0.98} if limit == "min_pf" else EXPORT
    exact = dssopf.solve(exporting, **settings).binding
    found = dssopf.solve(exporting, formulation=formulation, **settings).binding
    assert {"vmax", limit} <= set(exact.kind)
    assert found.drop(columns="shadow_price").equals(exact.drop(columns="shadow_price"))
    error = 0.35 if formulation == "lindistflow" else 0.01
    assert np.allclose(found.shadow_price, exact.shadow_price, rtol=error)


@pytest.mark.parametrize(
    "settings",
    [
        {"formulation": "lindistflow"},
        {"formulation": "lindistflow", "solver": "highs"},
        {"formulation": "milp", "form": "published", "linearise_at": "flat"},
        {"formulation": "socp"},
    ],
    ids=str,
)
def test_a_shadow_price_is_the_models_gain_from_easing_the_limit(small, settings):
    network = dssopf.load(small(PV, source_pu=1.03))
    solution, eased = (
        dssopf.solve(network, objective="import", control="p", vmax=vmax, **settings)
        for vmax in (1.05, 1.0501)
    )
    gain = (solution.objective - eased.objective) / 1e-4
    ceilings = solution.binding.query("kind == 'vmax'")
    assert gain > 0 and ceilings.shadow_price.sum() == pytest.approx(gain, rel=0.01)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"vmin": 1.04}, "exact gives no prices here: no dispatch meets the limits"),
        ({"formulation": "socp"}, "socp gives no prices here: its answer is not a power flow"),
        ({"formulation": "milp", "form": "published"}, "milp gives .* linearised at"),
        ({"formulation": "sdp-bfm", "constant_current": "p2"}, "sdp-bfm gives .* p1 or p2"),
        ({"max_iterations": 1}, "iteration_limit"),
    ],
    ids=str,
)
def test_a_solution_without_prices_says_why(exporting, settings, words):
    solution = dssopf.solve(exporting, min_pf=0.98, **EXPORT, **settings)
    for result in (solution, dssopf.validate(solution)):
        with pytest.raises(dssopf.UnsupportedError, match=words) as caught:
            _ = result.prices
        assert caught.value.code == "no_prices"


def test_a_users_constraint_on_the_network_is_not_priced_in_silence(exporting):
    model = dssopf.build(exporting, formulation="lindistflow", **EXPORT)
    model.constraints.append(model.voltage_sq["far.2"] <= 1.06**2)
    assert len(model.solve().prices) == 9
    model.constraints.append(model.voltage_sq["far.2"] <= 1.04**2)
    with pytest.raises(dssopf.UnsupportedError, match="no multipliers"):
        _ = model.solve().prices


def test_active_controllers_are_refused():
    solution = dssopf.solve("ieee13_pv", controllers="active", control="none", vmin=0.9, vmax=1.1)
    with pytest.raises(dssopf.UnsupportedError, match="the feeder's own controllers"):
        _ = solution.prices
