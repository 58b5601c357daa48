"""Which devices a study dispatches phase by phase."""

import numpy as np

from dssopf.controls import registry
from dssopf.controls.base import PowerControl
from dssopf.errors import listing
from dssopf.network.arrays import Ints
from dssopf.network.grid import Grid
from dssopf.network.per_phase import splittable
from dssopf.network.undervoltage import CURRENT_LIMITED
from dssopf.problem.controls import control_names, dispatchable, unit_rules
from dssopf.problem.study import Study


def per_phase_devices(grid: Grid, study: Study) -> tuple[Ints, list[str]]:
    """The devices whose phases get setpoints of their own, with notes for the study's user."""
    if not study.per_phase and not any(rule.per_phase for rule in study.units.values()):
        return np.zeros(0, int), []
    devices, rules = grid.devices, unit_rules(grid, study)
    switchable = np.ones(len(grid.elements), bool)
    controlled, may_be_off = np.zeros((2, len(devices)), bool)
    for control in registry.of_kind(PowerControl, control_names(grid, study)):
        own = control.devices(grid, switchable)
        controlled |= own & bool(control.frees)
        may_be_off |= own & control.may_be_off(grid, rules)
    controlled &= dispatchable(grid) & (rules["control"] != 0)
    controlled &= (devices.phases > 1) & (devices.kind != "capacitor")

    unruled = np.isnan(rules["per_phase"])
    asked = controlled & np.where(unruled, study.per_phase, rules["per_phase"] == 1)
    # OpenDSS's generator is a rotating machine, but for the current-limited model.
    machine = unruled & (devices.kind == "generator") & (devices.model != CURRENT_LIMITED)
    notes = []
    for balanced, reason in (
        (machine, "a generator needs per_phase in its own rule under units"),
        (may_be_off, "a unit is switched off as a whole"),
        (~splittable(grid, study.controllers == "active"), "they regulate their voltage"),
    ):
        if names := listing(devices.name[asked & balanced]):
            notes.append(f"the phases stay equal, as {reason}: {names}")
        asked &= ~balanced
    if not asked.any() and not notes:
        notes.append("per_phase has no effect, as no device with several phases is a control")
    return np.flatnonzero(asked), notes
