"""What a map shows of a switching result: the switches that move, the outage and the dark loads."""

from collections import defaultdict

import numpy as np
import pandas as pd

from dssopf.report.plots import places, style
from dssopf.report.plots.style import Spec
from dssopf.report.results import ResultStep


def buses_to_draw(step: ResultStep, branches: pd.DataFrame) -> pd.DataFrame:
    """The buses, with a parent for the dark ones too, so that they are drawn where they belong."""
    if "switching" not in step.summary:
        return step.buses
    neighbours = defaultdict(list)
    for start, end in zip(branches["start"].tolist(), branches["end"].tolist(), strict=True):
        neighbours[start].append(end)
        neighbours[end].append(start)
    names, parent = step.buses["bus"].tolist(), step.buses["parent"].tolist()
    waiting = np.flatnonzero(step.buses["distance_km"].notna()).tolist()
    placed = set(waiting)
    while waiting:
        bus = waiting.pop()
        for other in neighbours[bus]:
            if other not in placed:
                placed.add(other)
                parent[other] = names[bus]
                waiting.append(other)
    return step.buses.assign(parent=parent)


def switching_traces(step: ResultStep, at: np.ndarray) -> list[Spec]:
    """`at` holds each bus's place as x + iy. A switch's label is its step in the order."""
    switching = step.summary.get("switching")
    if not switching:
        return []
    ends = step.currents.drop_duplicates(["element", "bus"])

    def middle(element: str) -> complex:
        rows = places.rows_of(step.buses, ends.loc[ends["element"] == element, "bus"])
        return complex(at[rows].mean()) if len(rows) else complex(np.nan, np.nan)

    traces = []
    if dark := switching["dark_loads"][: style.MOST_MARKERS]:
        where = at[places.rows_of(step.buses, pd.Series([row["bus"] for row in dark]))]
        labels = [f"{row['load']}: {row['kw']:.4g} kW" for row in dark]
        name = f"Loads left dark ({len(switching['dark_loads']):,})"
        traces.append(_markers(name, where, labels, style.INK, "circle", 6))
    for action, name, colour, symbol in (
        ("close", "Switches to close", style.COLOURS[2], "square"),
        ("open", "Switches to open", style.COLOURS[5], "diamond-open"),
    ):
        if rows := [row for row in switching["operations"] if row["action"] == action]:
            where = np.array([middle(row["element"]) for row in rows])
            labels = [f"step {row['step']}: {action} {row['element']}" for row in rows]
            steps = {"mode": "markers+text", "text": [str(row["step"]) for row in rows]}
            steps |= {"textposition": "bottom left"}
            traces.append(_markers(name, where, labels, colour, symbol, 12) | steps)
    where = np.array([middle(element) for element in switching["outage"]], complex)
    if np.isfinite(where).any():
        traces.append(_markers("Out of service", where, switching["outage"], style.BAD, "x", 13))
    return traces


def _markers(
    name: str, where: np.ndarray, labels: list[str], colour: str, symbol: str, size: float
) -> Spec:
    look = {"symbol": symbol, "line": {"width": 2 if symbol.endswith("open") else 0}}
    pointing = {"hovertext": [style.text(label) for label in labels], "hoverinfo": "text"}
    return style.dots(name, where.real, where.imag, colour, size, marker=look, **pointing)
