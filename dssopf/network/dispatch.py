"""What is asked of a feeder, and the electrical state that results."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dssopf.network.arrays import Complexes, Frozen, Ints


@dataclass(frozen=True, eq=False)
class Dispatch(Frozen):
    """Settings by device and by name. Whatever is not named keeps its base state."""

    devices: Ints = field(default_factory=lambda: np.zeros(0, int))
    kva: Complexes = field(default_factory=lambda: np.zeros(0, complex))  # injected, constant
    taps: Mapping[str, float] = field(default_factory=dict)  # ratio, by transformer
    states: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # by capacitor


@dataclass(frozen=True, eq=False)
class State(Frozen):
    """A model's prediction or OpenDSS's answer. One shape for both makes errors a subtraction."""

    volts: Complexes  # by node, to ground
    amps: Complexes  # by port, into the element
    device_kva: Complexes  # injected, by device
    losses_kw: float
    source_kva: complex  # from the voltage sources into the feeder
