"""Tables 3, 4 and 8 of Usman, Cervi, Coppo, Bignucolo and Turri, on lv4wire.

    python benchmarks/usman.py [3] [4] [8]

Table 3 solves some 700 problems. Times are CPU seconds of building and solving.
docs/papers-conic.md has the paper's figures.
"""

import argparse
import itertools
import time

import numpy as np
import pandas as pd

import dssopf

CONNECTIONS = ("wye", "delta", "mixed")
LIMITS = {"vmin": 0.9, "vmax": 1.05, "control": "p,q"}
OBJECTIVES = {
    "OF1": {"objective": "cost", "source_cost_per_kwh": 1, "source_cost_per_kvarh": 1},
    "OF2": {"objective": "losses"},
}
MOST_MISMATCH_W = 0.01  # or var: the paper's criterion, at each load
PUBLISHED = {"coupling": "shares", "recovery": "postprocess"}
TREATMENTS = {
    **{f"{p} published": {"constant_current": p, **PUBLISHED} for p in ("P1", "P2", "P3")},
    **{f"{p} lifted": {"constant_current": p} for p in ("P1", "P2", "P3")},
    "default": {},
}


def prepared(load_model: int, connection: str) -> dssopf.Network:
    """With the source at 1 pu, as in the paper. `mixed` has half of the load buses in delta."""
    edits = ["vsource.source.pu=1", dssopf.load_models.preset(load_model)]
    if connection == "wye":
        edits.append("edit load.r13ab conn=wye bus1=r13.1.4 kv=0.231")
    buses = {"wye": (), "delta": (11, 15, 16, 17, 18), "mixed": (15, 17)}[connection]
    for bus, (phase, nodes) in itertools.product(buses, {"a": 1.2, "b": 2.3, "c": 3.1}.items()):
        edits.append(f"edit load.r{bus}{phase} conn=delta bus1=r{bus}.{nodes} kv=0.4")
    return dssopf.load("lv4wire").edited("\n".join(edits))


def measures(solution: dssopf.Solution, optimum: dssopf.Solution) -> dict[str, object]:
    """%OG, (46), and RMSE, (47), against the nonlinear optimum; and the mismatch."""
    return {
        "status": solution.status,
        "%OG": 100 * (optimum.objective - solution.objective) / optimum.objective,
        "RMSE V": np.sqrt(((solution.voltages.volts - optimum.voltages.volts) ** 2).mean()),
        "RMSE A": np.sqrt(((solution.currents.amps - optimum.currents.amps) ** 2).mean()),
        "mismatch kW": solution.details["mismatch_kw"],
        "mismatch W": solution.details["load_mismatch_w"],
        "validated": dssopf.validate(solution).validated,
    }


def compared(
    network: dssopf.Network, objective: str, treatments: dict[object, dict[str, object]]
) -> pd.DataFrame:
    problem = {**LIMITS, **OBJECTIVES[objective]}
    optimum = dssopf.solve(network, **problem)
    if optimum.status != "optimal" or not dssopf.validate(optimum).validated:
        return pd.DataFrame()
    rows = [
        {"treatment": name, "optimum": optimum.objective}
        | measures(dssopf.solve(network, formulation="sdp-bfm", **problem, **options), optimum)
        for name, options in treatments.items()
    ]
    return pd.DataFrame(rows)


def table_3() -> None:
    found = {}
    for connection, load_model in itertools.product(CONNECTIONS, range(1, 15)):
        network = prepared(load_model, connection)
        for objective in OBJECTIVES:
            key = objective, connection, load_model
            found[key] = compared(network, objective, TREATMENTS)
    print("No dispatch meets the limits:", [key for key, rows in found.items() if rows.empty])
    rows = pd.concat(found, names=["objective", "loads", "LM", "row"]).reset_index()
    gaps = rows.pivot(index=["objective", "loads", "LM", "optimum"], columns="treatment")["%OG"]
    print(f"\nTable 3: %OG\n{gaps[list(TREATMENTS)].round(2).to_string()}")
    rows = rows.assign(gap=rows["%OG"].abs(), optimal=rows.status == "optimal")
    rows["accepted"] = (rows.gap < 1) & (rows["RMSE V"] < 1) & (rows["RMSE A"] < 1)
    rows["balanced"] = rows["mismatch W"] < MOST_MISMATCH_W
    groups = rows.groupby(["objective", "treatment"])
    sizes = groups[["gap", "RMSE V", "RMSE A", "mismatch kW", "mismatch W"]].agg(["median", "max"])
    counts = (
        groups[["optimal", "validated", "accepted", "balanced"]].sum().assign(cases=groups.size())
    )
    print(f"\n{sizes.to_string(float_format='{:.2g}'.format)}\n\n{counts}", flush=True)
    no_neutral_current()


def no_neutral_current() -> None:
    """The published model where it has nothing to miss: no device touches the neutral."""
    edit = "batchedit pvsystem..* enabled=no\nvsource.source.pu=1.04"
    treatment = {"P3 published": TREATMENTS["P3 published"]}
    rows = {k: compared(prepared(k, "delta").edited(edit), "OF2", treatment) for k in (1, 2, 3)}
    print(f"\nOF2 with delta loads, no PV and the source at 1.04 pu\n{pd.concat(rows).round(2)}")


def table_4() -> None:
    treatments = {
        f"{name} {angle:2}°": options | {"angle_deg": angle}
        for name, options in TREATMENTS.items()
        for angle in (15, 10, 5)
        if name[:2] in ("P1", "P2")
    }
    gaps = {
        f"LM {k}": compared(prepared(k, "wye"), "OF2", treatments).set_index("treatment")["%OG"]
        for k in (2, 11, 12, 13, 14)
    }
    print(f"\nTable 4: %OG for OF2 with wye loads\n{pd.DataFrame(gaps).round(1)}", flush=True)


def table_8() -> None:
    models = {
        "sdp-full": {"formulation": "sdp-full", "load_model": "bam"},
        "sdp-bfm P3": {"formulation": "sdp-bfm", "constant_current": "p3"},
        "published P3": {"formulation": "sdp-bfm", **TREATMENTS["P3 published"]},
    }
    dssopf.solve("ieee13_pv", formulation="sdp-bfm")  # imports are not timed
    seconds: dict[tuple[str, str], dict[int, float]] = {}
    for connection, load_model in itertools.product(CONNECTIONS, (1, 2, 3, 5, 9)):
        network = prepared(load_model, connection)
        for name, options in models.items():
            started = time.process_time()
            dssopf.solve(network, max_rounds=1, **LIMITS, **options)
            seconds.setdefault((name, connection), {})[load_model] = time.process_time() - started
    print(f"\nTable 8: seconds of one solve\n{pd.DataFrame(seconds).sort_index(axis=1).round(2)}")


def main() -> None:
    tables = {"3": table_3, "4": table_4, "8": table_8}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", metavar="TABLE", help="3, 4 or 8; all by default")
    chosen = parser.parse_args().tables or list(tables)
    if not set(chosen) <= set(tables):
        parser.error("the tables are 3, 4 and 8")
    pd.set_option("display.width", 160, "display.max_columns", None)
    for number in chosen:
        tables[number]()


if __name__ == "__main__":
    main()
