"""Join the validations of a horizon's steps into one."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from dssopf.network.arrays import Floats
from dssopf.network.storage import StorageUnit
from dssopf.validation import existing, tables
from dssopf.validation.judge import finite
from dssopf.validation.result import Validation
from dssopf.validation.violations import Violation, violation

ENERGY_TOLERANCE = 1e-4  # of the capacity
OVER_TIME = {"kW": "kWh", "per hour": "total", "pu²": "pu²·h"}
Summary = dict[str, Any]


def timed(steps: Sequence[Any], ends_h: Floats) -> pd.DataFrame:
    """The steps' frames or columns, one under another, after a column of each step's end."""
    columns = {key: np.concatenate([step[key] for step in steps]) for key in steps[0]}
    time_h = np.repeat(ends_h, [len(step[next(iter(step))]) for step in steps])
    return pd.DataFrame({"time_h": time_h} | columns, copy=False)


def timed_rows(lists: Sequence[Sequence[Mapping[str, Any]]], ends_h: Floats) -> list[Summary]:
    pairs = zip(ends_h.tolist(), lists, strict=True)
    return [{"time_h": end_h, **row} for end_h, rows in pairs for row in rows]


def joined(
    steps: Sequence[Validation], ends_h: Floats, step_h: float, move_cost: float
) -> Validation:
    """Objectives are summed over time, powers are means, and the rest is the worst step's."""
    first, each = steps[0], [step.summary for step in steps]
    frames = {
        name: timed([step._tables[name] for step in steps], ends_h)
        for name in ("voltages", "currents", "dispatch")
    }
    summary = dict(first.summary)
    for key, scale in (
        ("objective", step_h),
        ("losses_kw", 1 / len(each)),
        ("import_kw", 1 / len(each)),
    ):
        summed = [n for n in ("before", "model", "opendss") if summary[key].get(n) is not None]
        summary[key] = summary[key] | {n: scale * sum(s[key][n] for s in each) for n in summed}
    objective = summary["objective"]
    objective["unit"] = OVER_TIME[objective["unit"]]
    objective |= {
        n: objective[n] + move_cost for n in ("model", "opendss") if objective[n] is not None
    }
    summary |= _extremes(each)
    columns = ({k: v.to_numpy() for k, v in frames[n].items()} for n in ("voltages", "currents"))
    summary["errors"] = tables.error_statistics(*columns)
    summary["error_sources_pu"] = {
        name: max(s["error_sources_pu"].get(name, 0.0) for s in each)
        for name in dict.fromkeys(name for s in each for name in s["error_sources_pu"])
    }
    summary["violations"] = _by_kind(timed_rows([s["violations"] for s in each], ends_h))
    rows = _by_kind(timed_rows([s["existing_violations"] for s in each], ends_h))
    summary["existing_violations"] = existing.worst_of_each(rows)
    summary["validated"] = all(s["validated"] for s in each)
    summary["binding"] = timed_rows([s["binding"] for s in each], ends_h)
    for key in ("notes", "warnings"):
        summary[key] = list(dict.fromkeys(text for s in each for text in s[key]))
    if "live" in summary:
        summary["live"] = _extremes([s["live"] for s in each]) | {
            "limits_hold": all(s["live"]["limits_hold"] for s in each),
            "objective": step_h * sum(s["live"]["objective"] for s in each),
            "moved": timed_rows([s["live"]["moved"] for s in each], ends_h),
        }
    summary["steps"] = timed_rows([[_figures(s)] for s in each], ends_h)
    whole = copy.copy(first)
    whole.summary, whole._tables = summary, first._tables | frames
    return whole


def _extremes(each: Sequence[Summary]) -> Summary:
    picks = {key: {"min_": min, "max_": max}.get(key[:4]) for key in each[0]}
    return {
        key: pick((s[key] for s in each if s[key] is not None), default=None)
        for key, pick in picks.items()
        if pick
    }


def _figures(summary: Summary) -> Summary:
    figures = {key: summary[key]["opendss"] for key in ("objective", "losses_kw", "import_kw")}
    keys = ("min_voltage_pu", "max_voltage_pu", "max_voltage_error_pu")
    return figures | {key: summary[key] for key in keys}


def add_energy_columns(table: pd.DataFrame, stores: Sequence[StorageUnit], **kwh: Floats) -> None:
    """Each of `kwh` is by step and store. A store that is not dispatched has no row."""
    for column, values in kwh.items():
        filled = np.full(len(table), np.nan)
        for store, own in zip(stores, values.T, strict=True):
            rows = np.flatnonzero(table["element"] == store.name)
            filled[rows] = own[: len(rows)]
        table[column] = filled


def judge_energy(
    validation: Validation,
    stores: Sequence[StorageUnit],
    model_kwh: Floats,
    opendss_kwh: Floats,
    least_end_kwh: Mapping[str, float],
) -> None:
    """Add the stored energy, by step and store, to the tables and to the verdict.

    Limits bind only the stores in `least_end_kwh`; the others do as their script says.
    """
    summary, capacity_kwh = validation.summary, np.array([s.capacity_kwh for s in stores])
    add_energy_columns(
        validation.dispatch,
        stores,
        model_kwh=model_kwh,
        opendss_kwh=opendss_kwh,
        capacity_kwh=capacity_kwh + 0 * opendss_kwh,
    )
    error_kwh = abs(model_kwh - opendss_kwh).max(axis=0)
    summary["max_energy_error_kwh"] = finite(error_kwh.max(initial=-np.inf))
    for store, error, levels in zip(stores, error_kwh, opendss_kwh.T, strict=True):
        allowed_kwh = ENERGY_TOLERANCE * store.capacity_kwh + 1e-6
        if error > allowed_kwh:
            summary["warnings"].append(f"the energy of {store.name} is up to {error:.3g} kWh off")
        if store.name not in least_end_kwh:
            continue
        # The engine gives full power over a step that crosses a limit, and then clamps the energy.
        kw = validation.dispatch["opendss_kw"][validation.dispatch["element"] == store.name]
        before = np.append(store.initial_kwh, levels[:-1])
        needed = before - summary["horizon"]["step_h"] * store.drain_kw(kw.to_numpy())
        possible = np.clip(needed, np.minimum(store.reserve_kwh, before), store.capacity_kwh)
        for k in np.flatnonzero(abs(needed - possible) > allowed_kwh).tolist():
            _add(summary, k, violation("energy", store.name, needed[k], possible[k], "kWh"))
        if levels[-1] < (least_kwh := least_end_kwh[store.name]) - allowed_kwh:
            _add(summary, -1, violation("end_energy", store.name, levels[-1], least_kwh, "kWh"))


def judge_moves(summary: Summary, excess: Sequence[tuple[str, int, float]]) -> None:
    for name, made, most in excess:
        _add(summary, -1, violation("moves", name, made, most, "moves"))


def _add(summary: Summary, step: int, row: Violation) -> None:
    rows = [*summary["violations"], {"time_h": summary["steps"][step]["time_h"], **row}]
    summary["violations"], summary["validated"] = _by_kind(rows), False


def _by_kind(rows: list[Violation]) -> list[Violation]:
    kinds = list(dict.fromkeys(row["kind"] for row in rows))
    return sorted(rows, key=lambda row: (kinds.index(row["kind"]), -row["excess"]))
