"""The feeder's own controllers: RegControls, CapControls, and PV systems under InvControls."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from dssopf.errors import UnsupportedError
from dssopf.network.arrays import Bools, Floats, Frozen, Ints, Texts

# How a controller combines several phases. One that watches a single phase is given only that.
PhaseChoice = Literal["mean", "max", "min"]
NodePair = tuple[int, int]  # the voltage of the first node less that of the second, or of GROUND


class VoltageSetting(NamedTuple):
    """A regulator's settings for one direction of power flow, in volts on the PT's secondary."""

    vreg_volts: float
    band_volts: float  # the full width
    compensator_volts: complex  # R + jX of the line-drop compensator, at the CT's rated current
    z_compensator_volts: float  # the same for a compensator that uses magnitudes only


@dataclass(frozen=True)
class RegControl:
    """The controller of one tap changer, which moves all phases of its transformer together."""

    name: str  # "regcontrol.reg1"
    transformer: str
    winding_nodes: tuple[NodePair, ...]  # across each phase of the sensed winding
    remote_nodes: NodePair | None  # sensed instead of the winding, with no compensator
    ports: tuple[int, ...]  # every conductor of the sensed winding
    phase: int | PhaseChoice  # a phase is counted from 0
    pt_ratio: float
    remote_pt_ratio: float
    ct_amps: float
    winding_volts: float  # rated, across one phase
    taps_sensed_winding: bool  # otherwise a higher tap lowers the sensed voltage
    forward: VoltageSetting
    reverse: VoltageSetting
    limit_volts: float  # the highest local voltage; inf where there is no limit
    max_tap_change: int
    delay_s: float
    inverse_time: bool
    reversible: bool
    cogeneration: bool  # under reverse power it takes the reverse settings, but still looks forward
    reverse_threshold_kw: float
    reverse_delay_s: float
    neutral_in_reverse: bool
    tap_delay_s: float
    in_reverse: bool  # in the base state


class BankState(NamedTuple):
    """A capacitor bank as its controller knows it."""

    states: tuple[int, ...]
    last_step: int  # the highest step that is switched in, counted from 1
    closed: bool  # the bank's own switch, which opens when the last step goes out
    opened_at_s: float = -np.inf

    @property
    def in_service(self) -> tuple[int, ...]:
        return self.states if self.closed else (0,) * len(self.states)


@dataclass(frozen=True)
class CapControl:
    """The controller of one capacitor bank."""

    name: str  # "capcontrol.c1"
    capacitor: str
    mode: Literal["current", "voltage", "kvar", "time", "pf"]
    # In secondary amps or volts, kvar or hours. A leading power factor counts as 2 − |pf|.
    on_setting: float
    off_setting: float
    voltage_nodes: tuple[NodePair, ...]
    voltage_choice: PhaseChoice
    current_ports: tuple[int, ...]
    current_choice: PhaseChoice
    ports: tuple[int, ...]  # every conductor of the monitored terminal
    pt_ratio: float
    ct_ratio: float
    override_volts: tuple[float, float] | None  # closes under the first, opens over the second
    on_delay_s: float
    off_delay_s: float
    dead_time_s: float
    bank_kvar: float
    least_kvar: float  # in power factor mode, the bank stays open under this reactive flow
    state: BankState  # in the base state


class Curve(NamedTuple):
    """Straight lines through points, continued beyond the first and the last."""

    x: tuple[float, ...]
    y: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Inverters(Frozen):
    """A row for each PV system that follows a volt-var curve, a volt-watt curve or both."""

    device: Ints
    control: Texts  # "invcontrol.all"
    curves: tuple[Curve, ...]
    volt_var: Ints  # its place in `curves`, or -1
    volt_watt: Ints
    sensor_unit: Ints  # by sensed voltage: the row that it belongs to, in ascending order
    sensor_nodes: Ints  # (sensed voltages, 2)
    sensor_base_volts: Floats
    choice: Texts  # a PhaseChoice
    panel_kw: Floats  # after the inverter's losses; 0 while it is cut out
    cap_kw: Floats  # Pmpp × %Pmpp, or what a dispatch sets
    pmpp_kw: Floats
    rated_kva: Floats
    injecting_kvar: Floats  # the limits, both positive
    absorbing_kvar: Floats
    no_vars_kw: Floats  # under this output it gives no vars
    all_vars_kw: Floats  # under this output its kvar limits shrink in proportion
    vars_off: Bools  # cut out, and its vars follow the inverter
    watt_priority: Bools
    vars_of_headroom: Bools  # the curve's 1 pu is √(kVA² − P²), instead of the kvar limit
    watt_base: Texts  # the curve's 1 pu: "panel", "pmpp", "cap" or "kva"
    set_kvar: Floats  # with no volt-var curve, it gives set_kvar + kvar_per_kw·P
    kvar_per_kw: Floats

    def __len__(self) -> int:
        return len(self.device)


@dataclass(frozen=True, eq=False)
class Controllers(Frozen):
    """The enabled controllers of a feeder."""

    regulators: tuple[RegControl, ...] = ()
    capacitors: tuple[CapControl, ...] = ()
    inverters: Inverters | None = None
    unsupported: Mapping[str, str] = field(default_factory=dict)  # by name: what is not modelled
    clock_s: float = 0.0
    power_scale: float = 1.0  # 3 in a positive-sequence circuit, whose one phase stands for three

    def __bool__(self) -> bool:
        return bool(self.regulators or self.capacitors or self.inverters or self.unsupported)

    @property
    def switched_elements(self) -> set[str]:
        """The transformers and capacitors that a controller moves."""
        transformers = {control.transformer for control in self.regulators}
        return transformers | {control.capacitor for control in self.capacitors}

    def require_supported(self) -> None:
        """Raise UnsupportedError, naming each controller whose behaviour is not modelled."""
        faults = [f"{name} {reason}" for name, reason in self.unsupported.items()]
        if faults:
            more = f"; and {len(faults) - 5} more" if len(faults) > 5 else ""
            raise UnsupportedError(
                "unsupported_controller",
                f"dssopf cannot predict where the controllers come to rest: "
                f"{'; '.join(faults[:5])}{more}. Disable it, or keep the controllers fixed",
            )

    def with_vreg(self, vreg_volts: Mapping[str, float]) -> "Controllers":
        """These controllers, with other set voltages for forward power.

        Parameters
        ----------
        vreg_volts
            The set voltage by RegControl name. The others keep theirs.
        """
        regulators = tuple(
            replace(control, forward=control.forward._replace(vreg_volts=vreg_volts[control.name]))
            if control.name in vreg_volts
            else control
            for control in self.regulators
        )
        return replace(self, regulators=regulators)


NO_CONTROLLERS = Controllers()
