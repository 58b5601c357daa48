"""Step a circuit through time: to read what its shapes ask for, and to replay a schedule."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from dss_python_backend import ffi, lib

from dssopf.opendss.worker import session
from dssopf.opendss.worker.faults import DEVICES
from dssopf.opendss.worker.objects import Objects
from dssopf.opendss.worker.read import node_names
from dssopf.opendss.worker.read_devices import read_devices
from dssopf.opendss.worker.read_elements import Record, port_amps
from dssopf.opendss.worker.replay import Watched, read_answer
from dssopf.opendss.worker.session import circuit

SOURCES = ("vsource", "isource")
STORE_KEYS = (
    *("kwhrated", "kwhstored", "%reserve", "kwrated", "%kwrated", "kva"),
    *("%idlingkw", "%effcharge", "%effdischarge"),
)


def read_steps(
    folder: Path, openings: Mapping[str, str], ends_h: Sequence[float]
) -> tuple[str, list[str], Record, list[Record]]:
    """The mode chosen, the modes that have shapes, the storage, and each step with no dispatch.

    `openings` holds, for each mode that may be chosen, the text that starts the horizon.
    """
    session.compile_script(folder)
    shaped = [mode for mode in ("daily", "yearly", "duty") if _has_shapes(mode)]
    left_in = circuit.Solution.ModeID.lower().removesuffix("cycle")
    preferred = [left_in, *shaped] if left_in in shaped else shaped
    mode = next(mode for mode in [*preferred, *openings] if mode in openings)
    session.run_dispatch(folder, openings[mode])
    stores, steps = _stores(), []
    for end_h in ends_h:
        session.solve(["solve"], f"the feeder at {end_h:g} h, before any dispatch")
        step = {"volts": circuit.YNodeVarray.view(complex), "devices": read_devices()}
        step["source_amps"] = np.concatenate([port_amps(Objects(kind)) for kind in SOURCES])
        for record in step["devices"]:
            if record["kind"] == "load":
                record["kva"] = _shaped_kva(record)
        steps.append(step)
    steps[0]["node"] = node_names()
    return mode, shaped, stores, steps


def _has_shapes(mode: str) -> bool:
    return any(Objects(kind).linked(mode, "loadshape")[0].any() for kind in (*DEVICES, *SOURCES))


def _shaped_kva(record: Record) -> np.ndarray:
    """The loads' power with their shapes applied, from their admittance: no property gives it."""
    loads, width = Objects("load"), record["conductors"]
    batch = ffi.new("void*[]", loads.handles), len(loads)
    lib.Batch_BeginEdit(*batch)
    lib.Batch_EndEdit(*batch, 1)
    circuit.Solution.BuildYMatrix(2, False)
    first = np.cumsum(width**2) - width**2
    siemens = -loads.yprim()[first + np.where(record["delta"], 1, width - 1)]
    return siemens.conj() * record["base_volts"] ** 2 * record["phases"] / 1e3


def _stores() -> Record:
    units = Objects("storage")
    curved, curves = units.linked("effcurve", "xycurve")
    points = zip(curves.float_arrays("xarray"), curves.float_arrays("yarray"), strict=True)
    record: Record = {key: units.floats(key) for key in STORE_KEYS}
    return record | {"name": units.names, "curve": [next(points) if c else None for c in curved]}


def replay_steps(
    folder: Path, parts: Sequence[str], ends_h: Sequence[float], watched: Watched = ()
) -> list[Record]:
    """Run a schedule's text, part by part. Each but the first ends in one step's Solve."""
    session.compile_script(folder)
    session.run_dispatch(folder, parts[0])
    answers: list[Record] = []
    for part, end_h in zip(parts[1:], ends_h, strict=True):
        session.solve(part.splitlines(), f"the replay at {end_h:g} h")
        stores = Objects("storage")
        stored_kwh = dict(zip(stores.names, stores.floats("kwhstored").tolist(), strict=True))
        answer = read_answer(watched) | {"stored_kwh": stored_kwh}
        # Names that the steps share are held once, here and in the pickle.
        for key in ("node", "element"):
            if answers and answer[key] == answers[-1][key]:
                answer[key] = answers[-1][key]
        answer["injected_kva"] = {sys.intern(n): kva for n, kva in answer["injected_kva"].items()}
        answers.append(answer)
    return answers
