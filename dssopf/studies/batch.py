"""Many scenarios of one feeder, each solved and then validated in OpenDSS."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from dssopf import formulations, pool
from dssopf.api.keywords import SolveKeywords
from dssopf.api.network import Network, as_network, feeder_of
from dssopf.api.outputs import input_files
from dssopf.api.settings import StudyFile, problem_of, study_of
from dssopf.errors import DssopfError, InputError, UnsupportedError
from dssopf.files.tables import TableSource
from dssopf.problem.clock import Clock
from dssopf.problem.profiles import SHORTHANDS, make_profiles
from dssopf.problem.study import Study
from dssopf.progress import progress_bar
from dssopf.solving.switching import check_search, needs_search
from dssopf.studies.identity import identity
from dssopf.studies.journal import Journal, Row, open_journal
from dssopf.studies.scenario_task import BatchInputs, failed, solve_scenario
from dssopf.studies.scenarios import Scenarios, commands, read_scenarios
from dssopf.validation.validate import script_changes

FIGURE_COLUMNS = (
    *("objective_before", "objective_model", "objective_opendss", "losses_kw", "import_kw"),
    *("min_voltage_pu", "max_voltage_pu", "max_loading_pct"),
    *("max_voltage_error_pu", "max_current_error_a"),
)
WORKER_DIED = "its worker process died, and again when it ran alone (out of memory, or a crash)"


@dataclass(frozen=True)
class BatchPlan:
    """A batch whose inputs have all been checked."""

    shared: BatchInputs
    scenarios: Scenarios
    identity: Mapping[str, Any]
    input_files: Sequence[Path] = ()


def batch(
    network: Any,
    scenarios: TableSource,
    *,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    study: StudyFile = None,
    **settings: Unpack[SolveKeywords],
) -> pd.DataFrame:
    """Solve and validate one feeder under many scenarios.

    Parameters
    ----------
    network
        A `Network`, or anything that `load` takes.
    scenarios
        A file, a DataFrame or a dict of columns: `name`, and any of `load_mult`, `irradiance`,
        `source_pu` and `class.name.property`. A cell replaces the script's value, and an empty
        one leaves it.
    out
        A folder for results.csv. The same call then resumes an interrupted batch.
    workers
        The number of local processes. By default, one for each core.
    scheduler
        The address of a Dask scheduler, or a Dask Client, to run on instead.
    study
        The path of a study file.
    **settings
        The study's keys, as for `solve`. They override the file.

    Returns
    -------
    pandas.DataFrame
        A row for each scenario, in their order. One that fails keeps its row, with the reason.

    Raises
    ------
    InputError
        The table or a setting is wrong, or `out` holds a batch with other inputs.
    EngineError
        The workers do not start, or the cluster is lost.

    Examples
    --------
    >>> scenarios = {"name": ["light", "peak"], "load_mult": [0.6, 1.0]}
    >>> dssopf.batch("ieee13_pv", scenarios, workers=1)["validated"].tolist()
    [True, True]
    """
    pool.check_workers(workers, scheduler)
    plan = plan_batch(as_network(network), scenarios, study, settings)
    return run_plan(plan, out, workers, scheduler)[0]


def plan_batch(
    network: Network, source: TableSource, file: StudyFile, settings: Mapping[str, Any]
) -> BatchPlan:
    shared = BatchInputs.of(network, study_of(network, file, settings))
    scenarios = read_scenarios(source, network)
    _check_profiles(network, shared.study, scenarios)
    try:
        _check_problem(network, shared.study)
    except InputError as fault:
        try:  # the scenarios may supply what it lacks, as by enabling a unit
            _check_problem(network.edited(commands(scenarios[0], network)), shared.study)
        except DssopfError:
            raise fault from None
    script_changes(feeder_of(network))
    files = input_files(network, source, file, *vars(shared.study).values())
    return BatchPlan(
        shared, scenarios, identity(feeder_of(network).script, shared, scenarios), files
    )


def _check_profiles(network: Network, study: Study, scenarios: Scenarios) -> None:
    """A profile would replace the scenarios' values, and make their rows all alike."""
    if study.profiles is None:
        return
    replaced = make_profiles(feeder_of(network).grid, study, Clock.of(study)).by_class
    own = {"pvsystem": "irradiance", "vsource": "pu"}
    for column in scenarios.columns:
        kind, key = column.partition(".")[0], column.rpartition(".")[2]
        if SHORTHANDS.get(column) in replaced or (kind in replaced and key == own.get(kind)):
            advice = "drop one, or scale the script's shapes in place of a profile"
            message = f"the profiles would replace the scenarios' {column}; {advice}"
            raise InputError("bad_scenarios", message)


def _check_problem(network: Network, study: Study) -> None:
    """Check the settings once, so that a fault in them does not fail every scenario."""
    if needs_search(feeder_of(network), study):
        check_search(study)
    problem = problem_of(network, study)
    try:
        formulations.module(study.formulation).check(problem)
    except UnsupportedError:
        formulations.build(problem)  # refuses too, and names those that would do
        raise


def run_plan(
    plan: BatchPlan, out: str | os.PathLike[str] | None, workers: int | None, scheduler: Any
) -> tuple[pd.DataFrame, int]:
    """The results, and how many of their rows an earlier run had finished."""
    folder = None if out is None else Path(os.path.expanduser(out))  # noqa: PTH111  (never raises)
    with ExitStack() as stack:
        # Connect first, so that a wrong address leaves nothing behind.
        client = None if scheduler is None else stack.enter_context(pool.connected(scheduler))
        journal = stack.enter_context(open_journal(folder, plan.identity, plan.input_files))
        left = [i for i, name in enumerate(plan.scenarios.names) if name not in journal.rows]
        if left:
            _solve(plan, left, journal, workers, client)
        table = _table(plan, journal.rows)
        journal.save(table)
    return table, len(table) - len(left)


def _solve(
    plan: BatchPlan, left: list[int], journal: Journal, workers: int | None, client: Any
) -> None:
    count = min(int(workers or pool.cores()), len(left))
    counts = Counter(map(outcome, journal.rows.values()))
    with (
        progress_bar(len(plan.scenarios), len(journal.rows), "starting") as advance,
        pool.started(solve_scenario, plan.shared, count, client) as running,
    ):
        for scenario, row in pool.outcomes(running, (plan.scenarios[i] for i in left)):
            if row is pool.LOST:
                row = failed(scenario, WORKER_DIED)
            journal.add(row)
            counts[outcome(row)] += 1
            advance(text=", ".join(f"{count} {what}" for what, count in sorted(counts.items())))


def outcome(row: Row) -> str:
    if row["status"] == "failed":
        return "failed"
    return "validated" if row["validated"] else "not validated"


def _table(plan: BatchPlan, finished: Mapping[str, Row]) -> pd.DataFrame:
    study, rows = plan.shared.study, [finished[name] for name in plan.scenarios.names]
    figures = list(FIGURE_COLUMNS)
    if study.hours is not None:
        figures.append("max_energy_error_kwh")
    if study.certify:
        figures += ["lower_bound", "gap"]

    def column(key: str, kind: Any) -> pd.Series:
        return pd.Series([row.get(key) for row in rows], dtype=kind)

    return pd.DataFrame(
        {
            "name": plan.scenarios.names,
            "status": [row["status"] for row in rows],
            "validated": column("validated", bool),
            **{key: column(key, float) for key in figures},
            "violations": column("violations", "Int64"),
            "formulation": study.formulation,
            "objective": study.objective,
            **{
                key: [row.get(key, "") for row in rows]
                for key in ("controls", "reason", "warnings")
            },
            **plan.scenarios.columns,
        }
    )
