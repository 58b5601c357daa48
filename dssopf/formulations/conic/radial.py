"""Lift a radial feeder: a block for each section, and one for each bus's device currents.

A section's block is x = [u; ξ], with u its sending voltages. In the branch-flow model ξ is the
current that it delivers. In the bus-injection model ξ is its receiving voltage, as a magnified drop
from no load. A device block is [u; the currents of the bus's pairs]. Blocks that meet at a junction
agree on u·uᴴ and balance their power there.
"""

from typing import Literal

import numpy as np
import scipy.sparse as sp

from dssopf.formulations.base import refuse_discrete
from dssopf.formulations.conic.blocks import Blocks, couples, gather, real_part, scaled
from dssopf.formulations.conic.lifting import Lifting
from dssopf.formulations.conic.pairs import Pairs
from dssopf.formulations.conic.sections import Sections
from dssopf.network.arrays import GROUND, Bools, Complexes, Floats, Ints, Sparse, spans, with_ground
from dssopf.network.nodes import PHASE
from dssopf.powerflow.equations import factorise
from dssopf.problem.problem import Problem

Basis = Literal["currents", "voltages"]
Balance = Literal["neutrals", "whole", "shares"]

# Impedances are per unit of what the section feeds, and so about its voltage drop.
LEAK_PU = 1e-5  # added at each receiving node and taken off again, so that none floats
FLOATING_PU = 3.0


class Radial:
    """`balance` says where the whole matrix V·Iᴴ is balanced, not only its diagonal: at buses with
    a neutral, or everywhere. With "shares" it is nowhere, and no device's current is lifted."""

    def __init__(self, pairs: Pairs, basis: Basis, balance: Balance = "neutrals") -> None:
        self.pairs, self.sections = pairs, Sections.of(pairs)
        self._lay_out(balance)
        self._respond()
        self._choose_basis(basis)

    def _lay_out(self, balance: Balance) -> None:
        pairs, sections = self.pairs, self.sections
        nodes, port_node = pairs.grid.nodes, pairs.grid.elements.node
        count, span = len(sections), len(nodes)
        sent = sections.of_port[sections.sending] * span + port_node[sections.sending]
        ends = np.union1d(sent % span, pairs.nodes)
        self.end_node = ends = ends[np.argsort(sections.of_node[ends], kind="stable")]
        self.end_section = sections.of_node[ends]
        self.receives = np.bincount(self.end_section, minlength=count)
        self.end_place = spans(self.receives)[1]

        # At a node near 0 V, a power balance does not determine the current.
        whole = np.bincount(self.end_section, nodes.role[ends] != PHASE, count) > 0
        self.whole = whole if balance == "neutrals" else np.full(count, balance == "whole")
        home = sections.of_node[pairs.start]
        self.lifted = (self.whole[home] | (pairs.end != GROUND)) & (balance != "shares")
        hosts, host = np.unique(home[self.lifted], return_inverse=True)
        self.pair_block = count + host
        self.parent = np.append(sections.parent, hosts)

        keys = [sent]
        for node in (pairs.start[self.lifted], pairs.end[self.lifted]):
            keys.append((self.pair_block * span + node)[node != GROUND])
        block, place = spans(with_ground(self.receives * self.whole)[self.parent])
        first_end = np.cumsum(self.receives) - self.receives
        keys.append(block * span + ends[first_end[self.parent[block]] + place])
        self._copies = np.unique(np.concatenate(keys))
        self.copy_block, self.copy_node = np.divmod(self._copies, span)
        self.sends = np.bincount(self.copy_block, minlength=len(self.parent))
        self.copy_place = spans(self.sends)[1]
        self.sends[0] = 1  # the constant

        own = np.append(self.receives, np.bincount(host, minlength=len(hosts)))
        self.blocks = Blocks(self.sends + own)
        self.copy_at = self.blocks.first[self.copy_block] + self.copy_place
        self.pair_at = (self.blocks.first + self.sends)[self.pair_block]
        self.pair_at[np.argsort(host, kind="stable")] += spans(own[count:])[1]
        # Dense work is on stacks padded to [k sending; k receiving] coordinates.
        self.k = k = int(max(self.sends.max(), self.receives.max()))
        place, sends = np.arange(k), self.sends[:count, None]
        self._column = self.blocks.first[:count, None] + np.hstack(
            [place + 0 * sends, place + sends]
        )
        self.used = np.hstack([place < sends, place < self.receives[:, None]])
        phases = np.bincount(self.end_section, nodes.role[ends] == PHASE, count)
        self.size_va = sections.size_va / np.maximum(phases, 1)

    def _copy(self, block: Ints, node: Ints) -> Ints:
        """The index of this node's copy in this block; −1 for ground."""
        found = np.searchsorted(self._copies, block * len(self.pairs.grid.nodes) + node)
        return np.where(node == GROUND, -1, found)

    def _respond(self) -> None:
        """Each node's volts for a unit of each of its section's coordinates, from one LU."""
        grid, sections, k = self.pairs.grid, self.sections, self.k
        elements, base_volts, ends = grid.elements, grid.nodes.base_volts, self.end_node
        row, column = elements.entry_ports
        inner = ~sections.sending[row] & (sections.of_port[row] == sections.of_port[column])
        inner &= sections.of_port[row] >= 0
        base_amps = self.size_va[self.end_section] / base_volts[ends]
        diagonal = 1.0 * (sections.of_node < 0)
        diagonal[ends] = LEAK_PU * base_amps / base_volts[ends]
        matrix = grid.nodal(elements.siemens * (inner & ~sections.sending[column]), diagonal)

        driven = np.zeros((len(base_volts), 2 * k), complex)
        driven[:, 0] = grid.injection_amps
        driven[ends, k + self.end_place] = -base_amps
        fed = inner & sections.sending[column]
        node = elements.node[column[fed]]
        place = self.copy_place[self._copy(sections.of_port[column[fed]], node)]
        np.add.at(
            driven, (elements.node[row[fed]], place), -elements.siemens[fed] * base_volts[node]
        )
        lu = factorise(matrix.tocsc(), grid=grid)
        self._response = lu.solve(driven)

        self._end_pu = np.zeros((len(sections), k, 2 * k), complex)
        self._end_pu[self.end_section, self.end_place] = (
            self._response[ends] / base_volts[ends, None]
        )
        self._delivered_pu = np.eye(2 * k)[k:] * self.used[:, k:, None] + LEAK_PU * self._end_pu

    def _choose_basis(self, basis: Basis) -> None:
        """`_basis` gives [u; the drawn current] from x, and `_reader` ξ from [u; end voltage]."""
        k, used = self.k, self.used[:, self.k :]
        impedance = self._end_pu[:, :, k:] + np.eye(k) * ~used[:, None]
        size = np.linalg.svd(impedance, compute_uv=False)
        self.basis = np.tile(np.eye(2 * k, dtype=complex), (len(used), 1, 1))
        self._floating = np.zeros((len(used), k), bool)
        self._slack = np.zeros_like(impedance)
        ungrounded = self.pairs.grid.buses.ungrounded[self.sections.end_bus]
        weak = size[:, 0] > FLOATING_PU
        self.poorly_earthed = bool((weak & ~ungrounded & ~self.whole).any())
        for s in np.flatnonzero(weak):  # few: behind a delta winding or a poor earth
            n = self.receives[s]
            _, values, turn = np.linalg.svd(impedance[s, :n, :n])
            self._slack[s, :n, :n] = turn.conj().T
            self.basis[s, k : k + n, k : k + n] = turn.conj().T / np.maximum(values, 1)
            self._floating[s, :n] = (values > FLOATING_PU) & ungrounded[s]
        if basis == "voltages":
            least = size[~weak, -1, None, None]
            self.basis[~weak, k:, k:] = np.linalg.inv(impedance[~weak]) * least
        ends = self._end_pu @ self.basis
        inverse = np.linalg.inv(ends[:, :, k:] + np.eye(k) * ~used[:, None])
        self._reader = np.concatenate([-inverse @ ends[:, :, :k], inverse], axis=2)

    @property
    def floats(self) -> bool:
        """Whether some zone has no earth reference."""
        return bool(self._floating.any())

    def forms(self, section: Ints, values: Complexes) -> Sparse:
        """Sparse rows from padded ones."""
        kept = self.used[section] & (section >= 0)[:, None] & (values != 0)
        index = np.nonzero(kept)[0], self._column[section][kept]
        return sp.csr_array((values[kept], index), shape=(len(section), self.blocks.width))

    def _from_flow(self) -> Sparse:
        pairs, k, width = self.pairs, self.k, self.blocks.width
        base_volts = pairs.grid.nodes.base_volts
        span = 1 + len(base_volts) + len(pairs)
        index, factor = np.full(width, -1), np.ones(width)
        end_at = self._column[self.end_section, k + self.end_place]
        for at, node in ((self.copy_at, self.copy_node), (end_at, self.end_node)):
            index[at], factor[at] = 1 + node, 1 / base_volts[node]
        index[0], index[self.pair_at] = 0, 1 + len(base_volts) + np.flatnonzero(self.lifted)
        factor[self.pair_at] = (pairs.base_volts / pairs.size_va)[self.lifted]
        reader = self.forms(self.end_section, self._reader[self.end_section, self.end_place])
        others = sp.diags_array(1.0 * ~np.isin(np.arange(width), end_at))
        return sp.csr_array(
            (others + gather(end_at, width).T @ reader) @ gather(index, span, factor)
        )

    def _pinned(self, x: Complexes) -> tuple[Complexes, Complexes]:
        """The basis and the delivered current, with each floating direction held as in x.

        Its coordinate then stands for a current from earth, which is zero if x is a power flow.
        """
        k, padded = self.k, x[self._column * self.used] * self.used
        section, place = np.nonzero(self._floating)
        u = padded[section, :k]
        hold = np.tile(np.eye(2 * k, dtype=complex), (len(padded), 1, 1))
        hold[section, k + place] = 0
        hold[section, k + place, :k] = (padded[section, k + place] / (abs(u) ** 2).sum(axis=1))[
            :, None
        ] * u.conj()
        basis = self.basis @ hold
        delivered = self._delivered_pu @ basis
        delivered[:, :, k:] += self._slack * self._floating[:, None]
        return basis, delivered

    def lifting(self, pin_volts: Complexes | None = None) -> Lifting:
        """With `pin_volts`, zones that float keep the voltage to earth that they have there."""
        pairs, sections, blocks, width = self.pairs, self.sections, self.blocks, self.blocks.width
        grid, from_flow = pairs.grid, self._from_flow()
        elements, base_volts = grid.elements, grid.nodes.base_volts
        basis, delivered = self.basis, self._delivered_pu @ self.basis
        from_earth = np.zeros(0, int)
        if pin_volts is not None and self.floats:
            flow = np.concatenate([[1], pin_volts, np.zeros(len(pairs))])
            basis, delivered = self._pinned(from_flow @ flow)
            from_earth = self._column[:, self.k :][self._floating]
            from_flow = scaled(1.0 * ~np.isin(np.arange(width), from_earth), from_flow)
        response = np.einsum("na,nab->nb", self._response, basis[sections.of_node])
        volts = self.forms(sections.of_node, response)
        copy_volts = gather(self.copy_at, width, base_volts[self.copy_node])

        copies = len(self.copy_at)
        sent_from = np.where(sections.sending, elements.node, GROUND)
        sent = gather(self._copy(sections.of_port, sent_from), copies)
        inside = gather(np.where(sections.sending, GROUND, elements.node), len(base_volts))
        port_volts = sent @ copy_volts + inside @ volts
        emf = gather(np.where(elements.emf_volts, 0, -1), width, elements.emf_volts)
        # What an open conductor leaks to another section is left out.
        row, column = elements.entry_ports
        side = sections.of_port
        joined = (side[row] == side[column]) | (side[row] < 0) | (side[column] < 0)
        admittance = sp.csr_array((elements.siemens * joined, (row, column)), elements.blocks.shape)
        admittance.eliminate_zeros()
        port_amps = admittance @ (port_volts - emf)

        start, end = (self._copy(self.pair_block, n[self.lifted]) for n in (pairs.start, pairs.end))
        across = gather(start, copies) - gather(end, copies)
        lifted_volts = across @ copy_volts
        lifted_amps = gather(self.pair_at, width, (pairs.size_va / pairs.base_volts)[self.lifted])
        size_va = self.size_va[self.end_section]
        received_va = scaled(
            size_va, self.forms(self.end_section, delivered[self.end_section, self.end_place])
        )
        balance, node_feeds = self._balance(
            sp.vstack([volts[self.end_node], copy_volts], format="csr"),
            sp.vstack(
                [
                    scaled(-1 / base_volts[self.end_node], received_va),
                    sent.T @ port_amps - across.T @ lifted_amps,
                ],
                format="csr",
            ),
        )
        feeds = node_feeds @ gather(np.where(self.lifted, -1, pairs.start), len(base_volts)).T
        own_scale = 1 / pairs.size_va[self.lifted]
        copy_of = np.full(width, -1)
        copy_of[self.copy_at] = self.copy_node
        own = blocks.sizes - self.sends
        return Lifting(
            pairs=pairs,
            blocks=blocks,
            branch_blocks=len(sections),
            volts=volts,
            port_volts=port_volts,
            port_amps=port_amps,
            lifted=self.lifted,
            lifted_volts=lifted_volts,
            lifted_amps=lifted_amps,
            linking=self._linking(scaled(1 / base_volts, volts)[self.copy_node]),
            balance=sp.vstack(
                [balance, scaled(own_scale, blocks.products(lifted_volts, lifted_amps))], "csr"
            ),
            feeds=sp.vstack(
                [feeds, gather(np.flatnonzero(self.lifted), len(pairs), own_scale)], "csr"
            ),
            from_flow=from_flow,
            copy_of=copy_of,
            received_va=received_va,
            received_size_va=size_va,
            triples=np.append(blocks.first[self.sends == 3], (blocks.first + self.sends)[own == 3]),
            node_feeds=sp.vstack([node_feeds, sp.csr_array((len(own_scale), len(base_volts)))]),
            from_earth=from_earth,
        )

    def _linking(self, original_pu: Sparse) -> Sparse:
        """The equations that equate each block's u·uᴴ with that of the section that feeds it."""
        i, j = couples(self.copy_block)
        i, j = i[i <= j], j[i <= j]
        copy_pu, products = gather(self.copy_at, self.blocks.width), self.blocks.products
        gap = products(copy_pu[i], copy_pu[j]) - products(original_pu[i], original_pu[j])
        return sp.vstack([real_part(gap), real_part(-1j * gap[i < j])], format="csr")

    def _balance(self, volts: Sparse, drawn_amps: Sparse) -> tuple[Sparse, Sparse]:
        """Σ V·Iᴴ over the blocks at each junction, given the forms of ends and then of copies."""
        of_node = self.sections.of_node
        node, span = np.append(self.end_node, self.copy_node), len(of_node)
        i, j = couples(np.append(self.end_section, len(self.sections) + self.copy_block))
        kept: Bools = (i == j) | self.whole[of_node[node[i]]]
        i, j = i[kept], j[kept]
        keys, row = np.unique(node[i] * span + node[j], return_inverse=True)
        scale: Floats = 1 / self.size_va[of_node[keys // span]]
        total = gather(row, len(keys), scale[row]).T
        own = np.where(keys // span == keys % span, keys % span, -1)
        return (
            total @ self.blocks.products(volts[i], drawn_amps[j]),
            gather(own, span, scale),
        )


def tightest(pairs: Pairs, basis: Basis, pinned: bool = True) -> Radial:
    """The tightest lifting. A floating voltage can create power unless all of V·Iᴴ is balanced."""
    radial = Radial(pairs, basis)
    loose = radial.poorly_earthed or (radial.floats and not pinned)
    return Radial(pairs, basis, "whole") if loose else radial


def check_radial(problem: Problem) -> None:
    refuse_discrete(problem)
    Sections.of(Pairs.of(problem))


def converted(m: Floats, source: Radial, target: Radial) -> Floats:
    """Zhou's maps (19) and (20): the same point of the relaxation in the other model's blocks."""
    change = np.linalg.solve(target.basis, source.basis)
    section, place = np.nonzero(source.used)
    rows = source.forms(section, change[section, place])
    width = source.blocks.width
    matrix = sp.vstack([rows, sp.eye_array(width, format="csr")[rows.shape[0] :]], format="csr")
    return target.blocks.vector(matrix @ source.blocks.matrices(m) @ matrix.conj().T)
