"""What the figures hold, checked against the tables that they are drawn from."""

import re
import subprocess
import sys
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import dssopf
from dssopf.report.plots import accuracy_against_time, places

pytest.importorskip("plotly")

LOAD = "new load.l bus1=far kv=12.47 kw=900 kvar=300\n"
PV = "new pvsystem.pv bus1=far kv=12.47 kva=500 pmpp=400 irradiance=1\n"


@pytest.fixture(scope="module")
def solved():
    return dssopf.validate(dssopf.solve("ieee13_pv"))


def traces(figure, name):
    return [trace for trace in figure.data if trace.name.startswith(name)]


def labelled(figure, key="y"):
    """The value at each point that has a label."""
    points = [t for t in figure.data if t.text is not None and t.name.startswith("Phase")]
    return {label: value for t in points for label, value in zip(t.text, t[key], strict=True)}


def strokes(shape):
    return re.findall(r"M([^L]+)L([^M]+)", shape.path)


def fault_of(call, *arguments, **options):
    with pytest.raises(dssopf.InputError) as caught:
        call(*arguments, **options)
    return caught.value


def test_profile_puts_each_node_at_its_distance_and_limited_voltage(solved):
    figure, nodes = solved.plot(), solved.voltages.merge(solved.buses, on="bus")
    names = nodes["bus"] + "." + nodes["node"].astype(str)
    assert labelled(figure) == dict(zip(names, nodes["limited_pu"], strict=True))
    assert labelled(figure, "x") == dict(zip(names, nodes["distance_km"], strict=True))
    assert [trace.y[0] for trace in traces(figure, "Limits")] == [0.95, 1.05]
    (before,) = traces(figure, "Before")
    assert set(before.y[np.isfinite(before.y)]) == set(nodes["limited_before_pu"])
    assert not traces(figure, "Outside")


def test_profile_joins_each_node_to_the_same_phase_of_its_parent(solved):
    nodes = solved.voltages.merge(solved.buses, on="bus")
    pairs = nodes.merge(nodes, left_on=["parent", "node"], right_on=["bus", "node"])
    for phase in (1, 2, 3):
        y = traces(solved.plot(), f"Phase {phase}")[0].y
        drawn = {frozenset(p) for p in pairwise(y) if np.isfinite(p).all()}
        ends = pairs.loc[pairs["node"] == phase, ["limited_pu_x", "limited_pu_y"]].to_numpy()
        assert drawn == set(map(frozenset, ends))


def test_profile_gives_a_split_phase_service_the_phase_that_feeds_it(small):
    service = """
        new transformer.t phases=1 windings=3 buses=[far.3 home.1.0 home.0.2]
        ~ kvs=[7.2 0.12 0.12] kvas=[25 25 25] xhl=2 xht=2 xlt=1.4
        new load.h bus1=home.1.2 phases=1 kv=0.24 kw=10"""
    figure = dssopf.validate(dssopf.power_flow(small(service))).plot()
    assert {"home.1", "home.2"} <= set(traces(figure, "Phase 3")[-1].text)
    assert not traces(figure, "Limits") and not traces(figure, "Before")


def test_profile_rings_the_violations_and_leaves_out_neutrals():
    validation = dssopf.validate(dssopf.solve("lv4wire", vmax=1.04))
    figure, broken = validation.plot(), validation.violations.query("unit == 'pu'")
    assert len(broken) and not any(name.endswith(".4") for name in labelled(figure))
    assert sorted(traces(figure, "Outside")[0].y) == pytest.approx(sorted(broken["value"]))
    assert traces(validation.plot("parity"), "Neutral")[0].x.max() < 0.1


def test_profile_shows_a_bus_with_a_limit_of_its_own(small, tmp_path):
    study = tmp_path / "study.toml"
    study.write_text("[buses.far]\nvmin = 0.97\n", "utf-8")
    figure = dssopf.validate(dssopf.solve(small(LOAD + PV), study=study)).plot()
    (own,) = traces(figure, "Own limit")
    assert (list(own.x), list(own.y)) == ([5.0], [0.97])


def test_a_feeder_without_lengths_or_coordinates_is_laid_out():
    validation = dssopf.validate(dssopf.power_flow("baranwu33"))
    assert labelled(validation.plot(), "x")["18.1"] == 17
    assert "Branches" in validation.plot().layout.xaxis.title.text
    figure = validation.plot("map")
    assert "schematic" in figure.layout.title.text
    assert len({end for shape in figure.layout.shapes for s in strokes(shape) for end in s}) == 33


def test_buses_without_coordinates_go_between_or_beside_those_with():
    buses = pd.DataFrame(
        {
            "bus": ["source", "a", "between", "b", "spur", "island"],
            "parent": [None, "source", "a", "between", "b", None],
            "x": [np.nan, 0, np.nan, 100, np.nan, np.nan],
            "y": [np.nan, 0, np.nan, 40, np.nan, np.nan],
        }
    )
    at, to_scale = places.positions(buses)
    assert to_scale and list(at[1:4]) == [0, 50 + 20j, 100 + 40j]
    assert np.isfinite(at).all() and len(set(at)) == 6 and abs(at[4] - at[3]) < 10


def test_map_draws_loops_and_dots_what_is_open_or_dead(small):
    body = """
        new line.loop bus1=src bus2=far linecode=oh length=9 units=km
        new line.spur bus1=far bus2=cut linecode=oh length=1 units=km"""
    figure = dssopf.validate(dssopf.power_flow(small(LOAD + body, "open line.spur 1"))).plot("map")
    dotted = [shape.line.dash == "dot" for shape in figure.layout.shapes for _ in strokes(shape)]
    assert sorted(dotted) == [False, False, False, True]
    assert len(traces(figure, "Buses without a supply")[0].x) == 1


def test_map_colours_each_bus_by_its_worst_value(solved):
    def colours(colour):
        return traces(solved.plot("map", colour=colour), "Buses")[0].marker.color

    by_bus, order = solved.voltages.groupby("bus"), solved.buses["bus"]
    furthest = by_bus["limited_pu"].agg(lambda pu: pu.iloc[abs(pu - 1).argmax()])
    assert list(colours("voltage")) == list(furthest[order])
    error_pu = by_bus["error_pu"].agg(lambda error: abs(error).max())[order]
    assert 10 ** colours("error") == pytest.approx(error_pu.to_numpy(), rel=1e-9, abs=1e-16)
    assert colours("loading").max() == solved.summary["max_loading_pct"]


def test_parity_and_errors_show_a_wrong_prediction(solved):
    claimed = solved.voltages[["bus", "node"]].assign(pu=solved.voltages["opendss_pu"] + 0.002)
    validation = dssopf.validate("ieee13_pv", solved.dispatch, voltages=claimed)
    (points,) = traces(validation.plot("parity"), "Voltage")
    assert points.y - points.x == pytest.approx(np.full(len(claimed), 0.002))
    (bars,) = validation.plot("errors").data
    assert bars.y.max() == len(claimed)
    assert bars.x[bars.y.argmax()] == pytest.approx(np.log10(0.002), abs=0.03)


def test_capability_draws_each_unit_within_its_ratings(solved):
    figure = solved.plot("capability")
    drawn = zip(traces(figure, "Allowed"), traces(figure, "In OpenDSS"), strict=True)
    for unit, (region, point) in zip(solved.dispatch.itertuples(), drawn, strict=True):
        assert (point.x[0], point.y[0]) == (unit.opendss_kvar, unit.opendss_kw)
        assert np.hypot(region.x, region.y).max() == pytest.approx(unit.rated_kva)
        assert (region.y.min(), region.y.max()) == pytest.approx((unit.min_kw, unit.max_kw))
    assert not traces(figure, "Asked")


def test_many_units_share_one_circle(small):
    units = "".join(PV.replace(".pv", f".pv{n}") for n in range(16))
    (points,) = traces(dssopf.validate(dssopf.solve(small(LOAD + units))).plot("capability"), "In")
    assert points.y == pytest.approx(np.full(16, 0.8))


def test_a_reopened_result_gives_the_same_figures(solved, tmp_path):
    solved.save(tmp_path)
    reopened = dssopf.load_result(tmp_path)
    for kind in ("profile", "map", "parity", "errors", "capability"):
        assert reopened.plot(kind).to_json() == solved.plot(kind).to_json()
        assert {trace.type for trace in reopened.plot(kind).data} <= {"scatter", "bar"}  # no WebGL


@pytest.mark.parametrize(
    ("kind", "options", "code", "words"),
    [
        ("profil", {}, "bad_setting", "did you mean 'profile'"),
        (None, {}, "bad_setting", "the kinds are profile"),
        ("map", {"color": "error"}, "bad_setting", "did you mean 'colour'"),
        ("map", {"colour": "red"}, "bad_setting", "voltage, error, loading or price"),
        ("profile", {"colour": "error"}, "bad_setting", "no option 'colour'"),
        ("profile", {"time_h": 3}, "bad_setting", "needs a horizon"),
        ("energy", {}, "nothing_to_plot", "needs a horizon"),
    ],
)
def test_a_wrong_kind_or_option_is_named(solved, kind, options, code, words):
    fault = fault_of(solved.plot, kind, **options)
    assert fault.code == code and words in fault.message


def test_without_predictions_or_units_there_is_nothing_to_plot():
    validation = dssopf.validate("ieee13", {"capacitor.cap1": {"states": "0"}})
    for kind in ("parity", "errors", "capability"):
        assert fault_of(validation.plot, kind).code == "nothing_to_plot"
    assert "predicted" in fault_of(validation.plot, "map", colour="error").message


def test_accuracy_against_time_leaves_out_those_without_an_answer():
    table = pd.DataFrame(
        {
            "seconds": [0.1, 2.0, None],
            "max_voltage_error_pu": [0.0, 1e-3, None],
            "validated": [True, False, False],
        },
        pd.Index(["a", "b", "c"], name="formulation"),
    )
    points = {t.name: (*t.text, *t.x, *t.y) for t in accuracy_against_time(table).data}
    assert points == {"Validated": ("a", 0.1, 1e-16), "Not validated": ("b", 2.0, 1e-3)}
    assert fault_of(accuracy_against_time, table.iloc[2:]).code == "nothing_to_plot"


@pytest.mark.slow
def test_without_plotly_tables_work_and_plots_name_the_extra(solved, tmp_path):
    solved.save(tmp_path)
    program = """
import sys
sys.modules["plotly"] = None
import dssopf
result = dssopf.load_result(sys.argv[1])
assert "Validated" in result._repr_html_()
for call in (result.plot, lambda: result.save(sys.argv[1], report=True)):
    try:
        call()
    except dssopf.InputError as fault:
        print(fault.code, "'plot'" in fault.message)
"""
    done = subprocess.run([sys.executable, "-c", program, tmp_path], capture_output=True, text=True)
    assert done.stdout.splitlines() == ["missing_extra True"] * 2, done.stderr


@pytest.mark.slow
def test_a_large_feeder_keeps_every_label_and_the_largest_errors(shared):
    validation = dssopf.validate(dssopf.power_flow(shared / "cases" / "ieee8500_pv.dss"))
    assert len(labelled(validation.plot())) == len(validation.voltages)
    (points,) = traces(validation.plot("parity"), "Voltage")
    assert len(points.x) <= 1500 and "of 8,531" in points.name
    assert abs(points.customdata).max() == validation.max_voltage_error_pu
