"""The feeder from above, coloured by each bus's capacity or by the limit that binds it.

`rows` has a row for each studied bus: its `bus`, `kw`, `limit` and the `label` to show on hover.
"""

import numpy as np
import pandas as pd

from dssopf.report.plots import feeder_map, places, style
from dssopf.report.plots.style import Spec
from dssopf.report.results import floats

SCALE = ("#b3261e", "#eb8a2f", "#c9b92e", "#3aa58c", "#1a3e8c")  # from little room to much
LIMIT_COLOURS = {
    **dict(zip(("vmax", "current", "vmin", "unbalance"), style.COLOURS, strict=False)),
    "neutral": "#56b4e9",
    "voltage_change": "#7a5195",
    "reverse_flow": "#8c6d31",
    "max_kw": "#8793a0",
    "no_convergence": style.BAD,
    "controllers_hunt": "#e75f9c",
    "no_return_path": style.INK,
}
WIDE_RATIO = 20  # a wider range of sizes gets a logarithmic scale
MOST_DOTS = 300  # more would hide the branches


def limit_colour(limit: str) -> str:
    return LIMIT_COLOURS.get(limit, style.COLOURS[0])


def is_wide(size_kw: np.ndarray) -> bool:
    return bool(size_kw.max() > WIDE_RATIO * size_kw[size_kw > 0].min(initial=np.inf))


def hover_texts(rows: pd.DataFrame) -> np.ndarray:
    return "<b>" + style.texts(rows["bus"]) + "</b><br>" + rows["label"].to_numpy(object)


def by_kw(title: str, buses: pd.DataFrame, rows: pd.DataFrame) -> Spec:
    value = size_kw = floats(rows["kw"])
    bar: Spec = {"title": {"text": "kW"}, "thickness": 12, "len": 0.8, "outlinewidth": 0}
    low, high = 0.0, size_kw.max() or 1.0
    if is_wide(size_kw):
        value = np.log10(np.maximum(size_kw, max(size_kw[size_kw > 0].min(), high / 1e4)))
        low, high = value.min(), value.max()
        ticks = np.outer(10.0 ** np.arange(np.floor(low), high + 1), [1, 2, 5]).ravel()
        bar |= {"tickvals": np.log10(ticks), "ticktext": [f"{tick:,.10g}" for tick in ticks]}
    shades = np.round((value - low) / (high - low) * (feeder_map.SHADES - 1))
    # The least capacities are drawn last, on top.
    groups = {
        feeder_map.tint_at(SCALE, shade / (feeder_map.SHADES - 1)): shades == shade
        for shade in np.unique(shades)[::-1]
    }
    stops = np.linspace(0, 1, len(SCALE)).tolist()
    coloured = {"colorscale": list(zip(stops, SCALE, strict=True)), "cmin": low, "cmax": high}
    look: Spec = {"marker": coloured | {"colorbar": bar}, "showlegend": False}
    return _map(title, buses, rows, groups, [style.dots("", [None], [None], [low], **look)])


def by_limit(title: str, buses: pd.DataFrame, rows: pd.DataFrame) -> Spec:
    groups, keys = {}, []
    for limit, count in rows["limit"].value_counts().items():
        tint = limit_colour(str(limit))
        groups[tint] = (rows["limit"] == limit).to_numpy()
        keys.append(style.line(f"{style.text(limit)} ({count:,})", [None], [None], tint, 4))
    return _map(title, buses, rows, groups, keys)


def _map(
    title: str,
    buses: pd.DataFrame,
    rows: pd.DataFrame,
    groups: dict[str, np.ndarray],
    keys: list[Spec],
) -> Spec:
    """`groups` gives the rows of each colour, which a bus shares with the branch that feeds it."""
    (at, to_scale), parent = places.positions(buses), places.parents(buses)
    at, studied = feeder_map.normalised(at), places.rows_of(buses, rows["bus"])
    large = len(at) > style.MOST_MARKERS

    def branches(ends: np.ndarray, tint: str, width: float) -> list[Spec]:
        ends = ends[parent[ends] >= 0]
        stroke = {"line": {"color": tint, "width": width}}
        return [feeder_map.strokes(at[parent[ends]], at[ends]) | stroke] if len(ends) else []

    shapes, traces = branches(np.setdiff1d(np.arange(len(at)), studied), style.FAINT, 1), list(keys)
    silent = {"hoverinfo": "skip", "showlegend": False}
    for tint, own in groups.items():
        shapes += branches(studied[own], tint, 1.8 if large else 2.6)
        if len(rows) <= MOST_DOTS:
            points = at[studied[own]]
            traces.append(style.dots("", points.real, points.imag, tint, 8, **silent))
    # A line of no width carries the hover labels, and one through every bus sets the range.
    pointing = {"hovertext": hover_texts(rows), "hoverinfo": "text", "showlegend": False}
    traces.append(style.line("Buses", at[studied].real, at[studied].imag, "white", 0, **pointing))
    if len(studied) < len(at):
        traces.append(style.line("", at.real, at.imag, "white", 0, **silent))
    if len(at) <= feeder_map.MOST_NAMED:
        traces.append(feeder_map.name_labels(at, style.texts(buses["bus"])))
    source = at[(parent < 0) & (floats(buses["distance_km"]) == 0)]
    square = {"marker": {"symbol": "square-open", "line": {"width": 1.3}}, "hoverinfo": "skip"}
    traces.append(style.dots("Source", source.real, source.imag, style.INK, 14, **square))
    return feeder_map.map_figure(title, traces, shapes, to_scale, large)
