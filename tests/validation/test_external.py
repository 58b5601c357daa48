"""Somebody else's dispatch and predictions, as tables and as OpenDSS commands."""

import pandas as pd
import pytest

import dssopf

BODY = """\
new transformer.reg phases=3 buses=[far out] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
new regcontrol.rc transformer=reg winding=2 vreg=120 ptratio=60
new transformer.svc phases=3 buses=[mid low] kvs=[12.47 0.48] kvas=[500 500] xhl=3
new load.town bus1=out kv=12.47 kw=2000 kvar=900 vminpu=0.7
new load.twin bus1=low kv=0.48 kw=50
new generator.g bus1=far kv=12.47 kw=400 kvar=30 kva=500
new generator.twin bus1=far kv=12.47 kw=10 kvar=0 kva=20
new pvsystem.pv bus1=mid kv=12.47 pmpp=600 kva=700
new capacitor.c bus1=far kv=12.47 numsteps=2 kvar=[150 150]
"""
CLEAN = """\
element,kw,kvar,tap,states
generator.g,,120.5,,
pvsystem.pv,450.25,-80,,
transformer.reg,,,1.0125,
capacitor.c,,,,1 0
"""
ROWS = {
    "G": {"kvar": 120.5},
    "PVSystem.PV": {"kw": 450.25, "kvar": -80},
    "reg": {"tap_position": 2},
    "c": {"states": [1, 0]},
}


@pytest.fixture
def network(small):
    return dssopf.load(small(BODY))


@pytest.fixture
def saved(tmp_path):
    def write(text, name="dispatch.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return write


def refusal(network, dispatch, **keywords):
    with pytest.raises(dssopf.InputError) as caught:
        dssopf.validate(network, dispatch, **keywords)
    return caught.value


def test_each_setting_is_delivered_and_an_empty_cell_leaves_its_own(network, saved):
    validation = dssopf.validate(network, saved(CLEAN))
    rows = validation.dispatch.set_index("element")
    assert validation.validated
    delivered = rows.loc[["generator.g", "pvsystem.pv"], ["opendss_kw", "opendss_kvar"]]
    assert delivered.to_numpy().ravel() == pytest.approx([400, 120.5, 450.25, -80])
    assert rows.loc["transformer.reg", ["opendss_tap", "tap_position"]].tolist() == [1.0125, 2]
    assert rows.loc["capacitor.c", "opendss_states"] == "1 0"


def test_every_form_of_a_dispatch_gives_the_same_commands(network, saved, tmp_path):
    expected = dssopf.validate(network, saved(CLEAN)).script
    frame = pd.read_csv(tmp_path / "dispatch.csv")
    frame.to_excel(tmp_path / "book.xlsx", index=False, startrow=2)
    european = (
        "Schaltplan März;;;;\r\n\r\n Element ;kW;KVAR;Tap;States\r\nG;;120,5;;\r\n;;;;\r\n"
        "pv;450,25;-80;;\r\nTransformer.REG;;;1,0125;\r\nc;;;;[1, 0]\r\n"
    )
    for form in (
        ROWS,
        [{"element": name, **row} for name, row in ROWS.items()],
        pd.DataFrame.from_dict(ROWS, orient="index"),
        frame,
        frame.set_index("element"),
        frame.to_dict("list"),
        frame.assign(Remarks="as agreed, 1,5 MW"),
        tmp_path / "book.xlsx",
        saved(european, "european.csv", "cp1252"),
        saved(CLEAN.replace(",", "\t"), "unicode.txt", "utf-16"),
        str(saved(CLEAN, "marked.csv", "utf-8-sig")),
    ):
        assert dssopf.validate(network, form).script == expected


def test_an_accent_is_found_however_it_is_stored(small):
    feeder = small("new generator.caf\xe9 bus1=far kv=12.47 kw=100 kva=200")
    validation = dssopf.validate(feeder, {"CAFE\u0301": {"kvar": 50}})
    assert validation.dispatch["element"].tolist() == ["generator.caf\xe9"]


def test_every_fault_of_a_table_is_named_at_once(network, saved):
    rows = {
        "generator.gg,,1,,": "unknown element 'generator.gg' (did you mean 'generator.g'?)",
        "g,,400,,": "generator.g is asked for 565.685 kVA, beyond its 500 kVA",
        "Generator.G,,1,,": "generator.g is a duplicate of row 3",
        "pv,601,,,": "pvsystem.pv is asked for 601 kW, outside its 0 to 600 kW",
        "twin,5,,,": "'twin' could be load.twin or generator.twin",
        "reg,,,8,": "transformer.reg has tap 8, outside its ratios 0.9 to 1.1",
        "svc,,,1.01,": "transformer.svc takes no tap, which needs a transformer with a RegControl",
        "c,,,,1": "capacitor.c has states '1', but needs a 0 or 1 for each step",
        "line.tail,5,,,": "line.tail takes no kw or kvar",
        "town,1 MW,,,": "kw '1 MW' is not a number",
        ",5,,,": "no element is named",
    }
    fault = refusal(network, saved("\n".join([CLEAN.split()[0], *rows])))
    assert fault.code == "bad_dispatch"
    for number, words in enumerate(rows.values(), 2):
        assert f"row {number}: {words}" in fault.message


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ({"element": ["g"], "kvars": [5]}, "unknown column 'kvars' (did you mean 'kvar'?)"),
        ({"name": ["g"], "kvar": [5]}, "no column 'element'"),
        ({"time_h": [1], "element": ["g"], "kvar": [5]}, "one snapshot"),
        ({"reg": {"tap": 1.05, "tap_position": 2}}, "leave one of them empty"),
        ({"c": {"kvar": 100, "states": "1 1"}}, "kvar or states, not both"),
        (None, "a network and a dispatch"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(network, table, words):
    assert words in refusal(network, table).message


@pytest.mark.parametrize("column", ["element", "kw", "kvar", "tap", "states"])
@pytest.mark.parametrize("tail", ["\nset loadmult=0", " enabled=no"])
def test_no_cell_can_add_a_command(network, column, tail):
    element = {"tap": "reg", "states": "c"}.get(column, "g")
    cell = {"element": "g", "states": "1 0"}.get(column, "1") + tail
    assert refusal(network, {"element": [element], column: [cell]}).code == "bad_dispatch"


def test_names_stay_text_in_a_spreadsheet_and_come_back(small, tmp_path):
    body = 'new line.spur bus1=far bus2="=1+1" linecode=oh length=1\n'
    body += 'new generator.<b>x bus1="=1+1" kv=12.47 kw=100 kva=200'
    network, out = dssopf.load(small(body)), tmp_path / "out"
    run = dssopf.validate(dssopf.solve(network), out=out)
    for name in ("voltages", "currents", "buses"):
        cells = pd.read_csv(out / f"{name}.csv", dtype=str).stack().dropna()
        assert "'=1+1" in set(cells)
        assert not cells.str.startswith("=").any()
    assert "=1+1" in set(dssopf.load_result(out).voltages["bus"])
    again = dssopf.validate(network, out / "dispatch.csv", voltages=out / "voltages.csv")
    assert again.summary["errors"][1] == run.summary["errors"][1]


@pytest.mark.parametrize(
    ("dispatch", "words"),
    [({"g": {}}, "sets nothing"), ({"reg": {"tap": 1.01}}, "between positions")],
)
def test_a_doubtful_dispatch_gets_a_warning(network, dispatch, words):
    (warning,) = dssopf.validate(network, dispatch).summary["warnings"]
    assert words in warning


@pytest.mark.parametrize(
    ("row", "settings", "kinds"),
    [
        ({"kw": 350}, {"units": {"g": {"max_kw": 300}}}, ["max_kw"]),
        ({"kvar": -50}, {"units": {"g": {"min_kvar": 0}}}, ["min_kvar"]),
        ({"kvar": 200}, {"min_pf": 0.95}, ["min_pf"]),
        ({"kvar": 131}, {"min_pf": 0.95}, []),
        ({"kvar": 50}, {"units": {"g": {"max_kw": 300}}}, []),  # kW is no control, and is unmoved
        ({"kvar": 50}, {"units": {"g": {"max_kw": 300}}, "control": "p,q"}, ["max_kw"]),
        ({"kw": 0, "kvar": 0}, {"units": {"g": {"min_kw": 100}}}, ["min_kw"]),
        ({"kw": 0, "kvar": 0}, {"units": {"g": {"min_kw": 100}}, "control": "p,commit"}, []),
    ],
)
def test_the_studys_bounds_are_limits_too(network, row, settings, kinds):
    assert dssopf.validate(network, {"g": row}, **settings).violations["kind"].tolist() == kinds


def test_the_objective_counts_a_unit_that_the_study_would_hold(network):
    settings = {"objective": "curtailment", "units": {"*": {"control": False}}}
    objective = dssopf.validate(network, {"pv": {"kw": 450}}, **settings).summary["objective"]
    assert objective["opendss"] - objective["before"] == pytest.approx(150, abs=1e-4)


COMMANDS = """\
! by hand
Edit Generator.G
~ kW=400 kvar=120.5
PVSystem.pv.%Pmpp=75.04166666666667
kvar=-80
Edit Transformer.reg wdg=2 tap=1.0125
BatchEdit Capacitor..* states=[1 0]
Solve
Show voltages
"""


def test_commands_give_what_the_table_gives(network, saved):
    table = dssopf.validate(network, saved(CLEAN))
    script = dssopf.validate(network, saved(COMMANDS, "mine.DSS", "utf-16"))
    assert script.validated
    assert script.summary["warnings"] == []
    pd.testing.assert_frame_equal(script.dispatch, table.dispatch, atol=1e-5)
    pd.testing.assert_frame_equal(script.voltages, table.voltages, atol=1e-5)


@pytest.mark.parametrize(
    ("commands", "kind", "where"),
    [
        ("edit generator.g kvar=100 kw=300", "setpoint", "generator.g"),  # kW recomputes kvar
        ("edit pvsystem.pv wattpriority=yes kvar=500", "setpoint", "pvsystem.pv"),
        ("edit generator.g kvar=400", "max_kva", "generator.g"),
        ("edit generator.g pf=0.7", "max_kva", "generator.g"),
        ("batchedit generator.^g$ kvar=(200 2 *)", "max_kva", "generator.g"),
        ("edit pvsystem.pv irradiance=1.1 pmpp=620", "max_kw", "pvsystem.pv"),
        ("edit transformer.reg wdg=2 tap=1.125", "max_tap", "transformer.reg"),
        ("open line.tail 1", "vmin", "far.1"),
    ],
)
def test_commands_are_classified_by_what_they_do(network, saved, commands, kind, where):
    found = dssopf.validate(network, saved(commands, "d.dss"), vmax=1.2).violations
    assert (kind, where) in zip(found["kind"], found["where"], strict=True)


@pytest.mark.parametrize(
    ("commands", "named"),
    [
        ("set loadmult=0.5", "set loadmult"),
        ("edit vsource.source pu=1.01", "vsource.source pu"),
        ("edit load.town kw=1500", "load.town kw"),
        ("new generator.extra bus1=far kv=12.47 kw=100", "new generator.extra"),
        ("edit transformer.reg wdg=1 tap=1.0125", "transformer.reg tap"),
        ("disable load.twin", "disable load.twin"),
    ],
)
def test_commands_that_alter_the_feeder_get_a_warning(network, saved, commands, named):
    warnings = dssopf.validate(network, saved(commands, "d.dss")).summary["warnings"]
    assert warnings == [f"the dispatch also alters the feeder: {named}"]


@pytest.mark.parametrize(
    ("commands", "words"),
    [
        ("\nedit generator.gg kvar=1", "line 2: unknown element 'generator.gg' (did you mean"),
        ("batchedit generator.dg.* kvar=1", "unknown element 'generator.dg.*'"),
        ("edit generator.g kw=400 kvar=400", "beyond its 500 kVA"),
        ("edit generator.g kvr=1", "unknown generator property 'kvr'"),
        ("redirect small.dss\nedit generator.g kvar=1", "builds a circuit"),
        ("solve mode=daily", "one snapshot"),
        ("new line.more bus1=far bus2=beyond linecode=oh", "adds nodes"),
        ("doscmd echo", "shell command"),
        ("! nothing", "holds no commands"),
    ],
)
def test_commands_that_are_no_dispatch_are_refused(network, saved, commands, words):
    assert words in refusal(network, saved(commands, "d.dss")).message


def test_predictions_in_any_unit_and_order_give_the_same_errors(network, saved):
    flow = dssopf.power_flow(network, ROWS)
    voltages = flow.voltages.assign(pu=flow.voltages["pu"] + 0.002, volts=None)
    currents = flow.currents.assign(amps=flow.currents["amps"] + 3)
    in_pu = voltages.drop(columns="volts")
    lettered = in_pu.assign(bus=in_pu["bus"].str.upper(), node=[" ABC"[n] for n in in_pu["node"]])
    european = saved("Spannungen\n" + lettered.to_csv(sep=";", decimal=","), "v.csv", "utf-16")
    for form in (in_pu, in_pu[::-1].set_index(["bus", "node"]), european):
        validation = dssopf.validate(network, ROWS, voltages=form, currents=currents)
        assert validation.voltages["error_pu"].to_numpy() == pytest.approx(0.002, abs=1e-7)
        assert validation.voltages["error_deg"].to_numpy() == pytest.approx(0, abs=1e-5)
        assert validation.currents["error_amps"].to_numpy() == pytest.approx(3, abs=1e-3)


def test_a_prediction_of_part_of_the_feeder_says_so(network):
    validation = dssopf.validate(network, ROWS, voltages={"bus": ["far"], "node": [1], "pu": [1]})
    assert validation.voltages["error_pu"].count() == 1
    assert "cover only the 1 predicted phase nodes, of 15" in validation.summary["notes"][-1]


@pytest.mark.parametrize(
    ("keyword", "table", "words"),
    [
        ("voltages", "bus,node,pu\nfarr,1,1", "unknown node 'farr.1' (did you mean 'far.1'?)"),
        ("voltages", "bus,node,pu\nfar,1,1\nFAR,a,1", "row 3: node far.1 is a duplicate"),
        ("voltages", "bus,node,v\nfar,1,1", "needs one of the columns"),
        ("voltages", "bus,node,pu\nfar,1,", "pu is empty"),
        ("voltages", "bus,node,pu\nfar,1,7100", "times the nominal voltage"),
        ("voltages", "bus,node,volts\nfar,1,7.1", "times the nominal voltage"),
        ("voltages", "bus,node,volts\nfar,1,12400", "times the nominal voltage"),
        ("currents", "element,conductor,amps\ntail,4,1", "has no terminal 1, conductor 4"),
        ("currents", "element,conductor,amps\ntail,1,-1", "cannot be -1"),
        ("currents", "element,conductor,amps\ntail,1,1\nline.tail,1,1", "is a duplicate"),
    ],
)
def test_a_prediction_that_could_be_misread_is_refused(network, saved, keyword, table, words):
    fault = refusal(network, ROWS, **{keyword: saved(table, "predicted.csv")})
    assert fault.code == "bad_prediction"
    assert words in fault.message
