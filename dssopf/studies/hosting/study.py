"""A hosting study: solve the buses at each step, replay some, and gather the result."""

import os
import time
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from decimal import ROUND_FLOOR, Context
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np

from dssopf.api.keywords import HostingKeywords
from dssopf.api.network import Network, as_network, feeder_of
from dssopf.api.outputs import check_output, input_files
from dssopf.api.settings import StudyFile
from dssopf.errors import InputError
from dssopf.network.arrays import Floats, Ints
from dssopf.network.dispatch import State
from dssopf.network.grid import Grid
from dssopf.network.topology import Topology
from dssopf.opendss import engine
from dssopf.opendss.probes import step_opening
from dssopf.powerflow.settling import settle
from dssopf.problem.study import Study
from dssopf.studies.hosting.capacity import Capacities, HostingProblem, least_over_steps
from dssopf.studies.hosting.tables import (
    capacity_table,
    hosting_summary,
    replay_table,
    tolerated_notes,
)
from dssopf.studies.hosting.unit import injected_kva_per_kw, live_buses
from dssopf.studies.hosting.verification import BusReplay, choose_sample, replay_capacities
from dssopf.studies.planning import inputs
from dssopf.studies.planning.criteria import MAX_KW, PlanningCriteria
from dssopf.studies.planning.results import HostingResult, planning_files
from dssopf.studies.planning.spreading import Spread, naming_step
from dssopf.studies.planning.summary import summary_of
from dssopf.threads import one_blas_thread
from dssopf.validation.configuration import after_outage
from dssopf.validation.horizon import Horizon
from dssopf.validation.tables import bus_table
from dssopf.wrapper import unwrap

# The work is split in the same way whatever the pool, so that the results are the same.
BUSES_PER_TASK = {"fixed": 256, "active": 4}
REPLAYS_PER_TASK = {"fixed": 64, "active": 4}
SIX_FIGURES = Context(prec=6, rounding=ROUND_FLOOR)


def hosting(
    network: Any,
    *,
    study: StudyFile = None,
    out: str | os.PathLike[str] | None = None,
    report: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    **settings: Unpack[HostingKeywords],
) -> HostingResult:
    """Find the largest new unit that each bus can take, and confirm capacities in OpenDSS.

    A bus's capacity is the largest size of one constant-power unit such that no size up to it
    breaks a limit. Capacities are for one bus at a time, and do not add up.

    Parameters
    ----------
    network
        A Network, or anything that `load` takes.
    study
        A study file. Its limits, horizon and `[hosting]` table apply; keywords override it.
    out, report
        Save the result in this folder, with report.html if `report`.
    workers, scheduler
        Spread the work over this many local processes, or over a Dask scheduler, given by its
        address or as a Client. By default it runs in this process.
    **settings
        Those below, and the limits and the horizon as for `solve`. `existing_violations` is
        "tolerate" by default. Over a horizon, a capacity is the least of any step.

    Other Parameters
    ----------------
    kind
        "generation" (the default) or "load".
    buses
        Names or patterns of the buses to study; by default, every live bus. A dictionary gives
        voltage limits for single buses instead, as it does for `solve`.
    max_kw
        The largest size to consider (default 10,000).
    pf
        The unit's power factor (default 1). Below 1, with either sign, it absorbs vars.
    controllers
        "fixed" (the default) holds taps, banks and inverters. With "active" they answer the unit.
    max_voltage_change_pct
        The most that any voltage may move when the unit trips, in % of nominal.
    no_reverse_flow
        Allow no active power back into the source.
    verify
        Replay a "sample" of 16 buses (the default), or "all".
    geojson
        Whether to save GeoJSON; by default, if the coordinates look like longitude and latitude.

    Returns
    -------
    HostingResult
        It is not `validated` if OpenDSS disagrees at any bus that was replayed.

    Raises
    ------
    InputError
        Before any work, for a bad setting or folder, or a bus that is unknown or has no supply.
    UnsupportedError
        With active controllers, for one whose behaviour is not modelled.

    Examples
    --------
    >>> result = dssopf.hosting("ieee13", buses="611")
    >>> result.validated, round(result.table["kw"][0]), result.table["limit"][0]
    (True, 220, 'vmax')
    """
    network = as_network(network)
    result = run_hosting(network, study, settings, Spread(workers, scheduler), out, report)
    if out is not None:
        result.save(out, report=report)
    return result


class _Block(NamedTuple):
    step: int
    buses: Ints


class _ReplayBlock(NamedTuple):
    step: int
    found: Capacities


@dataclass
class _Steps:
    """What the tasks share. Only the latest step's factorisation is kept."""

    horizon: Horizon
    problems: list[HostingProblem]
    _latest: dict[int, HostingProblem] = field(default_factory=dict)

    def _problem(self, step: int) -> HostingProblem:
        if step not in self._latest:
            self._latest = {step: replace(self.problems[step])}
        return self._latest[step]

    def solve(self, block: _Block) -> Capacities:
        with one_blas_thread(), naming_step(self.horizon, block.step):
            return self._problem(block.step).capacities(block.buses)

    def replay(self, block: _ReplayBlock) -> list[BusReplay]:
        problem, timeline, opening = self._problem(block.step), self.horizon.timeline, None
        if timeline:
            opening = step_opening(timeline, block.step, problem.active, problem.loop_gain)
        return replay_capacities(self.horizon.feeders[block.step], problem, block.found, opening)


def run_hosting(
    network: Network,
    file: StudyFile,
    keywords: Mapping[str, Any],
    spread: Spread,
    out: str | os.PathLike[str] | None,
    report: bool,
) -> HostingResult:
    """Check everything, the output folder too, and then do the work. Nothing is saved."""
    started = time.perf_counter()
    study = inputs.planning_study(network, file, "hosting", keywords)
    feeder = after_outage(feeder_of(network), study)
    buses = _chosen_buses(feeder.grid, study.hosting.buses)
    settings = replace(
        study.hosting, geojson=inputs.writes_geojson(feeder.grid, study.hosting.geojson)
    )
    given_files = input_files(network, file, study.profiles)
    check_output(out, report, planning_files("hosting", settings.geojson), given_files)
    steps = _steps(inputs.held_horizon(feeder, study), study)
    engine.prepare(feeder.script)  # it compiles for the replay while the buses are solved

    found, step = _solved(steps, buses, study.controllers, spread)
    solved = time.perf_counter()
    places = np.arange(len(buses))
    if settings.verify == "sample":
        places, spread = choose_sample(found, Topology.of(feeder.grid)), Spread()
    replays = _replayed(steps, found.take(places), step[places], study.controllers, spread)
    seconds = {"load": unwrap(network).seconds, "solve": solved - started}
    seconds["replay"] = time.perf_counter() - solved

    horizon, limits = steps.horizon, [problem.criteria.limits for problem in steps.problems]
    table = capacity_table(feeder.grid, found, replays, horizon.ends_h, step)
    replayed = replay_table(table, replays)
    own = hosting_summary(table, replayed, asdict(settings) | {"controllers": study.controllers})
    tables = {"hosting": table, "replays": replayed, "buses": bus_table(feeder.grid)}
    summary = summary_of("hosting", horizon, study, limits, own, seconds)
    summary["notes"] += tolerated_notes(table, summary["existing_violations"])
    return HostingResult(summary, tables, given_files)


def _chosen_buses(grid: Grid, patterns: tuple[str, ...] | None) -> Ints:
    buses = live_buses(grid)
    if not len(buses):
        raise InputError("bad_setting", "the feeder has no live bus")
    if patterns is None:
        return buses
    live = np.isin(np.arange(len(grid.buses)), buses)
    return inputs.selected(patterns, grid.buses.name, live, "buses", classed=False)


def _steps(horizon: Horizon, study: Study) -> _Steps:
    settings, active = study.hosting, study.controllers == "active"

    def without_unit(step: int) -> tuple[Grid, State]:
        feeder = horizon.feeders[step]
        if not (active and feeder.grid.controllers):
            return feeder.grid, feeder.base
        with naming_step(horizon, step):  # as with the unit, they start from the script's positions
            return feeder.grid, settle(feeder.grid).state

    limits = inputs.step_limits(study, map(without_unit, range(len(horizon.feeders))))
    tolerate = study.existing_violations == "tolerate"
    kva_per_kw, problems = injected_kva_per_kw(settings.kind, settings.pf), []
    for feeder, own in zip(horizon.feeders, limits, strict=True):
        criteria = PlanningCriteria(
            feeder.grid, own, settings.max_voltage_change_pct, settings.no_reverse_flow, tolerate
        )
        problems.append(HostingProblem(criteria, kva_per_kw, settings.max_kw, active))
    return _Steps(horizon, problems)


def _split(values: Ints, size: int) -> list[Ints]:
    return [values[first : first + size] for first in range(0, len(values), size)]


def _solved(
    steps: _Steps, buses: Ints, controllers: Literal["fixed", "active"], spread: Spread
) -> tuple[Capacities, Ints]:
    """Each bus's least capacity, and the step that has it."""
    parts, count = _split(buses, BUSES_PER_TASK[controllers]), len(steps.problems)
    blocks = [_Block(step, part) for step in range(count) for part in parts]
    what = "buses solved" if count == 1 else f"buses solved, over {count} steps"
    answers = spread.map(_Steps.solve, steps, blocks, what, lambda block: len(block.buses))
    by_step = [
        Capacities.joined(answers[first : first + len(parts)])
        for first in range(0, len(answers), len(parts))
    ]
    found, step = least_over_steps(by_step)
    kw = np.where(found.limit == MAX_KW, found.kw, _rounded_down(found.kw))
    return replace(found, kw=kw), step


def _rounded_down(kw: Floats) -> Floats:
    return np.array([float(SIX_FIGURES.create_decimal(value)) for value in kw.tolist()])


def _replayed(
    steps: _Steps,
    found: Capacities,
    step: Ints,
    controllers: Literal["fixed", "active"],
    spread: Spread,
) -> list[BusReplay]:
    """Each bus at the step that binds it, in the order of the buses."""
    blocks = [
        _ReplayBlock(own, found.take(part))
        for own in np.unique(step).tolist()
        for part in _split(np.flatnonzero(step == own), REPLAYS_PER_TASK[controllers])
    ]
    what = "buses replayed in OpenDSS"
    answers = spread.map(_Steps.replay, steps, blocks, what, lambda block: len(block.found.bus))
    return sorted((replay for answer in answers for replay in answer), key=lambda r: r.bus)
