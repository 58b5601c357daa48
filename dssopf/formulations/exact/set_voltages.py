"""Choose each regulator's set voltage, one value for all steps, at a given dispatch.

The objective is a staircase in the set voltages, and a dead band makes each step depend on the one
before, so it is searched and not descended. A seeded evolutionary search runs on `tap_model`, which
costs no power flow. Its best trial is settled on the true equations, and the model is moved to
that result. Last, each set voltage is changed alone on the true equations. Only these decide.
"""

import contextlib
import time
from collections.abc import Mapping

import numpy as np

from dssopf.controls.vreg import POSITIONS_PER_VOLT, with_vreg
from dssopf.errors import SolverError
from dssopf.formulations.exact.resting_states import Outcome, Steps
from dssopf.formulations.exact.tap_model import TapModel, position_slopes
from dssopf.network.arrays import Floats, Ints

STEP_VOLTS = 1 / POSITIONS_PER_VOLT
MODEL_ROUNDS, SLOPE_ROUNDS = 10, 2  # the model is moved this often, and gets new slopes at first
PARENTS, CHILDREN, CHILD_STEPS = 60, 600, 100_000  # a long horizon has fewer children
PATIENCE, MOST_GENERATIONS = 10, 60  # a search ends after so many with no gain, or in all
CHANGES_VOLTS = 0.1, 0.8, 1.6  # tried on the true equations: the least, one tap and two


def _survivors(violation: Floats, cost: Floats, change_volts: Floats) -> Ints:
    """The best trials, and those that cost less than any that violates less. These lead to optima
    that only a change of several set voltages at once can reach."""
    order = np.lexsort((change_volts, cost, violation))
    order = order[np.append(True, np.diff(cost[order]) != 0)]  # of equals, the least change
    cheaper = order[cost[order] <= np.minimum.accumulate(cost[order])]
    spread = np.geomspace(1, len(cheaper), PARENTS // 2).astype(int) - 1
    return np.array(list(dict.fromkeys([*order[: PARENTS // 2], *cheaper[spread]])))


class SetVoltageSearch:
    """The search over the set voltages of the regulators that have a range."""

    def __init__(self, steps: Steps, ranges: Mapping[str, range], deadline: float) -> None:
        self.steps, self.names, self.deadline = steps, list(ranges), deadline
        ends = [(positions[0], positions[-1]) for positions in ranges.values()]
        self.low, self.high = np.transpose(ends) / POSITIONS_PER_VOLT
        regulators = steps.problems[0].grid.controllers.regulators
        self.script_volts = np.array([control.forward.vreg_volts for control in regulators])
        self.rows = [[control.name for control in regulators].index(name) for name in self.names]
        self.rng = np.random.default_rng(0)
        self.children = min(CHILDREN, max(CHILD_STEPS // len(steps.problems), PARENTS))
        self.tried_all = False  # whether no change of one set voltage is truly better

    def _rounded(self, volts: Floats) -> Floats:
        return np.clip(np.round(volts / STEP_VOLTS) * STEP_VOLTS, self.low, self.high).round(9)

    def allowed(self, volts: Floats) -> dict[str, float]:
        """The nearest set voltages that are whole steps and in range, by name."""
        return dict(zip(self.names, self._rounded(volts).tolist(), strict=True))

    def _settled(self, vreg: Mapping[str, float], near: Outcome) -> Outcome:
        return self.steps.outcome([with_vreg(own, vreg) for own in near.dispatches], near)

    def run(self, first: Outcome, checks: int) -> Outcome:
        """The best outcome at the first's dispatch. `checks` bounds the last, true trials."""
        best = latest = first
        tried, slopes = {tuple(first.vreg.values())}, list[Floats]()
        parents = np.array(list(tried))
        for count in range(MODEL_ROUNDS):
            if time.perf_counter() > self.deadline:
                break
            if count < SLOPE_ROUNDS:
                slopes = position_slopes(self.steps, latest)
            model = TapModel(self.steps, latest, slopes)
            patience = PATIENCE if count < SLOPE_ROUNDS else PATIENCE // 3
            parents = self._evolved(model, np.vstack([list(best.vreg.values()), parents]), patience)
            vreg = self.allowed(parents[0])
            if tuple(vreg.values()) in tried:
                break
            tried.add(tuple(vreg.values()))
            with contextlib.suppress(SolverError):
                latest = self._settled(vreg, best)
                best = latest if latest.score.beats(best.score) else best
        return self._polished(best, tried, checks)

    def _evolved(self, model: TapModel, parents: Floats, patience: int) -> Floats:
        """The (trials, regulators) set voltages that survive, the best first."""
        size = self.children, len(self.names)
        trials = np.vstack([parents, self._rounded(self.rng.uniform(self.low, self.high, size))])
        record, idle = None, 0
        for _ in range(MOST_GENERATIONS):
            volts = self.script_volts[:, None].repeat(len(trials), axis=1)
            volts[self.rows] = trials.T
            violation, cost = model.scores(volts)
            kept = _survivors(violation, cost, abs(volts.T - self.script_volts).sum(axis=1))
            parents, score = trials[kept], (violation[kept[0]], cost[kept[0]])
            record, idle = score, idle + 1 if score == record else 0
            if idle >= patience or time.perf_counter() > self.deadline:
                break
            mother, father = parents[self.rng.integers(len(parents), size=(2, self.children))]
            mixed = np.where(self.rng.random(size) < 0.2, father, mother)
            mutated = self.rng.random(size) < min(1.5 / len(self.names), 0.7)
            change_volts = 3 * STEP_VOLTS * self.rng.standard_cauchy(size)
            trials = np.vstack([parents, self._rounded(mixed + mutated * change_volts)])
        return parents

    def _polished(self, best: Outcome, tried: set[tuple[float, ...]], checks: int) -> Outcome:
        alone = np.eye(len(self.names))
        changes = [sign * v * one for v in CHANGES_VOLTS for one in alone for sign in (-1, 1)]
        self.tried_all = False
        while not self.tried_all:
            self.tried_all = True
            for change in changes:
                vreg = self.allowed(change + list(best.vreg.values()))
                if tuple(vreg.values()) in tried:
                    continue
                if not checks or time.perf_counter() > self.deadline:
                    self.tried_all = False
                    return best
                tried.add(tuple(vreg.values()))
                checks -= 1
                with contextlib.suppress(SolverError):
                    if (trial := self._settled(vreg, best)).score.beats(best.score):
                        best, self.tried_all = trial, False
        return best
