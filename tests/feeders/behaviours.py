"""One engine behaviour each, as (elements, commands after the bases) for the `small` feeder."""

TOWN = "new load.town bus1=far kv=12.47 kw=900 kvar=300\n"
LOAD = "new load.x bus1=far kv=12.47 kw=300 kvar=100 "
GEN = TOWN + "new generator.x bus1=far kv=12.47 kw=200 kvar=50 kva=400 "
PV = TOWN + "new pvsystem.x bus1=far kv=12.47 pmpp=300 kva=330 "
BATTERY = TOWN + "new storage.x bus1=far kv=12.47 kwrated=200 kva=220 kwhrated=800 %stored=50 "
DAY = "new loadshape.day npts=4 interval=6 mult=[0.4 0.9 1 0.6]\n"
ACTUAL = "new loadshape.day npts=4 interval=6 mult=[80 200 140 90] useactual=yes\n"
DAILY = "set mode=daily stepsize=6h number=1\nsolve"
GROWTH = "new growthshape.g npts=3 year=[{}] mult=[1.1 1.05 0.98]\n" + LOAD + "growth=g"
EFFICIENCY = "new xycurve.eff npts=3 xarray=[0.1 0.5 1] yarray=[0.88 0.95 0.97]\n"
CURVES = """
new xycurve.vv npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[1 1 -1 -1]
new xycurve.vw npts=4 xarray=[0.5 0.96 1.1 1.5] yarray=[1 1 0 0]
new xycurve.wp npts=3 xarray=[0 0.5 1] yarray=[1 1 -0.9]
set maxcontroliter=100
"""
REGULATOR = """new transformer.reg buses=[far out] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
new load.out bus1=out kv=12.47 kw=1800 kvar=600
new regcontrol.reg transformer=reg winding=2 vreg=124 band=2 ptratio=60 """
BANK = TOWN + "new capacitor.x bus1=far kv=12.47 "
SINGLE = "\nnew load.a bus1=far.1 phases=1 kv=7.2 kw=300"
AUTO = """new autotrans.a phases=3 windings=2 buses=[far low] conns=[series wye] kvs=[12.47 7.2]
~ kvas=[3000 3000] xhx=4
new load.low bus1=low kv=7.2 kw=500 kvar=100
"""
TIE = "new line.tie bus1=src bus2=far linecode=oh length=4 units=km\n"
SPUR = "new line.spur bus1=far bus2=end linecode=oh length=1 units=km\n"

LOADS = {
    "no_kv": ("new load.x bus1=far kw=300", ""),
    "no_kv_one_phase": ("new load.x bus1=far.1 phases=1 kw=300", ""),
    "no_kv_delta": ("new load.x bus1=far conn=delta kw=300 model=2", ""),
    "kv_before_phases": ("new load.x bus1=far.1 kv=7.2 phases=1 kw=300 model=2", ""),
    "like": (LOAD + "model=2 conn=delta\nnew load.y like=x bus1=mid", ""),
    "like_no_kv": (
        "new load.x bus1=far.1 phases=1 kw=90 model=2\nnew load.y like=x bus1=mid.2",
        "",
    ),
    "kva_and_pf": ("new load.x bus1=far kv=12.47 kva=300 pf=-0.9", ""),
    "negative": ("new load.x bus1=far kv=12.47 kw=-300 pf=0.9", ""),
    "zero": (TOWN + "new load.x bus1=far kv=12.47 kw=0", ""),
    "vars_only": ("new load.x bus1=far kv=12.47 kw=0 kvar=200", ""),
    "multiplier": (LOAD, "set loadmult=0.6"),
    "fixed": (LOAD + "status=fixed", "set loadmult=0.6 year=4"),
    "exempt": (LOAD + "status=exempt", "set loadmult=0.6 year=4"),
    "growth_rate": (LOAD + "model=6", "set %growth=7 year=5"),
    "negative_year": (LOAD, "set year=-2"),
    "year_back_to_0": (LOAD, "set year=5\nsolve\nset year=0"),
    "rate_after_year": (LOAD, "set year=5\nsolve\nset %growth=7"),
    **{f"growth_shape_{n}": (GROWTH.format("1 3 6"), f"set year={n}") for n in (1, 2, 4, 9, 40)},
    **{f"growth_late_{n}": (GROWTH.format("2000 2003 2006"), f"set year={n}") for n in (5, 2005)},
    "xfkva": ("new load.x bus1=far kv=12.47 xfkva=500 pf=0.9", "set allocationfactors=0.7"),
    "kwh": ("new load.x bus1=far kv=12.47 kwh=50000 kwhdays=28 pf=0.9", "set cfactors=3"),
    "allocated": (
        "new load.x bus1=far kv=12.47 xfkva=500 pf=0.9\n"
        "new energymeter.m element=line.trunk peakcurrent=[30 30 30]",
        "solve\nallocateloads",
    ),
    "admittance": (LOAD + "\nnew load.y bus1=mid kv=12 kw=90 model=7", "set loadmodel=admittance"),
    "newton": (LOAD, "set algorithm=newton"),
    "shape_in_snapshot": (DAY + LOAD + "daily=day", DAILY),
    "actual_shape": (ACTUAL + LOAD + "daily=day", "set loadmult=0.5"),
    "actual_shape_after_a_day": (ACTUAL + LOAD + "daily=day", DAILY),
    "cvr_curve": (
        DAY + LOAD + "model=4 cvrcurve=day yearly=day",
        "set mode=yearly number=2\nsolve",
    ),
    "cut_off_zip": (LOAD + "model=8 zipv=[0.3 0.2 0.5 0.1 0.6 0.3 0.992]", ""),
    "crossed_band": (LOAD + "vminpu=1.1 vmaxpu=0.9", ""),
    "vlow_above_vmin": (LOAD + "vminpu=0.3 vlowpu=1.1", ""),
    "no_band": (LOAD + "vminpu=0 vlowpu=0 vmaxpu=0", ""),
    "floating_star": (
        "new load.x bus1=far.1.2.3.4 kv=12.47 kw=300 model=2\n"
        "new load.y bus1=far.1.4 phases=1 kv=7.2 kw=30 model=2",
        "",
    ),
}

UNITS = {
    "generator_default": (TOWN + "new generator.x bus1=far", ""),
    "generator_no_kv_one_phase": (TOWN + "new generator.x bus1=far.1 phases=1 kw=50 model=2", ""),
    "generator_like": (GEN + "model=2\nnew generator.y like=x bus1=mid", ""),
    "generator_multiplier": (GEN, "set genmult=0.5"),
    "generator_multiplier_model_4": (GEN + "model=4", "set genmult=0.5"),
    "generator_multiplier_model_5": (GEN + "model=5", "set genmult=0.5"),
    "generator_fixed": (GEN + "status=fixed", "set genmult=0.5"),
    "generator_dispatched_off": (GEN + "dispmode=price dispvalue=90", ""),
    "generator_negative": (GEN + "kw=-100 kvar=-30", ""),
    "generator_zero": (GEN + "kw=0 kvar=0", ""),
    "generator_holds_voltage": (GEN + "model=3 vpu=0.995 maxkvar=900 minkvar=-900", ""),
    "generator_holds_delta": (GEN + "conn=delta model=3 vpu=0.995 maxkvar=900 minkvar=-900", ""),
    "generator_at_kvar_limit": (GEN + "model=3 vpu=1.05 maxkvar=100 minkvar=-100", ""),
    "generator_balanced": (GEN + "model=7 balanced=yes\nnew load.a bus1=far.1 phases=1 kv=7.2", ""),
    "generator_balanced_model_1": (GEN + "balanced=yes\nnew load.a bus1=far.1 phases=1 kv=7.2", ""),
    "generator_actual_shape": (ACTUAL + GEN + "daily=day", DAILY),
    "generator_out_of_fuel": (GEN + "usefuel=yes fuelkwh=100 %fuel=21", DAILY),
    "generator_opened": (GEN, "open generator.x 1"),
    "generator_dispatcher": (GEN + "\nnew gendispatcher.d element=line.trunk kwlimit=500", ""),
    "generator_admittance": (GEN, "set loadmodel=admittance"),
    "pv_default": (TOWN + "new pvsystem.x bus1=far", ""),
    "pv_no_kv_one_phase": (TOWN + "new pvsystem.x bus1=far.1 phases=1 pmpp=50 kva=60 model=2", ""),
    "pv_kv_before_phases": (PV + "bus1=far.1 kv=7.2 phases=1 model=2", ""),
    "pv_like": (PV + "model=2 kvarmax=40\nnew pvsystem.y like=x bus1=mid", ""),
    "pv_pf": (PV + "pf=-0.9", ""),
    "pv_clipped": (PV + "pmpp=500 kvar=100", ""),
    "pv_watt_priority": (PV + "kvar=250 wattpriority=yes", ""),
    "pv_pf_priority": (PV + "pf=0.8 pfpriority=yes", ""),
    "pv_curtailed": (PV + "%pmpp=40", ""),
    "pv_bright": (PV + "pmpp=200 irradiance=1.2 %pmpp=150", ""),
    "pv_night": (PV + "irradiance=0 kvar=30", ""),
    "pv_cut_out": (PV + "irradiance=0.1 kvar=30", ""),
    "pv_cut_out_with_vars": (PV + "irradiance=0.1 kvar=30 varfollowinverter=yes", ""),
    "pv_efficiency": (EFFICIENCY + PV + "irradiance=0.7 effcurve=eff", ""),
    "pv_kvar_limits": (PV + "kvarmax=60 kvarmaxabs=30 kvar=100", ""),
    "pv_kvar_max_only": (PV + "kvarmax=60", ""),
    "pv_kvar_abs_only": (PV + "kvarmaxabs=60", ""),
    "pv_kvar_limit_before_kva": (PV + "kvarmax=60 kva=400", ""),
    "pv_few_vars_at_low_power": (PV + "irradiance=0.3 %pminnovars=10 %pminkvarmax=50 kvar=300", ""),
    "pv_balanced": (PV + "balanced=yes\nnew load.a bus1=far.1 phases=1 kv=7.2 kw=300", ""),
    "pv_balanced_delta": (PV + "conn=delta balanced=yes\nnew load.a bus1=far.1 phases=1 kv=7", ""),
    "pv_current_limited": (PV + "limitcurrent=yes vminpu=1.05", ""),
    "pv_current_limited_in_band": (PV + "limitcurrent=yes", ""),
    "pv_current_limited_delta": (PV + "phases=1 conn=delta bus1=far.1.2 limitcurrent=yes", ""),
    "pv_shape": (DAY + PV + "daily=day", DAILY),
    "pv_opened": (PV, "open pvsystem.x 1"),
    "pv_admittance": (PV, "set loadmodel=admittance"),
    "pv_volt_var": (PV + CURVES + "new invcontrol.c mode=voltvar vvc_curve1=vv", ""),
    "pv_volt_watt": (PV + CURVES + "new invcontrol.c mode=voltwatt voltwatt_curve=vw", "solve"),
    "pv_watt_pf": (PV + CURVES + "new invcontrol.c mode=wattpf wattpf_curve=wp", "solve"),
    "pv_listed_by_name": (
        PV + CURVES + "new invcontrol.c pvsystemlist=[x] mode=voltwatt voltwatt_curve=vw",
        "solve",
    ),
    "pv_exp_control": (PV + "\nnew expcontrol.c vreg=1 slope=10", "set maxcontroliter=99\nsolve"),
    "storage_default": (TOWN + "new storage.x bus1=far", ""),
    "storage_idle": (BATTERY, ""),
    "storage_idle_with_vars": (BATTERY + "kvar=40 %idlingkw=3", ""),
    "storage_charging": (BATTERY + "kw=-120 pf=0.9", ""),
    "storage_discharging": (BATTERY + "state=discharging %discharge=60", ""),
    "storage_like": (BATTERY + "kw=90 model=2\nnew storage.y like=x bus1=mid", ""),
    "storage_full": (BATTERY + "%stored=100 kw=-100", ""),
    "storage_empty": (BATTERY + "%stored=20 kw=100", ""),
    "storage_derated": (BATTERY + "%kwrated=40 kw=150", ""),
    "storage_small_inverter": (BATTERY + "kva=120 kw=150", ""),
    "storage_no_kva": (TOWN + "new storage.x bus1=far kv=12.47 kwrated=200 kw=50 kvar=120", ""),
    "storage_kv_before_phases": (BATTERY + "bus1=far.1 kv=7.2 phases=1 kw=40", ""),
    "storage_efficiency": (EFFICIENCY + BATTERY + "effcurve=eff", ""),
    "storage_cut_out": (BATTERY + "%cutin=30 %cutout=30 kw=20 varfollowinverter=yes", ""),
    "storage_follows": (DAY + BATTERY + "dispmode=follow daily=day", DAILY),
    "storage_triggered": (BATTERY + "dispmode=price dischargetrigger=10 chargetrigger=5", ""),
    "storage_balanced": (BATTERY + "kw=90 balanced=yes\nnew load.a bus1=far.1 phases=1 kv=7", ""),
    "storage_current_limited": (BATTERY + "kw=90 limitcurrent=yes vminpu=1.05", ""),
    "storage_opened": (BATTERY + "kw=90", "open storage.x 1"),
    "storage_controller": (
        BATTERY + "\nnew storagecontroller.c element=line.trunk kwtarget=800 monphase=avg",
        "solve",
    ),
    "storage_volt_var": (
        BATTERY + "kw=90" + CURVES + "new invcontrol.c mode=voltvar vvc_curve1=vv",
        "solve",
    ),
}

NETWORKS = {
    "line_phase_opened": (TOWN, "open line.tail 2 2"),
    "line_phase_opened_delta_load": (LOAD + "conn=delta", "open line.tail 1 2"),
    "tie_opened_then_closed": (TOWN + TIE, "open line.tie 1\nsolve\nclose line.tie 1"),
    "island_with_line": (TOWN + SPUR + "new load.end bus1=end kv=12.47", "open line.tail 1"),
    "island_by_disabling": (TOWN + SPUR, "disable line.tail"),
    "island_with_pv": (PV + "\nnew load.m bus1=mid kv=12.47", "open line.tail 1"),
    "island_with_isource": (TOWN + "new isource.i bus1=far amps=10", "open line.tail 1"),
    "lone_load": (TOWN + "new load.x bus1=nowhere kv=12.47", ""),
    "bus_after_bases": (TOWN, SPUR + "new load.end bus1=end kv=12.47"),
    "bus_after_solve": (TOWN, "solve\n" + SPUR + "new load.end bus1=end kv=12.47"),
    "no_load": ("", ""),
    "autotransformer": (AUTO, ""),
    "autotransformer_regulated": (
        AUTO + "new regcontrol.a transformer=a winding=2 vreg=124 ptratio=34.6",
        "",
    ),
    "fault": (TOWN + "new fault.f bus1=far.1 r=20", ""),
    "fault_between_phases": (TOWN + "new fault.f bus1=far.1 bus2=far.2 r=40", ""),
    "fault_later": (TOWN + "new fault.f bus1=far.1 r=20 ontime=5", ""),
    "fault_bolted": (TOWN + "new fault.f bus1=far phases=3", ""),
    "second_source": (TOWN + "new vsource.b bus1=far basekv=12.47 pu=1.01 angle=-1", ""),
    "one_phase_source": (TOWN + "new vsource.b bus1=far.2 phases=1 basekv=7.2 angle=-120", ""),
    "two_phase_source": (
        TOWN + "new vsource.b bus1=b phases=2 basekv=0.24\nnew load.b bus1=b.1 phases=1 kv=0.12",
        "",
    ),
    "negative_sequence_source": (TOWN + "edit vsource.source sequence=negative", ""),
    "zero_sequence_source": (TOWN + "edit vsource.source sequence=zero", ""),
    "ideal_source": (TOWN + "edit vsource.source model=ideal", ""),
    "unearthed_source": (TOWN + "edit vsource.source bus2=src.4.4.4", ""),
    "source_shape": (DAY + TOWN + "edit vsource.source daily=day", DAILY),
    "second_source_opened": (TOWN + "new vsource.b bus1=far basekv=12.47", "open vsource.b 1"),
    "series_capacitor": (
        "new capacitor.s bus1=far bus2=end kv=12.47 kvar=40000\nnew load.e bus1=end kw=500",
        "",
    ),
    "series_reactor": ("new reactor.s bus1=far bus2=end r=1 x=2\nnew load.e bus1=end kw=500", ""),
    "gic_transformer": (TOWN + "new gictransformer.g bush=far busnh=far.0.0.0 r1=900", ""),
    "positive_sequence": (PV + "\nnew capacitor.c bus1=mid kv=12.47 kvar=300", "makeposseq"),
    "other_frequency": (TOWN + "edit vsource.source frequency=50", "set frequency=50"),
    **{
        f"left_in_{mode}": (PV, f"solve\nset mode={mode} number=2\nsolve")
        for mode in ("yearly", "dutycycle", "faultstudy", "harmonics", "dynamics", "direct", "time")
    },
    "regulator": (REGULATOR, ""),
    "regulator_on_winding_1": (REGULATOR + "tapwinding=1 maxtapchange=0", ""),
    "regulator_disabled": (REGULATOR + "enabled=no", "transformer.reg.taps=[1 1.03]"),
    "regulator_controls_off": (REGULATOR, "set controlmode=off"),
    "regulator_in_time_mode": (REGULATOR, "set controlmode=time"),
    "regulator_on_both_windings": (
        REGULATOR + "\nnew regcontrol.b transformer=reg winding=1 vreg=122 band=1 ptratio=60"
        " maxtapchange=0",
        "",
    ),
    "cap_control": (
        BANK + "kvar=600 numsteps=3\nnew capcontrol.c capacitor=x element=line.trunk type=kvar"
        " onsetting=200 offsetting=-50",
        "",
    ),
    "capacitor_delta": (BANK + "conn=delta kvar=300", ""),
    "capacitor_one_phase_delta": (BANK + "bus1=far.1.2 phases=1 conn=delta kvar=100", ""),
    "capacitor_two_phase_delta": (BANK + "bus1=far.1.2.3 phases=2 conn=delta kvar=100", ""),
    "capacitor_two_phases": (BANK + "bus1=far.1.3 phases=2 kvar=100", ""),
    "capacitor_unearthed": (BANK + "bus2=far.4.4.4 kvar=300", ""),
    "capacitor_unearthed_and_open": (BANK + "bus2=far.4.4.4" + SINGLE, "open capacitor.x 1"),
    "capacitor_between_phases": (BANK + "phases=1 bus1=far.1 bus2=far.2 kvar=100", ""),
    "capacitor_filter": (BANK + "numsteps=2 kvar=[200 200] r=[2 3] xl=[20 30]", ""),
    "capacitor_by_microfarads": (BANK + "cuf=5", ""),
    "capacitor_by_matrix": (BANK + "cmatrix=[5|-1 5|-1 -1 5]", ""),
    "capacitor_opened": (BANK + "kvar=300", "open capacitor.x 1"),
    "capacitor_opened_at_earth": (BANK + "kvar=300", "open capacitor.x 2"),
    "capacitor_phase_opened": (BANK + "kvar=300", "open capacitor.x 1 2"),
    "switch_control": (
        TOWN + TIE + "new swtcontrol.s switchedobj=line.tie normal=open action=open delay=0",
        "",
    ),
    "fuse_blows": (TOWN + TIE + "new fuse.f monitoredobj=line.tie ratedcurrent=1", ""),
    "recloser_trips": (TOWN + TIE + "new recloser.r monitoredobj=line.tie phasetrip=5 shots=1", ""),
}

BEHAVIOURS = LOADS | UNITS | NETWORKS

CONNECTIONS = {
    "wye": "phases=3 bus1=far kv=12.47",
    "delta": "phases=3 conn=delta bus1=far kv=12.47",
    "one_phase": "phases=1 bus1=far.2 kv=7.2",
    "one_phase_delta": "phases=1 conn=delta bus1=far.2.3 kv=12.47",
    "two_phases": "phases=2 bus1=far.1.3 kv=12.47",
    "open_delta": "phases=2 conn=delta bus1=far.1.2.3 kv=12.47",
}
