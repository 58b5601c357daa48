"""The customers' operating envelopes at one moment.

The envelopes are a box of net powers, and every limit must hold at its own worst corner. Each
round finds those corners on the exact power flow, takes the limits' linearisations there as cuts,
and shares out the grants again under the cuts, until they stop moving.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from dssopf.errors import InputError, SolverError
from dssopf.network.arrays import Floats, Ints
from dssopf.powerflow.solver import solve_flow
from dssopf.studies.envelopes.corners import WATCHED, CornerSearch, Cuts, distinct
from dssopf.studies.envelopes.fairness import RULES
from dssopf.studies.envelopes.response import Response
from dssopf.studies.planning.criteria import MAX_KW, NO_CONVERGENCE, PlanningCriteria

MOST_ROUNDS = 60
FREE_ROUNDS = 10  # after these, each round may raise a grant by less than the one before
KEPT_ROUNDS = 4  # broken cuts stay this long, so that the grants do not zigzag
ACCURACY = 1e-4  # of the grants' objective
AIM = 0.02  # tolerances inside each limit, so that the last round ends on the safe side
REPLAYED_SHARE, FEWEST_REPLAYED = 0.99, 8


@dataclass(frozen=True)
class Envelopes:
    """Each customer's net injection may lie anywhere from −`import_kw` to `export_kw`."""

    customers: Ints  # devices
    export_kw: Floats
    import_kw: Floats
    kvar: Floats  # injected, as in the base state
    # "converged"; "iteration_limit": safe, but perhaps smaller than need be; or "infeasible":
    # ordinary use, from nothing to the base draw, can break a limit, and no more is granted.
    status: str
    limit: str  # what binds, or is broken
    where: str
    excess: float  # the model's worst, in tolerances: 0 is on a limit
    corners: Floats  # the worst, in rows: 1 at export_kw, 0 at import_kw, and seldom between

    @property
    def corner_kw(self) -> Floats:
        """Each customer's net injection (columns) at each of the worst corners."""
        return self.corners * self.export_kw - (1 - self.corners) * self.import_kw


@dataclass(frozen=True)
class EnvelopeProblem:
    """One moment of an envelope study. It can be pickled.

    Parameters
    ----------
    criteria
        The grid in its base state, and the limits.
    customers
        Live loads, as places in the grid's devices. Other loads follow their own models.
    direction
        "export" or "import": the side of the envelopes that is granted.
    fairness
        "equal", "total" or "proportional": maximise the least grant, their sum, or the sum of
        their logarithms.
    max_kw
        The largest grant. A customer whose base state is beyond it keeps that.
    """

    criteria: PlanningCriteria
    customers: Ints
    direction: str
    fairness: str
    max_kw: float

    def __post_init__(self) -> None:
        devices, customers = self.criteria.grid.devices, self.customers
        if self.direction not in ("export", "import"):
            raise InputError("bad_setting", "direction must be export or import")
        if self.fairness not in RULES:
            raise InputError("bad_setting", f"fairness must be one of {', '.join(RULES)}")
        if not 0 < self.max_kw < np.inf:
            raise InputError("bad_setting", "max_kw must be finite and above 0")
        if not len(customers):
            raise InputError("bad_setting", "there is no customer to give an envelope to")
        if len(np.unique(customers)) < len(customers):
            raise InputError("bad_setting", "a customer is named more than once")
        for name in devices.name[customers][
            ~(devices.active & (devices.kind == "load"))[customers]
        ]:
            raise InputError("bad_setting", f"{name} is not a load with a supply")

    def envelopes(self) -> Envelopes:
        """The largest envelopes inside which every combination holds the limits."""
        return _Allocation(self).run()


class _Allocation:
    def __init__(self, problem: EnvelopeProblem) -> None:
        self.problem, grid, customers = problem, problem.criteria.grid, problem.customers
        base = solve_flow(grid)
        self.base_kva = base.state.device_kva[customers]
        constant = grid.with_devices(grid.devices.forced(customers, self.base_kva))
        self.inequalities = problem.criteria.inequalities(base.state)
        try:
            response = Response(solve_flow(constant, base.volts), customers)
        except SolverError as fault:
            message = f"{fault.message} with the customers at constant power; is one undersupplied?"
            raise SolverError(fault.code, message) from None
        self.search = CornerSearch(response, self.inequalities)
        self.allowed = self.inequalities.allowance(base.volts)
        self.sign = 1 if problem.direction == "export" else -1
        self.least = np.maximum(self.sign * self.base_kva.real, 0)
        self.most = np.maximum(self.least, problem.max_kw)
        self.earlier: deque[tuple[Floats, Floats]] = deque(maxlen=KEPT_ROUNDS)

    def _sides(self, grants: Floats) -> tuple[Floats, Floats]:
        """export_kw and import_kw."""
        other = np.maximum(-self.sign * self.base_kva.real, 0)
        return (grants, other) if self.sign > 0 else (other, grants)

    def _cuts(self, grants: Floats, known: Cuts | None, thorough: bool = False) -> Cuts:
        (export_kw, import_kw), base_kw = self._sides(grants), self.base_kva.real
        return self.search.cuts(-import_kw - base_kw, export_kw - base_kw, known, thorough)

    def _holds(self, cuts: Cuts) -> bool:
        return bool((cuts.excess <= self.allowed[cuts.limit]).all())

    def _score(self, grants: Floats) -> float:
        if self.problem.fairness == "proportional":
            return float(np.exp(np.log(grants + 1e-6).mean()))
        return float(grants.mean())

    def run(self) -> Envelopes:
        grants, cuts = self.least, self._cuts(self.least, None, thorough=True)
        if cuts.excess.max() > 1:
            return self._result(grants, cuts, "infeasible")
        on_limit = cuts.take(cuts.excess > -AIM)
        np.maximum.at(self.allowed, on_limit.limit, (1 + on_limit.excess) / 2)

        safe, rise_kw, thorough, collapses = (grants, cuts), np.inf, False, False
        for count in range(MOST_ROUNDS):
            proposed = self._shared_out(grants, cuts, rise_kw)
            change = abs(self._score(proposed) - self._score(grants))
            if change <= ACCURACY * self._score(grants) + 1e-7 and self._holds(cuts):
                if thorough or not count:
                    return self._result(grants, cuts, "converged", collapses)
                proposed = grants
            predicted = cuts.excess + np.maximum(self.sign * cuts.slopes, 0) @ (proposed - grants)
            if (predicted > self.allowed[cuts.limit] + 1).any():  # the slopes show no way back
                proposed = (safe[0] + grants) / 2
                rise_kw = min(rise_kw, float(abs(grants - proposed).max()) / 2)
            # A thorough search costs more, so it waits until the grants have nearly settled.
            settling = change <= 10 * ACCURACY * self._score(grants) + 1e-7
            known = cuts.take(self.search.share(cuts.limit, cuts.excess) > WATCHED)
            moved_kw = float((proposed - grants).max())
            try:
                cuts = self._cuts(proposed, known, settling)
            except SolverError:
                rise_kw, collapses = max(moved_kw, 0) / 2, True
                continue
            grants, thorough = proposed, settling
            if count >= FREE_ROUNDS and self.problem.fairness != "equal" and not self._holds(cuts):
                rise_kw = 0.7 * min(rise_kw, max(moved_kw, 0))
            if self._holds(cuts) and self._score(grants) > self._score(safe[0]):
                safe = grants, cuts
        return self._result(*self._scaled_back(*safe), "iteration_limit", collapses)

    def _shared_out(self, grants: Floats, cuts: Cuts, rise_kw: float) -> Floats:
        # A grant counts only where more of it makes a limit worse, as the customer may use less.
        matrix = np.maximum(self.sign * cuts.slopes, 0)
        bound = self.allowed[cuts.limit] - AIM - cuts.excess + matrix @ grants
        bound = np.maximum(bound, matrix @ self.least)
        most = np.minimum(self.most, grants + rise_kw)
        if self.problem.fairness == "equal":
            most = np.clip(grants.min() + rise_kw, self.least, self.most)
        else:
            broken = (cuts.excess > 0) & (self.search.share(cuts.limit, cuts.excess) < 1.1)
            earlier, now = list(self.earlier), (matrix, bound)
            self.earlier.append((matrix[broken], bound[broken]))
            matrix, bound = map(np.concatenate, zip(now, *earlier, strict=True))
        if (matrix @ most <= bound).all():
            return most
        shared = RULES[self.problem.fairness](matrix, bound, self.least, most)
        # The solver ends a trace inside its bounds.
        shared = np.where(shared < self.least + 1e-6, self.least, shared)
        rounded = np.where(shared > self.most * (1 - ACCURACY), self.most, shared)
        return rounded if (matrix @ rounded <= bound + AIM / 2).all() else shared

    def _scaled_back(self, grants: Floats, cuts: Cuts) -> tuple[Floats, Cuts]:
        """Grants that held so far, reduced until they pass a thorough search."""
        for kept in (1, 0.999, 0.99, 0.9, 0.5, 0):
            fewer = self.least + kept * (grants - self.least)
            cuts = self._cuts(fewer, cuts, thorough=True)
            if self._holds(cuts):
                break
        return fewer, cuts

    def _result(
        self, grants: Floats, cuts: Cuts, status: str, collapses: bool = False
    ) -> Envelopes:
        shares = self.search.share(cuts.limit, cuts.excess)
        order = np.argsort(-shares, kind="stable")
        order = order[distinct(cuts.corner[order].round(1))]
        order = order[: max(FEWEST_REPLAYED, (shares[order] > REPLAYED_SHARE).sum())]
        ends = np.repeat([[1.0], [0.0]], len(grants), axis=1)
        corners = np.vstack([cuts.corner[order], ends])

        # A limit that sits at its base value whatever is granted is not the one that binds.
        pressed = np.maximum(self.sign * cuts.slopes, 0) @ self.most > AIM
        over = cuts.excess - self.allowed[cuts.limit]
        binding = cuts.limit[np.where(pressed | (cuts.excess > 1), over, -np.inf).argmax()]
        limit, where = self.inequalities.limit[binding], self.inequalities.where[binding]
        if status != "infeasible" and (grants >= self.most).all():
            limit, where = MAX_KW, ""
        elif collapses and over.max() < -1:
            limit, where = NO_CONVERGENCE, ""
        return Envelopes(
            self.problem.customers,
            *self._sides(grants),
            kvar=self.base_kva.imag,
            status=status,
            limit=limit,
            where=where,
            excess=float(cuts.excess.max()),
            corners=corners[distinct(corners)],
        )
