"""Find one bus's capacity by raising the size in steps, each a full power flow.

This is the slower and more careful search. It needs no smooth path, so it serves where
controllers act, where a load's model jumps, and where the power flow stops converging.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from dssopf.network.arrays import Complexes, Floats

RESOLUTION = 5e-4  # of the size
RESOLUTION_KW = 1e-3
STEP_PU = 0.03  # the most that a voltage phasor should move in one step


@dataclass(frozen=True)
class Point:
    """The feeder with a unit of one size."""

    kw: float
    shares: Floats | None = None  # of each limit's headroom; None if there is no solution
    volts_pu: Complexes | None = None
    # What changes in jumps: taps, capacitor states, and the side of each edge that a load is on
    settings: tuple[Hashable, ...] = ()
    fault: str = ""  # the error's code, where there is no solution

    @property
    def holds(self) -> bool:
        return self.shares is not None and bool(self.shares.max(initial=0) <= 1)


def first_violation(
    solve: Callable[[float, Point], Point],
    base: Point,
    slopes: Floats,
    first_kw: float,
    max_kw: float,
) -> tuple[Point, Point | None]:
    """The last point that holds with all below it, and the next, unless `max_kw` comes first.

    Parameters
    ----------
    solve
        Gives the point of a size, with the help of a solved point below it.
    base
        The point of size 0.
    slopes
        The rise of each share per kW at size 0, with every setting held.
    first_kw, max_kw
        The first size to try, and the largest.
    """
    if not base.holds:
        return base, base
    low, step_kw = base, first_kw
    before: Point | None = None  # the point before `low`, if no setting differs between them
    ahead: list[Point] = []  # solved points above `low`, the nearest last
    rates = abs(slopes)
    while low.kw < max_kw:
        if not ahead:
            ahead.append(solve(min(low.kw + step_kw, max_kw), low))
        high = ahead[-1]
        narrow = high.kw - low.kw <= max(RESOLUTION * high.kw, RESOLUTION_KW)
        if high.holds and (narrow or _holds_between(before, low, high, rates)):
            width_kw = high.kw - low.kw
            before = low if low.settings == high.settings and not narrow else None
            if before:
                assert low.shares is not None and high.shares is not None
                rates = np.maximum(abs(slopes), abs(high.shares - low.shares) / width_kw)
                step_kw = width_kw * min(2, STEP_PU / max(_moved_pu(low, high), 1e-12))
                step_kw = max(step_kw, min(first_kw, 0.02 * high.kw))
            low = ahead.pop()
        elif narrow:
            return low, high
        else:
            ahead.append(solve(_size_between(low, high), low))
    return low, None


def _moved_pu(low: Point, high: Point) -> float:
    assert low.volts_pu is not None and high.volts_pu is not None
    return float(abs(high.volts_pu - low.volts_pu).max())


def _holds_between(before: Point | None, low: Point, high: Point, rates: Floats) -> bool:
    """Whether the limits hold at every size between two points at which they hold."""
    assert low.shares is not None and high.shares is not None
    width_kw, rise = high.kw - low.kw, high.shares - low.shares
    changes = sum(a != b for a, b in zip(low.settings, high.settings, strict=True))
    if not changes and _moved_pu(low, high) > 2 * STEP_PU:
        return False
    if before and not changes:
        assert before.shares is not None
        last_slope = (low.shares - before.shares) / (low.kw - before.kw)
        bend = (last_slope - rise / width_kw) / (high.kw - before.kw)
        # With twice the bend that three points show, a share peaks inside only if this is above 0.
        sag = np.maximum(2 * bend * width_kw**2 - abs(rise), 0)
        overshoot = sag / 4
    else:
        # A share may run on at its own rate right up to a switching, and fall back after it.
        overshoot = 1.5 * rates * width_kw
        if changes > 1:  # the settings may have changed one at a time
            overshoot += abs(rise)
    return bool((np.maximum(low.shares, high.shares) + overshoot).max(initial=0) <= 1)


def _size_between(low: Point, high: Point) -> float:
    """By interpolation where a limit is crossed smoothly, and otherwise half way."""
    width_kw, fraction = high.kw - low.kw, 0.5
    if high.shares is not None and not high.holds and low.settings == high.settings:
        assert low.shares is not None
        broken = high.shares > 1
        fraction = ((1 - low.shares[broken]) / (high.shares - low.shares)[broken]).min()
        # Aim a little past the crossing, towards the farther end, so that both ends close in.
        nudge = max(0.4 * RESOLUTION * high.kw / width_kw, 0.02)
        fraction = np.clip(fraction + (nudge if fraction < 0.5 else -nudge), 0.02, 0.98)
    return float(low.kw + fraction * width_kw)
