"""Read the lines that can switch: their states, their controls, and their admittance either way."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from dss_python_backend import lib

from dssopf.opendss.commands import quoted
from dssopf.opendss.worker import session
from dssopf.opendss.worker.faults import DELIVERY, DEVICES, SWITCHING_CONTROLS
from dssopf.opendss.worker.objects import Objects
from dssopf.opendss.worker.read import node_names
from dssopf.opendss.worker.read_elements import Record

OPENED_TERMINAL = 2  # of a line that no control operates


def read_states(folder: Path, text: str) -> Record:
    """The state of every line, and the disabled elements, after the script and then `text`."""
    session.compile_script(folder)
    session.run_dispatch(folder, text)
    lines, loads = Objects("line", enabled=False), Objects("load", enabled=False)
    disabled: list[str] = []
    for kind in ("vsource", "isource", *DELIVERY, *DEVICES):
        objects = Objects(kind, enabled=False)
        disabled += list(objects.where(objects.ints("enabled") == 0).names)
    opened = _opened_phases(lines)
    phases = lines.count("CE_Get_NumPhases")
    return {
        "name": lines.names,
        "marked": lines.ints("switch") != 0,
        "open": opened == phases,
        "partly_open": (opened > 0) & (opened < phases),
        "disabled": disabled,
        "rated_kw": dict(zip(loads.names, loads.floats("kw").tolist(), strict=True)),
    }


def read_open_lines() -> set[str]:
    """The lines that are disabled, or open on every conductor."""
    lines = Objects("line", enabled=False)
    opened = _opened_phases(lines) == lines.count("CE_Get_NumPhases")
    return set(lines.names[opened | (lines.ints("enabled") == 0)])


def _opened_phases(lines: Objects) -> np.ndarray:
    """How many conductors of each line are open at either end."""
    counts, is_open = np.zeros(len(lines), int), lib.Alt_CE_IsOpen
    for i, handle in enumerate(lines.handles):
        if is_open(handle, 1, 0) or is_open(handle, 2, 0):
            phases = range(1, lib.Alt_CE_Get_NumPhases(handle) + 1)
            counts[i] = sum(bool(is_open(handle, 1, k) or is_open(handle, 2, k)) for k in phases)
    return counts


def read_switches(folder: Path, text: str, names: Sequence[str]) -> Record:
    """The nodes, controls and admittances of some lines, whether they are enabled or not."""
    session.compile_script(folder)
    session.run_dispatch(folder, text)
    controls = _controls()
    terminals = [controls[name][0][1] if name in controls else OPENED_TERMINAL for name in names]
    every = Objects("line", enabled=False)
    handle = dict(zip(every.names, every.handles, strict=True))
    lines = Objects("line", handles=[handle[name] for name in names])

    def admittances() -> list[np.ndarray]:
        session.circuit.Solution.BuildYMatrix(2, True)
        blocks = [block.view(complex) for block in lines.yprims()]
        return [block.reshape(round(len(block) ** 0.5), -1).T.ravel() for block in blocks]

    session.run(f"edit {quoted(name)} enabled=yes" for name in names)
    session.run(f"close {quoted(name)} {end}" for name in names for end in (1, 2))
    closed = admittances()
    session.run(f"open {quoted(name)} {end}" for name, end in zip(names, terminals, strict=True))
    opened = admittances()
    nodes = np.array([*node_names(), ""], object)[lines.nodes()]
    ends = np.split(nodes, np.cumsum(2 * lines.count("CE_Get_NumConductors"))[:-1])
    return {
        "closed_siemens": closed,
        "open_siemens": opened,
        "terminal": terminals,
        "nodes": [each.reshape(2, -1) for each in ends],
        "controls": [controls.get(name, []) for name in names],
    }


def _controls() -> dict[str, list[tuple[str, int, bool]]]:
    """By element: each enabled control that operates it, its terminal, and whether it is locked."""
    found = defaultdict(list)
    for controls in filter(len, map(Objects, SWITCHING_CONTROLS)):
        locked = controls.ints("lock") if controls.kind == "swtcontrol" else [0] * len(controls)
        operated = controls.texts("switchedobj"), controls.ints("switchedterm")
        for name, element, terminal, lock in zip(controls.names, *operated, locked, strict=True):
            found[element.lower()].append((name, int(terminal), bool(lock)))
    return dict(found)
