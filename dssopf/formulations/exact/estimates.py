"""The cost of each setting of the discrete controls at one time step, solved or estimated."""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import SolverResult
from dssopf.formulations.exact.continuous import solve_across_jumps, solve_continuous
from dssopf.formulations.exact.integers import Integers, Neighbourhood
from dssopf.formulations.exact.subproblem import WORST_WEIGHT, violation
from dssopf.formulations.exact.trust_region import LIMITS_MET, Budget
from dssopf.network.arrays import Floats, Ints

EASING_PU = 1e-4  # about the linear model's error over a few positions
MOST_ROWS = 300  # of the limits that an estimate looks at
BANK_DISTANCE = 100  # in tap positions: a bank's effect is far less linear than a tap's


@dataclass(frozen=True)
class Solved:
    """The continuous problem's optimum at one setting."""

    z: Ints
    answer: SolverResult
    margins: Floats
    multipliers: Floats
    violation: float  # 0 if the limits are met


class StepTable:
    """The settings that have been solved at one step, and a local model for the others."""

    def __init__(self, integers: Integers, budget: Budget, start: SolverResult | None) -> None:
        self.integers, self.budget = integers, budget
        self.solved: dict[tuple[int, ...], Solved | None] = {}  # None where there is no power flow
        self.latest = start
        self.model: Neighbourhood | None = None

    def solve(self, z: Ints, near: SolverResult | None = None) -> Solved | None:
        if tuple(z) not in self.solved:
            self.solved[tuple(z)] = None
            with contextlib.suppress(SolverError):
                self.solve_anew(z, near or self.latest)
        return self.solved[tuple(z)]

    def solve_anew(self, z: Ints, near: SolverResult | None, across_jumps: bool = False) -> None:
        solve = solve_across_jumps if across_jumps else solve_continuous
        (answer,), sqp = solve([self.integers.fixed(z)], self.budget, None, [near])
        count = len(sqp.periods[0].limits)
        margins = sqp.points[0].margins[:count]
        self.latest = answer
        self.solved[tuple(z)] = Solved(
            z.copy(),
            replace(answer, warm_start=None),  # thousands of factorisations would fill the memory
            margins,
            sqp.multipliers[0][:count],
            violation([margins]) if sqp.excess() > LIMITS_MET else 0.0,
        )

    def centre(self, z: Ints) -> None:
        """Linearise at a setting that has been solved."""
        if self.model is None or not np.array_equal(self.model.z, z):
            solved = self.solved[tuple(z)]
            assert solved
            answer = solved.answer
            self.model = Neighbourhood(self.integers, z, answer.dispatch.kva, answer.state.volts)

    def values(self, settings: Ints, estimate: bool) -> tuple[Floats, Floats]:
        """The cost and the violation of each row. Those not solved are estimated, or else inf."""
        cost, broken = np.full(len(settings), np.inf), np.zeros(len(settings))
        if estimate:
            assert self.model
            known = [each for each in self.solved.values() if each]
            cost, broken = (self._by_cuts if self.model.size else self._by_nearest)(settings, known)
        for i, z in enumerate(map(tuple, settings.tolist())):
            if z in self.solved:
                solved = self.solved[z]
                cost[i] = solved.answer.objective if solved else np.inf
                broken[i] = solved.violation if solved else 0.0
        return cost, broken

    def _by_nearest(self, settings: Ints, known: list[Solved]) -> tuple[Floats, Floats]:
        """With no setpoints to choose: the nearest solved setting, plus the model's difference."""
        model, zs = self.model, np.array([each.z for each in known])
        assert model
        weights = np.where(self.integers.small_steps, 1, BANK_DISTANCE)
        nearest = (abs(settings[:, None] - zs) @ weights).argmin(axis=1)

        def modelled(z: Ints) -> Floats:
            along = (z - model.z) @ model.curvature.directions.T
            return (z - model.z) @ model.gradient + along**2 @ model.curvature.weights / 2

        error = np.array([each.answer.objective for each in known]) - modelled(zs)
        reach = model.point.margins + abs(settings - model.z).max(axis=0) @ abs(model.columns)
        rows = np.argsort(-reach)[: (reach > -10 * EASING_PU).sum()]
        if len(rows) > MOST_ROWS:  # an even sample of both rankings, as neighbours are much alike
            worst = np.argsort(-model.point.margins)[: MOST_ROWS // 6]
            rows = np.union1d(rows[:: len(rows) // MOST_ROWS + 1], worst)
        at_known = np.array([each.margins[rows] for each in known])
        true = np.array([each.violation for each in known])
        margins = at_known[nearest] + (settings - zs[nearest]) @ model.columns[:, rows]
        margins -= EASING_PU * (true[nearest, None] == 0)  # a near miss is worth solving
        sampled = _violations(at_known)
        share = np.divide(true, sampled, out=np.ones(len(known)), where=true * sampled > 0)
        return modelled(settings) + error[nearest], _violations(margins) * share[nearest]

    def _by_cuts(self, settings: Ints, known: list[Solved]) -> tuple[Floats, Floats]:
        """With setpoints: the tangents that each solved setting's multipliers give.

        These are the cuts of generalised Benders decomposition (Geoffrion, J. Optim. Theory Appl.
        10, 1972). Only those from the nearest setting of the banks are used.
        """
        model = self.model
        assert model
        origin, slopes, bends, columns, cross = model.differences
        costs, violations = [], []
        for each in known:
            kva, limit_slope = each.answer.dispatch.kva, columns @ each.multipliers
            dx = (
                np.append(kva.real, kva.imag)[model.period.free] / model.period.scale
                - model.point.x
            )
            slope = slopes + bends @ (each.z - origin) + cross @ dx
            dz, pressed = settings - each.z, each.multipliers @ each.margins
            costs.append(
                each.answer.objective + dz @ (slope if each.violation else slope + limit_slope)
            )
            growth = (
                dz @ limit_slope / pressed if each.violation and pressed > 0 else np.zeros(len(dz))
            )
            violations.append(each.violation * np.maximum(1 + growth, 0))
        large = ~self.integers.small_steps
        banks = np.array([each.z[large] for each in known])
        distance = abs(settings[:, large] - banks[:, None]).sum(axis=2)
        nearest = distance == distance.min(axis=0)
        feasible = nearest & np.array([[not each.violation] for each in known])
        cost = np.where(
            feasible.any(axis=0),
            np.where(feasible, costs, -np.inf).max(axis=0),
            np.where(nearest, costs, np.inf).min(axis=0),
        )
        return cost, np.where(nearest, violations, 0).max(axis=0)


def _violations(margins: Floats) -> Floats:
    excess = np.maximum(margins, 0)
    return excess.sum(axis=1) + WORST_WEIGHT * excess.max(axis=1, initial=0)
