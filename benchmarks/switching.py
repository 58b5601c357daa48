"""Reconfigure the IEEE 8500-node feeder, and restore it after an outage.

    python benchmarks/switching.py [--shared ../shared]

Prints the table of docs/benchmarks.md. The feeder as given lies between 0.91 and 1.05 pu. Its
five ties are disabled one-phase switches, so one study adds three-phase ties of our own.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import dssopf

FEEDER = "feeders/IEEETestCases/8500-Node/Master.dss"
# Pairs of three-phase buses that are close on the map and far apart on the feeder; feet between
TIES = (
    ("l3160872", "l2842383", 1900),
    ("293471", "l2860491", 2300),
    ("n1134477", "m1047566", 2600),
    ("l2990826", "m1069457", 4500),
)
ADDED_TIES = "\n".join(
    f"new line.tie{k} bus1={start} bus2={end} r1=0.06 x1=0.12 r0=0.15 x0=0.4 units=kft "
    f"length={feet / 1e3} enabled=no"
    for k, (start, end, feet) in enumerate(TIES, 1)
)
RESTORING = {"objective": "unserved"}
# Whether the ties are added, and the study's settings
STUDIES: dict[str, tuple[bool, dict[str, Any]]] = {
    "Losses": (False, {}),
    "Restoration of a cable": (False, RESTORING | {"outage": ["line.ln8961758-1"]}),
    "Losses, with four more ties": (True, {}),
}


def row(network: dssopf.Network, label: str, settings: dict[str, Any]) -> str:
    started_s, started_cpu_s = time.perf_counter(), time.process_time()
    solution = dssopf.solve(
        network, control=["switches"], vmin=0.9, vmax=1.07, current_limits="none", **settings
    )
    result = dssopf.validate(solution)
    cpu_s, wall_s = time.process_time() - started_cpu_s, time.perf_counter() - started_s
    summary = result.summary
    cells = [
        label,
        result.dispatch["closed"].count(),
        summary["details"]["configuration_flows"],
        len(summary["switching"]["operations"]),
        f"{summary['losses_kw']['opendss']:.3f}",
        f"{summary['switching']['unserved_kw']:.1f}",
        summary["status"] if result.validated else f"{summary['status']}, NOT validated",
        f"{summary['max_voltage_error_pu']:.0e}",
        f"{cpu_s:.1f}",
        f"{wall_s:.1f}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=Path(__file__).parents[2] / "shared")
    network = dssopf.load(parser.parse_args().shared / FEEDER)
    labels = ["Study", "Switches", "Power flows", "Moves", "Losses kW", "Unserved kW", "Status"]
    labels += ["Error pu", "CPU s", "Wall s"]
    print(f"| {' | '.join(labels)} |\n{'|---' * len(labels)}|")
    for label, (with_ties, settings) in STUDIES.items():
        feeder = network.edited(ADDED_TIES) if with_ties else network
        print(row(feeder, label, settings), flush=True)


if __name__ == "__main__":
    main()
