"""From a study file and keywords to a problem."""

import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

from dssopf import formulations
from dssopf.api.network import Network
from dssopf.errors import InputError, suggest
from dssopf.network.devices import UNIT_KINDS
from dssopf.problem.problem import Problem, make_problem
from dssopf.problem.study import STUDY_KEYS, Study, UnitRule, make_study, merged, read_study

StudyFile: TypeAlias = str | os.PathLike[str] | None


def stored_settings(network: Network, study: StudyFile) -> dict[str, Any]:
    """The study file's settings, or those that come with a bundled feeder."""
    file = study or network._study
    return read_study(file) if file else {}


def study_of(network: Network, study: StudyFile, keywords: Mapping[str, Any]) -> Study:
    """Keywords override the file. Any that a study lacks is an option of the formulation."""
    stored = stored_settings(network, study)
    own = {key: value for key, value in keywords.items() if key not in STUDY_KEYS}
    given = {key: value for key, value in keywords.items() if key in STUDY_KEYS}
    if own:
        name = make_study(stored, given).formulation
        refuse_unknown(own, formulations.option_names(name))
        given = merged(given, {"options": {name: own}})
    return make_study(stored, given)


def refuse_unknown(keywords: Iterable[str], options: Collection[str]) -> None:
    unknown = [
        f"unknown setting '{key}'{suggest(key, [*STUDY_KEYS, *options])}"
        for key in keywords
        if key not in options
    ]
    if unknown:
        raise InputError("bad_setting", "; ".join(unknown))


def problem_of(network: Network, study: Study) -> Problem:
    return make_problem(network._grid, network._feeder.base, study)


def unbounded(study: Study, moved: Iterable[str] = ()) -> Study:
    """The study's limits and objective, whichever controls and bounds a dispatch keeps to."""
    free: Any = ("p", "q", *({"loads", "capvars"} & set(study.control or ())))
    units = {key: UnitRule(rule.control, rule.cost_per_kwh) for key, rule in study.units.items()}
    if any(rule.control is False for rule in units.values()):  # the objective counts what moves
        for name in moved:
            if name.startswith(UNIT_KINDS) or (name.startswith("load.") and "loads" in free):
                units[f" {name}"] = UnitRule(control=True)  # the space makes it a rule of its own
    return replace(study, control=free, units=units, min_pf=None)
