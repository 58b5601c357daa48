"""What is asked of a feeder, and the electrical state that results."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from dssopf.network.arrays import Complexes, Frozen, Ints

if TYPE_CHECKING:
    from dssopf.controls.base import DiscreteControl

Settings: TypeAlias = Mapping["DiscreteControl", Mapping[str, Any]]  # by control, then by element


@dataclass(frozen=True, eq=False)
class Dispatch(Frozen):
    """Setpoints of devices, and discrete settings. Whatever is not named keeps its base state."""

    devices: Ints = field(default_factory=lambda: np.zeros(0, int))
    kva: Complexes = field(default_factory=lambda: np.zeros(0, complex))  # injected, constant
    settings: Settings = field(default_factory=dict)

    def each_setting(self) -> Iterator[tuple["DiscreteControl", str, Any]]:
        """Each discrete setting, after its control and its element."""
        for control, by_element in self.settings.items():
            for element, setting in by_element.items():
                yield control, element, setting


@dataclass(frozen=True, eq=False)
class State(Frozen):
    """A model's prediction or OpenDSS's solution, in one layout so that they can be subtracted."""

    volts: Complexes  # by node, to ground
    amps: Complexes  # by port, into the element
    device_kva: Complexes  # injected, by device
    losses_kw: float
    source_kva: complex  # from the voltage sources into the feeder
