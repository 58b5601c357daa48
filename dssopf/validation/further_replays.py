"""Replays that inform and do not decide the verdict. Their failure is reported, never raised."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypedDict

from dssopf.errors import DssopfError
from dssopf.opendss.active_dispatch import from_extreme_taps
from dssopf.opendss.replay import Replays
from dssopf.opendss.writeback import DispatchText
from dssopf.validation.claim import Claim
from dssopf.validation.violations import StepRow, Violation, broken_limits, check_limits, with_times


class FurtherReplay(TypedDict):
    """If the replay failed, `reason` says why and the figures are None."""

    limits_hold: bool | None
    violations: int | None
    added_violations: int | None  # of limits that hold in the first replay
    worst: Violation | None  # of those
    min_voltage_pu: float | None
    max_voltage_pu: float | None
    objective: float | None
    reason: str


def _key(broken: StepRow) -> tuple[int, str, str]:
    step, row = broken
    return step, row["kind"], row["where"]


def further_replay(claim: Claim, replay: Callable[[], Replays], first: Replays) -> FurtherReplay:
    """How the claim's limits fare in another replay than the first."""
    try:
        states = replay().states
    except DssopfError as fault:
        blank: Any = dict.fromkeys(FurtherReplay.__annotations__)
        return blank | {"reason": fault.message}
    limits = [problem.limits for problem in claim.problems]
    checks = check_limits(limits, states)
    broken = broken_limits(checks)
    known = set(map(_key, broken_limits(check_limits(limits, first.states))))
    added = [each for each in broken if _key(each) not in known]
    voltages_pu = checks[0].values
    objectives = (problem.value(states[step]) for step, problem in enumerate(claim.problems))
    return {
        "limits_hold": not broken,
        "violations": len(broken),
        "added_violations": len(added),
        "worst": with_times(added[:1], claim.horizon.ends_h)[0] if added else None,
        "min_voltage_pu": float(voltages_pu.min()) if voltages_pu.size else None,
        "max_voltage_pu": float(voltages_pu.max()) if voltages_pu.size else None,
        "objective": claim.horizon.step_h * sum(objectives),
        "reason": "",
    }


def from_other_taps(
    claim: Claim, written: DispatchText, first: Replays
) -> dict[str, FurtherReplay]:
    """The replays from the highest and the lowest taps, which a dead band lets rest elsewhere."""
    found = {}
    for start in ("highest", "lowest"):
        if text := from_extreme_taps(claim.horizon.feeder, written, start == "highest"):
            found[start] = further_replay(claim, partial(claim.horizon.replay, text), first)
    return found
