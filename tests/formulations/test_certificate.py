"""A certified bound is under every dispatch that OpenDSS validates, or is not given."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from feeders.behaviours import PV, TIE, TOWN
from feeders.drawn import drawn
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import dssopf
from dssopf.formulations.conic import certificate
from dssopf.formulations.conic.duality import proven_minimum
from dssopf.formulations.conic.enclosed import Enclosed
from dssopf.formulations.conic.enclosure import LoadModelRange, enclose
from dssopf.formulations.conic.pairs import Pairs
from dssopf.powerflow.solver import solve_flow

SEEDS = st.integers(0, 10**6)
QUIET = {"deadline": None, "derandomize": True, "suppress_health_check": list(HealthCheck)}


def altered(solution, **changes):
    return replace(solution, _record=replace(solution._record, **changes))


def certified(network, **problem):
    return dssopf.validate(dssopf.solve(network, certify=True, **problem)).summary


def drawn_or_skipped(seed, folder):
    try:
        return drawn(seed, folder)
    except dssopf.DssopfError as fault:  # a load on a jump of its model has no power flow
        assume("converge" not in str(fault))
        raise


def around(solution, rng, count):
    """Setpoints within the units' capability, from next to the optimum to anywhere."""
    controls, best = solution._problem.controls, solution._answer.dispatch.kva
    for reach in np.geomspace(1e-3, 2, count):
        step = rng.normal(size=len(best)) + 1j * rng.normal(size=len(best))
        yield controls.nearest(best + reach * controls.size_kva * step)


def nothing_is_under_the_bound(seed, folder, passes):
    network, problem = drawn_or_skipped(seed, folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(certificate, "MOST_PASSES", passes)
        solution = dssopf.solve(network, certify=True, **problem)
    # The nonlinear optimum within limits that are eased as far as a validation allows.
    eased = problem | {"vmin": problem["vmin"] - 9e-5, "vmax": problem["vmax"] + 9e-5}
    rivals = [dssopf.solve(network, **eased)._answer.dispatch.kva, solution._answer.dispatch.kva]
    for kva in [*rivals, *around(solution, np.random.default_rng(seed), 6)]:
        answer = replace(solution._answer, dispatch=solution._problem.dispatch(kva))
        try:
            summary = dssopf.validate(altered(solution, steps=[answer], bound=None)).summary
        except dssopf.DssopfError as fault:
            assert "converge" in str(fault)
            continue
        if summary["validated"]:
            assert solution.lower_bound is not None, solution._record.bound.reason
            assert solution.lower_bound <= summary["objective"]["opendss"] + 1e-9


@settings(max_examples=14, **QUIET)
@given(seed=SEEDS)
@pytest.mark.slow
def test_no_dispatch_that_validates_is_under_the_bound(tmp_path, seed):
    nothing_is_under_the_bound(seed, tmp_path, passes=0)


@pytest.mark.slow
@settings(max_examples=35, **QUIET)
@given(seed=SEEDS)
def test_nor_under_a_bound_whose_ranges_were_narrowed(tmp_path, seed):
    nothing_is_under_the_bound(seed, tmp_path, passes=2)


@pytest.mark.parametrize("seed", [1, 3, 5, 17, 32, 55])
def test_the_relaxation_holds_every_power_flow_within_the_limits(seed, tmp_path):
    """Stronger than the bound: no cut may remove a feasible point, however poor its objective."""
    network, given_problem = drawn(seed, tmp_path)
    solution = dssopf.solve(network, **given_problem | {"vmin": 0.9, "vmax": 1.08})
    problem = certificate._widened(solution._problem, solution._answer.state.volts)
    pairs, held = Pairs.of(problem), 0
    lifting, enclosure = certificate._lifting(pairs), enclose(problem, pairs)
    model = Enclosed(problem, lifting, enclosure, solution._answer.state.volts)
    _, constraints = model.program()
    for kva in around(solution, np.random.default_rng(seed), 12):
        grid = problem.grid.dispatched(problem.dispatch(kva))
        volts = solve_flow(grid).volts
        if problem.limits.worst_excess(grid.state(volts)) > 0:
            continue
        phase_va = (grid.device_phases.incidence @ volts) * grid.device_phases.amps(volts).conj()
        x = lifting.coordinates(
            volts, np.conj(pairs.collect @ phase_va / (pairs.incidence @ volts))
        )
        model.m.value = lifting.blocks.lift(x)
        assert (abs(model.m.value) <= model._most_lifted()).all()
        setpoints = np.array([kva.real, kva.imag]) / problem.controls.size_kva
        model._setpoints.value = np.pad(setpoints, ((0, 0), (0, 1)))
        departures = [term for term in model.phase_va.terms if term[1].id in model._most]
        for matrix, departure in departures:
            departure.value = np.zeros(departure.size)
            columns = matrix.toarray()
            along = (columns.conj().T @ (phase_va - value_of(model, departures))).real
            departure.value = along / (abs(columns) ** 2).sum(axis=0)
        assert model.phase_va.value == pytest.approx(phase_va, abs=1e-3)
        assert max(np.max(constraint.violation()) for constraint in constraints) < 1e-6
        held += 1
    assert held >= 3


def value_of(model, departures):
    """What the devices inject with every departure from their chords at zero."""
    apart = {departure.id for _, departure in departures}
    terms = [matrix @ x.value for matrix, x in model.phase_va.terms if x.id not in apart]
    return sum(terms, model.phase_va.constant)


@settings(max_examples=10, **QUIET)
@given(seed=SEEDS, low=st.floats(0.3, 1.1), width=st.floats(0, 0.5), slope=st.floats(-2, 2))
def test_a_load_models_range_contains_its_power(tmp_path, seed, low, width, slope):
    load_models = drawn_or_skipped(seed, tmp_path)[0]._grid.device_phases.load_models
    ones = np.ones(len(load_models))
    ranged = LoadModelRange(load_models, low * ones, (low + width) * ones)
    edges = np.clip(
        [*(load_models.edges_pu.T - 1e-12), *(load_models.edges_pu.T + 1e-12)], low, low + width
    )
    v = np.vstack([np.linspace(low * ones, (low + width) * ones, 401), edges])
    va, tilt = (
        np.array([load_models.power_va(row) for row in v]),
        slope * abs(load_models.power_va(ones)),
    )
    assert (abs(va) / v <= ranged.most_va_per_pu() + 1e-6).all()
    for turn in (1, -1j):
        least, most = ranged.span(turn, tilt)
        values = (turn * va).real - tilt * v**2
        assert ((least - 1e-6 <= values) & (values <= most + 1e-6)).all()


@pytest.mark.parametrize("iterations", [1, 2, 4, 50])
def test_the_dual_bound_holds_however_early_the_solver_stops(iterations):
    x = cp.Variable(3)
    matrix = cp.bmat([[1, x[0], x[1]], [x[0], 1, x[2]], [x[1], x[2], 1]])
    program = cp.Problem(cp.Minimize(cp.sum(x) + 2), [matrix >> 0, cp.SOC(cp.Constant(1), x)])
    bound = proven_minimum(program, {x.id: np.ones(3)}, {"max_iter": iterations})
    assert bound <= 0.5
    assert bound > (0.5 - 1e-6 if iterations == 50 else -10)


@pytest.mark.parametrize(
    "feeder", ["ieee13_pv", "ieee123_pv", pytest.param("ieee34_pv", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_the_gap_is_under_1_percent(feeder):
    summary = certified(feeder)
    achieved = summary["objective"]["opendss"]
    assert 0 < summary["gap"] < 0.01
    assert summary["gap"] == pytest.approx(1 - summary["lower_bound"] / achieved)


@pytest.mark.slow
def test_the_bound_ignores_the_formulations_approximations(small):
    network = dssopf.load(small(PV + "\nedit load.town model=5 kw=3000"))
    best = certified(network, vmin=0.9)
    rough = certified(network, vmin=0.9, formulation="socp", load_model="constant")
    assert rough["objective"]["model"] > 1.02 * best["objective"]["opendss"]
    assert rough["lower_bound"] == pytest.approx(best["lower_bound"], rel=1e-4)


def test_an_assumed_range_is_named_by_device(small):
    assert len(certified(small(PV))["certificate"]["assumptions"]) == 3
    delta = small(PV + "\nnew load.motor bus1=far conn=delta kv=12.47 kw=300")
    assert certified(delta)["certificate"]["assumptions"][-1].endswith(": load.motor")


def test_a_small_mesh_is_certified(small):
    assert 0 <= certified(small(PV + "\n" + TIE))["gap"] < 1e-4


def test_the_bound_covers_a_unit_that_is_switched_off(small):
    script = small(TOWN + "new generator.g bus1=far kv=12.47 kw=500 kva=600")
    unit = {"g": {"min_kw": 200, "cost_per_kwh": 3}}
    summary = certified(script, objective="cost", control="p,commit", units=unit)
    assert summary["objective"]["opendss"] < 920  # the source alone
    assert 0 <= summary["gap"] < certificate.NARROW_GAP


def test_an_optimum_of_zero_has_a_small_gap(small):
    assert 0 <= certified(small(PV), objective="curtailment")["gap"] < 1e-3


def test_rounding_across_a_nano_ohm_switch_is_allowed_for(small):
    switch = "new line.s bus1=far bus2=end r1=1e-9 x1=0 r0=1e-9 x0=0\n"
    assert certified(small(switch + PV.replace("bus1=far", "bus1=end")))["gap"] > 0


@pytest.mark.parametrize(
    ("feeder", "problem", "reason"),
    [
        ("ieee13", {"control": "taps"}, "control has taps"),
        ("ieee13", {"control": "caps", "vmax": 1.06}, "control has caps"),
        ("ieee13_pv", {"vmin": 1.0, "vmax": 1.01}, "no dispatch meets the limits"),
    ],
)
def test_where_there_is_no_bound_it_says_why(feeder, problem, reason):
    summary = certified(feeder, **problem)
    assert (summary["lower_bound"], summary["gap"]) == (None, None)
    assert reason in summary["certificate"]["reason"]


def test_a_large_mesh_has_no_bound():
    network = dssopf.load("ieee123_pv").edited("new line.tie bus1=151 bus2=300 length=0.001")
    assert "closes a loop" in certified(network)["certificate"]["reason"]


def test_a_dispatch_that_fails_its_replay_has_no_gap(small):
    script = small(TOWN + "new pvsystem.x bus1=far kv=12.47 pmpp=300 kva=2000")
    solution = dssopf.solve(script, certify=True)
    answer = replace(solution._answer, dispatch=solution._problem.dispatch([300 - 1900j]))
    summary = dssopf.validate(altered(solution, steps=[answer])).summary
    assert (summary["validated"], summary["gap"]) == (False, None)
    assert summary["lower_bound"] == solution.lower_bound


def test_a_bound_that_the_replay_goes_under_is_withdrawn(small):
    solution = dssopf.solve(small(PV), certify=True)
    wrong = replace(solution._record.bound, value=1.01 * solution.objective)
    summary = dssopf.validate(altered(solution, bound=wrong)).summary
    assert (summary["lower_bound"], summary["gap"]) == (None, None)
    assert "went under" in summary["certificate"]["reason"]
