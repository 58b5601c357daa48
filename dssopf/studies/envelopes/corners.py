"""Find the corner of a box of customers' powers at which each limit is worst.

A linear model of the phasors proposes corners. Each is then solved on the exact power flow, and
every customer moves to the end of its range that the exact slope there shows as worse, until none
moves. A corner is a row with 1 where a customer is at the top of its range, and 0 at the bottom.
Where a limit peaks inside the box, as a voltage can behind a reactance, the search finds that
point instead (by the Frank-Wolfe method), and the row holds fractions.
"""

from dataclasses import dataclass, fields

import numpy as np

from dssopf.network.arrays import Bools, Complexes, Floats, Ints
from dssopf.studies.envelopes.response import Response
from dssopf.studies.planning.criteria import DeviationExcess, Inequalities

# How much of its headroom a limit must use to be looked at: at all, and in a thorough search
WATCHED, CLOSE = 0.6, 0.97
MOST_PROPOSALS = 48
MOST_CLOSE_LIMITS = 256
MOST_MOVES = 24
NO_GAIN = 1e-3  # tolerances
# A current or a neutral's voltage can grow in any direction of the complex plane.
DIRECTIONS = np.exp(2j * np.pi * np.arange(12) / 12).astype(np.complex64)
BLOCK_ENTRIES = 1_000_000


@dataclass(frozen=True)
class Cuts:
    """Limits, each linearised at its worst corner."""

    limit: Ints  # its place in the inequalities
    corner: Floats
    excess: Floats  # in tolerances, with what the slopes say that any other combination adds
    slopes: Floats  # per kW of each customer

    def take(self, which: Ints | Bools) -> "Cuts":
        return Cuts(*(getattr(self, field.name)[which] for field in fields(self)))

    @classmethod
    def joined(cls, parts: list["Cuts"]) -> "Cuts":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


def distinct(corners: Floats, limits: Ints | None = None) -> Ints:
    """The first place of each corner, or of each pair of a corner and a limit, in order."""
    labels = [0] * len(corners) if limits is None else limits.tolist()
    keys = zip(labels, (row.tobytes() for row in corners.astype(np.float32)), strict=True)
    first: dict[tuple[int, bytes], int] = {}
    for place, key in enumerate(keys):
        first.setdefault(key, place)
    return np.array(list(first.values()), int)


class CornerSearch:
    """The search on one feeder, for any box of changes from its base state."""

    def __init__(self, response: Response, inequalities: Inequalities) -> None:
        self.response, self.inequalities = response, inequalities
        deviations = response.deviations
        self._excess = DeviationExcess(inequalities, deviations, np.ones(len(inequalities)))
        self._base_excess = inequalities.excess(deviations.flow.volts)
        self._headroom = np.maximum(-self._base_excess, 1.0)
        self._linear = response.linear(inequalities.rows)
        self._block = max(1, BLOCK_ENTRIES // response.count)

    def share(self, limit: Ints | slice, excess: Floats) -> Floats:
        """How much of the base state's headroom an excess uses."""
        return 1 + excess / self._headroom[limit]

    def cuts(self, low: Floats, high: Floats, known: Cuts | None, thorough: bool) -> Cuts:
        """The worst corners of the limits that bind or nearly do, and of those already known.

        Raises SolverError if the power flow does not converge at one.
        """
        limit, corner = self._proposals(low, high, thorough)
        if known:
            limit, corner = np.append(known.limit, limit), np.vstack([known.corner.round(), corner])
        ends = np.repeat([[0.0], [1.0]], len(low), axis=1)
        tried = np.vstack([ends, corner])
        more = self._worst_seen(low, high, tried[distinct(tried)], thorough)
        limit, corner = np.append(limit, more[0]), np.vstack([corner, more[1]])
        found, once = [], distinct(corner, limit)
        size = max(8, BLOCK_ENTRIES // len(self.response.deviations.position))
        for block in np.split(once, range(size, len(once), size)):
            found.append(self._climb(low, high, limit[block], corner[block]))
        cuts = Cuts.joined(found)
        return cuts.take(distinct(cuts.corner, cuts.limit))

    def _proposals(self, low: Floats, high: Floats, thorough: bool) -> tuple[Ints, Floats]:
        inequalities, half = self.inequalities, ((high - low) / 2).astype(np.float32)
        centre = self.response.deviations.volts(self.response.solve((low + high)[:, None] / 2).x)
        phasors = inequalities.rows @ centre[:, 0] + inequalities.offset
        blocks = np.split(self._linear, range(self._block, len(phasors), self._block))
        radius = np.concatenate([abs(block) @ half for block in blocks])
        reach = abs(inequalities.weights) @ (radius * (2 * abs(phasors) + radius))
        most = self.share(slice(None), inequalities.excess(centre[:, 0]) + reach)
        watched = np.flatnonzero(most >= WATCHED * min(most.max(), 1))
        turning = inequalities.weights.maximum(0) @ (radius > 0.3 * abs(phasors)) > 0

        found = []
        for limits, directions in (
            (watched[~turning[watched]], DIRECTIONS[:1]),
            (watched[turning[watched]], DIRECTIONS),
        ):
            for block in np.split(limits, range(self._block, len(limits), self._block)):
                found += self._estimates(block, directions, phasors, half) if len(block) else []
        if not found:
            return np.zeros(0, int), np.zeros((0, len(low)))
        limit, corner, share = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(-share, kind="stable")
        order = order[distinct(corner[order])]
        close = (share[order] > 2 * CLOSE - 1).sum() if thorough else 0
        chosen = order[: max(MOST_PROPOSALS, close)]
        return limit[chosen], corner[chosen].astype(float)

    def _estimates(
        self, limits: Ints, directions: Complexes, phasors: Complexes, half: Floats
    ) -> list[tuple[Ints, Floats, Floats]]:
        """For each direction: the limits, their corners, and their shares in the linear model."""
        weights = self.inequalities.weights[limits]
        gradient = (
            weights.multiply(phasors.conj() + 1e-12).tocsr().astype(np.complex64) @ self._linear
        )
        entries, found = weights.tocoo(), []
        linear = self._linear[entries.col] * half
        for direction in directions:
            corner = (gradient * direction).real > 0
            signs = np.where(corner, np.float32(1), np.float32(-1))[entries.row]
            squares = abs(phasors[entries.col] + (linear * signs).sum(axis=1)) ** 2
            excess = (
                np.bincount(entries.row, entries.data * squares) - self.inequalities.bound[limits]
            )
            found.append((limits, corner, self.share(limits, excess)))
        return found

    def _worst_seen(
        self, low: Floats, high: Floats, corners: Floats, thorough: bool
    ) -> tuple[Ints, Floats]:
        """Check every limit at these corners: the worst at each, and any that come close."""
        every, size = np.arange(len(self._headroom)), max(8, BLOCK_ENTRIES // len(self._headroom))
        highest, where, worst = np.full(len(every), -np.inf), np.zeros(len(every), int), []
        for first in range(0, len(corners), size):
            x = self.response.solve((low + corners[first : first + size] * (high - low)).T).x
            shares = 1 + (self._excess.rise(x).T + self._base_excess) / self._headroom
            worst.append(shares.argmax(axis=1))
            higher = shares.max(axis=0) > highest
            where[higher] = first + shares.argmax(axis=0)[higher]
            highest = np.maximum(highest, shares.max(axis=0))
        # Nodes along a line with no load on it have the same voltage, and one stands for all.
        ranked = np.unique(-highest.round(7), return_index=True)[1]
        close = ranked[highest[ranked] > CLOSE][: MOST_CLOSE_LIMITS if thorough else 0]
        return np.concatenate([*worst, close]), np.vstack([corners, corners[where[close]]])

    def _climb(self, low: Floats, high: Floats, limit: Ints, corner: Floats) -> Cuts:
        """From each corner, move to worse ones for its limit while there are any."""
        best = Cuts(limit, corner.copy(), np.zeros(len(limit)), np.zeros(corner.shape))
        reached, gain = np.full(len(limit), -np.inf), np.zeros(len(limit))
        step, left = np.ones(len(limit)), np.arange(len(limit))
        for _ in range(MOST_MOVES):
            solved = self.response.solve((low + corner * (high - low)).T)
            excess = self._excess.rise_of(limit[left], solved.x) + self._base_excess[limit[left]]
            gradients = self._excess.gradient_of(limit[left], solved.x).toarray(order="C")
            slopes = self.response.slopes(solved, gradients).T
            better = excess > reached[left]
            kept, lost = left[better], left[~better]
            # After a move that brings nothing, try the peak of the parabola along it.
            promised = gain[lost] * step[lost]
            step[lost] *= promised / (2 * (promised + reached[lost] - excess[~better]))
            reached[kept], step[kept] = excess[better], 1.0
            best.corner[kept], best.slopes[kept] = corner[better], slopes[better]
            way: Floats = (best.slopes > 0) - best.corner
            gain = (best.slopes * way) @ (high - low)
            # A limit that is far from binding needs no fine search.
            left = left[gain[left] > np.maximum(NO_GAIN, -0.01 * reached[left])]
            if not len(left):
                break
            corner = (best.corner + step[:, None] * way)[left]
        best.excess[:] = reached + gain
        return best
