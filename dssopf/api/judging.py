"""What a summary says of a solution, beyond the replay's own figures."""

import warnings
from typing import Any

from dssopf.api.solution import Solution
from dssopf.errors import DssopfWarning, listing
from dssopf.formulations import FORMULATIONS
from dssopf.formulations.base import Answer
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.replay import Replay
from dssopf.problem.problem import Problem
from dssopf.validation.attribution import error_sources
from dssopf.validation.claim import Prediction

AGREEMENT_PU = 1e-6


def script_changes(feeder: Feeder) -> list[str]:
    """A warning, also raised as one, if the user's files are no longer those that were loaded."""
    changed = feeder.script.changed()
    if not changed:
        return []
    names = listing(path.name for path in changed)
    text = f"{names} changed since the feeder was loaded; the replay used the script as it was then"
    warnings.warn(text, DssopfWarning, stacklevel=4)
    return [text]


def solver_entries(solution: Solution) -> dict[str, Any]:
    """The solver's part of the summary."""
    answer = solution._answer
    entries = {
        "job": "run",
        "formulation": solution.formulation,
        "status": answer.status,
        "message": answer.message,
        "controls": list(solution._problem.controls.names),
        "binding": [binding._asdict() for binding in answer.binding],
        "details": dict(answer.details),
        "seconds": dict(solution._seconds),
    }
    return entries | ({"repair": list(solution._repair)} if solution._repair else {})


def explain(summary: dict[str, Any], problem: Problem, answer: Answer, truth: Replay) -> None:
    """Add where one snapshot's error comes from, and the formulation's own warnings."""
    relaxed = FORMULATIONS[problem.study.formulation].kind == "relaxation"
    summary["error_sources_pu"] = error_sources(
        problem.grid,
        answer.dispatch,
        Prediction.of(answer.state, answer.objective),
        truth,
        "relaxation_gap" if relaxed else "network_approximation",
        (answer.load_laws, answer.follows_band),
    )
    summary["warnings"] += answer.check_replay(truth.state) if answer.check_replay else []


def conclude(summary: dict[str, Any], solution: Solution) -> None:
    """Add what needs the whole verdict."""
    name, error_pu = solution.formulation, summary["max_voltage_error_pu"]
    if FORMULATIONS[name].kind == "exact" and error_pu > AGREEMENT_PU:
        text = f"{name} should agree with OpenDSS to 1e-6 pu, and is {error_pu:.1e} pu away"
        summary["warnings"].append(text)
    if solution._bound:
        summary |= _certificate(solution, summary["objective"]["opendss"], summary["validated"])


def _certificate(solution: Solution, achieved: float, validated: bool) -> dict[str, Any]:
    """The validated dispatch is the upper bound; without one there is no gap."""
    assert solution._bound
    bound, reason, gap = solution._bound.value, solution._bound.reason, None
    if bound is not None and validated:
        gap = (achieved - bound) / max(abs(achieved), abs(bound), 1e-12)
    elif bound is not None:
        reason = "the dispatch is not validated, so it is no upper bound"
    certificate = {"assumptions": list(solution._bound.assumptions), "reason": reason}
    return {"lower_bound": bound, "gap": gap, "certificate": certificate}
