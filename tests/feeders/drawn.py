"""Small random feeders with awkward loads, and random problems on them."""

import numpy as np

import dssopf

OBJECTIVES = ("losses", "import", "curtailment", "cost", "deviation", "unbalance", "tracking")
HEAD = """\
clear
new circuit.drawn bus1=b0 basekv=12.47 pu={pu:.3f} r1=0.1 x1=0.5 r0=0.2 x0=0.9
new linecode.oh nphases=3 units=km rmatrix=[0.46|0.16 0.47|0.15 0.16 0.46]
~ xmatrix=[0.9|0.42 0.88|0.35 0.38 0.89] cmatrix=[9|-2 9|-1 -1.5 9]
"""


def _connection(rng, bus, kv, wye_end):
    """One of the ways to connect a device. `wye_end` is None where there is no earth."""
    a, b = rng.permutation(3)[:2] + 1
    ways = [
        f"phases=3 conn=delta bus1={bus} kv={kv}",
        f"phases=1 conn=delta bus1={bus}.{a}.{b} kv={kv}",
    ]
    if wye_end is not None:
        ways.append(f"phases=3 bus1={bus}.1.2.3{wye_end} kv={kv}")
        ways.append(f"phases=1 bus1={bus}.{a}{wye_end} kv={kv / 3**0.5:.5f}")
    return rng.choice(ways)


def _load_model(rng):
    """Any of OpenDSS's eight, with band edges and a cut-off where the voltage may well lie."""
    model = rng.integers(1, 9)
    text = f"model={model} vminpu={rng.uniform(0.85, 1):.3f} vmaxpu={rng.uniform(1, 1.1):.3f}"
    if model == 4:
        text += f" cvrwatts={rng.uniform(0.1, 2):.2f} cvrvars={rng.uniform(0.5, 5):.2f}"
    if model == 8:
        z, i = rng.uniform(-2, 3, (2, 2)).round(2)
        parts = [
            z[0],
            i[0],
            1 - z[0] - i[0],
            z[1],
            i[1],
            1 - z[1] - i[1],
            rng.choice([0, 0.6, 0.9]),
        ]
        text += f" zipv=[{' '.join(f'{x:.2f}' for x in parts)}]"
    return text


def script(rng):
    """Four buses in a tree, with a bank; then perhaps a loop, and a delta or four-wire service."""
    lines = [HEAD.format(pu=rng.uniform(0.99, 1.04))]
    places = [(f"b{k}", 12.47, "") for k in (1, 2, 3)]
    ends = [(0, 1), (1, 2), (rng.integers(1, 3), 3)] + [(0, 3)] * (rng.random() < 0.15)
    for k, (a, b) in enumerate(ends):
        km = rng.uniform(0.5, 4)
        lines.append(f"new line.l{k} bus1=b{a} bus2=b{b} linecode=oh length={km:.2f} units=km")
    lines.append(f"new capacitor.bank bus1=b2 kv=12.47 kvar={rng.integers(100, 500)}")
    sizes = "kvs=[12.47 0.48] kvas=[2000 2000] xhl=5 %loadloss=1"
    service = rng.integers(3)
    if service == 1:
        lines.append(f"new transformer.t buses=[b3 lv] conns=[delta delta] {sizes}")
        places.append(("lv", 0.48, None))
    if service == 2:
        lines.append(f"new transformer.t buses=[b3 lv.1.2.3.4] conns=[delta wye] {sizes}")
        lines.append("new reactor.earth phases=1 bus1=lv.4 bus2=lv.0 r=2 x=0")
        places.append(("lv", 0.48, ".4"))
    for k, place in enumerate([*places, places[rng.integers(3)]]):
        size = f"kw={rng.integers(100, 600)} kvar={rng.integers(-50, 300)}"
        lines.append(f"new load.d{k} {_connection(rng, *place)} {size} {_load_model(rng)}")
    for k in range(2):
        where, kw = _connection(rng, *places[rng.integers(len(places))]), rng.integers(200, 1200)
        lines.append(f"new pvsystem.pv{k} {where} pmpp={kw} kva={1.15 * kw:.0f} irradiance=1")
    return "\n".join([*lines, "set voltagebases=[12.47 0.48]", "calcvoltagebases", ""])


def drawn(seed, folder):
    """A network, what to control, and an objective with limits tight enough that some bind."""
    rng = np.random.default_rng(seed)
    path = folder / f"drawn{seed}.dss"
    path.write_text(script(rng), "utf-8")
    judged = {
        "objective": OBJECTIVES[seed % len(OBJECTIVES)],
        "vmin": round(rng.uniform(0.9, 0.98), 3),
        "vmax": round(rng.uniform(1.02, 1.06), 3),
    }
    if judged["objective"] == "cost":
        judged |= {"source_cost_per_kwh": 0.1, "source_cost_per_kvarh": 0.02}
        judged["units"] = {"pv0": {"cost_per_kwh": round(rng.uniform(0.05, 0.15), 3)}}
    if rng.random() < 0.25:
        judged["max_unbalance_pct"] = round(rng.uniform(0.8, 2), 2)
    if rng.random() < 0.25:
        judged["branches"] = {"line.l0": {"rating_amps": int(rng.integers(50, 130))}}
    control = rng.choice(["q", "p,q", "p,q", "p,q,capvars", "q,loads"])
    return dssopf.load(path), {"control": str(control), **judged}
