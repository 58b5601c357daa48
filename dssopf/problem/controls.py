"""What the optimiser may change, and within which bounds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dssopf.errors import InputError, listing
from dssopf.network.arrays import GROUND, Bools, Complexes, Floats, Frozen, Ints
from dssopf.network.devices import Devices
from dssopf.network.dispatch import Dispatch, State
from dssopf.network.grid import Grid
from dssopf.network.nodes import DEAD
from dssopf.network.undervoltage import output_share
from dssopf.problem.study import Study, matching, or_else

# Bounds this close, relative to the unit's size, leave nothing to choose.
FIXED_WIDTH = 1e-9


@dataclass(frozen=True, eq=False)
class Controls(Frozen):
    """A row for each device that is given a constant power. Power is positive when injected.

    While a device is on: its bounds hold, P² + Q² ≤ rated_kva², and |Q| ≤ kvar_per_kw·P.
    A quantity that is not a control has equal bounds. `problem.capability` has the limits of a
    unit that are not convex.
    """

    names: tuple[str, ...]  # the controls in force: "p", "q", "taps", ...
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
    taps: tuple[tuple[str, ...], ...]  # groups of regulators that share one position
    caps: tuple[str, ...]  # banks whose number of steps in service is chosen

    def __len__(self) -> int:
        return len(self.device)

    @property
    def discrete(self) -> tuple[str, ...]:
        """The discrete controls that have something to move."""
        present = {"taps": self.taps, "caps": self.caps, "commit": self.commit.any()}
        return tuple(name for name, any_ in present.items() if any_)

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

    def positions(self, grid: Grid, dispatch: Dispatch) -> Floats:
        """Each tap group's position, then each bank's steps in service, under a dispatch."""
        leaders = (grid.regulators[group[0]] for group in self.taps)
        taps = [
            regulator.position(dispatch.taps.get(regulator.name, regulator.tap))
            for regulator in leaders
        ]
        steps = [sum(dispatch.states.get(name, grid.capacitors[name].states)) for name in self.caps]
        return np.array([*taps, *steps], float)

    def nearest(self, kva: Complexes) -> Complexes:
        """Setpoints inside the capability, and close to these."""
        least_kvar = abs(np.clip(0, self.min_kvar, self.max_kvar))
        limited = np.isfinite(self.kvar_per_kw)
        slope = np.where(limited, abs(self.kvar_per_kw), 1.0)
        way = np.copysign(1.0, self.kvar_per_kw)
        floor = np.where(limited, least_kvar / np.maximum(slope, 1e-12), -np.inf)
        kw = np.clip(way * np.maximum(way * kva.real, floor), self.min_kw, self.max_kw)
        room = np.minimum(_leg(self.rated_kva, kw), np.where(limited, slope * abs(kw), np.inf))
        return kw + 1j * np.clip(np.clip(kva.imag, -room, room), self.min_kvar, self.max_kvar)

    def fixed(self, on: Bools) -> "Controls":
        """The continuous controls that remain when every discrete choice is made."""
        keys = ("min_kw", "max_kw", "min_kvar", "max_kvar")
        bounds = {key: getattr(self, key) * on for key in keys}
        return replace(self, **bounds, commit=np.zeros(len(self), bool), taps=(), caps=())


def _leg(hypotenuse: Floats, other: Floats) -> Floats:
    return np.sqrt(np.maximum(hypotenuse**2 - other**2, 0))


def _kvar_limits_at(devices: Devices, at: Ints, kva: Complexes) -> tuple[Floats, Floats]:
    """The limits that a low power puts on the vars of units that are held there; else ±inf."""
    share = devices.var_share(at, kva.real)
    least, most = np.full(len(at), -np.inf), np.full(len(at), np.inf)
    low = share < 1
    least[low] = np.minimum(share[low] * devices.min_kvar[at[low]], kva.imag[low])
    most[low] = np.maximum(share[low] * devices.max_kvar[at[low]], kva.imag[low])
    return least, most


def control_names(grid: Grid, study: Study) -> tuple[str, ...]:
    if study.control is not None:
        return tuple(dict.fromkeys(name for name in study.control if name != "none"))
    if not (grid.devices.is_unit & grid.devices.live).any():
        return ("taps", "caps")
    if study.objective != "losses":
        return ("p", "q")
    stores = (grid.devices.kind == "storage") & grid.devices.live
    return ("q", "storage") if study.hours is not None and stores.any() else ("q",)


def make_controls(
    grid: Grid, base: State, study: Study, rules: dict[str, Floats], switchable: Bools
) -> tuple[Controls, list[str]]:
    """`rules` holds the study's unit rules by device, and `switchable` its choice by element."""
    devices, names = grid.devices, control_names(grid, study)
    # A leg on a dead conductor cannot hold a constant power.
    dead = np.append(grid.nodes.role == DEAD, False)
    cut = np.bincount(devices.phase_device, dead[devices.phase_start] | dead[devices.phase_end])
    allowed = devices.live & (rules["control"] != 0)
    allowed[np.flatnonzero(cut)] = False
    allowed[[devices.index[name] for name in grid.earthing_units]] = False
    caps = [name for name, bank in grid.capacitors.items() if switchable[bank.element]]
    caps = [name for name in caps if devices.live[devices.index[name]]]
    store = allowed & (devices.kind == "storage") & ("storage" in names)
    unit = store | (allowed & devices.is_unit & bool({"p", "q", "commit"} & set(names)))
    load = allowed & (devices.kind == "load") & ("loads" in names)
    bank = (
        allowed
        & np.isin(np.arange(len(devices)), [devices.index[n] for n in caps])
        & ("capvars" in names)
    )
    # Constant vars cannot hold the star point of an unearthed bank.
    starless = ~devices.delta[devices.phase_device] & (devices.phase_end != GROUND)
    starless &= ~np.isin(devices.phase_end, grid.elements.node[grid.elements.series_ports])
    bank[devices.phase_device[starless]] = False
    # No formulation follows these units' own regulation, so they keep their base-state power.
    held = devices.active & (np.isfinite(devices.target_volts) | devices.balanced)
    at = np.flatnonzero(unit | load | bank | held)
    unit, store, load, bank = unit[at], store[at], load[at], bank[at]

    nominal, delivered = devices.kva[at], base.device_kva[at]
    on_nominal = abs(delivered - nominal) <= 1e-6 * abs(nominal)
    # A unit under its vminpu regains its nominal power as the voltage recovers.
    recovers = output_share(devices, base.volts)[at] < 1
    now = np.where(on_nominal | load | recovers, nominal, delivered)
    # Outside its band a unit can deliver more than it has; a constant power cannot.
    capable = np.clip(
        now.real,
        np.minimum(devices.min_kw[at], nominal.real),
        np.maximum(devices.max_kw[at], nominal.real),
    )
    over = unit & (capable != now.real)
    now = np.where(over, nominal, now)
    notes = (
        [
            f"over-delivering outside their band, and so taken at nominal power: "
            f"{listing(devices.name[at[over]])}"
        ]
        if over.any()
        else []
    )

    free_kw = (unit & ("p" in names)) | store | load
    free_kvar = (unit & ("q" in names)) | load | bank
    least = study.min_load_share * nominal
    sign = devices.table_sign[at]
    bounds = {}
    for key, part, free in (("kw", np.real, free_kw), ("kvar", np.imag, free_kvar)):
        low, high = getattr(devices, f"min_{key}")[at], getattr(devices, f"max_{key}")[at]
        low, high = np.minimum(low, high), np.maximum(low, high)
        ruled_low, ruled_high = sign * rules[f"min_{key}"][at], sign * rules[f"max_{key}"][at]
        ruled_low, ruled_high = np.where(load, [ruled_high, ruled_low], [ruled_low, ruled_high])
        low = np.where(
            load,
            or_else(ruled_low, np.minimum(part(least), part(nominal))),
            np.fmax(low, ruled_low),
        )
        high = np.where(
            load,
            or_else(ruled_high, np.maximum(part(least), part(nominal))),
            np.fmin(high, ruled_high),
        )
        bounds[key] = np.where(free, low, part(now)), np.where(free, high, part(now))
    (min_kw, max_kw), (min_kvar, max_kvar) = bounds["kw"], bounds["kvar"]
    least_kvar, most_kvar = _kvar_limits_at(devices, at, now)
    min_kvar = np.where(free_kvar & ~free_kw, np.maximum(min_kvar, least_kvar), min_kvar)
    max_kvar = np.where(free_kvar & ~free_kw, np.minimum(max_kvar, most_kvar), max_kvar)

    # A generator's kVA limits nothing in the engine, so what is held may already lie outside it.
    rated = np.maximum(devices.rated_kva[at], np.hypot(now.real * ~free_kw, now.imag * ~free_kvar))
    kvar_room = _leg(rated, np.clip(0, min_kw, max_kw))
    kw_room = _leg(rated, np.clip(0, min_kvar, max_kvar))
    pf = or_else(rules["min_pf"][at], np.where(unit, study.min_pf or np.nan, np.nan))
    slope = or_else(np.tan(np.arccos(pf)), np.inf)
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
    controls = Controls(
        names=names,
        device=at,
        min_kw=np.minimum(min_kw, max_kw),
        max_kw=max_kw,
        min_kvar=np.minimum(min_kvar, max_kvar),
        max_kvar=max_kvar,
        rated_kva=rated,
        kvar_per_kw=np.where(limited & free_kw & ~two_way, np.where(draws, -slope, slope), np.inf),
        two_way_kvar_per_kw=np.where(two_way, slope, np.inf),
        base_kva=now,
        commit=unit
        & ("commit" in names)
        & ((devices.kind[at] == "generator") | (rules["min_kw"][at] > 0)),
        taps=_tap_groups(grid, study, switchable) if "taps" in names else (),
        caps=tuple(caps) if "caps" in names else (),
    )
    moves = {"p": unit, "q": unit, "storage": store, "loads": load, "capvars": bank}
    moves["commit"] = controls.commit
    idle = [n for n in names if not (moves[n].any() if n in moves else getattr(controls, n))]
    return controls, notes + [
        f"the feeder has nothing for control {', '.join(idle)} to move"
    ] * bool(idle)


def _tap_groups(grid: Grid, study: Study, switchable: Bools) -> tuple[tuple[str, ...], ...]:
    elements, solved = grid.elements, np.append(grid.nodes.solved, False)
    every = np.array(list(grid.regulators), object)
    free = [
        name
        for name, regulator in grid.regulators.items()
        if switchable[regulator.element]
        and solved[elements.node[elements.ports(regulator.element)]].any()
    ]
    groups: list[tuple[str, ...]] = []
    for gang in filter(None, study.gangs):
        group = tuple(
            dict.fromkeys(every[i] for name in gang for i in matching(name, every, "gangs"))
        )
        if not set(group) <= set(free):
            raise InputError(
                "bad_setting", f"gangs: {listing(group)} must each be free, and in one gang"
            )
        if len({grid.regulators[name].positions for name in group}) > 1:
            raise InputError(
                "bad_setting", f"gangs: {listing(group)} differ in their number of taps"
            )
        groups.append(group)
        free = [name for name in free if name not in group]
    return (*groups, *((name,) for name in free))
