"""Time hosting capacity against bisection in OpenDSS, and a day of envelopes against its day.

    python benchmarks/planning.py [--shared FOLDER]

The folder has the public feeders in `feeders` (default: ../shared). Our times are those of the
whole command, with its start-up, import, replay and files. Memory is the peak of the command and
its engine together. Exits with 1 if a target is missed. Needs psutil.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from dss import dss

SHARED = Path(__file__).resolve().parents[2] / "shared"
IEEE_8500, EUROPEAN_LV = (
    "IEEETestCases/8500-Node/Master-unbal.dss",
    "IEEETestCases/LVTestCase/Master.dss",
)
VMIN, VMAX, MAX_KW = 0.95, 1.06, 10_000.0
MOST_MB, LEAST_SPEEDUP = 1000, 100
BISECTED_BUSES = 12


class Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak_mb: float
    summary: dict[str, Any]


def run(*arguments: object) -> Run:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "dssopf", *map(str, arguments), "--out", out]
        started, peak_mb, cpu_s = time.perf_counter(), 0.0, {}
        process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak_mb = max(peak_mb, sum(each.memory_info().rss for each in family) / 1e6)
                cpu_s |= {each.pid: sum(each.cpu_times()[:2]) for each in family}
            time.sleep(0.05)
        seconds = time.perf_counter() - started
        if process.returncode:
            sys.exit(f"{' '.join(command)} exits with {process.returncode}")
        summary = json.loads(Path(out, "summary.json").read_text("utf-8"))
    return Run(seconds, sum(cpu_s.values()), peak_mb, summary)


def compile_script(script: Path, scratch: str) -> None:
    """As it stands, but for commands that would write beside it."""
    dss.AllowChangeDir = dss.AllowEditor = dss.AllowForms = False
    dss.Text.Commands(["clear", f'set datapath="{scratch}"', f'redirect "{script}"', "solve"])


def bisection_cpu_seconds(script: Path, scratch: str) -> float:
    """The mean time for one bus, to 0.2 %, with the base state's violations tolerated."""
    compile_script(script, scratch)
    circuit = dss.ActiveCircuit
    dss.Text.Commands(["set controlmode=off tolerance=1e-8 maxiterations=100", "solve"])
    base = circuit.AllBusVmagPu
    lower = np.where(base < VMIN, base - 1e-3, VMIN)
    upper = np.where(base > VMAX, base + 1e-3, VMAX)

    def holds(kw: float) -> bool:
        dss.Text.Commands([f"edit generator.{unit} kw={kw} kvar=0", "solve"])
        pu = circuit.AllBusVmagPu
        return bool(circuit.Solution.Converged and ((lower <= pu) & (pu <= upper)).all())

    primary = [(bus.Name, list(bus.Nodes), bus.kVBase) for bus in circuit.Buses if bus.kVBase > 1]
    started = time.process_time()
    for unit in np.random.default_rng(0).choice(len(primary), BISECTED_BUSES, replace=False):
        name, nodes, kv = primary[unit]
        dss.Text.Command = (
            f"new generator.{unit} phases={len(nodes)} bus1={name}.{'.'.join(map(str, nodes))} "
            f"kv={kv * (3**0.5 if len(nodes) > 1 else 1)} vminpu=0 vmaxpu=10 kw=0"
        )
        low, high = 0.0, 10.0
        while low < MAX_KW and holds(high):
            low, high = high, min(2 * high, MAX_KW)
        while high - low > max(2e-3 * high, 0.01):
            middle = (low + high) / 2
            low, high = (middle, high) if holds(middle) else (low, middle)
        dss.Text.Command = f"disable generator.{unit}"
    return (time.process_time() - started) / BISECTED_BUSES


def day_cpu_seconds(script: Path, scratch: str) -> float:
    """One compile, and 48 half-hourly power flows."""
    started = time.process_time()
    compile_script(script, scratch)
    dss.Text.Commands(["set mode=yearly stepsize=30m number=48", "solve"])
    return time.process_time() - started


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shared", type=Path, default=SHARED)
    feeders = parser.parse_args().shared.resolve() / "feeders"
    limits = f"--vmin={VMIN}", f"--vmax={VMAX}", "--current-limits=none", f"--max-kw={MAX_KW}"
    hosting = run("hosting", feeders / IEEE_8500, *limits)
    day = "--hours=24", "--step=30m", "--vmin=0.94", "--vmax=1.1", "--current-limits=none"
    envelopes = run("envelopes", feeders / EUROPEAN_LV, *day, "--max-kw=15")
    with tempfile.TemporaryDirectory() as scratch:
        buses = hosting.summary["capacity"]["buses"]
        bisection_s = buses * bisection_cpu_seconds(feeders / IEEE_8500, scratch)
        day_s = day_cpu_seconds(feeders / EUROPEAN_LV, scratch)
    corners = envelopes.summary["replay"]["corners"]
    print("| Study | Wall, s | CPU, s | Peak MB | Plain OpenDSS, CPU s |\n|---|---|---|---|---|")
    for name, own, plain in (
        (f"IEEE 8500, {buses} buses", hosting, f"{bisection_s:.0f}, by bisection"),
        (f"European LV, 48 steps, {corners} corners", envelopes, f"{day_s:.2f}, for one day"),
    ):
        print(
            f"| {name} | {own.seconds:.1f} | {own.cpu_seconds:.1f} | {own.peak_mb:.0f} | {plain} |"
        )
    speedup = bisection_s / hosting.cpu_seconds
    print(f"\nHosting is {speedup:.0f} times as fast as bisection (target {LEAST_SPEEDUP}).")
    return int(speedup < LEAST_SPEEDUP or hosting.peak_mb > MOST_MB)


if __name__ == "__main__":
    sys.exit(main())
