"""The registry of formulations. Each is imported only when it is used."""

import importlib
import logging
from dataclasses import fields
from typing import Any, Literal, NamedTuple

from dssopf.errors import (
    DssopfError,
    InputError,
    UnsupportedError,
    install_advice,
    listing,
    suggest,
)
from dssopf.formulations.base import BuiltModel
from dssopf.problem.problem import Problem
from dssopf.problem.settings import parse
from dssopf.problem.study import SHARED_OPTIONS, Study, merged

log = logging.getLogger(__name__)


class Entry(NamedTuple):
    module: str
    kind: Literal["exact", "relaxation", "approximation"]
    summary: str
    extra: str = ""  # the optional dependency that it needs


FORMULATIONS = {
    "exact": Entry("exact", "exact", "The full AC problem, solved over the controls alone"),
    "nlp": Entry("nlp", "exact", "The full AC problem in currents and voltages, on Ipopt", "nlp"),
    "sdp-bfm": Entry(
        "conic.sdp_bfm", "relaxation", "Branch-flow SDP, a block for each branch (Zhou, Usman)"
    ),
    "sdp-bim": Entry(
        "conic.sdp_bim", "relaxation", "Bus-injection SDP, a block for each branch (Zhou, Usman)"
    ),
    "sdp-full": Entry(
        "conic.sdp_full", "relaxation", "One-matrix SDP, the baseline for small feeders"
    ),
    "socp": Entry("conic.socp", "relaxation", "Branch-flow SOCP, exact on balanced feeders"),
    "lindistflow": Entry("linear.lindistflow", "approximation", "Three-phase linear branch flow"),
    "milp": Entry(
        "linear.milp", "approximation", "Linear current balance with discrete controls (Giraldo)"
    ),
}


def entry(name: str) -> Entry:
    if name not in FORMULATIONS:
        raise InputError(
            "unknown_formulation", f"no formulation is named '{name}'{suggest(name, FORMULATIONS)}"
        )
    return FORMULATIONS[name]


def module(name: str) -> Any:
    found = entry(name)
    try:
        return importlib.import_module(f"{__name__}.{found.module}")
    except ModuleNotFoundError as fault:
        if not found.extra:
            raise
        message = f"{name} needs {fault.name}: {install_advice(found.extra)}"
        raise InputError("missing_extra", message) from None


def _check(name: str, problem: Problem) -> None:
    formulation, controllers = module(name), problem.grid.controllers
    if problem.controllers_act and name != "exact":
        names = [control.name for control in controllers.regulators]
        names += [control.name for control in controllers.capacitors]
        names += dict.fromkeys(controllers.inverters.control if controllers.inverters else ())
        message = f"it needs controllers fixed, as it has no model of {listing(names)}"
        raise UnsupportedError("active_controllers", message)
    formulation.check(problem)


def applicable(problem: Problem) -> list[str]:
    """The installed formulations that can represent the problem."""
    names = []
    for name in FORMULATIONS:
        try:
            _check(name, problem)
        except DssopfError:
            continue
        names.append(name)
    return names


def option_names(name: str) -> list[str]:
    return [option.name for option in fields(module(name).Options)]


def options_of(study: Study) -> Any:
    """The options of the study's formulation."""
    for name in study.options:
        entry(name)
    shared = {key: getattr(study, key) for key in SHARED_OPTIONS}
    given = merged(study.options.get(study.formulation, {}), shared)
    return parse(module(study.formulation).Options, given, f"options of {study.formulation}")


def build(problem: Problem) -> BuiltModel:
    """The study's formulation of the problem."""
    formulation, options = checked(problem)
    return formulation.build(problem, options)


def checked(problem: Problem) -> tuple[Any, Any]:
    """The study's formulation and its options, if it can represent the problem."""
    name = problem.study.formulation
    formulation, options = module(name), options_of(problem.study)
    try:
        _check(name, problem)
    except UnsupportedError as fault:
        others = ", ".join(applicable(problem))
        message = f"{name} cannot represent this problem: {fault}. These can: {others}"
        raise UnsupportedError(fault.code, message) from None
    log.info("solving with %s, for %s", name, problem.objective.name)
    return formulation, options
