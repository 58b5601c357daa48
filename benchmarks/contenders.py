"""What `speed.py` times. Each contender runs in a process of its own, and prints JSON."""

import json
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

Figures = dict[str, Any]
PAUSE_S = 0.05  # so that no repeat pays for, or gains from, the engine's tidying after the last


def medians(once: Callable[[], dict[str, float]], repeats: int) -> Figures:
    """The median seconds of each stage and of their total, after one run to warm up."""
    runs = []
    for _ in range(repeats + (repeats > 1)):
        runs.append(once())
        runs[-1]["total"] = sum(runs[-1].values())
        time.sleep(PAUSE_S + runs[-1]["total"] / 10)
    return {key: statistics.median(run[key] for run in runs[-repeats:]) for key in runs[0]}


def timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    started = time.perf_counter()
    return function(*arguments, **keywords), time.perf_counter() - started


def peak_mb() -> float:
    """The peak resident size of this process, plus that of its engine's."""
    engine = sys.modules.get("dssopf.opendss.engine")
    pids = ["self", engine.start().process.pid] if engine else ["self"]
    texts = (Path(f"/proc/{pid}/status").read_text() for pid in pids)
    return sum(int(text.split("VmHWM:")[1].split()[0]) for text in texts) / 1024


def judged(validation: Any) -> Figures:
    summary = validation.summary
    return {
        "objective": summary["objective"]["opendss"],
        "error_pu": summary["max_voltage_error_pu"],
        "violations": len(summary["violations"]),
    }


def floor(path: str, repeats: int) -> Figures:
    """One plain compile and solve, at the script's own tolerance."""
    from dss import dss

    dss.AllowEditor = dss.AllowChangeDir = dss.AllowForms = False

    def once() -> dict[str, float]:
        dss.Text.Commands(["clear", "set defaultbasefrequency=60"])
        return {"load": timed(dss.Text.Commands, [f'redirect "{path}"', "solve"])[1]}

    return medians(once, repeats) | {"peak_mb": peak_mb()}


def ours(path: str, repeats: int, **settings: Any) -> Figures:
    import dssopf

    last: list[Any] = []

    def once() -> dict[str, float]:
        last.clear()
        network, load_s = timed(dssopf.load, path)
        solution, solve_s = timed(dssopf.solve, network, **settings)
        validation, validate_s = timed(dssopf.validate, solution)
        last.extend([solution.status, validation])
        return {"load": load_s, "solve": solve_s, "validate": validate_s}

    return medians(once, repeats) | {"status": last[0], "peak_mb": peak_mb()} | judged(last[1])


def again(path: str, repeats: int, **settings: Any) -> Figures:
    """The first solve, and one from it after 2 % more load or a vmax that is 0.001 pu lower."""
    import dssopf

    tighter = settings | {"vmax": settings.get("vmax", 1.05) - 1e-3}

    def solved(*arguments: Any, **keywords: Any) -> tuple[Any, float]:
        time.sleep(PAUSE_S)
        solution, seconds = timed(dssopf.solve, *arguments, **keywords)
        dssopf.validate(solution).raise_if_invalid(max_voltage_error_pu=1e-6)
        return solution, seconds

    def once() -> dict[str, float]:
        network = dssopf.load(path)
        first, first_s = solved(network, **settings)
        _, limits_s = solved(network, start=first, **tighter)
        busier, edit_s = timed(network.edited, "set loadmult=1.02")
        _, load_s = solved(busier, start=first, **settings)
        return {"first": first_s, "limits": limits_s, "load": load_s, "edit": edit_s}

    return medians(once, repeats)


def horizon(path: str, repeats: int) -> Figures:
    """A day in quarters of an hour, and 96 solves of the same feeder's snapshot."""
    import dssopf

    network, last = dssopf.load(path), []

    def once() -> dict[str, float]:
        solution, solve_s = timed(dssopf.solve, network, hours=24, step="15m")
        validation, validate_s = timed(dssopf.validate, solution)
        last[:] = [validation]
        singles = [timed(dssopf.solve, network, control="q,storage")[1] for _ in range(96)]
        return {"solve": solve_s, "validate": validate_s, "singles": sum(singles)}

    figures = medians(once, repeats) | {"peak_mb": peak_mb()} | judged(last[0])
    return figures | {"energy_error_kwh": last[0].summary["max_energy_error_kwh"]}


def peer(path: str, repeats: int, **limits: Any) -> Figures:
    """DistOPF's import and linear OPF, whose answer dssopf then replays."""
    import distopf

    last: list[Any] = []

    def once() -> dict[str, float]:
        case, load_s = timed(distopf.create_case, path)
        started = time.perf_counter()
        try:
            last[:] = case, case.run_opf(objective="loss", control_variable="Q", wrapper="matrix")
        except Exception as fault:  # its time until then is the least that it needs
            last[:] = case, fault
        return {"load": load_s, "solve": time.perf_counter() - started}

    figures = medians(once, repeats) | {"peak_mb": peak_mb()}
    if isinstance(last[1], Exception):
        return figures | {"status": f"failed: {type(last[1]).__name__}"}
    return figures | {"status": str(last[1].solver_status)} | _replayed(path, *last, limits)


def _replayed(path: str, case: Any, result: Any, limits: Figures) -> Figures:
    import dssopf

    kva = case.bus_data["s_base"].iloc[0] / 1e3
    names = case.gen_data.set_index("id")["name"]
    made = result.reactive_power_generation.set_index("id").drop(columns=["name", "t"]).sum(axis=1)
    dispatch = {names[bus]: {"kvar": kva * pu} for bus, pu in made.items()}
    voltages = result.voltages.rename(columns={"name": "bus", "a": 1, "b": 2, "c": 3})
    voltages = voltages.melt("bus", [1, 2, 3], "node", "pu").dropna()
    try:
        return judged(dssopf.validate(path, dispatch, voltages=voltages, **limits))
    except dssopf.DssopfError as fault:
        return {"status": f"not replayed: {fault.code}"}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    job, keywords = sys.argv[1], json.loads(sys.argv[2])
    print(json.dumps(globals()[job](**keywords)))
