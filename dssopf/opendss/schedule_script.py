"""Read a schedule that is written as OpenDSS commands: setpoints and a Solve for each step."""

import re
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from dssopf.errors import InputError
from dssopf.network.dispatch import Dispatch
from dssopf.opendss.commands import SCHEDULE_HEADER
from dssopf.opendss.dispatch_script import SOLVER_OPTIONS, ScriptedDispatch, SetpointReader
from dssopf.opendss.horizon import MODES, Shapes, Timeline
from dssopf.opendss.preprocessor.syntax import split
from dssopf.opendss.schedule import CLOSING, STEP
from dssopf.opendss.script import Script

Lines: TypeAlias = list[tuple[int, str]]  # each with its number in the script

CLOCK_OPTIONS = {"mode", "stepsize", "number", "hour", "sec"}
_SHAPE = re.compile(r"new loadshape\.dssopf_(\w+) .* mult=\[([-+.\deE ]+)\]")
_ATTACHED = re.compile(rf"(batch)?edit .* (?:{'|'.join(MODES)})=dssopf_(\w+)(?: irradiance=1)?")


@dataclass(frozen=True)
class ScheduleScript:
    script: Script
    settings: dict[str, Any]  # the keys of a study that the script's clock gives
    shapes: Shapes  # the profiles that dssopf wrote into it
    opening: Lines  # the other commands before the first step
    steps: list[Lines]  # each ends in its Solve


def _options(line: str) -> tuple[str, dict[str, str]]:
    """A line's command and its named values. A comment has no command."""
    params = split(line)
    if not params:
        return "", {}
    word = "edit" if params[0].name else params[0].value.lower()
    return word, {param.name.lower(): param.value.lower() for param in params[1:]}


def parse_schedule(script: Script) -> ScheduleScript:
    """Cut a script into its clock, its profiles and its steps."""
    lines = list(enumerate(script.text.rstrip().split("\n"), 1))
    # The opening of dssopf's own schedule may solve the base state, which is no step.
    marks = [i for i, (_, line) in enumerate(lines) if line.startswith(STEP)]
    start = marks[0] if marks and script.text.startswith(SCHEDULE_HEADER) else 0
    head, steps = lines[:start], [Lines()]
    for number, line in lines[start:]:
        word, keys = _options(line)
        sets_clock = word == "set" and keys.keys() & CLOCK_OPTIONS
        if sets_clock and len(steps) == 1 and not start:
            head.append((number, line))
        elif word:
            steps[-1].append((number, line))
            steps += [[]] if word == "solve" else []
    if after := [number for number, line in steps.pop() if line not in CLOSING.splitlines()]:
        fault = "no Solve follows; over a horizon, a .dss dispatch has one for each step"
        raise InputError("bad_dispatch", f"{script.origin(after[0])}: {fault}")
    if not steps:
        raise InputError("bad_dispatch", f"{script.name} has no Solve, so it holds no step")
    for number, line in (each for step in steps for each in step):
        word, keys = _options(line)
        if word in ("set", "solve") and keys.keys() & {*CLOCK_OPTIONS, "time", "h"}:
            advice = "set it once at the start, with number=1, and give each step a plain Solve"
            raise InputError("bad_dispatch", f"{script.origin(number)} moves the clock; {advice}")

    clock, opening = dict[str, str](), Lines()
    for number, line in head:
        word, keys = _options(line)
        if word == "set" and keys.keys() <= CLOCK_OPTIONS | SOLVER_OPTIONS:
            clock |= keys
        elif word not in ("", "solve") and not (
            _SHAPE.fullmatch(line) or _ATTACHED.fullmatch(line)
        ):
            opening.append((number, line))
    settings = _clock_settings(script, clock, len(steps))
    return ScheduleScript(script, settings, _shapes(script, head, len(steps)), opening, steps)


def _clock_settings(script: Script, clock: dict[str, str], steps: int) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    if mode := clock.get("mode"):
        settings["shapes"] = next((m for m in MODES if m.startswith(mode[:4])), None)
        if not settings["shapes"] or clock.get("number") != "1":
            need = "mode=daily, yearly or duty, and number=1, so that each Solve is one step"
            raise InputError("bad_dispatch", f"{script.name}: a schedule needs {need}")
    try:
        if size := clock.get("stepsize"):
            scale = {"h": 3600, "m": 60}.get(size[-1], 1)
            step_s = float(size.rstrip("hms")) * scale
            settings |= {"step": f"{step_s:.12g}s", "hours": steps * step_s / 3600}
        if clock.keys() & {"hour", "sec"}:
            settings["start_hour"] = float(clock.get("hour", 0)) + float(clock.get("sec", 0)) / 3600
    except ValueError:
        message = f"{script.name}: stepsize, hour and sec must be plain numbers, as in stepsize=15m"
        raise InputError("bad_dispatch", message) from None
    return settings


def _shapes(script: Script, head: Lines, steps: int) -> Shapes:
    values, by_class, elements = {}, {}, dict[str, list[str]]()
    for number, line in head:
        if found := _SHAPE.fullmatch(line):
            values[found[1]] = np.array(found[2].split()[:-1], float)
        elif found := _ATTACHED.fullmatch(line):
            label = found[2]
            if len(values.get(label, ())) != steps:
                fault = f"the shape dssopf_{label} does not have a value for each of {steps} steps"
                raise InputError("bad_dispatch", f"{script.origin(number)}: {fault}")
            if found[1]:
                by_class[label] = values[label]
            else:
                elements.setdefault(label, []).append(split(line)[1].value.lower())
    return Shapes(by_class, [(names, values[label]) for label, names in elements.items()])


def read_schedule_script(
    timeline: Timeline, schedule: ScheduleScript, undispatched: str
) -> tuple[ScriptedDispatch, list[Dispatch]]:
    """The text to replay, and what it asks for at each step.

    `undispatched` is dssopf's own schedule with no setpoints, whose opening the text takes.
    """
    own = undispatched.partition(f"\n{STEP}")[0].splitlines()
    first = [(number, line) for number, line in schedule.opening if line not in own]
    control_mode = [line for line in own if line.startswith("set controlmode")][-1]
    reader, lines, powers = SetpointReader(timeline.steps[0], schedule.script), own.copy(), []
    for k, (feeder, step) in enumerate(zip(timeline.steps, schedule.steps, strict=True)):
        commands = step if k else first + step
        reader.read(commands)
        powers.append(reader.powers(feeder))
        *edits, solve = (line for _, line in commands)
        if any("controlmode" in _options(line)[1] for line in edits):
            edits.append(control_mode)  # the study says whether the controllers act
        lines += [f"{STEP}{k + 1}, to {timeline.ends_h[k]:g} h", *edits, solve]
    devices = np.array(list(dict.fromkeys(i for power in powers for i in power)), int)
    not_asked = complex(np.nan, np.nan)
    dispatches = [
        Dispatch(devices, np.array([power.get(i, not_asked) for i in devices], complex))
        for power in powers
    ]
    return reader.result("\n".join(lines) + "\n" + CLOSING), dispatches
