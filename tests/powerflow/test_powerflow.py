"""dssopf's own power flow and its derivatives."""

from dataclasses import replace

import numpy as np
import pytest

import dssopf
from dssopf.api.settings import problem_of
from dssopf.formulations.exact.single_period import Period, QuadraticModel
from dssopf.problem.study import Study

UNITS = """
new load.zip bus1=far kv=12.47 kw=900 kvar=300 model=8 zipv=[.3 .3 .4 .2 .5 .3 0.5]
new load.cvr bus1=mid.1.2 phases=1 conn=delta kv=12.47 kw=500 kvar=200 model=4 cvrwatts=0.8
new load.low bus1=far.3 phases=1 kv=7.8 kw=400 kvar=100
new generator.g bus1=far kv=12.47 kw=300 kvar=40 kva=400
new pvsystem.pv bus1=mid.2.3 phases=1 conn=delta kv=12.47 pmpp=200 kva=260 kvar=10
edit line.tail normamps=400.5
"""


@pytest.mark.parametrize("name", ["ieee13", "ieee37_pv", "lv4wire", "baranwu33"])
def test_it_agrees_with_opendss_without_seeing_its_answer(name):
    network = dssopf.load(name)
    feeder = network._feeder
    blind = replace(feeder, base=replace(feeder.base, volts=np.nan * feeder.base.volts))
    flow = dssopf.power_flow(replace(network, _record=replace(network._record, feeder=blind)))
    error_pu = abs(flow._state.volts - feeder.base.volts) / feeder.grid.nodes.base_volts
    assert error_pu.max() < 1e-7
    assert flow.losses_kw == pytest.approx(feeder.base.losses_kw, rel=1e-6)


def test_sensitivities_match_finite_differences(small):
    network = dssopf.load(small(UNITS))
    point = {"generator.g": {"kw": 200, "kvar": 40}, "pvsystem.pv": {"kw": 150, "kvar": 10}}
    sensitivities = dssopf.power_flow(network, point).sensitivities()

    def pu(element, key, change):
        moved = point | {element: point[element] | {key: point[element][key] + change}}
        return dssopf.power_flow(network, moved).voltages.set_index(["bus", "node"])["pu"]

    assert sensitivities.shape == (9, 4)
    for element, key in sensitivities.columns:
        slope = ((pu(element, key, 1) - pu(element, key, -1)) / 2).sort_index()
        assert sensitivities[element, key].to_numpy() == pytest.approx(slope, rel=1e-4, abs=1e-10)


@pytest.mark.parametrize("objective", ["losses", "import", "deviation", "unbalance", "tracking"])
def test_the_optimisers_derivatives_match_finite_differences(small, objective):
    study = Study(objective=objective, control=("p", "q"), max_unbalance_pct=2)
    period = Period(problem_of(dssopf.load(small(UNITS)), study))
    x, step = np.array([0.5, 0.4, 0.2, -0.3]), 1e-3
    local, every = QuadraticModel(period, period.point(x)), np.arange(len(period.margins))
    sides = [
        [QuadraticModel(period, period.point(x + way * dx)) for way in (step, -step)]
        for dx in np.eye(4)
    ]

    def slope(of):
        return np.array([(of(up) - of(down)) / (2 * step) for up, down in sides])

    def close(ours, numeric):
        return ours == pytest.approx(numeric, abs=1e-4 * abs(numeric).max())

    assert close(local.gradient, slope(lambda side: side.point.cost))
    assert close(local.rows(every), slope(lambda side: side.point.margins).T)
    weights = np.random.default_rng(0).random(len(every)) * abs(local.gradient).max()
    values, vectors = np.linalg.eigh(slope(lambda s: s.gradient + s.combined_row(weights)))
    assert close(local.hessian(weights), (vectors * np.maximum(values, 0)) @ vectors.T)


def test_of_two_solutions_it_finds_the_one_that_opendss_finds(small):
    """Model 4 draws more under its band than just inside it, so both sides can hold."""
    load = "new load.l bus1=far kv=12.47 kw=2800 kvar=1400 model=4 cvrwatts=3 cvrvars=6"
    unit = "new generator.g bus1=far.1.2 phases=1 conn=delta kv=12.47 kw=300 kva=900"
    network, lowest_pu = dssopf.load(small(f"{load}\n{unit}", source_pu=1.015)), []
    for kvar in range(-600, 601, 100):
        flow = dssopf.power_flow(network, {"g": {"kw": 300, "kvar": kvar}})
        dssopf.validate(flow).raise_if_invalid(max_voltage_error_pu=1e-6)
        lowest_pu.append(flow.voltages["pu"].min())
    assert min(lowest_pu) < 0.95 < max(lowest_pu)


def test_a_power_flow_with_no_solution_is_an_error(small):
    network = dssopf.load(small("new load.l bus1=far kv=12.47 kw=1000"))
    with pytest.raises(dssopf.SolverError, match="does not converge"):
        dssopf.power_flow(network, {"load.l": {"kw": 1e6}})
