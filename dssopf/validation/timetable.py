"""Read somebody else's tables over a horizon, step by step."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dssopf.errors import InputError, listing
from dssopf.files.tables import Table, read_table
from dssopf.network.dispatch import Dispatch
from dssopf.network.grid import Grid
from dssopf.problem.clock import Clock
from dssopf.problem.problem import Problem
from dssopf.validation import external
from dssopf.validation.claim import Prediction
from dssopf.validation.predictions import read_prediction

TIME_TOLERANCE = 0.05  # of a step: spreadsheets round a third of an hour


def _by_step(source: Any, key: str, what: str, clock: Clock) -> list[Table]:
    table, faults = read_table(source, required=["time_h", key], what=what), list[str]()
    ends_h, times = clock.edges_h[1:], np.array(table.numbers("time_h", faults))
    external.raise_all(faults[:10], "bad_time")
    place = (times - ends_h[0]) / clock.step_h
    step = np.clip(place.round(), 0, clock.steps - 1)
    rule = (
        f"time_h is the hour at which a step ends: here from {ends_h[0]:g} "
        f"to {ends_h[-1]:g} in steps of {clock.step_h:g}"
    )
    for row in np.flatnonzero(~(abs(place - step) <= TIME_TOLERANCE))[:1]:
        written = table.texts("time_h")[row]
        raise InputError("bad_time", f"{table.where(row)}: no step ends at '{written}'; {rule}")
    counts = np.bincount(step.astype(int), minlength=clock.steps)
    if len(table) and not counts.all():
        missing = listing(f"{end_h:g}" for end_h in ends_h[counts == 0])
        raise InputError("bad_time", f"{table.label} has no row for {missing} h; {rule}")
    order = np.argsort(step, kind="stable")
    return [table.part(rows.tolist()) for rows in np.split(order, np.cumsum(counts)[:-1])]


def read_dispatches(problems: Sequence[Problem], source: Any, clock: Clock) -> list[Dispatch]:
    parts = _by_step(external.as_table(source), "element", "the dispatch", clock)
    dispatches = [external.dispatch_of(*pair) for pair in zip(problems, parts, strict=True)]
    # A gap could mean "as at the last step" or "as in the script", so it is not guessed at.
    names = problems[0].grid.devices.name
    settings = [
        {
            *(f"the power of {name}" for name in names[dispatch.devices]),
            *(f"the tap of {name}" for name in dispatch.taps),
            *(f"the states of {name}" for name in dispatch.states),
        }
        for dispatch in dispatches
    ]
    every = set[str]().union(*settings)
    for end_h, own in zip(clock.edges_h[1:], settings, strict=True):
        if lacking := listing(sorted(every - own)):
            message = f"{parts[0].label} sets {lacking} at some steps, and not at {end_h:g} h"
            raise InputError("bad_dispatch", f"{message}; give each at every step")
    return dispatches


def read_predictions(grid: Grid, voltages: Any, currents: Any, clock: Clock) -> list[Prediction]:
    parts: list[Sequence[Table | None]] = [
        [None] * clock.steps if source is None else _by_step(source, key, what, clock)
        for source, key, what in (
            (voltages, "bus", "the voltages"),
            (currents, "element", "the currents"),
        )
    ]
    return [read_prediction(grid, *pair) for pair in zip(*parts, strict=True)]
