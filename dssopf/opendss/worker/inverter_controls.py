"""An InvControl or ExpControl that is defined before the units that it governs.

Until its first sample it has a bus of its own, which makes the matrix singular. The first power
flow is then whatever the engine's memory held, so the same script solves or fails by chance.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from dss import dss
from dss_python_backend import lib

from dssopf.opendss.commands import quoted
from dssopf.opendss.worker.objects import Objects

KINDS = ("invcontrol", "expcontrol")


def waiting() -> dict[str, object]:
    """The enabled controls that have no unit yet: the engine's handle for each name."""
    found = {}
    for controls in filter(len, map(Objects, KINDS)):
        for name, handle in zip(controls.names, controls.handles, strict=True):
            dss.ActiveCircuit.SetActiveElement(name)
            own_bus = name.partition(".")[2] + "_1"
            if dss.ActiveCircuit.ActiveCktElement.BusNames[0].lower() == own_bus:
                found[name] = handle
    return found


def binding_commands() -> list[str]:
    """Any edit makes a control collect its units, as its first sample would."""
    return [f"edit {quoted(name)} enabled=yes" for name in waiting()]


@contextmanager
def waiting_ones_disabled() -> Iterator[None]:
    """For a solve that samples no control, after which more units may still be defined."""
    handles = waiting().values()
    for handle in handles:
        lib.Alt_CE_Set_Enabled(handle, False)
    if handles:
        dss.Text.Command = "reprocessbuses"
    try:
        yield
    finally:
        for handle in handles:
            lib.Alt_CE_Set_Enabled(handle, True)
