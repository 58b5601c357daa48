"""Time dssopf beside DistOPF, Ipopt and plain OpenDSS, and check the speed targets.

    pip install distopf
    python benchmarks/speed.py [--shared ../shared] [--only PATTERN]

Prints the figures behind docs/benchmarks.md. Needs Linux, for peak memory, and two idle cores.
"""

import argparse
import csv
import importlib.util
import json
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

from dssopf.opendss.preprocessor import read_script

HERE = Path(__file__).resolve().parent
PEER_CASES = ("ieee123_gens", "ieee8500_pv")
AGAIN_CASES = ("ieee123_gens", "european_lv_pv", "ieee8500_pv", "ieee8500_pv500")
SMALL_CASES = ("ieee13_pv", "ieee34_pv", "ieee37_pv", "lv4wire")  # under IEEE 123's size
ROUNDS = 3
BASELINE = "import dss, pandas, scipy.sparse.linalg"
Figures = dict[str, Any]


def measure(job: str, path: Path | str, repeats: int, **keywords: Any) -> Figures:
    print(f"{job} {Path(path).stem} {keywords.get('formulation', '')}", file=sys.stderr)
    given = json.dumps({"path": str(path), "repeats": repeats} | keywords)
    command = [sys.executable, str(HERE / "contenders.py"), job, given]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def cases(shared: Path) -> dict[str, Figures]:
    """The settings of each case that minimises the losses."""
    with (shared / "cases/optima.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["objective"] == "losses"]
    return {
        Path(row["case"]).stem: {key: float(row[key]) for key in ("vmin", "vmax")}
        | {"current_limits": "none"}
        for row in rows
    }


def copies(source: Path, count: int, folder: Path) -> Path:
    """The feeder, `count` times over, on its one source bus."""
    kinds = "line|transformer|reactor|load|capacitor|capcontrol|regcontrol|pvsystem"
    named = re.compile(rf"\b((?:{kinds})\.|(?:transformer|capacitor|bank) *= *)(?=\w)", re.I)
    buses = re.compile(r"\b(bus[12]? *= *|buses *= *[(\[][^)\]]*)(\w*)", re.I)
    head, body, tail = [], [], []
    part: list[str] = head
    for line in read_script(source).text.splitlines():
        if re.match(rf"\s*(new|edit) +({kinds})\.", line, re.I):
            part = body
        elif line.strip() and not line.lstrip().startswith(("~", "!", "//")):
            part = tail if re.match(r"\s*(set +(?!default)|calc)", line, re.I) else head
        part += [] if line.lower().lstrip().startswith("buscoords") else [line]

    def renamed(prefix: str) -> str:
        def of_buses(found: re.Match[str]) -> str:
            key, _, value = found[0].partition("=")
            return key + "=" + re.sub(r"(?i)(?<![\w.-])(?!sourcebus)(?=\w)", prefix, value)

        return buses.sub(of_buses, named.sub(rf"\1{prefix}", "\n".join(body)))

    path = folder / f"{source.stem}_x{count}.dss"
    path.write_text("\n".join([*head, *(renamed(f"c{n}_") for n in range(count)), *tail]) + "\n")
    return path


def cold_s(repeats: int) -> Figures:
    commands = {
        "ours": [str(Path(sys.executable).with_name("dssopf")), "run", "ieee13_pv"],
        "baseline": [sys.executable, "-c", BASELINE],
    }
    seconds: dict[str, list[float]] = {name: [] for name in commands}
    for _ in range(repeats):
        for name, command in commands.items():
            started = time.perf_counter()
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            seconds[name].append(time.perf_counter() - started)
    return {name: statistics.median(values) for name, values in seconds.items()}


def table(head: Iterable[str], rows: Iterable[Iterable[Any]]) -> None:
    head = list(head)
    for row in (head, ["---"] * len(head), *rows):
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |")
    print()


def stage_row(case: str, name: str, found: Figures) -> list[Any]:
    seconds = [found.get(key, "") for key in ("load", "solve", "validate", "total")]
    outcome = found.get("status", "")
    if found.get("violations"):
        outcome += f"; {found['violations']} limits broken"
    losses = f"{found['objective']:.4f}" if "objective" in found else ""
    error = f"{found['error_pu']:.0e}" if "error_pu" in found else ""
    return [case, name, *seconds, round(found["peak_mb"]), losses, error, outcome]


def targets(runs: dict[tuple[str, str], Figures]) -> list[list[Any]]:
    """For each target whose runs were made: the figure, the target and the verdict."""
    rows = []

    def check(label: str, top: tuple[str, ...], bottom: tuple[str, ...], bound: str) -> None:
        if top[:2] in runs and (not bottom or bottom[:2] in runs):
            value = runs[top[0], top[1]][top[2]]
            value /= runs[bottom[0], bottom[1]][bottom[2]] if bottom else 1
            met = value >= float(bound[2:]) if bound[0] == "≥" else value <= float(bound[2:])
            rows.append([f"{top[0]}: {label}", float(value), bound, "yes" if met else "NO"])

    def over(case: str, label: str, top: str, bottom: str, bound: str, key: str = "total") -> None:
        check(label, (case, top, key), (case, bottom, key), bound)

    over("ieee123_gens", "DistOPF's time over ours", "DistOPF", "exact", "≥ 15")
    over("ieee8500_pv", "DistOPF's time over ours", "DistOPF", "exact", "≥ 40")
    for case, bound in (("ieee8500_pv", "≤ 5"), ("ieee8500_pv500", "≤ 15")):
        over(case, "our time over the floor", "exact", "floor", bound)
        check("peak MB", (case, "exact", "peak_mb"), (), "≤ 1000")
    over("ieee8500", "taps and capacitors, over the floor", "exact", "floor", "≤ 100")
    for case in dict.fromkeys(case for case, _ in runs if case not in SMALL_CASES):
        over(case, "`nlp`'s solve over `exact`'s", "nlp", "exact", "≥ 5", "solve")
    for case in AGAIN_CASES:
        for key in ("limits", "load"):
            label = f"first solve over one after a change of {key}"
            check(label, (case, "again", "first"), (case, "again", key), "≥ 3")
    for key, label, bound in (("total", "time", "≤ 15"), ("peak_mb", "memory", "≤ 10")):
        ten, one = ("ieee8500_pv_x10", "exact", key), ("ieee8500_pv", "exact", key)
        check(f"{label} over one copy's", ten, one, bound)
    day = ("ieee123_storage", "horizon")
    check("96 steps over 96 single solves", (*day, "solve"), (*day, "singles"), "≤ 3")
    check("peak MB of 96 steps", (*day, "peak_mb"), (), "≤ 2000")
    cold = ("ieee13_pv", "cold")
    check("a cold run over the bare imports", (*cold, "ours"), (*cold, "baseline"), "≤ 1.5")
    return rows


def plan(shared: Path, scratch: Path) -> dict[tuple[str, str], tuple[Callable[[], Figures], int]]:
    """Each measurement, and in how many rounds it takes part."""
    planned = {}

    def add(case: str, name: str, job: str, path: Any, repeats: int, **given: Any) -> None:
        slow = repeats == 1  # with no run to warm up either
        planned[case, name] = partial(measure, job, path, repeats, **given), 1 if slow else ROUNDS

    settings = cases(shared)
    for case, limits in settings.items():
        path, large = shared / f"cases/{case}.dss", "8500" in case
        add(case, "floor", "floor", path, 3 if large else 7)
        add(case, "exact", "ours", path, 3 if large else 7, **limits)
        if case in PEER_CASES and importlib.util.find_spec("distopf"):
            solved = scratch / f"{case}.dss"
            solved.write_text(f'redirect "{path}"\nsolve\n')
            add(case, "DistOPF", "peer", solved, 1 if large else 3, **limits)
        add(case, "nlp", "ours", path, 1 if large else 2, formulation="nlp", **limits)
        if case in AGAIN_CASES:
            add(case, "again", "again", path, 2 if large else 7, **limits)
        if case == "ieee8500_pv":
            ten = copies(path, 10, scratch)
            add(ten.stem, "exact", "ours", ten, 2, **limits)
            add(ten.stem, "floor", "floor", ten, 1)
    unmodified = shared / "feeders/IEEETestCases/8500-Node/Master.dss"
    add("ieee8500", "floor", "floor", unmodified, 3)
    add("ieee8500", "exact", "ours", unmodified, 1)
    add("ieee123_storage", "horizon", "horizon", "ieee123_storage", 2)
    return planned | {("ieee13_pv", "cold"): (partial(cold_s, 7), ROUNDS)}


def run_all(shared: Path, only: str, scratch: Path) -> dict[tuple[str, str], Figures]:
    """Round after round, so that a slow spell of the machine does not fall on one contender."""
    found: dict[tuple[str, str], list[Figures]] = {}
    planned = {k: v for k, v in plan(shared, scratch).items() if re.search(only, " ".join(k))}
    for done in range(ROUNDS):
        for key, (run, rounds) in planned.items():
            found.setdefault(key, []).extend([run()] if done < rounds else [])
    return {
        key: {name: statistics.median_low(run[name] for run in runs) for name in runs[0]}
        for key, runs in found.items()
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shared", type=Path, default=HERE.parents[1] / "shared")
    parser.add_argument("--only", default="", help="a pattern for 'CASE CONTENDER'")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        runs = run_all(options.shared.resolve(), options.only, Path(scratch))
    checked = targets(runs)
    table(["Ratio or figure", "Measured", "Target", "Met"], checked)
    staged = {
        key: found for key, found in runs.items() if key[1] not in ("again", "horizon", "cold")
    }
    seconds = ["Load, s", "Solve, s", "Validate, s", "Total, s"]
    table(
        ["Case", "By", *seconds, "Peak MB", "Losses in OpenDSS, kW", "Error, pu", "Outcome"],
        (stage_row(*key, found) for key, found in staged.items()),
    )
    for (case, name), found in runs.items():
        if (case, name) not in staged:
            figures = (f"{key} {value:.3g}" for key, value in found.items() if key != "total")
            print(f"- {case}, {name}: {', '.join(figures)}")
    return int(any(row[-1] == "NO" for row in checked))


if __name__ == "__main__":
    sys.exit(main())
