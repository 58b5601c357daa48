"""Loads, generators, PV systems and storage: the devices whose current is nonlinear in voltage."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dssopf.network.arrays import Bools, Complexes, Floats, Frozen, Ints, Texts, changed

UNIT_KINDS = ("generator", "pvsystem", "storage")
_NOT_OF_POWER = ("index", "is_unit", "is_part", "whole", "parts", "one_delta_phase", "table_sign")


@dataclass(frozen=True, eq=False)
class Devices(Frozen):
    """One row for each device. Power is positive when injected, so a load's is negative.

    Every capacitor bank has a row too, inactive until a dispatch makes it a var source.
    """

    name: Texts  # "load.671"
    kind: Texts  # "load", "capacitor" or one of UNIT_KINDS
    bus: Ints
    phases: Ints
    delta: Bools
    live: Bools  # connected to a source
    active: Bools  # live, and exchanging power
    model: Ints  # OpenDSS's number, whose meaning depends on the kind
    kva: Complexes  # P + jQ at rated voltage, with every multiplier
    unscaled_kvar: Floats  # what the fixed-Q models use
    base_volts: Floats  # across one device phase
    edges_pu: Floats  # the load model's breakpoints: vlowpu, vminpu, vmaxpu
    exponents: Floats  # of P and Q, for load model 4
    zipv: Floats  # for load model 8
    balanced: Bools  # senses the positive-sequence voltage only
    target_volts: Floats  # the mean voltage that a model 3 generator holds; else NaN
    rated_kva: Floats  # the capability: a circle, cut by the four bounds
    min_kw: Floats
    max_kw: Floats  # what is available now
    min_kvar: Floats
    max_kvar: Floats  # at `top_kw`; an inverter may give fewer vars at less power
    no_vars_kw: Floats  # under this |P| an inverter gives no vars
    full_vars_kw: Floats  # under this |P| its var limits fall in proportion
    cut_in_kw: Floats  # storage that is asked for a smaller |P| idles
    idle_kw: Floats  # what idling storage injects, which is negative; else NaN
    idle_vars: Bools  # it gives vars while it idles
    rows_after_whole: Ints  # how far a part lies after the device that was split; else 0
    phase_device: Ints  # by device phase; a device splits its power equally over them
    phase_start: Ints  # node
    phase_end: Ints

    def __len__(self) -> int:
        return len(self.name)

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.name)}

    @cached_property
    def is_unit(self) -> Bools:
        return (self.kind != "load") & (self.kind != "capacitor")

    @cached_property
    def is_part(self) -> Bools:
        """The rows that are one phase of a device which `network.per_phase` has split."""
        return self.rows_after_whole > 0

    @cached_property
    def whole(self) -> Ints:
        """For a part, the row of the device that was split. For any other device, its own."""
        return np.arange(len(self)) - self.rows_after_whole

    @cached_property
    def parts(self) -> dict[int, tuple[int, ...]]:
        """The parts of each device that was split."""
        found: dict[int, tuple[int, ...]] = {}
        for part in np.flatnonzero(self.is_part).tolist():
            whole = int(self.whole[part])
            found[whole] = (*found.get(whole, ()), part)
        return found

    @cached_property
    def one_delta_phase(self) -> Bools:
        """One-phase delta devices other than loads: the engine gives them a third of their Y."""
        return (self.kind != "load") & self.delta & (self.phases == 1) & ~self.is_part

    @cached_property
    def table_sign(self) -> Floats:
        """The sign of power in tables, study files and OpenDSS, where a load's counts as drawn."""
        return np.where(self.kind == "load", -1.0, 1.0)

    @cached_property
    def top_kw(self) -> Floats:
        """The most power that each can give or draw now."""
        return np.maximum(abs(self.min_kw), abs(self.max_kw))

    def is_idle(self, which: Ints, kw: Floats, slack_kw: float = 0.0) -> Bools:
        """Whether these are storage units that a setpoint leaves idling, as one of 0 kW does."""
        idle_kw = self.idle_kw[which]
        idling = abs(kw - idle_kw) <= slack_kw + 1e-9 * abs(idle_kw)
        return idling | (np.isfinite(idle_kw) & (abs(kw) <= slack_kw))

    def is_cut_out(self, which: Ints, kw: Floats, slack_kw: float = 0.0) -> Bools:
        """Whether these are storage units that would idle rather than run at so low a power."""
        return (abs(kw) + slack_kw < self.cut_in_kw[which]) & ~self.is_idle(which, kw, slack_kw)

    def var_share(self, which: Ints, kw: Floats, slack_kw: float = 0.0) -> Floats:
        """The share of `min_kvar` and `max_kvar` that these devices can give at a real power."""
        size_kw = abs(kw) + slack_kw
        ramp_kw = np.minimum(self.full_vars_kw[which], self.top_kw[which])
        share = np.where(size_kw < ramp_kw, size_kw / np.maximum(ramp_kw, 1e-300), 1.0)
        share = np.where(size_kw < self.no_vars_kw[which], 0.0, share)
        return np.where(self.is_idle(which, kw, slack_kw), self.idle_vars[which], share)

    def with_powers(self, values: Mapping[str, Floats]) -> "Devices":
        """A copy with other powers and ratings, which shares what does not depend on them."""
        other = copy.copy(self)
        vars(other).update({name: getattr(self, name) for name in _NOT_OF_POWER}, **values)
        for array in values.values():
            array.flags.writeable = False
        return other

    def forced(self, which: Ints, kva: Complexes) -> "Devices":
        """A copy in which some devices give a constant power at any voltage."""
        return replace(
            self,
            kva=changed(self.kva, which, kva),
            active=changed(self.active, which, self.live[which]),
            model=changed(self.model, which, 1),
            edges_pu=changed(self.edges_pu, which, [0.0, 0.0, 10.0]),
            balanced=changed(self.balanced, which, False),
            target_volts=changed(self.target_volts, which, np.nan),
        )
