"""Plots of a horizon, checked against its tables."""

import numpy as np
import pytest

import dssopf
from dssopf.report.page import report_html

pytest.importorskip("plotly")

DAY = """
new loadshape.demand npts=4 interval=1 mult=[0.3 0.5 1.0 0.4]
new load.l bus1=far kv=12.47 kw=3000 kvar=900 daily=demand
new storage.b bus1=far kv=12.47 kwrated=300 kva=330 kwhrated=1000 %stored=50
"""


def horizon(path):
    return dssopf.validate(
        dssopf.solve(path, hours=4, step="1h", control="p,q", vmin=0.9, vmax=1.2)
    )


@pytest.fixture
def day(small):
    return horizon(small(DAY))


def test_snapshots_show_the_step_nearest_its_limits_unless_told(day):
    lowest_pu = day.voltages.groupby("time_h")["limited_pu"].min()
    assert lowest_pu.idxmin() == 3
    for options, time_h in (({}, 3), ({"time_h": 1}, 1)):
        figure = day.plot(**options)
        assert figure.layout.title.text.endswith(f"at {time_h} h")
        assert min(t.y.min() for t in figure.data if t.text is not None) == lowest_pu[time_h]
    for wrong in (2.5, "3", True, float("nan")):
        with pytest.raises(dssopf.InputError, match="1 to 4 h, every 1 h"):
            day.plot("map", time_h=wrong)


def test_schedule_energy_and_envelope_follow_the_tables(day, tmp_path):
    day.save(tmp_path / "out")
    reopened, battery = dssopf.load_result(tmp_path / "out"), day.dispatch
    kw = reopened.plot("schedule").data[0]
    assert (kw.name, kw.line.shape, list(kw.x)) == ("storage.b", "vh", [0, 1, 2, 3, 4])
    assert kw.y[1:] == pytest.approx(battery["opendss_kw"].to_numpy(), abs=1e-6)
    assert kw.y[3] > 0 > kw.y[1]
    model, replayed = reopened.plot("energy").data
    assert model.y == pytest.approx(battery["model_kwh"].to_numpy() / 10)
    assert replayed.y == pytest.approx(battery["opendss_kwh"].to_numpy() / 10)
    low, high = (t for t in reopened.plot("envelope").data if t.name == "Lowest to highest")
    assert list(low.y[1:]) == [step["min_voltage_pu"] for step in day.summary["steps"]]
    assert list(high.y[1:]) == [step["max_voltage_pu"] for step in day.summary["steps"]]
    html = report_html(reopened)
    assert html.count("<figure class") == 11 and "over 4 h in 4 steps" in html


def test_many_units_are_summed_and_no_storage_has_no_energy(small):
    units = "".join(f"new pvsystem.pv{n} bus1=far kv=12.47 kva=60 pmpp=50\n" for n in range(9))
    validation = horizon(small(DAY[: DAY.index("new storage")] + units))
    kw = validation.plot("schedule").data[0]
    total_kw = validation.dispatch.groupby("time_h")["opendss_kw"].sum()
    assert kw.name == "pvsystem (sum of 9)" and np.allclose(kw.y[1:], total_kw)
    with pytest.raises(dssopf.InputError, match="no storage"):
        validation.plot("energy")


def test_a_pv_system_at_night_is_drawn_on_the_scale_of_its_rating(small):
    night = horizon(small(DAY + "new pvsystem.pv bus1=mid kv=12.47 kva=100 irradiance=0"))
    layout = night.plot("capability").layout
    assert (-50, 50) in (layout.yaxis.range, layout.yaxis2.range)
