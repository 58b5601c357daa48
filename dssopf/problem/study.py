"""The study: every choice that defines a problem, from a TOML file, keywords or flags."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np

from dssopf.controls import registry
from dssopf.controls.base import Control
from dssopf.errors import InputError, unknown_format
from dssopf.files.toml import locate, read_toml
from dssopf.network.arrays import Floats, Texts
from dssopf.network.names import matching
from dssopf.problem.planning import ENVELOPES, HOSTING, EnvelopeSettings, HostingSettings
from dssopf.problem.settings import normal_key, parse, setting

STUDY_FORMAT = 1

ObjectiveName = Literal[
    "losses", "import", "curtailment", "cost", "deviation", "unbalance", "tracking", "unserved"
]
ControlName = Annotated[str, registry.choices]


@dataclass(frozen=True)
class UnitRule:
    """For generators, PV, storage and controllable loads. A load's kW and kvar are drawn."""

    control: bool | None = None
    cost_per_kwh: float | None = None
    min_kw: float | None = None
    max_kw: float | None = None
    min_kvar: float | None = None
    max_kvar: float | None = None
    min_pf: float | None = None
    per_phase: bool | None = None


@dataclass(frozen=True)
class BranchRule:
    control: bool | None = None  # for a regulator or a capacitor
    rating_amps: float | None = None


@dataclass(frozen=True)
class BusRule:
    vmin: float | None = None
    vmax: float | None = None


@dataclass(frozen=True)
class RegulatorRule:
    """Bounds on a RegControl's set voltage, in volts."""

    min_vreg: float | None = None
    max_vreg: float | None = None


@dataclass(frozen=True)
class Tracking:
    """References and weights of the `tracking` objective; the weights are Zhou's (21)."""

    source_kw: float | None = None  # by default, the base state's
    source_kvar: float | None = None
    loss_weight: float = 1.0
    kw_weight: float = 1.0
    kvar_weight: float = 1.0
    source_kw_weight: float = 4.0
    source_kvar_weight: float = 4.0


# The sections of the help. A study that only validates a dispatch has no flags for solving.
OBJECTIVE, LIMITS, SOLVING = "Objective", "Limits", "Solving"
CONTROLLERS = "The feeder's own controllers"
SWITCHING, HORIZON, SCHEDULING = "Switching", "Horizon", "Scheduling"


@dataclass(frozen=True)
class Study:
    format: int = setting(STUDY_FORMAT, "", "The version of the study file's format")

    objective: ObjectiveName = setting("losses", OBJECTIVE, "What is minimised", "NAME")
    source_cost_per_kwh: float | None = setting(
        None, OBJECTIVE, "The price of imported energy, which export earns too (default 1)"
    )
    source_cost_per_kvarh: float = setting(
        0.0, OBJECTIVE, "The price of imported reactive energy, which export earns too"
    )
    tracking: Tracking = setting(
        Tracking(), OBJECTIVE, "The references and weights of the objective tracking"
    )

    vmin: float = setting(0.95, LIMITS, "Lowest voltage; 0 for no limit", "PU")
    vmax: float = setting(1.05, LIMITS, "Highest voltage; inf for no limit", "PU")
    current_limits: Literal["stated", "all", "none"] = setting(
        "stated",
        LIMITS,
        "Enforce the ratings that the script or the study gives, OpenDSS's defaults too, or none",
        "",
    )
    existing_violations: Literal["fix", "tolerate"] = setting(
        "fix", LIMITS, "A limit that the feeder breaks as given must be met, or get no worse", ""
    )
    max_neutral_pu: float | None = setting(None, LIMITS, "Highest neutral voltage", "PU")
    max_unbalance_pct: float | None = setting(
        None, LIMITS, "Highest ratio of negative to positive sequence voltage", "PCT"
    )
    branches: Mapping[str, BranchRule] = setting({}, LIMITS, "Rules for single branches")
    buses: Mapping[str, BusRule] = setting({}, LIMITS, "Voltage limits for single buses")

    controllers: Literal["fixed", "active"] = setting(
        "fixed", CONTROLLERS, "Hold regulators, banks and inverter curves, or let them act", ""
    )
    regulators: Mapping[str, RegulatorRule] = setting(
        {}, CONTROLLERS, "Bounds on the set voltages of single RegControls"
    )

    control: tuple[ControlName, ...] | None = setting(
        None, SOLVING, "What the optimiser may move", "LIST"
    )
    formulation: str = setting("exact", SOLVING, "One of `dssopf formulations`", "NAME")
    min_pf: float | None = setting(None, SOLVING, "Lowest power factor of every unit", "PF")
    per_phase: bool = setting(
        False, SOLVING, "Give each phase of an inverter, battery or load its own setpoint", ""
    )
    min_load_share: float = setting(
        0.5, SOLVING, "The least share of its nominal power that a controlled load gets"
    )
    gangs: tuple[tuple[str, ...], ...] = setting(
        (), SOLVING, "Groups of regulators that share one position"
    )
    units: Mapping[str, UnitRule] = setting({}, SOLVING, "Bounds and prices of single units")
    solver: str | None = setting(None, SOLVING, "Any solver that CVXPY has", "NAME")
    load_model: str | None = setting(
        None,
        SOLVING,
        "How a convex model treats loads: linearised (default), constant, bam or lrm",
        "NAME",
    )
    time_limit: float | None = setting(None, SOLVING, "Stop the solver after this long", "SECONDS")
    mip_gap: float | None = setting(
        None, SOLVING, "Stop an integer search at this relative gap", "SHARE"
    )
    repair: bool = setting(
        False, SOLVING, "Solve an approximation again until its limits hold in OpenDSS", ""
    )
    certify: bool = setting(False, SOLVING, "Also prove a lower bound, and report the gap", "")
    options: Mapping[str, Mapping[str, Any]] = setting(
        {}, SOLVING, "Each formulation's own options, by its name"
    )

    switches: tuple[str, ...] = setting(
        (), SOLVING, "The lines that may switch (default: switch=yes, open or disabled)", "LIST"
    )
    outage: tuple[str, ...] = setting((), SWITCHING, "Elements that are out of service", "LIST")
    max_switch_moves: int | None = setting(
        None, SWITCHING, "Most switches that may change their state", "N"
    )

    hours: float | None = setting(None, HORIZON, "The length of the horizon", "H")
    step: str | None = setting(
        None, HORIZON, "The length of a step, in s, m or h (default 1h)", "15m"
    )
    start_hour: float | None = setting(None, HORIZON, "When the horizon starts (default 0)", "H")
    profiles: Any = setting(
        None, HORIZON, "A table of multipliers and prices, with a row for each step", "FILE"
    )
    shapes: Literal["daily", "yearly", "duty"] | None = setting(
        None, HORIZON, "Which of the script's shapes to follow", ""
    )

    prices_per_kwh: tuple[float, ...] | None = setting(
        None, SCHEDULING, "The price of imported energy, for each step or each hour"
    )
    storage_end_pct: float | None = setting(
        None, SCHEDULING, "Least charge at the end (default: as at the start)", "PCT"
    )
    max_tap_moves: int | None = setting(
        None, SCHEDULING, "Most positions that each regulator may move in all", "N"
    )
    max_cap_moves: int | None = setting(
        None, SCHEDULING, "Most steps that each capacitor may switch in all", "N"
    )
    tap_move_cost: float | None = setting(
        None, SCHEDULING, "Added to the objective for each position moved", "COST"
    )
    cap_move_cost: float | None = setting(
        None, SCHEDULING, "Added to the objective for each step switched", "COST"
    )

    hosting: HostingSettings = setting(HostingSettings(), HOSTING, "For `dssopf hosting`")
    envelopes: EnvelopeSettings = setting(EnvelopeSettings(), ENVELOPES, "For `dssopf envelopes`")


STUDY_KEYS = frozenset(entry.name for entry in fields(Study))
MOVE_KEYS = ("max_tap_moves", "max_cap_moves", "tap_move_cost", "cap_move_cost")
HORIZON_KEYS = (
    *("step", "start_hour", "shapes", "profiles", "prices_per_kwh", "storage_end_pct"),
    *MOVE_KEYS,
)
SHARED_OPTIONS = ("solver", "load_model", "time_limit", "mip_gap")


def read_study(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A study file's settings, checked."""
    given = read_toml(path, "profiles")
    written, given = given, {normal_key(key): value for key, value in given.items()}
    if not given:
        raise InputError("empty_file", f"{path} holds no settings")
    if given.get("format", STUDY_FORMAT) not in (STUDY_FORMAT, str(STUDY_FORMAT)):
        raise unknown_format(path, given["format"], STUDY_FORMAT)
    parse(Study, written, str(path))
    if isinstance(given.get("profiles"), str):  # it lies beside the study file
        given["profiles"] = str(locate(given["profiles"], Path(path).parent))
    return given


def merged(stored: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Merge tables key by key. An overriding rule is applied after the stored rules."""
    result = dict(stored)
    for key, value in overrides.items():
        if value is not None:
            old = result.pop(key, None)
            both = isinstance(value, Mapping) and isinstance(old, Mapping)
            result[key] = merged(old, value) if both else value
    return result


def make_study(stored: Mapping[str, Any], overrides: Mapping[str, Any]) -> Study:
    """The stored settings with the overrides applied. An override of None is ignored."""
    study = parse(Study, merged(stored, overrides), "settings")
    faults = _faults(study) + _horizon_faults(study)
    faults += study.hosting.faults() + study.envelopes.faults()
    if faults:
        raise InputError("bad_setting", "; ".join(faults))
    return study


def _faults(study: Study) -> list[str]:
    faults = []
    if not study.vmin < study.vmax:
        faults.append(f"vmin ({study.vmin:g}) must be below vmax ({study.vmax:g})")
    elif study.vmin < 0 or study.vmin > 2:
        faults.append(f"vmin ({study.vmin:g}) must be in per unit, from 0 to 2")
    ceilings = {"vmax": study.vmax} | {f"buses.{k}.vmax": r.vmax for k, r in study.buses.items()}
    faults += [
        f"{key} ({x:g}) must be in per unit, or inf for no limit"
        for key, x in ceilings.items()
        if x is not None and 10 < x < np.inf
    ]
    positive = {
        "max_neutral_pu": study.max_neutral_pu,
        "max_unbalance_pct": study.max_unbalance_pct,
    }
    positive["time_limit"] = study.time_limit
    positive |= {
        f"branches.{k}.rating_amps": rule.rating_amps for k, rule in study.branches.items()
    }
    for pattern, regulator in study.regulators.items():
        bounds = {f"regulators.{pattern}.{key}": x for key, x in vars(regulator).items()}
        faults += [
            f"{key} ({x:g}) must be in volts, as the script's vreg is"
            for key, x in bounds.items()
            if x is not None and not 2 < x < np.inf
        ]
    if "vreg" in (study.control or ()) and study.controllers != "active":
        faults.append("control vreg needs controllers active, since a held regulator ignores it")
    faults += [f"{key} must be above 0" for key, x in positive.items() if x is not None and x <= 0]
    factors = {"min_pf": study.min_pf} | {
        f"units.{k}.min_pf": r.min_pf for k, r in study.units.items()
    }
    faults += [
        f"{key} must be above 0 and at most 1"
        for key, x in factors.items()
        if x is not None and not 0 < x <= 1
    ]
    if (study.max_switch_moves or 0) < 0:
        faults.append("max_switch_moves must be 0 or more")
    if not 0 <= study.min_load_share <= 1:
        faults.append("min_load_share must be from 0 to 1")
    for control in registry.of_kind(Control, study.control or ()):
        for other in set(control.excludes) & set(study.control or ()):
            faults.append(f"control takes {other} or {control.name}, not both")
    weights = [x for key, x in vars(study.tracking).items() if key.endswith("weight")]
    if min(weights) < 0:
        faults.append("tracking weights cannot be negative")
    return faults


def _horizon_faults(study: Study) -> list[str]:
    given = [key for key in HORIZON_KEYS if getattr(study, key) is not None]
    if study.hours is None:
        return [f"hours must be given with {', '.join(given)}"] if given else []
    amounts = {key: getattr(study, key) for key in MOVE_KEYS if key in given}
    faults = [f"{key} must be 0 or more" for key, x in amounts.items() if not 0 <= x < np.inf]
    if not 0 <= (study.storage_end_pct or 0) <= 100:
        faults.append("storage_end_pct must be from 0 to 100")
    if not np.isfinite(study.prices_per_kwh or ()).all():
        faults.append("prices_per_kwh must be finite")
    return faults


def ruled(
    rules: Mapping[str, Any], kind: type, names: Texts, what: str, classed: bool = True
) -> dict[str, Floats]:
    """Each key of the rules as a value by name: the last matching rule's, or NaN."""
    values = {entry.name: np.full(len(names), np.nan) for entry in fields(kind)}
    for pattern, rule in rules.items():
        found = matching(pattern, names, what, classed)
        for key, value in vars(rule).items():
            if value is not None:
                values[key][found] = value
    return values


def or_else(values: Floats, default: Floats | float) -> Floats:
    return np.where(np.isnan(values), default, values)
