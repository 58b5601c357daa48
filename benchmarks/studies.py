"""Time long horizons, batches and large snapshots beside plain OpenDSS.

    python benchmarks/studies.py [--shared ../shared] [--only PATTERN] [--steps 8760] [--rounds 3]

Each row is load, solve and validate in a warm process. Its floor is plain OpenDSS compiling the
same script and solving the same power flows at a tolerance of 1e-10. A time is the CPU time of
the process and its engine. The statistic is the median, over the rounds, of our time divided by the
floor's in that round. Memory is the peak of the process plus that of its engine. Needs Linux.
"""

import argparse
import importlib.util
import json
import re
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from contenders import Figures, judged, peak_mb
from speed import HERE, cases, measure, table

WARM_UP_STEPS = 48
LEAST_TIMED_S = 2.0  # shorter work is repeated, since a process's CPU time comes in ticks
SCENARIOS = 100


class Row(NamedTuple):
    script: Path
    most_ratio: float
    most_mb: float | None = None
    settings: Figures | None = None
    steps: int = 0  # of a horizon; 0 for a snapshot


def year_script(feeder: Path | str, steps: int, folder: Path) -> Path:
    """The feeder with yearly shapes of load and sun, in which no two hours are alike."""
    random, hour = np.random.default_rng(0), np.arange(1, steps + 1)
    season = np.cos(2 * np.pi * (hour / 8760 - 0.5))
    evening = np.cos(2 * np.pi * (hour - 18) / 24)
    load = 0.62 + 0.2 * evening + 0.1 * season + random.uniform(-0.08, 0.08, steps)
    daylight = np.maximum(np.sin(2 * np.pi * (hour - 6) / 24), 0)
    sun = daylight * (0.85 + 0.15 * season) * random.uniform(0.5, 1, steps)
    lines = [f'redirect "{feeder}"']
    for kind, values in (("load", load), ("pvsystem", sun)):
        points = " ".join(f"{value:.7f}" for value in values)
        lines.append(f"new loadshape.year_{kind} npts={steps} interval=1 mult=[{points}]")
        lines.append(f"batchedit {kind}..* yearly=year_{kind}")
    path = folder / f"{Path(feeder).stem}_year.dss"
    path.write_text("\n".join(lines) + "\n")
    return path


def rows(shared: Path, steps: int, folder: Path) -> dict[str, Row]:
    limits, made = cases(shared), shared / "cases"
    storage = HERE.parent / "dss_models/ieee123_storage.dss"
    unmodified = shared / "feeders/IEEETestCases/8500-Node/Master-unbal.dss"

    def year(feeder: Path, ratio: float, mb: float, settings: Figures | None = None) -> Row:
        return Row(year_script(feeder, steps, folder), ratio, mb, settings, steps)

    return {
        "year of ieee123_day": year(made / "ieee123_day.dss", 10, 600),
        "batch on ieee123_pv": Row(made / "ieee123_pv.dss", 0.5),
        "batch on ieee13_pv": Row(made / "ieee13_pv.dss", np.nan),
        "ieee8500_pv500": Row(made / "ieee8500_pv500.dss", 4, None, limits["ieee8500_pv500"]),
        "ieee8500_pv": Row(made / "ieee8500_pv.dss", 2.5, None, limits["ieee8500_pv"]),
        "ieee8500, taps and capacitors": Row(unmodified, 15, None, {"control": "taps,caps"}),
        "year of ieee8500_pv, written": year(
            made / "ieee8500_pv.dss", 10, 2000, limits["ieee8500_pv"] | {"out": str(folder / "out")}
        ),
        "year of ieee123_storage": year(storage, 30, 2000),
    }


def cpu_s() -> float:
    """The CPU time so far of this process and of those that it has started."""
    ended = resource.getrusage(resource.RUSAGE_CHILDREN)
    running = sum(sum(child.cpu_times()[:4]) for child in psutil.Process().children(recursive=True))
    return time.process_time() + ended.ru_utime + ended.ru_stime + running


def mean_cpu_s(work: Callable[[], object]) -> float:
    """The clock is read before and after all repeats, since reading it takes time too."""
    started, until = cpu_s(), time.perf_counter() + LEAST_TIMED_S
    count = 0
    while not count or time.perf_counter() < until:
        work()
        count += 1
    return (cpu_s() - started) / count


def floor(script: str, steps: int) -> Figures:
    from dss import dss

    dss.AllowEditor = dss.AllowChangeDir = dss.AllowForms = False

    def once(count: int) -> None:
        dss.Text.Commands(["clear", "set defaultbasefrequency=60", f'redirect "{script}"'])
        dss.Text.Command = "set tolerance=1e-10 maxiterations=200 maxcontroliter=200"
        if count:
            dss.Text.Command = f"set mode=yearly stepsize=1h number={count} controlmode=off"
        dss.Text.Command = "solve"

    once(min(steps, WARM_UP_STEPS))
    return {"seconds": mean_cpu_s(lambda: once(steps))}


def ours(script: str, steps: int, out: str | None = None, **settings: Any) -> Figures:
    import dssopf

    found: Figures = {}

    def once(count: int) -> None:
        horizon: Figures = {"hours": count, "step": "1h", "shapes": "yearly"} if count else {}
        solution = dssopf.solve(dssopf.load(script), **settings, **horizon)
        validation = dssopf.validate(solution)
        if out:
            validation.save(out)
        found.update(judged(validation), status=solution.status)

    once(min(steps, WARM_UP_STEPS))
    return {"seconds": mean_cpu_s(lambda: once(steps)), "peak_mb": peak_mb()} | found


def scenario(script: str, steps: int) -> Figures:
    """One scenario of a batch that varies load and sun, on one worker."""
    import dssopf

    drawn = dssopf.sample_scenarios(SCENARIOS, seed=1, load_mult=(0.5, 1.1), irradiance=(0, 1))
    dssopf.batch(script, drawn[:2], workers=1)
    seconds = mean_cpu_s(lambda: dssopf.batch(script, drawn, workers=1)) / SCENARIOS
    return {"seconds": seconds, "peak_mb": peak_mb()}


def in_own_process(job: Callable[..., Figures], row: Row, **settings: Any) -> Figures:
    given = json.dumps({"script": str(row.script), "steps": row.steps} | settings)
    command = [sys.executable, __file__, "--job", job.__name__, given]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def measured(name: str, row: Row, rounds: int, folder: Path) -> list[Any]:
    """The row of the table. A batch's floor is a single run of ours."""
    top, bottom = (scenario, ours) if name.startswith("batch") else (ours, floor)
    pairs = [
        (in_own_process(top, row, **(row.settings or {})), in_own_process(bottom, row))
        for _ in range(rounds)
    ]
    ratio = statistics.median(own["seconds"] / base["seconds"] for own, base in pairs)
    own_s, floor_s = (statistics.median(pair[k]["seconds"] for pair in pairs) for k in (0, 1))
    peak = max(own["peak_mb"] for own, _ in pairs)
    peer_s: float | str = ""
    if name == "ieee8500_pv" and importlib.util.find_spec("distopf"):
        solved = folder / "solved.dss"
        solved.write_text(f'redirect "{row.script}"\nsolve\n')
        peer_s = measure("peer", solved, 1, **(row.settings or {}))["total"]
    met = "yes" if ratio <= row.most_ratio and peak <= (row.most_mb or np.inf) else "NO"
    target = f"{row.most_ratio:g}" + (f"; {row.most_mb:g} MB" if row.most_mb else "")
    verdict = ["", ""] if np.isnan(row.most_ratio) else [target, met]
    figures = [own_s, floor_s, peer_s, ratio, round(peak)]
    return [name, row.steps or 1, *figures, pairs[0][0].get("status", ""), *verdict]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shared", type=Path, default=HERE.parents[1] / "shared")
    parser.add_argument("--only", default="", help="a pattern for the rows' names")
    parser.add_argument("--steps", type=int, default=8760, help="the hours of a year")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        warnings.simplefilter("ignore")
        print(json.dumps(globals()[options.job[0]](**json.loads(options.job[1]))))
        return 0
    with tempfile.TemporaryDirectory() as scratch:
        found = [
            measured(name, row, options.rounds, Path(scratch))
            for name, row in rows(options.shared.resolve(), options.steps, Path(scratch)).items()
            if re.search(options.only, name)
        ]
    seconds = ["Ours, s", "Floor, s", "DistOPF, s"]
    table(["Work", "Steps", *seconds, "Ratio", "Peak MB", "Status", "Target", "Met"], found)
    return int(any(row[-1] == "NO" for row in found))


if __name__ == "__main__":
    sys.exit(main())
