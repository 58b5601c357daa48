"""How the package reaches the record behind a public object, which shows users none of it."""

from typing import Protocol, TypeVar

Record_co = TypeVar("Record_co", covariant=True)


class Wrapper(Protocol[Record_co]):
    @property
    def _record(self) -> Record_co: ...


def unwrap(wrapper: Wrapper[Record_co]) -> Record_co:
    """The record behind a Network, Solution, PowerFlow or Validation."""
    return wrapper._record  # noqa: SLF001
