"""Equipment with discrete settings, and how a setting changes an element's admittance."""

from dataclasses import dataclass

import numpy as np

from dssopf.network.arrays import Complexes, Frozen

LEAK_SIEMENS = 1e-18  # holds the unearthed star point of a bank that is off at 0 V


@dataclass(frozen=True, eq=False)
class Regulator(Frozen):
    """The tapped winding of a transformer or an autotransformer that has a RegControl."""

    name: str  # the transformer's
    element: int
    winding: int  # counted from 1
    tap: float  # ratio
    min_tap: float
    max_tap: float
    steps: int
    ports: slice  # the winding's, within the element
    untapped_siemens: Complexes  # the diagonal terms that no tap scales: antifloat, earthing

    @property
    def step(self) -> float:
        return (self.max_tap - self.min_tap) / self.steps

    @property
    def positions(self) -> range:
        """Every position, numbered from the middle of the range like OpenDSS's TapNumber."""
        if self._steps_from_middle:
            return range(-(self.steps // 2), self.steps // 2 + 1)
        return range(self.steps // 2 - self.steps, self.steps // 2 + 1)

    @property
    def _steps_from_middle(self) -> bool:
        """A RegControl steps from where the tap is. From the middle, odd steps miss the ends."""
        offset = (self.tap - (self.min_tap + self.max_tap) / 2) / self.step
        return abs(offset - round(offset)) < 1e-6

    @property
    def _zero_tap(self) -> float:
        """The ratio at position 0."""
        if self._steps_from_middle:
            return (self.min_tap + self.max_tap) / 2
        return self.min_tap - self.positions[0] * self.step

    def ratio(self, position: float) -> float:
        return round(self._zero_tap + position * self.step, 12)

    def position(self, tap: float) -> float:
        return round((tap - self._zero_tap) / self.step, 6) + 0.0

    def retapped(self, block: Complexes, tap: float) -> Complexes:
        """The admittance at another tap, which divides the winding's rows and columns."""
        scale = np.ones(len(block))
        scale[self.ports] = self.tap / tap
        untapped = np.diag(self.untapped_siemens)
        return (block - untapped) * np.outer(scale, scale) + untapped


@dataclass(frozen=True, eq=False)
class Capacitor(Frozen):
    """A shunt bank whose steps can be switched."""

    name: str
    element: int
    states: tuple[int, ...]  # 1 for each step in service
    step_siemens: Complexes  # the admittance block that each step adds
    rated_kvar: float  # with every step in, at rated voltage
    delta: bool = False

    def first_steps(self, count: int) -> tuple[int, ...]:
        """The states with `count` steps in service."""
        return tuple(int(step < count) for step in range(len(self.states)))

    def block(self, states: tuple[int, ...]) -> Complexes:
        weights = np.array(states)
        if self.delta:  # OpenDSS adds each step of a delta bank again with every later one
            weights = weights * np.cumsum(weights[::-1])[::-1]
        block = np.tensordot(weights, self.step_siemens, 1)
        return block + LEAK_SIEMENS * np.eye(len(block))
