"""What each solver says when it is stopped, in dssopf's words."""

import os
import signal
import subprocess
import sys
import time

import cvxpy as cp
import numpy as np
import pytest

import dssopf
from dssopf.errors import SolverError
from dssopf.formulations import nlp
from dssopf.formulations.convex.solver import run_solver


def linear_program():
    rows, x = np.random.default_rng(0).normal(size=(300, 200)), cp.Variable(200)
    return cp.Problem(cp.Minimize(cp.sum(x)), [rows @ x <= 1, x >= -3, x <= 3])


@pytest.mark.parametrize("solver", ["SCS", "OSQP", "CLARABEL", "HIGHS"])
def test_a_time_limit_is_reported_as_one(solver):
    assert run_solver(linear_program(), solver, 1e-3, {}).status == "time_limit"


@pytest.mark.parametrize(
    ("solver", "key"),
    [
        ("SCS", "max_iters"),
        ("OSQP", "max_iter"),
        ("CLARABEL", "max_iter"),
        ("HIGHS", "simplex_iteration_limit"),
    ],
)
def test_an_iteration_limit_is_reported_as_one(solver, key):
    assert run_solver(linear_program(), solver, 100.0, {key: 2}).status == "iteration_limit"


@pytest.mark.parametrize("name", ["kUnknown", "kMemoryLimit", "kPostsolveError"])
def test_a_highs_status_that_cvxpy_lacks_is_a_failure(monkeypatch, name):
    import highspy

    status = getattr(highspy.HighsModelStatus, name)
    monkeypatch.setattr(highspy.Highs, "getModelStatus", lambda self: status)
    with pytest.raises(SolverError, match=name):
        dssopf.solve("ieee13_pv", formulation="milp")


@pytest.mark.slow
def test_scs_at_its_time_limit_is_neither_optimal_nor_inexact():
    settings = {"load_model": "constant", "recovery": "penalty", "solver": "scs"}
    solution = dssopf.solve("ieee123_pv", formulation="sdp-bfm", time_limit=0.4, **settings)
    assert solution.status == "time_limit"


def test_the_tries_of_ipopt_share_one_time_limit(monkeypatch):
    deadlines, run_ipopt = [], nlp.run_ipopt

    def recorded(problems, effort, *rest):
        deadlines.append(effort.deadline)
        return run_ipopt(problems, effort, *rest)

    monkeypatch.setattr(nlp, "run_ipopt", recorded)
    solution = dssopf.solve("ieee13_pv", formulation="nlp", vmin=1.04, time_limit=100)
    assert solution.status == "infeasible" and len(deadlines) > 1
    assert np.ptp(deadlines) < 0.01


ENDLESS = """
import dssopf
network = dssopf.load("ieee123_pv")
dssopf.solve(network, formulation="nlp")
print("solving", flush=True)
dssopf.solve(network, formulation="nlp", tolerance=1e-30, max_iterations=10**6, vmin=1.04)
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_ctrl_c_stops_ipopt():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + ENDLESS
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as child:
        try:
            assert child.stdout.readline() == "solving\n"
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            errors = child.communicate(timeout=30)[1]
        finally:
            child.kill()
    assert errors.strip().endswith("KeyboardInterrupt")
