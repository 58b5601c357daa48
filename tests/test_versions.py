"""A short tour of every dependency, which .ci/versions runs on their oldest and newest releases."""

import json
import subprocess
import sys

import openpyxl
import pytest

import dssopf
from dssopf.formulations import FORMULATIONS

pytestmark = [pytest.mark.versions, pytest.mark.slow]

FEEDER = """
new loadshape.demand npts=2 interval=1 mult=[0.3 1.0]
new load.l bus1=far kv=12.47 kw=2000 kvar=900 daily=demand
new pvsystem.pv bus1=far kv=12.47 pmpp=500 kva=700
new storage.b bus1=far kv=12.47 kwrated=300 kva=330 kwhrated=600 %stored=50
new capacitor.c bus1=far kv=12.47 kvar=300 states=[0]
"""


def test_the_main_job(tmp_path):
    command = [sys.executable, "-m", "dssopf", "run", "ieee123_pv", "--report"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "Warning" not in done.stderr, done.stdout + done.stderr
    summary = json.loads((tmp_path / "results/summary.json").read_text("utf-8"))
    assert summary["validated"] and summary["max_voltage_error_pu"] < 1e-6
    assert "plotly" in (tmp_path / "results/report.html").read_text("utf-8")
    assert dssopf.load_result(tmp_path / "results").validated


@pytest.mark.parametrize("formulation", FORMULATIONS)
def test_each_formulation_finds_the_exact_optimum(small, formulation):
    network = dssopf.load(small(FEEDER))
    exact, own = (
        dssopf.validate(dssopf.solve(network, formulation=name, control="q"))
        for name in ("exact", formulation)
    )
    assert own.max_voltage_error_pu < 2e-3
    losses_kw = exact.summary["objective"]["opendss"]
    assert own.summary["objective"]["opendss"] == pytest.approx(losses_kw, rel=0.01)


@pytest.mark.parametrize("formulation", ["exact", "milp"])
def test_a_capacitor_is_switched(small, formulation):
    solution = dssopf.solve(small(FEEDER), formulation=formulation, control="caps")
    validation = dssopf.validate(solution)
    assert list(validation.dispatch.query("element == 'capacitor.c'")["states"]) == ["1"]


def test_a_horizon_from_a_workbook(small, tmp_path):
    book = openpyxl.Workbook()
    for row in (["time", "load_mult"], ["0:00", 1.0], ["1:00", 0.2]):
        book.active.append(row)
    book.save(tmp_path / "day.xlsx")
    day = {"hours": 2, "profiles": tmp_path / "day.xlsx", "control": "q,storage"}
    validation = dssopf.validate(dssopf.solve(small(FEEDER), **day))
    at_peak_kw, later_kw = validation.dispatch.query("element == 'storage.b'")["opendss_kw"]
    assert validation.validated and at_peak_kw > 0 > later_kw


def test_a_batch_on_processes_and_on_a_cluster(small, tmp_path):
    from distributed import Client, LocalCluster

    scenarios = dssopf.sample_scenarios(2, load_mult=(0.5, 1.0))
    local = dssopf.batch(small(FEEDER), scenarios, workers=2, out=tmp_path / "batch")
    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its HTTP port stays open
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        remote = dssopf.batch(small(FEEDER), scenarios, scheduler=client)
    assert local["validated"].all()
    assert list(remote["objective_opendss"]) == pytest.approx(list(local["objective_opendss"]))
