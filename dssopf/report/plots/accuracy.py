"""Plots of a model against OpenDSS: parity, error distribution, and error against solve time."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from dssopf.report.plots import style
from dssopf.report.plots.style import Spec
from dssopf.report.results import ResultStep, floats
from dssopf.report.wording import error_size

LEAST_ERROR = 1e-16  # a logarithmic axis has no zero
PANEL_GAP = 0.1


class Quantity(NamedTuple):
    name: str
    unit: str
    counted: str
    rows: pd.DataFrame  # with `label`, `model`, `opendss` and `error`


def _predicted(step: ResultStep) -> list[Quantity]:
    found = []
    for name, unit, counted, table, key in (
        ("Voltage", "pu", "Nodes", step.voltages, "pu"),
        ("Current", "A", "Conductor ends", step.currents, "amps"),
    ):
        table = table[table[f"error_{key}"].notna()]
        if table.empty:
            continue
        label = table["bus"] + "." + table["node"].astype(str)
        columns = {part: floats(table[f"{part}_{key}"]) for part in ("model", "opendss", "error")}
        columns["label"] = (table["element"] + " at " + label if key == "amps" else label).array
        columns["phase"] = np.full(len(table), table.get("role", "phase") == "phase")
        found.append(Quantity(name, unit, counted, pd.DataFrame(columns)))
    if not found:
        raise style.nothing_to_plot("no voltage or current was predicted")
    return found


def _apart_from_neutrals(quantities: list[Quantity]) -> list[Quantity]:
    """Neutrals near 0 pu would squeeze all the phases into one corner."""
    panels = []
    for quantity in quantities:
        phase = quantity.rows["phase"]
        if phase.any():
            panels.append(quantity._replace(rows=quantity.rows[phase]))
        if quantity.rows.loc[~phase, ["model", "opendss"]].to_numpy().any():
            panels.append(quantity._replace(name="Neutral or dead", rows=quantity.rows[~phase]))
    return panels or quantities


def parity(step: ResultStep) -> Spec:
    quantities, traces, layout = _apart_from_neutrals(_predicted(step)), list[Spec](), Spec()
    for panel, (name, unit, _, rows) in enumerate(quantities):
        shown, axes = _thinned(rows), style.axes_of(panel)
        both = rows[["model", "opendss"]].to_numpy()
        ends = [both.min(), both.max()]
        equal = {"hoverinfo": "skip", "showlegend": not panel, "legendrank": 1001}
        traces.append(style.line("Equal", ends, ends, style.FAINT, 1, **equal, **axes))
        label = "Voltage to ground" if name == "Voltage" else name
        if len(shown) < len(rows):
            label += f" ({len(shown):,} of {len(rows):,})"
        hover = f"OpenDSS %{{x:.7g}} {unit}<br>model %{{y:.7g}} {unit}<br>error %{{customdata:.2e}}"
        x, y, error = (floats(shown[key]) for key in ("opendss", "model", "error"))
        traces.append(
            style.dots(label, x, y, _colour(name), 5, opacity=0.7, customdata=error, **axes)
            | style.hover(style.texts(shown["label"]), hover)
        )
        across = style.domain(panel, len(quantities), PANEL_GAP)
        layout |= style.panel_axes(
            panel, style.axis(f"OpenDSS ({unit})", domain=across), style.axis(f"Model ({unit})")
        )
    return style.figure(f"Model against OpenDSS{step.when}", traces, 400, **layout)


def _colour(name: str) -> str:
    return style.COLOURS[{"Voltage": 0, "Current": 2}.get(name, 3)]


def _thinned(rows: pd.DataFrame) -> pd.DataFrame:
    """The largest errors, and of the rest one point from each stretch of the range."""
    if len(rows) <= style.MOST_MARKERS:
        return rows
    ranked = rows.iloc[np.argsort(-abs(floats(rows["error"])))]
    value, worst = floats(ranked["opendss"]), style.MOST_MARKERS // 3
    stretches = style.MOST_MARKERS - worst - 1
    stretch = np.floor(stretches * (value - value.min()) / (np.ptp(value) or 1))
    return ranked.iloc[np.union1d(np.arange(worst), np.unique(stretch, return_index=True)[1])]


def errors(step: ResultStep) -> Spec:
    quantities, traces, layout = _predicted(step), [], Spec()
    for panel, (name, unit, counted, rows) in enumerate(quantities):
        size = abs(floats(rows["error"]))
        power = np.log10(np.maximum(size, LEAST_ERROR))
        low, high = int(np.floor(power.min())), int(np.floor(power.max())) + 1
        counts, edges = np.histogram(power, (high - low) * max(36 // (high - low), 2), (low, high))
        spans = [f"{10**a:.1e} to {10**b:.1e} {unit}" for a, b in pairwise(edges)]
        traces.append(
            {"type": "bar", "name": f"{name}: at most {error_size(size.max())} {unit}"}
            | {"x": (edges[1:] + edges[:-1]) / 2, "y": counts, "marker": {"color": _colour(name)}}
            | {"hovertext": spans, "hovertemplate": "%{hovertext}: %{y}<extra></extra>"}
            | style.axes_of(panel)
        )
        decades = list(range(high, low - 1, -1 - (high - low) // 7))
        x = style.axis(
            f"Size of the {name.lower()} error ({unit})",
            domain=style.domain(panel, len(quantities), PANEL_GAP),
            range=[low - 0.2, high + 0.2],
            ticks="outside",
            tickcolor=style.GRID,
            tickvals=decades,
            ticktext=[f"1e{n}" for n in decades],
        )
        layout |= style.panel_axes(panel, x, style.axis(counted))
    title = f"Distribution of errors{step.when}"
    return style.figure(title, traces, 340, bargap=0.08, showlegend=True, **layout)


def against_time(table: pd.DataFrame) -> Spec:
    rows = table if "formulation" in table else table.reset_index()
    rows = rows.dropna(subset=["seconds", "max_voltage_error_pu"])
    if rows.empty:
        raise style.nothing_to_plot("no formulation gave an answer")
    seconds = np.maximum(floats(rows["seconds"]), 1e-6)
    error_pu = np.maximum(floats(rows["max_voltage_error_pu"]), LEAST_ERROR)
    names, validated = style.texts(rows["formulation"]), rows["validated"].to_numpy(bool)
    (x, x_range), (y, y_range) = _decades(seconds), _decades(error_pu)
    sides, traces = _label_sides(x, y), []
    for name, kept, colour, symbol in (
        ("Validated", validated, style.COLOURS[0], "circle"),
        ("Not validated", ~validated, style.BAD, "x"),
    ):
        if kept.any():
            traces.append(
                style.dots(
                    name, seconds[kept], error_pu[kept], colour, 11, marker={"symbol": symbol}
                )
                | {"mode": "markers+text", "textposition": sides[kept], "cliponaxis": False}
                | style.hover(names[kept], "%{x:.3g} s, %{y:.1e} pu")
            )
    return style.figure(
        "Accuracy against time",
        traces,
        showlegend=True,
        xaxis=style.axis("Solve time (s)", type="log", range=x_range, dtick=1),
        yaxis=style.axis("Largest voltage error (pu)", type="log", range=y_range, tickformat=".0e")
        | {"dtick": 1},
    )


def _decades(values: np.ndarray) -> tuple[np.ndarray, list[float]]:
    """Each value's share of an axis that spans whole decades, and that axis's range."""
    power = np.log10(values)
    low, high = np.floor(power.min()) - 0.1, np.floor(power.max()) + 1.1
    return (power - low) / (high - low), [low, high]


def _label_sides(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Formulations whose points nearly coincide get their labels on different sides."""
    sides = np.array(["top center", "bottom center", "middle right", "middle left"], object)
    close = (abs(x[:, None] - x) < 0.08) & (abs(y[:, None] - y) < 0.08)
    earlier = (close & (y[:, None] < y)).sum(axis=1) + np.tril(close & (y[:, None] == y), -1).sum(1)
    return sides[earlier % len(sides)]
