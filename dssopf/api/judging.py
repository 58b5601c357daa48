"""What a summary says of a solution, beyond the replay's own figures."""

import warnings
from typing import Any

from dssopf.api.solution import Solution
from dssopf.errors import DssopfWarning, listing
from dssopf.formulations import FORMULATIONS
from dssopf.formulations.base import SolverResult
from dssopf.network.dispatch import State
from dssopf.network.grid import Grid
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.replay import Replay
from dssopf.powerflow.equations import Equations
from dssopf.powerflow.rounding import blurring_branches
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


def explain(summary: dict[str, Any], problem: Problem, answer: SolverResult, truth: Replay) -> None:
    """Add where one snapshot's error comes from, and the formulation's own warnings."""
    relaxed = FORMULATIONS[problem.study.formulation].kind == "relaxation"
    summary["error_sources_pu"] = error_sources(
        problem.grid,
        answer.dispatch,
        Prediction.of(answer.state, answer.objective),
        truth,
        "relaxation_gap" if relaxed else "network_approximation",
        (answer.load_models, answer.follows_band),
    )
    if summary["max_voltage_error_pu"] > AGREEMENT_PU and is_exact(problem.study.formulation):
        summary["warnings"] += other_solution(problem.grid, answer.state, truth.state, "the model")
        summary["warnings"] += rounding_causes(problem.grid)
    summary["warnings"] += answer.check_replay(truth.state) if answer.check_replay else []


def is_exact(formulation: str) -> bool:
    return FORMULATIONS[formulation].kind == "exact"


def other_solution(grid: Grid, model: State, truth: State, whose: str) -> list[str]:
    """A warning, if the two lie on either side of a jump in some load's law."""
    device_phases = grid.device_phases
    ours, theirs = (
        abs(device_phases.sense @ state.volts) / device_phases.base_volts
        for state in (model, truth)
    )
    edges_pu = device_phases.load_models.edges_pu
    across = (
        (ours[:, None] > edges_pu) != (theirs[:, None] > edges_pu)
    ) & device_phases.load_models.jumps
    names = listing(dict.fromkeys(grid.devices.name[device_phases.device[across.any(axis=1)]]))
    cause = f"the power of {names} jumps at the edge of its voltage band"
    return [f"the replay found another solution than {whose}: {cause}"] if names else []


def rounding_causes(grid: Grid) -> list[str]:
    """A warning, if some branch has so little impedance that rounding explains a voltage error."""
    names = listing(blurring_branches(Equations(grid)))
    if not names:
        return []
    return [
        f"the impedance of {names} is so far under that of its supply that rounding shows in the "
        "voltages, in OpenDSS too; give it 1e-6 ohm or more"
    ]


def conclude(summary: dict[str, Any], solution: Solution) -> None:
    """Add what needs the whole verdict."""
    name, error_pu = solution.formulation, summary["max_voltage_error_pu"]
    if is_exact(name) and error_pu > AGREEMENT_PU:
        text = f"{name} should agree with OpenDSS to 1e-6 pu, and is {error_pu:.1e} pu away"
        summary["warnings"].append(text)
    if solution._bound:
        summary |= _certificate(solution, summary["objective"]["opendss"], summary["validated"])


def _certificate(solution: Solution, achieved: float, validated: bool) -> dict[str, Any]:
    """The validated dispatch is the upper bound; without one there is no gap."""
    assert solution._bound
    bound, reason, gap = solution._bound.value, solution._bound.reason, None
    if bound is not None and validated:
        gap = (achieved - bound) / max(abs(achieved), abs(bound), solution._bound.floor)
        if gap < -1e-5:  # more than the replay's own tolerance explains
            reason = f"OpenDSS went under {bound:.7g}, so an assumption does not hold"
            bound = gap = None
    elif bound is not None:
        reason = "the dispatch is not validated, so it is no upper bound"
    certificate = {"assumptions": list(solution._bound.assumptions), "reason": reason}
    return {"lower_bound": bound, "gap": gap, "certificate": certificate}
