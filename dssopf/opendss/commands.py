"""Script text that both the worker and its parent need."""

from dataclasses import dataclass

TOLERANCE = 1e-10
LOOSE_TOLERANCES = 1e-8, 2e-7  # tried in turn where the engine's rounding noise is above TOLERANCE
# Where the voltages to ground jitter by more, the engine's test of convergence is given up, and a
# fixed number of iterations takes its place.
JITTER_TOLERANCES = 1e-4, 1e-2
JITTER_ITERATIONS = 60
# Without a base, the engine scales a node's error by its own voltage, which is noise on a neutral.
SET_BASES = "calcvoltagebases"
PROGRESS_FILE = "progress"  # in the worker's folder: the hours done, and in all, of a time series


@dataclass(frozen=True)
class ModeChange:
    """The commands that keep `Set Mode` from changing the state of a circuit."""

    before: tuple[str, ...]
    after: tuple[str, ...]

    def around(self, set_mode: str) -> list[str]:
        return [*self.before, set_mode, *self.after]


SCHEDULE_HEADER = (
    "! dssopf schedule, format 1. Run it after the feeder's script: it solves each step."
)


def quoted(name: str) -> str:
    """A name as one token of a command, whatever it holds."""
    if not any(character in name for character in " \t,=!/\"'()[]{}"):
        return name
    for opening, closing in ('""', "''", "()", "[]", "{}"):
        if closing not in name:
            return opening + name + closing
    return name  # the script can only have spelled it bare


def number(value: float) -> str:
    """A number that the engine reads back without loss."""
    return repr(float(value) + 0.0)
