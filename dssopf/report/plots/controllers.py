"""The feeder's own controllers: inverters on their curves, and taps and banks over time."""

import numpy as np
import pandas as pd

from dssopf.report.plots import style
from dssopf.report.plots.horizon import MOST_LINES, held_values, time_axis
from dssopf.report.plots.style import Spec
from dssopf.report.results import Result, ResultStep, floats

KINDS = {
    "volt_var": ("kvar", "Volt-var: kvar (pu)"),
    "volt_watt": ("kw", "Volt-watt: kW (pu)"),
}
MARGIN_PU = 0.01


def curves(step: ResultStep) -> Spec:
    """Each unit's delivered power against the voltage that it senses, in the curve's own units."""
    given = step.summary.get("controllers", {}).get("curves")
    if not given:
        raise style.nothing_to_plot("no inverter follows a curve under active controllers")
    kinds = [kind for kind in KINDS if any(curve["kind"] == kind for curve in given)]
    traces, layout = list[Spec](), Spec()
    for panel, kind in enumerate(kinds):
        power, title = KINDS[kind]
        units = step.inverters.dropna(subset=f"opendss_{power}_pu")
        shapes = dict.fromkeys(
            (tuple(curve["voltage_pu"]), tuple(curve["output_pu"]))
            for curve in given
            if curve["kind"] == kind
        )
        # A curve's outer points often lie far outside any voltage that occurs.
        shown = [x for voltages, _ in shapes for x in voltages[1:-1] or voltages]
        shown += floats(units[["before_sensed_pu", "opendss_sensed_pu"]]).ravel().tolist()
        span = [min(shown) - MARGIN_PU, max(shown) + MARGIN_PU]
        own = [style.line("Curve", x, y, style.COLOURS[4], hoverinfo="skip") for x, y in shapes]
        traces += [trace | style.axes_of(panel) for trace in (*own, *_points(units, power))]
        x = style.axis("Sensed voltage (pu)", domain=style.domain(panel, len(kinds), 0.1))
        layout |= style.panel_axes(panel, x | {"range": span}, style.axis(title))
    seen = set()
    for trace in traces:
        trace |= {"legendgroup": trace["name"], "showlegend": trace["name"] not in seen}
        seen.add(trace["name"])
    return style.figure(f"Inverters on their curves{step.when}", traces, 400, **layout)


def _points(units: pd.DataFrame, power: str) -> list[Spec]:
    traces = []
    for name, prefix, colour, symbol in (
        ("Before", "before", style.MUTED, "circle-open"),
        ("In OpenDSS", "opendss", style.COLOURS[0], "circle"),
    ):
        x, y = (floats(units[f"{prefix}_{key}_pu"]) for key in ("sensed", power))
        told = name + ": %{x:.4f} pu, %{customdata[0]:.5g} kW, %{customdata[1]:.5g} kvar"
        traces.append(
            style.dots(name, x, y, colour, 8, marker={"symbol": symbol})
            | {"customdata": floats(units[[f"{prefix}_kw", f"{prefix}_kvar"]]).round(6).tolist()}
            | style.hover(style.texts(units["element"]), told)
        )
    return traces


def positions(result: Result) -> Spec:
    """Each controlled tap and bank at each step, with no dispatch and in the replay."""
    if "controllers" not in result.summary or result.controllers.empty:
        raise style.nothing_to_plot("no RegControl or CapControl is active")
    table = result.controllers.drop_duplicates(["time_h", "element"]).set_index("time_h")
    is_bank = table["element"].str.startswith("capacitor.")
    panels = {"Tap position": table[~is_bank], "Steps on": table[is_bank]}
    panels = {title: rows for title, rows in panels.items() if not rows.empty}
    traces, layout = list[Spec](), Spec()
    for panel, (title, rows) in enumerate(panels.items()):
        for name, own in rows.groupby("element", sort=False):
            label, colour = style.text(name), style.COLOURS[len(traces) // 2 % MOST_LINES]
            for prefix, dash, width in (("before", "dot", 1.0), ("opendss", "solid", 1.8)):
                x, y = held_values(result.summary, own[f"{prefix}_position"])
                stairs = {"dash": dash, "shape": "vh"}
                traces.append(
                    style.line(label, x, np.round(y, 3), colour, width, line=stairs)
                    | {"yaxis": style.axes_of(panel)["yaxis"], "legendgroup": label}
                    | {"showlegend": prefix == "opendss"}
                )
        up = style.domain(len(panels) - 1 - panel, len(panels), 0.08)
        layout[f"yaxis{style.suffix(panel)}"] = style.axis(title, domain=up)
    return style.figure(
        "Taps and banks at rest: in OpenDSS, and before as dots",
        traces,
        200 + 220 * len(panels),
        xaxis=time_axis(result.summary, anchor=style.axes_of(len(panels) - 1)["yaxis"]),
        showlegend=True,
        legend={"x": 1.01, "y": 1},
        **layout,
    )
