"""Optimal power flow on OpenDSS feeders, validated by replaying the dispatch in OpenDSS.

A study takes three calls::

    network = dssopf.load("ieee123_pv")
    solution = dssopf.solve(network, objective="losses", vmax=1.05)
    validation = dssopf.validate(solution)

The names below, with those in `dssopf.controls` and `dssopf.load_models`, are the
whole public interface. `__version__` is the release.
"""

import importlib
from typing import TYPE_CHECKING, Any

from dssopf.errors import (
    DssopfError,
    DssopfWarning,
    EngineError,
    InputError,
    SolverError,
    UnsupportedError,
    ValidationError,
)
from dssopf.version import VERSION as __version__

if TYPE_CHECKING:
    from dssopf import controls, load_models
    from dssopf.api.flow import PowerFlow, power_flow
    from dssopf.api.network import Network, load
    from dssopf.api.solution import Solution
    from dssopf.api.solving import Model, build, solve
    from dssopf.api.validating import validate
    from dssopf.studies.batch import batch
    from dssopf.studies.compare import Comparison, compare
    from dssopf.studies.envelopes.study import envelopes
    from dssopf.studies.hosting.study import hosting
    from dssopf.studies.planning.results import EnvelopeResult, HostingResult
    from dssopf.studies.sampling import sample_scenarios
    from dssopf.studies.stored import load_result
    from dssopf.validation.result import Validation

__all__ = [
    "Comparison",
    "DssopfError",
    "DssopfWarning",
    "EngineError",
    "EnvelopeResult",
    "HostingResult",
    "InputError",
    "Model",
    "Network",
    "PowerFlow",
    "Solution",
    "SolverError",
    "UnsupportedError",
    "Validation",
    "ValidationError",
    "__version__",
    "batch",
    "build",
    "compare",
    "controls",
    "envelopes",
    "hosting",
    "load",
    "load_models",
    "load_result",
    "power_flow",
    "sample_scenarios",
    "solve",
    "validate",
]

# Imported on first use, so that the engine's process can start while pandas and SciPy load.
_MODULES = {
    "api.flow": ("PowerFlow", "power_flow"),
    "api.network": ("Network", "load"),
    "api.solution": ("Solution",),
    "api.solving": ("Model", "build", "solve"),
    "api.validating": ("validate",),
    "studies.batch": ("batch",),
    "studies.compare": ("Comparison", "compare"),
    "studies.envelopes.study": ("envelopes",),
    "studies.hosting.study": ("hosting",),
    "studies.planning.results": ("EnvelopeResult", "HostingResult"),
    "studies.sampling": ("sample_scenarios",),
    "studies.stored": ("load_result",),
    "validation.result": ("Validation",),
}


def __getattr__(name: str) -> Any:
    if name in ("controls", "load_models"):
        return importlib.import_module(f"dssopf.{name}")
    defined_in = next((module for module, names in _MODULES.items() if name in names), None)
    if defined_in is None:
        raise AttributeError(f"module 'dssopf' has no attribute '{name}'")
    if name == "load":
        importlib.import_module("dssopf.opendss.engine").start()
    value = globals()[name] = getattr(importlib.import_module(f"dssopf.{defined_in}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
