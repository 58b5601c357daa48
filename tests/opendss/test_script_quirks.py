"""Scripts that OpenDSS solves load, with a note or a warning; refusals name their cause."""

import logging
import sys
import time
from pathlib import Path

import pytest

import dssopf
from dssopf.cli.app import run_command
from dssopf.opendss import engine

FAULTS = Path(__file__).parents[1] / "feeders" / "faults"
TOWN = "new load.town bus1=far kv=12.47 kw=1400 pf=0.95\n"
pytestmark = pytest.mark.filterwarnings("ignore::dssopf.DssopfWarning")


def said(network):
    return " ".join(network.notes)


def edited(name, tmp_path, *replacements):
    text = (FAULTS / name).read_text()
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    (tmp_path / name).write_text(text)
    return tmp_path / name


@pytest.mark.parametrize(
    ("name", "objective", "value", "note"),
    [
        ("control_iterations_low", "losses", 129.569, "line 12: the controls had not settled"),
        ("uuids_line", "import", 702.838, "Uuids (1)"),
        ("late_base_frequency", "import", 30.2665, "at 50 Hz"),
    ],
)
def test_it_loads_with_a_note(name, objective, value, note):
    network = dssopf.load(FAULTS / f"{name}.dss")
    assert note in said(network)
    solution = dssopf.solve(network, control="none", objective=objective)
    assert solution.objective == pytest.approx(value, rel=1e-5)
    assert dssopf.validate(solution).validated


def test_lines_after_an_unsettled_solve_run_and_keep_their_numbers(tmp_path):
    more = ("\nSolve", "\nSolve\nNew Line.x bus1=b bus2=c linecode=none_such")
    with pytest.raises(dssopf.InputError, match="line 13: "):
        dssopf.load(edited("control_iterations_low.dss", tmp_path, more))


def test_a_late_base_frequency_does_not_reach_the_next_script(small):
    dssopf.load(FAULTS / "late_base_frequency.dss")
    assert "Hz" not in said(dssopf.load(small(TOWN)))


@pytest.mark.parametrize("ending", ["\nSolve", ""])
@pytest.mark.parametrize(
    "control", ["InvControl.vv mode=voltvar vvc_curve1=vv", "ExpControl.vv vreg=1 slope=20"]
)
def test_an_inverter_control_before_its_units(control, ending, tmp_path):
    changes = ("InvControl.vv mode=voltvar vvc_curve1=vv", control), ("\nSolve", ending)
    script = edited("invcontrol_first.dss", tmp_path, *changes)
    losses_kw = set()
    for _ in range(4):  # the fault depended on what the engine's memory held
        network = dssopf.load(script)
        losses_kw.add(round(network._feeder.base.losses_kw, 8))
        solution = dssopf.solve(network)
        assert solution.objective == pytest.approx(21.0803, rel=1e-5)
        assert dssopf.validate(solution).validated
    assert len(losses_kw) == 1
    assert ("before their inverters" in said(network)) == bool(ending)


def test_an_early_control_governs_units_defined_after_the_voltage_bases(tmp_path):
    second = "New PVSystem.pv2 bus1=a phases=3 kv=12.47 kva=1200 pmpp=1000\n"
    moved = (second, ""), ("Set maxcontroliter", second + "Set maxcontroliter")
    late = dssopf.load(edited("invcontrol_first.dss", tmp_path, *moved))._feeder.base
    usual = dssopf.load(FAULTS / "invcontrol_first.dss")._feeder.base
    assert late.device_kva == pytest.approx(usual.device_kva, abs=1)


@pytest.mark.parametrize(
    "command", ["distribute kw=100", "rephase startline=line.tail phasedes=2", "clone 2", "abort"]
)
def test_a_command_that_leaves_the_circuit_alone_is_skipped(command, small):
    assert f"{command.split()[0]} (1)" in said(dssopf.load(small(TOWN, command))).lower()


@pytest.mark.parametrize(
    ("after", "code", "words"),
    [
        ("distribute kw=9\nredirect distgenerators.dss", "reads_own_output", "written by"),
        ("clone 2\nset activeactor=2", "refused_command", "cloned circuits"),
        ("redirect my lines/l.dss", "file_not_found", 'quotes, as in redirect "my lines/l.dss"'),
        ("compile my lines/l.dss", "file_not_found", 'quotes, as in compile "my lines/l.dss"'),
        ("new pvsystem.p bus1=far kvarlimit=9", "script_error", "present name is kvarmax"),
        ("new pvsystem.p bus1=far\n~ pctPmpp=9", "script_error", "present name is %pmpp"),
        ("new generator.g bus1=far rneut=1", "script_error", "has dropped it"),
        ("edit pvsystem.p kvarlimit=9", "unknown_property", "present name is kvarmax"),
        (
            "new capacitor.c bus1=far conn=delta cmatrix=[5|-1 5|-1 -1 5]\n\nsolve",
            "engine_aborted",
            "line 10: capacitor.c has conn=delta and a cmatrix",
        ),
    ],
)
def test_a_refusal_names_its_cause(after, code, words, small, tmp_path):
    (tmp_path / "distgenerators.dss").write_text("! from an earlier run\n")
    with pytest.raises(dssopf.DssopfError) as caught:
        dssopf.load(small(TOWN, after))
    assert caught.value.code == code
    assert words in caught.value.message


def test_epri_s_options_for_threads_are_skipped(small):
    network = dssopf.load(small(TOWN, "set Num_SubCircuits=2 loadmult=0.5\nset ADiakoptics=yes"))
    assert "Set adiakoptics (1)" in said(network)
    assert network._feeder.base.device_kva[0].real == pytest.approx(-700)


def test_a_last_bus_that_is_only_the_earth(small):
    script = small(TOWN + "new reactor.r bus1=far bus2=star.0.0.0 r=900 x=900")
    assert dssopf.validate(dssopf.power_flow(script)).validated


def test_a_dispatch_that_sets_the_mode_is_said_to_reset_switches(tmp_path):
    (tmp_path / "theirs.dss").write_text("solve mode=snapshot\n")
    summary = dssopf.validate(FAULTS / "tie_left_open.dss", tmp_path / "theirs.dss").summary
    assert "set mode (it puts switches" in " ".join(summary["warnings"])


def regulator(bypass):
    return (
        "new transformer.reg buses=[far out] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.01\n"
        "new regcontrol.reg transformer=reg winding=2 vreg=125 ptratio=60\n"
        f"new line.bypass bus1=far bus2=out switch=yes\n{bypass}\n"
        "new line.on bus1=out bus2=end switch=yes\n"
        "new load.town bus1=end kv=12.47 kw=1400 pf=0.95"
    )


MISTAKES = {
    "bypass": (regulator(""), "closed bypass (line.bypass) shorts the two windings of transformer"),
    "losses": (
        TOWN + "new transformer.t buses=[mid far] conns=[delta wye] kvs=[12.47 12.47] xhl=1",
        "points to a mistake in the model",
    ),
    "fault": (TOWN + "new fault.f bus1=far.1 r=50", "a fault is applied in the base state: fault"),
    "dead": (TOWN + "new load.b bus1=fra\nnew load.c bus1=fra", "2 of 3 loads are cut off"),
    "no npts": (TOWN + "new loadshape.day mult=[1 2]", "line 7: loadshape.day holds no points"),
    "late npts": (TOWN + "new loadshape.day mult=[1 2] npts=2", "loadshape.day holds no points"),
    "prices": (TOWN + "new priceshape.p price=[1 2]", "priceshape.p holds no points"),
}


@pytest.mark.parametrize("case", MISTAKES)
def test_a_plain_mistake_gets_a_warning(case, small):
    body, words = MISTAKES[case]
    with pytest.warns(dssopf.DssopfWarning) as caught:
        dssopf.load(small(body))
    assert any(words in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "feeder",
    [regulator("open line.bypass 1"), regulator("disable line.bypass"), "ieee13", "ieee37"],
    ids=["open", "disabled", "ieee13", "open delta with a jumper"],
)
def test_a_sound_feeder_gets_none(feeder, small):
    assert not dssopf.load(small(feeder) if "new" in feeder else feeder)._feeder.warnings


@pytest.mark.parametrize("command", ["flow", "run", "run --hours 2", "batch --workers 1"])
@pytest.mark.slow
def test_each_command_shows_the_warning(command, small, tmp_path, capsys):
    word, *flags = command.split()
    if word == "batch":
        (tmp_path / "cases.csv").write_text("name,load_mult\nlow,0.5\n")
        flags += ["--scenarios", str(tmp_path / "cases.csv"), "--out", str(tmp_path / "out")]
    run_command([word, str(small(regulator(""))), *flags])
    assert "closed bypass" in " ".join(capsys.readouterr().out.split())


def long_run(tmp_path, steps, more=""):
    changes = ("number=2102400\nsolve", f"number={steps}\n{more}\nsolve")
    return edited("script_ends_in_long_run.dss", tmp_path, changes)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a fork")
def test_a_long_time_series_runs_once_and_shows_progress(tmp_path, caplog):
    import psutil

    def engine_seconds():
        return sum(psutil.Process(engine.start().process.pid).cpu_times()[:4])

    battery = "new storage.b bus1=town kv=11 kwrated=50 kva=50 kwhrated=1e6 state=discharging"
    dssopf.load("ieee13")
    started = engine_seconds()
    with caplog.at_level(logging.INFO, "dssopf.progress"):
        network = dssopf.load(long_run(tmp_path, 480_000, battery))
    once = engine_seconds() - started
    assert "of 2,000 h" in caplog.text
    assert dssopf.validate(dssopf.solve(network)).validated
    day = dssopf.solve(network, hours=2)
    assert dssopf.validate(day).validated
    (tmp_path / "cases.csv").write_text("name,load_mult\nlow,0.5\nhigh,1.1\n")
    dssopf.batch(network, tmp_path / "cases.csv", workers=1)
    time.sleep(0.1)
    assert engine_seconds() - started < 1.7 * once
