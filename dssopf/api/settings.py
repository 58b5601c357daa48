"""From a study file and keywords to a problem."""

import os
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeAlias

from dssopf import formulations
from dssopf.api.network import Network, feeder_of
from dssopf.errors import InputError, suggest
from dssopf.problem.problem import Problem, make_problem
from dssopf.problem.study import STUDY_KEYS, Study, make_study, merged, read_study
from dssopf.wrapper import unwrap

StudyFile: TypeAlias = str | os.PathLike[str] | None


def stored_settings(network: Network, study: StudyFile) -> dict[str, Any]:
    """The study file's settings, or those that come with a bundled feeder."""
    file = study or unwrap(network).study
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
    return make_problem(feeder_of(network).grid, feeder_of(network).base, study)
