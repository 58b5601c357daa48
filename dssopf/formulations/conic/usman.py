"""The load treatments of Usman, Cervi, Coppo, Bignucolo and Turri, IEEE Access 8, 2020.

A ZIP load injects c₀ + c₁·|U| + c₂·|U|², and |U| is not linear in W = V·Vᴴ. At the nominal
angle θ:

    P1, (19)-(24):  |U| ≈ Re(U·e^(−jθ)), for phasors V in a box, with [1 Vᴴ; V W] ⪰ 0
    P2, (34)-(35):  the same, with |V_a|² ≤ W_aa and McCormick envelopes of V_a·conj(V_b) = W_ab
    P3, (41):       |U| ≈ (1 + |U|²)/2

The paper lifts no device current. An impedance's power at each of its ends is linear in W, (12);
all other power is shared between the ends as at nominal voltage, (13). That is `coupling="shares"`.
In P1 and P2 a wye load's constant current is split as (17) and (18) have it: c₁·Re(V_a·e^(−jθ)) at
the phase, and −c₁·Re(V_n·e^(−jθ)) at the neutral. A lifted current needs no such split.
"""

from dataclasses import dataclass
from typing import Literal

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dssopf.errors import InputError
from dssopf.formulations.conic.blocks import Blocks, couples, gather, real_part, scaled
from dssopf.formulations.conic.model import ConicModel, ConicOptions
from dssopf.formulations.conic.pairs import Pairs
from dssopf.formulations.conic.program import Affine
from dssopf.formulations.conic.radial import Basis, Radial, tightest
from dssopf.formulations.convex.loads import zp_terms
from dssopf.formulations.convex.model import Constraint, Expression
from dssopf.load_models import ZP
from dssopf.network.arrays import Complexes, Floats, Ints, Sparse, with_ground
from dssopf.network.load_models import BAND
from dssopf.network.nodes import PHASE
from dssopf.powerflow.equations import TINY_VOLTS
from dssopf.problem.problem import Problem


@dataclass(frozen=True)
class SdpOptions(ConicOptions):
    constant_current: Literal["p1", "p2", "p3"] | None = None
    angle_deg: float = 5.0  # how far P1 and P2 let a phase turn from its nominal angle
    coupling: Literal["currents", "shares"] = "currents"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.angle_deg <= 90:
            raise InputError("bad_setting", "angle_deg must be above 0 and at most 90")
        if self.constant_current and self.load_model != "linearised":
            raise InputError("bad_setting", "give constant_current or load_model, not both")


def why_no_prices(options: SdpOptions) -> str | None:
    if options.coupling == "shares" or options.constant_current in ("p1", "p2"):
        return "with coupling shares, p1 or p2, its multipliers are not those of a power flow"
    return None


def radial_sdp(problem: Problem, options: SdpOptions, basis: Basis) -> ConicModel:
    shares = options.coupling == "shares"
    pairs = Pairs.of(problem)
    radial = Radial(pairs, basis, "shares") if shares else tightest(pairs, basis)
    kind = UsmanModel if shares or options.constant_current else ConicModel
    return kind(problem, options, radial.lifting)


class UsmanModel(ConicModel):
    options: SdpOptions
    _neutral_va: Affine  # (18) for each device phase, set by `load_model_va`

    @property
    def tightens(self) -> bool:
        """Fixed power shares, and the phasors of P1 and P2, leave a mismatch at any penalty."""
        return self.options.coupling == "currents" and not self._current_va.any()

    @property
    def follows_band(self) -> bool:
        return super().follows_band and self.options.constant_current is None

    @property
    def _current_va(self) -> Complexes:
        """c₁ of each device phase, where P1 or P2 treats it."""
        on_phasors = self.options.constant_current in ("p1", "p2")
        return self.pairs.grid.device_phases.load_models.polynomial_va[:, BAND, 1] * on_phasors

    def zp_terms(self, v_pu: Floats) -> ZP:
        if self.options.constant_current is None:
            return super().zp_terms(v_pu)
        p3 = zp_terms(self.pairs.grid.device_phases.load_models, "bam", v_pu)
        return ZP(p3.p - self._current_va / 2, p3.z - self._current_va / 2)

    def _nominal_pu(self) -> Complexes:
        """1 pu on each phase, at the nearest multiple of 30° from the source's angle; else 0."""
        grid, step = self.pairs.grid, np.pi / 6
        emf = grid.elements.emf_volts
        source = np.angle(emf[np.argmax(emf != 0)])
        angle = source + step * np.round((np.angle(self.point_volts) - source) / step)
        return np.exp(1j * angle) * (grid.nodes.role == PHASE)

    def fed(self, phase_va: Affine) -> Affine:
        whole = super().fed(phase_va)
        if self.options.coupling != "shares":
            return whole
        lifting, pairs = self.lifting, self.pairs
        nominal = self._nominal_pu()
        share = -with_ground(nominal)[pairs.end] / (pairs.incidence @ nominal + TINY_VOLTS)
        siemens = pairs.collect @ (self.zp.z / pairs.grid.device_phases.base_volts**2)
        end_volts = gather(pairs.end, len(nominal)) @ lifting.volts
        true = -lifting.blocks.products(end_volts, pairs.incidence @ lifting.volts)
        exact = scaled(siemens, true - scaled(share, lifting.pair_sq))
        at_end = phase_va.mapped(scaled(share, pairs.collect)) + Affine(0 * share, (exact, self.m))
        at_end += self._neutral_va.mapped(pairs.collect)
        return whole + at_end.mapped(-lifting.node_feeds @ pairs.incidence.T)

    def load_model_va(self) -> tuple[Affine, list[Constraint]]:
        load_models, _ = super().load_model_va()
        grid, current_va = self.pairs.grid, self._current_va
        device_phases, base_volts = grid.device_phases, grid.nodes.base_volts
        nodes = np.unique(device_phases.incidence[np.flatnonzero(current_va)].indices)
        self._neutral_va = Affine(0 * current_va)
        if not len(nodes):
            return load_models, []
        nodes = nodes[np.argsort(grid.nodes.bus[nodes], kind="stable")]
        bus, nominal = np.unique(grid.nodes.bus[nodes], return_inverse=True)[1], self._nominal_pu()
        parts = cp.Variable(len(nodes)), cp.Variable(len(nodes))
        boxes = self._boxes(nodes, nominal[nodes])
        constraints = [x >= low for x, (low, _) in zip(parts, boxes, strict=True)]
        constraints += [x <= high for x, (_, high) in zip(parts, boxes, strict=True)]
        i, j = couples(bus)
        pu = scaled(1 / base_volts[nodes], self.lifting.volts[nodes])
        w = self.lifting.blocks.products(pu[i], pu[j])
        if self.options.constant_current == "p1":
            constraints += _bordered(bus, parts, w, self.m)
        else:
            constraints += _enveloped(i, j, parts, boxes, w, self.m)
        along = self._along() @ gather(nodes, len(base_volts), base_volts[nodes]).T

        def power(rows: Sparse) -> Affine:
            real, imaginary = (scaled(current_va, real_part(k * rows)) for k in (1, 1j))
            return Affine(0 * current_va, (real, parts[0]), (imaginary, parts[1]))

        self._neutral_va = power(along @ sp.diags_array(1.0 * (grid.nodes.role[nodes] != PHASE)))
        return load_models + power(along), constraints

    def _along(self) -> Sparse:
        """Rows that give each device phase's U·e^(−jθ) in pu, from the nodes' volts."""
        device_phases = self.pairs.grid.device_phases
        angle = np.angle(device_phases.incidence @ self._nominal_pu())
        return scaled(np.exp(-1j * angle) / device_phases.base_volts, device_phases.incidence)

    def phase_va_at(self, volts: Complexes) -> Complexes:
        """With the recovered phasors in place of those of P1 and P2, which may stray from W."""
        zp_va = self.zp.p + self.zp.z * (self.phase_sq @ self.m.value)
        set_va = 1e3 * (self.pairs.phase_share @ self.solved_kva())
        return zp_va + set_va + self._current_va * (self._along() @ volts).real

    def _boxes(self, nodes: Ints, nominal: Complexes) -> list[Floats]:
        """The least and most of Re V and of Im V: (28)-(33), and a power flow's for neutrals."""
        limits, all_nodes = self.problem.limits, self.pairs.grid.nodes
        radii = np.tile([[0.5], [1.5]], len(all_nodes))
        radii[:, limits.start] = np.clip([limits.voltage.lower, limits.voltage.upper], 0.5, 1.5)
        delta = np.radians(self.options.angle_deg)
        # A sector's extremes lie at its corners, or where it crosses an axis.
        axes = np.angle(np.array([1, 1j, -1, -1j])[:, None] * nominal.conj())
        turns = np.exp(1j * np.clip(axes, -delta, delta))
        points = (radii[:, None, nodes] * turns * nominal).reshape(8, -1)
        neutrals = (self.point_volts / all_nodes.base_volts)[all_nodes.role != PHASE]
        boxes = []
        for part in (np.real, np.imag):
            sigma = abs(part(neutrals)).max(initial=0) * (nominal == 0)
            boxes.append(np.array([part(points).min(0) - sigma, part(points).max(0) + sigma]))
        return boxes


def _bordered(
    bus: Ints, parts: tuple[Expression, Expression], w: Sparse, m: Expression
) -> list[Constraint]:
    """[1 Vᴴ; V W] ⪰ 0 at each bus, given W's entries in the order of `couples`."""
    blocks = Blocks(np.bincount(bus) + 1)
    pi, unit = cp.Variable(blocks.count), sp.eye_array(blocks.width, format="csr")
    volts, one = unit[np.flatnonzero(blocks.place)], unit[blocks.first]
    i, j = couples(bus)
    inner, border = blocks.products(volts[i], volts[j]), blocks.products(volts, one[bus])
    constraints = [blocks.squares(one) @ pi == 1, *blocks.semidefinite(pi)]
    for turn, x, kept in ((1, parts[0], i <= j), (-1j, parts[1], i < j)):
        constraints.append(real_part(turn * border) @ pi == x)
        if kept.any():
            constraints.append(real_part(turn * inner[kept]) @ pi == real_part(turn * w[kept]) @ m)
    return constraints


def _enveloped(
    i: Ints,
    j: Ints,
    parts: tuple[Expression, Expression],
    boxes: list[Floats],
    w: Sparse,
    m: Expression,
) -> list[Constraint]:
    """|V_a|² ≤ W_aa, and W_ab as sums of products that lie in their McCormick envelopes."""
    constraints = [cp.square(parts[0]) + cp.square(parts[1]) <= real_part(w[i == j]) @ m]
    a, b, w = i[i < j], j[i < j], w[i < j]
    if not len(a):
        return constraints

    def product(first: int, second: int) -> Expression:
        x, y, xy = parts[first][a], parts[second][b], cp.Variable(len(a))
        for x_side, x_edge in enumerate(boxes[first][:, a]):
            for y_side, y_edge in enumerate(boxes[second][:, b]):
                plane = cp.multiply(x_edge, y) + cp.multiply(y_edge, x) - x_edge * y_edge
                constraints.append(xy >= plane if x_side == y_side else xy <= plane)
        return xy

    real, imaginary = product(0, 0) + product(1, 1), product(1, 0) - product(0, 1)
    return [*constraints, real_part(w) @ m == real, real_part(-1j * w) @ m == imaginary]
