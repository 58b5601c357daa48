"""The part of summary.json that hosting capacity and operating envelopes share."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dssopf.network.arrays import Floats
from dssopf.opendss.horizon import CONTROLS_STAY_OFF
from dssopf.problem.limits import Limits
from dssopf.problem.study import Study
from dssopf.validation.existing import existing_violations
from dssopf.validation.horizon import Horizon
from dssopf.validation.summary import LIMIT_KEYS, versions

PLANNING_FORMAT = 1


def summary_of(
    job: str,
    horizon: Horizon,
    study: Study,
    limits: Sequence[Limits],
    own: dict[str, Any],
    seconds: dict[str, float],
) -> dict[str, Any]:
    """`own` holds the job's keys, from `validated` on; `limits` those of each step."""
    feeder, timeline, clock = horizon.feeder, horizon.timeline, horizon.clock
    notes = [*feeder.notes, *horizon.notes]
    if study.controllers == "active":
        notes = [note for note in notes if note != CONTROLS_STAY_OFF]
    if study.outage:
        notes.append(f"out of service, as the study file asks: {', '.join(study.outage)}")
    for kind, most in (("neutral", study.max_neutral_pu), ("unbalance", study.max_unbalance_pct)):
        if most and kind not in limits[0].by_kind:
            notes.append(f"the feeder has no node that the {kind} limit applies to")
    summary = {"format": PLANNING_FORMAT, "job": job, "feeder": feeder.script.name, **own}
    summary["limits"] = {key: getattr(study, key) for key in LIMIT_KEYS}
    if clock:
        summary["horizon"] = {
            "start_h": float(clock.edges_h[0]),
            "hours": clock.hours,
            "step_h": clock.step_h,
            "steps": clock.steps,
        }
    return summary | {
        "existing_violations": existing_violations(limits, horizon.ends_h),
        "notes": list(dict.fromkeys(notes)),
        "warnings": [*feeder.warnings, *(timeline.warnings if timeline else ())],
        "seconds": seconds,
        "versions": versions(feeder),
    }


def kw_range(kw: Floats) -> dict[str, float]:
    return {"min_kw": float(kw.min()), "median_kw": float(np.median(kw)), "max_kw": float(kw.max())}


def finite(value: float) -> float | None:
    """JSON has no infinity, which is the excess of a replay that does not converge."""
    return float(value) if np.isfinite(value) else None
