"""Time the SDPs beside Clarabel's own time, and measure the certificate's gap.

    python benchmarks/conic_speed.py [--shared ../shared]

Times are CPU seconds, without imports and loading. The European LV feeder is run if the shared
folder is there. Exits with 1 if a target is missed.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

import clarabel

import dssopf

MOST_OVERHEAD = 1.5  # one solve of IEEE 123 with its building, over the solver's own time
MOST_GROWTH = 1.5  # of the building time for each bus, from the smallest feeder to the largest
MOST_GAP = 0.01
BUSES = (100, 200, 400, 800, 1600)


def timed(network: dssopf.Network, **settings: object) -> tuple[dssopf.Solution, float, float]:
    """The solution, the seconds in all, and those inside Clarabel."""
    real, inside = clarabel.DefaultSolver, [0.0]

    class Watched:
        def __init__(self, *arguments: object) -> None:
            self.arguments = arguments

        def solve(self) -> object:
            started = time.process_time()
            answer = real(*self.arguments).solve()
            inside[0] += time.process_time() - started
            return answer

    with patch.object(clarabel, "DefaultSolver", Watched):
        started = time.process_time()
        solution = dssopf.solve(network, **settings)
        return solution, time.process_time() - started, inside[0]


def tree(buses: int, folder: str) -> dssopf.Network:
    """A binary tree of three-phase lines, with a load at every bus and 3 MW in all."""
    lines = ["new circuit.tree bus1=b0 basekv=12.47"]
    for k in range(1, buses):
        lines.append(f"new line.l{k} bus1=b{k // 2} bus2=b{k} r1=0.1 x1=0.2 r0=0.3 x0=0.6")
        lines.append(f"new load.d{k} phases=1 bus1=b{k}.{k % 3 + 1} kv=7.2 kw={3000 / buses}")
    path = Path(folder) / f"tree{buses}.dss"
    path.write_text("\n".join([*lines, "set voltagebases=[12.47]", "calcvoltagebases"]), "utf-8")
    return dssopf.load(path)


def overhead() -> bool:
    network, ratios = dssopf.load("ieee123_pv"), []
    for name in ("sdp-bfm", "sdp-bim"):
        runs = [timed(network, formulation=name, max_rounds=1)[1:] for _ in range(5)]
        seconds, solver = sorted(runs)[2]
        ratios.append(seconds / solver)
        print(f"{name}, one solve: {seconds:.2f} s, {ratios[-1]:.2f} times Clarabel's {solver:.2f}")
    return max(ratios) <= MOST_OVERHEAD


def growth() -> bool:
    each = []
    with tempfile.TemporaryDirectory() as folder:
        for buses in BUSES:
            network = tree(buses, folder)
            _, seconds, solver = timed(network, formulation="sdp-bfm", control="none", max_rounds=1)
            each.append((seconds - solver) / buses)
            print(f"{buses} buses: {seconds - solver:.2f} s outside Clarabel, {solver:.2f} s in it")
    return each[-1] <= MOST_GROWTH * min(each[:-1])


def whole(feeder: str | Path, most_gap: float = float("inf"), **limits: float) -> bool:
    network = dssopf.load(feeder)
    solution, seconds, _ = timed(network, formulation="sdp-bfm", **limits)
    summary = dssopf.validate(solution).summary
    certified, certify_seconds, _ = timed(network, certify=True, **limits)
    gap = dssopf.validate(certified).summary["gap"]
    print(
        f"{Path(feeder).stem}: sdp-bfm {solution.status}, {solution.objective:.4f} kW, "
        f"error {summary['max_voltage_error_pu']:.0e} pu, {solution.details['rounds']} rounds, "
        f"{seconds:.1f} s; exact with certify: gap {100 * gap:.3f} %, {certify_seconds:.1f} s"
    )
    return solution.status == "optimal" and summary["validated"] and gap < most_gap


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--shared", type=Path, default=Path(__file__).resolve().parents[2] / "shared"
    )
    european = parser.parse_args().shared / "cases" / "european_lv_pv.dss"
    dssopf.solve("ieee13_pv", formulation="sdp-bfm", certify=True)  # imports are not timed
    met = [overhead(), growth()]
    met += [whole(f"ieee{n}_pv", MOST_GAP) for n in (13, 34, 37, 123)]
    met.append(whole("lv4wire", vmin=0.9, vmax=1.07))
    if european.is_file():
        met.append(whole(european, vmin=0.94, vmax=1.1))
    sys.exit(0 if all(met) else "a target is missed")


if __name__ == "__main__":
    main()
