"""Script text that both the worker and its parent need."""

BASE_STATE = (
    "set mode=snapshot maxiterations=500 maxcontroliter=100 tolerance=1e-10",
    "solve",
    "set controlmode=off",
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
