"""The installed product, outside the checkout."""

import json
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_a_bare_install_runs_a_bundled_feeder(route, tmp_path):
    source, home = tmp_path / "source", tmp_path / "venv"
    for name in ("dssopf", "dss_models"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":  # by way of the source distribution
        run(sys.executable, "-m", "build", cwd=source)
        wanted = next((source / "dist").glob("*.whl"))
    else:
        run("git", "init", cwd=source)
        run("git", "add", ".", cwd=source)
        author = "-c", "user.name=dssopf", "-c", "user.email=dssopf@example.org"
        run("git", *author, "commit", "-m", "Release", cwd=source)
        wanted = f"git+{source.as_uri()}"
    venv.create(home, with_pip=True)
    run(home / "bin/pip", "install", wanted, cwd=tmp_path)
    shutil.rmtree(source)

    command = home / "bin/dssopf"
    summary = json.loads(run(command, "run", "ieee123_pv", "--json", cwd=tmp_path))
    assert summary["validated"] and summary["max_voltage_error_pu"] < 1e-6
    assert "109.2" in run(command, "run", "bus25", "--formulation", "milp", cwd=tmp_path)
    for flags, extra in ((["--report"], "plot"), (["--formulation", "nlp"], "nlp")):
        arguments = [command, "run", "ieee13_pv", *flags]
        refused = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True)
        assert refused.returncode == 2 and extra in refused.stderr
