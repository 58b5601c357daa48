"""The tables and the summary of a hosting study."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from dssopf.network.arrays import Floats, Ints
from dssopf.network.grid import Grid
from dssopf.studies.hosting.capacity import Capacities
from dssopf.studies.hosting.verification import BusReplay
from dssopf.studies.planning.summary import finite, kw_range
from dssopf.validation.tables import Columns
from dssopf.validation.violations import Violation


def capacity_table(
    grid: Grid, found: Capacities, replays: Sequence[BusReplay], ends_h: Floats | None, step: Ints
) -> Columns:
    table = {
        "bus": grid.buses.name[found.bus],
        "kw": found.kw,
        "limit": found.limit,
        "where": np.array([where or None for where in found.where], object),
    }
    if ends_h is not None:
        table["time_h"] = ends_h[step]
    return table | {"replayed": np.isin(found.bus, [replay.bus for replay in replays])}


def replay_table(capacities: Columns, replays: Sequence[BusReplay]) -> Columns:
    """For each replayed bus: the worst limit up to its capacity, and that a little above it."""
    kept = [key for key in ("bus", "kw", "time_h") if key in capacities]
    within = [max(each.at_capacity, each.below, key=lambda p: p.excess) for each in replays]
    above = [replay.above for replay in replays]
    return {key: capacities[key][capacities["replayed"]] for key in kept} | {
        "confirmed": np.array([replay.confirmed for replay in replays], bool),
        "safe": np.array([replay.is_safe for replay in replays], bool),
        "excess": np.array([finite(probe.excess) for probe in within], float),
        "limit": np.array([probe.limit for probe in within], object),
        "where": np.array([probe.where or None for probe in within], object),
        "above_kw": np.array([probe and probe.kw for probe in above], float),
        "above_excess": np.array([probe and finite(probe.excess) for probe in above], float),
        "above_limit": np.array([probe and probe.limit for probe in above], object),
    }


def hosting_summary(table: Columns, replays: Columns, settings: dict[str, Any]) -> dict[str, Any]:
    kw, confirmed = table["kw"], replays["confirmed"]
    binding = []
    for limit, count in Counter[str](table["limit"]).most_common():
        own = table["limit"] == limit
        where = Counter(table["where"][own]).most_common(1)[0][0]
        binding.append({"limit": limit, "buses": count, **kw_range(kw[own]), "mostly_at": where})
    disagreements = [
        {key: replays[key][i] for key in ("bus", "limit", "where")}
        | {"kw": float(replays["kw"][i]), "safe": bool(replays["safe"][i])}
        for i in np.flatnonzero(~confirmed)
    ]
    return {
        "validated": bool(confirmed.all()),
        "settings": settings | {"buses": settings["buses"] and list(settings["buses"])},
        "capacity": {"buses": len(kw), **kw_range(kw), "min_at": table["bus"][kw.argmin()]},
        "binding": binding,
        "replay": {
            "buses": replays["bus"].tolist(),
            "confirmed": int(confirmed.sum()),
            "disagreements": sorted(disagreements, key=lambda row: row["safe"]),
        },
    }


def tolerated_notes(table: Columns, existing: Sequence[Violation]) -> list[str]:
    """Say how many capacities are set by a moved limit's small margin, if any are."""
    moved = {(row["kind"], row["where"]) for row in existing if "moved_to" in row}
    count = sum(pair in moved for pair in zip(table["limit"], table["where"], strict=True))
    if not count:
        return []
    return [
        f"at {count:,} of the {len(table['kw']):,} buses, the limit that binds is one that the "
        "base state breaks already, which may worsen by only 0.001 pu or 1 % of a rating"
    ]
