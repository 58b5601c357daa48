"""Replay capacities in OpenDSS: the limits hold at `kw`, and break at 1 % more."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import attrgetter

import numpy as np

from dssopf.network.arrays import Floats, Ints
from dssopf.network.topology import Topology
from dssopf.opendss.feeder import Feeder
from dssopf.opendss.probes import NewUnit, UnitReplay, base_opening, replay_units
from dssopf.studies.hosting.capacity import NO_RETURN_PATH, Capacities, HostingProblem
from dssopf.studies.hosting.stepping import RESOLUTION
from dssopf.studies.planning.criteria import (
    MAX_KW,
    NO_CONVERGENCE,
    SETPOINT,
    PlanningCriteria,
    misses_setpoint,
)

SAMPLE_BUSES = 16
RISING = 0.5, 0.9, 1.0  # shares of the capacity, at which the limits must hold
MORE, MORE_KW = 1.01, 0.05  # the last size is MORE·kw + MORE_KW
GRADUAL = 0.3, 0.5, 0.65, 0.77, 0.86, 0.92, 0.96, 0.985, 1.0
FAR_ABOVE = 1.2


@dataclass(frozen=True)
class Probe:
    """What OpenDSS shows with a unit of one size."""

    kw: float
    excess: float  # over the worst limit, in its tolerances: 0 is on it, and above 1 breaks it
    limit: str  # the worst; "no_convergence" or "setpoint" if the replay itself fails
    where: str


@dataclass(frozen=True)
class BusReplay:
    """The verdict on one bus's capacity."""

    bus: int
    below: Probe  # the worst of the smaller sizes
    at_capacity: Probe
    above: Probe | None  # None where `max_kw` binds

    @property
    def is_safe(self) -> bool:
        """The limits hold up to the capacity. A capacity of 0 promises nothing."""
        return max(self.below.excess, self.at_capacity.excess) <= 1 or self.at_capacity.kw == 0

    @property
    def is_largest(self) -> bool:
        """A slightly larger unit passes a limit."""
        if self.above is None:
            return True
        return self.above.limit != SETPOINT and max(self.above.excess, self._at_zero) > 0

    @property
    def _at_zero(self) -> float:
        """A base state that breaks a limit allows no size, even if a unit would mend it."""
        return self.at_capacity.excess if self.at_capacity.kw == 0 else -np.inf

    @property
    def confirmed(self) -> bool:
        return self.is_safe and self.is_largest


def choose_sample(found: Capacities, topology: Topology, count: int = SAMPLE_BUSES) -> Ints:
    """Places in `found` of the buses to replay.

    The kinds of limit take turns. Within a kind, the least and the greatest capacity come first,
    then always the bus that is farthest from those chosen, by its rank in distance from the
    source, in capacity and in the script's order.
    """
    features = [topology.distance_km[found.bus], found.kw, found.bus]
    ranks = np.stack([values.argsort(kind="stable").argsort() for values in features], axis=1)
    kinds = sorted(set(found.limit) - {NO_RETURN_PATH})
    queues = [_spread(np.flatnonzero(found.limit == kind), ranks, count) for kind in kinds]
    turns = sorted((turn, place) for queue in queues for turn, place in enumerate(queue))
    return np.sort(np.array([place for _, place in turns[:count]], int))


def _spread(places: Ints, ranks: Ints, count: int) -> list[int]:
    ranks = ranks[places]
    chosen = [ranks[:, 1].argmin(), ranks[:, 1].argmax()][: len(places)]
    while len(chosen) < min(count, len(places)):
        chosen.append(((ranks[:, None] - ranks[chosen]) ** 2).sum(axis=2).min(axis=1).argmax())
    return places[chosen].tolist()


def replay_capacities(
    feeder: Feeder, problem: HostingProblem, found: Capacities, opening: str | None = None
) -> list[BusReplay]:
    """Replay each of these capacities, but for buses that take no unit.

    Parameters
    ----------
    feeder, problem
        The imported feeder, and the moment that the capacities were found for.
    found
        The capacities to replay: all, or `take` of a sample.
    opening
        For a step of a horizon, the commands from `opendss.probes.step_opening`.
    """
    found = found.take(np.flatnonzero(found.limit != NO_RETURN_PATH))
    opening = opening or base_opening(feeder, problem.active, problem.loop_gain)
    rising = [
        np.append(kw * np.array(RISING), [] if limit == MAX_KW else _above(kw, problem.active))
        for kw, limit in zip(found.kw, found.limit, strict=True)
    ]
    replays, excess, at = [], attrgetter("excess"), len(RISING) - 1
    for bus, probes in zip(
        found.bus, _probes(feeder, problem, found.bus, rising, opening), strict=True
    ):
        below, above = max(probes[:at], key=excess), max(probes[at + 1 :], key=excess, default=None)
        replays.append(BusReplay(int(bus), below, probes[at], above))
    if problem.has_jumps and not problem.active:
        # Of two solutions, the one that breaks a limit may need a slower rise, or a fall.
        again = [i for i, replay in enumerate(replays) if not replay.is_largest]
        sizes = [
            np.append(kw * np.array(GRADUAL), _above(kw, False) * np.array([1, FAR_ABOVE, 1]))
            for kw in found.kw[again]
        ]
        for i, probes in zip(
            again, _probes(feeder, problem, found.bus[again], sizes, opening), strict=True
        ):
            replays[i] = replace(replays[i], above=max(probes[-3], probes[-1], key=excess))
    return replays


def _above(kw: float, active: bool) -> Floats:
    if active:  # by 1 % more, a controller may have mended the violation
        return np.array([kw * (1 + 3 * RESOLUTION), MORE * kw + MORE_KW])
    return np.array([MORE * kw + MORE_KW])


def _probes(
    feeder: Feeder, problem: HostingProblem, buses: Ints, sizes: list[Floats], opening: str
) -> Iterator[list[Probe]]:
    """For each bus, what OpenDSS shows at each of its sizes."""
    units = [
        NewUnit(*problem.connections.device_phases(np.array([bus]))[1:], kw * problem.kva_per_kw)
        for bus, kw in zip(buses, sizes, strict=True)
    ]
    for kws, answers in zip(
        sizes, replay_units(feeder, units, opening, problem.active), strict=True
    ):
        yield [
            _probe(problem.criteria, float(kw), kw * problem.kva_per_kw, answer)
            for kw, answer in zip(kws, answers, strict=True)
        ]


def _probe(criteria: PlanningCriteria, kw: float, kva: complex, answer: UnitReplay) -> Probe:
    if answer.state is None or answer.tripped is None:
        return Probe(kw, np.inf, NO_CONVERGENCE, "")
    if misses_setpoint(np.array(answer.delivered_kva), np.array(kva)):
        return Probe(kw, np.inf, SETPOINT, "")
    return Probe(kw, *criteria.worst(answer.state, answer.base, answer.tripped))
