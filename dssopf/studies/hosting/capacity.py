"""The hosting capacity of buses at one moment."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from dssopf.errors import InputError, SolverError
from dssopf.network.arrays import Floats, Ints, Texts
from dssopf.network.grid import Grid
from dssopf.powerflow.deviations import Deviations
from dssopf.powerflow.equations import Equations, Injection
from dssopf.powerflow.inverter_curves import loop_gain
from dssopf.powerflow.settling import FactorCache, settle
from dssopf.powerflow.solver import Flow, find_volts, newton, solve_flow
from dssopf.studies.hosting import stepping
from dssopf.studies.hosting.direct import CAPPED, JUMP_MARGIN, UNDECIDED, DirectSolver
from dssopf.studies.hosting.stepping import Point
from dssopf.studies.hosting.unit import UNIT_NAME, Connections, with_unit
from dssopf.studies.planning.criteria import MAX_KW, NO_CONVERGENCE, Inequalities, PlanningCriteria

NO_RETURN_PATH = "no_return_path"  # a lone phase of an ungrounded zone
CONTROLLERS_HUNT = "controllers_hunt"
BLOCK_ENTRIES = 200_000  # nodes times buses that are solved together
BLOCK_BUSES = 8, 64


@dataclass(frozen=True)
class Capacities:
    """One entry for each bus."""

    bus: Ints
    kw: Floats
    limit: Texts  # what binds: "vmax", "current", "max_kw", "no_convergence", ...
    where: Texts  # the node or element at which it does, or ""

    @classmethod
    def joined(cls, parts: Sequence["Capacities"]) -> "Capacities":
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def take(self, which: Ints) -> "Capacities":
        return Capacities(*(getattr(self, field.name)[which] for field in fields(self)))


def least_over_steps(steps: Sequence[Capacities]) -> tuple[Capacities, Ints]:
    """Each bus's least capacity, and the first step that has it. All steps hold the same buses."""
    step = np.array([found.kw for found in steps]).argmin(axis=0)
    return Capacities.joined(steps).take(step * len(step) + np.arange(len(step))), step


@dataclass(frozen=True)
class HostingProblem:
    """One moment of a hosting study. It can be pickled, and factorises on first use.

    Parameters
    ----------
    criteria
        The grid in its base state, and the limits.
    kva_per_kw
        What the unit injects for each kW of its size; see `injected_kva_per_kw`.
    max_kw
        The largest size to consider.
    active
        Whether the feeder's controllers answer the unit, each time from the base state.
    """

    criteria: PlanningCriteria
    kva_per_kw: complex
    max_kw: float
    active: bool = False

    def __post_init__(self) -> None:
        change_pct = self.criteria.max_voltage_change_pct
        if not 0 < self.max_kw < np.inf:
            raise InputError("bad_setting", "max_kw must be finite and above 0")
        if change_pct is not None and not change_pct > 0:
            raise InputError("bad_setting", "max_voltage_change_pct must be above 0")
        if self.active:
            self.grid.controllers.require_supported()

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # no caches

    @property
    def grid(self) -> Grid:
        return self.criteria.grid

    @cached_property
    def base(self) -> Flow:
        return solve_flow(self.grid)

    @cached_property
    def connections(self) -> Connections:
        return Connections.of(self.grid, self.base.volts)

    @cached_property
    def loop_gain(self) -> float | None:
        """That of the inverters' curves, if they act, which a replay needs in order to converge."""
        units = self.grid.controllers.inverters
        return loop_gain(self.base, units) if self.active and units else None

    @cached_property
    def _inequalities(self) -> Inequalities:
        return self.criteria.inequalities(self.base.state)

    @cached_property
    def _resting(self) -> Flow:
        """The power flow at size 0. Controllers that the script held may move at once."""
        return settle(self.grid, volts=self.base.volts).flow if self.active else self.base

    @cached_property
    def _resting_inequalities(self) -> Inequalities:
        if not self.active:
            return self._inequalities
        return self._switched_inequalities(self._resting.equations.grid)

    @cached_property
    def _base_excess(self) -> Floats:
        return self._resting_inequalities.excess(self._resting.volts)

    @cached_property
    def _headroom(self) -> Floats:
        return self._resting_inequalities.allowance(self._resting.volts) - self._base_excess

    @cached_property
    def _direct(self) -> DirectSolver:
        deviations = Deviations(self.base)
        return DirectSolver(deviations, self._inequalities, self._headroom, self.connections)

    @cached_property
    def _factors(self) -> FactorCache:
        return FactorCache()

    @cached_property
    def _at_rest(self) -> Point:
        return self._point(0.0, self._resting)

    @cached_property
    def _is_regulated(self) -> bool:
        """Whether something answers the unit that the Jacobian does not hold."""
        devices = self.grid.devices
        return bool(
            (self.active and self.grid.controllers)
            or np.isfinite(devices.target_volts[devices.active]).any()
        )

    def capacities(self, buses: Ints) -> Capacities:
        """The capacity of each of these live buses. None depends on the others in the list."""
        buses, names = np.asarray(buses, int), self._inequalities
        kw = np.zeros(len(buses))
        limit, where = (np.full(len(buses), text, object) for text in (NO_RETURN_PATH, ""))
        connected = np.flatnonzero(self.connections.count[buses])
        if (self._headroom <= 0).any():  # the base state breaks a limit that is not tolerated
            worst = self._base_excess.argmax()
            limit[connected], where[connected] = names.limit[worst], names.where[worst]
            return Capacities(buses, kw, limit, where)

        binding = np.full(len(buses), UNDECIDED)
        size = int(np.clip(BLOCK_ENTRIES // len(self.grid.nodes), *BLOCK_BUSES))
        for first in () if self._is_regulated else range(0, len(connected), size):
            block = connected[first : first + size]
            kw[block], binding[block] = self._direct.capacities(
                buses[block], self.kva_per_kw, self.max_kw
            )
        bound = binding >= 0
        limit[bound], where[bound] = names.limit[binding[bound]], names.where[binding[bound]]
        limit[binding == CAPPED] = MAX_KW
        for i in connected[binding[connected] == UNDECIDED]:
            kw[i], limit[i], where[i] = self.by_stepping(int(buses[i]))
        return Capacities(buses, kw, limit, where)

    def by_stepping(self, bus: int) -> tuple[float, str, str]:
        """One bus's capacity, limit and element, from full power flows at rising sizes."""
        slopes = self._direct.tangents(np.array([bus]), self.kva_per_kw)[:, 0]
        first_kw = min(0.25 / max(abs(slopes).max(initial=0), 1e-12), self.max_kw / 4)
        flow_at = self._flows(bus)

        def solve(kw: float, below: Point) -> Point:
            try:
                return self._point(kw, flow_at(kw, below))
            except SolverError as fault:
                return Point(kw, fault=fault.code)

        low, high = stepping.first_violation(solve, self._at_rest, slopes, first_kw, self.max_kw)
        if high is None:
            return self.max_kw, MAX_KW, ""
        kw, controllers = low.kw, len(self.grid.regulators) + len(self.grid.capacitors)
        if high.shares is None or high.settings[controllers:] != low.settings[controllers:]:
            kw *= 1 - JUMP_MARGIN
        elif high.settings != low.settings:  # clear of where rounding decides a controller's move
            kw *= 1 - stepping.RESOLUTION
        if high.shares is None:
            return kw, CONTROLLERS_HUNT if high.fault == CONTROLLERS_HUNT else NO_CONVERGENCE, ""
        worst = ((high.shares - 1) * self._headroom).argmax()
        return kw, self._inequalities.limit[worst], self._inequalities.where[worst]

    def _flows(self, bus: int) -> Callable[[float, Point], Flow]:
        """The power flow with a unit of any size at this bus."""
        grid = with_unit(self.grid, self.connections, bus, 0j)
        unit = len(grid.devices) - 1
        equations = Equations(grid, self.base.equations)
        va_per_kw = (
            (grid.device_phases.device == unit) * 1e3 * self.kva_per_kw / grid.devices.phases[unit]
        )

        def regulated(kw: float, below: Point) -> Flow:
            sized = with_unit(self.grid, self.connections, bus, kw * self.kva_per_kw)
            if self.active:
                return settle(sized, volts=self.base.volts, cache=self._factors).flow
            return solve_flow(sized, self.base.volts)

        def fixed(kw: float, below: Point) -> Flow:
            injection = Injection(kw * va_per_kw)
            assert below.volts_pu is not None
            start = below.volts_pu * grid.nodes.base_volts
            if self.has_jumps:  # Newton's method can cycle about a jump
                return Flow(equations, injection, find_volts(equations, injection, start))
            with np.errstate(all="ignore"):
                volts = newton(equations, injection, start)
            if volts is None:
                raise SolverError("no_convergence", "dssopf's power flow does not converge")
            return Flow(equations, injection, volts)

        return regulated if self._is_regulated else fixed

    @property
    def has_jumps(self) -> bool:
        """Whether some device's power is discontinuous in its voltage."""
        return len(self._jumps[0]) > 0

    @cached_property
    def _jumps(self) -> tuple[Ints, Floats]:
        """Each device phase whose power is discontinuous, with the voltage at which it is."""
        device_phases = self.grid.device_phases
        device_phase, edge = np.nonzero(
            device_phases.load_models.jumps & (device_phases.load_models.edges_pu > 0)
        )
        return device_phase, device_phases.load_models.edges_pu[
            device_phase, edge
        ] * device_phases.base_volts[device_phase]

    def _point(self, kw: float, flow: Flow) -> Point:
        grid, (device_phase, edge_volts) = flow.equations.grid, self._jumps
        inequalities = self._inequalities
        if self._is_regulated:
            inequalities = self._switched_inequalities(grid)
        shares = (inequalities.excess(flow.volts) - self._base_excess) / self._headroom
        settings: list[Hashable] = [regulator.tap for regulator in grid.regulators.values()]
        settings += [bank.states for bank in grid.capacitors.values()]
        settings += (
            abs(self.grid.device_phases.sense @ flow.volts)[device_phase] > edge_volts
        ).tolist()
        return Point(kw, shares, flow.volts / grid.nodes.base_volts, tuple(settings))

    def _switched_inequalities(self, grid: Grid) -> Inequalities:
        """The limits once the controllers have acted.

        A transformer's current depends on its tap. The voltage change on a trip is measured with
        taps, banks and inverters as they then stand, since no controller is as quick as the trip.
        """
        criteria = replace(self.criteria, grid=grid)
        if criteria.max_voltage_change_pct is not None and self.active:
            unit = np.flatnonzero(grid.devices.name == UNIT_NAME)
            without = grid.with_devices(grid.devices.forced(unit, 0j * unit))
            return criteria.inequalities(
                self.base.state, solve_flow(without, self.base.volts).state
            )
        reads_currents = "current" in criteria.limits.by_kind or criteria.no_reverse_flow
        if reads_currents and not grid.has_network_of(self.grid):
            return criteria.inequalities(self.base.state)
        return self._inequalities
