"""Loads, generators, PV systems and storage: whatever draws a current that is not linear."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dssopf.network.arrays import Bools, Complexes, Floats, Frozen, Ints, Texts, changed

UNIT_KINDS = ("generator", "pvsystem", "storage")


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
    base_volts: Floats  # across one leg
    edges_pu: Floats  # vlowpu, vminpu, vmaxpu
    exponents: Floats  # of P and Q, for load model 4
    zipv: Floats  # for load model 8
    balanced: Bools  # senses the positive-sequence voltage only
    target_volts: Floats  # the mean leg voltage that a model 3 generator holds; else NaN
    rated_kva: Floats  # the capability: a circle, cut by the four bounds
    min_kw: Floats
    max_kw: Floats  # what is available now
    min_kvar: Floats
    max_kvar: Floats
    leg_device: Ints  # a device splits its power equally over `phases` legs
    leg_start: Ints  # node
    leg_end: Ints

    def __len__(self) -> int:
        return len(self.name)

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.name)}

    @cached_property
    def is_unit(self) -> Bools:
        return (self.kind != "load") & (self.kind != "capacitor")

    @cached_property
    def one_delta_leg(self) -> Bools:
        """One-phase delta devices other than loads: the engine gives them a third of their Y."""
        return (self.kind != "load") & self.delta & (self.phases == 1)

    @cached_property
    def table_sign(self) -> Floats:
        """Tables, study files and OpenDSS count a load's power as drawn, all others' as given."""
        return np.where(self.kind == "load", -1.0, 1.0)

    def forced(self, which: Ints, kva: Complexes) -> "Devices":
        """These devices with some of them set to give a constant power at any voltage."""
        return replace(
            self,
            kva=changed(self.kva, which, kva),
            active=changed(self.active, which, self.live[which]),
            model=changed(self.model, which, 1),
            edges_pu=changed(self.edges_pu, which, [0.0, 0.0, 10.0]),
            balanced=changed(self.balanced, which, False),
            target_volts=changed(self.target_volts, which, np.nan),
        )
