"""Plotly figures of a validation. Each kind builds a plain dict; only this file needs Plotly."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from dssopf.errors import InputError, install_advice, suggest
from dssopf.report.plots import accuracy, capability, controllers, feeder_map, horizon, profile
from dssopf.report.plots.style import Spec, nothing_to_plot
from dssopf.report.results import Result, snapshot

OF_SNAPSHOT: dict[str, Callable[..., Spec]] = {
    "profile": profile.profile,
    "map": feeder_map.feeder_map,
    "parity": accuracy.parity,
    "errors": accuracy.errors,
    "capability": capability.capability,
    "curves": controllers.curves,
}
OF_HORIZON: dict[str, Callable[[Result], Spec]] = {
    "schedule": horizon.schedule,
    "energy": horizon.energy,
    "envelope": horizon.envelope,
    "controllers": controllers.positions,
}


def require_plotly() -> Any:
    """`plotly.graph_objects`, or an InputError that names the extra."""
    try:
        import plotly.graph_objects
    except ImportError:
        raise InputError(
            "missing_extra", f"plots and reports need Plotly: {install_advice('plot')}"
        ) from None
    return plotly.graph_objects


def plot(validation: Result, kind: str = "profile", **options: Any) -> Any:
    """A Plotly figure; docs/plots.md lists the kinds and their options."""
    kinds = [*OF_SNAPSHOT, *OF_HORIZON]
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(
            "bad_setting",
            f"unknown plot {kind!r}{suggest(str(kind), kinds)}; the kinds are {', '.join(kinds)}",
        )
    known = ["colour"] if kind == "map" else []
    if kind in OF_SNAPSHOT:
        known.append("time_h")
    for key in options:
        if key not in known:
            raise InputError(
                "bad_setting",
                f"the {kind} plot has no option '{key}'{suggest(key, known)}; "
                f"it takes {' and '.join(known) or 'none'}",
            )
    figure = require_plotly().Figure
    if kind in OF_SNAPSHOT:
        step = snapshot(validation, options.pop("time_h", None))
        return figure(OF_SNAPSHOT[kind](step, **options))
    if "horizon" not in validation.summary:
        raise nothing_to_plot(f"the {kind} plot needs a horizon, and this is one snapshot")
    return figure(OF_HORIZON[kind](validation))


def accuracy_against_time(table: pd.DataFrame) -> Any:
    """Each formulation of a comparison's table, by its solve time and largest voltage error."""
    return require_plotly().Figure(accuracy.against_time(table))
