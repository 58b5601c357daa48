"""Turns a user's OpenDSS files into one self-contained script that is safe to run.

The engine is never imported here. docs/opendss.md describes what is run, skipped and refused.
"""

import os
import re
from pathlib import Path

from dssopf.errors import InputError
from dssopf.files.text import nearest_file, shown, tidy
from dssopf.opendss.preprocessor import paths
from dssopf.opendss.preprocessor.flatten import Flattener
from dssopf.opendss.preprocessor.policy import COMMAND_TABLE
from dssopf.opendss.preprocessor.state import MAX_WARNINGS, ScriptState
from dssopf.opendss.script import Script

__all__ = ["COMMAND_TABLE", "read_script", "script_from_text"]

_STATEMENT = re.compile(r"\n[ \t]*[^ \t\n!/]")
_COMMENT = re.compile(r"!|//")


def read_script(path: str | os.PathLike[str]) -> Script:
    """Captures a script, or the master script of a folder, with every file that it reads."""
    given = Path(os.path.expanduser(path))  # noqa: PTH111  (Path.expanduser raises on ~name)
    found = _entry(given)
    notes = []
    if found.is_dir():
        found = paths.master_script(found)
        notes.append(f"Read {shown(found.name)}, the master script of {shown(given)}")
    found = found.parent.resolve() / found.name
    state = ScriptState(found.parent)
    state.notes += notes
    flat = Flattener(state)
    flat.file(found)
    script = _script(flat, shown(found.name), found)
    if not _STATEMENT.search("\n" + script.text[:4096]) and not _STATEMENT.search(script.text):
        raise InputError("empty_file", f"{shown(given)} holds no commands that build a circuit")
    return script


def script_from_text(text: str, name: str, folder: Path | None = None) -> Script:
    """As `read_script`, for a text. Relative paths start at `folder`, and need one."""
    if "\0" in text:
        raise InputError("binary_file", f"{name} is not text")
    flat = Flattener(ScriptState(Path(folder).resolve() if folder is not None else None))
    flat.text(tidy(text), name)
    return _script(flat, name, None)


def _entry(given: Path) -> Path:
    if os.path.exists(given):  # noqa: PTH110  (unlike Path.exists, it never raises)
        return given
    for ending in ("", ".dss"):
        if found := paths.find(Path.cwd(), f"{given}{ending}"):
            return found
    raise InputError("file_not_found", f"cannot find {shown(given)}{nearest_file(given)}")


def _script(flat: Flattener, name: str, path: Path | None) -> Script:
    state = flat.state
    text = "".join([*flat.chunks, "\n"])[1:]
    if state.skipped:
        counts = ", ".join(f"{what} ({count})" for what, count in state.skipped.items())
        state.notes.append(f"Skipped, as they do not change the circuit: {counts}")
    warnings = list(state.warnings)
    if len(warnings) > MAX_WARNINGS:
        warnings[MAX_WARNINGS:] = [f"and {len(warnings) - MAX_WARNINGS} more script warnings"]
    return Script(
        name=name,
        text=text,
        path=path,
        files=state.files,
        origins=tuple(flat.origins),
        digests=state.digests,
        encoding="cp1252" if _has_legacy_names(text, state.legacy) else "utf-8",
        notes=tuple(state.notes),
        warnings=tuple(warnings),
    )


def _has_legacy_names(text: str, legacy: list[bytes]) -> bool:
    """Whether an accent outside a comment came from a cp1252 file."""
    if not legacy or text.isascii():
        return False
    for line in text.split("\n"):
        if not line.isascii():
            for word in re.findall(r"[^ \t,=.\"'()\[\]{}]+", _COMMENT.split(line)[0]):
                spelt = word.encode("cp1252", "replace")
                if not spelt.isascii() and any(spelt in data for data in legacy):
                    return True
    return False
