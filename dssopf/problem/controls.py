"""What the optimiser may change, and within which bounds."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dssopf.controls import registry
from dssopf.controls.base import DiscreteControl, IntegerVariable, PowerControl
from dssopf.errors import InputError, listing
from dssopf.network.arrays import GROUND, Bools, Complexes, Floats, Frozen, Ints, changed
from dssopf.network.devices import Devices
from dssopf.network.dispatch import Dispatch, Settings, State
from dssopf.network.grid import Grid
from dssopf.network.nodes import DEAD
from dssopf.network.undervoltage import output_share
from dssopf.problem.study import Study, UnitRule, or_else, ruled

# Bounds this close, relative to the unit's size, leave nothing to choose.
FIXED_WIDTH = 1e-9


@dataclass(frozen=True, eq=False)
class Controls(Frozen):
    """The study's decisions: integer variables, and a row for each device with a setpoint.

    Power is positive when injected. While a device is on, its bounds hold, P² + Q² ≤ rated_kva²,
    and |Q| ≤ kvar_per_kw·P. A quantity that is not a control has equal bounds. The limits of a
    unit that are not convex are in `problem.capability`.
    """

    names: tuple[str, ...]  # of the controls in force
    device: Ints
    min_kw: Floats
    max_kw: Floats
    min_kvar: Floats
    max_kvar: Floats
    rated_kva: Floats
    kvar_per_kw: Floats  # inf where the power factor is free, or already in the bounds; < 0 to draw
    two_way_kvar_per_kw: Floats  # |Q| ≤ this·|P| for a unit that can give and draw; else inf
    base_kva: Complexes  # as in the base state
    commit: Bools  # may also be off, with P = Q = 0
    integers: tuple[IntegerVariable, ...]  # of the discrete controls

    def __len__(self) -> int:
        return len(self.device)

    @property
    def discrete(self) -> tuple[str, ...]:
        """The discrete controls that have something to move."""
        names = [variable.control.name for variable in self.integers]
        if self.commit.any():
            names += [c.name for c in registry.of_kind(PowerControl, self.names) if c.switches_off]
        return tuple(dict.fromkeys(names))

    @cached_property
    def is_fixed(self) -> Bools:
        """(2, rows): where kW, and where kvar, has nothing to choose."""
        widths = np.array([self.max_kw - self.min_kw, self.max_kvar - self.min_kvar])
        return widths <= FIXED_WIDTH * self.size_kva

    @cached_property
    def kva_limited(self) -> Ints:
        """The rows whose kVA circle cuts into their bounds."""
        kw, kvar = np.maximum(
            np.abs([self.min_kw, self.min_kvar]), np.abs([self.max_kw, self.max_kvar])
        )
        return np.flatnonzero(~self.is_fixed.any(axis=0) & (np.hypot(kw, kvar) > self.rated_kva))

    @cached_property
    def pf_limited(self) -> Ints:
        """The rows whose power factor cuts into their bounds."""
        return np.flatnonzero(~self.is_fixed[0] & np.isfinite(self.kvar_per_kw))

    @cached_property
    def size_kva(self) -> Floats:
        """A positive scale for each device's power."""
        size = np.max(np.abs([self.min_kw, self.max_kw, self.min_kvar, self.max_kvar]), axis=0)
        return np.where(size > 0, size, 1.0)

    def positions(self, grid: Grid, dispatch: Dispatch) -> Ints:
        """The whole position of each integer variable under a dispatch, even if out of range."""
        found = []
        for control, (element, *_), _ in self.integers:
            setting = dispatch.settings.get(control, {}).get(element)
            if setting is None:
                setting = control.present(grid, element)
            found.append(round(control.position(grid, element, setting)))
        return np.array(found, int)

    @cached_property
    def position_bounds(self) -> Ints:
        """(2, integer variables): the lowest position of each, and the highest."""
        return np.array([[v.positions[end] for v in self.integers] for end in (0, -1)], int)

    def settings(self, grid: Grid, positions: Ints | None = None) -> Settings:
        """The settings at a position of each integer variable; by default, the grid's own."""
        found: dict[DiscreteControl, dict[str, Any]] = {}
        for i, (control, elements, _) in enumerate(self.integers):
            for element in elements:
                found.setdefault(control, {})[element] = (
                    control.present(grid, element)
                    if positions is None
                    else control.setting(grid, element, int(positions[i]))
                )
        return found

    def nearest(self, kva: Complexes) -> Complexes:
        """Setpoints inside the capability, and close to these."""
        least_kvar = abs(np.clip(0, self.min_kvar, self.max_kvar))
        limited = np.isfinite(self.kvar_per_kw)
        slope = np.where(limited, abs(self.kvar_per_kw), 1.0)
        way = np.copysign(1.0, self.kvar_per_kw)
        floor = np.where(limited, least_kvar / np.maximum(slope, 1e-12), -np.inf)
        kw = np.clip(way * np.maximum(way * kva.real, floor), self.min_kw, self.max_kw)
        room = np.minimum(_room(self.rated_kva, kw), np.where(limited, slope * abs(kw), np.inf))
        return kw + 1j * np.clip(np.clip(kva.imag, -room, room), self.min_kvar, self.max_kvar)

    def fixed(self, settings: Settings, on: Bools | None = None) -> "Controls":
        """The decisions that remain once these settings are made, and each row is on or off."""
        free = tuple(v for v in self.integers if v.elements[0] not in settings.get(v.control, ()))
        if on is None:
            return replace(self, integers=free)
        keys = ("min_kw", "max_kw", "min_kvar", "max_kvar")
        bounds = {key: getattr(self, key) * on for key in keys}
        return replace(self, **bounds, commit=np.zeros(len(self), bool), integers=free)


def _room(rated_kva: Floats, used: Floats) -> Floats:
    """The kvar that a rating leaves beside some kW, or the kW beside some kvar."""
    return np.sqrt(np.maximum(rated_kva**2 - used**2, 0))


def _kvar_limits_at(devices: Devices, at: Ints, kva: Complexes) -> tuple[Floats, Floats]:
    """The limits that a low power puts on the vars of units that are held there; else ±inf."""
    share = devices.var_share(at, kva.real)
    least, most = np.full(len(at), -np.inf), np.full(len(at), np.inf)
    low = share < 1
    least[low] = np.minimum(share[low] * devices.min_kvar[at[low]], kva.imag[low])
    most[low] = np.maximum(share[low] * devices.max_kvar[at[low]], kva.imag[low])
    return least, most


def control_names(grid: Grid, study: Study) -> tuple[str, ...]:
    """The study's controls, or the default ones for its objective and its feeder."""
    if study.control is not None:
        return tuple(dict.fromkeys(name for name in study.control if name != "none"))
    if study.switches or study.max_switch_moves is not None or study.objective == "unserved":
        return ("switches",)
    if not (grid.devices.is_unit & grid.devices.live).any():
        if study.controllers == "active":
            return ("vreg",) if grid.controllers.regulators else ("caps",)
        return ("taps", "caps")
    if study.objective != "losses":
        return ("p", "q")
    stores = (grid.devices.kind == "storage") & grid.devices.live
    return ("q", "storage") if study.hours is not None and stores.any() else ("q",)


def takes_unit_rules(grid: Grid, study: Study) -> Bools:
    """The devices that the study's `units` may name: units, and loads if they are a control."""
    controls = registry.of_kind(PowerControl, study.control or ())
    has_loads = any("load" in control.classes for control in controls)
    return grid.devices.is_unit | ((grid.devices.kind == "load") & has_loads)


def unit_rules(grid: Grid, study: Study) -> dict[str, Floats]:
    """Each key of the study's `units` by device, or NaN. Phases share their device's bounds."""
    devices, rules = grid.devices, {}
    nameable = takes_unit_rules(grid, study) & ~devices.is_part
    shares = np.where(devices.is_part, devices.phases[devices.whole], 1)
    for key, values in ruled(study.units, UnitRule, devices.name[nameable], "units").items():
        by_device = changed(np.full(len(devices), np.nan), nameable, values)[devices.whole]
        rules[key] = by_device / shares if key.endswith(("_kw", "_kvar")) else by_device
    return rules


def make_controls(
    grid: Grid, base: State, study: Study, rules: dict[str, Floats], switchable: Bools
) -> tuple[Controls, list[str]]:
    """The decisions of a study, with notes for its user.

    `rules` holds the study's `units` by device, and `switchable` marks the elements that may move.
    """
    devices, names = grid.devices, control_names(grid, study)
    allowed, idle = dispatchable(grid) & (rules["control"] != 0), set(names)
    chosen, commit = np.zeros((2, len(devices)), bool)
    bounds = np.full((2, 2, len(devices)), np.nan)  # kW and kvar; least and most; NaN if not free
    for control in registry.of_kind(PowerControl, names):
        own = allowed & control.devices(grid, switchable)
        may_be_off = own & control.may_be_off(grid, rules)
        chosen, commit = chosen | own, commit | may_be_off
        for i, part in enumerate(("kw", "kvar")):
            if part in control.frees:
                bounds[i] = np.where(own, control.bounds(grid, study, rules, part), bounds[i])
        if (own if control.frees else may_be_off).any():
            idle.discard(control.name)
    integers = _integer_variables(grid, study, names, switchable)
    idle -= {variable.control.name for variable in integers}

    # No formulation follows these units' own regulation, so they keep their base-state power.
    held = devices.active & (np.isfinite(devices.target_volts) | devices.balanced)
    at = np.flatnonzero(chosen | held)
    unit = (chosen & devices.is_unit)[at]
    now, notes = _base_setpoints(devices, base, at, unit)
    min_pf = or_else(rules["min_pf"][at], np.where(unit, study.min_pf or np.nan, np.nan))
    limits = _within_ratings(devices, at, now, bounds[:, :, at], min_pf)
    if idle:
        unused = ", ".join(name for name in names if name in idle)
        notes.append(f"the feeder has nothing for control {unused} to move")
    return Controls(names, at, **limits, base_kva=now, commit=commit[at], integers=integers), notes


def dispatchable(grid: Grid) -> Bools:
    """The devices that can hold a constant power: live on every phase, and not a zone's earth."""
    devices, dead = grid.devices, np.append(grid.nodes.role == DEAD, False)
    able = devices.live.copy()
    able[devices.phase_device[dead[devices.phase_start] | dead[devices.phase_end]]] = False
    able[[devices.index[name] for name in grid.earthing_units + grid.weakly_supplied]] = False
    return able


def _integer_variables(
    grid: Grid, study: Study, names: tuple[str, ...], switchable: Bools
) -> tuple[IntegerVariable, ...]:
    variables = []
    for control in registry.of_kind(DiscreteControl, names):
        free = [name for name in control.elements(grid) if _may_move(grid, name, switchable)]
        for group in control.groups(grid, study, free):
            positions = control.allowed_positions(grid, study, group[0])
            if not isinstance(positions, range) or positions.step != 1 or not positions:
                message = f"control {control.name} must give a range in steps of 1, not {positions}"
                raise InputError("bad_setting", message)
            variables.append(IntegerVariable(control, group, positions))
    return tuple(variables)


def _may_move(grid: Grid, name: str, switchable: Bools) -> bool:
    """Whether an element is live, and the study lets it move."""
    element = grid.elements.index.get(name)
    if element is None:  # not part of the network, as a RegControl is not
        return True
    if name in grid.devices.index:
        return switchable[element] and grid.devices.live[grid.devices.index[name]]
    nodes = grid.elements.node[grid.elements.ports(element)]
    return switchable[element] and grid.nodes.solved[nodes[nodes != GROUND]].any()


def _base_setpoints(
    devices: Devices, base: State, at: Ints, unit: Bools
) -> tuple[Complexes, list[str]]:
    """The constant power that stands for each device's base state, with notes."""
    nominal, delivered = devices.kva[at], base.device_kva[at]
    on_nominal = abs(delivered - nominal) <= 1e-6 * abs(nominal)
    # A unit under its vminpu regains its nominal power as the voltage recovers.
    recovers = output_share(devices, base.volts)[at] < 1
    now = np.where(on_nominal | (devices.kind[at] == "load") | recovers, nominal, delivered)
    # Outside vminpu to vmaxpu a unit can deliver more than it has; a constant power cannot.
    least_kw = np.minimum(devices.min_kw[at], nominal.real)
    most_kw = np.maximum(devices.max_kw[at], nominal.real)
    over = unit & ((now.real < least_kw) | (now.real > most_kw))
    if not over.any():
        return now, []
    names = listing(devices.name[at[over]])
    note = f"above nominal power outside their voltage band, so taken at nominal: {names}"
    return np.where(over, nominal, now), [note]


def _within_ratings(
    devices: Devices, at: Ints, now: Complexes, bounds: Floats, min_pf: Floats
) -> dict[str, Floats]:
    """The limits in `Controls`: the bounds, narrowed by each kVA rating and power factor."""
    free_kw, free_kvar = ~np.isnan(bounds[:, 0])
    min_kw, max_kw = np.where(free_kw, bounds[0], now.real)
    min_kvar, max_kvar = np.where(free_kvar, bounds[1], now.imag)
    least_kvar, most_kvar = _kvar_limits_at(devices, at, now)
    min_kvar = np.where(free_kvar & ~free_kw, np.maximum(min_kvar, least_kvar), min_kvar)
    max_kvar = np.where(free_kvar & ~free_kw, np.minimum(max_kvar, most_kvar), max_kvar)

    # A generator's kVA limits nothing in the engine, so what is held may already lie outside it.
    rated = np.maximum(devices.rated_kva[at], np.hypot(now.real * ~free_kw, now.imag * ~free_kvar))
    kvar_room = _room(rated, np.clip(0, min_kw, max_kw))
    kw_room = _room(rated, np.clip(0, min_kvar, max_kvar))
    slope = or_else(np.tan(np.arccos(min_pf)), np.inf)
    limited = np.isfinite(slope) & (free_kw | free_kvar)
    draws = limited & free_kw & (min_kw < 0)
    two_way, top_kw = draws & (max_kw > 0), np.maximum(abs(min_kw), abs(max_kw))
    kvar_room[limited] = np.minimum(kvar_room[limited], slope[limited] * top_kw[limited])
    min_kw, max_kw = np.where(
        free_kw, [np.maximum(min_kw, -kw_room), np.minimum(max_kw, kw_room)], [min_kw, max_kw]
    )
    min_kvar, max_kvar = np.where(
        free_kvar,
        [np.maximum(min_kvar, -kvar_room), np.minimum(max_kvar, kvar_room)],
        [min_kvar, max_kvar],
    )

    slack = 1e-7 * np.maximum(abs(now), 1)
    empty = (min_kw > max_kw + slack) | (min_kvar > max_kvar + slack)
    empty |= limited & (abs(np.clip(0, min_kvar, max_kvar)) > kvar_room + slack)
    if empty.any():
        message = f"no setpoint meets the ratings and bounds of {listing(devices.name[at[empty]])}"
        raise InputError("empty_bounds", message)
    one_way = limited & free_kw & ~two_way
    return {
        "min_kw": np.minimum(min_kw, max_kw),
        "max_kw": max_kw,
        "min_kvar": np.minimum(min_kvar, max_kvar),
        "max_kvar": max_kvar,
        "rated_kva": rated,
        "kvar_per_kw": np.where(one_way, np.where(draws, -slope, slope), np.inf),
        "two_way_kvar_per_kw": np.where(two_way, slope, np.inf),
    }
