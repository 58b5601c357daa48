"""Time a study with active controllers beside the same study with fixed ones.

    python benchmarks/controllers.py [--shared ../shared]

Prints figures for docs/benchmarks.md, and exits with 1 if active costs more than 5 times fixed.
Each figure is the least CPU time of some rounds, OpenDSS's process included, so it needs Linux.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dssopf

CASES = (
    ("ieee123_pv", {"objective": "import", "control": "p,q", "vmin": 0.975, "vmax": 1.04}),
    ("ieee123_pv", {"objective": "losses", "control": "q", "vmin": 0.95, "vmax": 1.05}),
    ("ieee8500_pv", {"objective": "losses", "control": "q", "vmin": 0.92, "vmax": 1.06}),
)
ROUNDS = 3
MOST_RATIO = 5.0


def cpu_seconds() -> float:
    """Of this process, of its children that have ended, and of those that still run."""
    ended = resource.getrusage(resource.RUSAGE_CHILDREN)
    total = time.process_time() + ended.ru_utime + ended.ru_stime
    for children in Path(f"/proc/{os.getpid()}/task").glob("*/children"):
        for pid in children.read_text().split():
            total += int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9
    return total


def least_seconds(job: Callable[[], object]) -> float:
    seconds = []
    for _ in range(ROUNDS):
        started = cpu_seconds()
        job()
        seconds.append(cpu_seconds() - started)
    return min(seconds)


def in_python(path: Path, settings: dict[str, Any]) -> None:
    dssopf.validate(dssopf.solve(dssopf.load(path), **settings)).raise_if_invalid()


def as_command(path: Path, settings: dict[str, Any]) -> None:
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in settings.items()]
    command = [sys.executable, "-m", "dssopf", "run", str(path), *flags]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=Path("../shared"))
    folder, ratios = parser.parse_args().shared / "cases", []
    print("| Case | Objective | Run as | Fixed, s | Active, s | Ratio |\n|---|---|---|---|---|---|")
    for case, study in CASES:
        for label, job in (("Python", in_python), ("the command", as_command)):
            settings, path = study | {"current_limits": "none"}, folder / f"{case}.dss"
            fixed_s, active_s = (
                least_seconds(partial(job, path, settings | {"controllers": controllers}))
                for controllers in ("fixed", "active")
            )
            ratios.append(active_s / fixed_s)
            figures = f"{fixed_s:.2f} | {active_s:.2f} | {ratios[-1]:.1f}"
            print(f"| {case} | {study['objective']} | {label} | {figures} |", flush=True)
    return int(max(ratios) > MOST_RATIO)


if __name__ == "__main__":
    sys.exit(main())
