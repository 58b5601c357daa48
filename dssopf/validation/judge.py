"""Turn a claim and its replay into a validation."""

import math
import platform
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from dssopf.network.topology import Topology
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.replay import Replay
from dssopf.problem.problem import Problem
from dssopf.validation import existing, setpoints, tables, violations
from dssopf.validation.claim import Claim
from dssopf.validation.result import RESULT_FORMAT, Validation
from dssopf.version import VERSION

LIMIT_KEYS = (
    *("vmin", "vmax", "current_limits", "max_neutral_pu", "max_unbalance_pct"),
    "existing_violations",
)


def finite(value: float | None) -> float | None:
    """JSON has no NaN."""
    return float(value) if value is not None and math.isfinite(value) else None


def judge(
    feeder: Feeder,
    topology: Topology,
    problem: Problem,
    claim: Claim,
    replay: Replay,
    live: Replay | None = None,
    also_broken: Sequence[violations.Violation] = (),
) -> Validation:
    model, truth, study = claim.prediction, replay.state, problem.study
    voltages = tables.voltage_columns(problem, model, truth, feeder.base)
    currents = tables.current_columns(problem, model, truth)
    errors = tables.error_statistics(voltages, currents)
    worst = {(row["quantity"], row["unit"]): row["max"] for row in errors}
    found = violations.broken_limits(problem.limits, truth)
    found += setpoints.missed_setpoints(problem, claim.dispatch, replay)
    found += also_broken
    limited_pu = problem.limits.voltage.measure(truth)
    summary: dict[str, Any] = {
        "format": RESULT_FORMAT,
        "job": None,
        "feeder": feeder.script.name,
        "formulation": None,
        "status": None,
        "message": "",
        "validated": not found,
        "objective": {
            "name": problem.objective.name,
            "unit": problem.objective.unit,
            "before": problem.value(feeder.base),
            "model": model.objective,
            "opendss": problem.value(truth),
        },
        "controls": [],
        "limits": {key: getattr(study, key) for key in LIMIT_KEYS},
        "losses_kw": {
            "before": feeder.base.losses_kw,
            "model": model.losses_kw,
            "opendss": truth.losses_kw,
        },
        "import_kw": {
            "before": feeder.base.source_kva.real,
            "opendss": float(truth.source_kva.real),
        },
        "min_voltage_pu": finite(limited_pu.min(initial=np.inf)),
        "max_voltage_pu": finite(limited_pu.max(initial=-np.inf)),
        "max_loading_pct": finite(np.fmax.reduce(currents["loading_pct"], initial=np.nan)),
        "max_voltage_error_pu": worst.get(("voltage", "pu")),
        "max_current_error_a": worst.get(("current", "A")),
        "errors": errors,
        "error_sources_pu": {},
        "violations": found,
        "existing_violations": existing.existing_violations(problem),
        "binding": [],
        "details": {},
        "notes": [*feeder.notes, *claim.notes],
        "warnings": [*feeder.warnings, *claim.warnings],
        "seconds": {},
        "versions": {
            "dssopf": VERSION,
            "engine": feeder.engine_version,
            "python": platform.python_version(),
            "numpy": np.__version__,
            "scipy": scipy.__version__,
        },
        **claim.summary,
    }
    summary["advice"] = existing.advice(summary, problem, topology)
    if live is not None:
        broken = violations.broken_limits(problem.limits, live.state)
        live_pu = problem.limits.voltage.measure(live.state)
        summary["live"] = {
            "limits_hold": not broken,
            "min_voltage_pu": finite(live_pu.min(initial=np.inf)),
            "max_voltage_pu": finite(live_pu.max(initial=-np.inf)),
            "objective": problem.value(live.state),
            "moved": setpoints.moved(problem, replay, live),
        }
        summary["violations"] = found + [row | {"kind": f"live {row['kind']}"} for row in broken]
        summary["validated"] = not summary["violations"]
        by_node = tables.judged(problem, live_pu)
        voltages["limited_live_pu"] = by_node[tables.node_order(problem.grid)]
    frames = {
        "voltages": voltages,
        "currents": currents,
        "dispatch": setpoints.dispatch_columns(problem, claim.dispatch, replay, feeder.base),
        "buses": tables.bus_columns(problem.grid, topology),
    }
    inputs = (*feeder.script.digests, *claim.inputs)
    return Validation(summary, frames, claim.text, feeder.script.encoding, inputs)
