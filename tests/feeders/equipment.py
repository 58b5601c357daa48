"""Less common equipment, as (elements, commands after the bases) for the `small` feeder."""

from feeders.behaviours import BATTERY, CURVES, GEN, PV, REGULATOR, TIE, TOWN

WIRES = """
new wiredata.acsr rac=0.306 gmrac=0.0244 diam=0.721 runits=mi gmrunits=ft radunits=in normamps=530
new cndata.cn runits=mi radunits=in gmrunits=ft rac=0.41 gmrac=0.0171 diam=0.567 rstrand=14.87
~ gmrstrand=0.00208 diastrand=0.0641 k=13 diacable=1.29 diains=1.06 inslayer=0.22 epsr=2.3
new tsdata.ts runits=mi radunits=in gmrunits=ft rac=0.97 gmrac=0.0111 diam=0.368 diashield=0.88
~ tapelayer=0.005 tapelap=20 diacable=1.06 diains=0.82 inslayer=0.22 epsr=2.3
new linespacing.s nconds=4 nphases=3 units=ft x=[-4 -1 3 0] h=[28 28 28 24]
"""
POLE = WIRES + "new linegeometry.g nconds=4 nphases=3 spacing=s wires=[acsr acsr acsr acsr] "
LAID = "\nnew line.g bus1=far bus2=end geometry=g length=1 units=km"
END = "\nnew load.e bus1=end kv=12.47 kw=500\nnew pvsystem.e bus1=end kv=12.47 pmpp=100 kva=150"
SPLIT_PHASE = """
new xfmrcode.can phases=1 windings=3 kvs=[7.2 0.12 0.12] kvas=[50 50 50] %rs=[0.6 1.2 1.2]
~ xhl=2.04 xht=2.04 xlt=1.36 %imag=0.5 %noloadloss=0.2
new transformer.can xfmrcode=can buses=[far.1.0 home.1.0 home.0.2]
new load.lamp bus1=home.1 phases=1 kv=0.12 kw=8
new load.stove bus1=home.1.2 phases=2 kv=0.208 kw=8
new pvsystem.roof bus1=home.1.2 phases=1 kv=0.24 pmpp=8 kva=10
"""
UNEARTHED = """
new transformer.t buses=[far a] conns=[delta delta] kvs=[12.47 0.48] kvas=[500 500]
new load.a bus1=end conn=delta kv=0.48 kw=200
new load.b bus1=end.1.2 phases=1 conn=delta kv=0.48 kw=20
new pvsystem.a bus1=end conn=delta kv=0.48 pmpp=50 kva=80
new line.switch bus1=a bus2=end r1={ohms} x1=0 r0={ohms} x0=0 c1=0 c0=0 length=1
"""
SUN = PV + "\n"

EQUIPMENT = {
    "geometry": (POLE + "reduce=yes" + LAID + END, ""),
    "geometry_with_neutral": (POLE + LAID + " bus1=far.1.2.3.0 bus2=end.1.2.3.4" + END, ""),
    "spacing": (
        WIRES + "new line.g bus1=far bus2=end spacing=s wires=[acsr acsr acsr acsr] units=km" + END,
        "",
    ),
    "concentric_cable": (
        WIRES + "new linegeometry.g nconds=3 nphases=3 units=ft cond=1 cncable=cn x=-0.5 h=-4"
        " cond=2 cncable=cn x=0 h=-4 cond=3 cncable=cn x=0.5 h=-4" + LAID + END,
        "",
    ),
    "shielded_cable": (
        TOWN + WIRES + "new linegeometry.g nconds=2 nphases=1 units=ft cond=1 tscable=ts x=0 h=-4"
        " cond=2 wire=acsr x=0.25 h=-4 reduce=yes" + LAID + " bus1=far.1 bus2=end.1",
        "",
    ),
    "long_line": (
        "set longlinecorrection=yes\nnew line.l bus1=far bus2=end linecode=oh length=20" + END,
        "",
    ),
    "double_circuit": ("new line.d phases=6 bus1=far.1.2.3.1.2.3 bus2=end.1.2.3.4.5.6" + END, ""),
    "crossed_phases": ("new line.c bus1=far.1.2.3 bus2=end.2.1.3" + END, ""),
    "tiny_switch": ("new line.s bus1=far bus2=end r1=1e-9 x1=0 r0=1e-9 x0=0" + END, ""),
    "unearthed_behind_switch": (UNEARTHED.format(ohms=2e-4), ""),
    "split_phase": (TOWN + SPLIT_PHASE, ""),
    "four_windings": (
        SUN + "new transformer.t windings=4 buses=[far a b c] conns=[d w w d]"
        " kvs=[12.47 0.48 0.208 4.16] kvas=[500 500 500 500] xscarray=[5 6 7 5 6 5]\n"
        "new load.a bus1=a kv=0.48 kw=50\nnew load.c bus1=c conn=delta kv=4.16 kw=50",
        "",
    ),
    "earthing_resistor": (
        SUN + "new transformer.t buses=[far a.1.2.3.4] conns=[d w] kvs=[12.47 0.48] wdg=2 rneut=5"
        " leadlag=euro\nnew load.a bus1=a.1.4 phases=1 kv=0.277 kw=50",
        "",
    ),
    "autotransformer_with_tertiary": (
        SUN + "new autotrans.a phases=3 windings=3 buses=[far low ter] conns=[s w d]"
        " kvs=[12.47 7.2 2.4] kvas=[3000 3000 1000] xhx=4 xht=10 xxt=9\n"
        "new load.low bus1=low kv=7.2 kw=500\nnew load.t bus1=ter kv=2.4 conn=delta kw=100",
        "",
    ),
    "shunt_reactors": (
        SUN + "new reactor.y bus1=far kv=12.47 kvar=200 rp=50000\n"
        "new reactor.d bus1=mid conn=delta kv=12.47 kvar=100",
        "",
    ),
    "sequence_reactor": ("new reactor.r bus1=far bus2=end z1=[1 2] z2=[2 3] z0=[3 4]" + END, ""),
    "series_isource": (SUN + "new isource.i bus1=far bus2=mid amps=10 angle=30", ""),
    "series_vsource": ("new vsource.b bus1=end bus2=far basekv=0.2 r1=0.1 x1=0.1" + END, ""),
    "two_supplies": (SUN + "new vsource.b bus1=end basekv=12.47" + END, ""),
    "reversed_regulator": (
        REGULATOR + "reversible=yes revneutral=yes\nnew generator.g bus1=out kv=12.47 kw=2500",
        "",
    ),
    "relay_trips": (
        SUN + TIE + "new relay.r monitoredobj=line.tie phasecurve=very_inv phasetrip=5 shots=1",
        "",
    ),
    "fuse_open_on_two_phases": (
        SUN + TIE + "new fuse.f monitoredobj=line.tie ratedcurrent=400 state=[open closed open]",
        "",
    ),
    "volt_var_and_watt": (
        PV + CURVES + "new invcontrol.c combimode=vv_vw vvc_curve1=vv voltwatt_curve=vw",
        "solve",
    ),
    "storage_volt_watt": (
        BATTERY + "kw=190" + CURVES + "new invcontrol.c mode=voltwatt voltwatt_curve=vw",
        "solve",
    ),
    "two_generators_hold_voltage": (
        GEN + "model=3 vpu=0.995 maxkvar=900 minkvar=-900\n"
        "new generator.y bus1=mid kv=12.47 kw=100 model=3 vpu=0.998 maxkvar=500 minkvar=-500",
        "",
    ),
    "odd_names": (
        TOWN + 'new pvsystem.a.b-c/d bus1=far kv=12.47 pmpp=100\nnew "generator.g 1" bus1=far kw=10'
        '\nnew "capacitor.c=1" bus1=mid kv=12.47 kvar=100',
        "",
    ),
    "meters": (SUN + "new energymeter.m line.trunk 1\nnew monitor.m line.trunk 1", "solve\nreduce"),
}

# Refused by name, unless they are frozen
FREEZABLE = {
    "indmach012.m": "new indmach012.m bus1=far kv=12.47 kw=300 kva=400 conn=delta",
    "vccs.v": "new vccs.v bus1=far.1 phases=1 prated=30000 vrated=7200 ppct=100",
    "gicline.g": "new gicline.g bus1=mid bus2=far r=100 volts=100",
    "storage.s": "new storage.s bus1=far kv=12.47 kwrated=200 kva=220 kw=50 controlmode=gfm",
    "pvsystem.p": "new dynamicexp.d nvariables=2 varnames=[a b] expression=[a dt = b]\n"
    "new pvsystem.p bus1=far kv=12.47 dynamiceq=d",
}
UNFREEZABLE = {
    "upfc.u": """new xycurve.loss npts=3 xarray=[0.9 1 1.1] yarray=[1.0143 1.008 1.0143]
new transformer.u phases=1 buses=[far.1.0 a.1.0] kvs=[7.2 0.24] kvas=[50 50] xhl=2
new upfc.u phases=1 bus1=a.1 bus2=b.1 refkv=0.242 mode=1 losscurve=loss tol1=0.001 xs=0.02
new upfccontrol.c
new load.b phases=1 bus1=b.1 kv=0.24 kw=10""",
    "gicsource.tail": "new gicsource.tail volts=100",
    "generator.g": "new generator.g bus1=far kv=12.47 model=6",
    "load.six": "new load.six bus1=far.1.2.3.1.2.3 phases=6",
}
