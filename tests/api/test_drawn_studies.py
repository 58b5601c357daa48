"""Random small feeders, each with an objective, controls and limits.

Solver, certificate and replay must never contradict each other, nor plain OpenDSS. To search
further than CI does, call `check_draw` on other seeds.
"""

import numpy as np
import pytest
from feeders import drawn, plain

import dssopf

pytestmark = pytest.mark.filterwarnings("ignore::dssopf.DssopfWarning")

REGULATOR = """\
new transformer.reg buses=[b1 r1] kvs=[12.47 12.47] kvas=[8000 8000] xhl=0.1 %loadloss=0.01
new regcontrol.reg transformer=reg winding=2 vreg={vreg} band=2 ptratio=60"""
TIE = """\
new line.tie bus1=b0 bus2=b2 linecode=oh length=6 units=km
new swtcontrol.tie switchedobj=line.tie switchedterm=1 normal={normal} state={state} lock=yes"""
UNITS = (
    "new generator.unit bus1=b3 kv=12.47 kw={kw} kva={kva} kvar=0 maxkvar={kw} minkvar=-{kw}",
    "new generator.unit bus1=b2 kv=12.47 kw={kw} kva={kva} kvar=0 model=2",
    "new storage.unit bus1=b3 kv=12.47 kwrated={kw} kva={kva} kwhrated=900 %stored=50",
    "new pvsystem.unit bus1=b3 kv=12.47 pmpp={kw} kva={kva} irradiance=0.25 %pminnovars=20"
    " %pminkvarmax=50",
    "new pvsystem.unit bus1=b2 kv=12.47 pmpp={kw} kva={kva} vminpu=0.99",
)
CONTROLS = ("q", "q", "p,q", "p,q", "q,loads", "p,q,capvars", "q,caps", "q,taps", "taps,caps")
SOURCE_PRICE = 0.1
# Draws that have shown a fault
OPEN_CONDUCTOR = 19, 33, 48, 52, 55, 66
OVER_DELIVERING_UNIT = 57, 62, 76
NO_FLOW_AT_A_JUMP = 63, 342
SLOW_TO_CERTIFY = 10, 30, 50, 54, 61, 67


def draw(seed, folder):
    """A script's path, and a study of it."""
    rng = np.random.default_rng([seed, 1])
    text, more = drawn.script(rng), []
    if rng.random() < 0.4:
        text = text.replace("line.l1 bus1=b1", "line.l1 bus1=r1")
        more.append(REGULATOR.format(vreg=rng.integers(118, 128)))
    if rng.random() < 0.3:
        normal, state = rng.choice(["open", "closed"], 2)
        more.append(TIE.format(normal=normal, state=state))
    if rng.random() < 0.1:
        more.append(f"open line.l2 2 {rng.integers(1, 4)}")
    if "conns=[delta delta]" in text and rng.random() < 0.4:
        more.append("new reactor.corner phases=1 bus1=lv.2 bus2=lv.0 r=0.01 x=0")
    kw = int(rng.integers(100, 700))
    more.append(rng.choice(UNITS).format(kw=kw, kva=1.2 * kw))
    path = folder / f"drawn{seed}.dss"
    path.write_text(text.replace("set voltagebases", "\n".join([*more, "set voltagebases"])))

    study = {
        "objective": str(rng.choice(["losses", "import", "cost", "curtailment"])),
        "control": str(rng.choice(CONTROLS)),
        "vmin": round(rng.uniform(0.9, 0.99), 3),
        "vmax": round(rng.uniform(1.015, 1.06), 3),
        "current_limits": str(rng.choice(["stated", "all"])),
    }
    if study["objective"] == "cost":
        prices = rng.uniform(0.03, 0.2, 2).round(3).tolist()
        study["source_cost_per_kwh"] = SOURCE_PRICE
        study["units"] = {"pv0": {"cost_per_kwh": prices[0]}, "unit": {"cost_per_kwh": prices[1]}}
    if rng.random() < 0.2:
        study["max_unbalance_pct"] = round(rng.uniform(0.5, 2), 2)
    if rng.random() < 0.2:
        study["max_neutral_pu"] = round(rng.uniform(0.005, 0.1), 3)
    if rng.random() < 0.3:
        study["branches"] = {"line.l0": {"rating_amps": int(rng.integers(30, 130))}}
    return path, study


def plain_objective(path, study, network, script):
    """The objective in an OpenDSS that has run the user's script and dispatch.dss alone."""
    circuit = plain.solved(path, script)
    import_kw = -circuit.TotalPower[0]
    if study["objective"] in ("losses", "import"):
        return circuit.Losses[0] / 1e3 if study["objective"] == "losses" else import_kw

    def delivered_kw(unit):  # a dispatch may put a generator of a like name in a unit's place
        kinds = ("generator.", "pvsystem.", "storage.")
        names = [n for n in map(str.lower, circuit.AllElementNames) if n.startswith(kinds)]
        return sum(plain.injected_kva(circuit, n).real for n in names if n.endswith(unit))

    if study["objective"] == "cost":
        rules = study["units"].items()
        return SOURCE_PRICE * import_kw + sum(r["cost_per_kwh"] * delivered_kw(n) for n, r in rules)
    units = network.units.query("kind != 'storage' and live")
    return sum(kw - delivered_kw(name.partition(".")[2]) for name, kw in units["max_kw"].items())


def check_draw(seed, folder, certify=True):
    path, study = draw(seed, folder)
    try:
        network = dssopf.load(path)
    except dssopf.EngineError:
        with pytest.raises(Exception):  # noqa: B017  plain OpenDSS must fail too, in any way
            plain.solved(path)
        return

    def judged(**more):
        solution = dssopf.solve(network, **study, **more)
        validation = dssopf.validate(solution)
        value = validation.summary["objective"]["opendss"]
        if validation.validated:
            assert solution.status != "infeasible", more
            expected = plain_objective(path, study, network, validation.script)
            assert value == pytest.approx(expected, rel=1e-5, abs=1e-3), more
            assert solution.objective == pytest.approx(value, rel=1e-5, abs=1e-2), more
        else:
            assert solution.status != "optimal", (more, validation.summary["violations"][0])
        return validation

    continuous = "taps" not in study["control"] and "caps" not in study["control"].split(",")
    certify = certify and continuous
    found = [judged(certify=certify)]
    if continuous:
        found.append(judged(formulation="nlp"))
        assert found[0].validated == found[1].validated, "exact and nlp differ on feasibility"
    if certify:
        _check_bound(found[0], [each for each in found if each.validated])

    tolerant = judged(existing_violations="tolerate", certify=certify)
    assert tolerant.validated, tolerant.summary["violations"][0]
    objective = tolerant.summary["objective"]
    assert objective["opendss"] <= objective["before"] + 1e-5 * abs(objective["before"]) + 1e-3
    if certify:
        _check_bound(tolerant, [tolerant])


def _check_bound(certified, validated):
    bound, reason = certified.summary["lower_bound"], certified.summary["certificate"]["reason"]
    for validation in validated:
        value = validation.summary["objective"]["opendss"]
        assert bound is None or bound <= value + 1e-5 * abs(value) + 1e-3
        assert "no dispatch" not in reason and "went under" not in reason, reason


@pytest.mark.parametrize("seed", range(2, 5))
def test_some_studies(seed, tmp_path):
    check_draw(seed, tmp_path, certify=False)


@pytest.mark.parametrize("seed", [19, 66, 257])
def test_the_power_flow_behind_an_open_conductor(seed, tmp_path):
    path, _ = draw(seed, tmp_path)
    assert plain.flow_error_pu(path) < 1e-6


def test_a_base_state_with_nothing_better_nearby_is_optimal(tmp_path):
    path, study = draw(304, tmp_path)
    solution = dssopf.solve(path, **study, existing_violations="tolerate")
    assert solution.status == "optimal" and dssopf.validate(solution).validated


def test_the_best_of_all_settings_is_optimal_though_a_load_is_near_its_jump(tmp_path):
    path, study = draw(156, tmp_path)
    solution = dssopf.solve(path, **study)
    assert solution.status == "optimal" and dssopf.validate(solution).validated
    scripts = [f"set tolerance=1e-10\nsolve\nedit capacitor.bank states=[{on}]" for on in (0, 1)]
    least_kw = min(-plain.solved(path, script).TotalPower[0] for script in scripts)
    assert solution.objective == pytest.approx(least_kw, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", NO_FLOW_AT_A_JUMP)
def test_a_start_with_no_power_flow_is_not_the_end(seed, tmp_path):
    path, study = draw(seed, tmp_path)
    validation = dssopf.validate(dssopf.solve(path, **study, existing_violations="tolerate"))
    assert validation.validated and "failed" not in validation.summary["message"]


# A certificate takes ten times as long as the rest, so only some draws have one.
@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(2, 10), *OPEN_CONDUCTOR, *OVER_DELIVERING_UNIT])
def test_certified_studies(seed, tmp_path):
    check_draw(seed, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("seed", sorted({*range(10, 33), *NO_FLOW_AT_A_JUMP, *SLOW_TO_CERTIFY}))
def test_many_studies(seed, tmp_path):
    check_draw(seed, tmp_path, certify=False)


@pytest.mark.slow
def test_a_phase_in_resonance_behind_an_open_conductor_is_a_violation(tmp_path):
    path, study = draw(602, tmp_path)
    solution = dssopf.solve(path, **study | {"control": "none"})
    worst = dssopf.validate(solution).violations.iloc[0]
    assert (worst["kind"], worst["where"]) == ("vmax", "b3.1") and worst["value"] > 1.7
    check_draw(602, tmp_path, certify=False)
