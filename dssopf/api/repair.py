"""Make an approximate formulation's dispatch hold in OpenDSS."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import Answer
from dssopf.network.arrays import Floats
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.replay import replay
from dssopf.opendss.writeback import write_dispatch
from dssopf.problem.limits import Band

MAX_ROUNDS = 12
# Well inside a validation's tolerance, so that "no limit is broken" holds to the letter.
HOLDS_WITHIN = 1e-6
ALLOWANCE = 0.1  # each round aims this share of the last excess inside the limit


def repaired(
    feeder: Feeder, model: Any, answer: Answer
) -> tuple[Answer, tuple[Mapping[str, Any], ...]]:
    """Replay; move each limit by the error measured there; linearise again and solve; repeat.

    Returns the round whose replay breaks the limits least. The prediction stays the model's own.
    """
    problem = model.problem
    bands, rounds, best = problem.limits.bands, list[dict[str, Any]](), (np.inf, answer)
    try:
        for number in range(MAX_ROUNDS + 1):
            written = write_dispatch(feeder, answer.dispatch)
            truth = replay(feeder, written.text, written.stand_ins).state
            excess, value = problem.limits.worst_excess(truth), problem.value(truth)
            rounds.append(
                {
                    "round": number,
                    "violations": sum(
                        int((band.excess(truth) > HOLDS_WITHIN).sum()) for band in bands
                    ),
                    "worst_excess": excess,
                    "objective": value,
                    "objective_change": value - rounds[-1]["objective"] if rounds else 0.0,
                }
            )
            stuck = answer.status == "infeasible" and number > 1 and excess > 0.95 * best[0]
            best = min(best, (excess, answer), key=lambda pair: pair[0])
            if excess <= HOLDS_WITHIN or stuck or number == MAX_ROUNDS:
                break
            voltage, *others = (
                _moved(band, used, band.measure(truth), band.measure(answer.state))
                for band, used in zip(bands, model.problem.limits.bands, strict=True)
            )
            model.problem = replace(
                problem, limits=replace(problem.limits, voltage=voltage, others=tuple(others))
            )
            try:
                answer = model.solve(answer)
            except SolverError:
                break
    finally:
        model.problem = problem
    return best[1], tuple(rounds)


def _moved(band: Band, used: Band, true: Floats, predicted: Floats) -> Band:
    """The limits to give the model, so that the true values meet `band`."""
    # A model's own measure of a magnitude may differ from its phasor's, and then passes `used`.
    seen = np.clip(predicted, used.lower, used.upper)
    error = true - np.where(abs(seen - predicted) < 0.05 * used.upper, seen, predicted)
    over, under = (ALLOWANCE * np.maximum(x, 0) for x in (true - band.upper, band.lower - true))
    upper = np.maximum(band.upper - error - over, 1e-3 * band.upper)
    upper = np.where(true > band.upper, np.minimum(upper, used.upper - (true - band.upper)), upper)
    lower = np.where(band.lower > 0, band.lower - error + under, 0)
    lower = np.where(true < band.lower, np.maximum(lower, used.lower + (band.lower - true)), lower)
    return replace(band, lower=np.minimum(lower, upper), upper=upper)
