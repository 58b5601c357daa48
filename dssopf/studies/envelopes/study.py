"""An envelope study: find each step's envelopes, and replay their worst corners."""

import os
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Unpack

import numpy as np

from dssopf.api.keywords import EnvelopeKeywords
from dssopf.api.network import Network, as_network, feeder_of
from dssopf.api.outputs import check_output, input_files
from dssopf.api.settings import StudyFile
from dssopf.errors import InputError
from dssopf.network.arrays import Ints
from dssopf.network.grid import Grid
from dssopf.opendss import engine
from dssopf.opendss.probes import step_opening
from dssopf.problem.planning import EnvelopeSettings
from dssopf.studies.envelopes.allocation import EnvelopeProblem, Envelopes
from dssopf.studies.envelopes.verification import CornerReplay, replay_corners
from dssopf.studies.planning import inputs
from dssopf.studies.planning.criteria import PlanningCriteria
from dssopf.studies.planning.results import EnvelopeResult, planning_files
from dssopf.studies.planning.spreading import Spread, naming_step
from dssopf.studies.planning.summary import finite, kw_range, summary_of
from dssopf.threads import one_blas_thread
from dssopf.validation.configuration import after_outage
from dssopf.validation.horizon import Horizon
from dssopf.validation.tables import Columns, bus_table
from dssopf.wrapper import unwrap

Answer = tuple[Envelopes, CornerReplay]


def envelopes(
    network: Any,
    *,
    study: StudyFile = None,
    out: str | os.PathLike[str] | None = None,
    report: bool = False,
    workers: int | None = None,
    scheduler: Any = None,
    **settings: Unpack[EnvelopeKeywords],
) -> EnvelopeResult:
    """Find what each customer may export or import, whatever the others do.

    A customer is a load, taken as a constant power with its base-state kvar. Every combination of
    net powers inside the envelopes holds the limits; the worst are replayed in OpenDSS.

    Parameters
    ----------
    network
        A Network, or anything that `load` takes.
    study
        A study file. Its limits, horizon and `[envelopes]` table apply; keywords override it.
    out, report
        Save the result in this folder, with report.html if `report`.
    workers, scheduler
        Spread the steps over this many local processes, or over a Dask scheduler, given by its
        address or as a Client. By default they run in this process.
    **settings
        Those below, and the limits and the horizon as for `solve`. `existing_violations` is
        "tolerate" by default. Each step of a horizon has envelopes of its own.

    Other Parameters
    ----------------
    direction
        "export" (the default) keeps each import at the base draw. "import" grants at least that.
    fairness
        "equal" (the default) maximises the least grant, "total" their sum, and "proportional"
        the sum of their logarithms.
    customers
        Names or patterns of loads; by default, every live load. The others follow their models.
    max_kw
        The largest grant (default 10,000).
    geojson
        Whether to save GeoJSON; by default, if the coordinates look like longitude and latitude.

    Returns
    -------
    EnvelopeResult
        It is not `validated` if a replay breaks a limit, or if ordinary use can already break one.

    Raises
    ------
    InputError
        Before any work, for a bad setting or folder, an unknown customer, or a feeder with none.
    SolverError
        If the power flow has no solution with the customers at constant power.

    Examples
    --------
    >>> result = dssopf.envelopes("baranwu33", vmin=0.9)
    >>> result.validated, round(result.table["export_kw"].min())
    (True, 120)
    """
    network = as_network(network)
    result = run_envelopes(network, study, settings, Spread(workers, scheduler), out, report)
    if out is not None:
        result.save(out, report=report)
    return result


@dataclass(frozen=True)
class _Steps:
    """What the tasks share."""

    horizon: Horizon
    problems: list[EnvelopeProblem]

    def answer(self, step: int) -> Answer:
        problem, timeline = self.problems[step], self.horizon.timeline
        engine.prepare(self.horizon.feeder.script)  # it compiles while the step is solved
        with one_blas_thread(), naming_step(self.horizon, step):
            found = problem.envelopes()
        opening = step_opening(timeline, step) if timeline else None
        return found, replay_corners(self.horizon.feeders[step], problem.criteria, found, opening)


def run_envelopes(
    network: Network,
    file: StudyFile,
    keywords: Mapping[str, Any],
    spread: Spread,
    out: str | os.PathLike[str] | None,
    report: bool,
) -> EnvelopeResult:
    """Check everything, the output folder too, and then do the work. Nothing is saved."""
    started = time.perf_counter()
    study = inputs.planning_study(network, file, "envelopes", keywords)
    feeder = after_outage(feeder_of(network), study)
    if study.controllers != "fixed":
        raise InputError("bad_setting", "envelopes hold taps and banks: controllers must be fixed")
    customers = _chosen_customers(feeder.grid, study.envelopes.customers)
    settings = replace(
        study.envelopes, geojson=inputs.writes_geojson(feeder.grid, study.envelopes.geojson)
    )
    given_files = input_files(network, file, study.profiles)
    check_output(out, report, planning_files("envelopes", settings.geojson), given_files)

    horizon = inputs.held_horizon(feeder, study)
    limits = inputs.step_limits(study, ((step.grid, step.base) for step in horizon.feeders))
    choices = customers, settings.direction, settings.fairness, settings.max_kw
    problems = [
        EnvelopeProblem(PlanningCriteria(step.grid, own), *choices)
        for step, own in zip(horizon.feeders, limits, strict=True)
    ]
    steps, what = range(len(problems)), "steps solved and replayed"
    answers = spread.map(_Steps.answer, _Steps(horizon, problems), steps, what)

    table, rows = _envelope_table(horizon, answers), _step_rows(horizon, answers, settings)
    seconds = {"load": unwrap(network).seconds, "solve_and_replay": time.perf_counter() - started}
    own = _envelope_summary(table, rows, settings)
    summary = summary_of("envelopes", horizon, study, limits, own, seconds)
    if count := sum(row["status"] == "iteration_limit" for row in rows):
        summary["warnings"].append(
            f"the grants did not settle in {count} of {len(rows)} steps, and may be smaller there "
            "than they need be"
        )
    tables = {"envelopes": table, "replays": _replay_table(horizon, answers)}
    return EnvelopeResult(summary, tables | {"buses": bus_table(feeder.grid)}, given_files)


def _chosen_customers(grid: Grid, patterns: tuple[str, ...] | None) -> Ints:
    loads = np.flatnonzero(grid.devices.kind == "load")
    names, live = grid.devices.name[loads], grid.devices.active[loads]
    if not live.any():
        raise InputError("bad_setting", "the feeder has no live load, and so no customer")
    if patterns is None:
        return loads[live]
    return loads[inputs.selected(patterns, names, live, "customers", classed=True)]


def _envelope_table(horizon: Horizon, answers: Sequence[Answer]) -> Columns:
    grid, steps = horizon.feeder.grid, [found for found, _ in answers]
    customers = np.concatenate([step.customers for step in steps])
    table: Columns = {}
    if horizon.ends_h is not None:
        table["time_h"] = np.repeat(horizon.ends_h, len(steps[0].customers))
    return table | {
        "element": grid.devices.name[customers],
        "bus": grid.buses.name[grid.devices.bus[customers]],
        "export_kw": np.concatenate([step.export_kw for step in steps]) + 0.0,  # never -0.0
        "import_kw": np.concatenate([step.import_kw for step in steps]) + 0.0,
        "drawn_kvar": 0.0 - np.concatenate([step.kvar for step in steps]),
    }


def _replay_table(horizon: Horizon, answers: Sequence[Answer]) -> Columns:
    """For each step, the worst limit that OpenDSS shows at any of the corners."""
    replays = [replay for _, replay in answers]
    table: Columns = {} if horizon.ends_h is None else {"time_h": horizon.ends_h}
    return table | {
        "corners": np.array([replay.corners for replay in replays]),
        "confirmed": np.array([replay.confirmed for replay in replays]),
        "excess": np.array([finite(replay.excess) for replay in replays], float),
        "limit": np.array([replay.limit for replay in replays], object),
        "where": np.array([replay.where or None for replay in replays], object),
    }


def _step_rows(
    horizon: Horizon, answers: Sequence[Answer], settings: EnvelopeSettings
) -> list[dict[str, Any]]:
    rows = []
    for step, (found, replay) in enumerate(answers):
        grants_kw = found.export_kw if settings.direction == "export" else found.import_kw
        row: dict[str, Any] = {}
        if horizon.ends_h is not None:
            row["time_h"] = float(horizon.ends_h[step])
        row |= {"status": found.status, **kw_range(grants_kw), "total_kw": float(grants_kw.sum())}
        row |= {"limit": found.limit, "where": found.where or None}
        row |= {"corners": replay.corners, "confirmed": replay.confirmed}
        row |= {"opendss_limit": replay.limit, "opendss_where": replay.where or None}
        rows.append(row)
    return rows


def _envelope_summary(
    table: Columns, steps: list[dict[str, Any]], settings: EnvelopeSettings
) -> dict[str, Any]:
    grants_kw = table[f"{settings.direction}_kw"]
    binding = Counter((row["limit"], row["where"]) for row in steps).most_common()
    return {
        "validated": all(row["confirmed"] and row["status"] != "infeasible" for row in steps),
        "settings": asdict(settings)
        | {"customers": settings.customers and list(settings.customers)},
        "grants": {"customers": len(grants_kw) // len(steps), **kw_range(grants_kw)},
        "binding": [{"limit": key[0], "where": key[1], "steps": count} for key, count in binding],
        "replay": {"corners": sum(row["corners"] for row in steps)},
        "steps": steps,
    }
