"""`dssopf hosting` and `dssopf envelopes`: run the study, then show what came of it."""

import math
from collections.abc import Callable
from typing import Any

from rich.console import Console
from rich.text import Text

from dssopf.cli import steps
from dssopf.report import planning_wording, wording
from dssopf.report.terminal import print_figures, print_remarks, print_rows
from dssopf.studies.planning.results import PlanningResult
from dssopf.studies.planning.spreading import Spread
from dssopf.wrapper import unwrap

MOST_STEPS = 12


def run_planning(run: Callable[..., PlanningResult], given: dict[str, Any]) -> int:
    """Exit status 0 if OpenDSS confirms what was replayed, else 3."""
    spread = Spread(given.pop("workers", None), given.pop("scheduler", None))
    file = given.pop("study", None)
    with steps.working(given, files=()) as job:
        pass  # the study checks its own files, and shows a bar in the place of the spinner
    with steps.progress_lines(lambda _: None):
        result = run(job.network, file, job.settings, spread, job.out, job.report)
    job.publish(result, lambda console: _print(console, result))
    return 0 if result.validated else 3


def _print(console: Console, result: PlanningResult) -> None:
    summary = result.summary
    verdict = planning_wording.verdict(summary), "bold green" if result.validated else "bold red"
    console.print(Text.assemble((f"{summary['feeder']}  ", "bold"), verdict))
    print_figures(console, planning_wording.headline(summary))
    rows = unwrap(result).rows(summary["job"])
    if summary["job"] == "hosting":
        print_rows(console, "Disagreements", planning_wording.disagreement_rows(summary))
        binding = planning_wording.binding_rows(summary)
        print_rows(console, "Binding limits", binding, most=len(binding))
        print_rows(console, "Least capacities", sorted(rows, key=lambda row: row["kw"]))
    elif "horizon" in summary:
        every = math.ceil(len(summary["steps"]) / MOST_STEPS)
        shown = planning_wording.step_rows(summary)[every - 1 :: every]
        title = f"Steps (one in {every})" if every > 1 else "Steps"
        print_rows(console, title, shown, most=MOST_STEPS)
    else:
        granted = f"{summary['settings']['direction']}_kw"
        print_rows(console, "Least grants", sorted(rows, key=lambda row: row[granted]))
    print_rows(console, "Limits moved", wording.moved_limits(summary), most=3)
    print_remarks(console, summary)
