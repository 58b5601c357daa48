"""Move limits, which stop successive linear programmes from oscillating between two solutions."""

import cvxpy as cp
import numpy as np

from dssopf.formulations.convex.model import Expression
from dssopf.formulations.linear.decisions import Decisions
from dssopf.network.arrays import Floats

PASSING_PRICE = 2.0  # more than the scaled objective can gain by passing a limit
STICKY_PRICE = 2e-6  # on any move, so that of equal optima the last one is kept
LEAST_MOVE = 1e-6
GROWTH = 1.3  # two increases are still less than one halving


class MoveLimits:
    """How far each decision may move in a round. It is unlimited until it reverses direction.

    The limits are priced, not imposed, so that they never hide a feasible point.
    """

    def __init__(self, decisions: Decisions) -> None:
        self._reach = np.full(decisions.count, np.inf)
        self._last = np.zeros(decisions.count)
        self._discrete = np.arange(decisions.count) >= decisions.setpoints.stop
        self._discrete[-1] = self._lifted = False

    @property
    def hold_steps(self) -> bool:
        """Whether a tap or a bank is limited, so that a better setting may have been passed by."""
        return bool(np.isfinite(self._reach[self._discrete]).any())

    def price(self, move: Expression, sticky: bool) -> Expression:
        price = STICKY_PRICE * cp.norm1(move) if sticky else 0.0
        if len(at := np.flatnonzero(np.isfinite(self._reach))):
            price += PASSING_PRICE * cp.sum(cp.pos(cp.abs(move[at]) - self._reach[at]))
        return price

    def record(self, move: Floats) -> bool:
        """Take in a round's move. True if a limit held some part of it back."""
        size, onward = abs(move), move * self._last
        reverses = (onward < 0) & (size > np.maximum(0.45 * abs(self._last), LEAST_MOVE))
        at_limit = (size >= 0.99 * self._reach) & ~reverses
        self._reach[reverses] = np.minimum(self._reach, size)[reverses] / 2
        self._reach[at_limit & (onward > 0) & ~self._discrete] *= GROWTH
        self._last = np.where(size > LEAST_MOVE, move, self._last)
        return bool(at_limit.any())

    def shorten(self, move: Floats) -> None:
        """Allow half of a move that went too far."""
        self._reach = np.minimum(self._reach, abs(move).max() / 2)

    def lift_once(self) -> bool:
        """Free the taps and banks once, to check that they stay. False if that is not needed."""
        if self._lifted or not self.hold_steps:
            return False
        self._reach[self._discrete], self._last[self._discrete] = np.inf, 0
        self._lifted = True
        return True
