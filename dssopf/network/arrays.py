"""Array types, and the base that makes a record of arrays immutable."""

from dataclasses import fields
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]
Complexes: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]
Texts: TypeAlias = NDArray[Any]  # of dtype object
Sparse: TypeAlias = Any  # a scipy.sparse array

GROUND = -1  # as a node index; `with_ground` puts 0 V there


class Frozen:
    """Base of frozen dataclasses whose arrays are read-only too, also after pickling."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __getstate__(self) -> dict[str, Any]:
        record: Any = self
        return {field.name: getattr(self, field.name) for field in fields(record)}  # no caches

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()


def with_ground(values: NDArray[Any], ground: Any = 0) -> NDArray[Any]:
    """Values by node, followed by the one that the index GROUND picks."""
    return np.append(values, ground)


def with_ground_column(volts: Complexes) -> Complexes:
    """`with_ground` for the voltages of one step, or for a row of them at each step."""
    return np.concatenate([volts, np.zeros((*volts.shape[:-1], 1))], axis=-1)


def spans(counts: Ints) -> tuple[Ints, Ints]:
    """For consecutive groups of these sizes: each member's group, and its place in the group."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def sum_by(group: Ints, values: Complexes, size: int) -> Complexes:
    """The sum of complex values in each of `size` groups."""
    return np.bincount(group, values.real, size) + 1j * np.bincount(group, values.imag, size)


def equal(first: Sparse, second: Sparse, values: bool = True) -> bool:
    """Whether two compressed matrices are stored alike, in their layout or in their values too."""
    parts = ("shape", "indptr", "indices", "data")[: 3 + values]
    same = (np.array_equal(getattr(first, part), getattr(second, part)) for part in parts)
    return first is second or all(same)


def changed(array: NDArray[Any], where: Any, values: Any) -> NDArray[Any]:
    """A copy of the array with some entries replaced."""
    copy = array.copy()
    copy[where] = values
    return copy
