"""Choose a radial configuration, and the other controls' setpoints in it.

A switch changes which nodes are supplied, and with them the limits and the units of the problem.
So switches are no variables of a formulation. Each configuration is a problem of its own, and this
search chooses among them:

1. Configurations are judged on the full power flow, with the other controls held.
2. The formulation solves the most promising of them for the other controls.
3. Both steps are repeated with those setpoints held, until no better configuration turns up.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dssopf.errors import SolverError
from dssopf.formulations.base import SolverResult, Status
from dssopf.formulations.reconfiguration.configurations import Configurations
from dssopf.formulations.reconfiguration.search import (
    UNBEATABLE,
    Outcome,
    Search,
    list_all,
    rank,
)
from dssopf.network.arrays import sum_by
from dssopf.network.dispatch import Dispatch, State
from dssopf.network.sections import Configuration
from dssopf.network.switchgear import Switchgear
from dssopf.powerflow.solver import solve_flow
from dssopf.problem.problem import Problem, make_problem
from dssopf.problem.study import Study

# The search counts its work and not its time, so that a study has one answer on any machine.
NODE_FLOWS = 3_000_000  # power flows, times the nodes of each
OVERHEAD_NODES = 900  # what a power flow costs however small the feeder
FLOWS_PER_SOLVE, FLOWS_PER_INTEGER_SOLVE, LEAST_SOLVES = 60, 250, 6
LONGEST_RESTORATION_LIST = 20_000
SHORTLIST = 3
HELD_WITHIN = 0.99  # of the replay's tolerance
NO_SOLUTION = Outcome(math.inf, math.inf, math.inf)
NEARLY_AS_CLOSE = 0.005  # pu, or of a rating

# Poses a study in one configuration, and solves it for the other controls.
SolveAt = Callable[[Configuration, Study], tuple[Problem, SolverResult]]


class Reconfiguration(NamedTuple):
    closed: Configuration
    answer: SolverResult


def reconfigure(
    switchgear: Switchgear,
    base: State,
    study: Study,
    restoring: bool,
    solve_at: SolveAt,
) -> Reconfiguration:
    """The best configuration that the search finds.

    Parameters
    ----------
    switchgear, base
        The switches and the outage, and the base state.
    study
        The study within one configuration: it names the other controls only.
    restoring
        Whether the unserved load counts first, and the study's objective only breaks ties.
    solve_at
        Solves a study in one configuration.
    """
    choices = Configurations(switchgear, restoring, study.max_switch_moves)
    flows = NODE_FLOWS // (len(switchgear.grid.nodes) + OVERHEAD_NODES) + 50
    listed = list_all(choices, LONGEST_RESTORATION_LIST if restoring else flows)
    seconds = study.time_limit or math.inf
    deadline = time.perf_counter() + seconds
    solver, screen = (
        _Solver(study, solve_at, deadline),
        _Screen(switchgear, base, study),
    )

    controls = make_problem(switchgear.grid, base, study).controls
    alone = bool(controls.is_fixed.all()) and not controls.discrete
    if alone:
        search = Search(choices, screen.judge(None), flows, deadline)
        search.run(listed)
    else:
        cost = FLOWS_PER_INTEGER_SOLVE if controls.discrete else FLOWS_PER_SOLVE
        search = Search(choices, solver.judge, max(flows // cost, LEAST_SOLVES), deadline)
        _alternate(search, solver, screen, listed, flows)
    if math.isfinite(seconds) and not _is_proven(search, listed):
        search.most_judged = math.inf
        search.exhaustive = search.judge_all(choices.every() if listed is None else listed)

    chosen = _chosen(search)
    answer = solver.answer(chosen)
    status, message = _verdict(search, listed, answer, alone or solver.all_finished)
    details = {
        "configurations": None if listed is None else len(listed),
        "configuration_flows": screen.flows,
        "configuration_solves": len(solver.answers),
    }
    answer = replace(answer, status=status, message=message, details={**answer.details, **details})
    return Reconfiguration(chosen, answer)


def _chosen(search: Search) -> Configuration:
    """The best. If a restoration cannot meet the limits, that would be a blackout, which leaves
    the fewest limits to break. Then take the most load that makes the worst excess no worse.
    """
    best, least = search.supply(search.best), search.outcomes[search.best]
    if not search.configurations.restoring or not 0 < least.excess < math.inf:
        return search.best
    as_close = [
        closed
        for closed, outcome in search.outcomes.items()
        if outcome.worst <= least.worst + NEARLY_AS_CLOSE and search.supply(closed)[:3] <= best[:3]
    ]
    return min(as_close, key=lambda c: (search.supply(c).unserved_kw, search.ranked(c)))


def _outcome(problem: Problem, state: State) -> Outcome:
    """The excess is weighted as in a least-violation dispatch: its sum, and ten times its most."""
    total = most = 0.0
    with np.errstate(all="ignore"):
        for limit_set in problem.limits.limit_sets:
            excess = limit_set.excess(state)
            excess = excess[excess > HELD_WITHIN * limit_set.tolerance]
            total, most = total + float(excess.sum()), max(most, float(excess.max(initial=0)))
    return Outcome(round(total + 10 * most, 9), problem.value(state), most)


class _Screen:
    """Judges configurations on the power flow alone."""

    def __init__(self, switchgear: Switchgear, base: State, study: Study) -> None:
        self._switchgear, self._base, self.flows = switchgear, base, 0
        self._study = study
        self._last: tuple[bytes, Problem] | None = None

    def judge(self, dispatch: Dispatch | None) -> Callable[[Configuration], Outcome]:
        """With the setpoints of a dispatch held, or else those of the base state."""
        gear = self._switchgear
        if dispatch is None:  # a unit that regulates its voltage is held, as in any problem
            unmoved = replace(self._study, control=(), units={}, gangs=())
            problem = make_problem(gear.grid, self._base, unmoved)
            dispatch = problem.dispatch(problem.controls.base_kva)
        dispatched = gear.grid.dispatched(dispatch)

        def outcome(closed: Configuration) -> Outcome:
            self.flows += 1
            grid = gear.grid_at(closed, dispatched)
            try:
                state = solve_flow(grid).state
            except SolverError:
                return NO_SOLUTION
            # Limits and objective depend on the configuration only through what it supplies.
            roles = grid.nodes.role.tobytes()
            if self._last is None or self._last[0] != roles:
                undispatched = gear.grid_at(closed) if len(dispatch.devices) else grid
                self._last = roles, make_problem(undispatched, self._base, self._study)
            return _outcome(self._last[1], state)

        return outcome


class _Solver:
    """Judges configurations by solving for the other controls."""

    def __init__(self, study: Study, solve_at: SolveAt, deadline: float) -> None:
        self._study, self._solve_at, self._deadline = study, solve_at, deadline
        self._problems: dict[Configuration, Problem] = {}
        self.answers: dict[Configuration, SolverResult] = {}
        self.all_finished = True  # every solve ended as optimal or infeasible

    def answer(self, closed: Configuration) -> SolverResult:
        if closed not in self.answers:
            study = self._study
            if study.time_limit is not None:
                study = replace(study, time_limit=max(self._deadline - time.perf_counter(), 1.0))
            self._problems[closed], self.answers[closed] = self._solve_at(closed, study)
        return self.answers[closed]

    def judge(self, closed: Configuration) -> Outcome:
        try:
            answer = self.answer(closed)
        except SolverError:
            self.all_finished = False
            return NO_SOLUTION
        self.all_finished &= answer.status in ("optimal", "infeasible")
        return _outcome(self._problems[closed], answer.state)

    def setpoints(self, closed: Configuration) -> Dispatch:
        """An answer's dispatch, with each device that was dispatched by phase taken as a whole."""
        dispatch, devices = self.answers[closed].dispatch, self._problems[closed].grid.devices
        whole, row = np.unique(devices.whole[dispatch.devices], return_inverse=True)
        return replace(dispatch, devices=whole, kva=sum_by(row, dispatch.kva, len(whole)))


def _alternate(
    search: Search, solver: _Solver, screen: _Screen, listed: list[Configuration] | None, flows: int
) -> None:
    choices, dispatch = search.configurations, None
    if not listed or len(listed) > search.most_judged:
        while True:
            before = search.best_rank
            now = time.perf_counter()  # most of the time that is left goes to the solves
            held = Search(choices, screen.judge(dispatch), flows, now + (search.deadline - now) / 3)
            held.run(listed, [search.best] if search.outcomes else [])
            within_budget = search.judge_all(_shortlist(held, search))
            if not within_budget or search.best not in solver.answers:
                return
            if not search.best_rank < before:
                break
            dispatch, flows = solver.setpoints(search.best), max(flows // 2, 50)
    if listed is not None:
        rivals = _rivals(search, listed) if search.outcomes else listed
        if len(rivals) <= search.most_judged - len(search.outcomes):
            search.judge_all(rivals or choices.starts())


def _shortlist(held: Search, search: Search) -> Iterator[Configuration]:
    """The best with the setpoints held, and then those whose limits the controls might mend."""

    def unsolved(key: Callable[[Configuration], tuple[float, ...]]) -> list[Configuration]:
        fresh = (c for c in held.outcomes if c not in search.outcomes)
        return sorted((c for c in fresh if search.may_beat(c, search.best_rank)), key=key)

    def without_limits(closed: Configuration) -> tuple[float, ...]:
        return rank(held.supply(closed), held.outcomes[closed]._replace(excess=0.0))

    yield held.best
    yield from unsolved(without_limits)[:SHORTLIST]
    if held.configurations.restoring:
        # Of those that serve more, keep each that breaks the limits less than all that serve as
        # much. Bisect, since the controls mend a small excess and not a large one.
        front: list[Configuration] = []
        for closed in unsolved(lambda c: (held.supply(c).unserved_kw, *held.outcomes[c])):
            if not front or held.outcomes[closed].excess < held.outcomes[front[-1]].excess:
                front.append(closed)
        while front:
            middle = len(front) // 2
            yield front[middle]
            holds = search.outcomes.get(front[middle], UNBEATABLE).excess == 0
            front = front[:middle] if holds else front[middle + 1 :]
    yield from unsolved(held.ranked)[: SHORTLIST - 1]
    yield from held.configurations.starts()[:1]


def _rivals(search: Search, listed: list[Configuration]) -> list[Configuration]:
    """Those not yet judged that may have a better objective; a tie-break does not count."""
    tiers = search.best_rank[:-2] if search.configurations.restoring else search.best_rank
    return [c for c in listed if c not in search.outcomes and search.may_beat(c, tiers)]


def _serves_all(search: Search) -> bool:
    """Whether a restoration supplies, within the limits, all the load that switches can reach."""
    choices = search.configurations
    least_kw = choices.least_unserved_kw
    return choices.restoring and search.best_rank[:-2] == (0, 0, 0, 0, least_kw)


def _is_proven(search: Search, listed: list[Configuration] | None) -> bool:
    if search.exhaustive or _serves_all(search):
        return True
    return listed is not None and not _rivals(search, listed)


def _verdict(
    search: Search, listed: list[Configuration] | None, answer: SolverResult, all_finished: bool
) -> tuple[Status, str]:
    proven = _is_proven(search, listed) and all_finished
    tried = f"the {len(search.outcomes):,} configurations that were tried"
    if any(search.best_rank[:2]) or answer.status == "infeasible":
        if proven:
            return "infeasible", "no radial configuration meets the limits; this one comes closest"
        return (
            "infeasible",
            f"none of {tried} meets the limits, but one may exist; this comes closest",
        )
    if _serves_all(search):
        return "optimal", "every load that a switch can reach is supplied"
    if proven and answer.status == "optimal":
        return "optimal", "no other radial configuration is better"
    if search.out_of_time:
        return "time_limit", f"stopped at the time limit, with the best of {tried}"
    if answer.status != "optimal":
        return answer.status, answer.message
    return "stalled", f"the best of {tried}; not proven optimal"
