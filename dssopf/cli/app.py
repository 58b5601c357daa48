"""The commands, and how their faults become exit statuses."""

import os
import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from dssopf.cli import flags, steps
from dssopf.cli.flags import ENGINE, HORIZON, LIMITS, SOLVING, with_flags
from dssopf.errors import DssopfError, DssopfWarning
from dssopf.version import VERSION

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"dssopf {VERSION}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    """Optimal power flow on OpenDSS feeders, validated by replay in OpenDSS.

    Exit status: 0 validated, 2 bad input, 3 not validated, 4 a solver or the engine failed.
    """


@app.command()
@with_flags(LIMITS, SOLVING, HORIZON, ENGINE)
def run(
    feeder: flags.Feeder,
    out: flags.Out = None,
    report: flags.Report = False,
    controls: flags.Live = "fixed",
    json: flags.Json = False,
    **settings: Any,
) -> int:
    """Solve the optimal power flow, replay it in OpenDSS and report the true errors."""
    with steps.stages() as stage:
        network = steps.loaded(feeder, settings, stage)
        out = steps.folder_for(network, out, report)
        from dssopf.api.solving import solve
        from dssopf.api.validating import is_live, validate

        is_live(controls)  # fail before the work
        stage("Solving")
        solution = solve(network, **settings)
        stage("Replaying in OpenDSS")
        validation = validate(solution, controls=controls)
    return steps.finish(validation, out, report, json)


@app.command()
@with_flags(ENGINE)
def flow(
    feeder: flags.Feeder,
    out: flags.Out = None,
    report: flags.Report = False,
    json: flags.Json = False,
    **settings: Any,
) -> int:
    """Set dssopf's power flow beside OpenDSS's. Judges agreement, not limits."""
    with steps.stages() as stage:
        network = steps.loaded(feeder, settings, stage)
        out = steps.folder_for(network, out, report)
        from dssopf.api.flow import power_flow
        from dssopf.api.validating import validate

        stage("Solving")
        validation = validate(power_flow(network))
    return steps.finish(validation, out, report, json)


@app.command("validate")
@with_flags(LIMITS, ENGINE)
def validate_command(
    feeder: flags.Feeder,
    dispatch: Annotated[
        Path,
        typer.Option(
            metavar="FILE", help="A table (element, kw, kvar, tap, states) or a .dss file."
        ),
    ],
    voltages: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Predicted voltages (bus, node, volts or pu)."),
    ] = None,
    currents: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Predicted currents (element, conductor, amps)."),
    ] = None,
    out: flags.Out = None,
    report: flags.Report = False,
    controls: flags.Live = "fixed",
    json: flags.Json = False,
    **settings: Any,
) -> int:
    """Judge anybody's dispatch in OpenDSS."""
    with steps.stages() as stage:
        network = steps.loaded(feeder, settings, stage)
        out = steps.folder_for(network, out, report)
        from dssopf.api.validating import validate

        stage("Replaying in OpenDSS")
        validation = validate(
            network, dispatch, voltages=voltages, currents=currents, controls=controls, **settings
        )
    return steps.finish(validation, out, report, json)


@app.command("compare")
@with_flags(LIMITS, SOLVING, HORIZON, ENGINE)
def compare_command(
    feeder: flags.Feeder,
    out: flags.Out = None,
    report: flags.Report = False,
    json: flags.Json = False,
    **settings: Any,
) -> int:
    """Solve one problem with every formulation (or a list in --formulation), and replay each."""
    with steps.stages() as stage:
        network = steps.loaded(feeder, settings, stage)
        out = steps.folder_for(network, out, report)
        from dssopf.report.terminal import print_comparison
        from dssopf.studies.compare import run_comparison
        from dssopf.validation.result import as_json

        comparison = run_comparison(network, settings.pop("study", None), settings, stage)
    if out is not None:
        comparison.save(out, report=report)
    if json:
        sys.stdout.write(as_json(comparison.summary))
    else:
        print_comparison(steps.console(), comparison.summary)
        steps.say_written(out, report)
    if comparison.validations:
        return 0 if comparison.table["validated"].any() else 3
    return 4 if (comparison.table["status"] == "failed").any() else 2


@app.command("batch")
@with_flags(LIMITS, SOLVING, HORIZON, ENGINE)
def batch_command(
    feeder: flags.Feeder,
    scenarios: Annotated[
        Path, typer.Option(metavar="FILE", help="A table with a row for each scenario.")
    ],
    out: Annotated[
        Path,
        typer.Option(metavar="DIR", help="Write results.csv here; a killed run resumes from it."),
    ],
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes (default: one for each core).")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")
    ] = None,
    json: flags.Json = False,
    **settings: Any,
) -> int:
    """Solve and validate every scenario of a table."""
    from dssopf.cli.batch import run_batch

    return run_batch(feeder, scenarios, out, workers, scheduler, json, settings)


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
            return app(arguments or ["--help"], prog_name="dssopf", standalone_mode=False) or 0
    except DssopfError as fault:
        return _fail(fault.message, fault.exit_status)
    except typer.Abort:
        return 130
    except BrokenPipeError:
        return 141
    except Exception as fault:
        if hasattr(fault, "format_message"):  # a usage error
            return _fail(f"{fault.format_message()} (see --help)", 2)
        if os.environ.get("DSSOPF_DEBUG"):
            raise
        return _fail(f"unexpected {type(fault).__name__}: {fault} (DSSOPF_DEBUG=1 shows where)", 4)


def _fail(message: str, status: int) -> int:
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in " ".join(message.split()))
    print("dssopf: error:", line, file=sys.stderr)
    return status
