"""Compiling and solving in the worker's one engine context."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from dss import DSSException, dss

from dssopf.opendss.commands import BASE_STATE
from dssopf.opendss.worker.objects import Objects

MAX_NODES = 2_000_000
CONTROL_ITERATIONS_EXCEEDED = 485

dss.AllowEditor = dss.AllowChangeDir = dss.AllowForms = dss.AllowDOScmd = False
circuit = dss.ActiveCircuit
_untouched: Path | None = None  # the script whose fresh compile the engine holds


class JobError(Exception):
    """A fault to report, with the script's line or the element that it belongs to."""

    def __init__(self, code: str, message: str, line: int = 0, element: str = "") -> None:
        super().__init__(code, message, line, element)


def run(commands: Iterable[str]) -> None:
    for command in commands:
        dss.Text.Command = command


def clear() -> None:
    global _untouched
    _untouched = None
    dss.ClearAll()


def prepare(folder: Path) -> None:
    """Compile the script, unless the engine already holds it untouched."""
    global _untouched
    if _untouched != folder:
        clear()
        # These two outlive `Clear`, and can be set only on a circuit.
        run(["new circuit.blank", "set defaultbasefrequency=60 seasonrating=no", "clear"])
        dss.DataPath = str(folder)
        redirect(folder / "script.dss", "script_error")
        if not dss.NumCircuits:
            raise JobError("no_circuit", "the script defines no circuit (no `New Circuit`)")
        _untouched = folder


def compile_script(folder: Path) -> None:
    """Give the caller a fresh compile to work on."""
    global _untouched
    prepare(folder)
    _untouched = None


def redirect(path: Path, code: str) -> None:
    try:
        dss.Text.Command = f'redirect "{path}"'
    except DSSException as fault:
        raise _explained(fault, code) from None


def run_dispatch(folder: Path, text: str) -> None:
    """Run a dispatch's text from a file, as a user would."""
    (folder / "dispatch.dss").write_bytes(text.encode())
    try:
        redirect(folder / "dispatch.dss", "dispatch_error")
    except JobError as fault:
        code, message, line, _ = fault.args
        raise JobError(code, f"the dispatch, line {line}: {message}") from None


def solve_base_state() -> None:
    if not len(Objects("vsource")):
        raise JobError("no_source", "the circuit has no enabled voltage source")
    run(["makebuslist"] if not circuit.NumNodes else [])
    if circuit.NumNodes > MAX_NODES:
        message = f"the circuit has {circuit.NumNodes:,} nodes; the limit is {MAX_NODES:,}"
        raise JobError("bad_value", message)
    solve([*BASE_STATE, "solve"], "the base state")


def solve(commands: Iterable[str], what: str) -> None:
    """Run commands that end in a solve, and insist on a converged, finite answer."""
    try:
        run(commands)
    except DSSException as fault:
        raise _explained(fault, "engine_failed") from None
    if not np.isfinite(circuit.YNodeVarray).all():
        raise _not_a_number(what)
    if not circuit.Solution.Converged:
        raise JobError("no_convergence", f"OpenDSS does not converge on {what}")


def _not_a_number(what: str) -> JobError:
    message = f"OpenDSS gives NaN on {what}"
    for kind in ("load", "generator", "pvsystem", "storage"):
        objects = Objects(kind)
        for key in ("kv", "pf"):
            for name in objects.names[objects.floats(key) == 0]:
                return JobError("bad_value", f"{name} has {key}=0, so {message}", element=name)
    floating = [name.lower() for name in circuit.Topology.AllIsolatedBranches if name]
    if floating:
        cause = f"{floating[0]} has no path to the source or to earth: disable it"
        return JobError("bad_value", f"{message}: {cause}", element=floating[0])
    return JobError("not_a_number", f"{message}: look for a zero impedance, rating or voltage")


def _explained(fault: DSSException, code: str) -> JobError:
    number, text = fault.args[0], str(fault.args[1])
    place = re.search(r'\[file: "[^"]*", line: (\d+)\]', text)
    text = " ".join(re.sub(r"\[file: .*", "", text, flags=re.DOTALL).split())
    if number == CONTROL_ITERATIONS_EXCEEDED:
        code, text = "no_convergence", "the feeder's controls do not settle (see MaxControlIter)"
    return JobError(code, f"OpenDSS error {number}: {text}", int(place[1]) if place else 0)
