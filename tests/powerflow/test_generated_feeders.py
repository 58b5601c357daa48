"""Random feeders: our power flow and our dispatch agree with plain OpenDSS on each."""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest
from feeders import plain
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

import dssopf

HEAD = """set defaultbasefrequency={hertz}
new circuit.random bus1=b0 basekv=12.47 pu={pu} angle={angle} r1=0.1 x1=0.5 r0=0.2 x0=0.9
new line.head bus1=b0 bus2=b1 r1=0.3 x1=0.4 r0=0.6 x0=1.3 length=1 units=km"""
PER_KM = {"km": 1, "m": 1000, "mi": 0.6214, "kft": 3.281, "ft": 3281}
ZIPV = "zipv=[0.3 0.2 0.5 0.1 0.6 0.3 0.5]"

pytestmark = pytest.mark.filterwarnings("ignore::dssopf.DssopfWarning")


@dataclass(frozen=True)
class Bus:
    name: str
    phases: tuple[int, ...]
    kv: float  # between lines
    neutral: int | None  # 0 where it is earth; None where there is none
    kva: float  # the most that one device may take
    split: bool = False

    def nodes(self, phases):
        return ".".join(map(str, [self.name, *phases]))


def tenths(low, high):
    return st.integers(round(low * 10), round(high * 10)).map(lambda n: n / 10)


def some_of(draw, phases, count=None):
    count = count or len(phases) - draw(st.integers(0, len(phases) - 1))
    return tuple(draw(st.permutations(phases))[:count])


def line(draw, name, start, end, phases):
    """Unequal conductors with mutual coupling, in any unit of length."""
    wires = (*phases, start.neutral) if start.neutral else phases
    rows = range(len(wires))

    def matrix(own, mutual):
        return "|".join(" ".join([str(mutual)] * i + [str(own * (1 + i / 20))]) for i in rows)

    km, unit = draw(tenths(0.1, 2)) * start.kv / 12.47, draw(st.sampled_from(sorted(PER_KM)))
    return [
        f"new linecode.{name} nphases={len(wires)} units=km rmatrix=[{matrix(0.4, 0.1)}]"
        f" xmatrix=[{matrix(0.7, 0.3)}] cmatrix=[{matrix(9, -1)}]",
        f"new line.{name} bus1={start.nodes(wires)} bus2={end.nodes(wires)} linecode={name}"
        f" length={km * PER_KM[unit]} units={unit}",
    ]


def transformer(draw, name, start):
    """A secondary: earthed, four-wire, unearthed, open delta, split-phase or regulated."""
    kinds = ["wye", "four-wire", "delta", "regulator"] * (len(start.phases) == 3)
    kind = draw(st.sampled_from([*kinds, *["open delta"] * (len(start.phases) > 1), "split"]))
    new = f"new transformer.{name}"
    if kind == "split":
        return Bus(name, (1, 2), 0.24, 0, 6, split=True), [
            f"{new} phases=1 windings=3 buses=[{start.nodes(some_of(draw, start.phases, 1))}.0"
            f" {name}.1.0 {name}.0.2] kvs=[7.2 0.12 0.12] kvas=[50 50 50] xhl=2 xht=2 xlt=1.4"
        ]
    if kind == "open delta":
        return Bus(name, (1, 2, 3), 0.48, None, 20), [
            f"{new}_{k} phases=1 buses=[{start.name}.{phase}.0 {name}.{k}.{k + 1}]"
            " kvs=[7.2 0.48] kvas=[200 200] xhl=3"
            for k, phase in enumerate(some_of(draw, start.phases, 2), 1)
        ]
    if kind == "regulator":
        return Bus(name, (1, 2, 3), 12.47, 0, start.kva), [
            f"{new} buses=[{start.name} {name}] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.5",
            f"new regcontrol.{name} transformer={name} winding=2 vreg=122 band=3 ptratio=60",
        ]
    bus = Bus(name, (1, 2, 3), 0.48, {"wye": 0, "four-wire": 4, "delta": None}[kind], 30)
    primary, secondary = draw(st.sampled_from(["delta", "wye"])), "wye" if kind != "delta" else kind
    tap = draw(st.sampled_from([1, 0.975]))
    earthing = [f"new reactor.{name} phases=1 bus1={name}.4 r={draw(tenths(0.1, 9))} x=0.01"]
    return bus, [
        f"{new} buses=[{start.name} {name}.1.2.3.{bus.neutral or 0}] conns=[{primary} {secondary}]"
        f" kvs=[12.47 0.48] kvas=[500 500] xhl=4 %imag=0.5 taps=[{tap} 1]",
        *earthing * (kind == "four-wire"),
    ]


def connection(draw, bus):
    phases = some_of(draw, bus.phases)
    if bus.split:
        return f"phases=1 bus1={bus.nodes(phases)} kv={0.12 * len(phases)}"
    if bus.neutral is None and len(phases) == 1:
        phases = some_of(draw, bus.phases, 2)
    if bus.neutral is None or (len(phases) > 1 and draw(st.booleans())):
        count = 1 if len(phases) == 2 else draw(st.sampled_from([3, 2]))
        return f"phases={count} conn=delta bus1={bus.nodes(phases)} kv={bus.kv}"
    kv = bus.kv if len(phases) > 1 else bus.kv / 3**0.5
    return f"phases={len(phases)} bus1={bus.nodes(phases)}.{bus.neutral} kv={kv}"


def device(draw, name, bus):
    kind = draw(st.sampled_from(["load", "load", "pvsystem", "generator", "storage", "capacitor"]))
    kw, kvar = bus.kva * draw(tenths(0.1, 0.8)), bus.kva * draw(tenths(-0.3, 0.4))
    if kind == "capacitor":
        kind = kind if bus.neutral == 0 and len(bus.phases) == 3 else "load"
    if kind == "capacitor":
        conn = draw(st.sampled_from(["wye", "delta"]))
        return f"new capacitor.{name} bus1={bus.name} conn={conn} kv={bus.kv} kvar={kw} numsteps=2"
    band = draw(st.sampled_from(["", "vminpu=1.12 vmaxpu=1.2", "vminpu=0.7 vmaxpu=0.8"]))
    power = f"kw={kw} kvar={kvar}"
    rest = {
        "load": f"{power} {ZIPV} model={draw(st.integers(1, 8))}",
        "generator": f"{power} kva={bus.kva} model={draw(st.sampled_from('12457'))}",
        "pvsystem": f"pmpp={kw} kva={bus.kva} kvar={kvar} irradiance={draw(tenths(0, 1.1))}",
        "storage": f"kwrated={bus.kva} kva={bus.kva} %stored=50 kw={kw - bus.kva / 2} kvar={kvar}",
    }
    return f"new {kind}.{name} {connection(draw, bus)} {rest[kind]} {band}"


@st.composite
def feeders(draw):
    hertz, angle = draw(st.sampled_from([60, 50])), draw(st.sampled_from([0, 30, -150]))
    lines = [HEAD.format(hertz=hertz, angle=angle, pu=draw(st.sampled_from([1, 0.97, 1.04])))]
    trunk = [Bus("b1", (1, 2, 3), 12.47, 0, 200)]  # tied to b1 by lines alone
    buses = trunk.copy()
    for i in range(2, draw(st.integers(4, 10))):
        start, name = draw(st.sampled_from(buses[::-1])), f"b{i}"
        if start.kv == 12.47 and draw(st.booleans()):
            bus, more = transformer(draw, name, start)
        else:
            whole = start.neutral is None or start.split
            phases = start.phases if whole else tuple(sorted(some_of(draw, start.phases)))
            bus = Bus(name, phases, start.kv, start.neutral, start.kva, start.split)
            more = line(draw, name, start, bus, phases)
            trunk += [bus] * (start in trunk)
        buses.append(bus)
        lines += more
    for i, end in enumerate(trunk[1:]):
        if draw(st.booleans()):
            lines += line(draw, f"tie{i}", trunk[0], end, some_of(draw, end.phases))
            lines += [f"open line.tie{i} 2"] * draw(st.booleans())
    for bus in buses:
        lines += [device(draw, f"{bus.name}_{k}", bus) for k in range(draw(st.integers(1, 3)))]
    lines += ["set voltagebases=[12.47 0.48 0.208]\ncalcvoltagebases"] * draw(st.booleans())
    lines += [f"set loadmult={draw(tenths(0.5, 1.2))}"]
    return "\n".join(lines)


def check(text, objective):
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "random.dss")
        script.write_text(text)
        assert plain.flow_error_pu(script) < 1e-6
        solution = dssopf.solve(script, objective=objective, vmin=0.85, vmax=1.15)
        plain.assert_replay_agrees(script, solution)
        summary = dssopf.validate(solution).summary
        assert summary["max_voltage_error_pu"] < 1e-6
        assert summary["validated"], summary["violations"]


def generated(count, number):
    rules = settings(
        max_examples=count,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],
    )
    cases = given(text=feeders(), objective=st.sampled_from(["losses", "import", "curtailment"]))
    return lambda test: seed(number)(rules(cases(test)))


@generated(40, 1)
def test_some_feeders(text, objective):
    check(text, objective)


@pytest.mark.slow
@generated(300, 2)
def test_many_feeders(text, objective):
    check(text, objective)
