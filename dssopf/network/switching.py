"""Equipment with discrete settings, and how a setting changes an element's admittance."""

from dataclasses import dataclass

import numpy as np

from dssopf.network.arrays import Complexes, Frozen

LEAK_SIEMENS = 1e-18  # holds the unearthed star point of a bank that is off at 0 V


@dataclass(frozen=True, eq=False)
class Regulator(Frozen):
    """The tapped winding of a transformer that has a RegControl."""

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
        """Every position, with 0 in the middle of the range."""
        return range(-(self.steps // 2), self.steps - self.steps // 2 + 1)

    def ratio(self, position: float) -> float:
        return round(self.min_tap + (position - self.positions[0]) * self.step, 12)

    def position(self, tap: float) -> float:
        return round((tap - self.min_tap) / self.step + self.positions[0], 6) + 0.0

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

    def first_steps(self, count: int) -> tuple[int, ...]:
        """The states with `count` steps in service."""
        return tuple(int(step < count) for step in range(len(self.states)))

    def block(self, states: tuple[int, ...]) -> Complexes:
        block = np.tensordot(states, self.step_siemens, 1)
        return block + LEAK_SIEMENS * np.eye(len(block))
