"""The advice for a missing extra is a command that works without dssopf being in an index."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import dssopf
from dssopf import errors

ROOT = Path(__file__).parents[1]


def test_the_advice_names_the_packages_of_every_extra():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert {
        extra: tuple(re.split("[<>=!~;]", need)[0].strip() for need in needs)
        for extra, needs in project["optional-dependencies"].items()
        if extra not in ("all", "dev", "docs")
    } == errors.EXTRAS


def test_no_message_gives_advice_of_its_own():
    sources = (ROOT / "dssopf").rglob("*.py")
    assert [p.name for p in sources if "pip install" in p.read_text("utf-8")] == ["errors.py"]


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("openpyxl", "xlsx", lambda book: dssopf.validate("ieee13_pv", book)),
        ("plotly.graph_objects", "plot", lambda book: dssopf.compare("ieee13_pv", report=True)),
        ("casadi", "nlp", lambda book: dssopf.solve("ieee13_pv", formulation="nlp")),
        ("distributed", "dask", lambda book: dssopf.batch("ieee13_pv", ROWS, scheduler="unused")),
    ],
)
def test_a_missing_extra_gives_the_advice(module, extra, call, monkeypatch, tmp_path):
    pytest.importorskip("openpyxl").Workbook().save(tmp_path / "mine.xlsx")
    monkeypatch.setitem(sys.modules, module, None)
    for name in [name for name in sys.modules if name.startswith("dssopf.formulations.nlp")]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(dssopf.InputError) as caught:
        call(tmp_path / "mine.xlsx")
    assert caught.value.message.endswith(errors.install_advice(extra))


ROWS = {"name": ["a"], "load_mult": [0.5]}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="splits the command as a POSIX shell does")
def test_the_command_runs_in_any_folder(tmp_path):
    pytest.importorskip("distributed")
    command = shlex.split(errors.install_advice("dask").partition(" with: ")[2])
    done = subprocess.run([*command, "--dry-run", "--no-index"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr


def test_the_readme_gives_each_install_command_for_powershell_too():
    lines = (ROOT / "README.md").read_text("utf-8").splitlines()
    commands = [line for line in lines if line.startswith("python3 -m venv")]
    assert commands
    for command in commands:
        translated = command.replace(" &&", ";").replace(".venv/bin/", ".\\.venv\\Scripts\\")
        assert translated.replace("python3", "python") in lines
