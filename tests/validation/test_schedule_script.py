"""A schedule that is written as OpenDSS commands."""

from pathlib import Path

import pytest

import dssopf
from dssopf.cli.app import run_command

STORED = Path(__file__).parents[1] / "stored"
FEEDER = """
new load.l bus1=far kv=12.47 kw=2000 kvar=600
new pvsystem.pv bus1=mid kv=12.47 pmpp=500 kva=600
new storage.b bus1=far kv=12.47 kwrated=300 kva=330 kwhrated=600 %stored=50
new capacitor.c bus1=far kv=12.47 kvar=300
"""
CLOCK = "set mode=daily stepsize=30m number=1\n"


def steps(*kws):
    return "".join(f"edit storage.b kw={kw}\nsolve\n" for kw in kws)


def test_our_own_schedule_brings_its_clock_and_profiles(small, tmp_path):
    path, profiles = small(FEEDER), {"load_mult": [0.1, 1.0, 0.4], "pvsystem.pv": [0, 1, 0.5]}
    time = {"hours": 1, "step": "20m", "start_hour": 6.5, "profiles": profiles}
    solution = dssopf.solve(path, control="q,storage,caps", cap_move_cost=1e-4, **time)
    run = dssopf.validate(solution, out=tmp_path / "run")
    schedule = tmp_path / "run" / "dispatch.dss"
    for settings in ({}, time):
        given = dssopf.validate(path, schedule, cap_move_cost=1e-4, **settings)
        assert given.validated and given.script == run.script and not given.summary["warnings"]
        assert given.summary["horizon"] == run.summary["horizon"]
        assert given.summary["objective"] == run.summary["objective"] | {"model": None}
        assert (
            given.dispatch["opendss_kwh"].dropna().tolist()
            == run.dispatch["opendss_kwh"].dropna().tolist()
        )
    assert run_command(["validate", str(path), f"--dispatch={schedule}", "--controls=live"]) == 0
    with pytest.raises(dssopf.InputError, match=r"solves 3 steps of 0\.333333 h .* study has 6"):
        dssopf.validate(path, schedule, hours=2)


def test_a_stored_schedule_gives_its_stored_figures():
    given = dssopf.validate(
        STORED / "day.dss", STORED / "day-1" / "dispatch.dss", storage_end_pct=40
    )
    stored = dssopf.load_result(STORED / "day-1")
    assert given.summary["losses_kw"]["opendss"] == pytest.approx(
        stored.summary["losses_kw"]["opendss"]
    )
    assert given.validated and given.dispatch["tap"].max() == stored.dispatch["tap"].max()


def test_anybodys_schedule_is_held_to_the_batterys_energy(small, tmp_path):
    path, schedule = small(FEEDER), tmp_path / "day.dss"
    schedule.write_text(CLOCK + steps(-200, 100))
    done = dssopf.validate(path, schedule, hours=1)
    assert done.validated and list(done.dispatch["opendss_kw"]) == pytest.approx([-200, 100])
    schedule.write_text("edit storage.b state=discharging\nsolve\n")
    kinds = set(dssopf.validate(path, schedule, hours=1).violations["kind"])
    assert kinds == {"energy", "end_energy"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CLOCK + steps(1, 2, 3), "solves 3 steps of 0.5 h"),
        (CLOCK + steps(1, 400), "at 1 h: storage.b is asked for 400 kW"),
        (CLOCK + steps(1) + "edit storage.c kw=1\nsolve", "line 4: unknown element"),
        (CLOCK + steps(1) + "set hour=7\nsolve", "line 4 moves the clock"),
        ("set mode=daily\nsolve", "number=1"),
        ("edit storage.b kw=5", "no Solve follows"),
    ],
)
def test_a_bad_schedule_is_named(small, tmp_path, text, words):
    (tmp_path / "day.dss").write_text(text)
    with pytest.raises(dssopf.InputError, match=words):
        dssopf.validate(small(FEEDER), tmp_path / "day.dss", hours=1)
