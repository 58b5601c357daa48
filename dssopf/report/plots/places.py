"""Where to draw each bus: at the script's coordinates, or laid out from the feeder's tree."""

import numpy as np
import pandas as pd

from dssopf.report.results import floats

LEAST_PLACED = 0.2  # with a smaller share of buses placed, a schematic says more than a map
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))  # successive multiples never point the same way


def rows_of(buses: pd.DataFrame, names: pd.Series) -> np.ndarray:
    """The row of each named bus, or -1."""
    return pd.Index(buses["bus"].to_numpy(object)).get_indexer(names.to_numpy(object))


def parents(buses: pd.DataFrame) -> np.ndarray:
    return rows_of(buses, buses["parent"])


def outwards(parent: np.ndarray) -> list[int]:
    """Depth first, so that a bus follows its parent and each subtree stays together."""
    children: list[list[int]] = [[] for _ in range(len(parent) + 1)]  # the last holds the roots
    for bus, above in enumerate(parent.tolist()):
        children[above].append(bus)
    order, waiting = [], children[-1][::-1]
    while waiting:
        order.append(waiting.pop())
        waiting += children[order[-1]][::-1]
    return order


def depths(parent: np.ndarray) -> np.ndarray:
    """The number of branches between each bus and its source."""
    depth = np.zeros(len(parent))
    for bus in outwards(parent):
        depth[bus] = depth[parent[bus]] + 1 if parent[bus] >= 0 else 0
    return depth


def positions(buses: pd.DataFrame) -> tuple[np.ndarray, bool]:
    """x + iy for each bus, and whether these rest on the script's coordinates."""
    given, parent = floats(buses["x"]) + 1j * floats(buses["y"]), parents(buses)
    placed = np.isfinite(given)
    if placed.mean() < LEAST_PLACED or len(np.unique(given[placed])) < 2:
        return _schematic(parent), False
    return _completed(given, parent), True


def _schematic(parent: np.ndarray) -> np.ndarray:
    """A row for each end of the feeder; every other bus lies midway between its children."""
    order = outwards(parent)
    low, high = np.full(len(parent), np.inf), np.full(len(parent), -np.inf)
    ends = np.array(order)[~np.isin(order, parent)]
    low[ends] = high[ends] = np.arange(len(ends))
    row = np.zeros(len(parent))
    for bus in reversed(order):
        row[bus], above = (low[bus] + high[bus]) / 2, parent[bus]
        if above >= 0:
            low[above], high[above] = min(low[above], row[bus]), max(high[above], row[bus])
    return depths(parent) - 1j * row


def _completed(given: np.ndarray, parent: np.ndarray) -> np.ndarray:
    """Put a bus without coordinates on the way to the next that has some, or beside its parent."""
    at, order, placed = given.copy(), outwards(parent), np.isfinite(given)
    target, hops = given.copy(), np.where(placed, 0, np.inf)
    for bus in reversed(order):
        above = parent[bus]
        if above >= 0 and hops[bus] + 1 < hops[above]:
            target[above], hops[above] = target[bus], hops[bus] + 1
    x, y = given[placed].real, given[placed].imag
    step = max(np.ptp(x), np.ptp(y)) / max(8 * np.sqrt(len(given)), 20)
    loose = x.min() + 1j * (y.min() - 2 * step)  # disconnected buses go below the map
    for bus in order:
        above = parent[bus]
        if placed[bus]:
            continue
        if above >= 0 and np.isfinite(hops[bus]):
            at[bus] = at[above] + (target[bus] - at[above]) / (hops[bus] + 1)
        elif above >= 0:
            at[bus] = at[above] + step * np.exp(1j * GOLDEN_ANGLE * bus)
        elif np.isfinite(hops[bus]):
            at[bus] = target[bus] - step * hops[bus]
        else:
            at[bus], loose = loose, loose + step if loose.real < x.max() else loose - np.ptp(x)
    return at
