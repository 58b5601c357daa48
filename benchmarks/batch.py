"""Time a batch of IEEE 123 scenarios on one worker and on two, and follow its memory.

    python benchmarks/batch.py [--scenarios 1000] [--dask]

Times are the mean of two runs of the whole command, start-up included. Memory is the mean resident
size of the command, its workers and their engines. Exits with 1 if a target is missed. Needs psutil
and two idle cores.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

import dssopf

FEEDER = "ieee123_pv"
LEAST_SPEEDUP = 1.6
MOST_GROWTH_PCT = 5.0
SAMPLE_EVERY_S = 0.25


@dataclass(frozen=True)
class Run:
    seconds: float
    samples: list[tuple[int, float]]  # finished rows, and resident MB then
    results: bytes

    def resident_mb(self, first_row: float, last_row: float) -> float:
        sizes = [mb for rows, mb in self.samples if first_row <= rows < last_row]
        if not sizes:
            sys.exit("too few scenarios to follow the memory")
        return statistics.mean(sizes)  # a median jumps, as engines fork for half of the time


def family_mb() -> float:
    total = 0
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            total += process.memory_info().rss
    return total / 1e6


def timed(table: Path, workers: int, on_dask: bool, one_core: bool = False) -> Run:
    out = Path(tempfile.mkdtemp(dir=table.parent))
    record, samples = out / "batch.jsonl", []
    with ExitStack() as stack:
        started, where = time.perf_counter(), ["--workers", str(workers)]
        if on_dask:
            from distributed import LocalCluster

            cluster = LocalCluster(
                n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
            )
            where = ["--scheduler", stack.enter_context(cluster).scheduler_address]
        arguments = ["batch", FEEDER, "--scenarios", str(table), "--out", str(out), *where]
        command = subprocess.Popen(
            [sys.executable, "-m", "dssopf", *arguments], stdout=subprocess.DEVNULL
        )
        if one_core:  # before it starts its workers, which inherit this
            psutil.Process(command.pid).cpu_affinity(psutil.Process().cpu_affinity()[:1])
        while command.poll() is None:
            if record.exists():
                samples.append((record.read_bytes().count(b"\n") - 1, family_mb()))
            with suppress(subprocess.TimeoutExpired):
                command.wait(SAMPLE_EVERY_S)
        seconds = time.perf_counter() - started
    if command.returncode not in (0, 3):
        sys.exit(f"the batch ended with status {command.returncode}")
    return Run(seconds, samples, (out / "results.csv").read_bytes())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--scenarios", type=int, default=1000)
    parser.add_argument("--dask", action="store_true", help="use a LocalCluster")
    asked = parser.parse_args()
    count = asked.scenarios
    dssopf.load(FEEDER)  # so that neither run pays for a cold disk
    from dssopf.opendss import engine

    engine.stop()  # or its memory would be counted
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "scenarios.csv")
        drawn = dssopf.sample_scenarios(count, seed=1, load_mult=(0.5, 1.1), irradiance=(0, 1))
        drawn.to_csv(table, index=False)
        # In this order, a drift in the machine's speed falls on both alike.
        one, two, *again = (timed(table, workers, asked.dask) for workers in (1, 2, 2, 1))
        held = None if asked.dask else timed(table, 1, on_dask=False, one_core=True)
    pairs = {1: (one, again[1]), 2: (two, again[0])}
    runs = {n: replace(a, seconds=(a.seconds + b.seconds) / 2) for n, (a, b) in pairs.items()}

    validated = runs[1].results.count(b",True,")
    print(f"{count} scenarios of {FEEDER}, {validated} validated\n")
    print("| Workers | Seconds | Scenarios/s | MB at 10-30 % | MB at 80-100 % | Growth |")
    print("|---|---|---|---|---|---|")
    growths_pct = []
    for workers, run in runs.items():
        early, late = run.resident_mb(0.1 * count, 0.3 * count), run.resident_mb(0.8 * count, count)
        growths_pct.append(100 * (late / early - 1))
        speed = f"{run.seconds:.1f} | {count / run.seconds:.1f}"
        print(f"| {workers} | {speed} | {early:.0f} | {late:.0f} | {growths_pct[-1]:+.1f} % |")
    speedup = runs[1].seconds / runs[2].seconds
    targets = {
        f"two workers are {speedup:.2f} times as fast (at least {LEAST_SPEEDUP})": (
            speedup >= LEAST_SPEEDUP
        ),
        f"memory grows by {max(growths_pct):.1f} % (at most {MOST_GROWTH_PCT:g})": (
            max(growths_pct) <= MOST_GROWTH_PCT
        ),
        "both runs write the same results.csv": runs[1].results == runs[2].results,
    }
    print()
    if held:
        times = held.seconds / runs[2].seconds
        print(f"One worker held to one core takes {held.seconds:.1f} s, {times:.2f} times as long.")
    for target, met in targets.items():
        print(f"{'met' if met else 'MISSED'}: {target}")
    return 0 if all(targets.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
