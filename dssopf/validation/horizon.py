"""The steps of a study, and their replay in OpenDSS. A snapshot is a horizon of one step."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dssopf.errors import InputError, SolverError
from dssopf.network.arrays import Floats, Ints
from dssopf.network.dispatch import Dispatch
from dssopf.network.storage import StorageUnit
from dssopf.opendss.active_dispatch import write_active_dispatch, write_active_schedule
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.horizon import CONTROLS_STAY_OFF, Shapes, Timeline, read_timeline
from dssopf.opendss.per_phase import split_feeder, split_timeline
from dssopf.opendss.replay import CONTROLS_ACT, Replays, replay
from dssopf.opendss.schedule import replay_schedule, write_schedule
from dssopf.opendss.writeback import DispatchText, write_dispatch
from dssopf.powerflow.control_loop import Positions
from dssopf.powerflow.inverter_curves import loop_gain
from dssopf.powerflow.settling import FactorCache, settle
from dssopf.powerflow.solver import solve_flow
from dssopf.problem.clock import Clock
from dssopf.problem.problem import Problem, make_problem
from dssopf.problem.profiles import make_profiles
from dssopf.problem.study import Study
from dssopf.validation.configuration import after_outage

UNITS_OVER_TIME = {"kW": "kWh", "per hour": "total", "pu²": "pu²·h"}


@dataclass(frozen=True)
class Horizon:
    """The feeder and the study at each step. A snapshot has no clock and no timeline."""

    feeder: Feeder  # in its base state, but for any outage and switching
    studies: tuple[Study, ...]
    clock: Clock | None = None
    timeline: Timeline | None = None
    notes: tuple[str, ...] = ()
    base_positions: tuple[Positions, ...] = ()  # if controllers are active: at each step, at rest

    @property
    def controllers_active(self) -> bool:
        return self.studies[0].controllers == "active"

    @cached_property
    def inverter_loop_gain(self) -> float | None:
        """That of the inverters' curves, at the step with the most sun. None if there are none."""
        grids = [(f, units) for f in self.feeders if (units := f.grid.controllers.inverters)]
        if not grids:
            return None
        feeder, units = max(grids, key=lambda pair: pair[1].panel_kw.sum())
        return loop_gain(solve_flow(feeder.grid, feeder.base.volts), units)

    @property
    def ends_h(self) -> Floats | None:
        return self.timeline.ends_h if self.timeline else None

    @property
    def step_h(self) -> float:
        """A step's weight in the objective. A snapshot's objective stays a rate."""
        return self.clock.step_h if self.clock else 1.0

    @property
    def stores(self) -> tuple[StorageUnit, ...]:
        """The storage units whose energy is followed from step to step."""
        return self.timeline.stores if self.timeline else ()

    @property
    def feeders(self) -> tuple[Feeder, ...]:
        """The feeder at each step, in that step's base state."""
        return self.timeline.steps if self.timeline else (self.feeder,)

    def split(self, which: Ints, notes: Sequence[str] = ()) -> "Horizon":
        """The horizon in which each phase of these devices is a device of its own."""
        noted = replace(self, notes=(*self.notes, *notes))
        if not len(which):
            return noted
        timeline = split_timeline(self.timeline, which) if self.timeline else None
        return replace(noted, feeder=split_feeder(self.feeder, which), timeline=timeline)

    def objective_unit(self, problem: Problem) -> str:
        unit = problem.objective.unit
        return UNITS_OVER_TIME[unit] if self.clock else unit

    def problems(self, altered: Callable[[Study], Study] = lambda study: study) -> list[Problem]:
        """Each step's problem, for its study or for an altered one."""
        problems: list[Problem] = []
        for step, (feeder, study) in enumerate(zip(self.feeders, self.studies, strict=True)):
            shared = problems[0].limits if problems else None
            try:
                problems.append(make_problem(feeder.grid, feeder.base, altered(study), shared))
            except InputError as fault:
                if fault.code != "empty_bounds" or self.ends_h is None:
                    raise
                message = f"at {self.ends_h[step]:g} h, {fault.message}"
                raise InputError(fault.code, message) from None
        return problems

    def write(self, dispatches: Sequence[Dispatch], *, live: bool = False) -> DispatchText:
        """The steps' dispatches as OpenDSS commands. With `live`, the feeder's controllers act."""
        if self.controllers_active and self.timeline:
            return write_active_schedule(self.timeline, dispatches, self.inverter_loop_gain)
        if self.controllers_active:
            return write_active_dispatch(self.feeder, dispatches[0], self.inverter_loop_gain)
        if self.timeline:
            return write_schedule(self.timeline, dispatches, live=live)
        written = write_dispatch(self.feeder, dispatches[0], keep_units=live)
        return replace(written, text=written.text + CONTROLS_ACT) if live else written

    def replay(self, written: DispatchText) -> Replays:
        """Run the commands on a fresh compile of the user's script, and read each step."""
        if self.timeline:
            return replay_schedule(self.timeline, written)
        return Replays.of([replay(self.feeder, written.text, written.stand_ins)], np.zeros((1, 0)))


def read_horizon(feeder: Feeder, study: Study, shapes: Shapes | None = None) -> Horizon:
    """`shapes` take the place of the study's profiles, if those hold no multipliers."""
    feeder = after_outage(feeder, study)
    horizon = (
        Horizon(feeder, (study,)) if study.hours is None else _over_time(feeder, study, shapes)
    )
    return _at_rest(horizon) if horizon.controllers_active else horizon


def _at_rest(horizon: Horizon) -> Horizon:
    """The horizon whose base states are those in which the controllers rest with no dispatch.

    Each grid keeps the script's taps and banks, from which the controllers start.
    """
    horizon = replace(horizon, notes=tuple(n for n in horizon.notes if n != CONTROLS_STAY_OFF))
    if not horizon.feeder.grid.controllers:
        return horizon
    feeders, positions, cache = list[Feeder](), list[Positions](), FactorCache()
    for step, feeder in enumerate(horizon.feeders):
        try:
            rest = settle(feeder.grid, positions[-1] if step else None, feeder.base.volts, cache)
        except SolverError as fault:
            if horizon.ends_h is None:
                raise
            message = f"at {horizon.ends_h[step]:g} h, {fault.message}"
            raise SolverError(fault.code, message) from None
        feeders.append(replace(feeder, base=rest.state))
        positions.append(rest.positions)
    horizon = replace(horizon, base_positions=tuple(positions))
    if horizon.timeline:
        return replace(horizon, timeline=replace(horizon.timeline, steps=tuple(feeders)))
    return replace(horizon, feeder=feeders[0])


def _over_time(feeder: Feeder, study: Study, shapes: Shapes | None) -> Horizon:
    clock = Clock.of(study)
    profiles = make_profiles(feeder.grid, study, clock)
    clock = replace(clock, midnights=profiles.midnights)
    if shapes is None or profiles.by_class or profiles.by_elements:
        shapes = Shapes(profiles.by_class, profiles.by_elements)
    timeline = read_timeline(feeder, clock.edges_h, study.shapes, shapes)
    notes, studies = [*profiles.notes, *timeline.notes], [study] * clock.steps
    if profiles.price_per_kwh is not None:
        studies = [replace(study, source_cost_per_kwh=x) for x in profiles.price_per_kwh.tolist()]
        if study.objective != "cost":
            notes.append("only the objective cost uses the prices")
    return Horizon(feeder, tuple(studies), clock, timeline, tuple(notes))
