"""Read all that an engine holds as plain data, without moving its active element or solving.

Runs on a user's engine in their process, and on the worker's, so that the two can be compared.
"""

import json
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from dss_python_backend import ffi, lib
from numpy.typing import NDArray

from dssopf.opendss.preprocessor.names import PROPERTIES

# Results, commands and file names, which are not read. A file's data is in the object's arrays.
_UNREAD = """like action refuel wdgcurrents debugtrace csvfile sngfile dblfile pqcsvfile
    memorymapping mean stddev dynout userdata shaftdata dynadata"""
UNREAD = frozenset(_UNREAD.split())
# The engine shows these for the active winding only. By their name in its JSON:
BY_WINDING = {"RNeut": "rneut", "XNeut": "xneut", "MaxTap": "maxtap", "MinTap": "mintap"} | {
    "NumTaps": "numtaps"
}
# The engine's text for these is read from the wrong memory.
MISPRINTED = ("capacitor.cmatrix", "reactor.rmatrix", "reactor.xmatrix", "fault.gmatrix")
TRANSFORMER_KINDS = ("transformer", "autotrans", "xfmrcode")
LINEAR = ("vsource", "line", "transformer", "autotrans", "capacitor", "reactor", "fault")
SWITCHABLE = (*LINEAR, "isource", "load", "generator", "pvsystem", "storage")
OPTIONS = (
    *("basefrequency", "allowduplicates", "longlinecorrection", "cktmodel", "frequency", "mode"),
    *("controlmode", "loadmodel", "algorithm", "loadmult", "genmult", "%growth", "year", "hour"),
    *("sec", "pricesignal", "tolerance", "maxiterations", "maxcontroliter", "voltagebases"),
)


@dataclass
class Item:
    """One object of the engine."""

    values: dict[str, str]  # every property; a winding's as "wdg=2 rneut"
    written: list[str]  # the properties that were set, in the order that they last were
    width: int = 0  # conductors at each terminal
    opened: set[tuple[int, int]] = field(default_factory=set)  # (terminal, conductor)
    siemens: NDArray[Any] | None = None  # as of the last time that the matrix was built
    conductors: dict[str, Any] | None = None  # of a geometry, or of a line on a spacing


@dataclass
class EngineState:
    name: str
    options: dict[str, str]
    items: dict[str, Item]  # by "class.name"
    buses: dict[str, tuple[float, tuple[float, float] | None]]  # base kV and coordinates
    volts: dict[str, complex]  # empty unless it is solved
    matrix_is_current: bool

    @property
    def has_inverter_controls(self) -> bool:
        return any(name.startswith(("invcontrol.", "expcontrol.")) for name in self.items)


class DuplicateError(Exception):
    """`Set AllowDuplicates` has left objects that no command can tell apart."""


class Reader:
    """One engine context."""

    def __init__(self, context: Any) -> None:
        self.context = context
        self._classes = [name.lower() for name in self._texts(lib.ctx_DSS_Get_Classes, context)]

    def _texts(self, getter: Any, *arguments: Any) -> list[str]:
        """What a getter of the context, or of a batch, gives as a list of strings."""
        texts, count = ffi.new("char***"), ffi.new("int32_t[4]")
        if arguments[0] is self.context:
            getter(self.context, texts, count)
        else:
            getter(texts, count, *arguments)
        pointers = ffi.unpack(texts[0], count[0]) if count[0] else []
        found = _decoded(b"\0".join([ffi.string(text) if text else b"" for text in pointers]))
        lib.DSS_Dispose_PPAnsiChar(texts, count[1])
        return found.split("\0") if pointers else []

    def _floats(self, getter: Any, handle: Any) -> NDArray[Any]:
        numbers, count = ffi.new("double**"), ffi.new("int32_t[4]")
        if handle is self.context:
            getter(handle, numbers, count)
        else:
            getter(numbers, count, handle)
        found = np.array(ffi.unpack(numbers[0], count[0]) if count[0] else [], float)
        lib.DSS_Dispose_PDouble(numbers)
        return found

    def handles(self, kind: str) -> list[Any]:
        number = self._classes.index(kind) + 1
        count = lib.Obj_GetCount(self.context, number)
        return ffi.unpack(lib.Obj_GetListPointer(self.context, number), count) if count else []

    def run(self, command: str) -> str:
        """Run a command, and give the engine's complaint if it has one."""
        lib.ctx_Text_Set_Command(self.context, command.encode("cp1252" if self.legacy else "utf-8"))
        failed = lib.ctx_Error_Get_Number(self.context)
        return _text(lib.ctx_Error_Get_Description(self.context)) if failed else ""

    @cached_property
    def legacy(self) -> bool:
        """Whether the names of elements or buses came from a cp1252 file."""
        names = [lib.Obj_GetName(handle) for kind in SWITCHABLE for handle in self.handles(kind)]
        names += [lib.Alt_Bus_Get_Name(self.context, bus) for bus in self._bus_handles()]
        data = b" ".join(ffi.string(name) for name in names if name)
        return data.decode(errors="ignore").encode() != data

    def _bus_handles(self) -> list[Any]:
        count = lib.ctx_Circuit_Get_NumBuses(self.context)
        return ffi.unpack(lib.Alt_Bus_GetListPtr(self.context), count) if count else []

    def option(self, name: str) -> str:
        lib.ctx_Text_Set_Command(self.context, b"get " + name.encode())
        return _text(lib.ctx_Text_Get_Result(self.context)).strip()

    def items(self, kind: str, handles: list[Any]) -> dict[str, Item]:
        names, batch = PROPERTIES[kind], (ffi.new("void*[]", handles), len(handles))
        columns = {
            name: self._texts(lib.Batch_GetAsString, *batch, number)
            for number, name in enumerate(names, 1)
            if name not in UNREAD and f"{kind}.{name}" not in MISPRINTED
        }
        items = {}
        for handle, row in zip(handles, zip(*columns.values(), strict=True), strict=True):
            sequence = ffi.unpack(lib.Obj_GetPropSeqPtr(handle), len(names) + 1)[1:]
            written = sorted((at, name) for at, name in zip(sequence, names, strict=True) if at)
            item = Item(dict(zip(columns, row, strict=True)), [name for _, name in written])
            self._complete(kind, handle, item)
            items[f"{kind}.{_text(lib.Obj_GetName(handle))}".lower()] = item
        return items

    def _complete(self, kind: str, handle: Any, item: Item) -> None:
        if kind in TRANSFORMER_KINDS:
            found = _json(handle, lib.DSSJSONFlags_Full | lib.DSSJSONFlags_SkipRedundant)
            for key, name in BY_WINDING.items():
                item.values.pop(name, None)
                for winding, value in enumerate(found.get(key, ()), 1):
                    item.values[f"wdg={winding} {name}"] = repr(value)
        elif kind == "linegeometry" or (kind == "line" and item.values["spacing"]):
            item.conductors = _json(handle, 0)
        for key in item.written if kind in ("capacitor", "reactor", "fault") else ():
            if f"{kind}.{key}" in MISPRINTED:
                item.values[key] = self._matrix(handle, PROPERTIES[kind].index(key) + 1)
        if kind in SWITCHABLE:
            item.width = lib.Alt_CE_Get_NumConductors(handle)
            for terminal in range(1, lib.Alt_CE_Get_NumTerminals(handle) + 1):
                if lib.Alt_CE_IsOpen(handle, terminal, 0):
                    every = range(1, item.width + 1)
                    item.opened |= {
                        (terminal, k) for k in every if lib.Alt_CE_IsOpen(handle, terminal, k)
                    }
        if kind in LINEAR and item.values["enabled"] == "Yes":
            item.siemens = self._floats(lib.Alt_CE_Get_YPrim, handle)

    def _matrix(self, handle: Any, number: int) -> str:
        values = self._floats(lambda *to: lib.Obj_GetFloat64Array(*to, number), handle)
        rows = values.reshape(math.isqrt(len(values)), -1).tolist() if len(values) else []
        return f"[{' | '.join(' '.join(map(repr, row[: i + 1])) for i, row in enumerate(rows))}]"

    def buses(self) -> dict[str, tuple[float, tuple[float, float] | None]]:
        context, buses = self.context, {}
        for bus in self._bus_handles():
            place = lib.Alt_Bus_Get_X(context, bus), lib.Alt_Bus_Get_Y(context, bus)
            buses[_text(lib.Alt_Bus_Get_Name(context, bus)).lower()] = (
                lib.Alt_Bus_Get_kVBase(context, bus),
                place if lib.Alt_Bus_Get_CoordDefined(context, bus) else None,
            )
        return buses

    def volts(self) -> dict[str, complex]:
        nodes = map(str.lower, self._texts(lib.ctx_Circuit_Get_YNodeOrder, self.context))
        phasors = self._floats(lib.ctx_Circuit_Get_YNodeVarray, self.context).view(complex)
        return dict(zip(nodes, phasors.tolist(), strict=True))

    def snapshot(self) -> EngineState:
        context, items = self.context, dict[str, Item]()
        current = not lib.ctx_YMatrix_Get_SystemYChanged(context)
        for handle in self.handles("pvsystem"):
            # A kvar or pf set through the API shows only once the unit has recomputed itself.
            lib.Obj_BeginEdit(handle)
            lib.Obj_EndEdit(handle, 0)
        lib.ctx_YMatrix_Set_SystemYChanged(context, not current)
        for kind in self._classes:
            handles = self.handles(kind) if kind != "monitor" else []
            found = self.items(kind, handles) if handles else {}
            if len(found) < len(handles):
                raise DuplicateError(f"two {kind} objects share a name")
            items |= found
        solved = current and lib.ctx_Solution_Get_Converged(context)
        return EngineState(
            name=_text(lib.ctx_Circuit_Get_Name(context)),
            options={name: self.option(name) for name in OPTIONS},
            items=items,
            buses=self.buses(),
            volts=self.volts() if solved else {},
            matrix_is_current=current,
        )


def _text(pointer: Any) -> str:
    return _decoded(ffi.string(pointer)) if pointer else ""


def _decoded(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def _json(handle: Any, flags: int) -> dict[str, Any]:
    pointer = lib.Obj_ToJSON(handle, flags)
    text = _text(pointer)
    lib.DSS_Dispose_String(pointer)
    return json.loads(text)
