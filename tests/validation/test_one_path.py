"""A snapshot is a horizon of one step, and repair works on both."""

import pickle

import pandas as pd
import pytest

import dssopf

LINEAR = {"formulation": "lindistflow", "control": "p,q"}
LOAD = {"hours": 3, "profiles": pd.DataFrame({"load_mult": [0.3, 1.0, 0.98]})}


@pytest.fixture(scope="module")
def network():
    return dssopf.load("bus25")


def run(network, **settings):
    return dssopf.validate(dssopf.solve(network, **settings))


def test_a_horizon_of_one_step_gives_the_snapshots_tables(network):
    snapshot, step = run(network, **LINEAR), run(network, hours=1, **LINEAR)
    assert not snapshot.validated
    for name in ("voltages", "currents", "dispatch", "violations", "errors"):
        expected = getattr(snapshot, name)
        pd.testing.assert_frame_equal(getattr(step, name)[list(expected)], expected, atol=1e-3)


def test_repair_over_a_horizon_leaves_alone_the_steps_that_hold(network):
    broken, done = (run(network, repair=asked, **LOAD, **LINEAR) for asked in (False, True))
    assert set(broken.violations.time_h) == {2, 3}
    assert (done.validated, done.summary["status"]) == (True, "optimal")
    first, *_, last = done.summary["repair"]
    assert first["objective"] == pytest.approx(broken.summary["objective"]["opendss"])
    assert last["objective"] == pytest.approx(done.summary["objective"]["opendss"])
    assert (last["kept"], last["violations"]) == (True, 0)
    pd.testing.assert_frame_equal(*(v.dispatch.query("time_h == 1") for v in (broken, done)))


@pytest.mark.slow
def test_repair_keeps_the_energy_of_storage_that_couples_the_steps(network):
    unit = "new storage.s bus1=13 kv=4.16 kwrated=100 kva=100 kwhrated=300 %stored=50"
    network = network.edited(unit)
    settings = LOAD | LINEAR | {"control": "p,q,storage", "prices_per_kwh": [0.01, 0.04, 0.03]}
    broken, done = (run(network, repair=asked, **settings) for asked in (False, True))
    assert "vmin" in set(broken.violations.kind)
    assert done.validated
    stored_kwh = done.dispatch.opendss_kwh.dropna()
    assert stored_kwh.max() - stored_kwh.min() > 10
    assert stored_kwh.iloc[-1] >= 150 - 0.05


def test_a_step_that_cannot_be_repaired_does_not_spoil_the_others(network):
    profiles = pd.DataFrame({"load_mult": [1.0, 2.5]})
    done = run(network, repair=True, hours=2, profiles=profiles, **LINEAR)
    assert done.summary["status"] == "infeasible"
    assert set(done.violations.time_h) == {2}


def test_a_pickled_validation_holds_its_tables(network):
    validation = run(network, hours=2, control="p,q")
    copied = pickle.loads(pickle.dumps(validation))
    assert copied.summary == validation.summary
    pd.testing.assert_frame_equal(copied.voltages, validation.voltages)
