"""A table of scenarios, checked against a feeder and turned into OpenDSS commands."""

import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from dssopf.api.network import Network, feeder_of
from dssopf.errors import DssopfError, DssopfWarning, InputError, listing, suggest
from dssopf.files.tables import Table, TableSource
from dssopf.opendss import engine
from dssopf.opendss.commands import number, quoted
from dssopf.opendss.feeder import read_feeder
from dssopf.opendss.preprocessor import script_from_text
from dssopf.opendss.preprocessor.names import PROPERTIES
from dssopf.studies import properties
from dssopf.studies.cells import Value, read_column
from dssopf.studies.properties import Takes
from dssopf.studies.scenario_rows import read_scenario_rows

MOST_FAULTS = 20
# Each replaces the script's own value, as the command does.
SHORTHANDS = {
    "load_mult": "set loadmult=",
    "irradiance": "batchedit pvsystem..* irradiance=",
    "source_pu": "batchedit vsource..* pu=",
}
# The engine lets some properties overwrite others (kW resets kvar), so those others come later.
_EDIT_ORDER = (
    ("wdg", "windings", "npts", "phases", "numsteps", "switch"),
    ("linecode", "geometry", "xfmrcode", "conn"),
    ("kwrated", "kwhrated", "pmpp"),
    (),  # all the rest, by name
    ("kvar", "%stored", "kwhstored", "states"),
    ("minkvar", "maxkvar", "kvarmax"),
    ("kvarmaxabs", "state"),
)
_EDIT_RANK = {key: rank for rank, keys in enumerate(_EDIT_ORDER) for key in keys}
_REST = _EDIT_ORDER.index(())
# The engine keeps only the last of each pair.
_EXCLUSIVE = (("pf", "kvar"), ("%stored", "kwhstored"), ("tap", "taps"))
_DEFINED = re.compile(r"^[ \t]*new\s+(?:object\s*=\s*)?[\"']?([^\s\"',]+)", re.MULTILINE)


@dataclass(frozen=True)
class Scenario:
    name: str
    values: Mapping[str, float | str]  # by column, without the empty cells


@dataclass(frozen=True)
class Scenarios:
    """Checked scenarios, kept by column."""

    names: list[str]
    columns: dict[str, list[Value]]

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, row: int) -> Scenario:
        cells = ((column, values[row]) for column, values in self.columns.items())
        return Scenario(self.names[row], {c: value for c, value in cells if value is not None})


def read_scenarios(source: TableSource, network: Network) -> Scenarios:
    """Every fault of the table is reported at once."""
    table = read_scenario_rows(source)
    if not len(table):
        raise InputError("empty_file", f"{table.label} has no scenarios")
    faults = _name_faults(table)
    columns: dict[str, list[Value]] = {}
    named: dict[str, str] = {}  # each object that must exist, and where it is first named
    for written in table.columns:
        column = _column_name(written)
        if column == "name":
            continue
        if fault := _column_fault(column, network):
            faults.append(f"{table.label}: column '{written}' {fault}")
            continue
        takes = Takes("number")
        if column not in SHORTHANDS:
            element, _, key = column.rpartition(".")
            takes = properties.takes(element.partition(".")[0], key)
            named.setdefault(element, f"{table.label}: column '{written}'")
        columns[column] = read_column(table, column, takes, faults)
        for row, value in enumerate(columns[column] if takes.kind in ("bus", "name") else ()):
            if value is not None:
                target = f"{takes.words[0]}.{value}" if takes.words else f"bus {value}"
                named.setdefault(target, f"{table.where(row)}: {column}")
    faults = [*_missing(named, network), *faults, *_pair_faults(table, columns, network)]
    if "load_mult" in columns:
        faults += _load_mult_faults(table.label, network)
    if faults:
        more = f"; and {len(faults) - MOST_FAULTS} more" if len(faults) > MOST_FAULTS else ""
        raise InputError("bad_scenarios", "; ".join(faults[:MOST_FAULTS]) + more)
    return Scenarios(table.texts("name"), columns)


def commands(scenario: Scenario, network: Network) -> str:
    """What follows the script. The order of the table's columns has no effect on it."""
    values = scenario.values
    lines = [start + _text(values[key]) for key, start in SHORTHANDS.items() if key in values]
    edits: dict[str, dict[str, float | str]] = defaultdict(dict)
    for column in sorted(values.keys() - SHORTHANDS.keys()):
        element, _, key = column.rpartition(".")
        edits[element][key] = values[column]
    for element, edit in edits.items():
        if "tap" in edit and element in feeder_of(network).grid.regulators:
            edit.setdefault("wdg", float(feeder_of(network).grid.regulators[element].winding))
        keys = sorted(edit, key=lambda key: _EDIT_RANK.get(key, _REST))
        lines.append(f"edit {quoted(element)} " + " ".join(f"{k}={_text(edit[k])}" for k in keys))
    return "\n".join(lines)


def _text(value: float | str) -> str:
    if isinstance(value, float):
        return number(value).removesuffix(".0")
    return value if value.startswith("[") else quoted(value)


def _column_name(written: str) -> str:
    """`Load mult` is `load_mult`. An element's name stays as it is."""
    return written if "." in written else "_".join(written.replace("_", " ").split())


def _name_faults(table: Table) -> list[str]:
    faults, seen = [], set()
    for row, name in enumerate(table.texts("name")):
        if not name or name in seen:
            fault = f"the name {name!r} is taken" if name else "the scenario has no name"
            faults.append(f"{table.where(row)}: {fault}")
        seen.add(name)
    return faults


def _column_fault(column: str, network: Network) -> str:
    if column in SHORTHANDS:
        useless = (
            column == "irradiance" and "pvsystem." not in feeder_of(network).script.text.lower()
        )
        return "would change nothing: the feeder has no PVSystem" if useless else ""
    element, _, key = column.rpartition(".")
    kind, _, name = element.partition(".")
    if not name:
        return f"is not {', '.join(SHORTHANDS)} or class.name.property{suggest(column, SHORTHANDS)}"
    if kind in properties.TEMPLATES:
        return f"would change nothing: edit the elements that use the {kind}"
    if kind in PROPERTIES and kind not in properties.CLASSES:
        return f"cannot be set: a scenario does not edit a {kind}"
    if kind not in PROPERTIES:
        return f"names the unknown class '{kind}'{suggest(kind, properties.CLASSES)}"
    if key not in PROPERTIES[kind]:
        return f"names '{key}', which is no property of a {kind}{suggest(key, PROPERTIES[kind])}"
    if properties.takes(kind, key).kind == "barred":
        return f"cannot be set: a scenario does not change '{key}'; do that in the script"
    return ""


def _missing(named: Mapping[str, str], network: Network) -> list[str]:
    """The engine ignores an Edit of an element that is not there."""
    grid, text = feeder_of(network).grid, feeder_of(network).script.text.lower()
    buses = set(grid.buses.name)
    known = {*grid.elements.name, *grid.devices.name}
    unknown = [name for name in named if name not in known and not name.startswith("bus ")]
    # Controls, shapes and disabled elements are not in the grid, so ask the engine about those.
    likely = [name for name in unknown if name.partition(".")[2] in f"{text} default"]
    if not _exist(likely, network):
        likely = [name for name in likely if _exist([name], network)]
    absent = set(unknown) - set(likely)
    faults: list[str] = []
    defined = known | set(_DEFINED.findall(text)) if absent else known
    for name, where in named.items():
        if name in absent:
            alike = [other for other in defined if other.startswith(name.partition(".")[0] + ".")]
            hint = suggest(name, sorted(set(alike) - absent)) if len(faults) < MOST_FAULTS else ""
            faults.append(f"{where} names {name}, which the feeder lacks{hint}")
        elif name.startswith("bus ") and (bus := name[4:].partition(".")[0]) not in buses:
            faults.append(f"{where} names bus {bus}, which the feeder lacks")
    return faults


def _exist(names: Iterable[str], network: Network) -> bool:
    feeder, text = feeder_of(network), "\n".join(f"select {quoted(name)}" for name in names)
    if not text:
        return True
    try:
        script = feeder.script.followed_by(script_from_text(text, "the scenarios"))
        engine.call("session:prepare", script, feeder.timeout_s)
    except InputError:
        return False
    return True


def _pair_faults(table: Table, columns: Mapping[str, list[Value]], network: Network) -> list[str]:
    """Cells that need another cell in their row, or that another would undo."""
    faults = []
    for column, values in columns.items():
        element, _, key = column.rpartition(".")
        filled = [row for row, value in enumerate(values) if value is not None]
        regulated = key == "tap" and element in feeder_of(network).grid.regulators
        if properties.of_a_winding(element.partition(".")[0], key) and not regulated:
            winding = columns.get(f"{element}.wdg")
            if rows := [row for row in filled if winding is None or winding[row] is None]:
                where = table.where(rows[0])
                faults.append(f"{where}: {column} needs its winding in {element}.wdg")
        for rival in (f"{element}.{second}" for first, second in _EXCLUSIVE if first == key):
            if rival not in columns:
                continue
            if rows := [row for row in filled if columns[rival][row] is not None]:
                faults.append(f"{table.where(rows[0])}: give {column} or {rival}, not both")
    return faults


def _load_mult_faults(label: str, network: Network) -> list[str]:
    """LoadMult does not scale fixed and exempt loads. Setting it to zero shows which they are."""
    feeder = feeder_of(network)
    try:
        script = feeder.script.followed_by(script_from_text("set loadmult=0", "the scenarios"))
        devices = read_feeder(script, feeder.timeout_s, True).grid.devices
    except DssopfError:  # each scenario will report its own failure
        return []
    loads = devices.kind == "load"
    unmoved = devices.name[loads & (devices.kva != 0)]
    if len(unmoved) and len(unmoved) == loads.sum():
        return [f"{label}: column 'load_mult' would change nothing: every load is fixed or exempt"]
    if len(unmoved):
        message = f"load_mult does not scale fixed and exempt loads: {listing(unmoved)}"
        warnings.warn(message, DssopfWarning, stacklevel=5)
    return []
