"""The commands, and how their faults become exit statuses."""

import json
import os
import sys
import warnings
from collections import ChainMap
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from dssopf.cli import flags, steps
from dssopf.errors import DssopfError, DssopfWarning
from dssopf.version import VERSION

PROBLEM = flags.LIMITS, flags.SOLVING, flags.SWITCHING, flags.HORIZON


@click.group(context_settings={"max_content_width": 100, "help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, message="dssopf %(version)s", help="Print the version.")
def app() -> None:
    """Optimal power flow on OpenDSS feeders, validated by replay in OpenDSS.

    Exit status: 0 validated, 2 bad input, 3 not validated, 4 a solver or the engine failed.
    """


def command(name: str, *groups: flags.Flags, required: tuple[str, ...] = ()) -> Callable[..., None]:
    every = dict(ChainMap(flags.ENGINE, *reversed(groups)))
    return lambda function: app.add_command(flags.FeederCommand(function, name, every, required))


@command("run", flags.OUTPUT, flags.LIVE, *PROBLEM)
def run(controls: str = "fixed", **given: Any) -> int:
    """Solve the optimal power flow, replay it in OpenDSS and report the true errors."""
    with steps.working(given) as job:
        from dssopf.api.solving import solve
        from dssopf.api.validating import is_live, validate

        is_live(controls)  # fail before the work
        job.stage("Solving")
        solution = solve(job.network, **job.settings)
        job.stage("Replaying in OpenDSS")
        validation = validate(solution, controls=controls, check_controllers=True)
    return job.finish(validation)


@command("flow", flags.OUTPUT, flags.CONTROLLERS)
def flow(**given: Any) -> int:
    """Compare dssopf's power flow with OpenDSS's. Checks agreement, not limits."""
    with steps.working(given) as job:
        from dssopf.api.flow import power_flow
        from dssopf.api.validating import validate

        job.stage("Solving")
        validation = validate(power_flow(job.network, **job.settings))
    return job.finish(validation)


@command(
    "validate",
    flags.CLAIM,
    flags.OUTPUT,
    flags.LIVE,
    flags.LIMITS,
    flags.SWITCHING,
    flags.HORIZON,
    required=("dispatch",),
)
def validate_command(**given: Any) -> int:
    """Validate a dispatch from any source in OpenDSS."""
    with steps.working(given) as job:
        from dssopf.api.validating import validate

        job.stage("Replaying in OpenDSS")
        validation = validate(job.network, **job.settings)
    return job.finish(validation)


@command("compare", flags.OUTPUT, *PROBLEM)
def compare_command(study: Path | None = None, **given: Any) -> int:
    """Solve one problem with every formulation (or a list in --formulation), and replay each."""
    from dssopf.report.terminal import print_comparison
    from dssopf.studies.compare import comparison_files, run_comparison

    with steps.working(given, comparison_files(given)) as job:
        comparison = run_comparison(job.network, study, job.settings, job.stage)
    job.publish(comparison, lambda console: print_comparison(console, comparison.summary))
    if comparison.validations:
        return 0 if comparison.table["validated"].any() else 3
    return 4 if (comparison.table["status"] == "failed").any() else 2


@command("batch", flags.BATCH, *PROBLEM, required=("scenarios", "out"))
def batch_command(feeder: str, scenarios: Path, out: Path, **given: Any) -> int:
    """Solve and validate every scenario of a table."""
    from dssopf.cli.batch import run_batch

    workers, scheduler = given.pop("workers", None), given.pop("scheduler", None)
    return run_batch(feeder, scenarios, out, workers, scheduler, given.pop("json", False), given)


@command("hosting", flags.HOSTING)
def hosting_command(**given: Any) -> int:
    """Find the largest new generator or load that each bus can take."""
    from dssopf.cli.planning import run_planning
    from dssopf.studies.hosting.study import run_hosting

    return run_planning(run_hosting, given)


@command("envelopes", flags.ENVELOPES)
def envelopes_command(**given: Any) -> int:
    """Find what each customer may export or import, whatever the others do."""
    from dssopf.cli.planning import run_planning
    from dssopf.studies.envelopes.study import run_envelopes

    return run_planning(run_envelopes, given)


@app.command()
def feeders() -> None:
    """List the bundled feeders."""
    import dss_models
    from dssopf.report.terminal import print_rows

    rows = [{"name": name, "feeder": text} for name, text in dss_models.FEEDERS.items()]
    print_rows(steps.console(), "", rows, most=len(rows))


@app.command()
def formulations() -> None:
    """List the formulations."""
    from dssopf.formulations import FORMULATIONS
    from dssopf.report.terminal import print_rows

    rows = [
        {"name": name, "kind": e.kind, "model": e.summary, "extra": e.extra}
        for name, e in FORMULATIONS.items()
    ]
    print_rows(steps.console(), "", rows, most=len(rows))


def run_command(arguments: list[str]) -> int:
    """Run the command line, and give its exit status. A fault is one line on standard error."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # any name prints in any locale
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DssopfWarning)  # the summary shows them
            words = arguments or ["--help"]
            return app(words, prog_name="dssopf", standalone_mode=False, obj=arguments) or 0
    except DssopfError as fault:
        return _fail(arguments, fault.code, fault.message, fault.exit_status)
    except click.Abort:
        return 130
    except BrokenPipeError:
        return 141
    except click.ClickException as fault:
        return _fail(arguments, "bad_usage", f"{fault.format_message()} (see --help)", 2)
    except Exception as fault:
        if os.environ.get("DSSOPF_DEBUG"):
            raise
        message = f"unexpected {type(fault).__name__}: {fault} (DSSOPF_DEBUG=1 shows where)"
        return _fail(arguments, "unexpected_error", message, 4)


def _fail(arguments: list[str], code: str, message: str, status: int) -> int:
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(message.split()))
    print("dssopf: error:", line, file=sys.stderr)
    if "--json" in arguments:
        error = {"code": code, "message": message}
        print(json.dumps({"validated": False, "exit_status": status, "error": error}, indent=2))
    return status
