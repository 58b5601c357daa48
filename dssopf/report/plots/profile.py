"""Voltage against distance from the source."""

import numpy as np
import pandas as pd

from dssopf.report.plots import places, style
from dssopf.report.plots.style import Spec
from dssopf.report.results import ResultStep, excess_pu, floats

LOW_VOLTAGE_VOLTS = 1000.0
SAME_PU = 1e-6


def profile(step: ResultStep) -> Spec:
    nodes = step.voltages[step.voltages["limited_pu"].notna()].reset_index(drop=True)
    if nodes.empty:
        raise style.nothing_to_plot("no bus has a supply")
    bus, parent = places.rows_of(step.buses, nodes["bus"]), places.parents(step.buses)
    distance_km = floats(step.buses["distance_km"])
    has_lengths = (distance_km > 0).any()
    x = (np.nan_to_num(distance_km) if has_lengths else places.depths(parent))[bus]
    above, phase = _supply(nodes, bus, parent)
    pu, large = floats(nodes["limited_pu"]), len(nodes) > style.MOST_MARKERS
    width = 1.0 if large else 1.6

    def strokes(values: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = _walk(above, kept)
        return np.append(x, np.nan)[rows], np.append(values, np.nan)[rows]

    # Thousands of service drops would bury the trunk, so they are drawn faintly.
    low = floats(nodes["base_volts"]) < LOW_VOLTAGE_VOLTS
    faint = low & large & ((~low).mean() > 0.1)
    traces = []
    for name, column, colour in (
        ("Before", "limited_before_pu", style.FAINT),
        ("Controls live", "limited_live_pu", style.COLOURS[5]),
    ):
        other = floats(nodes.get(column, pu))
        if (abs(other - pu) > SAME_PU).any():
            look = {"hoverinfo": "skip", "legendrank": 1001}
            traces.append(style.line(name, *strokes(other, ~faint), colour, 0.8 * width, **look))

    names = style.texts(nodes["bus"] + "." + nodes["node"].astype(str))
    before = floats(nodes["limited_before_pu"])
    for number in np.unique(phase).tolist():
        kept, name = phase == number, f"Phase {number}"
        colour = style.COLOURS[(number - 1) % len(style.COLOURS)]
        group = {"legendgroup": name, "hoverinfo": "skip"}
        if (kept & faint).any():
            drops = style.line(name, *strokes(pu, kept), colour, 0.7, **group)
            traces.insert(0, drops | {"opacity": 0.3, "showlegend": False})
        traces.append(style.line(name, *strokes(pu, kept & ~faint), colour, width, **group))
        points = {"legendgroup": name, "showlegend": False, "customdata": before[kept]}
        points |= style.hover(names[kept], "%{y:.5f} pu, before %{customdata:.5f}")
        if large:  # a line of no width gives the labels without the cost of markers
            traces.append(style.line(name, x[kept], pu[kept], colour, 0, **points))
        else:
            traces.append(style.dots(name, x[kept], pu[kept], colour, 4.5, **points))

    return style.figure(
        f"Voltage profile in OpenDSS{step.when}",
        [*traces, *_limits(nodes, x), *_outside(nodes, x, names)],
        xaxis=style.axis(
            "Distance from the source (km)" if has_lengths else "Branches from the source"
        ),
        yaxis=style.axis("Voltage (pu)"),
    )


def _supply(
    nodes: pd.DataFrame, bus: np.ndarray, parent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The row of the node that feeds each node (its own if none does), and its phase.

    Behind a service transformer, nodes 1 and 2 may both hang from phase 3. There the angle
    tells which phase it is, give or take half a turn.
    """
    number, degrees = nodes["node"].tolist(), nodes["opendss_deg"].tolist()
    base_volts = nodes["base_volts"].tolist()
    rows: list[list[int]] = [[] for _ in range(len(parent) + 1)]  # the last is above the sources
    for row, at in enumerate(bus.tolist()):
        rows[at].append(row)
    above, phase = np.arange(len(nodes)), np.array(number)
    for at in places.outwards(parent):
        feeding = rows[parent[at]]
        for row in rows[at] if feeding else ():
            twin = [other for other in feeding if number[other] == number[row]]
            if twin and (len(rows[at]) > 2 or base_volts[twin[0]] == base_volts[row]):
                above[row] = twin[0]
            else:
                turns = [abs((degrees[other] - degrees[row] + 90) % 180 - 90) for other in feeding]
                above[row] = feeding[turns.index(min(turns))]
            if len(rows[at]) <= 2:
                phase[row] = phase[above[row]]
    return above, phase


def _walk(above: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Rows along every kept branch and back, so that a tree is one stroke; -1 between trees."""
    drawn = kept & (above != np.arange(len(above)))
    below: dict[int, list[int]] = {}
    for row in np.flatnonzero(drawn).tolist():
        below.setdefault(int(above[row]), []).append(row)
    rows = []
    for root in [row for row in below if not drawn[row]]:
        trail = [root]
        while trail:
            rows.append(trail[-1])
            if below.get(trail[-1]):
                trail.append(below[trail[-1]].pop())
            else:
                trail.pop()
        rows.append(-1)
    return np.array(rows, int)


def _limits(nodes: pd.DataFrame, x: np.ndarray) -> list[Spec]:
    """A line at the commonest limit on each side, and a dash at each bus that has its own."""
    traces: list[Spec] = []
    for side in ("vmin", "vmax"):
        limit = floats(nodes[side])
        stated = np.isfinite(limit) & (limit > 0)
        if not stated.any():
            continue
        usual = pd.Series(limit[stated]).mode()[0]
        traces.append(
            style.limit_line([0, x.max() or 1], [usual] * 2, showlegend=not traces, legendrank=1002)
        )
        own = stated & (limit != usual)
        if own.any():
            own_x, own_pu = np.unique([x[own], limit[own]], axis=1)
            dash = {"symbol": "line-ew-open"}
            traces.append(
                style.dots("Own limit", own_x, own_pu, style.BAD, 10, marker=dash)
                | {"legendgroup": "limits", "showlegend": False}
            )
    return traces


def _outside(nodes: pd.DataFrame, x: np.ndarray, names: np.ndarray) -> list[Spec]:
    excess = excess_pu(nodes)
    count = int((excess > style.VOLTAGE_TOLERANCE_PU).sum())
    if not count:
        return []
    worst = np.argsort(-excess)[: min(count, style.MOST_MARKERS // 5)]
    shown = f"{count:,}" if count == len(worst) else f"worst {len(worst)} of {count:,}"
    rings = {"marker": {"symbol": "circle-open"}, "legendrank": 1003}
    rings |= style.hover(names[worst], "%{y:.5f} pu")
    pu, size = floats(nodes["limited_pu"])[worst], 9 if count < 50 else 5
    return [style.dots(f"Outside limits ({shown})", x[worst], pu, style.BAD, size, **rings)]
