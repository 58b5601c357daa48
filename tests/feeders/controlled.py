"""A small feeder with regulators, and seeded random controllers for it."""

import numpy as np

import dssopf

FEEDER = """\
clear
new circuit.controlled bus1=src basekv=12.47 pu={source_pu} r1=0.1 x1=0.5 r0=0.2 x0=0.9
new linecode.oh nphases=3 units=km r1=0.31 x1=0.42 r0=0.62 x0=1.3 c1=9 c0=4
new transformer.ltc phases=3 buses=[src head] conns=[{conns}] kvs=[12.47 12.47] kvas=[9000 9000]
~ xhl=1 leadlag={leadlag}
new transformer.earth phases=3 buses=[head spare] conns=[wye delta] kvs=[12.47 4.16] xhl=2
new line.trunk bus1=head bus2=mid linecode=oh length=4 units=km
new transformer.a phases=1 buses=[mid.1 out.1] kvs=[7.2 7.2] kvas=[2500 2500] xhl=0.1
new transformer.b phases=1 buses=[mid.2 out.2] kvs=[7.2 7.2] kvas=[2500 2500] xhl=0.1
new transformer.c phases=1 buses=[mid.3 out.3] kvs=[7.2 7.2] kvas=[2500 2500] xhl=0.1
new line.tail bus1=out bus2=far linecode=oh length=5 units=km
new load.mid bus1=mid kv=12.47 kw=900 kvar=400
new load.far bus1=far kv=12.47 kw=1200 kvar=700
new load.one bus1=far.2 phases=1 kv=7.2 kw=300 kvar=120
new xycurve.vv npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] yarray=[0.44 0.44 0 0 -0.44 -0.44]
new xycurve.vw npts=4 xarray=[0.5 1.03 1.10 1.5] yarray=[1 1 0.2 0.2]
{body}
set voltagebases=[12.47 4.16]
calcvoltagebases
{after}
"""
HELD = "set controlmode=off"
REGULATED = """
new regcontrol.ltc transformer=ltc winding=2 vreg=123 band=2 ptratio=60 delay=15
new regcontrol.b transformer=b winding=2 vreg=123 band=2 ptratio=60 ctprim=200 r=2 x=3 delay=30
new capacitor.c bus1=far kv=12.47 kvar=450
new capcontrol.c capacitor=c element=line.tail type=kvar on=350 off=-250 delay=60 delayoff=60
"""
SOLAR = "new pvsystem.pv bus1=far kv=12.47 pmpp=4500 kva=5000 vminpu=0.7 vmaxpu=1.3\n"
CURVES = (
    "new invcontrol.i combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw refreactivepower=varmax\n"
)
DAY = """
new loadshape.home npts=6 interval=1 mult=[0.4 0.6 0.5 0.7 1 0.8]
new loadshape.sun npts=6 interval=1 mult=[0 0.4 1 0.7 0.25 0]
batchedit load..* daily=home model=5
batchedit pvsystem..* daily=sun
"""
ACTING = "set maxcontroliter=1000"


def imported_network(tmp_path, body, after=HELD, source_pu=1.0, conns="wye wye", leadlag="lag"):
    path = tmp_path / "controlled.dss"
    fields = {"source_pu": source_pu, "conns": conns, "leadlag": leadlag}
    path.write_text(FEEDER.format(body=body, after=after, **fields))
    return dssopf.load(path)


def options(rng, chance, *texts):
    return " ".join(text for text in texts if rng.random() < chance)


def random_regulators(rng):
    lines = []
    for name in ("ltc", "a", "b", "c"):
        ratio = "ptratio=60"
        if name == "ltc":
            ratio += f" ptphase={rng.choice(['1', '2', '3', 'max', 'min'])}"
        lines.append(
            f"new regcontrol.{name} transformer={name} winding=2 {ratio} ctprim=200 "
            f"vreg={rng.uniform(117, 125):.1f} band={rng.uniform(1.2, 4):.1f} "
            f"delay={rng.choice([15, 30, 90])} revvreg={rng.uniform(118, 124):.1f} "
            + options(
                rng,
                0.25,
                f"r={rng.uniform(0, 5):.1f} x={rng.uniform(-1, 6):.1f} revr=1 revx=2",
                f"ldc_z={rng.uniform(0, 3):.1f} rev_z=1",
                f"vlimit={rng.uniform(124, 127):.1f}",
                f"maxtapchange={rng.integers(0, 4)}",
                "inversetime=yes",
                "reversible=yes",
                "reversible=yes revneutral=yes revdelay=10",
                "cogen=yes revband=2",
            )
            + options(rng, 0.15, f" bus=far.{rng.integers(1, 4)} ptphase=1 remoteptratio=59")
        )
    return "\n".join(lines)


def random_banks(rng):
    lines = []
    for name, line, bus in (("near", "trunk", "mid"), ("end", "tail", "far")):
        steps, delta = rng.integers(1, 4), rng.random() < 0.3
        states = (np.arange(steps) < rng.integers(0, steps + 1)).astype(int)
        settings = rng.choice(
            [
                f"type=voltage on={rng.uniform(114, 120):.1f} off={rng.uniform(122, 127):.1f}",
                f"type=current ctratio=20 on={rng.uniform(3, 7):.1f} off={rng.uniform(1, 3):.1f}",
                f"type=kvar on={rng.uniform(200, 900):.0f} off={rng.uniform(-600, -100):.0f}",
                f"type=pf on={rng.uniform(0.9, 0.99):.2f} off={-rng.uniform(0.9, 0.99):.2f}",
                f"type=time on={rng.integers(0, 24)} off={rng.integers(0, 24)}",
            ]
        )
        phase = rng.choice(["1", "2", "3", "avg", "max", "min"])
        ratio = 104 if delta and phase.isdigit() else 60
        lines += [
            f"new capacitor.{name} bus1={bus} kv=12.47 kvar=600 numsteps={steps} states={states} "
            f"conn={'delta' if delta else 'wye'}",
            f"new capcontrol.{name} capacitor={name} element=line.{line} {settings} "
            f"terminal={rng.choice([1, 1, 2])} ptratio={ratio} ptphase={phase} ctphase={phase} "
            f"delay={rng.choice([10, 30, 100])} delayoff={rng.choice([10, 30, 100])} "
            + options(rng, 0.4, "voltoverride=yes vmin=116 vmax=125"),
        ]
    return "\n".join(lines)


def random_inverters(rng):
    places = ("far kv=12.47", "far.1 phases=1 kv=7.2", "mid kv=12.47 conn=delta")
    lines = []
    for k, place in enumerate(places):
        pmpp = rng.uniform(300, 900 if k == 1 else 2500)
        lines += [
            f"new pvsystem.p{k} bus1={place} pmpp={pmpp:.0f} "
            f"kva={pmpp * rng.uniform(1.02, 1.2):.0f} "
            f"irradiance={rng.choice([0.1, 0.4, 0.9, 1.0])} "
            + options(
                rng,
                0.3,
                "wattpriority=yes",
                f"kvarmax={0.3 * pmpp:.0f} kvarmaxabs={0.2 * pmpp:.0f}",
                "%pmpp=80",
                "varfollowinverter=yes",
                "%pminkvarmax=50 %pminnovars=15",
                "pf=-0.95",
                "vmaxpu=1.03",
            ),
            f"new invcontrol.p{k} derlist=[pvsystem.p{k}] vvc_curve1=vv voltwatt_curve=vw "
            f"{rng.choice(['mode=voltvar', 'mode=voltwatt', 'combimode=vv_vw'])} "
            f"refreactivepower={rng.choice(['varmax', 'varaval'])} "
            f"voltwattyaxis={rng.choice(['pmpppu', 'pavailablepu', 'pctpmpppu', 'kvaratingpu'])} "
            f"monvoltagecalc={rng.choice(['avg', 'max', 'min'])} "
            + options(rng, 0.2, "monbus=[far.1.2 mid.3] monbusesvbase=[12470 7200]"),
        ]
    return "\n".join(lines)


def random_network(tmp_path, seed):
    rng = np.random.default_rng(seed)
    parts = [random_regulators(rng), random_banks(rng)]
    parts.append(f"new generator.g bus1=far kv=12.47 kw={rng.choice([100, 100, 3000])} pf=1")
    if seed % 2:
        parts.append(random_inverters(rng))
    after = f"{HELD} loadmult={rng.uniform(0.2, 1.3):.2f} hour={rng.integers(0, 30)}"
    return imported_network(tmp_path, "\n".join(parts), after, round(rng.uniform(0.97, 1.05), 3))
