"""The OpenDSS feeders that ship with dssopf, by name."""

from pathlib import Path

__all__ = ["FEEDERS", "path", "study"]

FEEDERS: dict[str, str] = {
    "ieee13": "IEEE 13-node feeder: 4.16 kV, short, heavily loaded and unbalanced",
    "ieee13_pv": "IEEE 13-node feeder with 5 PV systems and fixed taps",
    "ieee34": "IEEE 34-node feeder: 24.9 kV, very long, two regulator banks",
    "ieee34_pv": "IEEE 34-node feeder with 10 PV systems and fixed taps",
    "ieee37": "IEEE 37-node feeder: 4.8 kV, underground, ungrounded delta",
    "ieee37_pv": "IEEE 37-node feeder with 10 PV systems and fixed taps",
    "ieee123": "IEEE 123-node feeder: 4.16 kV, many laterals, four regulator banks",
    "ieee123_pv": "IEEE 123-node feeder with 10 PV systems and fixed taps",
    "ieee123_storage": "ieee123_pv with 3 batteries, and daily shapes of load and sun",
    "bus25": "25-bus unbalanced feeder: 4.16 kV, three generators",
    "baranwu33": "Baran and Wu's 33-bus feeder: 12.66 kV, balanced, no controls",
    "baranwu33_ties": "baranwu33 with its five tie lines open; every line is a switch",
    "lv4wire": "Four-wire feeder: 400 V, 50 Hz, earthed neutral, 5 PV systems",
}
"""A description of each bundled feeder, by its name."""


def path(name: str) -> Path:
    """Find the script of a bundled feeder.

    Parameters
    ----------
    name
        A key of `FEEDERS`, the dict that describes each bundled feeder.

    Returns
    -------
    pathlib.Path
        The script, which also runs in plain OpenDSS.

    Raises
    ------
    KeyError
        No bundled feeder has this name.

    Examples
    --------
    >>> dss_models.path("ieee13").name
    'ieee13.dss'
    """
    if name not in FEEDERS:
        raise KeyError(f"no bundled feeder is named {name!r}; choose from {', '.join(FEEDERS)}")
    return Path(__file__).resolve().with_name(f"{name}.dss")


def study(name: str) -> Path | None:
    """Find the study file of a bundled feeder.

    Parameters
    ----------
    name
        A key of `FEEDERS`.

    Returns
    -------
    pathlib.Path or None
        None if the feeder has no study of its own.

    Raises
    ------
    KeyError
        No bundled feeder has this name.

    Examples
    --------
    >>> dss_models.study("bus25").name
    'bus25.toml'
    """
    file = path(name).with_suffix(".toml")
    return file if file.is_file() else None
