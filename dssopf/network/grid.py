"""The whole electrical model of a feeder."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import (
    GROUND,
    Complexes,
    Floats,
    Frozen,
    Ints,
    Sparse,
    sum_by,
    with_ground,
    with_ground_column,
)
from dssopf.network.controllers import NO_CONTROLLERS, Controllers
from dssopf.network.devices import Devices
from dssopf.network.dispatch import Dispatch, Settings, State
from dssopf.network.elements import Elements
from dssopf.network.load_models import LoadModels, device_load_models
from dssopf.network.nodes import Buses, Nodes
from dssopf.network.switching import Capacitor, Regulator

if TYPE_CHECKING:
    from dssopf.network.states import States
    from dssopf.network.switchgear import Switching

ROTATION = np.exp(2j * np.pi / 3)


@dataclass(frozen=True, eq=False)
class DevicePhases(Frozen):
    """The phases of the active devices. Each is a two-terminal branch, wye or delta connected.

    A device phase sees the voltage u = sense·V. It injects conj(s(|u|/base)/u) at `start`, and
    takes the same current from `end`.
    """

    device: Ints
    start: Ints
    end: Ints
    base_volts: Floats
    load_models: LoadModels
    incidence: Sparse  # V[start] − V[end]
    sense: Sparse  # the same matrix, unless some device senses the positive sequence only

    def __len__(self) -> int:
        return len(self.device)

    def amps(self, volts: Complexes) -> Complexes:
        """The current that each device phase injects."""
        u = self.sense @ volts + 1e-30  # a shorted device phase draws nothing, since s(0) is 0
        return np.conj(self.load_models.power_va(abs(u) / self.base_volts) / u)


@dataclass(frozen=True, eq=False)
class BaseSides(Frozen):
    """For each load whose power jumps at some voltage, the side that it is on in the base state.

    Near a jump the power flow can have two solutions, and which of them a feeder holds depends on
    its past. So the side is part of the state that is imported, as a tap position is.
    """

    grid: "Grid"  # the base state's
    piece: Ints  # by device phase; -1 where the load model has no jump


@dataclass(frozen=True, eq=False)
class Grid(Frozen):
    """Kirchhoff's current law for the feeder: admittance·V = injection + Σ device currents."""

    buses: Buses
    nodes: Nodes
    elements: Elements
    devices: Devices
    regulators: Mapping[str, Regulator]
    capacitors: Mapping[str, Capacitor]
    base_sides: BaseSides | None = None  # None if no load model has a jump
    earthing_units: tuple[str, ...] = ()  # units that are a zone's only earth, so not controllable
    weakly_supplied: tuple[str, ...] = ()  # cannot hold a constant power, so not controllable
    controllers: Controllers = NO_CONTROLLERS  # they act only in `powerflow.settling`
    switching: "Switching | None" = None  # set if a study has switches or an outage

    @cached_property
    def incidence(self) -> Sparse:
        """Picks each port's voltage from the nodes'."""
        node = self.elements.node
        return self.nodes.differences(node, np.full(len(node), GROUND), 1.0)

    @cached_property
    def port_admittance(self) -> Sparse:
        """Gives each port's current from the nodes' voltages, apart from sources' own terms."""
        return self.elements.blocks @ self.incidence

    def nodal(self, siemens: Complexes, diagonal: Floats | float = 0.0) -> Sparse:
        """Values laid out like the elements' blocks, summed into a matrix over the solved nodes."""
        elements, solved = self.elements, with_ground(self.nodes.solved, False)
        row, column = (elements.node[port] for port in elements.entry_ports)
        kept = solved[row] & solved[column] & (siemens != 0)
        every = np.arange(len(self.nodes))
        values = np.append(siemens[kept], diagonal + 0 * every)
        index = np.append(row[kept], every), np.append(column[kept], every)
        return sp.csr_array((values, index), shape=(len(every), len(every)))

    @cached_property
    def admittance(self) -> Sparse:
        """The nodal matrix of the linear elements. A node that is not solved gets a unit row."""
        return self.nodal(self.elements.siemens, 1.0 * ~self.nodes.solved)

    @cached_property
    def injection_amps(self) -> Complexes:
        """The sources' Norton currents, by node."""
        drawn = self.elements.amps(np.zeros(len(self.nodes)))
        return -(self.incidence.T @ drawn) * self.nodes.solved

    @cached_property
    def device_phases(self) -> DevicePhases:
        devices = self.devices
        kept = devices.active[devices.phase_device]
        device, start, end = (
            devices.phase_device[kept],
            devices.phase_start[kept],
            devices.phase_end[kept],
        )
        incidence = sense = self.nodes.differences(start, end, 1.0)
        balanced = np.flatnonzero((devices.balanced & (devices.phases == 3))[device])
        if len(balanced):
            mix = sp.eye_array(len(device), dtype=complex, format="lil")
            sequence = ROTATION ** -np.arange(3)
            for device_phases in balanced.reshape(-1, 3):
                mix[np.ix_(device_phases, device_phases)] = np.outer(sequence, sequence.conj()) / 3
            sense = sp.csr_array(mix) @ incidence
        load_models = device_load_models(devices).take(device)
        return DevicePhases(
            device, start, end, devices.base_volts[device], load_models, incidence, sense
        )

    def state(self, volts: Complexes, phase_amps: Complexes | None = None) -> State:
        """The state at these voltages. Device currents follow their load models by default."""
        elements, device_phases = self.elements, self.device_phases
        amps = elements.amps(volts)
        kva = with_ground(volts)[elements.node] * amps.conj() / 1e3
        phase_amps = device_phases.amps(volts) if phase_amps is None else phase_amps
        phase_kva = (device_phases.incidence @ volts) * phase_amps.conj() / 1e3
        return State(
            volts=volts,
            amps=amps,
            device_kva=sum_by(device_phases.device, phase_kva, len(self.devices)),
            losses_kw=float(kva[elements.series_ports].real.sum()),
            source_kva=complex(-kva[elements.source_ports].sum()),
        )

    def bank_kvar(self, state: "State | States") -> Floats:
        """By device, the vars that a capacitor bank's steps give in a state; 0 for the others."""
        elements, kvar = self.elements, np.zeros((*state.volts.shape[:-1], len(self.devices)))
        volts = with_ground_column(state.volts)
        for name, bank in self.capacitors.items():
            ports = elements.ports(bank.element)
            va = volts[..., elements.node[ports]] * state.amps[..., ports].conj()
            kvar[..., self.devices.index[name]] = -va.imag.sum(axis=-1) / 1e3
        return kvar

    def with_bank_output(self, state: State) -> "Grid":
        """The grid with each bank rated for what it gives in a state, if above its nameplate."""
        devices, kvar = self.devices, self.bank_kvar(state)
        above = (devices.kind == "capacitor") & (kvar > devices.max_kvar)
        if not above.any():
            return self
        ratings = {k: np.where(above, kvar, getattr(devices, k)) for k in ("max_kvar", "rated_kva")}
        return self.with_devices(replace(devices, **ratings))

    def has_network_of(self, other: "Grid") -> bool:
        """Whether the two have the same admittances between the same nodes."""
        ours, theirs = (
            (grid.elements.siemens, grid.elements.node, grid.elements.series, grid.nodes.solved)
            for grid in (self, other)
        )
        return all(a is b or np.array_equal(a, b) for a, b in zip(ours, theirs, strict=True))

    def with_base_sides(self, volts: Complexes) -> "Grid":
        """The same grid, which remembers the side of each jump that these voltages lie on."""
        device_phases = self.device_phases
        jumps = device_phases.load_models.jumps.any(axis=1)
        if not jumps.any():
            return self
        piece = device_phases.load_models.piece(
            abs(device_phases.sense @ volts) / device_phases.base_volts
        )
        other = replace(self, base_sides=BaseSides(self, np.where(jumps, piece, -1)))
        vars(other).update(vars(self) | vars(other))
        return other

    def with_devices(self, devices: Devices) -> "Grid":
        """The same linear network, whose matrices are shared, under other devices."""
        other = replace(self, devices=devices)
        for cache in ("incidence", "port_admittance", "admittance", "injection_amps"):
            if cache in vars(self):
                vars(other)[cache] = vars(self)[cache]
        return other

    def with_sources(self, emf_volts: Complexes, fixed_amps: Complexes) -> "Grid":
        """The same grid, whose matrices are shared, with its sources at other levels."""
        elements = replace(self.elements, emf_volts=emf_volts, fixed_amps=fixed_amps)
        vars(elements).update(vars(self.elements) | vars(elements))
        other = replace(self, elements=elements)
        vars(other).update(incidence=self.incidence, admittance=self.admittance)
        return other

    def with_controllers(self, controllers: Controllers) -> "Grid":
        """The same grid, whose matrices are shared, under other controllers."""
        other = replace(self)
        vars(other).update(vars(self), controllers=controllers)
        return other

    def with_load_models(self, load_models: LoadModels) -> "Grid":
        """The same grid with other load models."""
        other = self.with_devices(self.devices)
        vars(other)["device_phases"] = replace(self.device_phases, load_models=load_models)
        return other

    def with_admittances(self, blocks: Mapping[str, Complexes], **changes: Any) -> "Grid":
        """The grid with other primitive admittances for some elements, and `changes` of fields."""
        if not blocks:
            return self
        elements, siemens = self.elements, self.elements.siemens.copy()
        for name, block in blocks.items():
            siemens[elements.entries(elements.index[name])] = block.ravel()
        edited = replace(elements, siemens=siemens)
        vars(edited).update({k: v for k, v in vars(elements).items() if k not in _ADMITTANCES})
        other = replace(self, elements=edited, **changes)
        vars(other).update(device_phases=self.device_phases, incidence=self.incidence)
        return other

    def switched(self, taps: Mapping[str, float], states: Mapping[str, tuple[int, ...]]) -> "Grid":
        """The grid at other taps and capacitor states."""
        regulators, capacitors, blocks = dict(self.regulators), dict(self.capacitors), {}
        for name, tap in taps.items():
            if tap != (regulator := regulators[name]).tap:
                blocks[name] = regulator.retapped(self.elements.block(regulator.element), tap)
                regulators[name] = replace(regulator, tap=tap)
        for name, on in states.items():
            if on != (bank := capacitors[name]).states:
                blocks[name], capacitors[name] = bank.block(on), replace(bank, states=on)
        return self.with_admittances(blocks, regulators=regulators, capacitors=capacitors)

    def with_settings(self, settings: Settings) -> "Grid":
        """The grid at other settings of the discrete controls."""
        grid = self
        for control, by_element in settings.items():
            grid = control.apply(grid, by_element)
        return grid

    def dispatched(self, dispatch: Dispatch) -> "Grid":
        """The grid under a dispatch. A bank that is given a power is replaced by that power."""
        grid = self.with_settings(dispatch.settings)
        if not len(dispatch.devices):
            return grid
        names = self.devices.name[dispatch.devices]
        off = {n: self.capacitors[n].first_steps(0) for n in names if n in self.capacitors}
        devices = grid.devices.forced(dispatch.devices, dispatch.kva)
        return grid.switched({}, off).with_devices(devices)


_ADMITTANCES = ("siemens", "blocks")
