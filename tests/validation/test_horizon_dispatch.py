"""Judging anybody's schedule over a horizon."""

import pytest

import dssopf
from dssopf.cli.app import run_command

DAY = """
new loadshape.demand npts=3 interval=1 mult=[0.3 1.0 0.4]
new loadshape.sun npts=3 interval=1 mult=[0 1.0 0.5]
new load.l bus1=far kv=12.47 kw=2000 kvar=600 daily=demand
new pvsystem.pv bus1=mid kv=12.47 pmpp=500 kva=600 daily=sun
new storage.b bus1=far kv=12.47 kwrated=300 kva=330 kwhrated=600 %stored=50
new capacitor.c bus1=far kv=12.47 kvar=300
"""


def table(element="b", time_h=(1, 2, 3), **columns):
    return {"time_h": list(time_h), "element": [element] * len(time_h), **columns}


def test_a_horizons_own_tables_give_the_figures_of_its_run(small, tmp_path):
    path, out, again = small(DAY), tmp_path / "run", tmp_path / "again"
    flags = ["--hours", "2", "--step", "20m", "--cap-move-cost", "0.01"]
    solving = ["--control", "q,storage,caps", "--out", str(out)]
    assert run_command(["run", str(path), *flags, *solving]) == 0
    files = [f"--{name}={out / name}.csv" for name in ("dispatch", "voltages", "currents")]
    assert run_command(["validate", str(path), *flags, *files, "--out", str(again)]) == 0
    run, given = dssopf.load_result(out), dssopf.load_result(again)
    assert given.script == run.script and given.summary["job"] == "validate"
    for key in ("steps", "horizon", "max_voltage_error_pu", "max_current_error_a"):
        assert given.summary[key] == run.summary[key]
    assert given.summary["objective"] == run.summary["objective"] | {"model": None}
    assert given.dispatch["opendss_kwh"].equals(run.dispatch["opendss_kwh"])


def test_energy_that_opendss_gives_from_an_empty_battery_is_a_violation(small):
    """An hour at 300 kW takes (300 + 3)/0.9 kWh of the 300 held. OpenDSS stops at the reserve."""
    validation = dssopf.validate(small(DAY), table(kw=[300, -300, -3]), hours=3)
    assert list(validation.dispatch["opendss_kw"]) == pytest.approx([300, -300, -3])
    [row] = validation.summary["violations"]
    assert not validation.validated and (row["kind"], row["time_h"]) == ("energy", 1)
    assert (row["value"], row["limit"]) == pytest.approx((300 - 303 / 0.9, 120))


def test_a_battery_must_end_at_its_target(small):
    network, schedule = dssopf.load(small(DAY)), table(kw=[-3, 87, -3])
    [row] = dssopf.validate(network, schedule, hours=3).summary["violations"]
    assert row["kind"] == "end_energy"
    assert (row["value"], row["limit"]) == pytest.approx((200, 300))
    assert dssopf.validate(network, schedule, hours=3, storage_end_pct=30).validated


def test_moves_are_counted_and_priced(small):
    network, schedule = dssopf.load(small(DAY)), table("c", states=["0", "1", "0"])
    free = dssopf.validate(network, schedule, hours=3, max_cap_moves=3)
    held = dssopf.validate(network, schedule, hours=3, max_cap_moves=2, cap_move_cost=10)
    assert free.validated and not held.validated
    assert held.violations[["kind", "value"]].to_numpy().tolist() == [["moves", 3]]
    kwh = [each.summary["objective"]["opendss"] for each in (free, held)]
    assert kwh[1] - kwh[0] == pytest.approx(30)


def test_stored_energy_is_drawn_without_a_model(small):
    pytest.importorskip("plotly")
    validation = dssopf.validate(small(DAY), table(kw=[-103, -3, -3]), hours=3)
    assert list(validation.plot("energy").data[0].y) == pytest.approx([65] * 3)


@pytest.mark.parametrize(
    ("schedule", "words"),
    [
        ({"element": ["b"], "kw": [1]}, "no column 'time_h'"),
        (table(time_h=(0, 1, 2), kw=[1, 1, 1]), "row 1: no step ends at '0'"),
        (table(time_h=(1, 1.5, 3), kw=[1, 1, 1]), "row 2: no step ends at '1.5'"),
        (table(time_h=(1, None, 3), kw=[1, 1, 1]), "row 2: no step ends at ''"),
        (table(time_h=(1, 3), kw=[1, 1]), "no row for 2 h"),
        (table(time_h=(1, 2, 3, 2), kw=[1] * 4), "row 4: storage.b is a duplicate"),
        (table(kw=[1, None, 1]), "storage.b at some steps, and not at 2 h"),
        (table("pv", kw=[100] * 3), "row 1: pvsystem.pv is asked for 100 kW, outside its 0 to 0"),
    ],
)
def test_a_bad_schedule_is_named(small, schedule, words):
    with pytest.raises(dssopf.InputError, match=words):
        dssopf.validate(small(DAY), schedule, hours=3)
