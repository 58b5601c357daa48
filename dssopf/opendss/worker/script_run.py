"""Run a script in the engine, pausing at each command that solves the circuit.

That is where a script needs watching: its controls may run out of iterations, a time series may
take minutes, and an inverter control may have no unit yet.
"""

import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from dss import DSSException, dss
from dss_python_backend import lib

from dssopf.opendss.commands import PROGRESS_FILE, SET_BASES
from dssopf.opendss.preprocessor.names import former_name_hint
from dssopf.opendss.repeating import repeating
from dssopf.opendss.worker import inverter_controls

CONTROL_ITERATIONS_EXCEEDED = 485
# The flat script spells each command in full, at the start of its line.
SOLVING = re.compile(rf"(?m)^((?:solve|{SET_BASES}|allocateloads|capacity)(?: .*)?)$")
PLACE = re.compile(r'\[file: "[^"]*", line: (\d+)\]')
_UNKNOWN_PROPERTY = re.compile(r'Unknown parameter "(?P<name>[^"]+)".* object "(?P<kind>\w+)[^"]*"')
_STATEMENT = re.compile(r"(?m)^[ \t]*[^ \t\n!]")


@dataclass
class ScriptRun:
    """What happened while a script ran."""

    solving_s: float = 0.0  # the processor time of its own solves
    unsettled_lines: list[int] = field(default_factory=list)  # where controls were cut short
    early_controls: list[str] = field(default_factory=list)  # defined before their inverters
    late_frequency_hz: float = 0.0  # the base frequency, if it was set too late to count


class LineError(Exception):
    """The engine's fault, with the line of the script that it belongs to."""

    def __init__(self, fault: DSSException, line: int) -> None:
        super().__init__(fault, line)
        self.fault, self.line = fault, line


def run_script(folder: Path, text: str, run: ScriptRun, check: Callable[[], None]) -> None:
    """Run a flat script that reads its data files from `folder`, and add what happens to `run`.

    `check` is called before each command that solves.
    """
    dss.DataPath = str(folder)
    line = 1
    for count, part in enumerate(SOLVING.split(text)):
        try:
            if count % 2:
                check()
                _solve(part, line, run)
            elif _STATEMENT.search(part):
                (folder / "part.dss").write_bytes(part.encode())
                dss.Text.Command = f'redirect "{folder / "part.dss"}"'
        except DSSException as fault:
            place = PLACE.search(str(fault.args[1]))
            at = line + int(place[1]) - 1 if place else line
            raise LineError(_with_present_name(fault), at) from None
        line += part.count("\n")


def _with_present_name(fault: DSSException) -> DSSException:
    """Add to the engine's words what has become of a property that older versions had."""
    number, text = fault.args[0], str(fault.args[1])
    if unknown := _UNKNOWN_PROPERTY.match(text):
        hint = former_name_hint(unknown["kind"].lower(), unknown["name"])
        return DSSException(number, unknown[0] + hint + text[unknown.end() :])
    return fault


def _solve(command: str, line: int, run: ScriptRun) -> None:
    word, _, options = command.partition(" ")
    if not dss.NumCircuits:
        dss.Text.Command = command  # for the engine's own complaint
        return
    if word == SET_BASES:
        with inverter_controls.waiting_ones_disabled():
            dss.Text.Command = command
        return
    if word == "solve" and options:  # as the engine does it; the clock is then set for the run
        dss.Text.Command = f"set {options}"
        command = word
    waiting = inverter_controls.waiting()
    for binding in inverter_controls.binding_commands():
        dss.Text.Command = binding
    run.early_controls += [name for name in waiting if name not in run.early_controls]
    started = time.process_time()
    try:
        with _progress_reported():
            dss.Text.Command = command
    except DSSException as fault:
        if fault.args[0] != CONTROL_ITERATIONS_EXCEEDED:
            raise
        run.unsettled_lines.append(line)  # OpenDSS calls it a warning
    run.solving_s += time.process_time() - started


@contextmanager
def _progress_reported() -> Iterator[None]:
    """Keep the hours that a time series has covered in a file, for the parent to show."""
    solution = dss.ActiveCircuit.Solution
    if solution.ModeID.lower() == "snap" or solution.Number < 2:
        yield
        return
    start_h, total_h = solution.dblHour, solution.Number * solution.StepSize / 3600
    file = Path(PROGRESS_FILE)

    def report() -> None:
        with suppress(OSError):
            file.write_text(f"{lib.Solution_Get_dblHour() - start_h} {total_h}\n")

    try:
        with repeating(report):
            yield
    finally:
        with suppress(OSError):
            file.unlink()
