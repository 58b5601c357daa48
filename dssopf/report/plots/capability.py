"""Each unit inside the region that its ratings allow."""

from typing import Any

import numpy as np
import pandas as pd

from dssopf.report.plots import style
from dssopf.report.plots.style import Spec
from dssopf.report.results import ResultStep, floats

RATINGS = ["min_kw", "max_kw", "min_kvar", "max_kvar", "rated_kva"]
MOST_PANELS, MOST_COLUMNS = 15, 5
SHADE = "rgba(0, 114, 178, 0.1)"
MISSED = 1e-4  # of the unit's size, as in the verdict


def capability(step: ResultStep) -> Spec:
    units = step.dispatch[step.dispatch[RATINGS].notna().any(axis=1)]
    if units.empty:
        raise style.nothing_to_plot("the dispatch has no generator, PV system or storage")
    size_kva = _sizes_kva(units)
    if len(units) > MOST_PANELS:
        return _together(units, size_kva, step.when)
    rows = -(-len(units) // MOST_COLUMNS)
    columns, height = -(-len(units) // rows), 100 + 180 * rows
    traces, layout, titles = list[Spec](), Spec(), []
    for panel, unit in enumerate(units.itertuples()):
        axes, (row, column) = style.axes_of(panel), divmod(panel, columns)
        region = _region("Allowed", *_outline(unit, 1.5 * size_kva[panel]))
        traces += [trace | axes for trace in (region, *_points(units.iloc[[panel]], 1.0, 9))]
        across = style.domain(column, columns, 0.05)
        up = [
            (1 - 28 / (height - 130)) * edge
            for edge in style.domain(rows - 1 - row, rows, 64 / (height - 130))
        ]
        small = {"nticks": 4, "zeroline": True, "zerolinecolor": style.FAINT, "showgrid": False}
        in_bottom_row = panel + columns >= len(units)
        x = style.axis("kvar" if in_bottom_row else "", domain=across, **small)
        y = style.axis("kW" if column == 0 else "", domain=up, **small)
        if max(abs(unit.min_kw), abs(unit.max_kw), abs(unit.opendss_kw)) < MISSED * size_kva[panel]:
            y["range"] = [-size_kva[panel] / 2, size_kva[panel] / 2]  # at night, or noise fills it
        layout |= style.panel_axes(panel, x, y)
        titles.append(
            {"text": style.text(unit.element), "showarrow": False, "yanchor": "bottom"}
            | {"x": sum(across) / 2, "y": up[1], "xref": "paper", "yref": "paper"}
            | {"xanchor": "center"}
        )
    seen = set()
    for trace in traces:
        trace |= {"legendgroup": trace["name"], "showlegend": trace["name"] not in seen}
        seen.add(trace["name"])
    title = f"Units on their capability curves{step.when}"
    return style.figure(title, traces, height, annotations=titles, **layout)


def _sizes_kva(units: pd.DataFrame) -> np.ndarray:
    """The kVA rating, or failing that the largest power in the unit's row."""
    known = units[[*RATINGS, "opendss_kw", "opendss_kvar"]].astype(float).abs()
    size = floats(known["rated_kva"].fillna(known.max(axis=1)))
    return np.where(size > 0, size, 1.0)


def _outline(unit: Any, far_kva: float) -> tuple[np.ndarray, np.ndarray]:
    """The outline, in kvar and kW, of the kVA circle as cut by the unit's other ratings."""
    radius = unit.rated_kva if np.isfinite(unit.rated_kva) else np.inf
    reach = min(radius, far_kva)
    low, high = np.fmax(unit.min_kw, -reach), np.fmin(unit.max_kw, reach)
    kw = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, 60))) / 2  # dense where it bends
    room = np.minimum(np.sqrt(np.maximum(radius**2 - kw**2, 0)), far_kva)
    right, left = np.fmin(unit.max_kvar, room), np.fmax(unit.min_kvar, -room)
    return np.r_[right, left[::-1], right[0]], np.r_[kw, kw[::-1], kw[0]]


def _region(name: str, kvar: np.ndarray, kw: np.ndarray) -> Spec:
    filled = {"fill": "toself", "fillcolor": SHADE, "hoverinfo": "skip"}
    return style.line(name, kvar, kw, style.COLOURS[4], 1, **filled)


def _points(units: pd.DataFrame, per_kva: Any, size: float) -> list[Spec]:
    def powers(prefix: str) -> np.ndarray:
        return floats(units[[f"{prefix}kw", f"{prefix}kvar"]])

    delivered = powers("opendss_")
    asked = np.where(np.isnan(powers("")), delivered, powers(""))
    missed = abs(asked - delivered).max(axis=1) > MISSED * _sizes_kva(units)
    everyone, names, traces = np.ones(len(units), bool), style.texts(units["element"]), []
    for name, power, kept, colour, symbol in (
        ("Before", powers("before_"), everyone, style.MUTED, "circle-open"),
        ("In OpenDSS", delivered, everyone, style.COLOURS[0], "circle"),
        ("Asked for, not delivered", asked, missed, style.BAD, "x"),
    ):
        if kept.any():
            kw, kvar = (power.T / per_kva)[:, kept]
            told = name + ": %{customdata[0]:.5g} kW, %{customdata[1]:.5g} kvar"
            traces.append(
                style.dots(name, kvar, kw, colour, size, marker={"symbol": symbol})
                | {"customdata": power[kept].round(6).tolist()}
                | style.hover(names[kept], told)
            )
    return traces


def _together(units: pd.DataFrame, size_kva: np.ndarray, when: str) -> Spec:
    """Too many for a panel each: all on one circle, each as a share of its own rating."""
    absorbs = (floats(units[["min_kw", "opendss_kw"]]) / size_kva[:, None] < -MISSED).any()
    turn = np.linspace(0, 2 * np.pi if absorbs else np.pi, 121)
    crossed = {"zeroline": True, "zerolinecolor": style.FAINT, "constrain": "domain"}
    return style.figure(
        f"{len(units):,} units, each as a share of its rating{when}",
        [_region("kVA rating", np.cos(turn), np.sin(turn)), *_points(units, size_kva, 7)],
        460,
        xaxis=style.axis("kvar / rating", **crossed),
        yaxis=style.axis("kW / rating", scaleanchor="x", **crossed),
    )
