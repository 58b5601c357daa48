"""A horizon over time: schedules, stored energy and the span of voltages."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from dssopf.report.columns import added_settings
from dssopf.report.plots import style
from dssopf.report.plots.style import Spec
from dssopf.report.results import Result, floats

MOST_LINES = len(style.COLOURS)
DASHES = ("solid", "dash", "dot", "dashdot")


def time_axis(summary: Mapping[str, Any], **more: Any) -> Spec:
    start_h, hours = summary["horizon"]["start_hour"], summary["horizon"]["hours"]
    ticks = {"dtick": 3} if 12 <= hours <= 48 else {}
    return style.axis("Time (h)", range=[start_h, start_h + hours], **ticks, **more)


def held_values(summary: Mapping[str, Any], values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Points for a Plotly line of shape "vh", which holds each value through its time step."""
    ends_h, held = floats(values.index), floats(values)
    return np.r_[ends_h[0] - summary["horizon"]["step_h"], ends_h], np.r_[held[0], held]


def _by_time(dispatch: pd.DataFrame, values: Any) -> pd.DataFrame:
    """A row for each step and a column for each element that has the value."""
    rows = dispatch.assign(value=floats(values)).dropna(subset="value")
    table = rows.pivot(index="time_h", columns="element", values="value")
    return table[rows["element"].unique()]


def _summed_by_class(table: pd.DataFrame) -> pd.DataFrame:
    """Sum the most numerous classes until the lines can be hover apart."""
    classes = pd.Series([name.split(".")[0] for name in table.columns], table.columns)
    for kind, count in classes.value_counts().items():
        if len(table.columns) > MOST_LINES and count > 1:
            members = classes.index[classes == kind]
            total = table[members].sum(axis=1).rename(f"{kind} (sum of {count})")
            table = pd.concat([table.drop(columns=members), total], axis=1)
    return table


def _look(number: int) -> tuple[str, str]:
    return style.COLOURS[number % MOST_LINES], DASHES[number // MOST_LINES % len(DASHES)]


def schedule(result: Result) -> Spec:
    summary, dispatch = result.summary, result.dispatch
    steps = pd.DataFrame(summary["steps"]).set_index("time_h").astype(float)
    closed = [
        sum(map(int, states.split())) if isinstance(states, str) else np.nan
        for states in dispatch["opendss_states"]
    ]
    price = steps[["price_per_kwh"]].dropna().set_axis(["Price"], axis=1)
    panels = {
        "Power (kW)": _summed_by_class(_by_time(dispatch, dispatch["opendss_kw"])),
        "Power (kvar)": _summed_by_class(_by_time(dispatch, dispatch["opendss_kvar"])),
        "Tap position": _by_time(dispatch, dispatch["tap_position"]),
        "Steps on": _summed_by_class(_by_time(dispatch, closed)),
        **{
            name: _by_time(dispatch, pd.to_numeric(dispatch[f"opendss_{name}"], errors="coerce"))
            for name in added_settings(dispatch.columns)
        },
        "Import (kW)": steps[["import_kw"]].set_axis(["Source"], axis=1),
        "Price per kWh": price if price["Price"].nunique() > 1 else price.iloc[:0],
    }
    panels = {title: table for title, table in panels.items() if not table.empty}
    traces, layout = [], {}
    looks: dict[str, tuple[str, str]] = {}
    for panel, (title, table) in enumerate(panels.items()):
        for name, values in table.items():
            new, own = name not in looks, name in ("Source", "Price")
            colour, dash = (
                (style.MUTED, "solid") if own else looks.setdefault(name, _look(len(looks)))
            )
            traces.append(
                style.line(style.text(name), *held_values(summary, values.round(6)), colour)
                | {"yaxis": style.axes_of(panel)["yaxis"], "legendgroup": style.text(name)}
                | {"line": {"color": colour, "width": 1.6, "dash": dash, "shape": "vh"}}
                | {"showlegend": new and not own}
            )
        up = style.domain(len(panels) - 1 - panel, len(panels), 0.16 / len(panels))
        layout[f"yaxis{style.suffix(panel)}"] = style.axis(title, domain=up)
    return style.figure(
        "Schedule, as delivered in OpenDSS",
        traces,
        130 + 150 * len(panels),
        xaxis=time_axis(summary, anchor=style.axes_of(len(panels) - 1)["yaxis"]),
        showlegend=True,
        **layout,
    )


def energy(result: Result) -> Spec:
    dispatch, traces = result.dispatch, []
    if "opendss_kwh" not in dispatch or dispatch["opendss_kwh"].isna().all():
        raise style.nothing_to_plot("the dispatch has no storage")
    stores = dispatch[dispatch["opendss_kwh"].notna()]
    predicted = stores["model_kwh"].notna().any()  # a given dispatch has no model
    columns = ["opendss_kwh", "model_kwh", "capacity_kwh"]
    groups = dict(iter(stores.groupby("element", sort=False)))
    if len(groups) > MOST_LINES:
        total = stores.groupby("time_h", as_index=False)[columns].sum(min_count=1)
        groups = {f"storage (sum of {len(groups)})": total}
    for number, (name, rows) in enumerate(groups.items()):
        time_h, colour = floats(rows["time_h"]), style.COLOURS[number]
        replayed_pct, model_pct = (
            floats(100 * rows[k] / rows["capacity_kwh"]) for k in columns[:2]
        )
        hover = "%{y:.2f} % at %{x:g} h<br>OpenDSS %{customdata[0]:.6g} kWh"
        if predicted:
            hover += "<br>model %{customdata[1]:.6g} kWh"
        label, line_pct = style.text(name), model_pct if predicted else replayed_pct
        traces += [
            style.line(label, time_h, line_pct, colour, legendgroup=label, hoverinfo="skip"),
            style.dots(label, time_h, replayed_pct, colour, 5, legendgroup=label, showlegend=False)
            | {"customdata": rows[columns[:2]].to_numpy().tolist(), "cliponaxis": False}
            | style.hover([label] * len(rows), hover),
        ]
    return style.figure(
        "Stored energy" + (": the model as lines, OpenDSS as dots" if predicted else " in OpenDSS"),
        traces,
        360,
        xaxis=time_axis(result.summary),
        yaxis=style.axis("State of charge (%)", range=[-2, 102]),
        showlegend=True,
    )


def envelope(result: Result) -> Spec:
    summary, nodes = result.summary, result.voltages.dropna(subset="limited_pu")
    if nodes.empty:
        raise style.nothing_to_plot("no bus has a supply")
    steps, traces = nodes.groupby("time_h"), []
    stairs = {"shape": "vh"}
    for name, column, colour, dash in (
        ("Before", "limited_before_pu", style.FAINT, "solid"),
        ("Controls live", "limited_live_pu", style.COLOURS[5], "dot"),
    ):
        if column in nodes and (abs(nodes[column] - nodes["limited_pu"]) > 1e-6).any():
            for side in ("min", "max"):
                traces.append(
                    style.line(name, *held_values(summary, steps[column].agg(side)), colour, 1.2)
                    | {"line": {"color": colour, "width": 1.2, "dash": dash} | stairs}
                    | {"legendgroup": name, "showlegend": side == "max", "legendrank": 1001}
                )
    for name, rows, fill in (
        ("Lowest", nodes.loc[steps["limited_pu"].idxmin()], "none"),
        ("Highest", nodes.loc[steps["limited_pu"].idxmax()], "tonexty"),
    ):
        where = style.texts(rows["bus"] + "." + rows["node"].astype(str))
        held = held_values(summary, rows.set_index("time_h")["limited_pu"])
        traces.append(
            style.line("Lowest to highest", *held, style.COLOURS[0], line=stairs, fill=fill)
            | {"fillcolor": "rgba(0, 114, 178, 0.12)"}
            | {"legendgroup": "span", "showlegend": name == "Highest"}
            | style.hover(np.r_[where[:1], where], name + ": %{y:.5f} pu at %{x:g} h")
        )
    x = time_axis(summary)
    limits = [pu for side in ("vmin", "vmax") if 0 < (pu := nodes[side].mode()[0]) < np.inf]
    traces += [
        style.limit_line(x["range"], [pu, pu], showlegend=not number, legendrank=1002)
        for number, pu in enumerate(limits)
    ]
    drawn = style.figure(
        "Voltage envelope in OpenDSS", traces, 380, xaxis=x, yaxis=style.axis("Voltage (pu)")
    )
    drawn["layout"]["legend"]["traceorder"] = "normal"  # a fill would reverse it
    return drawn
