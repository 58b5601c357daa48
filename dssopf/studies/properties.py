"""The kind of value that each OpenDSS property takes, so that a cell can be checked beforehand.

The engine misreads many wrong values in silence: `enabled=1` means no. A key is a property, or
`class.property` where a class differs from the rest. An unlisted property takes one number.
tests/studies/test_batch_scenarios.py compares this with the installed engine's schema.
"""

from typing import NamedTuple

_CLASSES = """
    line vsource isource load transformer autotrans regcontrol capacitor reactor capcontrol fault
    generator gendispatcher storage storagecontroller pvsystem invcontrol expcontrol swtcontrol
    relay recloser fuse loadshape tshape priceshape xycurve growthshape
"""
# Elements copy these when they are defined, so a later edit would change nothing.
_TEMPLATES = "linecode linegeometry linespacing wiredata cndata tsdata xfmrcode"

_KINDS = {
    "whole": """npts phases seasons storage.model class numcust windings wdg winding maxtapchange
        tapwinding tapnum numsteps terminal inhibittime monitoredterm switchedterm shots numfast
        avgwindowlen dynreacavgwindowlen numtaps""",
    "switch": """enabled useactual switch sub xrconst reversible inversetime revneutral cogen
        parallel voltoverride temporary forceon balanced usefuel varfollowinverter wattpriority
        pfpriority limitcurrent distreverse doc_p1blocking lock preferq""",
    "bus": "bus bus1 bus2",
    "states": "states",
    "numbers": """mult qmult pmult hour temp price yarray xarray year capacitor.kvar capacitor.r cuf
        xl harm weights points ratings seasontargets seasontargetslow zipv xscarray
        recloseintervals monbusesvbase rmatrix xmatrix cmatrix gmatrix""",
    "several": "kvs kvas taps %rs z z0 z1 z2 puz0 puz1 puz2 puzideal",
    # Files, libraries, logs, actions, results, free texts and lists of names.
    "barred": """csvfile sngfile dblfile pqcsvfile memorymapping usermodel shaftmodel dynadll
        userdata shaftdata dynadata dynamiceq dynout debugtrace eventlog action regcontrol.reset
        capcontrol.reset swtcontrol.reset refuel like safemode kwhtotal kwtotal kwhactual kwactual
        kwneed wdgcurrents %idlingkvar vv_refreactivepower regcontrol.bus vbus subname bank
        variable buses conns wires cncables tscables genlist elementlist derlist monbus
        pvsystemlist fuse.state fuse.normal transformer element monitoredobj switchedobj
        swtcontrol.state swtcontrol.normal""",
}
_WORDS = {
    "conn": "wye delta y ln ll",
    "autotrans.conn": "wye delta series y ln ll",
    "load.model": "1 2 3 4 5 6 7 8",
    "generator.model": "1 2 3 4 5 6 7",
    "pvsystem.model": "1 2 3",
    "vsource.model": "thevenin ideal",
    "load.status": "variable fixed exempt",
    "generator.status": "variable fixed",
    "generator.dispmode": "default loadlevel price",
    "storage.dispmode": "default loadlevel price external follow",
    "storage.state": "charging idling discharging",
    "state": "closed open trip",
    "normal": "closed open trip",
    "controlmode": "gfl gfm",
    "controlmodel": "0 1",
    "interpolation": "avg edge",
    "earthmodel": "carson fullcarson deri",
    "units": "none mi kft km m ft in cm mm meter miles",
    "linetype": """oh ug ug_ts ug_cn swt_ldbrk swt_fuse swt_sect swt_rec swt_disc swt_brk
        swt_elbow busbar""",
    "leadlag": "lag lead ansi euro",
    "core": "shell 1-phase 3-leg 4-leg 5-leg core-1-phase",
    "sequence": "negative zero positive",
    "scantype": "none zero positive",
    "capcontrol.type": "current voltage kvar time powerfactor follow",
    "relay.type": "current voltage reversepower 46 47 generic distance td21 doc",
    "regcontrol.ptphase": "min max 1 2 3",
    **dict.fromkeys(("ptphase", "ctphase", "monphase", "monvoltagecalc"), "min max avg 1 2 3"),
    "modecharge": "loadshape time peakshavelow i-peakshavelow",
    "modedischarge": "peakshave follow support loadshape time schedule i-peakshave",
    "mode": "voltvar voltwatt dynamicreaccurr wattpf wattvar avr gfm",
    "combimode": "vv_vw vv_drc",
    "rateofchangemode": "inactive lpf risefall",
    "voltwattyaxis": "pavailablepu pmpppu pctpmpppu kvaratingpu",
    "voltage_curvex_ref": "rated avg ravg",
    "refreactivepower": "varaval varmax",
}
_REFERENCES = {
    "loadshape": "yearly daily duty cvrcurve controlsignal",
    "tshape": "tyearly tdaily tduty",
    "growthshape": "growth",
    "xycurve": """rcurve lcurve effcurve p-tcurve vvc_curve1 voltwatt_curve voltwattch_curve
        wattpf_curve wattvar_curve""",
    "tcc_curve": """phasecurve groundcurve overvoltcurve undervoltcurve doc_phasecurveinner
        phasefast phasedelayed groundfast grounddelayed fusecurve""",
    "linecode": "linecode",
    "linegeometry": "geometry",
    "linespacing": "spacing",
    "xfmrcode": "xfmrcode",
    "spectrum": "spectrum",
    "capacitor": "capacitor",
}
_OF_A_WINDING = "bus conn kv kva tap %r rneut xneut maxtap mintap numtaps rdcohms"

CLASSES = tuple(_CLASSES.split())
TEMPLATES = tuple(_TEMPLATES.split())


class Takes(NamedTuple):
    """`kind` is number, word, name or a key of _KINDS."""

    kind: str
    words: tuple[str, ...] = ()  # the choices of a word, or the class of a name


_TAKES = {
    **{key: Takes(kind) for kind, keys in _KINDS.items() for key in keys.split()},
    **{key: Takes("word", tuple(words.split())) for key, words in _WORDS.items()},
    **{key: Takes("name", (kind,)) for kind, keys in _REFERENCES.items() for key in keys.split()},
}


def takes(kind: str, key: str) -> Takes:
    return _TAKES.get(f"{kind}.{key}") or _TAKES.get(key) or Takes("number")


def of_a_winding(kind: str, key: str) -> bool:
    """Whether the engine gives the value to whichever winding was named last."""
    return kind in ("transformer", "autotrans") and key in _OF_A_WINDING.split()
