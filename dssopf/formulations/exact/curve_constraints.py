"""Inverter curves as linear constraints between the setpoints of a continuous problem.

The solver sees each unit on a curve as a constant power (P, Q). With v the unit's sensed voltage,
linear in all setpoints about a power flow, and with the curves linear about the same point:

    Q = Q(v, P)    under volt-var
    P ≤ P(v)       what the volt-watt curve and the kVA rating leave; an equality if P is no control

The P that results is the unit's cap. Solving again about each result removes the error.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from dssopf.formulations.base import Coupling
from dssopf.network.arrays import Complexes, Floats, changed
from dssopf.network.controllers import Inverters
from dssopf.powerflow.inverter_curves import InverterSensors, curve_values, inverter_output
from dssopf.powerflow.solver import Flow
from dssopf.problem.controls import Controls
from dssopf.problem.problem import Problem


class CurveConstraints:
    """One problem's units on curves. `problem` is that problem with a row for each of them."""

    def __init__(self, given: Problem, units: Inverters) -> None:
        controls, self.units, self._given = given.controls, units, given
        added = np.setdiff1d(units.device, controls.device)
        device = np.append(controls.device, added)
        order = np.argsort(device)
        self.rows = order[np.searchsorted(device[order], units.device)]  # of each unit
        self.dispatched = self.rows < len(controls)
        self.capped = self.dispatched & ("p" in controls.names)
        self.kvar_follows = (units.volt_var >= 0) | ~self.dispatched

        columns: dict[str, Any] = {}
        for field in fields(Controls):
            values = getattr(controls, field.name)
            if isinstance(values, np.ndarray):
                columns[field.name] = np.append(values, np.zeros(len(added), values.dtype))
        columns["device"] = device
        # The curves respect the ratings themselves, so bounds would only cut off their corners.
        kw_rows, kvar_rows = self.rows[~self.capped], self.rows[self.kvar_follows]
        columns["min_kw"][kw_rows] = -units.rated_kva[~self.capped]
        columns["max_kw"][kw_rows] = units.rated_kva[~self.capped]
        columns["min_kvar"][kvar_rows] = -units.rated_kva[self.kvar_follows]
        columns["max_kvar"][kvar_rows] = units.rated_kva[self.kvar_follows]
        columns["rated_kva"][kvar_rows] = 2 * units.rated_kva[self.kvar_follows]
        columns["kvar_per_kw"][kvar_rows] = columns["two_way_kvar_per_kw"][kvar_rows] = np.inf
        terms = tuple(
            replace(
                term,
                weight=np.pad(term.weight, (0, len(added))),
                target=None if term.target is None else np.pad(term.target, (0, len(added))),
            )
            if term.quantity in ("kw", "kvar")
            else term
            for term in given.objective.terms
        )
        self.problem = replace(
            given,
            controls=replace(controls, **columns),
            objective=replace(given.objective, terms=terms),
        )
        self.chosen = ~self.problem.controls.is_fixed  # (2, rows): free, and not set by a curve
        self.chosen[0, kw_rows] = self.chosen[1, kvar_rows] = False

    def linearised(self, flow: Flow, delivered_kva: Complexes) -> Coupling:
        """The constraints about a power flow on the curves, with each device's power in it."""
        units, device = self.units, self.problem.controls.device
        now, count = delivered_kva[device], len(device)
        own = now[self.rows]
        sensors = InverterSensors(flow.equations.grid, units)
        v_pu, slopes = sensors.sensed_pu(flow.volts), sensors.slopes(flow, device)
        v_rows = np.hstack([slopes.real, slopes.imag])
        kw_rows, kvar_rows = (np.eye(2 * count)[first + self.rows] for first in (0, count))

        uncapped = replace(
            units,
            cap_kw=self._highest_cap_kw(),
            set_kvar=units.set_kvar * self.kvar_follows,
            kvar_per_kw=units.kvar_per_kw * self.kvar_follows,
        )
        most = inverter_output(uncapped, v_pu)
        at_own_kw = replace(units, cap_kw=own.real, volt_watt=np.full(len(units), -1))
        var = inverter_output(at_own_kw, v_pu)
        kw_rows, kvar_rows = (
            kw_rows - most.per_pu.real[:, None] * v_rows,
            kvar_rows - var.per_pu.imag[:, None] * v_rows - var.per_cap_kw.imag[:, None] * kw_rows,
        )
        x = np.append(now.real, now.imag)
        kw_upper = kw_rows @ x + self.capped * np.maximum(most.kva.real - own.real, 0)
        kvar_rows = kvar_rows[self.kvar_follows]
        scale = 1 / np.append(units.rated_kva, units.rated_kva[self.kvar_follows])
        return Coupling(
            sp.csr_array(scale[:, None] * np.vstack([kw_rows, kvar_rows])),
            scale * np.append(np.where(self.capped, -np.inf, kw_upper), kvar_rows @ x),
            scale * np.append(kw_upper, kvar_rows @ x),
            np.zeros(0),
        )

    def _highest_cap_kw(self) -> Floats:
        """The script's own cap, where nothing lower is chosen."""
        units, max_kw = self.units, self.problem.controls.max_kw[self.rows]
        unbounded = ~self.capped | (max_kw >= np.minimum(units.cap_kw, units.panel_kw))
        return np.where(unbounded, units.cap_kw, max_kw)

    def setpoints(self, kva: Complexes, volts: Complexes | None) -> Complexes:
        """The given problem's setpoints for these powers. With no `volts`, nothing is capped."""
        units, own = self.units, kva[self.rows]
        highest_kw, of_cap = self._highest_cap_kw(), units.watt_base == "cap"
        highest_kw = np.where(of_cap, highest_kw, np.minimum(highest_kw, units.panel_kw))
        cap_kw = highest_kw
        if volts is not None:
            v_pu = InverterSensors(self._given.grid, units).sensed_pu(volts)
            share = np.where(of_cap, curve_values(units.curves, units.volt_watt, v_pu).real, 1)
            wanted_kw = np.clip(own.real / np.maximum(share, 1e-6), 0, highest_kw)
            cap_kw = np.where(self.capped, wanted_kw, highest_kw)
        return changed(kva, self.rows, cap_kw + 1j * own.imag)[: len(self._given.controls)]


def joined(curves: Sequence[Coupling], storage: Coupling | None, counts: Sequence[int]) -> Coupling:
    """Each step's curves, and the storage's constraints on each step's first `counts` rows."""
    matrix = sp.block_diag([own.matrix for own in curves], format="csr")
    lower, upper = ([getattr(own, side) for own in curves] for side in ("lower", "upper"))
    if storage is None:
        return Coupling(matrix, np.hstack(lower), np.hstack(upper), np.zeros(0))
    widths = [own.matrix.shape[1] // 2 for own in curves]
    halves = [sp.eye_array(count, width) for count, width in zip(counts, widths, strict=True)]
    extra = len(storage.cost)
    widened = sp.block_diag([*(h for half in halves for h in (half, half)), sp.eye_array(extra)])
    matrix = sp.hstack([matrix, sp.csr_array((matrix.shape[0], extra))])
    return Coupling(
        sp.vstack([matrix, storage.matrix @ widened], format="csr"),
        np.hstack([*lower, storage.lower]),
        np.hstack([*upper, storage.upper]),
        storage.cost,
    )
