"""Correct a rebuilt circuit until it matches the state of the user's engine.

Setting the properties in their recorded order is not enough: the API sets some without a record,
`like` copies others, and controls change more. So every property is compared, and set if it
differs.
"""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from dss import DSSException

from dssopf.opendss.commands import number, quoted
from dssopf.opendss.engine_state import TRANSFORMER_KINDS, EngineState, Item, Reader
from dssopf.opendss.transcript import (
    CONDUCTOR_LISTS,
    EMPTY,
    OF_ONE_CONDUCTOR,
    OF_ONE_WINDING,
    REBUILD,
    setting,
)
from dssopf.opendss.worker import session
from dssopf.opendss.worker.objects import CONTEXT

SEQUENCE_VALUES = ("r1", "x1", "r0", "x0", "c1", "c0", "b1", "b0")
MATRICES = ("rmatrix", "xmatrix", "cmatrix")
# Properties that only restate others, or that have no part in a power flow
UNCOMPARED = {
    "*": "spectrum faultrate pctperm repair ratings seasons emergamps usermodel shaftmodel dynadll",
    "line": f"linecode b1 b0 {' '.join(CONDUCTOR_LISTS)}",
    "linegeometry": " ".join((*CONDUCTOR_LISTS, *OF_ONE_CONDUCTOR, "spacing")),
    "load": "pf kva xfkva allocationfactor kwh kwhdays cfactor",
    "generator": "pf mva",
    "pvsystem": "pf",
    "storage": "pf %stored %discharge %charge",
    "capacitor": "cuf normamps harm",
    "reactor": "z lmh normamps",
    "vsource": "mvasc3 mvasc1 x1r1 x0r0 isc3 isc1 z1 z0 puz1 puz0 puz2",
    "loadshape": "pmult sinterval minterval pmax qmax",
    "xycurve": "points x y",
    "regcontrol": "tapnum reset",
    "capcontrol": "reset",
    "swtcontrol": "reset",
    "storagecontroller": "kwhtotal kwtotal kwhactual kwactual kwneed elementlist weights",
    "invcontrol": "pvsystemlist derlist",
    "expcontrol": "pvsystemlist derlist",
    "gendispatcher": "genlist weights",
} | dict.fromkeys(
    TRANSFORMER_KINDS, f"{' '.join(OF_ONE_WINDING)} wdg rdcohms %loadloss normamps x12 x13 x23"
)
# Codes have been copied into their elements, and meters change nothing.
UNCOMPARED_CLASSES = ("linecode", "xfmrcode", "energymeter", "sensor", "spectrum")
_NUMBER = re.compile(r"(?<![\w.])[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?(?![\w.])")
_NAMES = re.compile(r"bus.*")


def _same(key: str, first: str, second: str) -> bool:
    if first == second or first.lower() == second.lower():
        return True
    if _NAMES.fullmatch(key) or _NUMBER.sub("", first) != _NUMBER.sub("", second):
        return False
    a, b = _NUMBER.findall(first), _NUMBER.findall(second)
    return len(a) == len(b) and all(
        math.isclose(float(x), float(y), rel_tol=1e-10, abs_tol=1e-12)
        for x, y in zip(a, b, strict=True)
    )


def _same_admittance(first: Item, second: Item) -> bool:
    a, b = first.siemens, second.siemens
    if a is None or b is None or a.shape != b.shape:
        return a is b
    return bool(abs(a - b).max(initial=0) <= 1e-9 * abs(a).max(initial=0))


class _Pair:
    """One object, as the user's engine holds it and as ours does."""

    def __init__(self, name: str, wanted: EngineState, ours: EngineState) -> None:
        self.name, self.kind = name, name.partition(".")[0]
        self.wanted, self.ours = wanted.items[name], ours.items[name]
        self.ignored = f"{UNCOMPARED['*']} {UNCOMPARED.get(self.kind, '')}".split()
        if self.kind == "storage" and self.wanted.values["state"] == "Idling":
            self.ignored.append("kw")  # stale: from the step that emptied or filled the unit

    def differences(self) -> list[str]:
        theirs, ours = self.wanted.values, self.ours.values
        return [
            key
            for key in (theirs if theirs != ours else ())
            if key not in self.ignored and not _same(key, theirs[key], ours.get(key, ""))
        ]

    def repairs(self, reader: Reader, handle: Any) -> list[str]:
        """Set what differs, one property at a time, since each may change others."""
        commands, tried = [], dict.fromkeys(self.wanted.values, 0)
        while keys := [key for key in self.differences() if tried[key] < 2]:
            key = min(keys, key=tried.__getitem__)
            tried[key] += 1
            value = self.wanted.values[key]
            command = f"edit {quoted(self.name)} {setting(key, value or 'none')}"
            with suppress(DSSException):  # what stays different is reported
                session.run([command])
                commands.append(command)
            self.ours = reader.items(self.kind, [handle])[self.name]
        return commands


def _superseded(pair: _Pair, current: bool) -> tuple[str, ...]:
    """A line holds sequence values and matrices. Gives the set that is not in force."""
    theirs, differ = pair.wanted.values, set(pair.differences())
    if theirs["geometry"] or theirs["spacing"]:
        return MATRICES + SEQUENCE_VALUES
    if theirs["r1"] in EMPTY or not all(_is_balanced(theirs[key]) for key in MATRICES):
        return SEQUENCE_VALUES
    if current:
        return SEQUENCE_VALUES if differ & set(MATRICES) else MATRICES
    # The matrices follow new sequence values only when the admittance is next built.
    own = set(pair.wanted.written) & {*SEQUENCE_VALUES, "switch"}
    if differ & set(SEQUENCE_VALUES) or (own and not _same_admittance(pair.wanted, pair.ours)):
        return MATRICES
    return SEQUENCE_VALUES


def _forget(wanted: EngineState, superseded: dict[str, tuple[str, ...]]) -> None:
    for name, keys in superseded.items():
        for key in keys:
            del wanted.items[name].values[key]


def _is_balanced(matrix: str) -> bool:
    return len({round(float(x), 9) for x in _NUMBER.findall(matrix)}) <= 2


def _pairs(wanted: EngineState, ours: EngineState) -> list[_Pair]:
    return [
        _Pair(name, wanted, ours)
        for name, item in wanted.items.items()
        if name in ours.items
        and item.values != ours.items[name].values
        and name.partition(".")[0] not in UNCOMPARED_CLASSES
    ]


def _built(reader: Reader) -> EngineState:
    session.circuit.Solution.BuildYMatrix(2, True)
    return reader.snapshot()


def _switching(wanted: EngineState, ours: EngineState) -> list[str]:
    commands = []
    for name in wanted.items.keys() & ours.items.keys():
        opened, has = wanted.items[name].opened, ours.items[name].opened
        for place in opened ^ has:
            commands.append(
                f"{'open' if place in opened else 'close'} {quoted(name)} %d %d" % place
            )
    return sorted(commands)


def repairs(folder: Path, wanted: EngineState) -> tuple[list[str], dict[str, tuple[str, ...]]]:
    """The commands to add to the script, and the properties of lines that are not in force."""
    session.compile_script(folder)
    reader, commands = Reader(CONTEXT), []
    ours = _built(reader)
    handles = dict(zip(ours.items, _handles(reader, ours), strict=True))
    pairs = _pairs(wanted, ours)
    superseded = {
        p.name: _superseded(p, wanted.matrix_is_current) for p in pairs if p.kind == "line"
    }
    _forget(wanted, superseded)
    for pair in pairs:
        commands += pair.repairs(reader, handles[pair.name])
    if commands:
        commands.append(REBUILD)
        session.run([REBUILD])
    commands += _switching(wanted, ours)
    for bus, (kv, _) in reader.buses().items():
        their_kv, place = wanted.buses.get(bus, (kv, None))
        if their_kv and abs(their_kv - kv) > 1e-9 * their_kv:
            commands.append(f"setkvbase bus={quoted(bus)} kvln={number(their_kv)}")
        if place:
            commands.append(f"setbusxy bus={quoted(bus)} x={number(place[0])} y={number(place[1])}")
    return commands, superseded


def _handles(reader: Reader, circuit: EngineState) -> list[Any]:
    kinds = dict.fromkeys(name.partition(".")[0] for name in circuit.items)
    return [handle for kind in kinds for handle in reader.handles(kind)]


def differences(
    folder: Path, wanted: EngineState, superseded: dict[str, tuple[str, ...]]
) -> tuple[dict[str, str], dict[str, complex]]:
    """The differences by element and, if the user's circuit is solved, our voltages."""
    session.compile_script(folder)
    reader = Reader(CONTEXT)
    ours = _built(reader)
    _forget(wanted, superseded)
    found = dict.fromkeys(wanted.items.keys() ^ ours.items.keys(), "existence")
    found |= {p.name: ", ".join(keys) for p in _pairs(wanted, ours) if (keys := p.differences())}
    for name, item in wanted.items.items():
        if name in found:
            continue
        if (item.width, item.opened) != (ours.items[name].width, ours.items[name].opened):
            found[name] = "conductors"
        elif wanted.matrix_is_current and not _same_admittance(item, ours.items[name]):
            found[name] = "admittance"
    if found or not wanted.volts or wanted.options["mode"].lower() != "snap":
        return found, {}
    session.solve(["set maxiterations=500 maxcontroliter=100", "solve"], "the circuit in memory")
    return found, reader.volts()


def snapshot(folder: Path) -> EngineState:
    session.compile_script(folder)
    return _built(Reader(CONTEXT))
