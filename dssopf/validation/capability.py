"""A device's ratings and the study's bounds on it, and where a replay exceeds them.

The engine enforces little of this: a generator ignores its kVA, and a tap its range.
"""

import math
from typing import NamedTuple

import numpy as np

from dssopf.controls import registry
from dssopf.controls.base import PowerControl
from dssopf.errors import listing
from dssopf.network.arrays import Complexes, changed
from dssopf.network.devices import Devices
from dssopf.network.dispatch import Dispatch, State
from dssopf.network.undervoltage import output_share
from dssopf.opendss.replay import Replay
from dssopf.problem.controls import control_names, takes_unit_rules, unit_rules
from dssopf.problem.problem import Problem
from dssopf.problem.study import Study, or_else
from dssopf.validation.violations import SETPOINT_FLOOR_KVA, Violation, violation

RATING_TOLERANCE = 1e-4  # of the unit's kVA: other tools round their output
POSITION_TOLERANCE = 0.05  # of a tap step


class Span(NamedTuple):
    """A value and its range. NaN, as the value or as an end, breaks nothing."""

    key: str
    unit: str
    value: float
    low: float
    high: float
    slack: float

    @property
    def broken(self) -> bool:
        return self.value < self.low - self.slack or self.value > self.high + self.slack

    def violation(self, where: str) -> Violation:
        side, limit = ("max", self.high) if self.value > self.high else ("min", self.low)
        return violation(f"{side}_{self.key}", where, self.value, limit, self.unit)


def base_kva(problem: Problem) -> Complexes:
    """What each device gives while a dispatch leaves it alone."""
    return changed(problem.grid.devices.kva, problem.controls.device, problem.controls.base_kva)


def _slack(devices: Devices, i: int) -> float:
    size = devices.rated_kva[i] if math.isfinite(devices.rated_kva[i]) else abs(devices.kva[i])
    return RATING_TOLERANCE * size + SETPOINT_FLOOR_KVA


def rated_ranges(devices: Devices, i: int, kva: complex, now: complex) -> list[Span]:
    """What the device already does in the base state, `now`, is never beyond its rating."""
    if devices.kind[i] == "load":
        return []
    slack = _slack(devices, i)
    kw = now.real if math.isnan(kva.real) else kva.real
    power, kvar, size = (
        Span(key, unit, value, min(low, held), max(high, held), slack)
        for key, unit, value, held, low, high in (
            ("kw", "kW", kva.real, now.real, devices.min_kw[i], devices.max_kw[i]),
            ("kvar", "kvar", kva.imag, now.imag, devices.min_kvar[i], devices.max_kvar[i]),
            ("kva", "kVA", abs(kva), abs(now), 0.0, devices.rated_kva[i]),
        )
    )
    if devices.kind[i] != "storage" and not devices.no_vars_kw[i] and not devices.full_vars_kw[i]:
        return [power, kvar, size]  # it has no further limits at low power
    at, at_kw, moved = np.array([i]), np.array([kw]), abs(kw - now.real) > slack
    if (share := float(devices.var_share(at, at_kw, slack)[0])) < 1:
        held = 0.0 if moved else now.imag
        kvar = kvar._replace(low=min(share * kvar.low + 0, held), high=max(share * kvar.high, held))
    if moved and devices.is_cut_out(at, at_kw, slack)[0]:
        least_kw = devices.cut_in_kw[i]
        power = power._replace(low=least_kw) if kw > 0 else power._replace(high=-least_kw)
    return [power, kvar, size]


def _undervoltage_ranges(
    problem: Problem, dispatch: Dispatch, state: State
) -> list[tuple[str, Span]]:
    """Under its vminpu a unit can deliver only a share of its rating, whatever it is told."""
    devices, held_kva, spans = problem.grid.devices, base_kva(problem), []
    shares = output_share(devices, state.volts)
    for i in dispatch.devices[shares[dispatch.devices] < 1]:
        kva = state.device_kva[i]
        for span in rated_ranges(devices, i, kva, held_kva[i]):
            shrunk = span._replace(low=shares[i] * span.low, high=shares[i] * span.high)
            if span.key == "kvar":  # at low power they have fallen with the kW already
                shrunk = span._replace(
                    low=min(shares[i] * devices.min_kvar[i], held_kva[i].imag),
                    high=max(shares[i] * devices.max_kvar[i], held_kva[i].imag),
                )
            if not span.broken:
                spans.append((devices.name[i], shrunk))
    return spans


def tap_cautions(problem: Problem, dispatch: Dispatch) -> list[str]:
    """Warnings of the elements that are moved to a setting which no position gives."""
    grid, found = problem.grid, dict[str, list[str]]()
    for control, name, setting in dispatch.each_setting():
        position = control.position(grid, name, setting)
        between = abs(position - round(position)) > POSITION_TOLERANCE
        if between and setting != control.present(grid, name):
            found.setdefault(control.column, []).append(name)
    return [
        f"a {column} lies between positions, which no real one can: {listing(names)}"
        for column, names in found.items()
    ]


def passed_capability(
    problem: Problem, study: Study, dispatch: Dispatch, replay: Replay
) -> list[Violation]:
    """Where the delivered power or a setting lies beyond a rating, or beyond the study's bounds."""
    grid, held_kva = problem.grid, base_kva(problem)
    devices, delivered = grid.devices, replay.state.device_kva
    spans = [
        (devices.name[i], span)
        for i in dispatch.devices
        for span in rated_ranges(devices, i, delivered[i], held_kva[i])
    ]
    if study.vmin > 0:  # a power flow has no limits to check
        spans += _undervoltage_ranges(problem, dispatch, replay.state)
    spans += _studied_ranges(problem, study, dispatch, delivered)
    for control, name, setting in dispatch.each_setting():
        if setting != control.present(grid, name):
            value, (low, high) = control.magnitude(setting), control.span(grid, name)
            spans.append((name, Span(control.column, control.unit, value, low, high, 1e-9)))
    found = [span.violation(name) for name, span in spans if span.broken]
    return sorted(found, key=lambda row: (row["kind"], -row["excess"]))


def _studied_ranges(
    problem: Problem, study: Study, dispatch: Dispatch, delivered: Complexes
) -> list[tuple[str, Span]]:
    """A bound applies to what the study makes a control, and to what the dispatch moves."""
    if not study.units and study.min_pf is None:
        return []
    devices = problem.grid.devices
    controls = registry.of_kind(PowerControl, control_names(problem.grid, study))
    may_be_off = any(control.switches_off for control in controls)
    at = np.flatnonzero(takes_unit_rules(problem.grid, study))
    rules = {key: values[at] for key, values in unit_rules(problem.grid, study).items()}
    min_pf = or_else(rules["min_pf"], np.where(devices.is_unit[at], study.min_pf or np.nan, np.nan))
    held_kva, dispatched, spans = base_kva(problem), set(dispatch.devices.tolist()), []
    for row, i in enumerate(at.tolist()):
        kva, slack = devices.table_sign[i] * delivered[i], _slack(devices, i)
        if not devices.live[i] or (may_be_off and abs(kva) <= slack):
            continue
        moved, own = delivered[i] - held_kva[i], []
        for key, unit, part in (("kw", "kW", np.real), ("kvar", "kvar", np.imag)):
            free = any(key in each.frees and devices.kind[i] in each.classes for each in controls)
            free &= rules["control"][row] != 0
            if i in dispatched and (free or abs(part(moved)) > slack):
                low, high = rules[f"min_{key}"][row], rules[f"max_{key}"][row]
                own.append(Span(key, unit, part(kva), low, high, slack))
        if own and abs(kva) > slack:
            own.append(
                Span("pf", "", abs(kva.real / abs(kva)), min_pf[row], np.nan, slack / abs(kva))
            )
        spans += [(devices.name[i], span) for span in own]
    return spans
