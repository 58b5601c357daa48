"""Files that a release wrote must open in every later one. tests/stored/ never changes."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import dssopf

STORED = Path(__file__).parents[1] / "stored"
FEEDER, STUDY, RESULT = STORED / "feeder.dss", STORED / "study-1.toml", STORED / "result-1"
DAY_FEEDER, DAY_STUDY, DAY = (STORED / name for name in ("day.dss", "day-1.toml", "day-1"))
TABLES = ("voltages", "currents", "dispatch", "buses")
COST_PER_HOUR = 55.48437


@pytest.fixture(scope="module")
def fresh():
    return dssopf.validate(dssopf.solve(FEEDER, study=STUDY), controls="live")


def test_a_format_1_study_means_what_it_meant(fresh):
    assert fresh.validated
    assert fresh.summary["objective"]["opendss"] == pytest.approx(COST_PER_HOUR, abs=1e-3)
    assert fresh.dispatch.loc[0, ["kw", "kvar"]].tolist() == pytest.approx([300, 60], abs=1e-2)


def test_a_format_1_result_opens():
    result = dssopf.load_result(RESULT)
    result.raise_if_invalid(max_voltage_error_pu=1e-9)
    assert result.summary["objective"]["opendss"] == pytest.approx(COST_PER_HOUR)
    assert result.voltages["bus"].tolist() == ["src", "0650", "far"]
    assert result.dispatch["states"].dropna().tolist() == ["1 1"]
    assert "Validated" in result._repr_html_()


def test_a_format_1_result_gives_a_report(tmp_path):
    pytest.importorskip("plotly")
    dssopf.load_result(RESULT).save(tmp_path, report=True)
    assert "Voltage profile in OpenDSS" in (tmp_path / "report.html").read_text("utf-8")
    for path in RESULT.iterdir():
        assert (tmp_path / path.name).read_text() == path.read_text()


@pytest.mark.parametrize("name", ["dispatch.csv", "dispatch.dss"])
def test_a_format_1_dispatch_replays(name):
    predicted = {"voltages": RESULT / "voltages.csv", "currents": RESULT / "currents.csv"}
    validation = dssopf.validate(FEEDER, RESULT / name, study=STUDY, **predicted)
    validation.raise_if_invalid(max_voltage_error_pu=1e-9, max_current_error_a=1e-6)
    assert validation.summary["warnings"] == []


def paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in paths(item, prefix)}
    if not isinstance(value, dict) or prefix == "/details":  # each formulation's own
        return {prefix}
    return {path for key, item in value.items() for path in paths(item, f"{prefix}/{key}")}


def test_todays_result_keeps_every_key_and_column_of_format_1(fresh):
    stored = dssopf.load_result(RESULT)
    assert fresh.summary["format"] == 1
    assert paths(stored.summary) <= paths(fresh.summary)
    for name in TABLES:
        assert set(getattr(stored, name)) <= set(getattr(fresh, name))


def test_a_format_1_horizon_opens_and_gives_a_report(tmp_path):
    pytest.importorskip("plotly")
    result = dssopf.load_result(DAY)
    result.save(tmp_path, report=True)
    assert result.validated and result.summary["horizon"]["steps"] == 3
    assert "Stored energy" in (tmp_path / "report.html").read_text("utf-8")
    for path in DAY.iterdir():
        assert (tmp_path / path.name).read_text() == path.read_text()


def test_a_format_1_horizon_means_what_it_meant():
    stored = dssopf.load_result(DAY)
    fresh = dssopf.validate(dssopf.solve(DAY_FEEDER, study=DAY_STUDY), controls="live")
    given = dssopf.validate(
        DAY_FEEDER, DAY / "dispatch.csv", voltages=DAY / "voltages.csv", study=DAY_STUDY
    )
    given.raise_if_invalid(max_voltage_error_pu=1e-8)
    assert paths(stored.summary) <= paths(fresh.summary)
    for name in TABLES:
        assert set(getattr(stored, name)) <= set(getattr(fresh, name))
    cost = pytest.approx(stored.summary["objective"]["opendss"], abs=1e-3)
    assert [each.summary["objective"]["opendss"] for each in (fresh, given)] == [cost, cost]


def test_a_saved_result_reopens_exactly(fresh, tmp_path):
    fresh.save(tmp_path)
    reopened = dssopf.load_result(tmp_path)
    assert (reopened.summary, reopened.script) == (fresh.summary, fresh.script)
    for name in TABLES:
        tables = (getattr(each, name).fillna(float("nan")) for each in (reopened, fresh))
        pd.testing.assert_frame_equal(*tables, check_exact=True, check_dtype=False)


def test_a_newer_format_is_refused_before_its_keys_are_read(tmp_path):
    (tmp_path / "study.toml").write_text("format = 2\nnew_key = 1")
    (tmp_path / "summary.json").write_text(json.dumps({"format": 2}))
    words = "has format 2, and this dssopf reads format 1; upgrade dssopf"
    with pytest.raises(dssopf.InputError, match=words) as study:
        dssopf.solve(FEEDER, study=tmp_path / "study.toml")
    with pytest.raises(dssopf.InputError, match=words) as result:
        dssopf.load_result(tmp_path)
    assert study.value.code == result.value.code == "unknown_format"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("summary.json", '{"format": 1, "valid'),
        ("summary.json", '{"format": 1}'),
        ("summary.json", "[]"),
        ("voltages.csv", ""),
        ("voltages.csv", "bus;node;model_volts\nfar;1;7200,5\n"),
        ("buses.csv", None),
    ],
)
def test_a_damaged_result_is_named(tmp_path, name, text):
    folder = shutil.copytree(RESULT, tmp_path / "result")
    (folder / name).unlink()
    if text is not None:
        (folder / name).write_text(text)
    with pytest.raises(dssopf.InputError, match=name):
        dssopf.load_result(folder)
