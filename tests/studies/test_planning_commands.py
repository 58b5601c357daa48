"""`hosting` and `envelopes` as a user meets them: settings, files, faults and exit statuses."""

import json
import pickle
import subprocess
import sys
import typing
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dssopf
from dssopf.api.keywords import EnvelopeKeywords, HostingKeywords
from dssopf.cli.app import run_command
from dssopf.files.geojson import looks_like_degrees
from dssopf.problem.planning import EnvelopeSettings, HostingSettings
from dssopf.problem.settings import declarations
from dssopf.studies.envelopes.allocation import EnvelopeProblem
from dssopf.studies.hosting import study as hosting_study
from dssopf.studies.hosting.capacity import HostingProblem
from dssopf.studies.planning.inputs import SHARED_KEYS

STORED = Path(__file__).parents[1] / "stored"
LOADS = """
new load.town bus1=mid kv=12.47 kw=1500 kvar=500
new load.farm bus1=far.2 phases=1 kv=7.2 kw=300 kvar=100
"""
DAY = LOADS + "new loadshape.day npts=3 interval=1 mult=[1 0.2 0.7]\nbatchedit load..* daily=day\n"
DEAD = (
    "new line.off bus1=far bus2=cut linecode=oh\nopen line.off 1\nnew load.lost bus1=cut kv=12.47\n"
)
IN_DEGREES = "setbusxy src x=-97.74 y=30.27\nsetbusxy mid x=-97.72 y=30.28"


def frames_match(first, second):
    pd.testing.assert_frame_equal(first.fillna(np.nan), second.fillna(np.nan), check_dtype=False)


@pytest.mark.parametrize(
    ("function", "keywords", "settings"),
    [
        (dssopf.hosting, HostingKeywords, HostingSettings),
        (dssopf.envelopes, EnvelopeKeywords, EnvelopeSettings),
    ],
)
def test_each_setting_is_a_typed_and_documented_keyword(function, keywords, settings):
    own = {declared.key for declared in declarations(settings)}
    assert set(typing.get_type_hints(keywords)) | {"controllers"} == own | set(SHARED_KEYS)
    assert own <= {line.strip() for line in function.__doc__.splitlines()}


def test_a_capacity_puts_opendss_on_the_limit(small):
    network = dssopf.load(small(LOADS))
    result = dssopf.hosting(network, buses=["FAR"], max_kw=50_000)
    (row,) = result.table.to_dict("records")
    assert (row["bus"], row["limit"], result.validated) == ("far", "vmax", True)
    unit = f"new generator.g bus1=far kv=12.47 kw={row['kw']} pf=1 vmaxpu=2"
    voltages = dssopf.validate(dssopf.power_flow(network.edited(unit))).voltages
    assert voltages["limited_pu"].max() == pytest.approx(1.05, abs=5e-5)


def test_each_option_reaches_the_study(small, tmp_path):
    network = dssopf.load(small(LOADS))

    def far(**settings):
        result = dssopf.hosting(network, **{"buses": "far", "max_kw": 9e4} | settings)
        result.raise_if_invalid()
        return result.table.iloc[-1]

    plain = far()
    assert far(pf=0.97).kw > plain.kw > far(buses={"far": {"vmax": 1.02}}).kw
    assert far(kind="load").limit == "vmin"
    assert far(max_voltage_change_pct=1).limit == "voltage_change"
    assert far(no_reverse_flow=True).kw == pytest.approx(1800, rel=0.02)
    assert far(max_kw=123.4567891).kw == 123.4567891
    file = tmp_path / "study.toml"
    file.write_text("vmax = 1.04\n[hosting]\nno_reverse_flow = true\n")
    assert far(study=file).limit == "reverse_flow"
    assert far(study=file, no_reverse_flow=False).kw == far(vmax=1.04).kw


def test_existing_violations_are_tolerated_by_default_and_it_says_so(capsys):
    assert run_command(["hosting", "ieee13", "--buses", "675"]) == 0
    assert "tolerated: the base state breaks 2 limits" in capsys.readouterr().out
    assert (
        "at 1 of the 1 buses"
        in dssopf.hosting("ieee13", buses="675", kind="load", vmin=0.99).summary["notes"][-1]
    )
    strict = dssopf.hosting("ieee13", buses=[675], existing_violations="fix")
    assert list(strict.table["kw"]) == [0]


def test_a_horizon_gives_each_bus_its_least_step(small):
    network = dssopf.load(small(DAY))
    result = dssopf.hosting(network, buses="mid,far", hours=3, max_kw=9e4)
    steps = [
        dssopf.hosting(network.edited(f"set loadmult={mult}"), buses="mid,far", max_kw=9e4).table
        for mult in (1, 0.2, 0.7)
    ]
    kw = np.array([step["kw"] for step in steps])
    assert result.validated and list(result.table["time_h"]) == list(kw.argmin(axis=0) + 1) == [
        1,
        2,
    ]
    assert list(result.table["kw"]) == pytest.approx(kw.min(axis=0), rel=1e-3)


@pytest.mark.slow
def test_active_controllers_answer_each_steps_load_before_any_limit_is_moved():
    network = dssopf.load("ieee13")
    settings = {"buses": "671", "vmax": 1.06, "hours": 2, "profiles": {"load_mult": [1.0, 0.1]}}
    held = dssopf.hosting(network, **settings)
    active = dssopf.hosting(network, controllers="active", **settings)
    assert held.validated and active.validated
    assert held.summary["existing_violations"] and not active.summary["existing_violations"]
    assert active.table["kw"][0] > held.table["kw"][0]


def test_envelopes_for_some_customers_at_each_step(small):
    result = dssopf.envelopes(small(DAY), customers="farm", hours=3)
    table = result.table
    assert result.validated and list(table["element"]) == ["load.farm"] * 3
    assert list(table["import_kw"]) == pytest.approx([300, 60, 210], rel=1e-6)
    light = dssopf.envelopes(small(LOADS, "set loadmult=0.2"), customers="load.farm")
    assert table["export_kw"][1] == pytest.approx(light.table["export_kw"][0], rel=1e-3)
    assert result.summary["replay"]["corners"] == result.replays["corners"].sum() >= 6


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["hosting", "--buses", "mid,fra,x*"], "nothing is named 'fra' (did you mean 'far'?)"),
        (["hosting", "--buses", "cut"], "no supply reaches 'cut'"),
        (["hosting", "--buses", ""], "names no bus"),
        (["hosting", "--pf", "0"], "pf must be"),
        (["hosting", "--max-kw", "inf"], "max_kw must be"),
        (["hosting", "--kind", "solar"], "generation, load"),
        (["hosting", "--workers", "0"], "workers must be"),
        (["hosting", "--geojson"], "longitude"),
        (["envelopes", "--customers", "twon"], "did you mean 'town'"),
        (["envelopes", "--customers", "lost"], "no supply reaches"),
        (["envelopes", "--step", "30m"], "hours must be given"),
    ],
)
def test_bad_input_is_named_before_any_work(small, tmp_path, capsys, monkeypatch, arguments, words):
    monkeypatch.delattr(HostingProblem, "capacities")
    monkeypatch.delattr(EnvelopeProblem, "envelopes")
    assert run_command([*arguments, str(small(LOADS + DEAD)), "--out", str(tmp_path / "o")]) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "o").exists()


def test_more_faults(small, tmp_path):
    with pytest.raises(dssopf.InputError, match="no live load"):
        dssopf.envelopes(small(""))
    with pytest.raises(dssopf.InputError, match="did you mean 'max_kw'"):
        dssopf.hosting(small(LOADS), maxkw=3)
    (tmp_path / "hosting.csv").write_text("mine")
    with pytest.raises(dssopf.InputError, match="dssopf did not write"):
        dssopf.hosting(small(LOADS), out=tmp_path)
    assert (tmp_path / "hosting.csv").read_text() == "mine"


@pytest.mark.parametrize(("factor", "words"), [(1.1, "vmax limit is broken"), (0.9, "takes more")])
def test_a_replay_that_disagrees_gives_exit_3(small, capsys, monkeypatch, factor, words):
    true = HostingProblem.capacities

    def wrong(problem, buses):
        found = true(problem, buses)
        return replace(found, kw=factor * found.kw)

    monkeypatch.setattr(HostingProblem, "capacities", wrong)
    assert run_command(["hosting", str(small(LOADS)), "--buses=far", "--max-kw=9e4"]) == 3
    assert words in capsys.readouterr().out


def test_envelopes_that_ordinary_use_breaks_give_exit_3(capsys):
    assert run_command(["envelopes", "lv4wire", "--vmin=0.9", "--vmax=1.1", "--json"]) == 3
    assert json.loads(capsys.readouterr().out)["steps"][0]["status"] == "infeasible"


def test_a_sample_or_all_are_replayed():
    network = dssopf.load("baranwu33")
    sample, every = (dssopf.hosting(network, verify=verify) for verify in ("sample", "all"))
    assert list(sample.table.query("replayed")["bus"]) == sample.summary["replay"]["buses"]
    assert len(sample.replays) == 16 and "a sample of 16 of the 33" in repr(sample)
    assert every.table["replayed"].all() and every.replays["confirmed"].all()


@pytest.mark.parametrize("job", ["hosting", "envelopes"])
def test_a_result_is_saved_and_reopened_whole(small, tmp_path, job):
    result = getattr(dssopf, job)(small(DAY, IN_DEGREES), hours=3, out=tmp_path / "first")
    reopened = dssopf.load_result(tmp_path / "first")
    assert type(reopened) is type(result) and reopened.summary == result.summary
    frames_match(reopened.table, pickle.loads(pickle.dumps(result)).table)
    reopened.save(tmp_path / "second")
    for file in (tmp_path / "first").iterdir():
        assert file.read_bytes() == (tmp_path / "second" / file.name).read_bytes(), file.name
    features = json.loads((tmp_path / "first" / f"{job}.geojson").read_text())["features"]
    geometry = {feature["properties"]["bus"]: feature["geometry"] for feature in features}
    assert geometry["mid"]["coordinates"] == [-97.72, 30.28] and geometry["far"] is None


@pytest.mark.parametrize(
    ("x", "y", "expected"),
    [
        ([151.2, 151.21, 0], [-33.8, -33.9, 0], True),
        ([0.1, 0.9], [0.2, 1.0], False),
        ([10.5, 80.5], [10, 60], False),
        ([10, 11], [10, 11], False),
        ([390872.6, 390880.1], [392887.3, 392890.0], False),
        ([np.nan], [np.nan], False),
    ],
)
def test_a_drawings_coordinates_are_not_taken_for_degrees(x, y, expected):
    assert looks_like_degrees(np.array(x, float), np.array(y, float)) == expected


@pytest.mark.parametrize("job", ["hosting", "envelopes"])
def test_format_1_still_opens_and_a_later_one_is_refused(job, tmp_path):
    stored = dssopf.load_result(STORED / f"{job}-1")
    fresh = getattr(dssopf, job)(STORED / "day.dss", hours=2, max_kw=9e4)
    assert stored.validated and stored.summary.keys() <= fresh.summary.keys()
    pd.testing.assert_frame_equal(
        stored.table.select_dtypes(float), fresh.table.select_dtypes(float), rtol=2e-3
    )
    assert stored.plot("map").data
    stored.summary["format"] = 2
    stored.save(tmp_path)
    with pytest.raises(dssopf.InputError, match="format"):
        dssopf.load_result(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("job", ["hosting", "envelopes"])
def test_the_report_keeps_a_name_as_text(small, tmp_path, job):
    odd = 'new line.odd bus1=far bus2="<i>x" linecode=oh\nnew load.<i>y bus1="<i>x" kv=12.47\n'
    result = getattr(dssopf, job)(small(DAY + odd), hours=3, out=tmp_path / "out", report=True)
    page = (tmp_path / "out/report.html").read_text("utf-8").partition("</main>")[0]
    assert page.count('class="plot"') == {"hosting": 3, "envelopes": 4}[job]
    assert "<i>" not in page + result._repr_html_() and "\\u003ci" not in page
    with pytest.raises(dssopf.InputError, match="did you mean 'map'"):
        result.plot("mpa")


@pytest.mark.slow
@pytest.mark.parametrize("pool", ["workers", "scheduler"])
def test_a_pool_gives_the_same_results(small, monkeypatch, request, pool):
    monkeypatch.setitem(hosting_study.BUSES_PER_TASK, "fixed", 2)
    where = {"workers": 2}
    if pool == "scheduler":
        distributed = pytest.importorskip("distributed")
        client = distributed.Client(processes=False, n_workers=2, dashboard_address=None)
        request.addfinalizer(client.close)
        where = {"scheduler": client}
    network = dssopf.load(small(DAY))
    for study, settings in ((dssopf.hosting, {"verify": "all"}), (dssopf.envelopes, {})):
        alone, spread = (study(network, hours=3, **settings, **each) for each in ({}, where))
        assert spread.validated and spread.table.equals(alone.table)
        assert spread.replays.equals(alone.replays)


@pytest.mark.slow
def test_the_hosting_command_imports_no_heavy_library(tmp_path):
    script = (
        "import sys; from dssopf.cli.app import run_command;"
        f"assert run_command(['hosting', 'ieee13', '--out', {str(tmp_path)!r}]) == 0;"
        "assert not {'pandas', 'cvxpy', 'plotly', 'scipy.optimize', 'jinja2'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_the_study_files_outage_applies(small, tmp_path):
    file = tmp_path / "study.toml"
    file.write_text('outage = ["line.tail"]')
    network = dssopf.load(small(LOADS))
    hosting, envelopes = dssopf.hosting(network, study=file), dssopf.envelopes(network, study=file)
    assert hosting.validated and list(hosting.table["bus"]) == ["src", "mid"]
    assert envelopes.validated and list(envelopes.table["element"]) == ["load.town"]
