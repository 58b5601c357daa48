"""Several formulations on one problem, in one table."""

import pandas as pd
import pytest

import dssopf
from dssopf.formulations import FORMULATIONS
from dssopf.formulations.linear import lindistflow

BODY = """\
new load.town bus1=far kv=12.47 kw=3000 kvar=1500 model=2 vminpu=0.7
new generator.g bus1=far kv=12.47 kw=400 kvar=0 kva=900
new capacitor.c bus1=mid kv=12.47 kvar=300
"""


def test_each_row_is_that_formulations_own_run(small, tmp_path):
    network, out = dssopf.load(small(BODY)), tmp_path / "out"
    comparison = dssopf.compare(network, out=out, objective="import")
    table = comparison.table
    assert list(table.index) == list(FORMULATIONS)
    for name in ("exact", "lindistflow"):
        alone = dssopf.validate(dssopf.solve(network, formulation=name, objective="import"))
        objective = alone.summary["objective"]
        row = table.loc[name, ["objective_model", "objective_opendss", "max_voltage_error_pu"]]
        expected = [objective["model"], objective["opendss"], alone.max_voltage_error_pu]
        assert row.tolist() == pytest.approx(expected, rel=1e-6, abs=1e-9)
        assert dssopf.load_result(out / name).summary["formulation"] == name
    assert table.loc[["exact", "sdp-bfm", "lindistflow"], "exact"].tolist() == [True, True, False]
    assert (table["seconds"] > 0).all()
    saved = pd.read_csv(out / "compare.csv", index_col="formulation")
    pd.testing.assert_frame_equal(
        saved.drop(columns="reason"), table.drop(columns="reason"), check_dtype=False
    )


def test_one_that_does_not_apply_keeps_its_row_and_loses_its_old_folder(small, tmp_path):
    feeder, out = small(BODY), tmp_path / "out"
    dssopf.compare(feeder, formulation=["exact", "socp"], out=out)
    comparison = dssopf.compare(feeder, formulation="exact, socp", control="q,caps", out=out)
    row = comparison.summary["formulations"][1]
    assert (row["status"], row["validated"], row["violations"]) == ("not_applicable", False, None)
    assert row["reason"] == "it cannot move caps, so choose another control"
    assert list(comparison.validations) == ["exact"]
    assert sorted(path.name for path in out.iterdir()) == [".dssopf.json", "compare.csv", "exact"]
    assert "cannot move caps" in comparison._repr_html_()
    with pytest.raises(dssopf.InputError, match="holds a comparison"):
        dssopf.load_result(out)


@pytest.mark.parametrize(
    "fault", [dssopf.SolverError("solver_failed", "gave up"), MemoryError("gave up")]
)
def test_one_that_fails_costs_only_its_row(small, monkeypatch, fault):
    def build(*_):
        raise fault

    monkeypatch.setattr(lindistflow, "build", build)
    table = dssopf.compare(small(BODY), formulation="lindistflow,exact").table
    assert table["status"].tolist() == ["failed", "optimal"]
    assert table.loc["lindistflow", "reason"].endswith("gave up")


def test_a_horizon_is_compared_in_its_own_unit(small):
    feeder = small(BODY)
    once, day = (dssopf.compare(feeder, formulation="exact", hours=h) for h in (None, 3))
    assert [each.summary["objective"]["unit"] for each in (once, day)] == ["kW", "kWh"]
    ratio = day.table["objective_opendss"] / once.table["objective_opendss"]
    assert ratio["exact"] == pytest.approx(3)


def test_an_option_goes_to_those_that_have_it(small):
    table = dssopf.compare(small(BODY), formulation="exact,socp", load_model="constant").table
    assert table["status"].tolist() == ["optimal", "optimal"]
    assert table["exact"].tolist() == [True, False]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"formulation": "exact,scop"}, "did you mean 'socp'"),
        ({"vmaxx": 1.04}, "did you mean 'vmax'"),
        ({"units": {"h": {"max_kw": 1}}}, "nothing is named 'h'"),
    ],
)
def test_a_fault_in_the_problem_is_no_formulations(small, settings, words):
    with pytest.raises(dssopf.InputError, match=words):
        dssopf.compare(small(BODY), **{"formulation": "exact"} | settings)
