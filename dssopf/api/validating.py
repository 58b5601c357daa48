"""Replay a dispatch in OpenDSS and validate it."""

import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Unpack

from dssopf.api.flow import PowerFlow
from dssopf.api.keywords import StudyKeywords
from dssopf.api.network import Network, as_network, feeder_of
from dssopf.api.settings import StudyFile, study_of
from dssopf.api.solution import Solution
from dssopf.errors import InputError
from dssopf.files.output import check_writable, files_among
from dssopf.validation.foreign import foreign_claim
from dssopf.validation.horizon import read_horizon
from dssopf.validation.result import RESULT_FILES, Validation
from dssopf.validation.validate import validate_claim
from dssopf.wrapper import unwrap


def validate(
    subject: Any,
    dispatch: Any = None,
    *,
    voltages: Any = None,
    currents: Any = None,
    controls: str = "fixed",
    check_controllers: bool = False,
    out: str | os.PathLike[str] | None = None,
    report: bool = False,
    study: StudyFile = None,
    **settings: Unpack[StudyKeywords],
) -> Validation:
    """Replay a dispatch on a fresh compile of the script, and compare it with what was claimed.

    `subject` is a Solution or a PowerFlow. Or it is a network, with anybody's `dispatch` (a table,
    a dict by element, or a .dss file), any predicted `voltages` and `currents`, and the limits as
    for `solve`; with `hours`, each table has a `time_h` column.
    `controls="live"` replays once more with the feeder's own controls acting, and the limits must
    hold there too. `check_controllers` makes the same replay, but leaves the verdict as it is.
    `out` saves the result there, with report.html if `report`.
    """
    started = time.perf_counter()
    live = is_live(controls)
    network = subject.network if isinstance(subject, Solution | PowerFlow) else as_network(subject)
    inputs = input_files(network, dispatch, voltages, currents, study, *settings.values())
    check_output(out, report, RESULT_FILES, inputs)
    if not isinstance(subject, Solution | PowerFlow):
        chosen = study_of(network, study, settings)
        if dispatch is None:
            message = "validate needs a solution, or a network and a dispatch"
            raise InputError("bad_setting", message)
        horizon, load_s = read_horizon(feeder_of(network), chosen), unwrap(network).seconds
        claim = foreign_claim(horizon, dispatch, voltages, currents, {"load": load_s})
    elif settings or any(given is not None for given in (dispatch, voltages, currents, study)):
        raise InputError("bad_setting", "a solution brings its own dispatch, prediction and limits")
    elif isinstance(subject, PowerFlow):
        claim = unwrap(subject)
    else:
        claim = unwrap(subject).claim()
    validation = validate_claim(claim, live, check_controllers)
    validation.summary["seconds"]["validate"] = time.perf_counter() - started
    if out is not None:
        validation.save(out, report=report)
    return validation


def is_live(controls: str) -> bool:
    if controls not in ("fixed", "live"):
        hint = "'control' lists what the optimiser moves"
        if controls == "active":
            hint = "the setting 'controllers' takes active"
        raise InputError(
            "bad_setting", f"controls must be fixed or live, not {controls!r} ({hint})"
        )
    return controls == "live"


def input_files(network: Network, *arguments: object) -> list[Path]:
    """The feeder's files, and those that a study's arguments name."""
    return [*feeder_of(network).script.digests, *files_among(*arguments)]


def check_output(
    out: str | os.PathLike[str] | None,
    report: bool,
    names: Iterable[str] = (),
    inputs: Iterable[Path] = (),
) -> None:
    """Fail before the work if the named files, and the report, could not be saved after it."""
    if report:
        from dssopf.report.plots import require_plotly

        require_plotly()
        names = (*names, "report.html")
    if out is not None:
        check_writable(out, names, inputs)
    elif report:
        raise InputError("bad_setting", "a report needs a folder: give out")
