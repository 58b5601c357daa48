"""Tell rounding noise in the voltages to ground from a power flow that does not converge.

The engine tests convergence on each node's voltage to ground. Where only stray admittance fixes
that voltage, it never stops jittering. The next iteration depends only on the voltages across the
loads and units, so the power flow has converged once those are steady.
"""

import numpy as np
from dss import dss
from numpy.typing import NDArray

from dssopf.opendss.worker.faults import DEVICES
from dssopf.opendss.worker.objects import Objects

STEADY_PU = 1e-8
TRIAL_ITERATIONS = 4
LEAST_BASE_VOLTS = 100.0  # a floor for neutrals, whose own voltage is near zero
STIFF_SIEMENS = 1e5

circuit = dss.ActiveCircuit


def jitter_pu() -> float | None:
    """Iterate a little further, and give the largest change in a voltage to ground.

    The answer is None if the voltage across some device moves too, since that is no mere jitter.
    """
    start, end, rated_volts = _device_terminals()
    solution, trials = circuit.Solution, [circuit.YNodeVarray.view(complex)]
    limit, solution.MaxIterations = solution.MaxIterations, 1
    for _ in range(TRIAL_ITERATIONS):
        solution.SolveNoControl()
        trials.append(circuit.YNodeVarray.view(complex))
    solution.MaxIterations = limit
    moved = np.pad(np.array(trials) - trials[0], [(0, 0), (0, 1)])  # ground comes last
    if not (abs(moved[:, start] - moved[:, end]) < STEADY_PU * rated_volts).all():
        return None
    return float((abs(moved[:, :-1]) / np.maximum(abs(trials[0]), LEAST_BASE_VOLTS)).max())


def _device_terminals() -> tuple[NDArray[np.intp], NDArray[np.intp], NDArray[np.float64]]:
    """For each conductor of each device: its node, the device's first node and its rating."""
    start, end, rated_volts = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for objects in filter(len, map(Objects, DEVICES)):
        nodes, counts = objects.nodes(), objects.count("CE_Get_NumConductors")
        start.append(nodes)
        end.append(nodes[np.cumsum(counts) - counts].repeat(counts))
        rated_volts.append(1e3 * objects.floats("kv").repeat(counts))
    return np.concatenate(start), np.concatenate(end), np.concatenate(rated_volts)


def stiffest_branch() -> str | None:
    """The line or reactor of the least impedance, if that is low enough to cause noise."""
    largest = {
        name: abs(block).max()
        for objects in filter(len, map(Objects, ("line", "reactor")))
        for name, block in zip(objects.names, objects.yprims(), strict=True)
    }
    stiff = [name for name, siemens in largest.items() if siemens > STIFF_SIEMENS]
    return max(stiff, key=largest.__getitem__, default=None)
