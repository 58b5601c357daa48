"""Step a circuit through time: to read what its shapes ask for, and to replay a schedule."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from dss import ControlModes
from dss_python_backend import ffi, lib

from dssopf.opendss.worker import session
from dssopf.opendss.worker.faults import DEVICES
from dssopf.opendss.worker.objects import Objects
from dssopf.opendss.worker.read import losses_kw, node_names
from dssopf.opendss.worker.read_devices import DETAILS, pv_capability, pv_output, read_devices
from dssopf.opendss.worker.read_elements import LINEAR, Record, port_amps
from dssopf.opendss.worker.replay import Watched, read_answer
from dssopf.opendss.worker.session import circuit

SOURCES = ("vsource", "isource")
CHANGING = ("kva", "min_kw", "max_kw", "min_kvar", "max_kvar", "panel_kw", "vars_off")
# A step that only sets the power of some devices, and solves
ONLY_POWERS = re.compile(
    r"![\w ,.+-]*\n"
    r"(?:edit (?:load|generator|pvsystem|storage)\.[\w-]+(?: (?:kw|kvar|%pmpp)=[-+.e\d]+)+\n)*"
    r"solve\n"
)
STORE_KEYS = (
    *("kwhrated", "kwhstored", "%reserve", "kwrated", "%kwrated", "kva"),
    *("%idlingkw", "%effcharge", "%effdischarge"),
)


def read_steps(
    folder: Path, openings: Mapping[str, str], ends_h: Sequence[float]
) -> tuple[str, list[str], Record, Record]:
    """The mode chosen, the modes that have shapes, the storage, and the steps with no dispatch.

    `openings` holds, for each mode that may be chosen, the text that starts the horizon.
    """
    session.compile_script(folder)
    shaped = [mode for mode in ("daily", "yearly", "duty") if _has_shapes(mode)]
    left_in = circuit.Solution.ModeID.lower().removesuffix("cycle")
    preferred = [left_in, *shaped] if left_in in shaped else shaped
    mode = next(mode for mode in [*preferred, *openings] if mode in openings)
    session.run_dispatch(folder, openings[mode])
    return mode, shaped, _stores(), _solved_steps(ends_h)


def _solved_steps(ends_h: Sequence[float]) -> Record:
    """The voltages, the sources' currents and what shapes change in the devices, by step."""
    sources, solar = [Objects(kind) for kind in SOURCES], Objects("pvsystem")
    others = list(filter(len, map(Objects, ("generator", "storage"))))
    volts, source_amps, clock_h, sun, details = [], [], [], [], []
    for end_h in ends_h:
        session.solve(["solve"], f"the feeder at {end_h:g} h, before any dispatch")
        volts.append(circuit.YNodeVarray.view(complex))
        source_amps.append(np.concatenate([port_amps(objects) for objects in sources]))
        clock_h.append(circuit.Solution.dblHour)
        if len(solar):
            sun.append(pv_output(solar))
        details.append([_changing(DETAILS[units.kind](units)) for units in others])
    by_kind = {
        units.kind: {key: np.array([step[i][key] for step in details]) for key in details[0][i]}
        for i, units in enumerate(others)
    }
    if len(solar):
        outputs = map(np.array, zip(*sun, strict=True))
        by_kind["pvsystem"] = _changing(pv_capability(solar, *outputs))
    devices = []
    for record in read_devices():
        kind = record["kind"]
        found = {"kva": _shaped_kva(record, clock_h)} if kind == "load" else by_kind[kind]
        devices.append(found | {"kind": kind, "name": record["name"]})
    arrays = {"volts": np.array(volts), "source_amps": np.array(source_amps)}
    return arrays | {"devices": devices, "node": node_names()}


def _changing(record: Record) -> Record:
    return {key: record[key] for key in CHANGING if key in record}


def _has_shapes(mode: str) -> bool:
    return any(Objects(kind).linked(mode, "loadshape")[0].any() for kind in (*DEVICES, *SOURCES))


def _shaped_kva(record: Record, clock_h: Sequence[float]) -> np.ndarray:
    """The loads' power at each time, from their admittance: no property has the shapes applied.

    Between the solves, each new matrix would cost the engine a factorisation.
    """
    loads, width = Objects("load"), record["conductors"]
    batch = ffi.new("void*[]", loads.handles), len(loads)
    entry = np.cumsum(width**2) - width**2 + np.where(record["delta"], 1, width - 1)
    siemens = np.empty((len(clock_h), len(loads)), complex)
    for step, hour in enumerate(clock_h):
        circuit.Solution.dblHour = hour
        lib.Batch_BeginEdit(*batch)
        lib.Batch_EndEdit(*batch, 1)
        circuit.Solution.BuildYMatrix(2, False)
        siemens[step] = -loads.yprim()[entry]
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
    """Run a schedule's text, part by part. Each but the first ends in one step's Solve.

    Gives an answer for each run of steps that differ only in their devices' powers. Its voltages,
    currents, powers and energies have a row for each step.
    """
    session.compile_script(folder)
    session.run_dispatch(folder, parts[0])
    steps, answers, k = list(zip(parts[1:], ends_h, strict=True)), list[Record](), 0
    watches_devices = any(kind in DEVICES for kind, _ in watched)

    def solve(part: str, end_h: float) -> None:
        session.solve(part.splitlines(), f"the replay at {end_h:g} h")

    while k < len(steps):
        solve(*steps[k])
        answer, reader, end = read_answer(watched), _StateReader(), k + 1
        if circuit.Solution.ControlMode == ControlModes.Off and not watches_devices:
            while end < len(steps) and ONLY_POWERS.fullmatch(steps[end][0]):
                end += 1
        first = reader.read()
        run = {key: np.array([value]).repeat(end - k, axis=0) for key, value in first.items()}
        for step in range(k + 1, end):
            solve(*steps[step])
            for key, value in reader.read().items():
                run[key][step - k] = value
        names = {"device": list(answer.pop("injected_kva")), "store": list(reader.stores.names)}
        answer |= run | names
        # Names that the runs share are held once, here and in the pickle.
        for key in ("node", "element", *names):
            if answers and answer[key] == answers[-1][key]:
                answer[key] = answers[-1][key]
        answers.append(answer)
        k = end
    return answers


class _StateReader:
    """Reads the numbers of `read_answer`, while the circuit keeps its elements and their nodes."""

    def __init__(self) -> None:
        self.linear = list(filter(len, map(Objects, LINEAR)))
        self.devices = list(filter(len, map(Objects, DEVICES)))
        self.stores, none = Objects("storage"), np.zeros(0, int)
        self.nodes = np.concatenate([none, *(objects.nodes() for objects in self.devices)])
        widths = np.concatenate([none, *(o.count("CE_Get_NumConductors") for o in self.devices)])
        self.first_port = np.cumsum(widths) - widths

    def read(self) -> Record:
        volts = circuit.YNodeVarray.view(complex)
        amps = np.concatenate([np.zeros(0, complex), *(each.amps() for each in self.devices)])
        va = np.append(volts, 0)[self.nodes] * amps.conj()
        return {
            "volts": volts,
            "amps": np.concatenate([port_amps(objects) for objects in self.linear]),
            "device_kva": -np.add.reduceat(va, self.first_port) / 1e3,
            "losses_kw": losses_kw(),
            "stored_kwh": self.stores.floats("kwhstored"),
        }
