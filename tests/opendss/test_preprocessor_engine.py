"""The preprocessor's tables against the engine itself, and helpers for other tests."""

import itertools
import os
import re
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import pytest
from dss import DSS, DSSException
from hypothesis import given, seed, settings
from hypothesis import strategies as st

from dssopf.opendss.preprocessor import COMMAND_TABLE, names, policy
from dssopf.opendss.preprocessor.syntax import attention, split

ROOT = Path(__file__).resolve().parents[2]


@cache
def _context():
    return DSS.NewContext()  # one for all tests, since each leaks


@contextmanager
def engine(change_dir=False):
    """A cleared engine. Its switches are process-wide, so they are put back afterwards."""
    before = DSS.AllowChangeDir, DSS.AllowEditor, Path.cwd()
    DSS.AllowChangeDir, DSS.AllowEditor = False, False
    try:
        dss = _context()
        DSS.AllowChangeDir = change_dir
        dss.Text.Command = "clear"
        dss.Text.Command = "set defaultbasefrequency=60"
        yield dss
    finally:
        DSS.AllowChangeDir, DSS.AllowEditor = before[:2]
        os.chdir(before[2])


def describe(dss, properties=True):
    """The nodes, their solved voltages, and every property that does not name a file."""
    circuit = dss.ActiveCircuit
    dss.Text.Command = "solve mode=snapshot maxiterations=100 maxcontroliter=100"
    found = {
        "nodes": list(circuit.AllNodeNames),
        "volts": [f"{v:.6g}" for v in circuit.AllBusVmag],
        "coordinates": [(bus.x, bus.y) for bus in circuit.ActiveBus],
    }
    for kind in dss.Classes if properties else ():
        dss.SetActiveClass(kind)
        if kind in ("Spectrum", "TCC_Curve") or not dss.ActiveClass.Count:
            continue
        for name in dss.ActiveClass.AllNames:
            dss.ActiveClass.Name = name
            for prop in names.PROPERTIES[kind.lower()]:
                if prop not in policy.GUARDED_PROPERTIES and prop != "wdgcurrents":
                    value = circuit.ActiveDSSElement.Properties(prop).Val
                    found[f"{kind}.{name}.{prop}".lower()] = value
    return found


def run_plain(path, properties=True):
    """The circuit that OpenDSS builds from the user's files."""
    with engine(change_dir=True) as dss:
        dss.Text.Command = f'compile "{path}"'
        return describe(dss, properties)


def run_captured(script, properties=True, scratch_files=()):
    """The circuit that OpenDSS builds from a captured script, having written no other file."""
    with tempfile.TemporaryDirectory() as top, engine() as dss:
        folder = Path(top, "a", "b")
        folder.mkdir(parents=True)
        files = {"script.dss": script.text.encode(), **script.files}
        for name, data in files.items():
            assert re.fullmatch(r"[\w.-]+", name, re.ASCII)
            (folder / name).write_bytes(data)
        dss.DataPath = str(folder)
        dss.Text.Command = f'redirect "{folder}/script.dss"'
        written = {path for path in Path(top).rglob("*") if path not in (folder, folder.parent)}
        assert written == {folder / name for name in (*files, *scratch_files)}
        return describe(dss, properties)


def write(folder, files):
    for name, content in files.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / next(iter(files))


def test_commands_and_options_are_the_engines():
    with engine() as dss:
        executive = dss.Executive
        commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands)]
        options = [executive.Option(i + 1).lower() for i in range(executive.NumOptions)]
    assert tuple(commands) == names.COMMANDS
    assert tuple(options) == names.OPTIONS
    listed = [name.lower() for rule in COMMAND_TABLE for name in rule.commands]
    assert sorted(listed) == sorted(commands)
    assert set(options) >= policy.RUN_OPTIONS


def test_properties_are_the_engines():
    with engine() as dss:
        dss.Text.Command = "new circuit.c"
        assert [kind.lower() for kind in dss.Classes] == list(names.PROPERTIES)
        for kind, properties in names.PROPERTIES.items():
            with suppress(DSSException):  # a control with nothing to control still exists
                dss.Text.Command = f"new {kind}.x"
            dss.SetActiveClass(kind)
            dss.ActiveClass.Name = "x"
            theirs = dss.ActiveCircuit.ActiveDSSElement.AllPropertyNames
            assert tuple(name.lower() for name in theirs) == properties


def test_property_abbreviations_are_the_engines():
    def set_by(kind, word):
        """The engine's complaint, or else its record of what was set."""
        name = f"e{next(count)}"
        try:
            dss.Text.Command = f"new {kind}.{name} {word}=1"
            return dss.ActiveCircuit.ActiveDSSElement.ToJSON().replace(name, "")
        except DSSException as error:
            return error.args[0]

    count = itertools.count(10_000)
    with engine() as dss:
        dss.Text.Command = "new circuit.c"
        for kind in ("load", "generator", "pvsystem", "storage", "loadshape"):
            for spelling, position in names.property_index(kind).items():
                name = names.PROPERTIES[kind][position]
                if name not in policy.GUARDED_PROPERTIES and len(spelling) < 5:
                    assert set_by(kind, spelling) == set_by(kind, name), (kind, spelling)


def test_option_and_command_abbreviations_are_the_engines():
    def answer(command):
        try:
            dss.Text.Command = command
        except DSSException as error:
            return error.args[0]
        return dss.Text.Result

    with engine() as dss:
        dss.Text.Command = "new circuit.c"
        dss.Text.Command = "solve"
        for spelling, position in names.option_index().items():
            if (option := names.OPTIONS[position]) in policy.RUN_OPTIONS:
                assert answer(f"get {spelling}") == answer(f"get {option}"), spelling
        reports = {"voltages", "currents", "powers", "losses", "seqpowers", "classes", "get"}
        for spelling, position in names.command_index().items():
            if (command := names.COMMANDS[position]) in reports:
                assert answer(spelling) == answer(command), spelling


def test_no_property_that_names_a_file_or_library_is_unguarded():
    risky = re.compile(r".*(file|dll|trace)|(user|shaft)model")
    found = {p for props in names.PROPERTIES.values() for p in props if risky.fullmatch(p)}
    assert found == policy.GUARDED_PROPERTIES - {"action"}


PIECES = [*"ab1 \t,=!/()[]{}\"'.", "kw=", "u=", "file=", "5", " ", "//", "de=y", "@v"]
lines = st.lists(st.sampled_from(PIECES), max_size=12).map("".join)


@seed(1)
@settings(max_examples=1500, deadline=None, database=None)
@given(lines)
@pytest.mark.slow
def test_a_line_is_split_as_the_engine_splits_it(line):
    line = line.replace("@", "")  # the engine's spare parser has no variables, and crashes on one
    with engine() as dss:
        dss.Parser.CmdString = line
        theirs = []
        while (pair := (dss.Parser.NextParam, dss.Parser.StrValue))[1]:
            theirs.append(pair)
    ours = [(param.name, param.value) for param in split(line)]
    assert ours[: len(theirs)] == theirs
    assert not any(value for _, value in ours[len(theirs) :][:1])


@seed(2)
@settings(max_examples=600, deadline=None, database=None)
@given(st.sampled_from(["~ ", "New Generator.g ", "~ a=1", 'new "storage.s" a=[1]']), lines)
def test_lines_passed_in_bulk_hold_nothing_guarded(start, rest):
    if attention().match(f"\n{start}{rest}\n"):
        return
    for param in split(start + rest)[1 if start[0] == "~" else 2 :]:
        if not param.value:
            break
        assert param.name
        assert not any(name.startswith(param.name) for name in policy.GUARDED_PROPERTIES)
        assert "=" not in param.value
        assert not param.value.startswith("@")


def test_the_manual_lists_every_command_and_skipped_option():
    table, manual = (
        (ROOT / "docs" / name).read_text(encoding="utf-8")
        for name in ("opendss.md", "input-files.md")
    )
    rows = [
        f"| {rule.verdict} | {', '.join(f'`{name}`' for name in rule.commands)} | {rule.why} |"
        for rule in COMMAND_TABLE
    ]
    assert "\n".join(rows) + "\n\n" in table
    for option in policy.SKIPPED_OPTIONS:
        assert "mark" in option or f"`{option}`" in manual.lower()


def test_the_preprocessor_needs_only_the_standard_library():
    # Bare parent packages, so that only the preprocessor's own imports count.
    code = f"""
import sys, types
for name in ("dssopf", "dssopf.opendss"):
    sys.modules[name] = types.ModuleType(name)
    sys.modules[name].__path__ = [{str(ROOT)!r} + "/" + name.replace(".", "/")]
import dssopf.opendss.preprocessor, dssopf.files.tables, dssopf.files.output
"""
    subprocess.run([sys.executable, "-S", "-c", code], check=True)
