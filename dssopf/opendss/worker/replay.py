"""Run a dispatch on a fresh compile, solve, and read the answer."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dssopf.opendss.worker import session
from dssopf.opendss.worker.objects import Objects
from dssopf.opendss.worker.read import losses_kw, node_names
from dssopf.opendss.worker.read_devices import DEVICES
from dssopf.opendss.worker.read_elements import LINEAR, Record, port_amps, read_states, read_taps
from dssopf.opendss.worker.switches import read_open_lines

Watched = Sequence[tuple[str, str]]  # properties to read back, each after its class


def replay(folder: Path, text: str, watched: Watched = (), switches: bool = False) -> Record:
    session.compile_script(folder)
    session.run_dispatch(folder, text)
    session.settle("the replay")
    return read_answer(watched) | ({"open_lines": read_open_lines()} if switches else {})


def read_answer(watched: Watched = ()) -> Record:
    """The solved state, by name, since a dispatch may add and disable elements."""
    volts = session.circuit.YNodeVarray.view(complex)
    grounded = np.append(volts, 0)
    names, sizes, amps = [], [], []
    for objects in map(Objects, LINEAR):
        names += list(objects.names)
        sizes.append(objects.count("CE_Get_NumTerminals") * objects.count("CE_Get_NumConductors"))
        amps.append(port_amps(objects))
    injected_kva: dict[str, complex] = {}
    for objects in filter(len, map(Objects, DEVICES)):
        conductors = objects.count("CE_Get_NumConductors")
        va = grounded[objects.nodes()] * objects.amps().conj()
        total = np.add.reduceat(va, np.cumsum(conductors) - conductors)
        injected_kva.update(zip(objects.names, (-total / 1e3).tolist(), strict=True))
    properties = {}
    for kind, key in watched:
        objects = Objects(kind, enabled=False)
        for name, text in zip(objects.names, objects.texts(key), strict=True):
            properties[name, key] = text
    return {
        "node": node_names(),
        "volts": volts,
        "element": names,
        "size": np.concatenate(sizes),
        "amps": np.concatenate(amps),
        "injected_kva": injected_kva,
        "losses_kw": losses_kw(),
        "taps": read_taps(),
        "states": read_states(),
        "properties": properties,
    }
