"""A feeder in lifted variables (M = x·xᴴ), which is all that the conic models need of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dssopf.formulations.conic.blocks import Blocks, real_part
from dssopf.formulations.conic.pairs import Pairs
from dssopf.network.arrays import Bools, Complexes, Floats, Ints, Sparse


@dataclass(frozen=True, eq=False)
class Lifting:
    """Linear forms for volts and amps, and the linear equations on the blocks' real vector m:

        m[0] = 1,    linking·m = 0,    balance·m = (feeds·S)

    where S holds the VA that each pair injects. Coordinate 0 is the constant 1.
    """

    pairs: Pairs
    blocks: Blocks
    branch_blocks: int  # these come first; the rest hold devices' currents
    volts: Sparse  # by node
    port_volts: Sparse
    port_amps: Sparse
    lifted: Bools  # by pair: its current is a coordinate
    lifted_volts: Sparse  # across each lifted pair, in its current's block
    lifted_amps: Sparse
    linking: Sparse
    balance: Sparse
    feeds: Sparse
    from_flow: Sparse  # gives x from [1; the nodes' volts; the pairs' amps]
    copy_of: Ints  # by coordinate: the node whose per-unit voltage it repeats, or −1
    received_va: Sparse  # each current that leaves a section, times its base volts
    received_size_va: Floats
    triples: Ints  # the first coordinate of each set of three phases
    node_feeds: Sparse  # as `feeds`, for VA injected at each node
    from_earth: Ints  # for each floating zone with a fixed voltage, the current that fixes it

    @property
    def pinned(self) -> bool:
        """Whether a floating zone's voltage to earth is fixed at that of a power flow."""
        return bool(len(self.from_earth))

    def coordinates(self, volts: Complexes, pair_amps: Complexes) -> Complexes:
        """The x of a power flow."""
        return self.from_flow @ np.concatenate([[1], volts, pair_amps])

    def anchors(self, x: Complexes) -> Sparse:
        """By block, a linear form that is 1 at x and is proportional to the sending voltage."""
        blocks, known = self.blocks, self._known
        norm = np.bincount(blocks.block, known * abs(x) ** 2)
        values = (x.conj() / np.maximum(norm, 1e-30)[blocks.block])[known]
        index = blocks.block[known], np.flatnonzero(known)
        return sp.csr_array((values, index), shape=(len(blocks.sizes), blocks.width))

    @cached_property
    def _known(self) -> Bools:
        return (self.copy_of >= 0) | (np.arange(self.blocks.width) == 0)

    def recovered(self, m: Floats) -> Complexes:
        """Phasors, from the source outwards: x = M[:, s]·u/|u|², with u the sending voltage."""
        blocks, base_volts = self.blocks, self.pairs.grid.nodes.base_volts
        entries, x = blocks.matrices(m).data, np.zeros(blocks.width, complex)
        x[0], offset, volts = 1, 0, self.volts
        for first, size in zip(blocks.first, blocks.sizes, strict=True):
            at = slice(first, first + size)
            for k, node in enumerate(self.copy_of[at], first):
                if node >= 0:
                    row = slice(volts.indptr[node], volts.indptr[node + 1])
                    x[k] = volts.data[row] @ x[volts.indices[row]] / base_volts[node]
            matrix, u = entries[offset : offset + size**2].reshape(size, size), x[at]
            x[at] = np.where(self._known[at], u, matrix @ u / max(np.vdot(u, u).real, 1e-30))
            offset += size**2
        return x

    @cached_property
    def pair_sq(self) -> Sparse:
        """|U|² across each pair, in V²."""
        return self.blocks.squares(self.pairs.incidence @ self.volts)

    def port_kva(self, ports: Bools) -> Sparse:
        """One complex row: the power into these ports."""
        at = np.flatnonzero(ports)
        each = self.blocks.products(self.port_volts[at], self.port_amps[at])
        return sp.csr_array(np.full((1, len(at)), 1e-3)) @ each

    @cached_property
    def totals(self) -> dict[str, Sparse]:
        """The row of each quantity that is one number."""
        elements = self.pairs.grid.elements
        source = -self.port_kva(elements.source_ports)
        return {
            "losses_kw": real_part(self.port_kva(elements.series_ports)),
            "source_kw": real_part(source),
            "source_kvar": real_part(-1j * source),
        }
