"""The replay is the judge: what it confirms, and what it catches."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dss import dss

import dss_models
import dssopf

UNITS = """\
new load.town bus1=far kv=12.47 kw=2000 kvar=900 vminpu=0.7
new generator.g bus1=far kv=12.47 kw=400 kvar=0 kva=500
new pvsystem.pv bus1=mid kv=12.47 pmpp=600 kva=700
new storage.b bus1=mid kv=12.47 kwrated=200 kva=250 kwhrated=800 %stored=50
new capacitor.c bus1=far kv=12.47 numsteps=2 kvar=[150 150]
"""


@pytest.fixture(scope="module")
def solution():
    return dssopf.solve("ieee13_pv")


@pytest.fixture(scope="module")
def validation(solution):
    return dssopf.validate(solution)


def with_answer(solution, **changes):
    """The solution of a formulation that has a bug."""
    return replace(
        solution, _record=replace(solution._record, steps=[replace(solution._answer, **changes)])
    )


def test_an_exact_answer_is_validated(validation):
    assert validation.validated
    assert validation.violations.empty
    assert validation.max_voltage_error_pu < 1e-6
    assert validation.summary["warnings"] == []
    objective = validation.summary["objective"]
    assert objective["model"] == pytest.approx(objective["opendss"], rel=1e-6)
    assert objective["opendss"] < 0.8 * objective["before"]
    validation.raise_if_invalid(max_voltage_error_pu=1e-6, max_current_error_a=1e-2)


def test_a_wrong_prediction_is_caught(solution):
    state = solution._answer.state
    volts, amps = state.volts.copy(), state.amps.copy()
    volts[solution.network._grid.nodes.index["675.2"]] *= 1.01 * np.exp(1j * np.radians(2))
    wrong = dssopf.validate(
        with_answer(solution, state=replace(state, volts=volts, amps=amps * 1.1))
    )

    worst = wrong.voltages.loc[wrong.voltages["error_pu"].idxmax()]
    assert (worst["bus"], worst["node"]) == ("675", 2)
    assert worst["error_pct"] == pytest.approx(1, abs=1e-4)
    assert worst["error_deg"] == pytest.approx(2, abs=1e-4)
    errors = wrong.errors.set_index(["quantity", "unit"])
    size, count = worst["error_pu"], len(wrong.voltages)
    expected = [size, size / count, size / count**0.5]
    assert errors.loc["voltage", "pu"].tolist() == pytest.approx(expected, rel=1e-4)
    assert errors.loc[("current", "%"), "max"] == pytest.approx(10, abs=1e-2)
    assert "should agree with OpenDSS" in wrong.summary["warnings"][0]
    with pytest.raises(dssopf.ValidationError, match=r"voltage_error_pu is 0.01.*current_error_a"):
        wrong.raise_if_invalid(max_voltage_error_pu=1e-6, max_current_error_a=1)


def test_a_missed_setpoint_is_caught(solution):
    dispatch = solution._answer.dispatch
    kva = dispatch.kva.copy()
    kva[1] = 70 + 90j  # outside pv2's circle of 97.56 kVA, so the inverter gives up kW
    missed = dssopf.validate(with_answer(solution, dispatch=replace(dispatch, kva=kva)))

    assert not missed.validated
    (row,) = missed.violations.to_dict("records")
    assert (row["kind"], row["where"], row["limit"]) == ("setpoint", "pvsystem.pv2", 70)
    assert row["value"] == pytest.approx((97.56**2 - 90**2) ** 0.5, abs=1e-4)
    with pytest.raises(
        dssopf.ValidationError, match=r"pv2 is at 37.6.* kW \(asked for 70\)"
    ) as caught:
        missed.raise_if_invalid()
    assert (caught.value.code, caught.value.exit_status) == ("not_validated", 3)


def test_a_generator_past_its_rating_is_caught_though_the_engine_obeys(small):
    solution = dssopf.solve(small(UNITS))
    dispatch = solution._answer.dispatch
    is_generator = solution.network._grid.devices.kind[dispatch.devices] == "generator"
    kva = np.where(is_generator, 400 + 400j, dispatch.kva)
    past = dssopf.validate(with_answer(solution, dispatch=replace(dispatch, kva=kva)))
    assert past.violations[["kind", "where", "limit"]].values.tolist() == [
        ["max_kva", "generator.g", 500]
    ]


@pytest.mark.parametrize(("beyond_pu", "holds"), [(0.9e-4, True), (1.1e-4, False)])
def test_a_voltage_may_pass_its_limit_by_the_tolerance(solution, validation, beyond_pu, holds):
    for limit in (
        {"vmax": validation.summary["max_voltage_pu"] - beyond_pu},
        {"vmin": validation.summary["min_voltage_pu"] + beyond_pu},
    ):
        judged = dssopf.validate(solution.network, solution.dispatch, **limit)
        assert judged.validated == holds
        assert set(judged.violations["kind"]) == (set() if holds else set(limit))


def test_only_stated_ratings_are_enforced(small):
    network, dispatch = dssopf.load(small(UNITS)), {"g": {"kvar": 0}}
    free = dssopf.validate(network, dispatch)
    assert free.validated
    assert not free.currents["enforced"].any()
    amps = free.currents.query("element == 'line.tail'")["opendss_amps"].max()
    for share, holds in ((1.0009, True), (1.0011, False)):
        rated = network.edited(f"edit line.tail normamps={amps / share}")
        assert dssopf.validate(rated, dispatch).validated == holds
        assert dssopf.validate(rated, dispatch, current_limits="none").validated


def test_a_replay_that_does_not_converge_is_a_failure(small, tmp_path):
    network = dssopf.load(small(UNITS))
    with pytest.raises(dssopf.EngineError, match="does not converge on the replay") as caught:
        dssopf.validate(network, {"town": {"kw": 60_000}}, out=tmp_path / "out")
    assert caught.value.code == "no_convergence"
    assert not (tmp_path / "out").exists()
    assert dssopf.validate(network, {"town": {"kw": 1000}}).validated


def test_a_changed_script_is_reported_and_not_replayed(small):
    solution = dssopf.solve(small(UNITS))
    small(UNITS.replace("kw=2000", "kw=10"))
    with pytest.warns(dssopf.DssopfWarning, match="small.dss changed since"):
        validation = dssopf.validate(solution)
    assert validation.max_voltage_error_pu < 1e-6
    assert "changed since" in validation.summary["warnings"][0]


@pytest.fixture(scope="module")
def plain():
    """An engine that dssopf never touches."""
    dss.AllowChangeDir = False
    return dss.NewContext()


@pytest.mark.parametrize(
    ("feeder", "settings"),
    [
        ("ieee13_pv", {}),
        ("ieee13", {}),  # taps and capacitors, against the script's own RegControls
        ("lv4wire", {}),
        (None, {"objective": "import", "control": "p,q,caps"}),
        (None, {"control": "loads,capvars"}),
    ],
)
def test_the_saved_dispatch_gives_the_run_again(feeder, settings, plain, small, tmp_path):
    """In plain OpenDSS, and fed back to `validate` as a table and as commands."""
    script = dss_models.path(feeder) if feeder else small(UNITS, after="set mode=daily")
    network, out = dssopf.load(feeder or script), tmp_path / "out"
    run = dssopf.validate(dssopf.solve(network, **settings), out=out)

    plain.Text.Commands(["clear", "set defaultbasefrequency=60"])  # 50 Hz would outlive Clear
    for command in (f'redirect "{script}"', f'redirect "{out / "dispatch.dss"}"', "solve"):
        plain.Text.Command = command
    circuit = plain.ActiveCircuit
    volts = dict(zip(circuit.AllNodeNames, circuit.AllBusVmag, strict=True))
    rows = run.voltages
    in_plain = [volts[f"{bus}.{node}"] for bus, node in zip(rows["bus"], rows["node"], strict=True)]
    assert (abs(in_plain - rows["opendss_volts"]) / rows["base_volts"]).max() < 1e-8
    assert circuit.Losses[0] / 1e3 == pytest.approx(run.summary["losses_kw"]["opendss"], rel=1e-7)

    predicted = {"voltages": out / "voltages.csv", "currents": out / "currents.csv"}
    for name in ("dispatch.csv", "dispatch.dss"):
        again = dssopf.validate(network, out / name, **predicted, **settings)
        pd.testing.assert_frame_equal(again.voltages, run.voltages, check_exact=True)
        pd.testing.assert_frame_equal(again.currents, run.currents, check_exact=True)
        for key in ("validated", "violations", "errors", "import_kw", "warnings"):
            assert again.summary[key] == run.summary[key]
        assert again.summary["objective"] == run.summary["objective"] | {"model": None}


def test_a_power_flow_is_validated_on_agreement_alone():
    flow = dssopf.power_flow("ieee13")
    validation = dssopf.validate(flow)
    assert validation.validated
    assert validation.summary["max_voltage_pu"] > 1.05
    vars(flow)["_state"] = replace(flow._state, volts=flow._state.volts * 1.00001)
    assert "Does NOT agree" in repr(dssopf.validate(flow))


def test_an_error_bound_cannot_pass_without_a_prediction(solution):
    validation = dssopf.validate(solution.network, solution.dispatch)
    assert validation.max_voltage_error_pu is None
    assert validation.errors.empty
    with pytest.raises(dssopf.ValidationError, match="nothing was predicted"):
        validation.raise_if_invalid(max_voltage_error_pu=1)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"vmax": 1.1}, "has its own"),
        ({"controls": "q"}, "fixed or live"),
        ({"report": True}, "needs a folder"),
    ],
)
def test_a_setting_that_cannot_apply_is_refused(solution, keywords, words):
    with pytest.raises(dssopf.InputError, match=words):
        dssopf.validate(solution, **keywords)
