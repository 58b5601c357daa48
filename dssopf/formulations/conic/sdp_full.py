"""The single-matrix SDP: Usman's "primal" baseline, for small feeders, meshed or not.

Kirchhoff's laws are solved first, so every voltage is V = V₀ + Z·I in the devices' currents I, and
W = V·Vᴴ follows from the one matrix

    M = [1; I]·[1; I]ᴴ ⪰ 0,    s = diag(Γ·V·Iᴴ)

Γ is the devices' incidence. M has a row for each pair of nodes with a device, not for each node.
"""

import numpy as np
import scipy.sparse as sp

from dssopf.errors import UnsupportedError
from dssopf.formulations.base import refuse_discrete
from dssopf.formulations.conic.blocks import Blocks, gather, scaled
from dssopf.formulations.conic.lifting import Lifting
from dssopf.formulations.conic.model import ConicModel
from dssopf.formulations.conic.model import ConicOptions as Options
from dssopf.formulations.conic.pairs import Pairs
from dssopf.problem.problem import Problem

__all__ = ["Options", "build", "check", "check_size", "one_matrix"]

# The solver's time grows with the sixth power of the matrix's side, and its memory with the fourth.
MOST_PAIRS = 40
MOST_NODES = 600


def check_size(pairs: Pairs) -> None:
    nodes = len(pairs.grid.nodes)
    if len(pairs) > MOST_PAIRS or nodes > MOST_NODES:
        raise UnsupportedError(
            "too_large",
            f"one matrix takes up to {MOST_PAIRS} device connections and {MOST_NODES} nodes, and "
            f"the feeder has {len(pairs)} and {nodes}",
        )


def check(problem: Problem) -> None:
    refuse_discrete(problem)
    check_size(Pairs.of(problem))


def one_matrix(pairs: Pairs) -> Lifting:
    grid, count = pairs.grid, len(pairs)
    elements, nodes = grid.elements, len(grid.nodes)
    base_amps = pairs.size_va / pairs.base_volts
    # A conductance is added across each pair and subtracted again, so that no star point floats.
    siemens = base_amps / pairs.base_volts
    unloaded, impedance = pairs.response(siemens)
    volts = sp.csr_array(np.column_stack([unloaded, impedance * base_amps]))
    across = pairs.incidence @ volts
    amps = gather(1 + np.arange(count), 1 + count, base_amps) - scaled(siemens, across)
    own_amps = gather(0 * elements.node, 1 + count, elements.amps(np.zeros(nodes)))
    read = sp.hstack([scaled(siemens, pairs.incidence), sp.eye_array(count)])
    blocks = Blocks(np.array([1 + count]))
    return Lifting(
        pairs=pairs,
        blocks=blocks,
        branch_blocks=1,
        volts=volts,
        port_volts=grid.incidence @ volts,
        port_amps=grid.port_admittance @ volts + own_amps,
        lifted=np.ones(count, bool),
        lifted_volts=across,
        lifted_amps=amps,
        linking=sp.csr_array((0, blocks.count)),
        balance=scaled(1 / pairs.size_va, blocks.products(across, amps)),
        feeds=gather(np.arange(count), count, 1 / pairs.size_va),
        from_flow=sp.block_diag([np.ones((1, 1)), scaled(1 / base_amps, read)], format="csr"),
        copy_of=np.full(1 + count, -1),
        received_va=sp.csr_array((0, 1 + count)),
        received_size_va=np.zeros(0),
        triples=np.zeros(0, int),
        node_feeds=sp.csr_array((count, nodes)),
        from_earth=np.zeros(0, int),
    )


def build(problem: Problem, options: Options) -> ConicModel:
    lifting = one_matrix(Pairs.of(problem))
    return ConicModel(problem, options, lambda _: lifting)
