"""Search the radial configurations: all of them where they are few, or else by branch exchange.

Branch exchange closes an open switch and opens another on the loop that this makes (Baran and Wu,
IEEE Trans. Power Delivery 4(2), 1989). It ends in a local optimum, so it is started again from
random changes to the best configuration. Each configuration is judged on a full power flow.
"""

import contextlib
import math
import random
import time
from collections.abc import Callable, Iterable
from itertools import islice
from typing import NamedTuple

from dssopf.formulations.reconfiguration.configurations import Configurations, Supply
from dssopf.network.sections import Configuration

MOVE_SHARE = 1e-6  # of the objective: a switch is not moved for less
LISTING_WORK = 3_000_000  # configurations and dead ends, times the size of the graph
FRUITLESS_RESTARTS = 14
# What a unit of excess costs a restoration, in shares of the whole load. A descent at a low price
# passes through configurations that break the limits, and one at a high price then mends them.
EXCESS_PRICES = 0.3, 3.0


class Outcome(NamedTuple):
    excess: float  # 0 within the limits; inf if the power flow has no solution
    value: float  # the objective or, in a restoration, the losses
    worst: float = 0.0  # the largest excess over any one limit


Rank = tuple[float, ...]
Ranking = Callable[[Supply, Outcome], Rank]
UNBEATABLE = Outcome(0.0, -math.inf)


def rank(supply: Supply, outcome: Outcome) -> Rank:
    """What makes one configuration better than another, with the weightiest first."""
    value = outcome.value
    if math.isfinite(value):
        value += MOVE_SHARE * abs(value) * supply.moves
    limits = supply.extra_moves, supply.lost_sections, outcome.excess
    return *limits, supply.partial_buses, supply.unserved_kw, value, supply.moves


def priced(kw_per_excess: float) -> Ranking:
    """A ranking that trades excess against unserved load."""

    def ranking(supply: Supply, outcome: Outcome) -> Rank:
        kw = supply.unserved_kw + (kw_per_excess * outcome.excess if outcome.excess else 0)
        if math.isinf(outcome.excess):
            kw = math.inf
        return supply.extra_moves, supply.partial_buses, kw, outcome.excess, outcome.value

    return ranking


class OutOfBudgetError(Exception):
    """The search has judged as many configurations as it may, or its time is up."""


class Search:
    """Remembers every configuration that it has judged, and the best of them."""

    def __init__(
        self,
        configurations: Configurations,
        judge: Callable[[Configuration], Outcome],
        most_judged: float,
        deadline: float,
    ) -> None:
        self.configurations, self._judge = configurations, judge
        self.most_judged, self.deadline = most_judged, deadline
        self.outcomes: dict[Configuration, Outcome] = {}
        self._supplies: dict[Configuration, Supply] = {}
        self.best: Configuration = frozenset()
        self.best_rank: Rank = (math.inf,)
        self.exhaustive = False  # no configuration that was not judged can be better

    @property
    def out_of_time(self) -> bool:
        return time.perf_counter() > self.deadline

    def supply(self, closed: Configuration) -> Supply:
        if closed not in self._supplies:
            self._supplies[closed] = self.configurations.supply(closed)
        return self._supplies[closed]

    def ranked(self, closed: Configuration, ranking: Ranking = rank) -> Rank:
        if closed not in self.outcomes:
            if self.outcomes and (len(self.outcomes) >= self.most_judged or self.out_of_time):
                raise OutOfBudgetError
            self.outcomes[closed] = outcome = self._judge(closed)
            if (found := rank(self.supply(closed), outcome)) < self.best_rank:
                self.best, self.best_rank = closed, found
        return ranking(self.supply(closed), self.outcomes[closed])

    def may_beat(self, closed: Configuration, other: Rank, ranking: Ranking = rank) -> bool:
        """Whether a power flow is worth its time."""
        return ranking(self.supply(closed), UNBEATABLE) < other

    def judge_all(self, candidates: Iterable[Configuration | None]) -> bool:
        """Judge those that may beat the best. False if the budget ends first."""
        try:
            for closed in candidates:
                if self.outcomes and self.out_of_time:
                    return False
                if closed is not None and self.may_beat(closed, self.best_rank):
                    self.ranked(closed)
        except OutOfBudgetError:
            return False
        return True

    def run(self, listed: list[Configuration] | None, starts: Iterable[Configuration] = ()) -> None:
        """`listed` holds every configuration, the most promising first, if they are few enough."""
        budget, few = self.most_judged, listed is not None and len(listed) <= self.most_judged
        # A restoration's list may be longer than the budget, since it ends at the first success.
        if listed and (few or self.configurations.restoring):
            self.exhaustive = self.judge_all(listed)
            self.most_judged += budget
        if not self.exhaustive:
            with contextlib.suppress(OutOfBudgetError):
                self._exchange_branches([*starts, *self.configurations.starts()])
            self.exhaustive = listed == []

    def _exchange_branches(self, starts: list[Configuration]) -> None:
        prices = [self.configurations.total_kw * share for share in EXCESS_PRICES]
        rankings = [*map(priced, prices)] if self.configurations.restoring else []
        for start in starts:
            self.ranked(start)
        if rankings:  # first try to meet the limits with all the load that can be reached
            closed = self._descend(starts[0], priced(0), thorough=True)
            for ranking in rankings:
                closed = self._descend(closed, ranking)
            starts = [closed, *starts[1:]]
        for start in starts:
            self._descend(start, rank)
        self._descend(self.best, rank, thorough=True)

        chance, fruitless = random.Random(0), 0
        while fruitless < FRUITLESS_RESTARTS:
            before = closed = self.best
            for _ in range(chance.randint(2, 4)):
                closed = chance.choice([*self.configurations.neighbours(closed)] or [closed])
            for ranking in (*rankings[chance.randint(0, len(rankings)) :], rank):
                closed = self._descend(closed, ranking)
            fruitless += 1
            if self.best != before:
                self._descend(self.best, rank, thorough=True)
                fruitless = 0

    def _descend(
        self, closed: Configuration, ranking: Ranking, thorough: bool = False
    ) -> Configuration:
        """Move to the best near neighbour until none is better; if `thorough`, to any neighbour."""
        current, near = self.ranked(closed, ranking), True
        while True:
            before = closed
            found = list(dict.fromkeys(self.configurations.neighbours(before, near)))
            found.sort(key=lambda other: ranking(self.supply(other), UNBEATABLE))
            for other in found:
                if self.may_beat(other, current, ranking) and self.ranked(other, ranking) < current:
                    closed, current = other, self.ranked(other, ranking)
            if self.out_of_time:
                raise OutOfBudgetError
            if closed == before and not (near and thorough):
                return closed
            near = closed != before


def list_all(configurations: Configurations, most: int) -> list[Configuration] | None:
    """Every configuration, by load served and then by moves. None if there are over `most`."""
    size = configurations.sections.count + len(configurations.movable)
    every, listed = configurations.every(), []
    for closed in islice(every, LISTING_WORK // size):
        if closed is not None:
            listed.append(closed)
        if len(listed) > most:
            return None
    if any(True for _ in islice(every, 1)):
        return None
    return sorted(listed, key=configurations.supply)
