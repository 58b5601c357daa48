"""Taps, capacitor steps and commitment in the exact formulation, against enumeration."""

import itertools

import pytest

import dssopf

BANK = "".join(
    f"new transformer.r{n} phases=1 buses=[mid.{n} reg.{n}] kvs=[7.2 7.2] kvas=[3000 3000] xhl=0.1 "
    f"numtaps=8 mintap=0.95 maxtap=1.05\nnew regcontrol.r{n} transformer=r{n} winding=2 band=4\n"
    for n in (1, 2)
)
FEEDER = f"""edit line.tail bus1=reg
{BANK}new line.through phases=1 bus1=mid.3 bus2=reg.3 switch=yes
new capacitor.c bus1=far kv=12.47 kvar=1200 numsteps=2
new load.a bus1=far.1 phases=1 kv=7.2 kw=1100 kvar=400
new load.b bus1=far.2 phases=1 kv=7.2 kw=500 kvar=200 model=2
new load.c bus1=far.3 phases=1 kv=7.2 kw=600 kvar=100 model=5
"""


def enumerated(network, taps):
    """The least losses within the limits, over these tap positions and every count of steps."""
    found = []
    for (first, second), states in itertools.product(taps, ("0 0", "1 0", "1 1")):
        dispatch = {
            "transformer.r1": {"tap_position": first},
            "transformer.r2": {"tap_position": second},
            "capacitor.c": {"states": states},
        }
        flow = dssopf.power_flow(network, dispatch)
        if flow.voltages["pu"].between(0.95, 1.05).all():
            found.append(flow.losses_kw)
    return min(found)


def test_taps_and_steps_reach_the_optimum_of_an_enumeration(small):
    network = dssopf.load(small(FEEDER))
    solution = dssopf.solve(network)
    validation = dssopf.validate(solution)
    validation.raise_if_invalid(max_voltage_error_pu=1e-6)
    assert solution.status == "optimal" and validation.summary["controls"] == ["taps", "caps"]
    best_kw = enumerated(network, itertools.product(range(-4, 5), repeat=2))
    assert solution.objective == pytest.approx(best_kw)

    ganged = dssopf.solve(network, gangs=[["r1", "r2"]])
    assert ganged.dispatch["tap_position"].nunique() == 1
    assert ganged.objective == pytest.approx(enumerated(network, [(n, n) for n in range(-4, 5)]))
    assert ganged.objective > best_kw


def test_what_the_study_holds_does_not_move(small):
    held = {"r1": {"control": False}, "capacitor.c": {"control": False}}
    assert list(dssopf.solve(small(FEEDER), branches=held).dispatch["element"]) == [
        "transformer.r2"
    ]


def test_bus25_commits_every_unit():
    solution = dssopf.solve("bus25", formulation="exact")
    dssopf.validate(solution).raise_if_invalid(max_voltage_error_pu=1e-6)
    assert (solution.dispatch["kw"] > 149.99).all()
    assert solution.objective == pytest.approx(109.205, rel=1e-4)


def test_a_dear_unit_runs_only_if_a_limit_needs_it(small):
    body = "new load.l bus1=far kv=12.47 kw=3000 kvar=900\n"
    network = dssopf.load(small(body + "new generator.g bus1=far kv=12.47 kw=900 pf=1 kva=950"))
    unit = {"g": {"cost_per_kwh": 2, "min_kw": 600}}
    for vmin, kw in ((0.9, 0), (0.96, 600)):
        solution = dssopf.solve(
            network, objective="cost", control="p,q,commit", units=unit, vmin=vmin
        )
        dssopf.validate(solution).raise_if_invalid()
        assert solution.dispatch["kw"].item() == pytest.approx(kw, abs=1e-3)


def test_a_stop_on_time_or_gap_shows_in_the_status():
    network = dssopf.load("ieee123")
    assert dssopf.solve(network, time_limit=1e-9).status == "time_limit"
    best, early = dssopf.solve(network), dssopf.solve(network, mip_gap=0.5)
    assert (best.status, early.status) == ("optimal", "gap_limit")
    assert best.objective <= early.objective <= 1.5 * best.objective


@pytest.mark.parametrize("name", ["ieee13", "ieee34", "ieee37", "ieee123"])
@pytest.mark.slow
def test_a_feeder_with_no_units_gets_a_useful_answer(name):
    solution = dssopf.solve(name)
    validation = dssopf.validate(solution)
    assert validation.max_voltage_error_pu < 1e-6
    assert solution.status == ("optimal" if validation.validated else "infeasible")
    before, after = (
        (abs(validation.voltages[key] - 1) - 0.05).clip(lower=0).sum()
        for key in ("limited_before_pu", "limited_pu")
    )
    assert after < 1e-6 if validation.validated else after < before


def test_nlp_refuses_them_and_names_those_that_can():
    pytest.importorskip("casadi")
    with pytest.raises(dssopf.UnsupportedError, match="These can: exact, milp"):
        dssopf.solve("ieee13", formulation="nlp")


@pytest.mark.slow
def test_the_search_crosses_to_the_optimum_under_the_loads_band(small):
    loads = "".join(
        f"new load.{n} bus1=far.{n} phases=1 kv=7.2 kw={kw} kvar=300\n"
        for n, kw in ((1, 1500), (2, 500))
    )
    bank = BANK.replace("mintap=0.95 maxtap=1.05", "mintap=0.9 maxtap=1.1").replace("=8", "=16")
    through = "new line.through phases=1 bus1=mid.3 bus2=reg.3 switch=yes\n"
    network = dssopf.load(small(f"edit line.tail bus1=reg\n{bank}{through}{loads}"))
    found = []
    for first, second in itertools.product(range(-8, 9, 1), (-8, -7, -6, 3, 4, 5)):
        taps = {"transformer.r1": first, "transformer.r2": second}
        flow = dssopf.power_flow(network, {k: {"tap_position": at} for k, at in taps.items()})
        if flow.voltages["pu"].between(0.85, 1.05).all():
            found.append(flow.losses_kw)
    solution = dssopf.solve(network, vmin=0.85)
    dssopf.validate(solution).raise_if_invalid(max_voltage_error_pu=1e-6)
    assert solution.objective <= min(found) + 1e-6


@pytest.mark.slow
def test_a_bank_that_alone_would_take_loads_out_of_band_does_not_mislead_the_search():
    solution = dssopf.solve("ieee13_pv", objective="import", control="q,taps,caps")
    other = dssopf.solve("ieee13_pv", objective="import", control="q,taps,caps", formulation="milp")
    dssopf.validate(solution).raise_if_invalid(max_voltage_error_pu=1e-6)
    assert solution.status == "optimal"
    assert solution.objective <= other.objective * (1 + 1e-5)
