"""`dssopf batch`: run the scenarios, then show what came of them."""

import sys
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

from rich.text import Text

from dssopf.cli import steps
from dssopf.errors import DssopfWarning

SUMMARY_FORMAT = 1
SHOWN_FIGURES = (
    *("objective_opendss", "min_voltage_pu", "max_voltage_pu"),
    *("max_voltage_error_pu", "max_current_error_a", "max_energy_error_kwh", "gap"),
)


def run_batch(
    feeder: str,
    scenarios: Path,
    out: Path,
    workers: int | None,
    scheduler: str | None,
    json: bool,
    settings: dict[str, Any],
) -> int:
    """Exit status 0 if every scenario is validated, 4 if any failed, else 3."""
    with steps.stages() as stage, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DssopfWarning)
        from dssopf.pool import check_workers
        from dssopf.studies import batch, journal

        check_workers(workers, scheduler)
        network = steps.loaded(feeder, settings, stage)
        stage("Checking the scenarios")
        plan = batch.plan_batch(network, scenarios, settings.pop("study", None), settings)
    early = list(dict.fromkeys(str(w.message) for w in caught if w.category is DssopfWarning))
    for text in early:  # now, while there is time to stop
        print(f"dssopf: warning: {text}", file=sys.stderr)
    try:
        table, resumed = batch.run_plan(plan, out, workers, scheduler)
    except KeyboardInterrupt:
        print("dssopf: interrupted; the same command resumes the batch", file=sys.stderr)
        raise
    counts = Counter(map(batch.outcome, table[["status", "validated"]].to_dict("records")))
    summary = {
        "format": SUMMARY_FORMAT,
        "job": "batch",
        "feeder": network.name,
        "validated": counts["validated"] == len(table),
        "scenarios": {
            "total": len(table),
            "validated": counts["validated"],
            "not_validated": counts["not validated"],
            "failed": counts["failed"],
            "resumed": resumed,
        },
        "max_voltage_error_pu": table["max_voltage_error_pu"].max(),
        "max_current_error_a": table["max_current_error_a"].max(),
        "warnings": early,
        "results": str(out / journal.RESULTS),
    }
    if json:
        from dssopf.validation.result import as_json

        sys.stdout.write(as_json(summary))
    else:
        _print(summary, table)
    return 4 if counts["failed"] else 0 if summary["validated"] else 3


def _print(summary: dict[str, Any], table: Any) -> None:
    from dssopf.report.terminal import print_rows

    console, counts = steps.console(), summary["scenarios"]
    line = f"{counts['validated']} of {counts['total']} scenarios validated"
    for key, words in (
        ("not_validated", "NOT validated"),
        ("failed", "failed"),
        ("resumed", "finished in an earlier run"),
    ):
        line += f"; {counts[key]} {words}" if counts[key] else ""
    console.print(Text(line, "bold green" if summary["validated"] else "bold red"))
    solved = {key: table[key].dropna() for key in SHOWN_FIGURES if key in table}
    spread = [
        {"figure": key, "min": values.min(), "median": values.median(), "max": values.max()}
        for key, values in solved.items()
        if len(values)
    ]
    print_rows(console, "", spread)
    for title, rows, columns in (
        ("Failed", table[table["status"] == "failed"], ["name", "reason"]),
        (
            "Not validated",
            table[~table["validated"] & (table["status"] != "failed")],
            ["name", "status", "reason"],
        ),
        (
            "Warnings",
            table[~table["warnings"].isin(["", "; ".join(summary["warnings"])])],
            ["name", "warnings"],
        ),
    ):
        print_rows(console, title, rows[columns].to_dict("records"))
    console.print(Text(f"\nWrote {summary['results']}"))
