"""The nodal errors, network errors and times of Nazir, Pal and Jabr, on the 33-bus feeder.

    python benchmarks/nazir.py

Times are the mean CPU seconds of ten builds and solves. docs/papers-conic.md has the paper's.
"""

import time

import numpy as np
import pandas as pd

import dssopf
from dssopf.load_models import ZP, bam, lrm

LOADS = {"ZIP": {"p": 0.466, "z": 0.025, "i": 0.51}, "exponential": {"exponent": 0.7}}
RANGES_PU = ((0.95, 1.05), (0.9, 1.1), (0.7, 1.3))
THIRDS = " ".join([repr(1 / 3)] * 6)
REPEATS = 10


def nodal_errors() -> pd.DataFrame:
    rows = {}
    for name, load in LOADS.items():
        fits = {"constant": ZP(sum(bam(**load)), 0), "bam": bam(**load), "lrm": lrm(**load)}
        for low, high in RANGES_PU:
            fits["lrm over the range"] = lrm(**load, range_pu=(low, high))
            v = np.linspace(low, high, 601)
            true = load["p"] + load["i"] * v + load["z"] * v**2 if name == "ZIP" else v**0.7
            rows[name, f"{low} to {high}"] = {
                method: 100 * abs((fit.p + fit.z * v**2) / true - 1).max()
                for method, fit in fits.items()
            }
    return pd.DataFrame.from_dict(rows, orient="index")


def network_errors(load_multiplier: float, band_pu: tuple[float, float]) -> pd.DataFrame:
    """A conic load flow: nothing is a control, and the voltages lie within the study's band."""
    network = dssopf.load("baranwu33").edited(
        f"batchedit load..* model=8 zipv=[{THIRDS} 0] vminpu=0.5 vlowpu=0.4\n"
        f"set loadmult={load_multiplier}"
    )
    flow, rows = {"formulation": "socp", "control": "none", "vmin": 0.5}, {}
    methods = {name: {"load_model": name} for name in ("constant", "bam", "lrm", "linearised")}
    for low, high in dict.fromkeys([RANGES_PU[0], band_pu]):
        methods[f"lrm, {low} to {high}"] = {"load_model": "lrm", "lrm_range_pu": (low, high)}
    for method, options in methods.items():
        solution = dssopf.solve(network, **options, **flow)
        started = time.process_time()
        for _ in range(REPEATS):
            dssopf.solve(network, **options, **flow)
        seconds = (time.process_time() - started) / REPEATS
        volts = dssopf.validate(solution).voltages
        error_pct = 100 * abs(volts.model_volts / volts.opendss_volts - 1)
        rows[method] = {
            "status": solution.status,
            "lowest pu": volts.opendss_pu.min(),
            "largest error %": error_pct.max(),
            "mean error %": error_pct.mean(),
            "rounds": solution.details["rounds"],
            "seconds": seconds,
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def main() -> None:
    pd.set_option("display.float_format", "{:.3g}".format, "display.width", 120)
    pd.set_option("display.max_columns", None)
    print("LRM of a constant current: {:.4f} + {:.4f} v²".format(*lrm(i=1)))
    print(f"\nFigures 1 and 2: the largest error in a load's power, %\n{nodal_errors()}")
    for load_multiplier, band_pu in ((1, (0.9, 1.05)), (3, (0.7, 1.05))):
        print(f"\nFigure 3 and Table I, at {load_multiplier} times the load")
        print(network_errors(load_multiplier, band_pu))


if __name__ == "__main__":
    main()
