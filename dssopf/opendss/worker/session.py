"""Compiling and solving in the worker's one engine context."""

import os
import pickle
import re
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from dss import ControlModes, DSSException, dss

from dssopf.opendss.commands import (
    JITTER_ITERATIONS,
    JITTER_TOLERANCES,
    LOOSE_TOLERANCES,
    SET_BASES,
    TOLERANCE,
    number,
    quoted,
)
from dssopf.opendss.worker import faults, modes, noise, script_run
from dssopf.opendss.worker.objects import Objects, bus_values, circuit_names

MAX_NODES = 2_000_000
ENGINE_TOLERANCE = 1e-4  # its default
LONG_RUN_S = 0.5  # a script that solves for longer than this is worth keeping compiled
SINGULAR_IMPEDANCE = 183
# What the engine says on solving, about an element that was defined earlier
FOUND_ON_SOLVING = (567, 1366)
# The earth model of the last line solved stays in force for the next script's `LineGeometry like=`.
DEFAULT_EARTH_MODEL = (
    "new circuit.blank",
    "new wiredata.wire rac=1 diam=2 gmrac=1 radunits=mm gmrunits=mm",
    "new linegeometry.pole nconds=1 nphases=1 cond=1 wire=wire x=0 h=9 units=m",
    "new line.span bus1=sourcebus.1 bus2=end.1 earthmodel=deri geometry=pole",
    "solve",
)

dss.AllowEditor = dss.AllowChangeDir = dss.AllowForms = dss.AllowDOScmd = False
circuit = dss.ActiveCircuit
_untouched: Path | None = None  # the script whose fresh compile the engine holds
_text = ""  # of that script
_run = script_run.ScriptRun()


class JobError(Exception):
    """A fault to report, with the script's line or the element that it belongs to."""

    def __init__(self, code: str, message: str, line: int = 0, element: str = "") -> None:
        super().__init__(code, message, line, element)


class NotConvergedError(JobError):
    """The power flow, as opposed to the controls, does not settle."""


class JitterError(NotConvergedError):
    """The power flow has settled, but for rounding noise in some voltages to ground."""


def run(commands: Iterable[str]) -> None:
    for command in commands:
        dss.Text.Command = command


def clear(frequency_hz: float = 60) -> None:
    """Drop the circuit, and the options that outlive `Clear`."""
    global _untouched
    _untouched = None
    run(["set seasonrating=no"] if dss.NumCircuits else [])
    dss.ClearAll()
    run(DEFAULT_EARTH_MODEL)
    dss.ClearAll()
    run([f"set defaultbasefrequency={number(frequency_hz)}"])


def prepare(folder: Path) -> None:
    """Compile the script, unless the engine already holds it untouched."""
    global _untouched, _text, _run
    if _untouched == folder:
        return
    _text, _run = (folder / "script.dss").read_bytes().decode(), script_run.ScriptRun()
    clear()
    _run_script(folder, _text)
    if not dss.NumCircuits:
        raise JobError("no_circuit", "the script defines no circuit (no `New Circuit`)")
    if frequency_hz := _late_frequency_hz():
        _run = script_run.ScriptRun(late_frequency_hz=frequency_hz)
        clear(frequency_hz)
        _run_script(folder, _text)
    _untouched = folder


def _late_frequency_hz() -> float:
    """A DefaultBaseFrequency that no source has, since it was set after they were made; else 0.

    OpenDSS gives 0 V then. But it remembers the option, so its author sees the second run.
    """
    dss.Text.Command = "get defaultbasefrequency"
    wanted_hz, sources_hz = float(dss.Text.Result), Objects("vsource").floats("frequency")
    if wanted_hz == 60 or not len(sources_hz) or np.isclose(sources_hz, wanted_hz).any():
        return 0.0
    return wanted_hz if np.isclose(circuit.Solution.Frequency, wanted_hz) else 0.0


def _run_script(folder: Path, text: str) -> None:
    try:
        script_run.run_script(folder, text, _run, _refuse_corrupting)
        _refuse_corrupting()
    except script_run.LineError as found:
        code, message, _, element = _explained(found.fault, "script_error").args
        raise JobError(code, message, 0 if element else found.line, element) from None


def _refuse_corrupting() -> None:
    """Refuse an element that corrupts the engine's memory, which on Windows may not abort."""
    if dss.NumCircuits and (fault := next(faults.aborting_faults(), None)):
        _, name, what = fault
        raise JobError("engine_aborted", f"{name} {what}", element=name)


def extend(folder: Path, rest: str) -> None:
    """Run the rest of a script whose shared start (its `stem`) is already compiled."""
    global _untouched
    _run_script(folder, rest)
    _untouched = folder


def last_run() -> script_run.ScriptRun:
    """What happened while the script that the engine holds ran."""
    return _run


def keeps_long_run() -> bool:
    """Whether the engine holds a compile that is slow to repeat, and can work on copies of it."""
    # macOS's own libraries do not survive a fork.
    return sys.platform == "linux" and _untouched is not None and _run.solving_s > LONG_RUN_S


def rest_after_long_run(folder: Path) -> str | None:
    """If this script begins with the one that is kept: the rest, with its line numbers."""
    if not keeps_long_run():
        return None
    text, shared = (folder / "script.dss").read_bytes().decode(), _text.rstrip("\n")
    if not text.startswith(shared + "\n"):
        return None
    return "\n" * shared.count("\n") + text[len(shared) :]


def compile_script(folder: Path) -> None:
    """Give the caller a fresh compile to work on."""
    global _untouched
    prepare(folder)
    _untouched = None


def trace(folder: Path, progress: str) -> None:
    """Run the script a line at a time, leaving in a file the line that an abort happens on."""
    clear()
    dss.DataPath = str(folder)
    with Path(progress).open("wb", buffering=0) as file:
        for count, line in enumerate((folder / "script.dss").read_bytes().split(b"\n"), 1):
            if line.strip():
                if dss.NumCircuits and script_run.SOLVING.match(line.decode()):
                    _refuse(faults.aborting_faults())
                file.seek(0)
                file.write(b"%d" % count)
                dss.Text.Command = line
    if dss.NumCircuits:
        _refuse(faults.aborting_faults())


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
        _refuse_corrupting()
    except JobError as fault:
        code, message, line, _ = fault.args
        where = f"the dispatch, line {line}" if line else "the dispatch"
        raise JobError(code, f"{where}: {message}") from None


class BaseState(NamedTuple):
    """How the base state was reached."""

    script_mode: str  # the mode that the script ends in
    disabled: list[str]  # the elements that had to be disabled for there to be one
    commands: list[str]  # what ran after that, but for the last Solve


def solve_base_state(tolerance: float = TOLERANCE) -> BaseState:
    """Bring the compiled script to its base state."""
    if not len(Objects("vsource")):
        raise JobError("no_source", "the circuit has no enabled voltage source")
    run(["makebuslist"] if not circuit.NumNodes else [])
    if circuit.NumNodes > MAX_NODES:
        message = f"the circuit has {circuit.NumNodes:,} nodes; the limit is {MAX_NODES:,}"
        raise JobError("too_many_nodes", message)
    _refuse(faults.device_faults())
    disabled = faults.opened_loads()
    own_bases = _bases_kv() if tolerance > TOLERANCE else {}
    mode, commands = circuit.Solution.ModeID.lower(), modes.base_commands(tolerance)
    try:
        # The controls act only in a solve that converges, so check the one that has them on.
        controlled = commands.index("solve") + 1
        solve([*_disabling(disabled), *commands[:controlled]], "the base state", strict=True)
        solve([*commands[controlled:], "solve"], "the base state", strict=True)
    except JobError as fault:
        _check_tripped(disabled)
        if fault.args[0] == "not_a_number":
            _check_cut_off(disabled)
        raise
    _check_tripped(disabled)
    if own_bases:  # CalcVoltageBases has replaced them
        changed = {
            bus: own_bases[bus] for bus, kv in _bases_kv().items() if own_bases.get(bus, kv) != kv
        }
        run(_setting_base(bus, kv) for bus, kv in changed.items())
        # In a dispatch, a bus that had no base keeps its new one, which the last Solve needs.
        commands += [_setting_base(bus, kv) for bus, kv in changed.items() if kv]
    return BaseState(mode, disabled, commands)


def _check_cut_off(disabled: list[str]) -> None:
    """Check for elements with no path to a source or earth, which make the matrix singular."""
    from dssopf.opendss.worker.islands import cut_off_elements  # SciPy is slow to import

    wholly, partly = cut_off_elements()
    if wholly:
        raise DerailedError([*disabled, *wholly], "has no path to the source or earth") from None
    fault = "has a conductor with no path to the source or earth, so OpenDSS gives NaN"
    _refuse(("not_a_number", name, fault) for name in partly)


def _bases_kv() -> dict[str, float]:
    return dict(zip(circuit_names("AllBusNames"), bus_values("kVBase").tolist(), strict=True))


def _setting_base(bus: str, kv: float) -> str:
    return f"setkvbase bus={quoted(bus)} kvln={number(kv)}"


def _check_tripped(disabled: list[str]) -> None:
    """A switch, relay or fuse may have opened a device during the solve."""
    if any(len(Objects(kind)) for kind in faults.SWITCHING_CONTROLS):
        if tripped := faults.opened_loads():
            raise DerailedError([*disabled, *tripped], "is opened by a control")
        _refuse(faults.device_faults())


class DerailedError(JobError):
    """These elements spoil the base state. A fresh compile with them disabled may solve."""

    def __init__(self, elements: list[str], cause: str) -> None:
        message = f"{elements[-1]} {cause}, which OpenDSS cannot solve"
        super().__init__("bad_value", message, element=elements[-1])
        self.elements, self.cause = elements, cause

    def __reduce__(self) -> tuple[type, tuple[list[str], str]]:
        return DerailedError, (self.elements, self.cause)


def base_state(folder: Path) -> BaseState:
    """Compile and solve."""
    disabled: list[str] = []
    tolerances = [TOLERANCE, *LOOSE_TOLERANCES]
    while True:
        prepare(folder)
        attempt = partial(_attempt, folder, disabled, tolerances)
        try:
            if keeps_long_run():  # a failed attempt must not cost another run of the script
                _try_in_a_copy(attempt)
            return attempt()
        except DerailedError as fault:
            if set(fault.elements) <= set(disabled):
                raise
            disabled += fault.elements
        except NotConvergedError as fault:
            failed = tolerances.pop(0)
            if isinstance(fault, JitterError):
                tolerances = [looser for looser in JITTER_TOLERANCES if looser > failed]
            if not tolerances:
                raise


def _attempt(folder: Path, disabled: list[str], tolerances: list[float]) -> BaseState:
    """Solve a fresh compile at the first of the tolerances that are left."""
    compile_script(folder)
    run(_disabling(disabled))
    try:
        reached = solve_base_state(tolerances[0])
    except NotConvergedError as fault:
        _refuse(faults.convergence_faults())
        if len(tolerances) == 1 and not isinstance(fault, JitterError):
            _refuse_noise()
        raise
    return reached._replace(disabled=disabled + reached.disabled)


def _try_in_a_copy(work: Callable[[], object]) -> None:
    """Raise the JobError that the work would raise, and leave the engine as it is."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            work()
        except JobError as fault:
            with os.fdopen(writing, "wb") as pipe:
                pickle.dump(fault, pipe)
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading, "rb") as pipe:
        pickled = pipe.read()
    os.waitpid(child, 0)
    if pickled:
        raise pickle.loads(pickled)


def _refuse_noise() -> None:
    """If rounding noise prevents a tight solution, say so: the script may solve in OpenDSS."""
    with suppress(JobError):
        solve([f"set tolerance={ENGINE_TOLERANCE:g}", "solve"], "the base state")
    if circuit.Solution.Converged:
        causes = ["a load at a jump in its load model"]
        if stiff := noise.stiffest_branch():
            causes.append(f"the tiny impedance of {stiff}")
        message = (
            f"OpenDSS converges to {ENGINE_TOLERANCE:g} but not to the {LOOSE_TOLERANCES[-1]:g} "
            f"that dssopf needs; the cause may be {' or '.join(causes)}"
        )
        raise NotConvergedError("no_convergence", message)


def _disabling(names: list[str]) -> list[str]:
    return [f"edit {quoted(name)} enabled=no" for name in names]


def solve(commands: Iterable[str], what: str, *, strict: bool = False) -> None:
    """Run commands that end in a solve, and insist on a converged, finite answer.

    Jitter in the voltages to ground is let pass, unless `strict` or the controls are on: the
    engine lets them act only after a solve that has passed its own test.
    """
    try:
        run(commands)
    except DSSException as fault:
        raise _explained(fault, "engine_failed") from None
    if not np.isfinite(circuit.YNodeVarray).all():
        _refuse(faults.device_faults())
        _refuse(faults.admittance_faults())
        raise JobError("not_a_number", f"OpenDSS gives NaN on {what}")
    solution, message = circuit.Solution, f"OpenDSS does not converge on {what}"
    converged = solution.Converged
    if converged and not (strict and solution.Tolerance in JITTER_TOLERANCES):
        return
    jitter_pu = noise.jitter_pu()
    if jitter_pu is None:
        raise NotConvergedError("no_convergence", message)
    if converged or (not strict and solution.ControlMode == ControlModes.Off):
        return
    if jitter_pu < LOOSE_TOLERANCES[0] / 10:  # a looser tolerance will be met at every solve
        raise NotConvergedError("no_convergence", message)
    cause = "the voltages to ground of an unearthed zone jitter; earth it, or raise ppm_antifloat"
    raise JitterError("no_convergence", f"{message}: {cause}")


def settle(what: str) -> None:
    """Solve as tightly as the circuit allows."""
    iterations = max(modes.MIN_ITERATIONS, circuit.Solution.MaxIterations)
    attempts = [[f"set maxiterations={iterations} tolerance={TOLERANCE:g}"], [SET_BASES]]
    attempts += [[f"set tolerance={tolerance:g}"] for tolerance in LOOSE_TOLERANCES]
    for commands in attempts:
        with suppress(NotConvergedError):
            return solve([*commands, "solve"], what)
    loosest = f"set miniterations={JITTER_ITERATIONS} tolerance={JITTER_TOLERANCES[-1]:g}"
    return solve([loosest, "solve"], what, strict=True)


def _refuse(found: Iterable[faults.Fault]) -> None:
    if fault := next(iter(found), None):
        code, name, what = fault
        raise JobError(code, f"{name} {what}", element=name)


def _explained(fault: DSSException, code: str) -> JobError:
    error, text = fault.args[0], str(fault.args[1])
    place = script_run.PLACE.search(text)
    text = " ".join(re.sub(r"\[file: .*", "", text, flags=re.DOTALL).split())
    if error == script_run.CONTROL_ITERATIONS_EXCEEDED:
        code, text = "no_convergence", "the feeder's controls do not settle (see MaxControlIter)"
    elif error == SINGULAR_IMPEDANCE and (line := re.search(r'Line "([^"]+)"', text)):
        name = f"line.{line[1].lower()}"
        return JobError("bad_value", f"{name} has a length or an impedance of zero", element=name)
    elif error in FOUND_ON_SOLVING:
        _refuse(faults.device_faults())
    return JobError(code, f"OpenDSS error {error}: {text}", int(place[1]) if place else 0)
