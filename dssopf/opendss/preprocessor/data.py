"""Captures the data files that a script reads, under names that work on any system."""

import re
from pathlib import Path

from dssopf.errors import InputError
from dssopf.opendss.preprocessor.state import ScriptState
from dssopf.opendss.preprocessor.syntax import Param, split

_NOT_PLAIN = re.compile(r"[^A-Za-z0-9_]+")
_WHOLE_NUMBERS = re.compile(r"[-+\d,\s]+")
_SPLIT_DECIMAL = re.compile(r"(?:^|[ \t])([-+]?\d+),\d+(?=\s|$)", re.MULTILINE)


def capture_values(state: ScriptState, reference: str, binary: bool) -> str:
    """Captures a file of numbers or names, and gives the name that the engine will find."""
    path = state.require(reference)
    if binary:
        data = state.read(path)
    else:
        text = _commas(state.text(path))
        _check_decimals(state, path, text)
        data = text.encode() if text.strip() else b""
    if not data:
        raise state.error("empty_file", f"{state.label(path)} is empty")
    return _keep(state, path, data, "bin" if binary else "txt")


def capture_optional(state: ScriptState, reference: str) -> str:
    """Captures coordinates, which no result depends on; gives no name if it cannot."""
    try:
        path = state.find(reference)
        if path is None:
            raise state.error("file_not_found", state.missing(reference))
        return _keep(state, path, _commas(state.text(path)).encode(), "txt")
    except InputError as error:
        state.warnings[f"{error.message}; going on without it"] = None
        return ""


def capture_array(state: ScriptState, value: str) -> str | None:
    """The new text for an array such as `file=x.csv, col=2`, or None if it names no file."""
    first, *rest = split(value) or [Param("", "")]
    key = first.name.lower()
    # The engine matches these two keywords on the length of the shorter word only.
    kind = next((k for k in ("dblfile", "sngfile") if key and k.startswith(key[:7])), key)
    if kind not in ("file", "dblfile", "sngfile"):
        return None
    name = capture_values(state, state.known(first.value), binary=kind != "file")
    return " ".join([f"{kind}={name}", *(str(p._replace(quote="")) for p in rest if p.value)])


def _keep(state: ScriptState, path: Path, data: bytes, suffix: str) -> str:
    # The digest keeps apart files of the same name, also across scripts.
    stem = _NOT_PLAIN.sub("_", path.stem)[:40]
    name = f"{stem}-{state.digests[path][:12]}.{suffix}"
    state.files[name] = data
    return name


def _commas(text: str) -> str:
    """Turns a spreadsheet's `1;0,5` into `1,0.5`. The engine cannot read semicolons."""
    if ";" not in text or ("," in text and "." in text):
        return text
    if not all(";" in line for line in text.split("\n") if line.strip()):
        return text
    return text.replace(",", ".").replace(";", ",")


def _check_decimals(state: ScriptState, path: Path, text: str) -> None:
    """Warn if `0,5`, `0,7`, ... look like decimal commas, as the first column is constant."""
    if "," not in text or "." in text:
        return
    body = text.partition("\n")[2]  # the first line may be a header
    first_column = _SPLIT_DECIMAL.findall(body) if _WHOLE_NUMBERS.fullmatch(body) else []
    if len(set(first_column)) < len(first_column):
        state.warn(
            f"{state.label(path)} seems to hold decimal commas, which OpenDSS reads as two "
            "columns; write decimals with a point"
        )
