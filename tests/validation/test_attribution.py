"""Each case has one known cause of error, and the attribution must find that one."""

import pytest

import dssopf

LOAD = "new load.town bus1=far kv=12.47 kw=4000 kvar=1800"
UNIT = "\nnew generator.g bus1=far kv=12.47 kw=400 kvar=0 kva=900"
DISPATCH = {"g": {"kw": 400, "kvar": 100}}


def assert_only(validation, cause):
    sources = dict(validation.summary["error_sources_pu"])
    assert next(iter(sources)) == cause
    assert validation.max_voltage_error_pu > 1e-5
    assert sources.pop(cause) == pytest.approx(validation.max_voltage_error_pu, rel=0.01)
    assert max(sources.values()) < 0.01 * validation.max_voltage_error_pu


def predicted_by(path):
    return dssopf.power_flow(path, DISPATCH).voltages


@pytest.mark.parametrize(
    ("true", "assumed", "cause"),
    [
        ("vminpu=0.99", "vminpu=0.5", "loads_outside_band"),
        ("vminpu=0.5 model=2", "vminpu=0.5 model=1", "load_approximation"),
        ("vminpu=0.5", "vminpu=0.5\nedit line.tail length=2.5", "network_approximation"),
    ],
)
def test_a_foreign_model_that_differs_in_one_thing(small, true, assumed, cause):
    voltages = predicted_by(small(f"{LOAD} {assumed}{UNIT}", name="assumed.dss"))
    assert_only(dssopf.validate(small(f"{LOAD} {true}{UNIT}"), DISPATCH, voltages=voltages), cause)


def test_a_unit_that_leaves_its_setpoint(small, tmp_path):
    feeder = small(f"{LOAD} vminpu=0.5{UNIT} vminpu=1.0")  # an impedance, below its band
    (tmp_path / "mine.dss").write_text("edit generator.g kw=400 kvar=100")
    validation = dssopf.validate(feeder, tmp_path / "mine.dss", voltages=predicted_by(feeder))
    assert "setpoint" in set(validation.violations["kind"])
    assert_only(validation, "units_off_setpoint")


def test_a_feeder_that_the_dispatch_alters_is_not_explained(small, tmp_path):
    feeder = small(f"{LOAD} vminpu=0.5{UNIT}")
    (tmp_path / "mine.dss").write_text("edit generator.g kvar=100\nset loadmult=0.9")
    validation = dssopf.validate(feeder, tmp_path / "mine.dss", voltages=predicted_by(feeder))
    assert_only(validation, "unexplained")


@pytest.mark.parametrize(
    ("load", "settings", "cause"),
    [
        ("model=1", {"formulation": "lindistflow"}, "network_approximation"),
        ("model=2", {"formulation": "socp", "load_model": "constant"}, "load_approximation"),
    ],
)
def test_our_own_approximations(small, load, settings, cause):
    solution = dssopf.solve(small(f"{LOAD} vminpu=0.5 {load}{UNIT}"), vmin=0.9, **settings)
    assert_only(dssopf.validate(solution), cause)


def test_an_inexact_relaxation_is_put_down_to_its_gap():
    validation = dssopf.validate(dssopf.solve("ieee13_pv", formulation="socp"))
    sources = validation.summary["error_sources_pu"]
    assert next(iter(sources)) == "relaxation_gap"
    assert sources["network_approximation"] == 0


def test_no_error_has_no_sources(small):
    feeder = small(LOAD + UNIT)
    for voltages in (predicted_by(feeder), None):
        assert (
            dssopf.validate(feeder, DISPATCH, voltages=voltages).summary["error_sources_pu"] == {}
        )
