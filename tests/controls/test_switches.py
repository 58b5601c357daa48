"""Reconfiguration and restoration, against an enumeration in plain OpenDSS."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from feeders import plain

import dssopf
from dssopf.formulations import reconfiguration

# Two feeders from one source, and two ties. The first feeder is the more heavily loaded.
LOOPED = """\
clear
new circuit.looped bus1=src basekv=12.47 pu=1.02 r1=0.1 x1=0.5 r0=0.2 x0=0.9
new linecode.oh nphases=3 units=km r1=0.4 x1=0.42 r0=0.7 x0=1.3 c1={c} c0={c}
new line.a1 bus1=src bus2=a1 linecode=oh length=3 units=km
new line.a2 bus1=a1 bus2=a2 linecode=oh length=3 units=km
new line.a3 bus1=a2 bus2=a3 linecode=oh length=2 units=km
new line.b1 bus1={b} bus2=b1 linecode=oh length=2 units=km
new line.b2 bus1=b1 bus2=b2 linecode=oh length=2 units=km
new line.far bus1=a3 bus2=b2 linecode=oh length=1 units=km
new line.near bus1=a1 bus2=b1 linecode=oh length=6 units=km
new load.a1 bus1=a1 kv=12.47 kw=900 kvar=300 conn={conn}
new load.a2 bus1=a2 kv=12.47 kw=700 kvar=200 conn={conn}
new load.a3 bus1=a3 kv=12.47 kw=600 kvar=250 conn={conn}
new load.b1 bus1=b1 kv=12.47 kw=300 kvar=100 conn={conn}
new load.b2 bus1=b2 kv=12.47 kw=200 kvar=50 conn={conn}
{body}
set voltagebases=[12.47 0.48]
calcvoltagebases
{ties}
"""
OPEN_TIES = "open line.far 2\nopen line.near 2"
LINES = [f"line.{name}" for name in ("a1", "a2", "a3", "b1", "b2", "far", "near")]
EVERY_LINE = {"control": ["switches"], "switches": ["line.*"]}
RESTORING = EVERY_LINE | {"objective": "unserved", "outage": ["line.a1"]}


@pytest.fixture
def looped(tmp_path):
    def write(body="", ties=OPEN_TIES, c=9, conn="wye", b="src", name="looped.dss"):
        path = tmp_path / name
        path.write_text(LOOPED.format(body=body, ties=ties, c=c, conn=conn, b=b), "utf-8")
        return path

    return write


def validated(script, **settings):
    result = dssopf.validate(dssopf.solve(script, **settings))
    assert result.summary["validated"], result.summary["violations"]
    assert result.summary["max_voltage_error_pu"] < 1e-6
    return result


def operations(result):
    rows = result.summary["switching"]["operations"]
    return [f"{row['action']} {row['element']}" for row in rows]


def dark_loads(result):
    return sorted(row["load"] for row in result.summary["switching"]["dark_loads"])


def enumerated(script, vmin=0.95, outage=(), max_moves=99):
    """(unserved kW, losses) of every radial configuration that holds vmin, by plain OpenDSS."""
    found, lines = [], [line for line in LINES if line not in outage]
    for closed in itertools.product([True, False], repeat=len(lines)):
        states = dict(zip(lines, closed, strict=True))
        moves = sum(on == (line in ("line.far", "line.near")) for line, on in states.items())
        commands = [f"{'close' if on else 'open'} {line} 2" for line, on in states.items()]
        commands += [f"disable {line}" for line in outage]
        circuit = plain.solved(script, "\n".join(commands))
        pu = {bus.Name: abs(bus.puVoltages.view(complex)).min() for bus in circuit.Buses}
        live = {bus for bus, value in pu.items() if value > 0.1}
        carrying = sum(states.get(f"line.{x.Name}", 0) and x.Bus1 in live for x in circuit.Lines)
        if carrying == len(live) - 1 and min(map(pu.get, live)) >= vmin and moves <= max_moves:
            dark_kw = sum(load.kW for load in circuit.Loads if load.Name not in live)
            found.append((dark_kw, circuit.Losses[0] / 1e3))
    return sorted(found)


def open_lines(circuit):
    element = circuit.ActiveCktElement
    return {f"line.{x.Name}" for x in circuit.Lines if element.IsOpen(1, 0) or element.IsOpen(2, 0)}


def test_the_least_losses_are_those_of_an_enumeration(looped):
    result = validated(looped(), **EVERY_LINE)
    assert result.summary["status"] == "optimal"
    assert result.summary["objective"]["opendss"] == pytest.approx(enumerated(looped())[0][1])
    assert operations(result) == ["close line.far", "open line.a3"]
    assert result.summary["switching"]["open"] == ["line.a3", "line.near"]
    assert dark_loads(result) == []


@pytest.mark.parametrize(
    ("vmin", "max_moves"), [(0.9, None), (0.985, None), (0.985, 2), (0.995, 3)]
)
def test_a_restoration_serves_as_much_as_an_enumeration(looped, vmin, max_moves):
    result = validated(looped(), **RESTORING, vmin=vmin, max_switch_moves=max_moves)
    dark_kw, losses_kw = enumerated(looped(), vmin, ["line.a1"], max_moves or 99)[0]
    summary = result.summary
    assert summary["status"] == "optimal"
    assert summary["objective"]["opendss"] == summary["objective"]["model"] == dark_kw
    assert summary["losses_kw"]["opendss"] == pytest.approx(losses_kw, rel=1e-5)
    assert sum(row["kw"] for row in summary["switching"]["dark_loads"]) == dark_kw
    assert len(operations(result)) <= (max_moves or 99)


@pytest.mark.parametrize("settings", [EVERY_LINE, RESTORING | {"vmin": 0.985}])
def test_branch_exchange_finds_the_same_but_does_not_say_optimal(looped, monkeypatch, settings):
    listed = dssopf.solve(looped(), **settings)
    monkeypatch.setattr(reconfiguration, "list_all", lambda *_: None)
    searched = dssopf.solve(looped(), **settings)
    assert (listed.status, searched.status) == ("optimal", "stalled")
    assert searched.objective == pytest.approx(listed.objective)
    assert dssopf.solve(looped(), **settings, time_limit=60).status == "optimal"


@pytest.mark.parametrize(
    "control",
    [
        "new swtcontrol.{0} switchedobj=line.{0} switchedterm=1 normal={1} state={1}",
        "new swtcontrol.{0} switchedobj=line.{0} switchedterm=2 normal={1} state={1} lock=yes",
        "new fuse.{0} monitoredobj=line.{0} ratedcurrent=900 state=[{1} {1} {1}]",
        "new recloser.{0} monitoredobj=line.{0} phasetrip=900 groundtrip=900 normal={1} state={1}",
    ],
)
def test_a_switch_that_a_control_holds_stays_where_it_is_put(looped, control):
    states = {"far": "open", "near": "open", "a3": "close"}
    script = looped(ties="\n".join(control.format(*pair) for pair in states.items()))
    result = dssopf.validate(dssopf.solve(script, **EVERY_LINE), controls="live")
    assert result.summary["validated"]
    assert result.summary["max_voltage_error_pu"] < 1e-6
    assert operations(result) == ["close line.far", "open line.a3"]
    later = result.script + "set mode=snapshot controlmode=static\n"
    assert open_lines(plain.solved(script, later)) == {"line.a3", "line.near"}


def test_disabled_ties_are_switches_by_default(looped):
    ties = "disable line.far\nedit line.near enabled=no"
    result = validated(looped(ties=ties), objective="unserved", outage=["line.a3"])
    assert operations(result) == ["close line.far"]
    assert result.summary["objective"]["opendss"] == 0


def test_a_tie_through_a_bus_that_only_disabled_lines_have(looped):
    body = "\n".join(
        f"new line.{name} bus1={start} bus2={end} switch=yes enabled=no"
        for name, start, end in (("in", "b2", "cabinet"), ("out", "cabinet", "a3"))
    )
    settings = {"objective": "unserved", "outage": ["line.a3"], "switches": ["in", "out"]}
    result = validated(looped(body), **settings)
    assert sorted(operations(result)) == ["close line.in", "close line.out"]
    assert dark_loads(result) == []


@pytest.mark.parametrize(("c", "conn"), [(9, "wye"), (0, "delta")])
def test_a_part_that_the_script_leaves_dark_is_restored(looped, c, conn):
    body = "new transformer.t buses=[a3 lv] kvs=[12.47 0.48] kvas=[300 300] conns=[delta wye]\n"
    body += "new load.lv bus1=lv kv=0.48 kw=100\nnew pvsystem.pv bus1=lv kv=0.48 kva=50 pmpp=40"
    script = looped(body, ties=f"{OPEN_TIES}\ndisable line.a2", c=c, conn=conn)
    result = validated(script, objective="unserved", switches=["far", "near"], vmin=0.9)
    assert operations(result) == ["close line.far"]
    assert (result.summary["objective"]["before"], dark_loads(result)) == (1400, [])
    assert result.voltages.query("bus == 'lv'")["limited_pu"].between(0.9, 1.05).all()


def test_a_one_phase_tie_restores_a_lateral_and_no_single_phase_of_the_trunk(looped):
    body = """\
new line.tap bus1=a2.2 bus2=x.2 phases=1 length=1 units=km
new line.tie bus1=x.2 bus2=b2.2 phases=1 switch=yes
new line.fuse bus1=x.2 bus2=y.2 phases=1 switch=yes
new load.y bus1=y.2 phases=1 kv=7.2 kw=80"""
    script = looped(body, ties=f"{OPEN_TIES}\nopen line.tie 1")
    settings = {"objective": "unserved", "outage": ["line.a2"]}
    result = validated(script, **settings, switches=["line.tie", "line.tap", "line.fuse"])
    assert operations(result) == ["open line.tap", "close line.tie"]
    assert dark_loads(result) == ["load.a2", "load.a3"]
    assert operations(validated(script, **settings, switches=["line.tie"])) == []


def test_three_one_phase_switches_stand_in_for_one_line(looped):
    body = "\n".join(
        f"new line.t{k} bus1=a3.{k} bus2=b2.{k} phases=1 switch=yes enabled=no" for k in (1, 2, 3)
    )
    result = validated(looped(body), control=["switches"], switches=["line.t?", "line.a3"])
    assert operations(result) == ["open line.a3", *(f"close line.t{k}" for k in (1, 2, 3))]


def test_two_sources_are_never_left_in_parallel(looped):
    body = "new vsource.other bus1=other basekv=12.47 pu=1.02 angle={} r1=0.1 x1=0.5 r0=0.2 x0=0.9"
    meshed = validated(looped(body.format(0), ties="", b="other"), **EVERY_LINE)
    assert operations(meshed) == ["open line.a3", "open line.near"]
    shifted = validated(looped(body.format(30), b="other"), **EVERY_LINE)
    assert operations(shifted) == ["open line.a3", "close line.far"]
    lost = validated(
        looped(body.format(0), b="other"), objective="unserved", outage=["vsource.other"]
    )
    assert len(operations(lost)) == 1
    assert dark_loads(lost) == []


@pytest.mark.parametrize(("c", "conn"), [(9, "wye"), (0, "wye"), (0, "delta")])
@pytest.mark.parametrize("formulation", ["exact", "lindistflow"])
def test_an_outage_goes_with_any_control_and_its_units_trip(looped, formulation, c, conn):
    body = "\n".join(f"new pvsystem.{b} bus1={b} kv=12.47 kva=900 pmpp=700" for b in ("a1", "a3"))
    settings = {"outage": ["line.a2"], "control": ["q"], "formulation": formulation}
    result = dssopf.validate(dssopf.solve(looped(body, c=c, conn=conn), **settings))
    assert result.summary["validated"]
    assert result.summary["max_voltage_error_pu"] < (1e-6 if formulation == "exact" else 1e-3)
    assert result.dispatch["element"].tolist() == ["pvsystem.a1"]
    assert dark_loads(result) == ["load.a2", "load.a3"]
    assert any("1,300 kW" in warning for warning in result.summary["warnings"])


def test_other_controls_restore_more(looped):
    script = looped("new generator.g bus1=a2 kv=12.47 kw=100 kva=2000 kvar=0 maxkvar=1900")
    alone = validated(script, **RESTORING, vmin=0.985)
    helped = validated(script, **RESTORING | {"control": ["switches", "q"]}, vmin=0.985)
    assert helped.summary["objective"]["opendss"] == 0 < alone.summary["objective"]["opendss"]
    assert helped.summary["status"] == "optimal"


def test_with_other_controls_the_best_of_all_configurations_is_found(looped):
    body = "new pvsystem.pv bus1=a3 kv=12.47 kva=1200 pmpp=300"
    result = validated(looped(body), control=["switches", "q"], switches=["far", "a3"])
    each = [
        dssopf.solve(looped(body, f"open line.near 2\nopen line.{name} 2", name=f"{name}.dss"))
        for name in ("far", "a3")
    ]
    assert result.summary["status"] == "optimal"
    best = min(solution.objective for solution in each)
    assert result.summary["objective"]["opendss"] == pytest.approx(best, rel=1e-5)


def test_a_study_that_no_switching_satisfies_names_the_limits(looped):
    summary = dssopf.validate(dssopf.solve(looped(), **EVERY_LINE, vmin=1.005)).summary
    assert (summary["status"], summary["validated"]) == ("infeasible", False)
    assert summary["message"].startswith("no radial configuration")
    assert {row["kind"] for row in summary["violations"]} == {"vmin"}


@pytest.mark.parametrize(
    ("ties", "settings", "kinds"),
    [(OPEN_TIES, {"outage": ["line.a3"]}, {"supply", "moves"}), ("", {}, {"loop", "moves"})],
)
def test_too_few_moves_are_not_validated(looped, ties, settings, kinds):
    solution = dssopf.solve(looped(ties=ties), **EVERY_LINE, **settings, max_switch_moves=0)
    summary = dssopf.validate(solution).summary
    assert (summary["status"], summary["validated"]) == ("infeasible", False)
    assert {row["kind"] for row in summary["violations"]} <= kinds


@pytest.mark.parametrize("file", ["dispatch.csv", "dispatch.dss"])
@pytest.mark.parametrize("ties", [OPEN_TIES, "disable line.far\ndisable line.near"])
def test_validate_reads_the_switch_states_of_a_result(looped, tmp_path, file, ties):
    script = looped("new pvsystem.pv bus1=a1 kv=12.47 kva=90 pmpp=70", ties)
    first = validated(script, **RESTORING, vmin=0.985)
    first.save(tmp_path / "out")
    assert json.loads((tmp_path / "out/summary.json").read_text())["switching"]["dark_loads"]
    settings = {"objective": "unserved", "vmin": 0.985}
    if file.endswith("csv"):
        settings["outage"] = ["line.a1"]
    again = dssopf.validate(script, tmp_path / "out" / file, **settings)
    assert again.summary["validated"]
    assert again.summary["objective"]["opendss"] == first.summary["objective"]["opendss"]
    assert (operations(again), dark_loads(again)) == (operations(first), dark_loads(first))


def test_validate_judges_anybodys_switch_states(looped):
    def kinds(**closed):
        table = pd.DataFrame({"element": [f"line.{n}" for n in closed], "closed": closed.values()})
        return {row["kind"] for row in dssopf.validate(looped(), table).summary["violations"]}

    assert kinds(far=1, a3=0) == set()
    assert kinds(far=1) == {"loop"}
    assert kinds(a3=0) == {"supply"}
    with pytest.raises(dssopf.InputError, match=r"line.far.*closed"):
        kinds(far=0.5)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"formulation": "lindistflow"}, "lindistflow cannot"),
        ({"hours": 2}, "horizon"),
        ({"controllers": "active"}, "controllers active"),
        ({"certify": True}, "certify"),
        ({"switches": ["line.fra"]}, "line.far"),
        ({"switches": ["load.a1"]}, "only a line"),
        ({"outage": ["line.zz"]}, "outage"),
        ({"outage": ["vsource.source"]}, "no bus"),
        ({"max_switch_moves": -1}, "0 or more"),
    ],
)
def test_refusals_name_their_cause(looped, settings, words):
    with pytest.raises(dssopf.DssopfError, match=words):
        dssopf.solve(looped(), **EVERY_LINE | settings)


def test_a_users_commands_are_switching_in_a_study_of_switching(looped, tmp_path):
    commands = tmp_path / "commands.dss"
    commands.write_text("close line.far 2\nopen line.a2 1\nopen line.a3 1\n")
    summary = dssopf.validate(looped(), commands, objective="unserved").summary
    assert (summary["validated"], summary["objective"]["opendss"]) == (True, 700)
    summary = dssopf.validate(looped(), commands).summary
    assert {row["kind"] for row in summary["violations"]} == {"vmin"}


def test_an_outage_lasts_for_a_horizon(looped):
    body = "new storage.s bus1=a1 kv=12.47 kwrated=200 kva=250 kwhrated=800 %stored=50\n"
    body += "new loadshape.day npts=3 interval=1 mult=[0.5 1 0.8]\nbatchedit load..* daily=day"
    result = validated(looped(body, c=0, conn="delta"), outage=["line.a2"], hours=3)
    assert dark_loads(result) == ["load.a2", "load.a3"]
    imports_kw = [step["import_kw"] for step in result.summary["steps"]]
    assert sum(imports_kw) == pytest.approx(1400 * 2.3, rel=0.03)


def test_switching_goes_with_setpoints_by_phase_and_has_prices(looped):
    script = looped("new pvsystem.pv bus1=a3 kv=12.47 kva=1200 pmpp=300")
    settings = EVERY_LINE | {"control": ["switches", "q"], "per_phase": True}
    solution = dssopf.solve(script, **settings, max_switch_moves=2)
    assert dssopf.validate(solution).validated
    assert len(solution.prices) == 18
    with pytest.raises(dssopf.UnsupportedError, match="unserved"):
        _ = dssopf.solve(script, **RESTORING).prices


def test_an_outage_of_elements_that_controls_and_meters_watch(looped):
    body = """\
new transformer.reg buses=[a3 r] kvs=[12.47 12.47] kvas=[900 900] xhl=0.01
new regcontrol.reg transformer=reg winding=2 vreg=122 ptratio=60
new line.stub bus1=b2 bus2=end linecode=oh length=1 units=km
new monitor.stub line.stub 2"""
    result = validated(looped(body, c=0), outage=["transformer.reg", "line.stub"], control="none")
    assert result.voltages.query("bus in ('r', 'end')")["opendss_volts"].max() == 0


def test_a_restoration_that_cannot_meet_the_limits_is_no_blackout(looped):
    summary = dssopf.validate(dssopf.solve(looped(), **RESTORING, vmin=0.9, vmax=1.01)).summary
    assert (summary["status"], summary["objective"]["opendss"]) == ("infeasible", 0)
    assert {row["kind"] for row in summary["violations"]} == {"vmax"}


def test_a_load_on_a_phase_that_is_only_fed_back_is_dark():
    result = validated("ieee13", objective="unserved", outage=["transformer.reg2"], vmin=0, vmax=2)
    assert "load.671" in dark_loads(result)
    assert any("backfeed" in warning for warning in result.summary["warnings"])


def test_switches_that_are_no_control_get_a_note(looped):
    idle = validated(looped(), switches=["line.*"], control="none").summary["notes"]
    assert "switches has no effect, as no switch is a control" in idle
    assert not any("no effect" in n for n in validated(looped(), **EVERY_LINE).summary["notes"])


def test_a_rule_holds_a_switch(looped):
    result = validated(looped(), **EVERY_LINE, branches={"line.far": {"control": False}})
    assert "close line.far" not in operations(result)


def test_the_map_shows_the_steps_and_the_dark_loads(looped):
    pytest.importorskip("plotly")
    result = validated(looped(), **RESTORING, vmin=0.985)
    traces = {trace.name: trace for trace in result.plot("map").data}
    steps = [*traces["Switches to close"].text, *traces["Switches to open"].text]
    assert sorted(map(int, steps)) == list(range(1, len(operations(result)) + 1))
    assert len(traces[f"Loads left dark ({len(dark_loads(result))})"].x) == len(dark_loads(result))
    assert np.isfinite(traces["Out of service"].x).all()


@pytest.mark.slow
def test_the_33_bus_feeder_reaches_the_published_optimum():
    result = validated("baranwu33_ties")
    opened = [f"line.{name}" for name in ("7_8", "9_10", "14_15", "32_33", "25_29")]
    assert result.summary["switching"]["open"] == opened
    assert result.summary["objective"]["opendss"] == pytest.approx(139.551, abs=1e-3)
    assert result.summary["status"] == "stalled"
    assert [step.split()[0] for step in operations(result)] == ["close", "open"] * 4
