"""What report.html shows of a validation or a comparison. Its layout is in templates/."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pandas as pd

from dssopf.errors import InputError
from dssopf.report import controllers, markup, wording
from dssopf.report.plots import accuracy_against_time, plot, require_plotly
from dssopf.report.results import Result, snapshot
from dssopf.report.wording import Summary

JOBS = {"run": "optimal power flow", "flow": "power flow", "validate": "a given dispatch"}
POWER_DECIMALS = 5  # what OpenDSS delivers differs from a round number by this much noise


def report_html(validation: Result) -> str:
    require_plotly()
    summary, step = validation.summary, snapshot(validation)
    at: dict[str, Any] = {} if step.time_h is None else {"time_h": step.time_h}
    return markup.render(
        "validation.html",
        summary=summary,
        step=step,
        facts=[_job(summary), f"{len(step.voltages):,} nodes"],
        tiles=_tiles(summary),
        plot=partial(figure_if_any, plot, validation),
        plot_step=partial(figure_if_any, plot, validation, **at),
        ratings_caption=_ratings_caption(step.currents),
        caution=controllers.caution(summary),
        headline=[*wording.headline(summary), *controllers.headline(summary)],
        controllers=controllers.before_and_after(step.controllers.to_dict("records"), "→"),
        controller_moves=controllers.moves(summary),
        setpoints=_setpoints(step.dispatch),
        phase_setpoints=_setpoints(step.dispatch_phases),
        errors=[
            row | {key: wording.rounded(row[key], 3) for key in ("max", "mean", "rmse")}
            for row in summary["errors"]
        ],
        error_sources=[
            {"cause": name.replace("_", " "), "pu": wording.rounded(size, 3)}
            for name, size in summary["error_sources_pu"].items()
        ],
        record=_record(summary),
    )


def comparison_html(table: pd.DataFrame, validations: Mapping[str, Result]) -> str:
    require_plotly()
    rows = (table if "formulation" in table else table.reset_index()).to_dict("records")
    passed = ", ".join(row["formulation"] for row in rows if row["validated"])
    outcome = "no dispatch holds in OpenDSS"
    if passed:
        outcome = f"in OpenDSS every limit holds and every setpoint is delivered for {passed}"
    return markup.render(
        "comparison.html",
        first=next((validation.summary for validation in validations.values()), None),
        verdict=f"{wording.tally(rows)}: {outcome}",
        any_validated=bool(passed),
        rows=[wording.compared(row) for row in rows],
        reasons=[(r["formulation"], r["reason"]) for r in rows if markup.cell_text(r["reason"])],
        accuracy=figure_if_any(accuracy_against_time, table),
        answers={
            name: (validation.summary, figure_if_any(plot, validation, "parity"))
            for name, validation in validations.items()
        },
    )


def figure_if_any(draw: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """The figure, or None if the result has nothing for it to show."""
    try:
        return draw(*arguments, **options)
    except InputError as fault:
        if fault.code != "nothing_to_plot":
            raise
        return None


def _job(summary: Summary) -> str:
    job = JOBS.get(summary.get("job", ""), "validation")
    if summary["formulation"]:
        job += f" by {summary['formulation']}"
    if "horizon" in summary:
        job += f" over {summary['horizon']['hours']:g} h in {summary['horizon']['steps']} steps"
    return job


def _tiles(summary: Summary) -> list[tuple[str, str, str]]:
    objective, limits, flow = summary["objective"], summary["limits"], summary.get("job") == "flow"
    other = "model" if flow else "before"
    tiles = [
        (
            f"{objective['name'].capitalize()} in OpenDSS",
            f"{wording.figure(objective['opendss'])} {objective['unit']}",
            f"{other} {wording.figure(objective[other])}",
        )
    ]
    if summary["min_voltage_pu"] is not None:
        span = f"{summary['min_voltage_pu']:.4f} to {summary['max_voltage_pu']:.4f}"
        allowed = f"limits {wording.figure(limits['vmin'])} to {wording.figure(limits['vmax'])}"
        tiles.append(
            ("Voltages in OpenDSS, pu", span, "limits are not judged" if flow else allowed)
        )
    for name, key, unit in (
        ("voltage", "max_voltage_error_pu", "pu"),
        ("current", "max_current_error_a", "A"),
    ):
        size, how = "n/a", f"no {name} was predicted"
        if summary[key] is not None:
            size, how = f"{wording.error_size(summary[key])} {unit}", "model against OpenDSS"
        tiles.append((f"Largest {name} error", size, how))
    return tiles


def _ratings_caption(currents: pd.DataFrame) -> str:
    rated = currents[currents["loading_pct"].notna()]
    if rated["enforced"].all():
        return ""
    which = "Some of these ratings are" if rated["enforced"].any() else "These ratings are"
    return f"{which} not enforced. Where a script states none, OpenDSS assumes its own."


def _setpoints(dispatch: pd.DataFrame) -> pd.DataFrame:
    """Each setting that the replay confirms: as asked for, as delivered, and as it was before."""
    wanted = ["element", "node", "to_node", "tap_position"]
    for key in dispatch:
        if f"opendss_{key}" in dispatch:
            wanted += [key, f"opendss_{key}", f"before_{key}"]
    shown = dispatch[[key for key in (*wanted, "opendss_kwh") if key in dispatch]]
    powers = [key for key in shown if key.endswith(("kw", "kvar"))]
    return shown.astype(dict.fromkeys(powers, float)).round(dict.fromkeys(powers, POWER_DECIMALS))


def _record(summary: Summary) -> list[tuple[str, str]]:
    seconds = {stage: wording.rounded(value, 2) for stage, value in summary["seconds"].items()}
    kept = {"limits": {} if summary.get("job") == "flow" else summary["limits"]}
    kept |= {"horizon": summary.get("horizon"), "details": summary["details"], "seconds": seconds}
    return list(markup.flattened(kept))
