"""Every formulation on one problem, each validated in OpenDSS."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Unpack

import pandas as pd

from dssopf import formulations
from dssopf.api.keywords import SolveKeywords
from dssopf.api.network import Network, as_network, feeder_of
from dssopf.api.outputs import check_output, input_files
from dssopf.api.settings import StudyFile, problem_of, refuse_unknown, stored_settings
from dssopf.api.solving import solve_study
from dssopf.api.validating import validate
from dssopf.errors import DssopfError, InputError, UnsupportedError
from dssopf.files.output import staged, write_csv
from dssopf.problem.study import SHARED_OPTIONS, STUDY_KEYS, Study, make_study, merged
from dssopf.report import wording
from dssopf.validation.result import (
    PRICES_FILE,
    RESULT_FILES,
    RESULT_FORMAT,
    Validation,
    write_result,
)
from dssopf.wrapper import unwrap

EXACT_PU = 1e-5
COLUMNS = (
    *("formulation", "kind", "status", "validated", "objective_model", "objective_opendss"),
    *("max_voltage_error_pu", "max_current_error_a", "violations", "exact", "seconds", "reason"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """One problem as each formulation solves it, from `compare`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each formulation, as in compare.csv.
    validations : dict
        The `Validation` of each formulation that gave an answer, by its name.
    """

    table: pd.DataFrame
    validations: Mapping[str, Validation]
    _about: Mapping[str, Any]

    @property
    def summary(self) -> dict[str, Any]:
        """What `dssopf compare --json` prints."""
        rows = self.table.reset_index().astype(object)
        return {**self._about, "formulations": rows.where(rows.notna(), None).to_dict("records")}

    def plot(self) -> Any:
        """Accuracy against time, as a Plotly figure."""
        from dssopf.report.plots import accuracy_against_time

        return accuracy_against_time(self.table)

    def save(self, out: str | os.PathLike[str], *, report: bool = False) -> None:
        """Write compare.csv, and a folder with the result of each formulation.

        Parameters
        ----------
        out
            The folder. A result that dssopf saved there before is replaced. If any other file is
            in the way, nothing is written and InputError names it.
        report
            Write report.html too.
        """
        inputs = {
            path for validation in self.validations.values() for path in unwrap(validation).inputs
        }
        with staged(out, inputs) as folder:
            write_csv(self.table, folder / "compare.csv")
            for name, validation in self.validations.items():
                write_result(validation, folder / name)
            if report:
                from dssopf.report.page import comparison_html

                (folder / "report.html").write_text(
                    comparison_html(self.table, self.validations), "utf-8"
                )

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        from dssopf.report.notebook import titled_table

        rows = [
            wording.compared(row) | {"reason": row["reason"]}
            for row in self.summary["formulations"]
        ]
        return titled_table("Formulations, each replayed in OpenDSS", pd.DataFrame(rows))


def compare(
    network: Any,
    *,
    study: StudyFile = None,
    out: str | os.PathLike[str] | None = None,
    report: bool = False,
    **settings: Unpack[SolveKeywords],
) -> Comparison:
    """Solve one problem with several formulations, and validate each answer.

    Parameters
    ----------
    network
        A `Network`, or anything that `load` takes.
    study
        The path of a study file.
    out
        A folder to save the comparison in.
    report
        Write report.html there too.
    **settings
        As for `solve`, but `formulation` is a list, by default of them all. An option goes to
        each formulation that has it.

    Returns
    -------
    Comparison
        A formulation that fails or does not apply keeps its row, with the reason.

    Raises
    ------
    InputError
        A setting is wrong, or `out` cannot be written.

    Examples
    --------
    >>> comparison = dssopf.compare("ieee13_pv", formulation=["exact", "lindistflow"])
    >>> comparison.table["exact"].tolist()
    [True, False]
    """
    network = as_network(network)
    inputs = input_files(network, study, *settings.values())
    check_output(out, report, comparison_files(settings), inputs)
    comparison = run_comparison(network, study, settings, lambda _: None)
    if out is not None:
        comparison.save(out, report=report)
    return comparison


def comparison_files(settings: Mapping[str, Any]) -> list[str]:
    """Every file that a comparison with these settings may write."""
    names = [name for name in _chosen(settings) if name in formulations.FORMULATIONS]
    files = (*RESULT_FILES, PRICES_FILE)
    return ["compare.csv", *(f"{name}/{file}" for name in names for file in files)]


def _chosen(settings: Mapping[str, Any]) -> list[str]:
    chosen = settings.get("formulation") or list(formulations.FORMULATIONS)
    return chosen.lower().replace(",", " ").split() if isinstance(chosen, str) else list(chosen)


def run_comparison(
    network: Network, file: StudyFile, settings: Mapping[str, Any], stage: Callable[[str], None]
) -> Comparison:
    names = _chosen(settings)
    kinds = {name: formulations.entry(name).kind for name in names}
    options = {key: value for key, value in settings.items() if key not in STUDY_KEYS}
    study = make_study(
        stored_settings(network, file),
        {k: v for k, v in settings.items() if k in STUDY_KEYS - {"formulation"}},
    )
    # Check the problem once, so that a fault in it does not fail every formulation.
    objective = problem_of(network, study).objective
    accepted = {name: _option_names(name) for name in names}
    refuse_unknown(options, {key for keys in accepted.values() for key in keys})

    rows, validations = [], {}
    for name in kinds:
        stage(f"Solving with {name}")
        row: dict[str, Any] = {"formulation": name, "kind": kinds[name], "validated": False}
        try:
            validations[name] = validate(
                solve_study(network, _own(study, name, options, accepted[name]))
            )
            row |= _figures(validations[name])
        except DssopfError as fault:
            inapplicable = isinstance(fault, UnsupportedError) or fault.code == "missing_extra"
            reason = fault.message.partition(". These can")[0]  # the other rows say that
            reason = reason.removeprefix(f"{name} cannot represent this problem: ")
            row |= {"status": "not_applicable" if inapplicable else "failed", "reason": reason}
        except Exception as fault:  # a solver's own fault costs only its row
            row |= {"status": "failed", "reason": f"unexpected {type(fault).__name__}: {fault}"}
        rows.append(row)
    table = pd.DataFrame(rows, columns=list(COLUMNS)).set_index("formulation")
    warned = [
        text for validation in validations.values() for text in validation.summary["warnings"]
    ]
    # Over a horizon the unit is not the snapshot's.
    units = [validation.summary["objective"]["unit"] for validation in validations.values()]
    about = {
        "format": RESULT_FORMAT,
        "job": "compare",
        "feeder": network.name,
        "objective": {"name": objective.name, "unit": (units or [objective.unit])[0]},
        "warnings": list(dict.fromkeys([*feeder_of(network).warnings, *warned])),
    }
    return Comparison(table.astype({"violations": "Int64", "exact": "boolean"}), validations, about)


def _option_names(name: str) -> list[str]:
    try:
        return formulations.option_names(name)
    except InputError:  # not installed, which its row will say
        return []


def _own(study: Study, name: str, options: Mapping[str, Any], accepted: list[str]) -> Study:
    """The study for one formulation, without the options that it lacks."""
    dropped: dict[str, Any] = {key: None for key in SHARED_OPTIONS if key not in accepted}
    own = {name: {key: value for key, value in options.items() if key in accepted}}
    return replace(study, formulation=name, options=merged(study.options, own), **dropped)


def _figures(validation: Validation) -> dict[str, Any]:
    summary = validation.summary
    return {
        **{
            key: summary[key]
            for key in ("status", "validated", "max_voltage_error_pu", "max_current_error_a")
        },
        "objective_model": summary["objective"]["model"],
        "objective_opendss": summary["objective"]["opendss"],
        "violations": len(summary["violations"]),
        # Exactness is measured for every formulation: it means that the solution is a power flow.
        "exact": summary["status"] != "inexact" and summary["max_voltage_error_pu"] <= EXACT_PU,
        "seconds": summary["seconds"]["solve"],
    }
