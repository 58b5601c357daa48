"""Storage over a horizon, against paper, Ipopt and the engine's own energy."""

from dataclasses import replace

import numpy as np
import pytest

import dssopf

DEMAND = "new loadshape.demand npts=6 interval=1 mult=[0.3 0.4 0.8 1.0 0.6 0.3]"
LOAD = f"{DEMAND}\nnew load.l bus1=far kv=12.47 kw=3000 kvar=900 daily=demand"
BATTERY = "new storage.b bus1=far kv=12.47 kwrated=300 kva=330 kwhrated=1000"
CURVE = "new xycurve.eff npts=4 xarray=[0.1 0.2 0.4 1.0] yarray=[0.86 0.9 0.93 0.97]"
PRICES = [0.05, 0.06, 0.2, 0.3, 0.12, 0.04]


def run(path, **settings):
    solution = dssopf.solve(path, **{"hours": 6, "vmin": 0.9} | settings)
    validation = dssopf.validate(solution)
    validation.raise_if_invalid()
    assert validation.summary["max_energy_error_kwh"] < 0.01
    return solution, validation.dispatch.query("element == 'storage.b'")


def test_two_prices_give_the_answer_worked_out_on_paper(small):
    """At the source, so that no loss depends on it. Efficiencies are 0.9, and idling is 3 kW.

    Two cheap hours at 300 kW store 2·(300 − 3)·0.9 = 534.6 kWh. To end as it began, the cells
    give 534.6·0.9 = 481.14 kWh in the two dear hours, and the grid gets 475.14 of them.
    """
    path = small(f"{BATTERY} bus1=src %stored=30")
    solution, battery = run(path, hours=4, objective="cost", prices_per_kwh=[0.1, 0.1, 0.3, 0.3])
    assert solution.status == "optimal"
    assert list(battery["opendss_kw"][:2]) == pytest.approx([-300, -300], abs=1e-3)
    assert list(battery["opendss_kwh"].iloc[[1, 3]]) == pytest.approx([834.6, 300], abs=1e-3)
    assert solution.objective == pytest.approx(600 * 0.1 - 475.14 * 0.3, abs=1e-3)


def test_prices_closer_than_the_losses_leave_it_idle(small):
    path = small(f"{BATTERY} bus1=src %stored=30")
    _, battery = run(path, hours=2, objective="cost", prices_per_kwh=[0.10, 0.12])
    assert list(battery["opendss_kw"]) == pytest.approx([-3, -3], abs=1e-3)


@pytest.mark.parametrize("objective", ["losses", "cost", "deviation"])
def test_exact_agrees_with_nlp(small, objective):
    pytest.importorskip("casadi")
    network = dssopf.load(small(f"{LOAD}\n{BATTERY} %stored=50"))
    settings = {"objective": objective, "prices_per_kwh": PRICES, "vmin": 0.9565}
    (ours, battery), (ipopt, _) = (
        run(network, formulation=f, **settings) for f in ("exact", "nlp")
    )
    assert ours.status == ipopt.status == "optimal"
    assert ours.objective == pytest.approx(ipopt.objective, rel=1e-5)
    assert battery["opendss_kw"].max() > 100 and battery["opendss_kwh"].iloc[-1] > 499.99


@pytest.mark.parametrize("formulation", ["sdp-bfm", "socp", "lindistflow", "milp"])
@pytest.mark.slow
def test_the_convex_formulations_find_the_same_cost(small, formulation):
    network = dssopf.load(small(f"{LOAD}\n{BATTERY} %stored=50"))
    settings = {"objective": "cost", "prices_per_kwh": PRICES}
    ours, _ = run(network, formulation=formulation, **settings)
    achieved = dssopf.validate(ours).summary["objective"]["opendss"]
    assert achieved == pytest.approx(run(network, **settings)[0].objective, rel=2e-3)


@pytest.mark.parametrize("formulation", ["exact", "lindistflow"])
@pytest.mark.parametrize("stored_pct", [100, 90])
@pytest.mark.slow
def test_negative_prices_cannot_make_it_burn_energy_within_a_step(small, formulation, stored_pct):
    path = small(f"{LOAD}\n{BATTERY} %stored={stored_pct}")
    prices = [-0.1, -0.2, -0.1, -0.3, 0.1, -0.1]
    solution, battery = run(path, objective="cost", prices_per_kwh=prices, formulation=formulation)
    assert solution.status == "optimal" and solution.details["storage_rounds"] > 1
    assert battery["model_kwh"].max() == pytest.approx(1000, abs=0.01)
    assert list(battery["opendss_kw"]) == pytest.approx(list(battery["kw"]), abs=1e-3)


def test_a_full_unit_is_never_told_to_draw_less_than_its_idling_losses(small):
    """The engine would idle. With no load, the losses are least at 0 kW, and so close to it."""
    path = small(f"{BATTERY} %idlingkw=10 %effcharge=50 %effdischarge=50")
    _, battery = run(path, hours=8, control="storage")
    assert not -29.99 < battery["kw"].iloc[0] < 0


@pytest.mark.parametrize(("end_pct", "kwh"), [(None, 500), (0, 200), (80, 800)])
def test_it_ends_as_full_as_it_is_told_to(small, end_pct, kwh):
    path = small(f"{LOAD}\n{BATTERY} %stored=50")
    _, battery = run(path, objective="cost", prices_per_kwh=PRICES, storage_end_pct=end_pct)
    assert battery["opendss_kwh"].iloc[-1] == pytest.approx(kwh, abs=0.01)
    assert battery["opendss_kwh"].min() > 199.999


def test_an_end_that_cannot_be_reached_is_refused(small):
    with pytest.raises(dssopf.InputError, match=r"storage.b can hold 767.3 kWh at most"):
        dssopf.solve(small(f"{LOAD}\n{BATTERY} %stored=50"), hours=1, storage_end_pct=100)


def test_one_that_starts_under_its_reserve_does_not_go_back_there(small):
    path = small(f"{LOAD}\n{BATTERY} %stored=5")
    _, battery = run(path, objective="cost", prices_per_kwh=PRICES)
    assert battery["opendss_kw"].max() > 100 and battery["opendss_kwh"].iloc[1:].min() > 199.99


@pytest.mark.parametrize("objective", ["losses", "cost"])
def test_an_inverters_efficiency_curve_is_followed(small, objective):
    settings = {"objective": objective, "prices_per_kwh": PRICES}
    bent, battery = run(small(f"{LOAD}\n{CURVE}\n{BATTERY} %stored=50 effcurve=eff"), **settings)
    ideal, _ = run(small(f"{LOAD}\n{BATTERY} %stored=50", name="ideal.dss"), **settings)
    assert battery["opendss_kw"].max() > 100 and bent.objective > ideal.objective
    assert bent.status in ("optimal", "stalled")


def test_a_schedule_that_drains_it_is_caught(small):
    solution, _ = run(small(f"{LOAD}\n{BATTERY} %stored=50"))
    drain = replace(solution._record.steps[0].dispatch, kva=np.array([200 + 0j]))
    answers = tuple(replace(answer, dispatch=drain) for answer in solution._record.steps)
    violations = dssopf.validate(
        replace(solution, _record=replace(solution._record, steps=answers))
    ).violations
    assert set(violations["kind"]) == {"setpoint", "energy", "end_energy"}
    assert list(violations.query("kind == 'setpoint'")["time_h"].sort_values()) == [3, 4, 5, 6]


@pytest.mark.slow
def test_storage_and_taps_are_chosen_together():
    network = dssopf.load("ieee13").edited(
        f"{DEMAND}\nbatchedit load..* daily=demand\n"
        "new storage.b bus1=675 kv=4.16 kwrated=300 kva=330 kwhrated=1000 %stored=50"
    )
    settings = {"hours": 4, "vmin": 0.95, "control": "q,storage,taps,caps"}
    free, _ = run(network, **settings)
    limited, _ = run(network, max_tap_moves=4, **settings)
    assert max(n for name, n in limited.details["moves"].items() if "reg" in name) <= 4
    assert free.objective < limited.objective * (1 + 1e-4)


def test_a_day_of_ieee123_with_three_batteries():
    solution = dssopf.solve("ieee123_storage", hours=24, step="15m")
    validation = dssopf.validate(solution)
    validation.raise_if_invalid(max_voltage_error_pu=1e-6)
    assert solution.status == "optimal" and validation.voltages["time_h"].nunique() == 96
    assert validation.summary["max_energy_error_kwh"] < 1e-4 * 200
    assert solution.dispatch["model_kwh"].equals(validation.dispatch["model_kwh"])


def test_a_relaxation_that_is_inexact_at_one_step_is_not_optimal(small):
    """Under a negative price, the relaxation burns power that no feeder can."""
    settings = {"hours": 2, "objective": "cost", "prices_per_kwh": [0.1, -0.3], "vmin": 0.9}
    solution = dssopf.solve(small(f"{LOAD}\n{BATTERY}"), formulation="socp", **settings)
    assert solution.status == "inexact"
    assert solution.message == "the relaxation's answer is not a power flow, at 1 of 2 steps"


def test_storage_that_holds_nothing_idles(small):
    solution, battery = run(small(f"{LOAD}\n{BATTERY} kwhrated=0"), hours=2)
    assert (solution.status, solution.details["storage_rounds"]) == ("optimal", 1)
    assert list(battery["opendss_kw"]) == pytest.approx([-3, -3])


@pytest.mark.parametrize(
    ("bounds", "words"),
    [({"min_kw": 200}, "at most after step 2"), ({"max_kw": -200}, "must take")],
)
def test_bounds_that_empty_or_overfill_a_battery_are_named(small, bounds, words):
    with pytest.raises(dssopf.InputError, match=words):
        run(small(f"{LOAD}\n{BATTERY} %stored=50"), units={"b": bounds}, formulation="socp")
