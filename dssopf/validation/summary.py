"""The summary of a validation, which users get as a dict and as summary.json."""

import math
import platform
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NotRequired, TypedDict

import numpy as np
import scipy

from dssopf.network.arrays import Floats
from dssopf.network.states import States, step_blocks
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.replay import Replays
from dssopf.validation import attribution, capability, existing, intertemporal, setpoints, tables
from dssopf.validation.active import RestingStates, curves, expected_of_curves
from dssopf.validation.claim import Claim, LowerBound
from dssopf.validation.further_replays import FurtherReplay
from dssopf.validation.result import RESULT_FORMAT
from dssopf.validation.switching import SwitchingCheck, SwitchingSummary
from dssopf.validation.violations import (
    StepRow,
    Violation,
    broken_limits,
    by_kind,
    check_limits,
    with_times,
)
from dssopf.version import VERSION

LIMIT_KEYS = (
    *("vmin", "vmax", "current_limits", "max_neutral_pu", "max_unbalance_pct"),
    "existing_violations",
)
Row = dict[str, Any]


class Figures(TypedDict):
    """One quantity in the base state, as predicted, and as replayed."""

    before: float
    model: NotRequired[float | None]
    opendss: float


class ObjectiveFigures(Figures):
    name: str
    unit: str


class LiveSummary(TypedDict):
    """The second replay, in which the feeder's own controllers act."""

    limits_hold: bool
    min_voltage_pu: float | None
    max_voltage_pu: float | None
    objective: float
    moved: list[Row]


class ControllersSummary(TypedDict):
    """The feeder's own controllers, when they are active."""

    moves: list[Row]
    curves: list[Row]
    other_starts: dict[str, FurtherReplay]  # from the highest taps, and from the lowest


class Summary(TypedDict):
    """docs/outputs.md describes each key.

    Over a horizon the objective is summed over time, powers are means, and the other figures are
    the worst step's.
    """

    format: int
    job: str
    feeder: str
    formulation: str | None
    status: str | None
    message: str
    validated: bool
    objective: ObjectiveFigures
    controls: list[str]
    limits: Row
    losses_kw: Figures
    import_kw: Figures
    min_voltage_pu: float | None
    max_voltage_pu: float | None
    max_loading_pct: float | None
    max_voltage_error_pu: float | None
    max_current_error_a: float | None
    errors: list[Row]
    error_sources_pu: dict[str, float]
    violations: list[Violation]
    existing_violations: list[Violation]
    binding: list[Row]
    details: Row
    notes: list[str]
    warnings: list[str]
    seconds: dict[str, float]
    versions: dict[str, str]
    advice: list[Row]
    no_prices: NotRequired[str]
    repair: NotRequired[list[Mapping[str, Any]]]
    live: NotRequired[LiveSummary]
    controllers: NotRequired[ControllersSummary]
    if_controllers_act: NotRequired[FurtherReplay]
    switching: NotRequired[SwitchingSummary]
    # Over a horizon
    steps: NotRequired[list[Row]]
    horizon: NotRequired[Row]
    max_energy_error_kwh: NotRequired[float | None]
    # With `certify`
    lower_bound: NotRequired[float | None]
    gap: NotRequired[float | None]
    certificate: NotRequired[Row]


def make_summary(
    claim: Claim, replays: Replays, live: Replays | None, resting: RestingStates | None
) -> Summary:
    """Compare a claim with its replay, and with any replay in which the controllers act."""
    horizon, problems, solver, truth = claim.horizon, claim.problems, claim.solver, replays.states
    first, feeder, limits = problems[0], horizon.feeder, [problem.limits for problem in problems]
    checks = check_limits(limits, truth)
    found = [*broken_limits(checks), *_device_violations(claim, replays)]
    move_cost_before, move_cost = 0.0, claim.move_cost
    if resting:
        found += resting.violations()
        move_cost_before, replayed_cost = resting.move_costs()
        move_cost = replayed_cost + (0.0 if solver else claim.move_cost)
    live_summary = None
    if live:
        live_summary, broken = _live_summary(claim, replays, live)
        found += [(step, row | {"kind": f"live {row['kind']}"}) for step, row in broken]
    switching = SwitchingCheck(claim, replays.steps[0]) if claim.grid.switching else None
    if switching:
        found = [*((0, row) for row in switching.violations()), *found]
    violations = with_times(found, horizon.ends_h)
    violations += with_times(intertemporal.move_violations(claim), horizon.ends_h)
    violations += with_times(intertemporal.energy_violations(claim, replays), horizon.ends_h)

    blocks = _in_blocks(claim, truth)
    errors = _error_statistics(blocks)
    largest = {(row["quantity"], row["unit"]): row["max"] for row in errors}
    error_pu = np.concatenate([c.prediction.error_pu(c.grid, states.volts) for c, states in blocks])
    agrees = bool((error_pu <= attribution.AGREEMENT_PU).all())
    voltages_pu, objectives = checks[0].values, _objectives(claim, truth)
    warnings = [
        *feeder.warnings,
        *claim.warnings,
        *attribution.model_warnings(claim, replays, error_pu),
        *(horizon.timeline.warnings if horizon.timeline else ()),
        *intertemporal.energy_warnings(claim, replays),
    ]
    if solver and solver.kind == "exact" and not agrees:
        away = f"and is {error_pu.max():.1e} pu away"
        warnings.append(f"{solver.formulation} should agree with OpenDSS to 1e-6 pu, {away}")
    summary: Summary = {
        "format": RESULT_FORMAT,
        "job": claim.job,
        "feeder": feeder.script.name,
        "formulation": solver.formulation if solver else None,
        "status": solver.status if solver else "converged" if claim.job == "flow" else None,
        "message": solver.message if solver else "",
        "validated": not violations and (agrees or claim.job != "flow"),
        "objective": {
            "name": first.objective.name,
            "unit": horizon.objective_unit(first),
            "before": horizon.step_h * sum(problem.value(problem.base) for problem in problems)
            + move_cost_before,
            "model": claim.objective,
            "opendss": horizon.step_h * sum(objectives) + move_cost,
        },
        "controls": list(first.controls.names) if solver else [],
        "limits": {key: getattr(first.study, key) for key in LIMIT_KEYS},
        "losses_kw": {
            "before": float(np.mean([problem.base.losses_kw for problem in problems])),
            "model": claim.losses_kw,
            "opendss": float(truth.losses_kw.mean()),
        },
        "import_kw": {
            "before": float(np.mean([problem.base.source_kva.real for problem in problems])),
            "opendss": float(truth.source_kva.real.mean()),
        },
        "min_voltage_pu": _least(voltages_pu),
        "max_voltage_pu": _most(voltages_pu),
        "max_loading_pct": _most(np.array([_most(tables.loading_pct(*b)) for b in blocks], float)),
        "max_voltage_error_pu": largest.get(("voltage", "pu")),
        "max_current_error_a": largest.get(("current", "A")),
        "errors": errors,
        "error_sources_pu": attribution.error_sources(claim, replays, error_pu),
        "violations": by_kind(violations) if horizon.clock else violations,
        "existing_violations": existing.existing_violations(limits, horizon.ends_h),
        "binding": with_times(solver.binding, horizon.ends_h) if solver else [],
        "details": dict(solver.details) if solver else {},
        "notes": list(dict.fromkeys([*feeder.notes, *claim.notes])),
        "warnings": list(dict.fromkeys(warnings)),
        "seconds": dict(claim.seconds),
        "versions": versions(feeder),
        "advice": [],
    }
    summary["advice"] = existing.advice(summary, first)
    if solver and isinstance(solver.prices, str):
        summary["no_prices"] = solver.prices
    if switching:
        summary["switching"] = switching.summary()
        summary["notes"] += switching.notes()
        summary["warnings"] += switching.warnings()
    if solver and solver.repair:
        summary["repair"] = list(solver.repair)
    if live_summary:
        summary["live"] = live_summary
    if resting:
        moves = resting.moves()
        summary["controllers"] = {"moves": moves, "curves": curves(first.grid), "other_starts": {}}
    if horizon.clock and horizon.timeline:
        summary["steps"] = _steps(claim, truth, objectives, voltages_pu, error_pu)
        summary["horizon"] = {
            "hours": horizon.clock.hours,
            "step_h": horizon.clock.step_h,
            "steps": horizon.clock.steps,
            "start_hour": horizon.clock.start_s / 3600,
            "shapes": horizon.timeline.mode,
        }
        summary["max_energy_error_kwh"] = _most(intertemporal.energy_errors_kwh(claim, replays))
    if claim.bound:
        summary["lower_bound"], summary["gap"], reason = _gap(claim.bound, summary)
        summary["certificate"] = {"assumptions": list(claim.bound.assumptions), "reason": reason}
    return summary


def _finite(value: float) -> float | None:
    """JSON has no NaN."""
    return float(value) if math.isfinite(value) else None


def _least(values: Floats) -> float | None:
    return _finite(np.fmin.reduce(values, axis=None, initial=np.nan))


def _most(values: Floats) -> float | None:
    return _finite(np.fmax.reduce(values, axis=None, initial=np.nan))


def _objectives(claim: Claim, states: States) -> list[float]:
    return [problem.value(states[step]) for step, problem in enumerate(claim.problems)]


def _device_violations(claim: Claim, replays: Replays) -> list[StepRow]:
    """The setpoints that are not delivered, and the ratings and bounds that are exceeded."""
    found = []
    steps = zip(claim.problems, claim.horizon.studies, claim.dispatches, replays.steps, strict=True)
    for step, (problem, study, dispatch, replay) in enumerate(steps):
        rows = setpoints.missed_setpoints(
            problem, expected_of_curves(problem, dispatch, replay.state), replay
        )
        rows += capability.passed_capability(problem, study, dispatch, replay)
        found += [(step, row) for row in rows]
    return found


def _live_summary(claim: Claim, fixed: Replays, live: Replays) -> tuple[LiveSummary, list[StepRow]]:
    checks = check_limits([problem.limits for problem in claim.problems], live.states)
    broken = broken_limits(checks)
    steps = enumerate(zip(claim.problems, fixed.steps, live.steps, strict=True))
    moved = [(step, row) for step, each in steps for row in setpoints.moved(*each)]
    summary: LiveSummary = {
        "limits_hold": not broken,
        "min_voltage_pu": _least(checks[0].values),
        "max_voltage_pu": _most(checks[0].values),
        "objective": claim.horizon.step_h * sum(_objectives(claim, live.states)),
        "moved": with_times(moved, claim.horizon.ends_h),
    }
    return summary, broken


def _in_blocks(claim: Claim, truth: States) -> list[tuple[Claim, States]]:
    """The prediction and the replay in blocks of steps, so that a year's errors fit in memory."""
    return [
        (replace(claim, prediction=claim.prediction[steps]), truth.block(steps))
        for steps in step_blocks(*truth.volts.shape)
    ]


def _error_statistics(blocks: Sequence[tuple[Claim, States]]) -> list[Row]:
    """The largest and the mean absolute error, and the RMSE, of whatever was predicted."""
    units = {"error_volts": "V", "error_amps": "A", "error_pu": "pu", "error_pct": "%"}
    rows = []
    for of, errors_of in (("voltage", tables.voltage_errors), ("current", tables.current_errors)):
        parts: dict[str, list[tuple[float, ...]]] = {}
        for block in blocks:
            for column, values in errors_of(*block).items():
                sizes = abs(values[~np.isnan(values)])
                part = len(sizes), sizes.max(initial=0), sizes.sum(), (sizes**2).sum()
                parts.setdefault(column, []).append(part)
        for column, found in parts.items():
            quantity, unit = ("angle", "deg") if column == "error_deg" else (of, units[column])
            counts, largest, sums, squares = np.transpose(found)
            if count := counts.sum():
                row = {"quantity": quantity, "unit": unit, "max": float(largest.max())}
                rmse = math.sqrt(squares.sum() / count)
                rows.append(row | {"mean": float(sums.sum() / count), "rmse": rmse})
    return rows


def _steps(
    claim: Claim, truth: States, objectives: Sequence[float], voltages_pu: Floats, error_pu: Floats
) -> list[Row]:
    """The main figures of each step, in OpenDSS."""
    columns: dict[str, Any] = {
        "time_h": claim.horizon.ends_h,
        "objective": objectives,
        "losses_kw": truth.losses_kw,
        "import_kw": truth.source_kva.real,
        "min_voltage_pu": voltages_pu.min(axis=1, initial=np.inf),
        "max_voltage_pu": voltages_pu.max(axis=1, initial=-np.inf),
        "max_voltage_error_pu": error_pu,
    }
    return [
        {name: _finite(values[step]) for name, values in columns.items()}
        | {"price_per_kwh": study.source_cost_per_kwh}
        for step, study in enumerate(claim.horizon.studies)
    ]


def _gap(bound: LowerBound, summary: Summary) -> tuple[float | None, float | None, str]:
    """The lower bound, its gap to the validated dispatch, and the reason if either is missing."""
    if bound.value is None:
        return None, None, bound.reason
    if not summary["validated"]:
        return bound.value, None, "the dispatch is not validated, so it is no upper bound"
    achieved = summary["objective"]["opendss"]
    gap = (achieved - bound.value) / max(abs(achieved), abs(bound.value), bound.floor)
    if gap < -1e-5:  # more than the replay's own tolerance explains
        return None, None, f"OpenDSS went under {bound.value:.7g}, so an assumption does not hold"
    return bound.value, gap, bound.reason


def versions(feeder: Feeder) -> dict[str, str]:
    return {
        "dssopf": VERSION,
        "engine": feeder.engine_version,
        "python": platform.python_version(),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
