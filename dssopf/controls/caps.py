"""`caps`: how many steps of each capacitor bank are in service. A setting has 0 or 1 for each."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from dssopf.controls.base import DiscreteControl, Edit
from dssopf.network.arrays import GROUND, Complexes
from dssopf.network.grid import Grid

States = tuple[int, ...]


class CapacitorSteps(DiscreteControl):
    name, classes = "caps", ("capacitor",)
    column, is_text, unit = "states", True, "steps"
    applies_to = "a shunt capacitor"
    move_keys, move_noun = ("max_cap_moves", "cap_move_cost"), "capacitor step"

    def elements(self, grid: Grid) -> Collection[str]:
        return grid.capacitors

    def positions(self, grid: Grid, element: str) -> range:
        return range(len(grid.capacitors[element].states) + 1)

    def present(self, grid: Grid, element: str) -> States:
        return grid.capacitors[element].states

    def setting(self, grid: Grid, element: str, position: int) -> States:
        bank = grid.capacitors[element]
        return bank.states if sum(bank.states) == position else bank.first_steps(position)

    def position(self, grid: Grid, element: str, setting: States) -> float:
        return sum(setting)

    def admittance(self, grid: Grid, element: str, setting: States) -> Complexes:
        return grid.capacitors[element].block(setting)

    def apply(self, grid: Grid, settings: Mapping[str, States]) -> Grid:
        return grid.switched({}, settings)

    def edit(self, grid: Grid, element: str, setting: States, closed: bool | None = True) -> Edit:
        """The terminal is closed as well, since a CapControl may have opened it."""
        elements, bank = grid.elements, grid.elements.index[element]
        star = elements.node[elements.ports(bank)][elements.conductors[bank] :]
        if not any(setting) and not elements.series[bank] and (star != GROUND).any():
            # With no step in, an unearthed star point would make the engine's matrix singular.
            return Edit({"states": (1, *setting[1:])}, closed=False)
        return Edit({"states": setting}, closed)

    def differs(self, one: States, other: States) -> bool:
        return one != other

    def magnitude(self, setting: States) -> float:
        return sum(setting)

    def cell(self, setting: States) -> str:
        return " ".join(map(str, setting))

    def from_cells(self, grid: Grid, element: str, cells: list[Any], faults: list[str]) -> States:
        (text,), present = cells, self.present(grid, element)
        words = re.findall(r"[^\s,;\[\]()]+", text.removesuffix(".0"))
        if len(words) == len(present) and set(words) <= {"0", "1"}:
            return tuple(map(int, words))
        example = " ".join("1" * len(present))
        faults.append(f"has states '{text}', but needs a 0 or 1 for each step, as in '{example}'")
        return present


CAPS = CapacitorSteps()
