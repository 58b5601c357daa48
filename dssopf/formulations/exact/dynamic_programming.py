"""Dynamic programming over the steps of a horizon, with limits and prices on the controls' moves.

A state holds each control's position p and, where its moves are limited, how far r it has moved
back towards its starting position s. It has then made |p − s| + 2r moves, so r needs only half as
many values as a count of moves would. The controls move independently, so the minimum over the
previous state is taken one control at a time.
"""

from collections.abc import Sequence

import numpy as np

from dssopf.formulations.base import Moves
from dssopf.network.arrays import Floats, Ints

Axes = Sequence[Ints]  # for each control, the positions that it may take at one step


def moved_back(start: float | Floats, old: Ints, new: Ints) -> Ints:
    """The part of a move from `old` to `new` that leads towards the starting position."""
    return ((abs(old - start) + abs(new - old) - abs(new - start)) // 2).astype(int)


def cheapest_schedule(
    axes: Sequence[Axes], costs: Sequence[Floats], moves: Moves, most_back: Ints
) -> Ints | None:
    """The positions, by step and control, with the least sum of costs and prices of moves.

    Parameters
    ----------
    axes
        For each step, the positions of each control.
    costs
        For each step, an array with a dimension for each control. inf rules a setting out.
    moves
        The starting positions, the limits and the prices.
    most_back
        The most that each control may move back in all. Ignored where its moves are not limited.

    Returns
    -------
    None if no schedule has a finite cost.
    """
    count = len(moves.start)
    depth = np.where(np.isfinite(moves.most), most_back + 1, 1)
    # Each control's position and its r share one dimension, as NumPy allows few dimensions.
    value, before = np.full(depth, np.inf), [np.array([s], int) for s in moves.start]
    value[(0,) * count] = 0
    values = []
    for now, cost in zip(axes, costs, strict=True):
        for control in range(count):
            value = _moved(value, control, before[control], now[control], moves, depth[control])
        for control in np.flatnonzero(depth > 1).tolist():
            cost = cost.repeat(depth[control], axis=control)
        value, before = value + cost, list(now)
        values.append(value)
    if not np.isfinite(value.min()):
        return None

    index, back = np.divmod(np.unravel_index(value.argmin(), value.shape), depth)
    schedule = [np.array([axis[i] for axis, i in zip(axes[-1], index, strict=True)])]
    for earlier, value in zip(axes[-2::-1], values[-2::-1], strict=True):
        backs, places, prices = [], [], []
        for c, (axis, new) in enumerate(zip(earlier, schedule[-1], strict=True)):
            backs.append(
                back[c] - moved_back(moves.start[c], axis, new) * np.isfinite(moves.most[c])
            )
            places.append(np.arange(len(axis)) * depth[c] + np.maximum(backs[c], 0))
            prices.append(np.where(backs[c] < 0, np.inf, moves.price[c] * abs(axis - new)))
        total = value[np.ix_(*places)] + sum(np.ix_(*prices))
        index = np.array(np.unravel_index(total.argmin(), total.shape))
        back = np.array([own[i] for own, i in zip(backs, index, strict=True)])
        schedule.append(np.array([axis[i] for axis, i in zip(earlier, index, strict=True)]))
    return np.array(schedule[::-1])


def _moved(value: Floats, control: int, old: Ints, new: Ints, moves: Moves, depth: int) -> Floats:
    """The least cost of each state once one control has gone from an old position to a new one."""
    start, most, price = moves.start[control], moves.most[control], moves.price[control]
    source = np.moveaxis(value, control, 0)
    rest = source.shape[1:]
    source = source.reshape(len(old), depth, -1)
    target = np.full((len(new), *source.shape[1:]), np.inf)
    backs = moved_back(start, old[:, None], new) * np.isfinite(most)
    for j, position in enumerate(new):
        allowed = int(min((most - abs(position - start)) / 2 + 1, depth))  # values of r
        for i, back in enumerate(backs[:, j].tolist()):
            if back < allowed:
                reached = target[j, back:allowed]
                arriving = source[i, : allowed - back] + price * abs(position - old[i])
                np.minimum(reached, arriving, out=reached)
    return np.moveaxis(target.reshape(-1, *rest), 0, control)
