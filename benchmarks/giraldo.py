"""Rerun Tables I and III of Giraldo et al. on bus25, and print them beside the paper's.

    python benchmarks/giraldo.py

Prints the tables of docs/papers-linear.md as Markdown. Exits with 1 if a target is missed.
"""

import sys
from collections.abc import Iterable
from itertools import combinations
from typing import Any

import numpy as np

import dssopf
from dssopf.formulations.linear import norms

UNITS = ("dg13", "dg19", "dg25")
PHASE_DEG = {"A": 0, "B": 120, "C": -120}
# Range in degrees and phase: a, b, and the largest error in per cent. The text gives those at 1°.
TABLE_I = {
    (1, "A"): (0.99122, 0.00875, "< 0.003"),
    (1, "B"): (0.36566, 0.50027, "< 0.010"),
    (1, "C"): (0.36651, 0.49973, "< 0.010"),
    (2.5, "A"): (0.97806, 0.02177, "0.0165"),
    (2.5, "B"): (0.36584, 0.50035, "0.0648"),
    (2.5, "C"): (0.36666, 0.49983, "0.0630"),
    (5, "A"): (0.95583, 0.04353, "0.0635"),
    (5, "B"): (0.36577, 0.50106, "0.2633"),
    (5, "C"): (0.36678, 0.50048, "0.2701"),
    (10, "A"): (0.91003, 0.08741, "0.2537"),
    (10, "B"): (0.37019, 0.50115, "1.0319"),
    (10, "C"): (0.36898, 0.50193, "1.0420"),
}
# Range in degrees: the nonlinear cost, the approximation's, and their difference in per cent.
TABLE_III = {
    1: (107.777, 107.729, 0.045),
    2.5: (107.777, 107.702, 0.069),
    5: (107.777, 107.554, 0.207),
    10: (108.025, 107.804, 0.204),
}
MOST_COEFFICIENT_ERROR = 0.003
MOST_COST_ERROR_PCT = 0.1
MOST_VOLTAGE_ERROR_PCT = 0.006
MOST_CURRENT_ERROR_PCT = 4.0

Commitment = tuple[str, ...]


def print_table(title: str, header: str, rows: Iterable[str]) -> None:
    rule = "|---" * (header.count("|") + 1)
    print(f"## {title}\n\n| {header} |\n{rule}|", *(f"| {row} |" for row in rows), "", sep="\n")


def table_i() -> float:
    """Gives the largest difference from a coefficient of the paper's."""
    rows, worst = [], 0.0
    for (range_deg, phase), (a, b, error_pct) in TABLE_I.items():
        fit = norms.fit_norms(PHASE_DEG[phase], range_deg)
        worst = max(worst, abs(fit.a - a), abs(fit.b - b))
        rows.append(
            f"±{range_deg}° | {phase} | {fit.a:.5f} | {a:.5f} | {fit.b:.5f} | {b:.5f} | "
            f"{100 * fit.error:.4f} | {error_pct}"
        )
    print_table("Table I", "Range | Phase | a | Paper | b | Paper | Error, % | Paper", rows)
    return worst


def commitments(network: dssopf.Network) -> dict[Commitment, float]:
    """The cost in OpenDSS of `exact`'s dispatch, for each set of units that can keep the limits."""
    costs, rows = {}, []
    for on in (each for count in range(4) for each in combinations(UNITS, count)):
        off = {unit: {"min_kw": 0, "max_kw": 0} for unit in UNITS if unit not in on}
        validation = dssopf.validate(dssopf.solve(network, control="p,q", units=off))
        summary = validation.summary
        if validation.validated:
            costs[on] = summary["objective"]["opendss"]
        cost = f"{costs[on]:.3f}" if on in costs else "breaks a limit"
        rows.append(f"{', '.join(on) or 'none'} | {cost} | {summary['min_voltage_pu']:.4f}")
    print_table("Commitments", "Units on | Cost per hour | Lowest voltage, pu", rows)
    return costs


def committed(solution: dssopf.Solution) -> Commitment:
    dispatch = solution.dispatch
    return tuple(dispatch.element[dispatch.kw > 0].str.removeprefix("generator."))


def table_iii(network: dssopf.Network, costs: dict[Commitment, float]) -> None:
    rows = []
    for range_deg, paper in TABLE_III.items():
        solution = dssopf.solve(
            network, formulation="milp", form="published", angle_range_deg=range_deg
        )
        on, cost = committed(solution), solution.objective
        nonlinear, summary = costs.get(on, np.nan), dssopf.validate(solution).summary
        rows.append(
            f"±{range_deg}° | {len(on)} | {nonlinear:.3f} | {paper[0]:.3f} | {cost:.3f} | "
            f"{paper[1]:.3f} | {100 * abs(cost / nonlinear - 1):.3f} | {paper[2]:.3f} | "
            f"{summary['min_voltage_pu']:.5f}"
        )
    header = "Range | Units on | Nonlinear | Paper | MILP | Paper | Error, % | Paper"
    print_table("Table III", f"{header} | Lowest voltage, pu", rows)


def planes_error_pct(solution: dssopf.Solution, truth: dssopf.Validation) -> tuple[float, float]:
    """The published form's errors, with magnitudes as its planes (20) and (18) measure them."""

    def phasors(size: Any, degrees: Any) -> Any:
        return (size * np.exp(1j * np.radians(degrees))).to_numpy()

    voltages, currents = solution.voltages, solution.currents
    a, b, _ = np.transpose([norms.fit_norms(-120 * (node - 1), 1.0) for node in voltages.node])
    volts = norms.mixed_norm(phasors(voltages.volts, voltages.deg), a, b)
    normals = norms.polygon(np.ones(len(currents)), 8).normals
    amps = (normals.conj() * phasors(currents.amps, currents.deg)[:, None]).real.max(axis=1)
    return error_pct(volts, truth.voltages.opendss_volts), error_pct(
        amps, truth.currents.opendss_amps
    )


def error_pct(model: Any, true: Any) -> float:
    return float(100 * abs(model / true - 1).max())


def accuracy(network: dssopf.Network, best: float) -> list[str]:
    """Gives the targets that the default form misses."""
    rows, missed = [], []
    for form in ("published", "rotated"):
        for point in ("flat", "base", "dispatch"):
            solution = dssopf.solve(network, formulation="milp", form=form, linearise_at=point)
            truth = dssopf.validate(solution)
            v, i, cost = truth.voltages, truth.currents, truth.summary["objective"]["opendss"]
            voltage_pct = error_pct(v.model_volts, v.opendss_volts)
            current_pct = error_pct(i.model_amps, i.opendss_amps)
            planes = planes_error_pct(solution, truth) if form == "published" else ()
            rows.append(
                f"{form} | {point} | {len(committed(solution))} | {solution.objective:.3f} | "
                f"{cost:.3f} | {truth.summary['min_voltage_pu']:.5f} | {voltage_pct:.2g} | "
                f"{current_pct:.2g} | {', '.join(f'{x:.3g}' for x in planes)}"
            )
            if (form, point) == ("rotated", "dispatch"):
                targets = {
                    "validation": truth.validated,
                    "commitment": committed(solution) == UNITS,
                    "cost": error_pct(np.array(cost), best) <= MOST_COST_ERROR_PCT,
                    "voltage error": voltage_pct <= MOST_VOLTAGE_ERROR_PCT,
                    "current error": current_pct <= MOST_CURRENT_ERROR_PCT,
                }
                missed = [name for name, met in targets.items() if not met]
    header = "`form` | `linearise_at` | Units on | Cost | In OpenDSS | Lowest voltage, pu"
    print_table("Accuracy", f"{header} | V error, % | I error, % | V, I by the planes, %", rows)
    return missed


def main() -> int:
    network = dssopf.load("bus25")
    missed = ["coefficients"] * (table_i() > MOST_COEFFICIENT_ERROR)
    costs = commitments(network)
    table_iii(network, costs)
    missed += accuracy(network, min(costs.values()))
    if committed(dssopf.solve(network)) != min(costs, key=costs.__getitem__):
        missed.append("exact's commitment")
    print(f"Missed: {', '.join(missed)}" if missed else "Every target is met.")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
