"""What a control tells the formulations, the replay and the reports."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dssopf.errors import UnsupportedError

if TYPE_CHECKING:
    from dssopf.network.arrays import Bools, Complexes, Floats
    from dssopf.network.grid import Grid
    from dssopf.problem.study import Study


class Control:
    """A kind of decision. Controls of one name are equal, also in another process.

    Attributes
    ----------
    name : str
        The word for it in the study's `control`.
    classes : tuple of str
        The OpenDSS classes of the elements that it moves, in lower case.
    excludes : tuple of str
        The controls that a study cannot have beside it.
    """

    name: str
    classes: tuple[str, ...]
    excludes: tuple[str, ...] = ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Control) and other.name == self.name

    def __hash__(self) -> int:
        return hash(self.name)

    def __repr__(self) -> str:
        return f"<control {self.name}>"


class PowerControl(Control):
    """Continuous setpoints, which enter the network as constant-power injections.

    They are the columns `kw` and `kvar` of the dispatch. The replay confirms them by the power
    that each device delivers. A subclass gives `name` (the word for it in the study's `control`),
    `classes` (the OpenDSS classes that it moves) and `frees`.

    Attributes
    ----------
    frees : tuple of str
        "kw", "kvar" or both. The rest stays as in the base state.
    switches_off : bool
        Whether a device may also be off, which takes a binary variable.

    Other Parameters
    ----------------
    grid
        In each method, the feeder as arrays. `grid.devices` holds its loads and units.
    study
        The study's settings, as attributes.
    rules
        Each key of the study's `units`, as an array by device. NaN where it is not given.
    switchable
        Marks the elements that the study lets move.
    part
        "kw" or "kvar".
    """

    frees: tuple[str, ...] = ()
    switches_off = False

    def devices(self, grid: Grid, switchable: Bools) -> Bools:
        """Which devices it moves."""
        return np.isin(grid.devices.kind, self.classes)

    def may_be_off(self, grid: Grid, rules: Mapping[str, Floats]) -> Bools:
        """Which of those may be off."""
        return np.full(len(grid.devices), self.switches_off)

    def bounds(
        self, grid: Grid, study: Study, rules: Mapping[str, Floats], part: str
    ) -> tuple[Floats, Floats]:
        """The least and the most "kw" or "kvar" that each device may inject."""
        low, high = np.sort([getattr(grid.devices, f"{end}_{part}") for end in ("min", "max")], 0)
        return np.fmax(low, rules[f"min_{part}"]), np.fmin(high, rules[f"max_{part}"])


class Edit(NamedTuple):
    """What OpenDSS must change in one element. dssopf writes and quotes the commands.

    Attributes
    ----------
    properties : dict
        The properties to set, in order. Each is a number, a bool, a text or a tuple of numbers.
    closed : bool or None
        Close or open the first terminal. None leaves it as it is.
    """

    properties: Mapping[str, Any]
    closed: bool | None = None


class DiscreteControl(Control):
    """A setting of an element, chosen by an integer variable: its position.

    A *setting* is what the dispatch holds and shows, such as a tap's ratio. By default it is the
    position itself. A subclass gives `name` (the word for it in the study's `control`), `classes`
    (the OpenDSS classes that it moves), `column` and `opendss_property`. It writes `positions`,
    `present`, and either `admittance` or `apply`.

    Attributes
    ----------
    column : str
        Its column of the dispatch, beside `opendss_<column>` and `before_<column>`.
    opendss_property : str
        The property that takes the setting, and is read back from the replay.
    unit : str
        The unit of `magnitude`.
    position_column : str
        A second column, where the position differs from the setting.
    is_text : bool
        Whether the column holds text instead of numbers.
    applies_to : str
        What it moves, in words, for the error about a wrong element.
    small_steps : bool
        Whether one position changes so little that a linear model holds over several. Such a
        control writes `port_slopes` for `milp`.
    move_keys : tuple of str
        The study's keys for the most moves over a horizon, and for the price of one.
    move_noun : str
        What moves, for messages.

    Other Parameters
    ----------------
    grid
        In each method, the feeder as arrays. `grid.elements` holds its linear elements.
    study
        The study's settings, as attributes.
    element
        A full name in lower case, such as "reactor.r1".
    free
        The live elements that the study lets move.
    position
        A value of the integer variable.
    setting, one, other
        A setting of one element.
    settings
        A setting for each element, by its name.
    volts
        The complex voltage of each node.
    text
        A property's value, as OpenDSS prints it.
    cells
        A row's values in `columns`.
    faults
        A list to which the method adds what is wrong.
    """

    column: str
    opendss_property: str = ""
    unit = ""
    position_column = ""
    is_text = False
    applies_to = "an element of another class"
    small_steps = False
    move_keys: tuple[str, ...] = ()
    move_noun = ""

    # The variables

    def elements(self, grid: Grid) -> Collection[str]:
        """The elements that have this setting."""
        return grid.elements.name[np.isin(grid.elements.kind, self.classes)].tolist()

    def groups(self, grid: Grid, study: Study, free: list[str]) -> list[tuple[str, ...]]:
        """The elements of each variable."""
        return [(element,) for element in free]

    def positions(self, grid: Grid, element: str) -> range:
        """The values that the element's variable may take."""
        raise NotImplementedError

    def allowed_positions(self, grid: Grid, study: Study, element: str) -> range:
        """The values that the variable may take under the study's bounds on this control."""
        return self.positions(grid, element)

    def present(self, grid: Grid, element: str) -> Any:
        """The setting that the element has in this grid."""
        raise NotImplementedError

    def setting(self, grid: Grid, element: str, position: int) -> Any:
        """The setting at a position."""
        return position

    def position(self, grid: Grid, element: str, setting: Any) -> float:
        """The position of a setting, which is fractional if it lies between two."""
        return float(setting)

    def move_limit_and_cost(self, study: Study) -> tuple[float, float]:
        """The most positions that a variable may move over a horizon, and the price of each."""
        most, cost = [getattr(study, key) for key in self.move_keys] or (None, None)
        return math.inf if most is None else most, cost or 0.0

    # The network

    def admittance(self, grid: Grid, element: str, setting: Any) -> Complexes:
        """The element's primitive admittance matrix at a setting, in siemens."""
        message = f"control {self.name} gives no admittance for {element}"
        raise UnsupportedError("discrete_controls", message)

    def apply(self, grid: Grid, settings: Mapping[str, Any]) -> Grid:
        """The grid with its elements at these settings."""
        moved = {name: x for name, x in settings.items() if x != self.present(grid, name)}
        return grid.with_admittances({n: self.admittance(grid, n, x) for n, x in moved.items()})

    def port_slopes(
        self, grid: Grid, element: str, volts: Complexes
    ) -> tuple[Complexes, Complexes]:
        """What one position adds to the winding voltage and the current of each port at `volts`."""
        message = f"control {self.name} gives no derivatives for {element}"
        raise UnsupportedError("discrete_controls", message)

    # The replay

    def edit(self, grid: Grid, element: str, setting: Any) -> Edit:
        """What gives the element a setting in OpenDSS, whichever it had before."""
        return Edit({self.opendss_property: setting})

    def from_opendss(self, text: str) -> Any:
        """The setting that OpenDSS reports as the value of `opendss_property`."""
        return float({"yes": "1", "no": "0"}.get(text.lower(), text))

    def differs(self, one: Any, other: Any) -> bool:
        """Whether two settings differ by more than rounding."""
        return not abs(one - other) <= 1e-9

    def magnitude(self, setting: Any) -> float:
        """A setting as one number, for the table of violations."""
        return float(setting)

    def span(self, grid: Grid, element: str) -> tuple[float, float]:
        """The least and the greatest `magnitude` that the element can have."""
        positions = self.positions(grid, element)
        ends = [self.magnitude(self.setting(grid, element, positions[end])) for end in (0, -1)]
        return min(ends), max(ends)

    # The dispatch's table

    @property
    def columns(self) -> tuple[str, ...]:
        """The control's columns of the dispatch."""
        return (self.column, self.position_column) if self.position_column else (self.column,)

    def cell(self, setting: Any) -> float | str:
        """A setting as the table shows it."""
        return float(setting)

    def from_cells(self, grid: Grid, element: str, cells: list[Any], faults: list[str]) -> Any:
        """The setting in a row's `columns`. What is wrong with it is added to `faults`."""
        value, *position = cells
        for each in self.positions(grid, element):
            setting = self.setting(grid, element, each)
            if not self.differs(setting, value) or (math.isnan(value) and position == [each]):
                return setting
        low, high = self.span(grid, element)
        faults.append(f"has {self.column} {value:g}, not one of its settings, {low:g} to {high:g}")
        return value


class IntegerVariable(NamedTuple):
    """The position that some elements of a discrete control share."""

    control: DiscreteControl
    elements: tuple[str, ...]
    positions: range
