"""A fingerprint of a batch's inputs. It is stored, so it must not change between releases."""

import dataclasses
import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from dssopf import formulations
from dssopf.opendss.script import Script
from dssopf.problem.study import SHARED_OPTIONS
from dssopf.studies.scenario_task import BatchInputs
from dssopf.studies.scenarios import Scenarios
from dssopf.wrapper import unwrap


def identity(script: Script, inputs: BatchInputs, scenarios: Scenarios) -> dict[str, Any]:
    """Equal for inputs that mean the same, wherever their files lie and however they are spelt."""
    settings = _chosen(inputs.study)
    for key in ("options", *SHARED_OPTIONS):
        settings.pop(key, None)
    options = _chosen(formulations.options_of(inputs.study))
    settings |= {f"option {key}": value for key, value in options.items()}
    settings |= {key: hashlib.sha256(data).hexdigest() for key, (_, data) in inputs.files.items()}
    if unwrap(inputs.network).freeze_unsupported:
        settings["freeze_unsupported"] = True
    return {
        "script": script.fingerprint,
        "files": _files(script),
        "scenarios": _digest([scenarios.names, sorted(scenarios.columns.items())]),
        "settings": {key: _digest(value) for key, value in settings.items()},
    }


def _files(script: Script) -> str:
    """The user's own files and edits; empty for a circuit that came from no file."""
    if script.path is None or not script.digests:
        return ""
    folder = script.path.parent
    files = sorted(
        (os.path.relpath(path, folder) if path.drive == folder.drive else str(path), digest)
        for path, digest in script.digests.items()
    )
    first_edit = next((line for line, file, _ in script.origins if file == "the edit"), None)
    edits = script.text.split("\n")[first_edit - 1 :] if first_edit else []
    return _digest([script.path.name, files, edits])


def _chosen(record: Any) -> dict[str, Any]:
    """The fields that are off their defaults, so that a setting added later changes nothing."""
    chosen = {}
    for field in dataclasses.fields(record):
        default = field.default
        if field.default_factory is not dataclasses.MISSING:
            default = field.default_factory()
        value = _plain(getattr(record, field.name))
        if default is dataclasses.MISSING or value != _plain(default):
            chosen[field.name] = value
    return chosen


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return _chosen(value)
    if isinstance(value, pd.DataFrame):
        return _plain(value.to_dict("tight"))
    if isinstance(value, Mapping):  # in order, since the last rule that matches wins
        return [[str(key), _plain(item)] for key, item in value.items()]
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | float | int | None) else str(value)


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    for piece in json.JSONEncoder(sort_keys=True).iterencode(value):
        digest.update(piece.encode())
    return digest.hexdigest()
