"""Checks an element's properties and the options of Set, and expands their abbreviations."""

import re
from collections.abc import Iterator, Mapping

from dssopf.errors import suggest
from dssopf.opendss.preprocessor import paths, policy
from dssopf.opendss.preprocessor.data import capture_array, capture_values
from dssopf.opendss.preprocessor.names import (
    OPTIONS,
    PROPERTIES,
    former_name_hint,
    option_index,
    property_index,
)
from dssopf.opendss.preprocessor.state import ScriptState
from dssopf.opendss.preprocessor.syntax import Param

# These take names or counts, so `bus1=1,2` and `phases=3,671` are two values each.
_NEVER_DECIMAL = re.compile(
    r"bus.*|n?phases|windings|wdg|winding|conds?|nconds|npts|numharm|model|mode|terminal|element"
    r"|.*(?:code|obj|term|list|curve)|transformer|capacitor|geometry|spacing|wires?|like|points"
    r"|yearly|daily|duty|growth|class|number|year|states|num.*|max.*iter.*"
)
_DECIMAL_COMMA = re.compile(
    r"[-+]?(?:\d+,\d+(?:[eE][-+]?\d+)?"  # 1,5
    r"|[1-9]\d{0,2}(?:,\d{3})+(?:\.\d+)?"  # 1,500.5
    r"|[1-9]\d{0,2}(?:\.\d{3})+,\d+)"  # 1.500,5
)
_SCALAR = re.compile(r"kw|kv|kva|pf|pu|basekv|length|pmpp|[rxc][01]|xhl|tap|loadmult")
_MIXED_ARRAY = re.compile(r"[ |]*(?:[-+]?\d+(?:,\d+)?(?:[ |]+|$))+")
_PAIRS = re.compile(r" *\d+,\d+(?:[,;] *\d+,\d+)+ *")  # 12,47, 0,48


def properties(state: ScriptState, kind: str, params: list[Param], start: int = 0) -> list[Param]:
    """The properties to pass on. An unnamed first value sets property number `start`."""
    kept = []
    names, index = PROPERTIES[kind], property_index(kind)
    for param in _named(state, params, names, index, start, f"{kind} property", kind):
        name = param.name
        if name in policy.LIBRARY_PROPERTIES:
            if state.known(param.value).strip().lower() not in ("", "none"):
                raise state.refusal(
                    "user_library",
                    f"{name}={param.text} loads a user library, which dssopf never does",
                )
        elif name == "debugtrace":
            if param.value[:1].lower() not in "nf":
                state.skipped["debugtrace"] += 1
        elif name == "action":
            kept += _action(state, kind, state.known(param.value))
        elif name in policy.TEXT_FILE_PROPERTIES or name in policy.BINARY_FILE_PROPERTIES:
            binary = name in policy.BINARY_FILE_PROPERTIES
            kept.append(Param(name, capture_values(state, state.known(param.value), binary)))
        else:
            kept.append(param if name.endswith("data") else value(state, param))
    return kept


def options(state: ScriptState, params: list[Param]) -> list[Param]:
    """The options of Set or Solve to pass on."""
    kept = []
    threading = [param for param in params if param.name.lower() in policy.DIAKOPTICS_OPTIONS]
    state.skipped.update(f"Set {param.name.lower()}" for param in threading)
    params = [param for param in params if param not in threading]
    for param in _named(state, params, OPTIONS, option_index(), 0, "option"):
        if param.name == "datapath":
            change_folder(state, state.known(param.value), must_exist=False)
        elif param.name in policy.RUN_OPTIONS:
            kept.append(value(state, param))
        else:
            state.skipped[f"Set {param.name}"] += 1
    return kept


def value(state: ScriptState, param: Param) -> Param:
    """An ordinary value, with the file captured if it is an array such as `(file=x.csv)`."""
    text = param.value
    if "@" in text:
        text = state.expand(text)
    if "=" in text and (array := capture_array(state, text)):
        return Param(param.name, array, "(")
    return param


def change_folder(state: ScriptState, reference: str, must_exist: bool) -> None:
    """Follows CD, or Set DataPath, which takes a folder that does not exist yet."""
    folder = paths.find(state.folder, reference)
    if folder and folder.is_dir():
        state.folder = folder.resolve()
    elif paths.is_absolute(reference):
        state.warn(f"the folder '{reference}' does not exist; staying in the current one")
    elif must_exist:
        raise state.error("file_not_found", state.missing(reference))
    elif state.folder:
        state.folder /= reference.replace("\\", "/")


def _action(state: ScriptState, kind: str, word: str) -> list[Param]:
    harmless, writing = policy.ACTIONS.get(kind, policy.SWITCH_ACTIONS)
    # The engine goes by the first letter.
    action = next((a for a in harmless + writing if a[0] == word[:1].lower()), None)
    if action is None:
        raise state.error(
            "unknown_action", f"action={word} is not one of {', '.join(harmless + writing)}"
        )
    if action in writing:
        state.skipped[f"action={action}"] += 1
        return []
    if kind == "fuse":  # its action overruns the engine's memory; its state means the same
        return [Param("state", " ".join(["closed" if action == "close" else "open"] * 6), "[")]
    return [Param("action", action)]


def _named(
    state: ScriptState,
    params: list[Param],
    names: tuple[str, ...],
    index: Mapping[str, int],
    start: int,
    what: str,
    kind: str = "",
) -> Iterator[Param]:
    """Each parameter under its full name, so that the engine cannot take it for another."""
    position = start - 1
    for i, param in enumerate(params):
        if not param.value:
            if lost := next((later for later in params[i + 1 :] if later.value), None):
                state.warn(
                    f"OpenDSS ignores '{lost}' and the rest of the line, "
                    "because an empty value or a stray comma comes before it"
                )
            return
        position = index.get(param.name.lower(), -1) if param.name else position + 1
        if position < 0:
            hint = former_name_hint(kind, param.name) or suggest(param.name, names)
            raise state.error(
                "unknown_option" if names is OPTIONS else "unknown_property",
                f"unknown {what} '{param.name}'{hint}",
            )
        if position >= len(names):
            raise state.error("unknown_property", f"'{param.value}' belongs to no {what}")
        name = names[position]
        if not param.closed and "=" in param.value:
            state.warn(f"the {param.quote} after {name}= is not closed and takes the whole line")
        if param.quote or (i + 1 < len(params) and params[i + 1].glued):
            _check_commas(state, name, params, i)
        yield Param(name, param.value, param.quote)


def _check_commas(state: ScriptState, name: str, params: list[Param], i: int) -> None:
    """Refuse a decimal or thousands comma, which the engine would read as a separator."""
    param = params[i]
    text = param.value
    if param.quote:
        if "," not in text or "." in text or _NEVER_DECIMAL.fullmatch(name):
            return
        if not _SCALAR.fullmatch(name):
            spaced = re.search(r"\d +[-+\d]", text) and _MIXED_ARRAY.fullmatch(text)
            if spaced or (name == "kvs" and _PAIRS.fullmatch(text)):
                state.warn(
                    f"OpenDSS reads each comma in {name}={param.text[:40]} as a separator; "
                    "write decimals with a point"
                )
            return
    elif param.name or not param.glued:
        for later in params[i + 1 :]:
            if later.name or later.quote or not later.glued or not later.value:
                break
            text += "," + later.value
    if _DECIMAL_COMMA.fullmatch(text) and not _NEVER_DECIMAL.fullmatch(name):
        raise state.error(
            "decimal_comma",
            f"OpenDSS reads {name}={text} as separate values; write one number with a decimal "
            "point and no comma, or name the second property",
        )
