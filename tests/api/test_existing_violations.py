"""Feeders that break their limits before anything is dispatched."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
from feeders import plain

import dssopf
from dssopf.cli.app import run_command

FAULTS = Path(__file__).parents[1] / "feeders" / "faults"
OVERLOADED = FAULTS / "least_violation_adds_overvoltage.dss"
# The far end sags to about 0.93 pu, and the trunk carries more than its 100 A.
SAGGING = """
edit line.trunk normamps=100
new load.far bus1=far kv=12.47 kw=4200 kvar=2000 vminpu=0.8
new pvsystem.pv bus1=mid kv=12.47 pmpp=300 kva=400
"""


@pytest.fixture
def sagging(small):
    return dssopf.load(small(SAGGING))


def tolerated(network, **settings):
    return dssopf.validate(dssopf.solve(network, existing_violations="tolerate", **settings))


def test_only_broken_limits_move_and_by_the_stated_margin(sagging):
    validation = tolerated(sagging)
    assert validation.validated
    nodes = validation.voltages
    low = nodes["limited_before_pu"] < 0.95
    assert 0 < low.sum() < len(nodes)
    assert np.allclose(nodes["vmin"][low], nodes["limited_before_pu"][low] - 0.001)
    assert (nodes["vmin"][~low] == 0.95).all() and (nodes["given_vmin"] == 0.95).all()
    assert (nodes["vmax"] == 1.05).all()

    rows = validation.summary["existing_violations"]
    currents = [row for row in rows if row["kind"] == "current"]
    assert len(rows) == low.sum() + len(currents) and len(currents) == 6
    assert all(row["moved_to"] == pytest.approx(row["value"] + 1) for row in currents)
    trunk = validation.currents.query("element == 'line.trunk'")
    assert (trunk["rating_amps"] == 100).all() and (trunk["limit_amps"] > 200).all()
    assert f"after moving {len(rows)} limits" in repr(validation)


@pytest.mark.parametrize("horizon", [{}, {"hours": 2, "profiles": {"load_mult": [0.3, 1.1]}}])
@pytest.mark.parametrize(
    "formulation", ["exact", "nlp", "sdp-bfm", "sdp-bim", "socp", "lindistflow", "milp"]
)
def test_every_formulation_validates_and_is_no_worse_than_the_base_state(
    sagging, formulation, horizon
):
    validation = tolerated(sagging, formulation=formulation, **horizon)
    assert validation.validated
    objective = validation.summary["objective"]
    assert objective["opendss"] < objective["before"]


def test_an_approximation_that_would_break_a_limit_is_moved_back_and_says_so():
    settings = {"formulation": "lindistflow", "objective": "import", "control": "q"}
    settings |= {"vmin": 0.995, "load_model": "bam"}
    network = dssopf.load("ieee13_pv")
    assert not dssopf.validate(dssopf.solve(network, **settings)).validated
    validation = tolerated(network, **settings)
    summary = validation.summary
    assert validation.validated and summary["status"] == "stalled"
    assert "moved back" in summary["message"] and summary["details"]["share_of_dispatch"] < 1
    assert summary["objective"]["opendss"] <= summary["objective"]["before"] + 1e-4


def test_each_step_tolerates_its_own_base_state(sagging):
    validation = tolerated(sagging, hours=2, profiles={"load_mult": [0.3, 1.0]})
    lowest = validation.voltages.groupby("time_h")["vmin"].min()
    assert lowest[1] == 0.95 and lowest[2] < 0.94
    assert {row["time_h"] for row in validation.summary["existing_violations"]} == {2}


def test_a_given_dispatch_may_not_make_a_tolerated_violation_worse(sagging):
    def judged(kvar):
        dispatch = {"pvsystem.pv": {"kvar": kvar}}
        return dssopf.validate(sagging, dispatch, existing_violations="tolerate")

    assert judged(100).validated
    assert "vmin" in set(judged(-250).violations["kind"])


@pytest.mark.slow
def test_a_batch_takes_the_setting_from_the_study_file(sagging, tmp_path):
    study = tmp_path / "study.toml"
    study.write_text('existing_violations = "tolerate"\ncurrent_limits = "all"\n')
    scenarios = {"name": ["low", "high"], "load_mult": [0.2, 1.0]}
    assert dssopf.batch(sagging, scenarios, study=study, workers=1)["validated"].all()


def test_all_enforces_what_opendss_calls_overloaded(small):
    path = small(
        "new transformer.t buses=[far lv] kvs=[12.47 0.48] kvas=[300 300] xhl=2\n"
        "new line.service bus1=lv bus2=shop linecode=oh length=0.01 units=km\n"
        "new load.a bus1=shop.1 phases=1 kv=0.277 kw=130 pf=1\n"
        "new load.b bus1=shop.2 phases=1 kv=0.277 kw=50 pf=1"
    )
    elements = plain.solved(path).PDElements
    loading = dict(zip(map(str.lower, elements.AllNames), elements.AllPctNorm(), strict=True))
    overloaded = {name for name, pct in loading.items() if pct > 100}
    assert "line.service" in overloaded

    network = dssopf.load(path)
    assert dssopf.validate(dssopf.solve(network)).validated
    found = dssopf.validate(dssopf.solve(network, current_limits="all")).violations
    assert {where.split()[0] for where in found["where"]} == overloaded
    currents = tolerated(network, current_limits="all").currents
    service = currents[currents["element"] == "line.service"]
    assert np.allclose(service["limit_amps"], 4 * (loading["line.service"] + 1), rtol=1e-6)


def advised(output):
    return [shlex.split(line)[1:] for line in output.splitlines() if line.startswith("    dssopf")]


def test_a_failed_run_blames_the_feeder_and_gives_commands_that_work(capsys):
    script = (FAULTS / "default_controls_freeze_taps.dss").as_posix()
    assert run_command(["run", script, "--control=q"]) == 3
    output = capsys.readouterr().out
    assert "NOT validated: the feeder as given breaks 3 limits; at worst, out." in output
    assert advised(output) == [
        ["run", script, "--control=q", "--existing-violations", "tolerate"],
        ["run", script, "--control", "q,taps"],
    ]
    assert [run_command(command) for command in advised(output)] == [0, 0]


def test_with_nothing_to_control_the_verdict_speaks_of_the_feeder_alone():
    validation = dssopf.validate(dssopf.solve(FAULTS / "nothing_to_control_overload.dss"))
    with pytest.raises(dssopf.ValidationError, match="existing_violations='tolerate'") as caught:
        validation.raise_if_invalid()
    assert "dispatch" not in str(caught.value) + validation.summary["message"]
    assert [entry["settings"] for entry in validation.summary["advice"]] == [
        {"existing_violations": "tolerate"}
    ]


def test_a_dispatch_that_breaks_a_sound_feeder_gets_no_such_advice():
    validation = dssopf.validate(OVERLOADED, {"roof": {"kvar": 200}}, current_limits="none")
    assert not validation.validated and validation.summary["advice"] == []
    assert "as given" not in repr(validation)


@pytest.mark.parametrize(
    ("arguments", "code", "status"),
    [
        (["run", "missing.dss"], "file_not_found", 2),
        (["run", "ieee13", "--vmin", "high"], "bad_usage", 2),
        (["flow", "ieee123", "--engine-timeout", "1e-4"], "engine_timeout", 4),
    ],
)
def test_with_json_a_fault_is_printed_as_json(capsys, arguments, code, status):
    assert run_command([*arguments, "--json"]) == status
    printed = capsys.readouterr()
    found = json.loads(printed.out)
    assert (found["error"]["code"], found["exit_status"]) == (code, status)
    assert found["error"]["message"] in printed.err and found["validated"] is False
