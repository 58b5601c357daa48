"""prices.csv, and the map of prices."""

from pathlib import Path

import pandas as pd
import pytest

import dssopf

STORED = Path(__file__).parents[1] / "stored"
FEEDER = STORED / "feeder.dss"


@pytest.mark.parametrize("settings", [{}, {"hours": 2}], ids=["snapshot", "horizon"])
def test_prices_are_saved_and_reopened(tmp_path, settings):
    solution = dssopf.solve("ieee13_pv", **settings)
    dssopf.validate(solution, out=tmp_path)
    reopened = dssopf.load_result(tmp_path).prices
    pd.testing.assert_frame_equal(reopened, solution.prices, check_exact=True, check_dtype=False)
    assert ("time_h" in reopened) == bool(settings)


def test_prices_are_not_worked_out_until_they_are_wanted(monkeypatch):
    pytest.importorskip("plotly")
    monkeypatch.setattr("dssopf.solving.prices.nodal_prices", lambda *_: pytest.fail("priced"))
    assert dssopf.validate(dssopf.solve(FEEDER)).plot("map").data


def test_a_folder_without_prices_opens_and_says_so(tmp_path):
    dssopf.validate(dssopf.solve(FEEDER), out=tmp_path)
    dssopf.validate(dssopf.power_flow(FEEDER), out=tmp_path)
    assert not (tmp_path / "prices.csv").exists()
    for folder in (tmp_path, STORED / "result-1"):
        with pytest.raises(dssopf.UnsupportedError, match="has no prices"):
            _ = dssopf.load_result(folder).prices


def test_stored_prices_mean_what_they_meant():
    stored = dssopf.load_result(STORED / "prices-1").prices
    fresh = dssopf.solve(FEEDER, objective="import").prices
    pd.testing.assert_frame_equal(stored, fresh, atol=1e-5, check_dtype=False)


def test_a_users_own_prices_file_stays_and_does_not_stop_the_run(tmp_path):
    tariff, text = tmp_path / "prices.csv", "price\n0.1\n0.3\n"
    tariff.write_text(text)
    solution = dssopf.solve(FEEDER, hours=2, profiles=tariff, objective="cost")
    with pytest.warns(dssopf.DssopfWarning, match="nodal prices are not saved"):
        dssopf.validate(solution, out=tmp_path)
    reopened = dssopf.load_result(tmp_path)
    assert tariff.read_text() == text and reopened.validated
    with pytest.raises(dssopf.UnsupportedError):
        _ = reopened.prices


def test_a_step_without_an_optimum_is_blank(small):
    script = small("new load.l bus1=far kv=12.47 kw=2000 vminpu=0.7")
    profiles = pd.DataFrame({"load_mult": [1.0, 4.0]})
    prices = dssopf.solve(script, hours=2, control="none", profiles=profiles).prices
    assert prices.groupby("time_h").per_kw.count().tolist() == [9, 0]


def test_the_map_shows_each_buss_price_and_is_in_the_report(tmp_path):
    pytest.importorskip("plotly")
    day = dssopf.validate(dssopf.solve("ieee13_pv", hours=2), out=tmp_path, report=True)
    marker = dssopf.load_result(tmp_path).plot("map", colour="price", time_h=2).data[0].marker
    furthest = day.prices.query("time_h == 2").per_kw.abs().max()
    assert (marker.cmin, marker.cmax) == pytest.approx((-furthest, furthest))
    assert "Nodal price" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(dssopf.InputError) as caught:
        dssopf.load_result(STORED / "result-1").plot("map", colour="price")
    assert caught.value.code == "nothing_to_plot"
