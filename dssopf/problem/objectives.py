"""Each objective, written once, against quantities that every formulation offers.

| Quantity      | Is                                                        |
|---------------|-----------------------------------------------------------|
| `losses_kw`   | the losses of the series elements, as a vector of one     |
| `source_kw`   | the power from the voltage sources, as a vector of one    |
| `source_kvar` | the same, reactive                                        |
| `kw`, `kvar`  | what each row of the controls injects                     |
| `uncontrolled_kw` | what each of `Objective.uncontrolled` injects, which follows its voltage |
| `voltage_sq`  | the square of each limited voltage, in pu                 |
| `negative_sq` | the square of each three-phase bus's negative sequence, in pu |
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from dssopf.network.arrays import Floats, Ints, Sparse
from dssopf.network.dispatch import State
from dssopf.network.grid import Grid
from dssopf.problem.controls import Controls
from dssopf.problem.limits import Limits, sequence_rows
from dssopf.problem.study import Study, or_else

ONE = np.ones(1)


@dataclass(frozen=True, eq=False)
class Term:
    """Σ weight·q if there is no target, else the convex Σ weight·(q − target)²."""

    quantity: str
    weight: Floats
    target: Floats | None = None

    def slope(self, q: Floats) -> Floats:
        return self.weight if self.target is None else 2 * self.weight * (q - self.target)


@dataclass(frozen=True, eq=False)
class Objective:
    name: str
    unit: str
    terms: tuple[Term, ...]
    constant: float = 0.0
    uncontrolled: Ints = field(default_factory=lambda: np.zeros(0, int))  # units that count too

    def uncontrolled_device_phases(self, grid: Grid) -> Sparse:
        """The matrix that sums the device phases' watts into the kW of each uncontrolled unit."""
        device = grid.device_phases.device
        by_device = 1e-3 * np.ones(len(device)), (device, np.arange(len(device)))
        return sp.csr_array(by_device, shape=(len(grid.devices), len(device)))[self.uncontrolled]

    def value(self, quantity: Callable[[str], Any], dot: Callable[[Any, Any], Any] = np.dot) -> Any:
        """The objective from numbers or from a modelling library's expressions."""
        total: Any = float(self.constant)
        for term in self.terms:
            if term.weight.any():
                q = quantity(term.quantity)
                total = total + dot(
                    term.weight, q if term.target is None else (q - term.target) ** 2
                )
        return total


# Only a search over configurations minimises this: it is constant within each.
UNSERVED = Objective("unserved", "kW", (Term("unserved_kw", ONE),))


def make_objective(
    grid: Grid, base: State, study: Study, controls: Controls, limits: Limits, cost_per_kwh: Floats
) -> Objective:
    """`cost_per_kwh` holds the study's price for each device, or NaN."""
    devices, name = grid.devices, study.objective
    if name == "losses":
        return Objective(name, "kW", (Term("losses_kw", ONE),))
    if name == "unserved":
        return UNSERVED
    if name == "import":
        return Objective(name, "kW", (Term("source_kw", ONE),))
    if name == "deviation":  # (v² − 1)/2 is v − 1 to first order, and convex in every model
        ones = np.ones(len(limits.voltage))
        return Objective(name, "pu²", (Term("voltage_sq", ones / 4, ones),))
    if name == "unbalance":
        return Objective(name, "pu²", (Term("negative_sq", np.ones(len(sequence_rows(grid)[0]))),))
    if name == "tracking":
        return _tracking(base, study, controls)

    others = devices.live.copy()
    others[controls.device] = False
    if name == "curtailment":
        counted = (devices.is_unit & devices.live & (devices.kind != "storage")).astype(float)
        terms, uncontrolled = _output_terms(grid, controls, -counted)
        return Objective(name, "kW", tuple(terms), counted @ devices.max_kw, uncontrolled)
    price = or_else(cost_per_kwh, 0.0)
    source = 1.0 if study.source_cost_per_kwh is None else study.source_cost_per_kwh
    # A load's price is that of not serving it.
    unserved = -price @ (devices.kva.real * (devices.kind == "load") * ~others * devices.live)
    terms, uncontrolled = _output_terms(grid, controls, price)
    terms.insert(0, Term("source_kw", source * ONE))
    if study.source_cost_per_kvarh:
        terms.append(Term("source_kvar", study.source_cost_per_kvarh * ONE))
    return Objective(name, "per hour", tuple(terms), unserved, uncontrolled)


def _output_terms(grid: Grid, controls: Controls, weight: Floats) -> tuple[list[Term], Ints]:
    """Σ weight·kW over the controls and over the other units, and which those others are."""
    counted = grid.devices.is_unit & grid.devices.live & (weight != 0)
    counted[controls.device] = False
    terms = [Term("kw", weight[controls.device])]
    if counted.any():
        terms.append(Term("uncontrolled_kw", weight[counted]))
    return terms, np.flatnonzero(counted)


def _tracking(base: State, study: Study, controls: Controls) -> Objective:
    """The cost of Zhou, Zamzam, Low and Sidiropoulos, section V-A, in kW.

    μℓ·losses + wp·Σ (p − p̄)²/(2|p̄|) + wq·Σ (q − q̄)²/(2|q̄|) + μp·(P − P̄)²/|P̄| + μq·(Q − Q̄)²/|Q̄|
    """
    given = study.tracking

    def around(quantity: str, weight: float, target: Floats) -> Term:
        return Term(
            quantity, np.divide(weight, abs(target), out=0 * target, where=target != 0), target
        )

    source_kw = base.source_kva.real if given.source_kw is None else given.source_kw
    source_kvar = base.source_kva.imag if given.source_kvar is None else given.source_kvar
    terms = (
        Term("losses_kw", given.loss_weight * ONE),
        around("kw", given.kw_weight / 2, controls.base_kva.real),
        around("kvar", given.kvar_weight / 2, controls.base_kva.imag),
        around("source_kw", given.source_kw_weight, source_kw * ONE),
        around("source_kvar", given.source_kvar_weight, source_kvar * ONE),
    )
    return Objective("tracking", "kW", terms)
