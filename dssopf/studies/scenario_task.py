"""What a worker needs to solve any scenario of a batch, and the row that it gives back."""

import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dssopf.api.network import Network, feeder_of
from dssopf.api.solving import solve_study
from dssopf.api.validating import validate
from dssopf.errors import DssopfError, listing
from dssopf.files.limits import MAX_TABLE_BYTES
from dssopf.files.text import read_bytes
from dssopf.problem.study import Study
from dssopf.report import wording
from dssopf.studies.journal import Row
from dssopf.studies.scenarios import Scenario, commands
from dssopf.wrapper import unwrap

FILE_SETTINGS = ("profiles",)  # those whose text names a file
FIGURES = (
    *("min_voltage_pu", "max_voltage_pu", "max_loading_pct"),
    *("max_voltage_error_pu", "max_current_error_a"),
    *("max_energy_error_kwh", "lower_bound", "gap"),
)


@dataclass(frozen=True)
class BatchInputs:
    """All the inputs of a batch, so that a worker opens none of the user's files."""

    network: Network
    study: Study
    files: Mapping[str, tuple[str, bytes]]  # by setting: the file's name and content

    @classmethod
    def of(cls, network: Network, study: Study) -> "BatchInputs":
        files = {
            key: (Path(path).name, read_bytes(Path(path).expanduser(), MAX_TABLE_BYTES))
            for key, path in vars(study).items()
            if isinstance(path, os.PathLike) or (key in FILE_SETTINGS and isinstance(path, str))
        }
        # Without the digests, or each replay would look for the user's files.
        script = replace(feeder_of(network).script, digests={})
        script = replace(script, stem=script)
        feeder = replace(feeder_of(network), script=script)
        return cls(Network(replace(unwrap(network), feeder=feeder)), study, files)

    @contextmanager
    def local_study(self) -> Iterator[Study]:
        """The study, naming this machine's copies of its files."""
        if not self.files:
            yield self.study
            return
        with tempfile.TemporaryDirectory(prefix="dssopf-") as folder:
            paths: dict[str, Any] = {}
            for key, (name, content) in self.files.items():
                path = Path(folder, key, name)
                path.parent.mkdir()
                path.write_bytes(content)
                paths[key] = str(path) if isinstance(getattr(self.study, key), str) else path
            yield replace(self.study, **paths)


def solve_scenario(inputs: BatchInputs, scenario: Scenario) -> Row:
    """The scenario's row. Its own faults come back as a row too."""
    try:
        try:
            return _solved(inputs, scenario)
        except DssopfError as fault:
            if fault.code != "engine_aborted":
                raise
        return _solved(inputs, scenario)  # the engine may have been killed from outside
    except DssopfError as fault:
        return failed(scenario, fault.message)
    except Exception as fault:
        return failed(scenario, f"unexpected {type(fault).__name__}: {fault}")


def failed(scenario: Scenario, reason: str) -> Row:
    reason = " ".join(reason.split())
    return {"name": scenario.name, "status": "failed", "validated": False, "reason": reason}


def _solved(inputs: BatchInputs, scenario: Scenario) -> Row:
    # No warm start: a row must not depend on which scenario its worker had before.
    text = commands(scenario, inputs.network)
    network = inputs.network.edited(text) if text else inputs.network
    with inputs.local_study() as study:
        summary = validate(solve_study(network, study)).summary
    objective = summary["objective"]
    figures = {
        **{f"objective_{key}": objective[key] for key in ("before", "model", "opendss")},
        **{key: summary[key]["opendss"] for key in ("losses_kw", "import_kw")},
        **{key: summary.get(key) for key in FIGURES},
    }
    reason = ". ".join([wording.verdict(summary), *wording.advice(summary)])
    cautions = [*_cut_off(inputs.network, network), *_overruled(scenario, network)]
    return {
        "name": scenario.name,
        "status": summary["status"],
        "validated": bool(summary["validated"]),
        **{key: float(value) for key, value in figures.items() if value is not None},
        "violations": len(summary["violations"]),
        "controls": " ".join(summary["controls"]),
        "reason": "" if summary["validated"] else reason,
        "warnings": "; ".join([*cautions, *summary["warnings"]]),
    }


def _cut_off(before: Network, after: Network) -> list[str]:
    """Report de-energised loads: an outage can meet every limit by disconnecting customers."""
    old, new = feeder_of(before).grid.devices, feeder_of(after).grid.devices
    dead = sorted(set(new.name[~new.live]) - set(old.name[~old.live]))
    return [f"the scenario cuts off {listing(dead)}"] if dead else []


def _overruled(scenario: Scenario, network: Network) -> Iterator[str]:
    """Report values that the feeder's own controls changed after the scenario set them."""
    feeder = feeder_of(network)
    for column, value in scenario.values.items():
        element, _, key = column.rpartition(".")
        if key == "tap" and element in feeder.taps:
            winding, tap = feeder.taps[element]
            same_winding = scenario.values.get(f"{element}.wdg", winding) == winding
            if same_winding and abs(tap - float(value)) > 1e-9:
                yield f"its RegControl moved {column} to {tap:g}"
        elif key == "states" and element in feeder.states:
            states = f"[{' '.join(map(str, feeder.states[element][0]))}]"
            if states != value:
                yield f"{column} is {states} in the base state"
