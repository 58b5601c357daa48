"""From a planning study's arguments to its settings, its elements and each step's limits."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from dssopf.api.keywords import FeederLimitKeywords, TimeKeywords
from dssopf.api.network import Network
from dssopf.api.settings import StudyFile, stored_settings
from dssopf.errors import InputError, listing, suggest
from dssopf.files import geojson
from dssopf.network.arrays import Bools, Ints, Texts
from dssopf.network.dispatch import State
from dssopf.network.grid import Grid
from dssopf.network.names import matching
from dssopf.opendss.feeder import Feeder
from dssopf.problem.limits import Limits, make_limits
from dssopf.problem.settings import parse
from dssopf.problem.study import BranchRule, Study, make_study, ruled
from dssopf.validation.horizon import Horizon, read_horizon

SHARED_KEYS = (
    *FeederLimitKeywords.__annotations__,
    *TimeKeywords.__annotations__,
    "buses",
    "controllers",
)


def planning_study(
    network: Network, file: StudyFile, table: str, keywords: Mapping[str, Any]
) -> Study:
    """The study, with the keywords applied. It tolerates existing violations unless told not to.

    `table` is "hosting" or "envelopes": the study's table that takes the keywords of its own.
    """
    declared = type(getattr(Study(), table))
    own_keys = [field.name for field in fields(declared)]
    known = [*own_keys, *SHARED_KEYS]
    if unknown := [key for key in keywords if key not in known]:
        faults = (f"unknown setting '{key}'{suggest(key, known)}" for key in unknown)
        raise InputError("bad_setting", "; ".join(faults))
    own, shared = {}, {}
    for key, value in keywords.items():
        # `buses` is a list of buses to study, or as in any study a table of their limits.
        if key in own_keys and not (key in SHARED_KEYS and isinstance(value, Mapping)):
            own[key] = _as_names(value)
        else:
            shared[key] = value
    own = {key: value for key, value in own.items() if value is not None}
    parse(declared, own, "settings")  # so that a fault is named as it was given
    stored = {"existing_violations": "tolerate"} | stored_settings(network, file)
    # An objective in the file is for other commands, and some would change the feeder.
    return replace(make_study(stored, shared | {table: own}), objective=Study.objective)


def _as_names(value: Any) -> Any:
    """Any collection as a list of texts, since a bus's name is often a number."""
    if isinstance(value, Iterable) and not isinstance(value, str | Mapping):
        return [str(name) for name in value]
    return value


def selected(patterns: Collection[str], names: Texts, live: Bools, key: str, classed: bool) -> Ints:
    """The live entries that the names or patterns pick, in the script's order."""
    index = {name: i for i, name in enumerate(names)}
    if classed:
        index = {name.partition(".")[2]: i for name, i in index.items()} | index
    chosen, unknown, dead = np.zeros(len(names), bool), [], []
    for pattern in patterns:
        try:
            exact = index.get(pattern.lower())
            found = matching(pattern, names, key, classed) if exact is None else [exact]
        except InputError as fault:
            unknown.append(fault.message.removeprefix(f"{key}: "))
            continue
        chosen[found] = True
        if not live[found].any():
            dead.append(f"'{pattern}'")
    if unknown:
        raise InputError("unknown_element", f"{key}: {listing(unknown)}")
    if dead:
        raise InputError("bad_setting", f"{key}: no supply reaches {listing(dead)}")
    return np.flatnonzero(chosen & live)


def writes_geojson(grid: Grid, asked: bool | None) -> bool:
    x, y = grid.buses.x, grid.buses.y
    if asked and not geojson.could_be_degrees(x, y):
        message = "geojson needs bus coordinates with the longitude as x and the latitude as y"
        raise InputError("bad_setting", message)
    return geojson.looks_like_degrees(x, y) if asked is None else asked


def held_horizon(feeder: Feeder, study: Study) -> Horizon:
    """The feeder at each step, with taps and banks where the script leaves them."""
    return read_horizon(feeder, replace(study, controllers="fixed"))


def step_limits(study: Study, steps: Iterable[tuple[Grid, State]]) -> list[Limits]:
    """The limits of each step, given its grid and the state whose violations may be tolerated."""
    found: list[Limits] = []
    rating_amps = None
    for grid, base in steps:
        if rating_amps is None:
            rules = ruled(study.branches, BranchRule, grid.elements.name, "branches")
            rating_amps = rules["rating_amps"]
        found.append(make_limits(grid, base, study, rating_amps, found[0] if found else None))
    return found
