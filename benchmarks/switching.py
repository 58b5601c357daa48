"""Reconfigure the IEEE 8500-node feeder, and restore it after an outage.

    python benchmarks/switching.py [--shared ../shared]

Prints the table of docs/benchmarks.md. The feeder as given lies between 0.91 and 1.05 pu. Its
five ties are disabled one-phase switches, four of them on loops of underground cable.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import dssopf

FEEDER = "feeders/IEEETestCases/8500-Node/Master.dss"
CABLES = ["line.*_sw", "line.ln8*"]  # the switches, and each section of underground cable
STUDIES: dict[str, dict[str, Any]] = {
    "Losses, its own switches": {},
    "Losses, each cable section too": {"switches": CABLES},
    "Restoration, its own switches": {"objective": "unserved", "outage": ["line.ln8961758-1"]},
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
    for label, settings in STUDIES.items():
        print(row(network, label, settings), flush=True)


if __name__ == "__main__":
    main()
