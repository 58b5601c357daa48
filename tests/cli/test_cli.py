"""The command: exit statuses, one-line errors, JSON, and where its outputs go."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

import dssopf
from dssopf.cli.app import run_command
from dssopf.formulations import FORMULATIONS

BODY = """\
new load.town bus1=far kv=12.47 kw=2000 kvar=900 vminpu=0.7
new generator.g bus1=far kv=12.47 kw=400 kvar=0 kva=500
new capacitor.c bus1=mid kv=12.47 kvar=300
"""
OUTPUTS = {
    *("voltages.csv", "currents.csv", "dispatch.csv", "buses.csv"),
    *("dispatch.dss", "summary.json", ".dssopf.json"),
}
DISTOPF_KVAR = {
    **{"g29": 111.8, "g39": 104.4, "g49": 111.8, "g56": 90.77, "g65": 76.9},
    **{"g71": 31.17, "g85": -26.59, "g96": 1.62, "g104": 41.0, "g114": 42.55},
}


@pytest.fixture
def command(small, tmp_path, monkeypatch, capsys):
    """Runs a command line in a folder that holds feeder/small.dss and a few inputs."""
    (tmp_path / "feeder").mkdir()
    small(BODY, name="feeder/small.dss")
    small("new load.huge bus1=far kv=12.47 kw=90000 vminpu=0 vlowpu=0", name="feeder/sunk.dss")
    small("new load.x bus1=far kww=1", name="feeder/typo.dss")
    (tmp_path / "mine.csv").write_text("element,kvar\ng,100\n")
    (tmp_path / "huge.csv").write_text("element,kw\ntown,90000\n")
    (tmp_path / "study.toml").write_text("vmin = 0.999\nobjective = 'import'\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DSSOPF_DEBUG", raising=False)

    def run(line, *more):
        status = run_command([*line.replace("SMALL", "feeder/small.dss").split(), *map(str, more)])
        return status, *capsys.readouterr()

    return run


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("run SMALL", 0, "small.dss  Validated"),
        ("flow SMALL", 0, "Agrees with OpenDSS"),
        ("validate SMALL --dispatch mine.csv", 0, "generator.g"),
        ("run SMALL --vmin 0.999", 3, "infeasible"),
        ("run ieee13 --controls live", 3, "Moved by the feeder's controls"),
        ("validate SMALL --dispatch mine.csv --vmin 0.999", 3, "NOT validated"),
    ],
)
def test_a_verdict_sets_the_status_and_writes_every_output(command, line, status, words):
    before = contents("feeder")
    got, out, err = command(line, "--out", "out")
    assert (got, err) == (status, "")
    assert words in out
    priced = line.startswith("run") and words != "infeasible"
    expected = {*OUTPUTS, "prices.csv"} if priced else OUTPUTS
    assert {path.name for path in Path("out").iterdir()} == expected
    assert dssopf.load_result("out").validated == (status == 0)
    assert contents("feeder") == before


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("run feeder/smal.dss", 2, "did you mean 'small.dss'"),
        ("run ieee13pv", 2, "did you mean 'ieee13_pv'"),
        ("run feeder/typo.dss", 2, "typo.dss, line 6"),
        ("run SMALL --vmin 1.06", 2, "must be below vmax"),
        ("run SMALL --vmin low", 2, "--vmin"),
        ("run SMALL --vmx 1", 2, "--vmax"),
        ("run SMALL --controls q", 2, "'control' lists"),
        ("run SMALL --formulation socp --control caps", 2, "These can: exact"),
        ("run SMALL --study absent.toml", 2, "cannot find absent.toml"),
        ("run SMALL --option nonsense=1", 2, "unknown setting 'nonsense'"),
        ("run", 2, "FEEDER"),
        ("rnu SMALL", 2, "rnu"),
        ("validate SMALL", 2, "--dispatch"),
        ("validate SMALL --dispatch study.toml", 2, "no column 'element'"),
        ("validate SMALL --dispatch mine.csv --voltages mine.csv", 2, "no column 'bus'"),
        ("compare SMALL --formulation exakt", 2, "did you mean 'exact'"),
        ("flow feeder/sunk.dss", 4, "does not converge on the base state"),
        ("validate SMALL --dispatch huge.csv", 4, "does not converge on the replay"),
    ],
)
def test_a_fault_is_one_line_and_leaves_nothing(command, line, status, words):
    before = contents(".")
    got, out, err = command(line, "--out", "out", "--json")
    assert got == status == json.loads(out)["exit_status"]
    assert err.startswith("dssopf: error: ")
    assert err.count("\n") == 1
    assert words in err
    assert contents(".") == before


def test_a_fault_of_our_own_is_one_line_and_spares_the_earlier_result(command, monkeypatch):
    def report_html(_):
        raise ZeroDivisionError("a bug\nin two lines")

    command("run SMALL --out out")
    before = contents("out")
    monkeypatch.setattr("dssopf.report.page.report_html", report_html)
    status, _, err = command("run SMALL --objective import --out out --report")
    assert (status, err.count("\n")) == (4, 1)
    assert "unexpected ZeroDivisionError" in err
    assert contents("out") == before


@pytest.mark.parametrize("line", ["run SMALL", "flow SMALL", "validate SMALL --dispatch mine.csv"])
def test_json_is_the_saved_summary_alone(command, line):
    _, out, _ = command(line, "--json", "--out", "out")
    assert out == Path("out/summary.json").read_text()
    assert json.loads(out)["job"] == line.split()[0]


def test_flags_override_the_study_file(command):
    assert command("run SMALL --study study.toml")[0] == 3
    status, out, _ = command("run SMALL --study study.toml --vmin 0.9 --json")
    summary = json.loads(out)
    assert (status, summary["limits"]["vmin"], summary["objective"]["name"]) == (0, 0.9, "import")


@pytest.mark.parametrize(
    ("flags", "status"),
    [
        ("exact,socp --control q,caps", 0),
        ("exact --vmin 0.999", 3),
        ("socp --control caps", 2),
        ("socp --solver absent", 4),
    ],
)
def test_compare_exits_by_its_best_row(command, flags, status):
    got, out, _ = command(f"compare SMALL --formulation {flags}")
    assert got == status
    assert f"{int(status == 0)} of" in out.splitlines()[0]
    summary = json.loads(command(f"compare SMALL --json --formulation {flags}")[1])
    assert [row["formulation"] for row in summary["formulations"]] == flags.split()[0].split(",")


def test_nothing_is_written_unasked(command, monkeypatch):
    before = contents(".")
    monkeypatch.chdir("feeder")
    assert command("run small.dss")[0] == 0
    status, _, err = command("run small.dss --report")
    assert status == 2
    assert "the feeder's own folder" in err
    monkeypatch.chdir("..")
    assert contents(".") == before


def test_a_report_goes_to_results_and_does_not_outlive_its_tables(command):
    assert "results/report.html" in command("run SMALL --report")[1].replace("\\", "/")
    written = {path.name for path in Path("results").iterdir()}
    assert written == {*OUTPUTS, "prices.csv", "report.html"}
    command("flow SMALL --out results")
    assert {path.name for path in Path("results").iterdir()} == OUTPUTS


def test_no_output_replaces_an_input(command, small):
    Path("feeder/buses.csv").write_text("src,0,0\n")
    small(BODY, after="buscoords buses.csv", name="feeder/small.dss")
    Path("mine.csv").rename("dispatch.csv")
    before = contents(".")
    for line, words in (
        ("run SMALL --out feeder", "would replace the input"),
        ("validate SMALL --dispatch dispatch.csv --out .", "would replace the input"),
        ("run SMALL --out dispatch.csv/out", "is a file, not a folder"),
    ):
        status, _, err = command(line)
        assert status == 2
        assert words in err
    assert contents(".") == before


def test_distopfs_answer_breaks_the_voltage_limit(command, shared):
    rows = "".join(f"{name},{kvar}\n" for name, kvar in DISTOPF_KVAR.items())
    Path("distopf.csv").write_text("element,kvar\n" + rows)
    status, out, _ = command("validate --dispatch distopf.csv", shared / "cases/ieee123_gens.dss")
    assert status == 3
    assert "to 1.0525 pu" in out


def test_lists_version_and_help(command):
    assert "ieee123_pv" in command("feeders")[1]
    assert all(name in command("formulations")[1] for name in FORMULATIONS)
    assert command("--version")[:2] == (0, f"dssopf {dssopf.__version__}\n")
    status, out, _ = command("")
    assert status == 0
    assert "validate" in out


def in_a_process(*arguments):
    line = [sys.executable, "-X", "importtime", "-m", "dssopf", *arguments]
    done = subprocess.run(line, capture_output=True, text=True, timeout=120, check=False)
    return done, {row.rpartition("|")[2].strip() for row in done.stderr.splitlines()}


def test_a_plain_run_imports_no_heavy_library():
    done, imported = in_a_process("run", "ieee13_pv", "--vmax", "1.0", "--json")
    assert done.returncode == 3
    assert json.loads(done.stdout)["status"] == "infeasible"
    assert "scipy" in imported and "pandas" not in imported
    assert not imported & {"cvxpy", "casadi", "plotly", "dask", "loky", "networkx", "openpyxl"}


@pytest.mark.slow
def test_no_solver_prints_into_the_json():
    done, _ = in_a_process("compare", "ieee13_pv", "--json", "--formulation", "nlp,socp,milp")
    assert [row["validated"] for row in json.loads(done.stdout)["formulations"]] == [True] * 3
