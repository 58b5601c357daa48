"""Solve many small changes to one circuit in a single call."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from dss import ControlModes, DSSException
from dss_python_backend import ffi, lib

from dssopf.opendss.worker import noise, script_run, session
from dssopf.opendss.worker.objects import Objects
from dssopf.opendss.worker.read_elements import LINEAR, Record, port_amps
from dssopf.opendss.worker.replay import read_answer
from dssopf.opendss.worker.session import circuit

PROBE_TOLERANCE = 1e-8  # ten thousand times finer than a limit's


def solve_probes(
    folder: Path, opening: str, probes: Sequence[Sequence[str]], watched: str, recompile: bool
) -> tuple[Record, list[list[Record | None]]]:
    """The base state after `opening`, and the answer to each text of each probe.

    Each probe starts from the base state's voltages, or with `recompile` from a fresh compile.
    Its texts run in turn, each followed by a solve. An answer is None if that does not converge,
    and holds the power of each device of the class `watched`.
    """
    _open(folder, opening)
    base = read_answer()
    answers: list[list[Record | None]] = []
    for count, texts in enumerate(probes):
        # A solve that has diverged may leave a generator's vars anywhere.
        spoilt = count > 0 and (recompile or None in answers[-1])
        if spoilt:
            _open(folder, opening)
        if spoilt or not count:
            linear, devices = list(map(Objects, LINEAR)), Objects(watched)
            ports, conductors = devices.nodes(), devices.count("CE_Get_NumConductors")
            names = devices.names.tolist()
        # The engine iterates from the voltages that it holds, ground first.
        held = np.frombuffer(_voltage_buffer(len(base["volts"]) + 1), complex)
        held[1:] = base["volts"]
        found: list[Record | None] = []
        for text in texts:
            if not _solves(text):
                found.append(None)
                continue
            volts = circuit.YNodeVarray.view(complex)
            va = np.append(volts, 0)[ports] * devices.amps().conj()
            kva = -np.add.reduceat(va, np.cumsum(conductors) - conductors) / 1e3
            amps = np.concatenate([port_amps(objects) for objects in linear])
            injected = dict(zip(names, kva.tolist(), strict=True))
            found.append({"volts": volts, "amps": amps, "injected_kva": injected})
        answers.append(found)
    return base, answers


def _open(folder: Path, opening: str) -> None:
    session.compile_script(folder)
    session.run_dispatch(folder, opening)
    tolerance = max(circuit.Solution.Tolerance, PROBE_TOLERANCE)
    iterations = max(circuit.Solution.MaxIterations, 500)
    if not _solves(f"set maxiterations={iterations} tolerance={tolerance:g}"):
        raise session.NotConvergedError("no_convergence", "OpenDSS does not converge on the replay")


def _voltage_buffer(count: int) -> memoryview:
    pointer = ffi.new("double**")
    lib.YMatrix_getVpointer(pointer)
    return ffi.buffer(pointer[0], 16 * count)


def _solves(text: str) -> bool:
    """Run commands, and solve without advancing the clock."""
    session.run(text.splitlines())
    solution = circuit.Solution
    try:
        solution.SolveSnap()
    except DSSException as fault:
        if fault.args[0] != script_run.CONTROL_ITERATIONS_EXCEEDED:
            raise
        return False
    if not np.isfinite(circuit.YNodeVarray).all():
        return False
    if solution.Converged:
        return True
    # Rounding noise in an unearthed zone's voltages to ground moves nothing that is limited.
    return solution.ControlMode == ControlModes.Off and noise.jitter_pu() is not None
