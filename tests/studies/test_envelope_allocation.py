"""Every combination inside the envelopes holds in OpenDSS, and little more could be granted."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from feeders.planning import criteria_of

import dssopf
from dssopf.errors import InputError
from dssopf.opendss.probes import base_opening, replay_loads, step_opening
from dssopf.problem.study import Study
from dssopf.studies.envelopes import response
from dssopf.studies.envelopes.allocation import EnvelopeProblem
from dssopf.studies.envelopes.verification import replay_corners
from dssopf.studies.planning.criteria import PlanningCriteria
from dssopf.validation.horizon import read_horizon

STREET = """\
new circuit.street bus1=src basekv=11 mvasc3=100 mvasc1=90
new transformer.t buses=[src b0.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[100 100] xhl=4
new reactor.earth bus1=b0.4 phases=1 r=2 x=0
new linecode.cable nphases=4 units=km normamps=90 cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ rmatrix=[0.37|0.05 0.37|0.05 0.05 0.37|0.05 0.05 0.05 0.37]
~ xmatrix=[0.78|0.70 0.78|0.68 0.70 0.78|0.70 0.68 0.70 0.78]
new line.l1 bus1=b0.1.2.3.4 bus2=b1.1.2.3.4 linecode=cable length=0.15 units=km
new line.l2 bus1=b1.1.2.3.4 bus2=b2.1.2.3.4 linecode=cable length=0.2 units=km
new line.l3 bus1=b1.1.2.3.4 bus2=b3.1.2.3.4 linecode=cable length=0.1 units=km
new loadshape.day npts=2 interval=1 mult=[1 0.2]
new load.a bus1=b1.1.4 phases=1 kv=0.23 kw=2 daily=day
new load.b bus1=b2.2.4 phases=1 kv=0.23 kw=3 model=2 daily=day
new load.c bus1=b2.3.4 phases=1 kv=0.23 kw=1 daily=day
new load.d bus1=b3.1.4 phases=1 kv=0.23 kw=2 model=5 daily=day
new load.e bus1=b2.1.4 phases=1 kv=0.23 kw=1 daily=day
new load.shop bus1=b3.1.2.3.4 kv=0.4 kw=6 daily=day
set voltagebases=[11 0.4]
calcvoltagebases
"""
WIDE = {"vmin": 0.8, "vmax": 1.2}


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    path = tmp_path_factory.mktemp("street") / "street.dss"
    path.write_text(STREET, "utf-8")
    return dssopf.load(path)


def envelopes(criteria, direction="export", fairness="equal", max_kw=60, customers=None):
    loads = np.flatnonzero(criteria.grid.devices.kind == "load")
    chosen = loads if customers is None else loads[customers]
    return EnvelopeProblem(criteria, chosen, direction, fairness, max_kw).envelopes()


def worst_anywhere(network, criteria, found):
    """The worst excess in OpenDSS over every corner, and some combinations inside."""
    count, feeder = len(found.customers), network._feeder
    shares = [
        *itertools.product([0, 1], repeat=count),
        *np.random.default_rng(0).random((9, count)),
    ]
    kw = np.array(shares) * (found.export_kw + found.import_kw) - found.import_kw
    states = replay_loads(feeder, found.customers, kw + 1j * found.kvar, base_opening(feeder))
    return max(criteria.worst(state, feeder.base, feeder.base)[0] for state in states)


@pytest.mark.parametrize("fairness", ["equal", "total", "proportional"])
@pytest.mark.parametrize(
    ("direction", "settings", "limit"),
    [
        ("export", {"vmin": 0.8, "vmax": 1.05}, "vmax"),
        ("import", {"vmin": 0.92, "vmax": 1.2}, "vmin"),
        ("export", WIDE | {"current_limits": "all"}, "current"),
        ("export", WIDE | {"max_neutral_pu": 0.03}, "neutral"),
        ("import", WIDE | {"max_unbalance_pct": 1.5}, "unbalance"),
    ],
)
def test_the_worst_combination_just_meets_a_limit(street, fairness, direction, settings, limit):
    _, criteria = criteria_of(street, **settings)
    found = envelopes(criteria, direction, fairness)
    replay = replay_corners(street._feeder, criteria, found)
    assert (found.status, found.limit) == ("converged", limit)
    assert -0.2 < worst_anywhere(street, criteria, found) < 0.05
    assert replay.confirmed
    assert replay.corners == len(found.corners)
    assert replay.excess == pytest.approx(found.excess, abs=0.05)


def test_each_rule_is_best_by_its_own_measure(street):
    _, criteria = criteria_of(street, vmin=0.92, vmax=1.05)
    equal, total, fair = (
        envelopes(criteria, fairness=rule).export_kw for rule in ("equal", "total", "proportional")
    )
    assert np.ptp(equal) == 0
    assert equal.min() > fair.min() > total.min()
    assert total.sum() > fair.sum() > equal.sum()
    assert fair.prod() > max(equal.prod(), total.prod())


def test_everybody_at_their_limit_is_not_the_worst_case(street):
    _, criteria = criteria_of(street, vmin=0.9, vmax=1.05)
    found = envelopes(criteria)
    larger = replace(found, export_kw=1.1 * found.export_kw)
    everybody = replace(larger, corners=np.ones((1, 6)))
    assert replay_corners(street._feeder, criteria, everybody).confirmed
    assert not replay_corners(street._feeder, criteria, larger).confirmed


def test_envelopes_hold_ordinary_use_and_keep_to_the_cap(street):
    _, criteria = criteria_of(street, **WIDE)
    drawn_kw = -street._feeder.base.device_kva.real
    exports, imports = (envelopes(criteria, side, "total", 2.5) for side in ("export", "import"))
    assert (exports.limit, imports.limit) == ("max_kw", "max_kw")
    assert exports.import_kw == pytest.approx(drawn_kw)
    assert list(exports.export_kw) == [2.5] * 6
    assert imports.import_kw == pytest.approx(np.maximum(drawn_kw, 2.5))
    assert not imports.export_kw.any()


def test_other_loads_follow_their_own_models(street, monkeypatch):
    _, criteria = criteria_of(street, vmin=0.9, vmax=1.07)
    found = envelopes(criteria, customers=[2, 4])
    assert -0.2 < worst_anywhere(street, criteria, found) < 0.05
    monkeypatch.setattr(response, "DENSE_DEVICE_PHASES", 0)  # as on a large feeder
    assert envelopes(criteria, customers=[2, 4]).export_kw == pytest.approx(found.export_kw)


def test_a_generator_keeps_holding_its_voltage(small):
    body = """
    new load.a bus1=mid kv=12.47 kw=500
    new load.b bus1=far.1 phases=1 kv=7.2 kw=100
    new load.c bus1=far kv=12.47 kw=200
    new generator.dg bus1=far kv=12.47 kw=300 model=3 vpu=1 maxkvar=4000 minkvar=-4000
    """
    network, criteria = criteria_of(small(body, "set maxiterations=500"), vmax=1.02)
    found = envelopes(criteria, max_kw=5000)
    assert -0.2 < worst_anywhere(network, criteria, found) < 0.1


def test_ordinary_use_that_can_break_a_limit_is_reported(street):
    _, criteria = criteria_of(street, vmin=0.99)
    found = envelopes(criteria)
    assert (found.status, found.limit) == ("infeasible", "vmin")
    assert not found.export_kw.any()
    assert not replay_corners(street._feeder, criteria, found).confirmed


@pytest.mark.slow
def test_voltage_collapse_is_named(small):
    _, criteria = criteria_of(small("new load.a bus1=far kv=12.47 kw=500 kvar=0"), vmin=0.1)
    found = envelopes(criteria, "import", max_kw=1e6)
    assert found.limit == "no_convergence"
    assert 15_000 < found.import_kw[0] < 16_500


def test_a_voltage_that_peaks_inside_the_envelope_is_found(small):
    """Behind a reactance, the voltage rises with export and then falls."""
    path = small(
        "new reactor.x bus1=far bus2=end r=1 x=8\nnew load.a bus1=end kv=12.47 kw=1 kvar=0"
    )
    found = {}
    for vmax in (1.03, 1.05):
        network, criteria = criteria_of(path, vmin=0.95, vmax=vmax)
        found[vmax] = envelopes(criteria, max_kw=6000)
        assert worst_anywhere(network, criteria, found[vmax]) < 0.05
    assert (found[1.03].limit, found[1.05].limit) == ("vmax", "max_kw")
    assert found[1.03].export_kw[0] < 4000
    assert 0.3 < found[1.05].corners[0, 0] < 0.9


def test_each_step_of_a_horizon_has_its_own(street):
    horizon, granted = read_horizon(street._feeder, Study(hours=2, step="1h", vmin=0.9)), []
    for k, step in enumerate(horizon.problems()):
        criteria, opening = (
            PlanningCriteria(step.grid, step.limits),
            step_opening(horizon.timeline, k),
        )
        found = envelopes(criteria, customers=[2, 4])
        replay = replay_corners(horizon.timeline.steps[k], criteria, found, opening)
        assert -0.2 < replay.excess < 0.05
        granted.append(found.export_kw[0])
    assert abs(granted[0] - granted[1]) > 0.1


def test_bad_settings_are_named(street):
    _, criteria = criteria_of(street)
    for wrong, word in [
        ({"direction": "both"}, "direction"),
        ({"fairness": "best"}, "fairness"),
        ({"max_kw": 0}, "max_kw"),
        ({"customers": []}, "no customer"),
        ({"customers": [1, 1]}, "more than once"),
    ]:
        with pytest.raises(InputError, match=word):
            envelopes(criteria, **wrong)
