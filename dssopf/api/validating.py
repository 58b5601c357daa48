"""Replay a dispatch in OpenDSS and validate it."""

import os
import time
from typing import Any, Unpack

from dssopf.api.flow import PowerFlow
from dssopf.api.keywords import StudyKeywords
from dssopf.api.network import as_network, feeder_of
from dssopf.api.outputs import check_output, input_files
from dssopf.api.settings import StudyFile, stored_settings, study_of
from dssopf.api.solution import Solution
from dssopf.errors import InputError
from dssopf.opendss.schedule_script import ScheduleScript
from dssopf.validation.foreign import foreign_claim, foreign_horizon, read_commands
from dssopf.validation.result import RESULT_FILES, Validation
from dssopf.validation.validate import validate_claim
from dssopf.wrapper import unwrap


def validate(
    subject: Any,
    dispatch: Any = None,
    *,
    dispatch_phases: Any = None,
    voltages: Any = None,
    currents: Any = None,
    controls: str = "fixed",
    check_controllers: bool = False,
    out: str | os.PathLike[str] | None = None,
    report: bool = False,
    study: StudyFile = None,
    **settings: Unpack[StudyKeywords],
) -> Validation:
    """Replay a dispatch in OpenDSS, check its limits, and measure the errors of its prediction.

    Parameters
    ----------
    subject
        A `Solution` or a `PowerFlow`, which brings its own dispatch, prediction and limits. Or a
        `Network`, or anything that `load` takes, with a `dispatch`.
    dispatch
        Your own setpoints: a table with a row for each element, a dict by element, or a .dss
        file. With `hours`, each table needs the column `time_h`, and a .dss file a Solve for
        each step.
    dispatch_phases
        A table of the setpoints of single phases: `element`, `node`, `kw` and `kvar`. By default,
        the file NAME_phases.csv, if it lies beside a `dispatch` that is NAME.csv.
    voltages
        A table of predicted voltages: `bus`, `node`, and `volts` or `pu` to ground.
    currents
        A table of predicted currents: `element`, `conductor` and `amps`.
    controls
        With "live", replay again with the feeder's own controllers acting. The limits must then
        hold in both replays.
    check_controllers
        Make that second replay and report it, but leave the verdict as it is.
    out
        A folder to save the result in.
    report
        Write report.html there too.
    study
        The path of a study file, for the limits and the objective of your own dispatch.
    **settings
        The study's keys, as for `solve`. They override the file.

    Returns
    -------
    Validation
        The verdict, the violations and the errors. A broken limit raises no error: check
        `validated`, or call `raise_if_invalid`.

    Raises
    ------
    InputError
        A table or a setting is wrong, or `out` cannot be written.
    EngineError
        OpenDSS does not converge under the dispatch.

    Examples
    --------
    >>> dssopf.validate(dssopf.solve("ieee13_pv")).validated
    True
    >>> dssopf.validate("ieee13_pv", {"pv1": {"kvar": -500}}, vmin=0.99).validated
    False
    """
    started = time.perf_counter()
    live = is_live(controls)
    network = subject.network if isinstance(subject, Solution | PowerFlow) else as_network(subject)
    given = dispatch, dispatch_phases, voltages, currents, study
    inputs = input_files(network, *given, *settings.values())
    check_output(out, report, RESULT_FILES, inputs)
    if not isinstance(subject, Solution | PowerFlow):
        stated = {key: value for key, value in settings.items() if value is not None}
        over_time = "hours" in stored_settings(network, study) | stated
        dispatch = read_commands(dispatch, over_time) or dispatch
        if isinstance(dispatch, ScheduleScript):
            stated = dispatch.settings | stated
        chosen = study_of(network, study, {**settings, **stated})
        if dispatch is None:
            message = "validate needs a solution, or a network and a dispatch"
            raise InputError("bad_setting", message)
        horizon, load_s = (
            foreign_horizon(feeder_of(network), chosen, dispatch),
            unwrap(network).seconds,
        )
        claim = foreign_claim(
            horizon, dispatch, voltages, currents, {"load": load_s}, dispatch_phases
        )
    elif settings or any(each is not None for each in given):
        raise InputError("bad_setting", "a solution has its own dispatch, prediction and limits")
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
