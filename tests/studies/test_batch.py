"""Batches on local processes and on Dask: their rows, their deaths and their resumption."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pandas as pd
import psutil
import pytest

import dssopf
from dssopf import pool
from dssopf.cli.app import run_command
from dssopf.studies import journal
from dssopf.studies.batch import plan_batch
from dssopf.studies.scenario_task import solve_scenario
from dssopf.studies.scenarios import Scenario

SCRIPT = """\
new circuit.town bus1=src basekv=12.47 pu=1.02 r1=0.1 x1=0.5 r0=0.2 x0=0.9
new line.trunk bus1=src bus2=mid r1=0.6 x1=0.8 r0=1.2 x0=2.6 length=1
new line.tail bus1=mid bus2=far r1=0.9 x1=1.3 r0=1.9 x0=3.9 length=1
new line.spur bus1=mid bus2=side r1=0.1 x1=0.1 r0=0.2 x0=0.3 length=1
new transformer.reg phases=3 buses=[side out] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
new regcontrol.rc transformer=reg winding=2 vreg=120 band=2 ptratio=60
new loadshape.day npts=2 interval=1 mult=(file=day.csv)
new load.shop bus1=far kv=12.47 kw=1500 kvar=700 daily=day
new load.farm bus1=out kv=12.47 kw=100 kvar=30
new capacitor.bank bus1=mid kv=12.47 kvar=150
new pvsystem.roof bus1=far kv=12.47 pmpp=500 kva=600
set voltagebases=[12.47]
calcvoltagebases
"""
CASES = {
    "base": {},
    "light": {"load_mult": 0.4, "irradiance": 0.9, "source_pu": 1.0},
    "crash": {"capacitor.bank.conn": "delta", "capacitor.bank.cmatrix": "[1|0 1|0 0 1]"},
    "heavy": {"load_mult": 6},
    "=shop": {"load.shop.kw": 700},
    "tap": {"transformer.reg.tap": 1.1},
    "outage": {"line.spur.enabled": "no", "regcontrol.rc.enabled": "no"},
}
TABLE = pd.DataFrame([{"name": name, **cells} for name, cells in CASES.items()])
posix = pytest.mark.skipif(os.name != "posix", reason="uses POSIX signals and locks")


def write_feeder(folder):
    folder.mkdir()
    (folder / "day.csv").write_bytes(b"0.5\n1\n")
    (folder / "town.dss").write_bytes(SCRIPT.encode())
    return folder / "town.dss"


@pytest.fixture
def feeder(tmp_path):
    return write_feeder(tmp_path / "feeder")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The results of TABLE on two workers, and their folder."""
    folder = tmp_path_factory.mktemp("finished")
    results = dssopf.batch(write_feeder(folder / "feeder"), TABLE, out=folder / "out", workers=2)
    return results, folder / "out"


@pytest.fixture
def out(finished, tmp_path):
    return shutil.copytree(finished[1], tmp_path / "out")


def lines(out):
    path = out / "batch.jsonl"
    return path.read_bytes().splitlines(keepends=True) if path.exists() else []


def stored_names(out):
    return [json.loads(line)["name"] for line in lines(out)[1:]]


def until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_rows_are_those_of_single_runs(finished, feeder):
    results, network = finished[0].set_index("name"), dssopf.load(feeder)
    assert list(results.index) == list(CASES)
    for name, edit in {
        "base": "",
        "light": "set loadmult=0.4\npvsystem.roof.irradiance=0.9\nvsource.source.pu=1",
        "heavy": "set loadmult=6",
        "=shop": "edit load.shop kw=700",
    }.items():
        summary, row = (
            dssopf.validate(dssopf.solve(network.edited(edit))).summary,
            results.loc[name],
        )
        assert (row["status"], row["validated"]) == (summary["status"], summary["validated"])
        assert row["objective_opendss"] == pytest.approx(summary["objective"]["opendss"], rel=1e-7)
        assert row["min_voltage_pu"] == pytest.approx(summary["min_voltage_pu"], rel=1e-7)
        assert row["violations"] == len(summary["violations"])


def test_trouble_stays_in_its_own_row(finished):
    results = finished[0].set_index("name")
    assert list(results.index[~results["validated"]]) == ["crash", "heavy"]
    assert results.loc["crash", "status"] == "failed"
    assert "OpenDSS aborted" in results.loc["crash", "reason"]
    assert "vmin" in results.loc["heavy", "reason"]
    assert "RegControl moved" in results.loc["tap", "warnings"]
    assert "cuts off load.farm" in results.loc["outage", "warnings"]


def test_results_csv_is_the_table(finished):
    results, out = finished
    saved = pd.read_csv(out / "results.csv")
    assert list(saved.columns) == list(results.columns)
    assert saved["name"][4] == "'=shop"  # no formula for a spreadsheet
    pd.testing.assert_frame_equal(saved.select_dtypes(bool), results.select_dtypes(bool))
    floats = results.select_dtypes(float)
    pd.testing.assert_frame_equal(saved[floats.columns], floats, rtol=1e-14, atol=0)


@pytest.mark.slow
def test_a_script_without_a_guard_gets_the_same_rows_in_any_order(finished, feeder, tmp_path):
    TABLE[::-1].to_pickle(tmp_path / "table.pickle")
    (tmp_path / "study.py").write_text(
        "import pandas, dssopf\nprint('started')\n"
        f"rows = dssopf.batch({str(feeder)!r}, pandas.read_pickle('table.pickle'), workers=1)\n"
        "rows.to_pickle('rows.pickle')\n"
    )
    ran = subprocess.run([sys.executable, "study.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (ran.returncode, ran.stdout, ran.stderr) == (0, "started\n", "")
    rows = pd.read_pickle(tmp_path / "rows.pickle")[::-1].reset_index(drop=True)
    pd.testing.assert_frame_equal(rows, finished[0], check_exact=True)


@pytest.mark.slow
def test_a_torn_or_damaged_line_costs_only_its_row(finished, feeder, out):
    header, first, second, *rest, last = lines(out)
    kept = [header, first, b"\0" * 40 + b"\n", *rest]
    (out / "batch.jsonl").write_bytes(b"".join(kept) + last[:-1])
    (out / "results.csv").unlink()
    results = dssopf.batch(feeder, TABLE, out=out, workers=1)
    pd.testing.assert_frame_equal(results, finished[0], check_exact=True)
    assert lines(out)[: len(kept)] == kept
    assert sorted(lines(out)[len(kept) :]) == sorted([second, last])
    assert (out / "results.csv").read_bytes() == (finished[1] / "results.csv").read_bytes()


def test_the_same_inputs_spelt_otherwise_resume(feeder, out, tmp_path):
    before = lines(out)
    TABLE[TABLE.columns[::-1]].to_csv(tmp_path / "s.csv", sep=";", decimal=",", index=False)
    (tmp_path / "study.toml").write_text('vmax = 1.05\nobjective = "losses"\n')
    dssopf.batch(feeder, tmp_path / "s.csv", out=out, study=tmp_path / "study.toml")
    assert lines(out) == before


@pytest.mark.parametrize("release", [dssopf.__version__, "0.0.1"])
@pytest.mark.parametrize("change", ["script", "data", "edit", "cell", "name", "vmax", "study"])
def test_changed_inputs_are_refused(feeder, out, tmp_path, change, release):
    rewrite_header(out, lambda header: header.update(dssopf=release))
    before, table, settings, what = lines(out), TABLE.copy(), {}, "the feeder"
    if change == "script":
        feeder.write_text(SCRIPT.replace("kw=1500", "kw=1501"))
    elif change == "data":
        feeder.with_name("day.csv").write_text("0.6\n1\n")
    elif change == "edit":
        feeder = dssopf.load(feeder).edited("load.shop.kw=1")
    elif change in ("cell", "name"):
        table.loc[1, "load_mult" if change == "cell" else "name"] = (
            0.41 if change == "cell" else "x"
        )
        what = "the scenarios"
    elif change == "vmax":
        settings, what = {"vmax": 1.06}, "vmax"
    else:
        (tmp_path / "study.toml").write_text("[units.roof]\nmax_kvar = 5\n")
        settings, what = {"study": tmp_path / "study.toml"}, "units"
    with pytest.raises(dssopf.InputError, match=f"changed: {what}\\)") as caught:
        dssopf.batch(feeder, table, out=out, **settings)
    assert caught.value.code == "inputs_changed"
    assert lines(out) == before
    assert (out / "results.csv").exists()


def rewrite_header(out, change):
    first, *rows = lines(out)
    change(header := json.loads(first))
    (out / "batch.jsonl").write_bytes(b"".join([json.dumps(header).encode() + b"\n", *rows]))


def test_the_record_of_an_earlier_release_resumes(feeder, tmp_path):
    """This text is format 1. Every later release must take it up."""
    (tmp_path / "batch.jsonl").write_text(
        '{"format": 1, "dssopf": "0.0.1", "inputs": {"script": "worded otherwise", '
        '"files": "c74e38e9ff28c9796d7e9b3d02c58d1a537342bc80f45deee06fa5c3851398aa", '
        '"scenarios": "f90165cb9e1777320512268f407a81c78cf6d1310be63b8f68d2d181bf6d9ed3", '
        '"settings": {"vmax": '
        '"89e0e9d0a617da9caa29fe12a267c23041bc2b92ffb0ca592ce4dfa4ca32b5da"}}}\n'
        '{"name": "a", "status": "optimal", "validated": true, "objective_opendss": 12.5}\n'
    )
    results = dssopf.batch(feeder, {"name": ["a"], "load_mult": [0.5]}, out=tmp_path, vmax=1.06)
    assert results["objective_opendss"].tolist() == [12.5]


@pytest.mark.parametrize(
    ("text", "code"), [('{"format": 2}\n', "unknown_format"), ("my notes", "bad_result")]
)
def test_a_record_that_is_not_ours_is_left_alone(feeder, tmp_path, text, code):
    (tmp_path / "batch.jsonl").write_text(text)
    with pytest.raises(dssopf.InputError) as caught:
        dssopf.batch(feeder, TABLE, out=tmp_path)
    assert (caught.value.code, (tmp_path / "batch.jsonl").read_text()) == (code, text)


def test_a_torn_header_starts_again_without_the_old_results(out):
    (out / "batch.jsonl").write_bytes(lines(out)[0][:30])
    with journal.open_journal(out, {"settings": {}}) as record:
        assert record.rows == {}
    assert json.loads(lines(out)[0])["inputs"] == {"settings": {}}
    assert not (out / "results.csv").exists()


def test_two_runs_cannot_share_a_folder(feeder, tmp_path):
    with journal.open_journal(tmp_path, {}), pytest.raises(dssopf.InputError) as caught:
        dssopf.batch(feeder, TABLE, out=tmp_path)
    assert caught.value.code == "batch_running"


@pytest.mark.parametrize(
    "arguments",
    [
        {"workers": 0},
        {"workers": 2, "scheduler": "unused"},
        {"scheduler": 5},
        {"vmx": 1},
        {"formulation": "exactly"},
        {"units": {"nobody": {"max_kw": 1}}},
    ],
)
def test_bad_settings_stop_the_batch_before_it_begins(feeder, tmp_path, arguments):
    with pytest.raises(dssopf.InputError):
        dssopf.batch(feeder, TABLE, out=tmp_path / "new", **arguments)
    assert not (tmp_path / "new").exists()


@pytest.mark.parametrize(
    ("names", "status"), [(["base"], 0), (["base", "heavy"], 3), (["heavy", "crash"], 4)]
)
def test_the_commands_exit_status(finished, feeder, tmp_path, capsys, names, status):
    table, out = tmp_path / "s.csv", tmp_path / "out"
    TABLE[TABLE["name"].isin(names)].to_csv(table, index=False)
    inputs = plan_batch(dssopf.load(feeder), table, None, {}).identity
    with journal.open_journal(out, inputs) as record:  # solved already, to save starting workers
        for row in map(json.loads, lines(finished[1])[1:]):
            if row["name"] in names:
                record.add(row)
    command = ["batch", str(feeder), "--scenarios", str(table), "--out", str(out)]
    assert run_command([*command, "--json"]) == status
    counts = json.loads(capsys.readouterr().out)["scenarios"]
    assert (counts["total"], counts["failed"]) == (len(names), status == 4)
    assert run_command(command) == status
    assert ("OpenDSS aborted" in capsys.readouterr().out) == (status == 4)
    assert run_command([*command, "--vmin", "0.9"]) == 2


class Deadly(Scenario):
    def __reduce__(self):
        return os._exit, (1,)


@pytest.mark.slow
def test_a_scenario_that_ends_its_worker_is_the_only_one_blamed(feeder):
    plan = plan_batch(dssopf.load(feeder), dssopf.sample_scenarios(8, load_mult=(0, 1)), None, {})
    scenarios = [plan.scenarios[i] for i in range(8)]
    scenarios.insert(3, Deadly("deadly", {}))
    with pool.started(solve_scenario, plan.shared, 2) as running:
        rows = [(scenario.name, row) for scenario, row in pool.outcomes(running, scenarios)]
    assert sorted(name for name, _ in rows) == sorted(scenario.name for scenario in scenarios)
    assert [name for name, row in rows if row is pool.LOST or not row["validated"]] == ["deadly"]


@pytest.fixture(scope="module")
def many(tmp_path_factory):
    """Enough scenarios to interrupt, and the folder of their undisturbed run."""
    folder = tmp_path_factory.mktemp("many")
    table = dssopf.sample_scenarios(150, load_mult=(0.2, 1.2), irradiance=(0, 1))
    table.to_csv(folder / "s.csv", index=False)
    return table, dssopf.batch(write_feeder(folder / "feeder"), table, out=folder), folder


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True


@posix
@pytest.mark.slow
@pytest.mark.parametrize("victim", ["command", "ctrl-c", "worker", "engine"])
def test_a_kill_midway_loses_and_leaves_nothing(many, feeder, tmp_path, victim):
    table, _, folder = many
    out, scratch = tmp_path / "out", tmp_path / "scratch"
    scratch.mkdir()
    command = ["batch", str(feeder), "--scenarios", str(folder / "s.csv"), "--out", str(out)]
    running = psutil.Popen(
        [sys.executable, "-m", "dssopf", *command, "--workers", "2"],
        start_new_session=True,
        stderr=subprocess.PIPE,
        env=os.environ | {"TMPDIR": str(scratch)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    )
    until(lambda: len(lines(out)) > 20)
    family = running.children(recursive=True)
    worker = next(child for child in running.children() if child.children())
    assert worker.environ()["OPENBLAS_NUM_THREADS"] == "1"
    if victim == "ctrl-c":
        os.killpg(running.pid, signal.SIGINT)
    else:
        {"command": running, "worker": worker, "engine": worker.children()[0]}[victim].kill()
    said = running.communicate()[1].decode()
    assert running.returncode == {"command": -signal.SIGKILL, "ctrl-c": 130}.get(victim, 0)
    assert "Traceback" not in said
    until(lambda: all(map(is_gone, family)))
    assert not list(scratch.iterdir())
    if running.returncode:
        before = [line for line in lines(out) if line.endswith(b"\n")]
        assert len(before) <= len(table)
        assert not (out / "results.csv").exists()
        assert run_command(command) == 0
        assert lines(out)[: len(before)] == before
    assert sorted(stored_names(out)) == sorted(table["name"])
    assert (out / "results.csv").read_bytes() == (folder / "results.csv").read_bytes()


@contextmanager
def cluster_of(workers, threads=1):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its HTTP port stays open
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
def test_dask_gives_the_local_table_after_the_source_is_gone(finished, feeder):
    network = dssopf.load(feeder)
    shutil.rmtree(feeder.parent)
    with cluster_of(1, threads=2) as client:
        for scheduler in (client, client.scheduler.address):
            with pytest.warns(dssopf.DssopfWarning, match="changed since"):
                results = dssopf.batch(network, TABLE, scheduler=scheduler)
            pd.testing.assert_frame_equal(results, finished[0], check_exact=True)
        until(lambda: not client.cluster.scheduler.tasks)  # nothing of ours is left on it


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 2])
def test_dask_survives_a_killed_worker(many, feeder, tmp_path, workers):
    table, expected, _ = many
    network, out = dssopf.load(feeder), tmp_path / "out"
    with cluster_of(workers) as client, ThreadPoolExecutor(1) as thread:
        pids = set(client.run(os.getpid).values())
        running = thread.submit(dssopf.batch, network, table, scheduler=client, out=out)
        until(lambda: len(lines(out)) > 20 or running.done())
        shutil.rmtree(feeder.parent)
        psutil.Process(min(pids)).kill()
        assert len(lines(out)) <= len(table)
        pd.testing.assert_frame_equal(running.result(), expected, check_exact=True)
    assert sorted(stored_names(out)) == sorted(table["name"])


@pytest.mark.slow
def test_a_cluster_that_goes_away_fails_no_scenario(many, feeder, tmp_path):
    table, expected, _ = many
    out = tmp_path / "out"
    with ThreadPoolExecutor(1) as thread:
        with cluster_of(1) as client:
            running = thread.submit(
                dssopf.batch, feeder, table, scheduler=client.scheduler.address, out=out
            )
            until(lambda: len(lines(out)) > 5 or running.done())
        assert running.exception(120).code == "workers_failed"
    pd.testing.assert_frame_equal(dssopf.batch(feeder, table, out=out), expected, check_exact=True)
