"""Usman's treatments of constant current, on a feeder with a neutral."""

import pytest

import dssopf

PROBLEM = {"vmin": 0.9, "vmax": 1.1}
SERVICE = """
new transformer.t buses=[far a.1.2.3.4] conns=[delta wye] kvs=[12.47 0.4] kvas=[250 250] xhl=4
new line.cable phases=4 bus1=a.1.2.3.4 bus2=b.1.2.3.4 length=0.15 units=km
~ rmatrix=[0.3|0.05 0.3|0.05 0.05 0.3|0.05 0.05 0.05 0.3] cmatrix=[0|0 0|0 0 0|0 0 0 0]
~ xmatrix=[0.75|0.67 0.75|0.65 0.67 0.75|0.67 0.65 0.67 0.75]
new reactor.a phases=1 bus1=a.4 bus2=a.0 r=1 x=0
new reactor.b phases=1 bus1=b.4 bus2=b.0 r=1 x=0
new load.a phases=1 bus1=b.1.4 kv=0.231 kw=25 pf=0.95
new load.b phases=1 bus1=b.2.4 kv=0.231 kw=10 pf=0.95
new load.bc phases=1 conn=delta bus1=b.2.3 kv=0.4 kw=15 pf=0.9
new pvsystem.c phases=1 bus1=b.3.4 kv=0.231 pmpp=8 kva=12
batchedit load..* vminpu=0.7 vmaxpu=1.3
"""


@pytest.fixture
def service(small):
    def under(preset):
        script = small(SERVICE, "set voltagebases=[12.47 0.4]\ncalcvoltagebases")
        return dssopf.load(script).edited(dssopf.load_models.preset(preset))

    return under


def solved(network, **options):
    """The solution, its %OG against the nonlinear optimum, and its largest error in pu."""
    best = dssopf.solve(network, **PROBLEM).objective
    solution = dssopf.solve(network, formulation="sdp-bfm", **PROBLEM, **options)
    error_pu = dssopf.validate(solution).summary["max_voltage_error_pu"]
    return solution, 100 * (best - solution.objective) / best, error_pu


@pytest.mark.parametrize("preset", range(1, 15))
def test_the_default_is_exact_for_every_preset(service, preset):
    solution, gap_pct, error_pu = solved(service(preset))
    assert solution.status == "optimal"
    assert abs(gap_pct) < 0.01
    assert error_pu < 1e-6
    assert solution.voltages.query("bus == 'b' and node == 4").volts.item() > 1


@pytest.mark.slow
def test_the_treatments_agree_where_there_is_no_constant_current(service):
    network = service(8)
    for treatment in ("p1", "p2", "p3"):
        solution, gap_pct, _ = solved(network, constant_current=treatment)
        assert solution.status == "optimal"
        assert abs(gap_pct) < 0.01


@pytest.mark.slow
def test_p3_beats_p2_and_p2_beats_p1_on_a_load_that_draws_a_current(service):
    network = service(2)
    p1, p2, p3 = (solved(network, constant_current=p) for p in ("p1", "p2", "p3"))
    assert p1[1] > p2[1] > abs(p3[1])
    assert abs(p3[1]) < 1
    assert [p[0].status for p in (p1, p2, p3)] == ["inexact", "inexact", "optimal"]


@pytest.mark.parametrize("treatment", ["p1", "p2"])
def test_a_wider_angle_loosens_p1_and_p2(service, treatment):
    network = service(2)
    gaps = [solved(network, constant_current=treatment, angle_deg=a)[1] for a in (5, 10, 15)]
    assert 0 < gaps[0] < gaps[1] < gaps[2]


def test_p3_is_the_binomial_approximation(service):
    network = service(12)
    p3, bam = solved(network, constant_current="p3"), solved(network, load_model="bam")
    assert p3[0].objective == pytest.approx(bam[0].objective, rel=1e-6)


def test_the_published_coupling_misses_the_neutrals_current_and_says_so(service):
    solution, _, error_pu = solved(service(3), coupling="shares", recovery="postprocess")
    assert solution.status == "inexact"
    assert error_pu > 1e-3


def test_a_limit_on_the_neutral_binds(service):
    network, problem = service(3), PROBLEM | {"control": "p,q", "objective": "import"}

    def neutral_pu(**limit):
        solution = dssopf.solve(network, formulation="sdp-bfm", **problem, **limit)
        assert solution.status == "optimal"
        return dssopf.validate(solution).voltages.query("node == 4").opendss_pu.max()

    most_pu = 0.95 * neutral_pu()
    assert neutral_pu(max_neutral_pu=most_pu) == pytest.approx(most_pu, abs=1e-6)
