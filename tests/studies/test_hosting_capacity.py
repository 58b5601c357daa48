"""Hosting capacities hold in OpenDSS, and 1 % more does not."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from feeders.planning import TOWN, criteria_of

import dssopf
from dssopf.errors import InputError
from dssopf.opendss.probes import step_opening
from dssopf.problem.study import Study
from dssopf.studies.hosting.capacity import Capacities, HostingProblem, least_over_steps
from dssopf.studies.hosting.unit import injected_kva_per_kw, live_buses
from dssopf.studies.hosting.verification import choose_sample, replay_capacities
from dssopf.studies.planning.criteria import PlanningCriteria
from dssopf.validation.horizon import read_horizon

SERVICE = """\
new transformer.pole phases=1 windings=3 buses=[far.1.0 home.1.0 home.0.2] kvs=[7.2 0.12 0.12]
~ kvas=[25 25 25] %rs=[0.6 1.2 1.2] xhl=2 xht=2 xlt=1.4
new load.home bus1=home.1 phases=1 kv=0.12 kw=3
"""
PLANT = """\
new transformer.plant buses=[far plant{nodes}] conns=[delta delta] kvs=[12.47 0.48] kvas=[750 750]
~ xhl=5 %rs=[0.5 0.5]
new load.plant bus1=plant.1.2 phases=1 conn=delta kv=0.48 kw=120 kvar=40
"""
REGULATED = """\
new transformer.reg buses=[far out] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
new regcontrol.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60
new line.spur bus1=out bus2=end linecode=oh length=4 units=km
new load.end bus1=end kv=12.47 kw=400 kvar=100
"""


def confirmed(network, criteria, kind="generation", pf=1.0, max_kw=50_000, active=False):
    """The problem and each bus's (kw, limit, where), once OpenDSS has confirmed them all."""
    problem = HostingProblem(criteria, injected_kva_per_kw(kind, pf), max_kw, active)
    found = problem.capacities(live_buses(criteria.grid))
    replays = replay_capacities(network._feeder, problem, found)
    assert len(replays) == len(found.bus)
    assert [replay for replay in replays if not replay.confirmed] == []
    rows = zip(found.kw, found.limit, found.where, strict=True)
    return problem, dict(zip(criteria.grid.buses.name[found.bus], rows, strict=True))


def test_the_capacity_is_that_of_a_generator_written_by_hand(small):
    network, criteria = criteria_of(small(TOWN), vmax=1.03)
    kw, limit, where = confirmed(network, criteria)[1]["far"]
    unit = f"new generator.g bus1=far kv=12.47 kw={kw} kvar=0 vmaxpu=2"
    highest_pu = abs(network.edited(unit)._feeder.base.volts).max() / (12470 / 3**0.5)
    assert (limit, where[:4]) == ("vmax", "far.")
    assert 1.03 - 3e-5 < highest_pu <= 1.03


@pytest.mark.parametrize(
    ("feeder", "kind", "settings", "limit"),
    [
        ("ieee13", "load", {"vmin": 0.9, "vmax": 1.1}, "vmin"),
        ("ieee13", "generation", {"current_limits": "all", "vmax": 1.1}, "current"),
        ("ieee13", "load", {"max_unbalance_pct": 2.2, "vmin": 0.8, "vmax": 1.1}, "unbalance"),
        ("ieee13", "generation", {"change_pct": 1.0, "vmax": 1.1}, "voltage_change"),
        ("ieee13", "generation", {"no_reverse_flow": True, "vmax": 1.1}, "reverse_flow"),
        ("lv4wire", "load", {"max_neutral_pu": 0.001, "vmin": 0.6, "vmax": 1.2}, "neutral"),
    ],
)
def test_each_kind_of_limit_binds(feeder, kind, settings, limit):
    found = confirmed(*criteria_of(feeder, **settings), kind)[1]
    assert limit in {row[1] for row in found.values()}


def test_absorbing_vars_makes_room(small):
    loaded = criteria_of(small(TOWN), vmax=1.03)
    unity, absorbing = (confirmed(*loaded, pf=pf)[1]["far"][0] for pf in (1, 0.95))
    assert absorbing > 1.5 * unity
    assert injected_kva_per_kw("load", 0.8) == pytest.approx(-1 - 0.75j)
    assert injected_kva_per_kw("generation", -0.8) == pytest.approx(1 - 0.75j)


@pytest.mark.parametrize(
    ("body", "bus", "device_phases"),
    [
        (SERVICE, "home", {(1, 2)}),
        (PLANT.format(nodes=""), "plant", {(1, 2), (2, 3), (3, 1)}),
        (PLANT.format(nodes=".1.2.0"), "plant", {(1, 2), (2, 0), (1, 0)}),
    ],
)
def test_the_unit_is_connected_as_its_bus_needs(small, body, bus, device_phases):
    network, criteria = criteria_of(small(TOWN + body), vmin=0.9)
    problem, found = confirmed(network, criteria)
    _, start, end = problem.connections.device_phases(np.array([network._bus(bus)]))
    number = np.append(criteria.grid.nodes.number, 0)
    assert set(zip(number[start], number[end], strict=True)) == device_phases
    assert found[bus][0] > 10


def test_a_limit_broken_only_at_smaller_sizes_still_binds(small):
    """Behind a reactance, the voltage rises with size and then falls back under the limit."""
    path = small("new reactor.x bus1=far bus2=end r=1 x=8")
    found = {
        top: confirmed(*criteria_of(path, vmin=0.9, vmax=top), max_kw=6e3)[1] for top in (1.03, 1.2)
    }
    unit = "new generator.g bus1=end kv=12.47 kw=6000 kvar=0 vminpu=0"
    end_pu = abs(dssopf.load(path).edited(unit)._feeder.base.volts).max() / (12470 / 3**0.5)
    assert end_pu < 1.03
    assert found[1.2]["end"][:2] == (6e3, "max_kw")
    assert found[1.03]["end"][1] == "vmax"
    assert found[1.03]["end"][0] < 4e3


def test_voltage_collapse_is_named(small):
    _, criteria = criteria_of(small(""), vmin=0.1)
    found = HostingProblem(criteria, -1 + 0j, 1e6).capacities(live_buses(criteria.grid)[-1:])
    ohms = complex(0.1 + 5 * 0.31, 0.5 + 5 * 0.42)
    assert found.limit[0] == "no_convergence"
    assert found.kw[0] == pytest.approx(12470**2 / (2e3 * (abs(ohms) + ohms.real)), rel=0.01)


@pytest.mark.parametrize("vmin", [0.9, 0.945, 0.9495])
def test_loads_that_jump_are_followed_over_their_edges(small, vmin):
    body = "".join(
        f"new load.{bus}{phase} bus1={bus}.{phase} phases=1 kv=7.2 kw={90 * phase} pf=0.9 model=4\n"
        for bus in ("mid", "far")
        for phase in (1, 2, 3)
    )
    network, criteria = criteria_of(small(body), vmin=vmin)
    problem, found = confirmed(network, criteria, "load")
    for bus, (kw, limit, _) in found.items():
        gradual_kw, gradual_limit, _ = problem.by_stepping(network._bus(bus))
        assert gradual_limit == limit
        assert 0.93 * gradual_kw < kw < 1.003 * gradual_kw


def test_a_generator_keeps_holding_its_voltage(small):
    unit = "new generator.dg bus1=far kv=12.47 kw=300 model={} vpu=1 maxkvar=1500 minkvar=-1500"
    plain, holding = (
        confirmed(*criteria_of(small(TOWN + unit.format(model), "set maxiterations=500")))[1]
        for model in (1, 3)
    )
    assert holding["far"][0] > 1.2 * plain["far"][0]


def test_an_active_regulator_makes_room(small):
    loaded = criteria_of(small(TOWN + REGULATED))
    fixed, active = (confirmed(*loaded, max_kw=8e3, active=on)[1] for on in (False, True))
    assert active["end"][0] > 1.2 * fixed["end"][0]


def test_a_trip_is_quicker_than_a_regulator(small):
    loaded = criteria_of(small(TOWN + REGULATED), change_pct=2.0, vmax=1.1)
    fixed, active = (confirmed(*loaded, max_kw=8e3, active=on)[1] for on in (False, True))
    assert active["out"][1] == "voltage_change"
    assert active["out"][0] == pytest.approx(fixed["out"][0], rel=0.05)


def test_inverters_on_a_curve_make_room(small):
    body = """
    new pvsystem.pv bus1=far kv=12.47 pmpp=1000 kva=2000
    new xycurve.vv npts=4 xarray=[0.5 1.0 1.05 1.5] yarray=[0 0 -0.5 -0.5]
    new invcontrol.vv mode=voltvar vvc_curve1=vv
    """
    loaded = criteria_of(small(TOWN + body), vmax=1.04)
    fixed, active = (confirmed(*loaded, max_kw=8e3, active=on)[1] for on in (False, True))
    assert active["far"][0] > 1.1 * fixed["far"][0]


def test_a_violation_that_is_not_tolerated_leaves_no_capacity(small):
    path = small(TOWN)
    strict = confirmed(*criteria_of(path, vmin=0.99, existing_violations="fix"))[1]
    tolerant = confirmed(*criteria_of(path, vmin=0.99))[1]
    assert set(strict.values()) == {(0, "vmin", "far.2")}
    assert tolerant["far"][0] > 1000


def test_results_do_not_depend_on_how_the_buses_are_split():
    _, criteria = criteria_of("ieee123", vmax=1.06, current_limits="all")
    problem, buses = HostingProblem(criteria, 1 + 0j, 5000), live_buses(criteria.grid)
    whole, copy = problem.capacities(buses), pickle.loads(pickle.dumps(problem))
    parts = Capacities.joined([copy.capacities(part) for part in np.split(buses, [1, 8, 50])])
    assert parts.kw == pytest.approx(whole.kw, rel=1e-9)
    assert list(parts.limit) == list(whole.limit)
    assert list(parts.where) == list(whole.where)


def test_the_sample_has_every_kind_of_limit_and_both_extremes():
    network, criteria = criteria_of("ieee123", vmax=1.06, current_limits="all")
    found = HostingProblem(criteria, 1 + 0j, 5000).capacities(live_buses(criteria.grid))
    sample = found.take(choose_sample(found, network._topology, 10))
    assert len(set(sample.bus)) == 10
    assert set(sample.limit) == set(found.limit)
    assert (sample.kw.min(), sample.kw.max()) == (found.kw.min(), found.kw.max())


@pytest.mark.parametrize(("factor", "safe", "largest"), [(1.02, False, True), (0.97, True, False)])
def test_the_replay_refuses_a_wrong_capacity(small, factor, safe, largest):
    network, criteria = criteria_of(small(TOWN))
    problem = HostingProblem(criteria, 1 + 0j, 50_000)
    found = problem.capacities([network._bus("far")])
    (replay,) = replay_capacities(network._feeder, problem, replace(found, kw=factor * found.kw))
    assert (replay.is_safe, replay.is_largest, replay.confirmed) == (safe, largest, False)


@pytest.mark.parametrize("active", [False, True])
def test_a_horizon_takes_its_least_step(small, active):
    body = """
    new loadshape.day npts=3 interval=1 mult=[1 0.2 0.7]
    batchedit load..* daily=day
    new loadshape.cycle npts=3 interval=1 mult=[0.5 0.5 -1]
    new storage.b bus1=mid kv=12.47 kwrated=200 kva=200 kwhrated=2000 %stored=50 daily=cycle
    ~ dispmode=follow
    """
    network = dssopf.load(small(TOWN + REGULATED + body))
    horizon, steps = (
        read_horizon(network._feeder, Study(hours=3, step="1h", current_limits="none")),
        [],
    )
    for k, step in enumerate(horizon.problems()):
        problem = HostingProblem(PlanningCriteria(step.grid, step.limits), 1 + 0j, 20_000, active)
        steps.append(problem.capacities([network._bus("mid"), network._bus("far")]))
        opening = step_opening(horizon.timeline, k, active)
        replays = replay_capacities(horizon.timeline.steps[k], problem, steps[-1], opening)
        assert [replay.confirmed for replay in replays] == [True, True]
    least, step = least_over_steps(steps)
    assert list(step) == [1, 1]
    assert list(least.kw) == list(steps[1].kw)


def test_bad_settings_are_named(small):
    _, criteria = criteria_of(small(TOWN))
    for make, word in [
        (lambda: injected_kva_per_kw("solar"), "kind"),
        (lambda: injected_kva_per_kw("load", 0), "pf"),
        (lambda: HostingProblem(criteria, 1, float("nan")), "max_kw"),
        (lambda: HostingProblem(replace(criteria, max_voltage_change_pct=0), 1, 9), "change_pct"),
    ]:
        with pytest.raises(InputError, match=word):
            make()


@pytest.mark.slow
def test_a_large_feeder_whose_loads_jump(shared):
    path = shared / "feeders/EPRITestCircuits/ckt5/Master_ckt5.dss"
    network, criteria = criteria_of(path, current_limits="all")
    problem = HostingProblem(criteria, 1 + 0j, 10_000)
    found = problem.capacities(live_buses(criteria.grid)[1::13])
    sample = found.take(choose_sample(found, network._topology))
    assert {"vmin", "current"} <= set(sample.limit)
    assert all(replay.confirmed for replay in replay_capacities(network._feeder, problem, sample))
