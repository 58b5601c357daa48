"""What report.html and a notebook show of a hosting study or of envelopes."""

from functools import partial
from typing import Any

import pandas as pd

from dssopf.report import markup, planning_wording
from dssopf.report.notebook import MOST_ROWS
from dssopf.report.page import figure_if_any
from dssopf.report.planning_wording import kw
from dssopf.report.plots import require_plotly
from dssopf.report.wording import Summary, counted


def planning_html(result: Any) -> str:
    require_plotly()
    summary = result.summary
    kept = ("settings", "limits", "horizon")
    seconds = {stage: round(value, 2) for stage, value in summary["seconds"].items()}
    record = {key: summary.get(key) for key in kept} | {"seconds": seconds}
    return markup.render(
        "planning.html",
        result=result,
        summary=summary,
        words=planning_wording,
        tiles=_hosting_tiles(summary) if summary["job"] == "hosting" else _envelope_tiles(summary),
        plot=partial(figure_if_any, result.plot),
        record=list(markup.flattened(record)),
    )


def notebook_html(summary: Summary, table: pd.DataFrame) -> str:
    shown = markup.first_rows(table, MOST_ROWS)
    return markup.render(
        "planning_notebook.html", summary=summary, words=planning_wording, shown=shown
    )


def _hosting_tiles(summary: Summary) -> list[tuple[str, str, str]]:
    capacity, replay, commonest = summary["capacity"], summary["replay"], summary["binding"][0]
    share = f"{commonest['buses']:,} of {capacity['buses']:,} buses"
    return [
        ("Least capacity", kw(capacity["min_kw"]), f"at bus {capacity['min_at']}"),
        ("Median capacity", kw(capacity["median_kw"]), f"the greatest is {kw(capacity['max_kw'])}"),
        ("Most often binding", commonest["limit"], share),
        (
            "Confirmed in OpenDSS",
            f"{replay['confirmed']:,}",
            f"of {len(replay['buses']):,} replayed",
        ),
    ]


def _envelope_tiles(summary: Summary) -> list[tuple[str, str, str]]:
    grants, steps = summary["grants"], summary["steps"]
    tightest = min(steps, key=lambda row: row["total_kw"])
    customers = f"for {counted(grants['customers'], 'customer')}"
    if "time_h" in tightest:
        customers += f", at the tightest step ({tightest['time_h']:g} h)"
    confirmed = sum(row["confirmed"] for row in steps)
    return [
        ("Least grant", kw(grants["min_kw"]), f"the greatest is {kw(grants['max_kw'])}"),
        ("Total granted", kw(tightest["total_kw"]), customers),
        (
            "Binding limit",
            tightest["limit"],
            f"at {tightest['where']}" if tightest["where"] else "",
        ),
        (
            "Corners replayed in OpenDSS",
            f"{summary['replay']['corners']:,}",
            f"{confirmed} of {counted(len(steps), 'step')} confirmed",
        ),
    ]
