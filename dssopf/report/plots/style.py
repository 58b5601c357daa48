"""The look that all plots share, and the pieces that they are built from.

Every trace is SVG, so that plots work without WebGL. SVG is slow with many elements, and Plotly
makes one for each marker and each gap in a line, so a large feeder is drawn as a few long paths.
"""

import html
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from dssopf.errors import InputError

Spec = dict[str, Any]

INK, MUTED, FAINT, GRID, BAD = "#1f2933", "#616e7c", "#b8c1ca", "#eceff2", "#c62828"
# Okabe and Ito's colours, which colour-blind readers can tell apart; red is kept for limits.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#7a5195", "#8c6d31", "#333333")
FONT = "system-ui, -apple-system, 'Segoe UI', Roboto, 'Liberation Sans', sans-serif"
MOST_MARKERS = 1500
VOLTAGE_TOLERANCE_PU = 1e-4  # as in the verdict


def nothing_to_plot(why: str) -> InputError:
    return InputError("nothing_to_plot", f"nothing to plot: {why}")


def text(name: Any) -> str:
    """Plotly reads tags in any label, and TeX between dollars."""
    return html.escape(str(name), quote=False).replace("$", "&#36;")


def texts(names: Iterable[Any]) -> np.ndarray:
    return np.array([text(name) for name in names], dtype=object)


def axis(title: str = "", **more: Any) -> Spec:
    return {
        "title": {"text": title, "font": {"size": 12, "color": MUTED}, "standoff": 8},
        "tickfont": {"size": 11, "color": MUTED},
        "gridcolor": GRID,
        "zeroline": False,
        "automargin": True,
        "exponentformat": "e",
    } | more


def figure(title: str, traces: Sequence[Spec], height: int = 440, **layout: Any) -> Spec:
    shared = {
        "template": "none",
        "title": {
            "text": title,
            "font": {"size": 15},
            **{"x": 0, "xref": "container", "y": 1, "yref": "container", "yanchor": "top"},
            "pad": {"l": 12, "t": 14},
        },
        "height": height,
        "font": {"family": FONT, "size": 12, "color": INK},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "margin": {"l": 64, "r": 20, "t": 76, "b": 52},
        "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom"},
        "hovermode": "closest",
        "hoverlabel": {"bgcolor": "white", "font": {"color": INK}, "namelength": -1},
    }
    return {"data": list(traces), "layout": shared | layout}


def line(name: str, x: Any, y: Any, colour: str, width: float = 1.5, **more: Any) -> Spec:
    stroke = {"color": colour, "width": width, "simplify": False} | more.pop("line", {})
    return {"type": "scatter", "mode": "lines", "name": name, "x": x, "y": y, "line": stroke} | more


def dots(name: str, x: Any, y: Any, colour: Any, size: float = 6, **more: Any) -> Spec:
    marker = {"color": colour, "size": size} | more.pop("marker", {})
    trace = {"type": "scatter", "mode": "markers", "name": name, "x": x, "y": y, "marker": marker}
    return trace | more


def limit_line(x: Any, y: Any, **more: Any) -> Spec:
    dashed = {"line": {"dash": "dash"}, "hoverinfo": "skip", "legendgroup": "limits"}
    return line("Limits", x, y, BAD, 1.1, **dashed, **more)


def hover(labels: Any, template: str) -> Spec:
    """`labels` must have been through `text`."""
    return {"text": labels, "hovertemplate": f"<b>%{{text}}</b><br>{template}<extra></extra>"}


def axes_of(panel: int) -> Spec:
    """What puts a trace in a panel, counting from 0."""
    return {"xaxis": f"x{suffix(panel)}", "yaxis": f"y{suffix(panel)}"}


def suffix(panel: int) -> str:
    return str(panel + 1) if panel else ""


def domain(place: int, count: int, gap: float) -> list[float]:
    size = (1 - gap * (count - 1)) / count
    return [place * (size + gap), min(place * (size + gap) + size, 1)]


def panel_axes(panel: int, x: Spec, y: Spec) -> Spec:
    n = suffix(panel)
    return {f"xaxis{n}": x | {"anchor": f"y{n}"}, f"yaxis{n}": y | {"anchor": f"x{n}"}}
