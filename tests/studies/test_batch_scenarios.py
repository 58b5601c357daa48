"""Reading, checking and sampling scenarios."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dssopf
from dssopf.studies import properties
from dssopf.studies.scenarios import commands, read_scenarios

BODY = """
new loadshape.day npts=2 interval=12 mult=[0.5 1]
new transformer.reg phases=3 windings=2 buses=[far out] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
new regcontrol.rc transformer=reg winding=2 vreg=120 band=2 ptratio=60
new load.shop bus1=mid kv=12.47 kw=900 kvar=300
new load.a.b_c bus1=out kv=12.47 kw=400 pf=0.9
new load.spare bus1=far kv=12.47 kw=50 enabled=no
new capacitor.bank bus1=far kv=12.47 numsteps=2 kvar=[150 150]
new pvsystem.roof bus1=far kv=12.47 pmpp=500 kva=600 irradiance=0.5
"""


@pytest.fixture
def network(small):
    return dssopf.load(small(BODY, after="set loadmult=0.5", source_pu=1.02))


def applied(network, **cells):
    table = {"name": ["x"], **{column: [value] for column, value in cells.items()}}
    return network.edited(commands(read_scenarios(table, network)[0], network))


def refusal(network, table):
    with pytest.raises(dssopf.InputError) as caught:
        read_scenarios(table, network)
    assert caught.value.code == "bad_scenarios"
    return caught.value.message


def test_shorthands_replace_the_scripts_values(network):
    edited = applied(network, load_mult=0.8, irradiance=0.9, source_pu=0.99)
    assert abs(edited.loads.loc["load.shop", "kw"]) == pytest.approx(0.8 * 900)
    assert edited.units.loc["pvsystem.roof", "max_kw"] == pytest.approx(0.9 * 500)
    assert edited.sources["emf_volts"].item() == pytest.approx(0.99 * 12470 / 3**0.5)


def test_an_empty_cell_leaves_its_setting(network):
    edited = applied(network, load_mult=None, irradiance=np.nan, **{"load.shop.kw": ""})
    pd.testing.assert_frame_equal(edited.loads, network.loads)
    pd.testing.assert_frame_equal(edited.units, network.units)


def test_an_element_wins_over_a_shorthand(network):
    edited = applied(network, **{"PVSystem.Roof.Irradiance": 0.4, "irradiance": 1})
    assert edited.units.loc["pvsystem.roof", "max_kw"] == pytest.approx(200)


def test_kw_does_not_undo_a_kvar_column_before_it(network):
    edited = applied(network, load_mult=1, **{"load.shop.kvar": 10, "load.shop.kw": 100})
    assert list(edited.loads.loc["load.shop", ["kw", "kvar"]].abs()) == pytest.approx([100, 10])


@pytest.mark.parametrize("cell", [1, 1.0, "1.0", True, "Yes", "on"])
def test_every_way_to_say_yes_enables(network, cell):
    assert "load.spare" in applied(network, **{"load.spare.enabled": cell}).loads.index


def test_values_of_every_kind_reach_the_engine(network):
    cells = {
        "regcontrol.rc.enabled": "no",
        "transformer.reg.tap": 1.025,
        "capacitor.bank.states": "1,0",
        "capacitor.bank.kvar": "[100 100]",
        "load.a.b_c.bus1": "MID.1.2.3",
        "load.a.b_c.model": 2,
        "load.a.b_c.daily": "day",
    }
    edited = applied(network, **cells)
    assert edited.regulators.loc["transformer.reg", "tap"] == pytest.approx(1.025)
    bank = edited.capacitors.loc["capacitor.bank"]
    assert (tuple(bank["states"]), bank["rated_kvar"]) == ((1, 0), pytest.approx(200))
    assert edited.loads.loc["load.a.b_c", "bus"] == "mid"


def test_a_spreadsheets_file_reads_as_the_plain_one(network, tmp_path):
    path = tmp_path / "s.csv"
    path.write_text("Name;Load Mult;Load.Shop.kW\r\n007;0,75;\r\nNA;;12,5\r\n", "utf-16")
    read = read_scenarios(path, network)
    assert read.names == ["007", "NA"]
    assert read.columns == {"load_mult": [0.75, None], "load.shop.kw": [None, 12.5]}


def test_all_faults_come_at_once(network):
    message = refusal(
        network,
        {
            "name": ["a", "a", ""],
            "loadmult": [1, 1, 1],
            "load.shp.kw": [1, 1, 1],
            "regcontrol.shop.vreg": [1, 1, 1],
            "lod.shop.kw": [1, 1, 1],
            "load.shop.kww": [1, 1, 1],
            "irradiance": [800, "sunny", 1],
        },
    )
    for part in (
        "row 2: the name 'a' is taken",
        "row 3: the scenario has no name",
        "did you mean 'load_mult'",
        "names load.shp, which the feeder lacks (did you mean 'load.shop'",
        "names regcontrol.shop, which the feeder lacks",
        "unknown class 'lod'",
        "no property of a load (did you mean 'kw'",
        "row 1: irradiance '800' must be in kW/m²",
        "row 2: irradiance 'sunny' is not a number",
    ):
        assert part in message


@pytest.mark.parametrize(
    ("cells", "part"),
    [
        ({"load.shop.kw": "5 kvar=3"}, "is not a number"),
        ({"load.shop.kw": "5\nnew load.extra bus1=mid"}, "is not a number"),
        ({"load.shop.daily": "day\nclear"}, "is not the name"),
        ({"load.shop.daily": "@lastfile"}, "is not the name"),
        ({"load.shop.bus1": "mid kw=1"}, "is not the name"),
        ({"loadshape.day.mult": "(file=other.csv)"}, "must be numbers"),
        ({"loadshape.day.csvfile": "other.csv"}, "cannot be set"),
        ({"pvsystem.roof.usermodel": "model.so"}, "cannot be set"),
        ({"load.shop.daily": "night"}, "names loadshape.night"),
        ({"load.shop.bus1": "nowhere.1"}, "names bus nowhere"),
        ({"load.shop.conn": "star"}, "must be one of wye"),
        ({"load.shop.model": 9}, "must be one of 1"),
        ({"load.shop.phases": 1.5}, "whole number"),
        ({"load.shop.enabled": "maybe"}, "yes or no"),
        ({"load.shop.pf": 0}, "not 0"),
        ({"load.shop.pf": 0.9, "load.shop.kvar": 5}, "not both"),
        ({"capacitor.bank.kvar": "300 300"}, "in brackets"),
        ({"transformer.reg.taps": 1.05}, "in brackets"),
        ({"transformer.reg.kva": 100}, "needs its winding"),
        ({"linecode.oh.r1": 1}, "would change nothing"),
        ({"source_pu": 12.47}, "per unit"),
        ({"load_mult": -1}, "negative"),
    ],
)
def test_a_cell_that_the_engine_would_misread_is_refused(network, cells, part):
    assert part in refusal(network, {"name": ["x"], **{c: [v] for c, v in cells.items()}})


def test_a_shorthand_without_effect_is_refused_and_a_partial_one_warns(small):
    fixed = "new load.pump bus1=far kv=12.47 kw=50 status=fixed"
    table = {"name": ["x"], "load_mult": [2]}
    message = refusal(dssopf.load(small(fixed)), table | {"irradiance": [1]})
    assert "no PVSystem" in message
    assert "every load is fixed" in message
    with pytest.warns(dssopf.DssopfWarning, match="load.pump$"):
        read_scenarios(table, dssopf.load(small(BODY + fixed)))


SCHEMA = """
import sys
from dss_python_backend import ffi, lib
sys.stdout.buffer.write(ffi.string(lib.DSS_ExtractSchema(lib.ctx_Get_Prime(), False)))
"""
KINDS = {  # by the start of the engine's name for the type; the first that fits
    "DoubleOn": {"number"},
    "Double": {"numbers", "several"},
    "Complex": {"numbers", "several"},
    "IntegerArray": {"states"},
    "Integer": {"whole"},
    "Boolean": {"switch"},
    "Enabled": {"switch"},
    "Bus": {"bus"},
    "Mapped": {"word"},
    "DSSObjectReference": {"name"},
    "": set(),
}


def test_property_kinds_are_the_engines():
    found = subprocess.run([sys.executable, "-c", SCHEMA], capture_output=True, check=True)
    schema, wrong = json.loads(found.stdout), []
    classes = {entry["name"].lower(): entry for entry in schema["classes"]}
    for kind in properties.CLASSES:
        enums = {e["id"]: e for e in schema["globalEnums"] + classes[kind].get("classEnums", [])}
        for entry in classes[kind]["properties"]:
            key, stored = entry["name"].lower(), entry["type"]
            takes = properties.takes(kind, key)
            if takes.kind == "barred":
                continue
            fits = next(kinds for start, kinds in KINDS.items() if stored.startswith(start))
            right = takes.kind in ({"number"} if stored == "Double" else fits)
            right &= not {"IsFilename", "SilentReadOnly"} & set(entry["flags"])
            if takes.kind == "word":
                enum = enums[entry["params"][1]]
                words = enum["values"] if "Int" in stored else enum["names"]
                words = {str(word).lower() for word in words + [1, 2, 3] * enum["hybrid"]}
                right &= set(takes.words) == words
            if takes.kind == "name":
                right &= takes.words == (entry["params"][1].lower(),)
            per_winding = stored.endswith("OnStructArray") and "ArrayOn" not in stored
            right &= properties.of_a_winding(kind, key) == per_winding
            wrong += [] if right else [f"{kind}.{key}: {stored}"]
    assert not wrong


def test_samples_follow_their_distributions():
    drawn = dssopf.sample_scenarios(
        4000,
        seed=3,
        load_mult=(0.5, 1.5),
        source_pu=stats.norm(1.02, 0.01),
        **{"load.spare.enabled": {"yes": 1, "no": 3, "never": 0}},
    )
    assert drawn["name"].is_unique
    assert stats.kstest(drawn["load_mult"], stats.uniform(0.5, 1).cdf).pvalue > 0.01
    assert stats.kstest(drawn["source_pu"], stats.norm(1.02, 0.01).cdf).pvalue > 0.01
    shares = drawn["load.spare.enabled"].value_counts(normalize=True).to_dict()
    assert shares == pytest.approx({"yes": 0.25, "no": 0.75}, abs=0.02)
    assert abs(drawn["load_mult"].corr(drawn["source_pu"])) < 0.05


def test_a_seed_fixes_the_draws_whatever_else_is_drawn():
    few = dssopf.sample_scenarios(5, seed=1, load_mult=(0, 1))
    many = dssopf.sample_scenarios(50, seed=1, irradiance=(0, 1), load_mult=(0, 1))
    pd.testing.assert_frame_equal(many[few.columns].head(5), few)
    assert not few.equals(dssopf.sample_scenarios(5, seed=2, load_mult=(0, 1)))
    assert (
        few["load_mult"][0] == 0.4479706865034917
    )  # or a later release could not resume such a batch


@pytest.mark.parametrize(
    ("count", "columns"),
    [
        (0, {"load_mult": (0, 1)}),
        (2.5, {"load_mult": (0, 1)}),
        (2, {}),
        (2, {"loadmult": (0, 1)}),
        (2, {"load_mult": (1, 0)}),
        (2, {"load_mult": [0.5, 1, 2]}),
        (2, {"load_mult": {1: -1}}),
        (2, {"load_mult": stats.norm(1, -1)}),
        (2, {"load_mult": "normal"}),
    ],
)
def test_a_bad_sample_is_refused(count, columns):
    with pytest.raises(dssopf.InputError) as caught:
        dssopf.sample_scenarios(count, **columns)
    assert caught.value.code == "bad_setting"
