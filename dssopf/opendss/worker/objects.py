"""Bulk reads of the engine's objects, through its C interface, a class at a time."""

from collections.abc import Iterable
from functools import cache, cached_property
from typing import Any

import numpy as np
from dss import dss
from dss_python_backend import ffi, lib
from numpy.typing import NDArray

from dssopf.opendss.preprocessor.names import PROPERTIES

CONTEXT = lib.ctx_Get_Prime()
_CLASS = {name.lower(): number for number, name in enumerate(dss.Classes, 1)}


class _Buffer:
    """An array that the engine fills and grows."""

    def __init__(self, ctype: str, dtype: type) -> None:
        self.pointer, self.count = ffi.new(f"{ctype}**"), ffi.new("int32_t[4]")
        self.dtype: Any = np.dtype(dtype)

    def data(self, function: Any, *arguments: Any) -> bytes:
        self.count[0] = 0
        function(self.pointer, self.count, *arguments)
        size = self.count[0] * self.dtype.itemsize
        return ffi.buffer(self.pointer[0], size)[:] if size else b""

    def joined(self, function: Any, handles: list[Any]) -> bytes:
        """`data` for each object, end to end."""
        pointer, count, size, view = self.pointer, self.count, self.dtype.itemsize, ffi.buffer
        parts = []
        for handle in handles:
            count[0] = 0
            function(pointer, count, handle)
            parts.append(view(pointer[0], count[0] * size)[:])
        return b"".join(parts)

    def array(self, function: Any, *arguments: Any) -> NDArray[Any]:
        return np.frombuffer(self.data(function, *arguments), self.dtype).copy()


FLOATS, INTS = _Buffer("double", np.float64), _Buffer("int32_t", np.int32)


class Objects:
    """The objects of one class; of circuit elements, by default, the enabled ones."""

    def __init__(self, kind: str, *, enabled: bool = True, handles: Any = None) -> None:
        self.kind = kind
        if handles is None:
            count = lib.Obj_GetCount(CONTEXT, _CLASS[kind])
            pointers = lib.Obj_GetListPointer(CONTEXT, _CLASS[kind])
            handles = ffi.unpack(pointers, count) if count else []
            if enabled and count:
                on = INTS.array(lib.Batch_GetInt32S, pointers, count, b"enabled")
                handles = [handle for handle, keep in zip(handles, on, strict=True) if keep]
        self.handles = handles
        self._batch = ffi.new("void*[]", handles), len(handles)

    def __len__(self) -> int:
        return len(self.handles)

    def where(self, kept: NDArray[Any]) -> "Objects":
        return Objects(self.kind, handles=[self.handles[i] for i in np.flatnonzero(kept)])

    @cached_property
    def names(self) -> NDArray[Any]:
        """Each as "class.name", in lower case."""
        names = _lines(map(lib.Obj_GetName, self.handles), f"{self.kind}.")
        return np.array(names if self.handles else [], dtype=object)

    def _number(self, key: str) -> int:
        return _numbers(self.kind)[key]

    def floats(self, key: str) -> NDArray[Any]:
        if not len(self):
            return np.zeros(0)
        return FLOATS.array(lib.Batch_GetFloat64, *self._batch, self._number(key))

    def ints(self, key: str) -> NDArray[Any]:
        if not len(self):
            return np.zeros(0, int)
        return INTS.array(lib.Batch_GetInt32, *self._batch, self._number(key)).astype(int)

    def texts(self, key: str) -> list[str]:
        number = self._number(key) if len(self) else 0
        texts = []
        for handle in self.handles:
            pointer = lib.Obj_GetAsString(handle, number)
            texts.append(ffi.string(pointer).decode() if pointer else "")
            lib.DSS_Dispose_String(pointer)
        return texts

    def float_arrays(self, key: str) -> list[NDArray[Any]]:
        number = self._number(key) if len(self) else 0
        return [FLOATS.array(lib.Obj_GetFloat64Array, handle, number) for handle in self.handles]

    def int_arrays(self, key: str) -> list[NDArray[Any]]:
        number = self._number(key) if len(self) else 0
        return [INTS.array(lib.Obj_GetInt32Array, handle, number) for handle in self.handles]

    def linked(self, key: str, kind: str) -> tuple[NDArray[Any], "Objects"]:
        """Which objects refer to another by this property, and those others, in order."""
        number = self._number(key) if len(self) else 0
        handles = [lib.Obj_GetObject(handle, number) for handle in self.handles]
        present = np.array([bool(handle) for handle in handles], bool)
        return present, Objects(kind, handles=[handle for handle in handles if handle])

    @cached_property
    def _sequence(self) -> NDArray[Any]:
        return INTS.array(lib.Batch_GetPropSeq, *self._batch).reshape(len(self), -1)

    def order(self, key: str) -> NDArray[Any]:
        """When the property was last set, counted within its object; 0 if never."""
        return self._sequence[:, self._number(key)] if len(self) else np.zeros(0, int)

    def count(self, getter: str) -> NDArray[Any]:
        """One of the engine's integer getters, such as "CE_Get_NumPhases", for each object."""
        if not len(self):
            return np.zeros(0, int)
        function = ffi.addressof(lib, f"Alt_{getter}")
        return INTS.array(lib.Batch_GetInt32FromFunc, *self._batch, function).astype(int)

    def variable(self, name: str) -> NDArray[Any]:
        key = name.encode()
        return np.array([lib.Alt_PCE_Get_VariableSValue(handle, key) for handle in self.handles])

    def open_conductors(self) -> NDArray[Any]:
        """How many phase conductors of each first terminal are open."""
        counts, is_open = np.zeros(len(self), int), lib.Alt_CE_IsOpen
        for i, handle in enumerate(self.handles):
            if is_open(handle, 1, 0):
                phases = range(1, lib.Alt_CE_Get_NumPhases(handle) + 1)
                counts[i] = sum(bool(is_open(handle, 1, phase)) for phase in phases)
        return counts

    def nodes(self) -> NDArray[Any]:
        """The node of every port, end to end, with -1 for ground."""
        data = INTS.joined(lib.Alt_CE_Get_NodeRef, self.handles)
        return np.frombuffer(data, np.int32).astype(int) - 1

    def yprims(self) -> list[NDArray[Any]]:
        """Each primitive admittance, as real and imaginary parts."""
        return [FLOATS.array(lib.Alt_CE_Get_YPrim, handle) for handle in self.handles]

    def yprim(self) -> NDArray[Any]:
        """Every primitive admittance, column by column, end to end."""
        return np.frombuffer(FLOATS.joined(lib.Alt_CE_Get_YPrim, self.handles), complex)

    def amps(self) -> NDArray[Any]:
        """The current into every port, end to end."""
        if not len(self):
            return np.zeros(0, complex)
        return FLOATS.array(lib.Alt_CEBatch_Get_Currents, *self._batch).view(complex)


@cache
def _numbers(kind: str) -> dict[str, int]:
    return {name: number for number, name in enumerate(PROPERTIES[kind], 1)}


def _lines(pointers: Iterable[Any], prefix: str = "") -> list[str]:
    """C strings in lower case, decoded in one piece."""
    joined = ("\n" + prefix).encode().join(map(ffi.string, pointers))
    return (prefix + joined.decode()).lower().split("\n")


def circuit_names(getter: str) -> list[str]:
    """One of the circuit's lists of names, such as "YNodeOrder", in lower case."""
    pointer, count = ffi.new("char***"), ffi.new("int32_t[4]")
    getattr(lib, f"Circuit_Get_{getter}")(pointer, count)
    names = _lines(ffi.unpack(pointer[0], count[0])) if count[0] else []
    lib.DSS_Dispose_PPAnsiChar(pointer, count[1])
    return names


@cache
def _bus_getter(name: str) -> Any:
    return ffi.addressof(lib, f"Alt_Bus_Get_{name}")


def bus_values(name: str) -> NDArray[Any]:
    """One of the engine's bus getters, such as "kVBase", for each bus."""
    whole = name == "CoordDefined"
    read = lib.Alt_BusBatch_GetInt32FromFunc if whole else lib.Alt_BusBatch_GetFloat64FromFunc
    buses = lib.Alt_Bus_GetListPtr(CONTEXT), dss.ActiveCircuit.NumBuses, _bus_getter(name)
    return (INTS if whole else FLOATS).array(lambda *arguments: read(CONTEXT, *arguments), *buses)
