"""Horizons: shapes and profiles as OpenDSS reads them, and the script that replays them."""

import json

import numpy as np
import pandas as pd
import pytest
from dss import dss

import dssopf
from dssopf.cli.app import run_command

LOAD = "new load.l bus1=far kv=12.47 kw=2000 kvar=600"
PV = "new pvsystem.pv bus1=mid kv=12.47 pmpp=500 kva=600"
DEMAND = "new loadshape.demand npts=4 interval=1 mult=[0.3 0.5 1.0 0.4]"
SUN = "new loadshape.sun npts=4 interval=1 mult=[0 0.6 1.0 0.1]"
DAY = f"{DEMAND}\n{SUN}\n{LOAD} daily=demand\n{PV} daily=sun\n"
BATTERY = "new storage.b bus1=far kv=12.47 kwrated=300 kva=330 kwhrated=1000 %stored=50\n"


def run(path, **settings):
    validation = dssopf.validate(dssopf.solve(path, **{"hours": 4, "vmin": 0.9} | settings))
    validation.raise_if_invalid(max_voltage_error_pu=1e-6)
    return validation


def by_step(validation, key):
    return [step[key] for step in validation.summary["steps"]]


def drawn_kw(validation):
    """What the loads draw, less what the units give."""
    return np.subtract(by_step(validation, "import_kw"), by_step(validation, "losses_kw"))


def plain_import_kw(path, mode, step, start_hour, count):
    dss.Text.Command = f'redirect "{path}"'
    dss.Text.Command = f"set mode={mode} stepsize={step} number=1 hour={start_hour}"
    dss.Text.Command = "set controlmode=off tolerance=1e-10 maxiterations=100"
    found = []
    for _ in range(count):
        dss.ActiveCircuit.Solution.Solve()
        dss.ActiveCircuit.SetActiveElement("vsource.source")
        found.append(-dss.ActiveCircuit.ActiveCktElement.TotalPowers[0])
    return found


SHAPED = {
    "rounded to a point": f"{DEMAND}\n{LOAD} daily=demand",
    "held to an edge": f"{DEMAND} interpolation=edge\n{LOAD} daily=demand",
    "between hours": f"{DEMAND} interval=0 hour=[0 2 3.2 7]\n{LOAD} daily=demand",
    "with qmult": f"{DEMAND} qmult=[1 0 -1 0.5]\n{LOAD} daily=demand model=6",
    "in kW": f"new loadshape.s npts=3 mult=[900 20 400] useactual=yes\n{LOAD} pf=0.9 daily=s",
    "fixed and exempt": (
        f"{DEMAND}\n{LOAD} daily=demand status=fixed\nset loadmult=0.5\n"
        "new load.e bus1=mid.1.2 phases=1 conn=delta kv=12.47 kw=300 daily=demand status=exempt"
    ),
    "of units": (
        f"{DAY}new generator.g bus1=mid kv=12.47 kw=400 kvar=50 daily=demand\n"
        "new tshape.t npts=2 interval=2 temp=[25 60]\n"
        "new xycurve.c npts=2 xarray=[25 75] yarray=[1 0.8]\n"
        "edit pvsystem.pv tdaily=t p-tcurve=c"
    ),
    "of sources": (
        f"{LOAD} model=2\nnew loadshape.v npts=3 mult=[1.02 0.99 1]\nedit vsource.source daily=v\n"
        "new isource.i bus1=mid amps=10 daily=v"
    ),
    "of storage that follows one": (
        f"{LOAD}\nnew loadshape.s npts=4 mult=[1 1 -0.5 0]\n{BATTERY}~ dispmode=follow daily=s"
    ),
}


@pytest.mark.parametrize("control", ["none", "q"])
@pytest.mark.parametrize("body", SHAPED.values(), ids=SHAPED)
def test_shapes_are_read_as_opendss_reads_them(small, body, control):
    path = small(body)
    validation = run(path, hours=5, step="30m", start_hour=1, control=control)
    expected_kw = plain_import_kw(path, "daily", "30m", 1, 10)
    assert validation.summary["import_kw"]["before"] == pytest.approx(np.mean(expected_kw))
    if control == "none":
        assert by_step(validation, "import_kw") == pytest.approx(expected_kw, rel=1e-7)
    assert by_step(validation, "time_h") == list(np.arange(1.5, 6.1, 0.5))
    error_kwh = validation.summary["max_energy_error_kwh"]
    assert error_kwh < 1e-3 if "storage" in body else error_kwh is None


@pytest.mark.parametrize("mode", ["yearly", "duty"])
def test_the_kind_of_shape_that_the_script_has_is_followed(small, mode):
    validation = run(small(f"{DEMAND}\n{LOAD} {mode}=demand"), control="none")
    assert validation.summary["horizon"]["shapes"] == mode
    assert drawn_kw(validation) == pytest.approx([600, 1000, 2000, 800])


def test_a_feeder_with_no_shape_is_told_so(small):
    validation = run(small(f"{DEMAND}\n{LOAD} yearly=demand\n{PV}"), shapes="daily")
    assert any("no element has a daily shape" in note for note in validation.summary["notes"])
    assert np.ptp(by_step(validation, "import_kw")) < 1e-3


def test_uncoupled_steps_match_single_snapshots(small):
    validation = run(small(DAY), objective="losses")
    for k, (demand, sun) in enumerate([(0.3, 0), (0.5, 0.6), (1.0, 1.0), (0.4, 0.1)]):
        alone = small(f"{LOAD}\n{PV} irradiance={sun}\nset loadmult={demand}", name=f"{k}.dss")
        best = dssopf.solve(alone, vmin=0.9).objective
        assert by_step(validation, "objective")[k] == pytest.approx(best, rel=1e-6)
    objective = validation.summary["objective"]
    assert objective["unit"] == "kWh"
    assert objective["opendss"] == pytest.approx(sum(by_step(validation, "objective")))


REPLACED = {
    "a generator with a shape in kW": (
        "new loadshape.s npts=2 mult=[100 300] useactual=yes\n"
        "new generator.g bus1=mid kv=12.47 kva=400 daily=s"
    ),
    "PV under an inverter control": (
        f"{SUN}\n{PV} daily=sun\nnew xycurve.c npts=2 xarray=[0.9 1.1] yarray=[1 -1]\n"
        "new invcontrol.c mode=voltvar vvc_curve1=c"
    ),
}


@pytest.mark.parametrize("body", REPLACED.values(), ids=REPLACED)
def test_units_that_need_a_stand_in_follow_the_schedule(small, body):
    validation = run(small(f"{LOAD}\n{body}"), objective="import")
    assert validation.dispatch["opendss_kw"].nunique() > 1
    assert validation.script.count("new generator") == 1


def test_loads_and_banks_follow_a_schedule_too(small):
    bank = "new capacitor.c bus1=far kv=12.47 kvar=600"
    table = run(small(DAY + bank), control="loads,capvars").dispatch
    assert list(table.query("element == 'load.l'")["opendss_kw"]) == pytest.approx(
        [300, 500, 1000, 400], abs=0.01
    )


def test_the_saved_script_gives_the_horizon_in_plain_opendss(small, tmp_path):
    path, out = small(DAY + BATTERY), tmp_path / "out"
    arguments = ["run", str(path), "--hours", "4", "--step", "30m", "--vmin", "0.9"]
    assert run_command([*arguments, "--out", str(out)]) == 0
    summary, result = json.loads((out / "summary.json").read_text()), dssopf.load_result(out)
    assert summary["controls"] == ["q", "storage"]
    assert summary["max_voltage_error_pu"] == pytest.approx(result.voltages["error_pu"].abs().max())
    for name in ("voltages", "currents", "dispatch"):
        assert pd.read_csv(out / f"{name}.csv").columns[0] == "time_h"

    dss.Text.Command = f'redirect "{path}"'
    dss.Text.Command = "new monitor.m element=line.tail terminal=2 mode=0"
    dss.Text.Command = f'redirect "{out / "dispatch.dss"}"'
    dss.Text.Command = "solve"
    circuit, far = dss.ActiveCircuit, result.voltages.query("bus == 'far' and node == 1")
    circuit.Monitors.Name = "m"
    assert circuit.Monitors.Channel(1) == pytest.approx(far["model_volts"], rel=1e-6)
    circuit.SetActiveElement("storage.b")
    stored_kwh = float(circuit.ActiveCktElement.Properties("kwhstored").Val)
    assert stored_kwh == pytest.approx(result.dispatch["model_kwh"].dropna().iloc[-1], abs=1e-3)

    with pytest.raises(dssopf.InputError, match="one snapshot"):
        dssopf.validate(path, out / "dispatch.csv")
    assert dssopf.validate(path, out / "dispatch.dss").script == result.script


def test_a_limit_that_cannot_be_met_is_named_with_its_time(small):
    solution = dssopf.solve(small(DAY), hours=4, vmin=0.985)
    validation = dssopf.validate(solution)
    assert solution.status == "infeasible" and "at 1 of 4 steps" in solution.message
    assert not validation.validated and set(validation.violations["time_h"]) == {3}


PROFILES = {
    "a row for each step": "load_mult\n0.2\n0.2\n0.6\n0.6\n",
    "a row for each hour": "Load Mult\n0.2\n0.6\n",
    "times from 0": "hour;load_mult\n0;0,2\n1;0,6\n2;9\n",
    "times of the ends": "time_h,load_mult\n0.5,0.2\n1,0.2\n1.5,0.6\n2,0.6\n",
    "a clock, and a title": "A winter day\n\ntime,load_mult\n00:00,0.2\n01:00,0.6\n",
    "finer than the steps": "load.l,time\n"
    + "".join(f"{x},{k / 4}\n" for k, x in enumerate([0.1, 0.3, 0.2, 0.2, 1, 0.2, 0.6, 0.6])),
    "by element": "L\n0.2\n0.6\n",
}


@pytest.mark.parametrize("text", PROFILES.values(), ids=PROFILES)
def test_a_table_replaces_the_scripts_shapes(small, tmp_path, text):
    (tmp_path / "day.csv").write_text(text)
    (tmp_path / "study.toml").write_text('hours = 2\nstep = "30m"\nprofiles = "day.csv"\n')
    solution = dssopf.solve(small(f"{DEMAND}\n{LOAD} daily=demand"), study=tmp_path / "study.toml")
    assert drawn_kw(dssopf.validate(solution)) == pytest.approx([400, 400, 1200, 1200])


def test_a_table_gives_sun_source_and_price(small):
    table = {"irradiance": [0.5, 1.0], "source_pu": [1.0, 1.03], "price": [0.1, 0.3]}
    path = small(f"{LOAD}\n{PV} irradiance=0.3")
    validation = run(path, hours=2, start_hour=7.25, profiles=pd.DataFrame(table), objective="cost")
    assert list(validation.dispatch["opendss_kw"]) == pytest.approx([250, 500], abs=1e-3)
    assert by_step(validation, "max_voltage_pu") == pytest.approx([1.0, 1.03], abs=4e-3)
    cost = np.dot(by_step(validation, "import_kw"), table["price"])
    assert validation.summary["objective"]["opendss"] == pytest.approx(cost)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"step": "15"}, "with a unit"),
        ({"step": "25m"}, "whole number of steps"),
        ({"hours": 0}, "from 1 to"),
        ({"hours": None, "step": "1h"}, "hours must be given with step"),
        ({"start_hour": -1}, "start_hour"),
        ({"prices_per_kwh": [1, 2, 3]}, "has 3 values, and the horizon needs 4"),
        ({"profiles": {"load_mult": [1, 1]}}, "has 2 values"),
        ({"profiles": {"load_mul": [1] * 4}}, "did you mean 'load_mult'"),
        ({"profiles": {"load.m": [1] * 4}}, "did you mean 'load.l'"),
        (
            {"profiles": {"load_mult": [1, None, 1, 1], "price": [1] * 4}},
            "row 2: load_mult is empty",
        ),
        ({"profiles": {"hour": [0, 1, 2], "load_mult": [1] * 3}}, "covers 0 to 3 h"),
        ({"profiles": {"hour": [0, 1, 3, 4], "load_mult": [1] * 4}}, "equal steps"),
        ({"profiles": {"price": [1] * 4}, "prices_per_kwh": [1] * 4}, "given twice"),
        ({"storage_end_pct": 120}, "from 0 to 100"),
        ({"max_tap_moves": -1}, "0 or more"),
        ({"start": "yesterday"}, "must be a Solution"),
        ({"profiles": {"time": [], "load_mult": []}}, "has no rows"),
        ({"profiles": {"time": ["0:00", "noon"], "price": [1, 1]}}, "row 2: time 'noon'"),
        ({"control": "p,q", "units": {"pv": {"min_kw": 100}}}, "at 1 h, no setpoint"),
    ],
)
def test_a_bad_setting_is_named(small, settings, words):
    with pytest.raises(dssopf.InputError, match=words):
        dssopf.solve(small(DAY), **{"hours": 4} | settings)


def test_a_step_that_opendss_cannot_solve_is_named(small):
    path = small(f"{LOAD} vminpu=0 vlowpu=0")
    with pytest.raises(dssopf.EngineError, match="at 2 h"):
        dssopf.solve(path, hours=2, profiles={"load_mult": [1, 100]})


def test_a_generator_that_holds_its_voltage_follows_the_load(small):
    unit = "new generator.g bus1=far kv=12.47 kw=300 model=3 vpu=1 maxkvar=3000 minkvar=-3000"
    path = small(f"{LOAD}\n{unit}", after="set maxiterations=200\nsolve")
    validation = run(path, hours=2, profiles={"load_mult": [0.3, 0.6]}, control="none")
    far = validation.voltages.query("bus == 'far'")
    assert list(far["opendss_pu"]) == pytest.approx([1] * 6, abs=1e-6)


def test_what_has_no_effect_is_said(small):
    path = small(f"{LOAD}\nnew load.pump bus1=mid kv=12.47 kw=90 status=fixed\n{PV}")
    summary = run(path, profiles={"load_mult": [0.5] * 4}, max_tap_moves=1).summary
    assert summary["warnings"] == ["the profiles do not apply to load.pump: is the status fixed?"]
    assert "max_tap_moves has no effect, as no tap is a control" in summary["notes"]


@pytest.mark.parametrize("column", ["load_mult", "pvsystem.pv.irradiance"])
def test_a_batch_refuses_scenarios_that_a_profile_would_replace(small, column):
    profiles = {"load_mult": [1], "irradiance": [1]}
    with pytest.raises(dssopf.InputError, match=f"replace the scenarios' {column}"):
        dssopf.batch(small(DAY), {"name": ["a"], column: [0.5]}, hours=1, profiles=profiles)


REGULATED = f"""{DEMAND}
edit line.tail bus1=reg
new transformer.reg phases=3 buses=[mid reg] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
new regcontrol.reg transformer=reg winding=2 vreg=120 ptratio=60 band=2
new capacitor.c bus1=far kv=12.47 kvar=1200
new load.l bus1=far kv=12.47 kw=5000 kvar=1500 daily=demand
"""


@pytest.mark.parametrize("formulation", ["exact", "milp"])
@pytest.mark.slow
def test_moves_can_be_limited_or_priced(small, formulation):
    network = dssopf.load(small(REGULATED))
    start = network.regulators["tap"].iloc[0]

    def moves(**settings):
        solution = dssopf.solve(network, hours=4, formulation=formulation, **settings)
        validation = dssopf.validate(solution)
        validation.raise_if_invalid()
        table = validation.dispatch
        taps = abs(np.diff([start, *table["opendss_tap"].dropna()])).sum() / 0.00625
        steps = abs(np.diff([1, *table["opendss_states"].dropna().astype(int)])).sum()
        return round(taps), steps, validation.summary["objective"]["opendss"]

    taps, steps, free_kwh = moves()
    assert taps > 6 and steps > 1
    taps, steps, limited_kwh = moves(max_tap_moves=5, max_cap_moves=1)
    assert taps <= 5 and steps <= 1 and limited_kwh > free_kwh
    *still, still_kwh = moves(max_tap_moves=0, max_cap_moves=0)
    assert still == [0, 0] and still_kwh > limited_kwh
    assert moves(tap_move_cost=1e3, cap_move_cost=1e3) == (0, 0, pytest.approx(still_kwh))
    taps, steps, priced = moves(tap_move_cost=0.01, cap_move_cost=0.01)
    assert free_kwh < priced - 0.01 * (taps + steps) + 1e-6 and priced < free_kwh + 0.3


def test_live_controls_show_what_they_undo_at_each_step(small):
    solution = dssopf.solve(small(REGULATED), hours=4)
    moved = dssopf.validate(solution, controls="live").summary["live"]["moved"]
    assert {row["time_h"] for row in moved if row["element"] == "transformer.reg"} == {1, 2, 3, 4}


def test_the_summary_reads_without_contradiction(small, capsys):
    flags = ["--formulation", "lindistflow", "--vmin", "1.04"]
    for horizon in ([], ["--hours", "2"]):
        assert run_command(["run", str(small(DAY)), *flags, *horizon]) == 3
        text = capsys.readouterr().out
        assert "infeasible (no dispatch" in text
        assert "Solved" not in text and "Energy error" not in text
