"""The linear elements: lines, transformers, capacitors, reactors and sources."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import (
    Bools,
    Complexes,
    Floats,
    Frozen,
    Ints,
    Sparse,
    Texts,
    spans,
    with_ground,
)


@dataclass(frozen=True, eq=False)
class Elements(Frozen):
    """Each element draws I = Y·(V − E) + I₀ at its ports.

    A port is one conductor at one terminal. Ports are numbered element by element, terminal by
    terminal. Y is the element's primitive admittance, E is zero but in voltage sources, and I₀
    is zero but in current sources and in elements frozen at their solved current.
    """

    name: Texts  # "line.650632"
    kind: Texts  # "line"
    terminals: Ints
    conductors: Ints  # per terminal
    phases: Ints
    series: Bools  # counted in the losses: not a shunt and not a source
    length_km: Floats  # NaN but for lines that state their units
    switch: Bools
    siemens: Complexes  # all the Y matrices, flattened by row and concatenated
    node: Ints  # by port
    emf_volts: Complexes  # by port
    fixed_amps: Complexes  # by port
    rating_amps: Floats  # by port; NaN where there is none
    rating_stated: Bools  # by port: given by the script, not built into the engine

    def __len__(self) -> int:
        return len(self.name)

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: i for i, name in enumerate(self.name)}

    @cached_property
    def size(self) -> Ints:
        """Ports of each element."""
        return self.terminals * self.conductors

    @cached_property
    def first_port(self) -> Ints:
        return np.cumsum(self.size) - self.size

    @cached_property
    def first_entry(self) -> Ints:
        return np.cumsum(self.size**2) - self.size**2

    @cached_property
    def owner(self) -> Ints:
        """The element of each port."""
        return np.repeat(np.arange(len(self)), self.size)

    @cached_property
    def place(self) -> tuple[Ints, Ints]:
        """The terminal and the conductor of each port, counted from 0."""
        return np.divmod(spans(self.size)[1], self.conductors[self.owner])

    @cached_property
    def entry_ports(self) -> tuple[Ints, Ints]:
        """The row's and the column's port for each entry of `siemens`."""
        row, column = spans(self.size[self.owner])
        return row, column + self.first_port[self.owner][row]

    @cached_property
    def blocks(self) -> Sparse:
        """All the Y, as one block-diagonal matrix over the ports."""
        pointers = np.concatenate([[0], np.cumsum(self.size[self.owner])])
        shape = (len(self.node), len(self.node))
        return sp.csr_array((self.siemens.copy(), self.entry_ports[1], pointers), shape=shape)

    @cached_property
    def series_ports(self) -> Bools:
        return self.series[self.owner]

    @cached_property
    def source_ports(self) -> Bools:
        return (self.kind == "vsource")[self.owner]

    def ports(self, element: int) -> slice:
        return slice(self.first_port[element], self.first_port[element] + self.size[element])

    def entries(self, element: int) -> slice:
        first = self.first_entry[element]
        return slice(first, first + self.size[element] ** 2)

    def block(self, element: int) -> Complexes:
        """One element's Y."""
        return self.siemens[self.entries(element)].reshape(self.size[element], -1)

    def amps(self, volts: Complexes) -> Complexes:
        """The current into each port, given the voltage of each node."""
        return self.blocks @ (with_ground(volts)[self.node] - self.emf_volts) + self.fixed_amps
