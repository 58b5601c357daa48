"""An InvControl or ExpControl that is defined before the units that it governs.

Until its first sample it has a bus of its own, which makes the matrix singular. The first power
flow is then whatever the engine's memory held, so the same script solves or fails by chance.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from dss import dss
from dss_python_backend import ffi, lib

from dssopf.opendss.commands import quoted
from dssopf.opendss.worker.objects import Objects

KINDS = ("invcontrol", "expcontrol")

circuit = dss.ActiveCircuit


def waiting() -> list[str]:
    """The enabled controls that have no unit yet."""
    found = []
    for controls in map(Objects, KINDS):
        for name, handle in zip(controls.names, controls.handles, strict=True):
            if _first_bus(handle) == name.partition(".")[2] + "_1":
                found.append(name)
    return found


def _first_bus(handle: object) -> str:
    """Read without moving the active element, which a later `~` of the script continues."""
    names, count = ffi.new("char***"), ffi.new("int32_t[4]")
    lib.Alt_CE_Get_BusNames(names, count, handle)
    first: bytes = ffi.string(names[0][0]) if count[0] else b""
    lib.DSS_Dispose_PPAnsiChar(names, count[1])
    return first.decode().lower()


def binding_commands() -> list[str]:
    """Any edit makes a control collect its units, as its first sample would."""
    return [f"edit {quoted(name)} enabled=yes" for name in waiting()]


@contextmanager
def waiting_ones_disabled() -> Iterator[None]:
    """For a solve that samples no control, after which more units may still be defined."""
    names = waiting()
    _set_enabled(names, False)
    if names:
        dss.Text.Command = "reprocessbuses"
    try:
        yield
    finally:
        _set_enabled(names, True)


def _set_enabled(names: list[str], enabled: bool) -> None:
    """Through the interface, since an edit would make them collect their units."""
    for name in names:
        circuit.SetActiveElement(name)
        circuit.ActiveCktElement.Enabled = enabled
