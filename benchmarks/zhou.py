"""Tables I to IV of Zhou, Zamzam, Low and Sidiropoulos, on IEEE 13, 37 and 123.

    python benchmarks/zhou.py

As in the paper, each phase of a load has its own setpoint.
Times are CPU seconds of building and solving. docs/papers-conic.md has the paper's figures.
"""

import time

import pandas as pd

import dssopf

FEEDERS = ("ieee13", "ieee37", "ieee123")
MODELS = ("sdp-bim", "sdp-bfm")
WEIGHTS = (0, 1e-4, 1e-3, 1e-2, 0.03, 1, 100)


def prepared(name: str, band_pu: float) -> dssopf.Network:
    """As in the paper: no regulation, no substation impedance, and the source at the top limit."""
    network = dssopf.load(name)
    edits = ["batchedit regcontrol..* enabled=no", f"vsource.source.pu={1 + band_pu - 1e-4}"]
    edits += ["batchedit transformer.^reg taps=[1 1] xhl=0.01 %loadloss=0.01"]
    if name == "ieee37":
        edits.append("edit transformer.subxf xhl=0.008 %rs=[0.0005 0.0005]")
    return network.edited("\n".join(edits))


def measured(network: dssopf.Network, band_pu: float, **options: object) -> dict[str, object]:
    problem = {"objective": "tracking", "control": "loads,capvars", "per_phase": True}
    started = time.process_time()
    solution = dssopf.solve(network, vmin=1 - band_pu, vmax=1 + band_pu, **problem, **options)
    seconds = time.process_time() - started
    summary, details = dssopf.validate(solution).summary, solution.details
    return {
        "status": solution.status,
        "validated": summary["validated"],
        "cost": f"{solution.objective:.4f}",
        "in OpenDSS": f"{summary['objective']['opendss']:.4f}",
        "branch ratio": details.get("branch_eigenvalue_ratio"),
        "device ratio": details.get("device_eigenvalue_ratio"),
        "mismatch kW": details.get("mismatch_kw"),
        "error pu": summary["max_voltage_error_pu"],
        "rounds": details.get("rounds"),
        "seconds": f"{seconds:.2f}",
    }


def show(title: str, rows: dict[tuple[object, ...], dict[str, object]]) -> None:
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(f"\n{title}\n{table.to_string(float_format='{:.2g}'.format)}", flush=True)


def main() -> None:
    cases = {
        (name, band_pu): prepared(name, band_pu) for name in FEEDERS for band_pu in (0.03, 0.05)
    }
    dssopf.solve("ieee13_pv", formulation="sdp-bfm")  # imports are not timed
    optima = {
        (name, band_pu): measured(network, band_pu) for (name, band_pu), network in cases.items()
    }
    show("The nonlinear optimum, from exact", optima)
    for title, recovery in (
        ("Tables I and IV: Algorithm 1", "postprocess"),
        ("Table II: Algorithm 2", "penalty"),
        ("The default: the centred penalty", "centred"),
    ):
        rows = {
            (name, band_pu, model): measured(network, band_pu, formulation=model, recovery=recovery)
            for (name, band_pu), network in cases.items()
            for model in MODELS
        }
        show(title, rows)
    sweep = {
        (weight, model): measured(
            cases["ieee37", 0.03], 0.03, formulation=model, recovery="penalty", penalty=weight
        )
        for weight in WEIGHTS
        for model in MODELS
    }
    show("Table III: the weight, on IEEE 37 at 3 %", sweep)


if __name__ == "__main__":
    main()
