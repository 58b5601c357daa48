"""What happens to each command, option and property. Nothing unlisted reaches the engine."""

from typing import Literal, NamedTuple

from dssopf.opendss.preprocessor.names import OPTIONS


class Rule(NamedTuple):
    """One row of the command table in docs/opendss.md."""

    verdict: Literal["run", "skipped", "refused"]
    commands: tuple[str, ...]
    why: str


def _rule(verdict: Literal["run", "skipped", "refused"], commands: str, why: str) -> Rule:
    return Rule(verdict, tuple(commands.split()), why)


COMMAND_TABLE = (
    _rule("run", "New Edit BatchEdit More M ~", "Defines or edits elements"),
    _rule("run", "Redirect Compile CD", "Followed by dssopf, which reads the files itself"),
    _rule("run", "BusCoords LatLongCoords", "A missing file is a warning"),
    _rule("run", "Set Solve Clear var Select ? Get //", "Options, variables and queries"),
    _rule(
        "run",
        """Enable Disable Open Close CalcVoltageBases SetkVBase SetLoadAndGenKV AllocateLoads
        Capacity MakePosSeq Reduce Remove Reconductor Obfuscate MakeBusList ReprocessBuses
        SetBusXY Interpolate Rotate""",
        "Changes the circuit",
    ),
    _rule(
        "run",
        """Reset Init Next Sample BuildY ZscRefresh UpdateStorage Cleanup FinishTimeStep _InitSnap
        _SolveNoControl _SampleControls _DoControlActions _SolveDirect _SolvePFlow""",
        "Steps the solution",
    ),
    _rule("run", "ClearAll SolveAll Estimate", "Run as Clear, Solve and AllocateLoads"),
    _rule(
        "skipped",
        """Show Export Save Dump ExportOverloads ExportVViolations CloseDI AlignFile CvrtLoadshapes
        Vdiff _ShowControlQueue Distribute Rephase""",
        "Writes files",
    ),
    _rule(
        "skipped",
        """Plot Visualize DI_Plot CompareCases YearlyCurves TOP AddBusMarker ClearBusMarkers
        GISCoords FileEdit FormEdit Panel Help COMHelp About Quit Wait Connect Disconnect""",
        "Serves the user interface",
    ),
    _rule(
        "skipped",
        """Summary Totals Voltages puVoltages Currents Powers SeqVoltages SeqCurrents SeqPowers
        TotalPowers Losses PhaseLosses CktLosses Zsc Zsc10 Zsc012 Ysc Variable VarValues VarNames
        Classes UserClasses NodeDiff NodeList AllPCEatBus AllPDEatBus PstCalc RelCalc
        CalcIncMatrix CalcIncMatrix_O CalcLaplacian Refine_BusLevels""",
        "Only reports",
    ),
    _rule("skipped", "Uuids", "Labels elements for a CIM export"),
    _rule(
        "skipped",
        "NewActor Clone Abort",
        "Serves parallel runs. A script that goes on to build or edit a second circuit is refused",
    ),
    _rule("refused", "DOScmd", "Runs a shell command"),
)
RULES = {name.lower(): (name, rule) for rule in COMMAND_TABLE for name in rule.commands}

# ClearAll and SolveAll reach into other engine contexts; Estimate ends by opening a report.
STAND_INS = {"clearall": "clear", "solveall": "solve", "estimate": "allocateloads"}

_RUN_OPTIONS = """
    type element hour sec year frequency stepsize mode random number time class object circuit
    tolerance maxiterations h loadmodel loadmult normvminpu normvmaxpu emergvminpu emergvmaxpu
    %mean %stddev ldcurve %growth genkw genpf capkvar addtype allowduplicates zonelock ueweight
    lossweight ueregs lossregs voltagebases algorithm trapezoidal autobuslist controlmode genmult
    defaultdaily defaultyearly allocationfactors cktmodel pricesignal pricecurve terminal
    basefrequency harmonics maxcontroliter bus keeplist reduceoption %normal cfactors
    numallociterations defaultbasefrequency loadshapeclass earthmodel neglectloady
    sampleenergymeters miniterations keepload zmag seasonrating seasonsignal longlinecorrection
"""
RUN_OPTIONS = frozenset(_RUN_OPTIONS.split())
# The rest concern logs, reports, plots and threads. DataPath is followed by dssopf itself.
SKIPPED_OPTIONS = frozenset(OPTIONS) - RUN_OPTIONS - {"datapath"}

# Only EPRI's OpenDSS knows these. They spread one solve over threads, and change no result.
DIAKOPTICS_OPTIONS = frozenset(
    ("adiakoptics", "num_subcircuits", "coverage", "linkbranches", "usemylinkbranches")
)

# What these commands write, unless they are given another name
WRITTEN_SCRIPTS = {
    "Distribute": ("distgenerators.dss", "distloads.dss"),
    "Rephase": ("rephaseeditscript.dss",),
}

TEXT_FILE_PROPERTIES = frozenset({"csvfile", "pqcsvfile"})
BINARY_FILE_PROPERTIES = frozenset({"sngfile", "dblfile"})
LIBRARY_PROPERTIES = frozenset({"usermodel", "shaftmodel", "dynadll"})
GUARDED_PROPERTIES = (
    TEXT_FILE_PROPERTIES | BINARY_FILE_PROPERTIES | LIBRARY_PROPERTIES | {"debugtrace", "action"}
)

# For each class whose `action` can write a file: its safe actions, then those that write.
ACTIONS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "loadshape": (("normalize",), ("dblsave", "sngsave")),
    "tshape": ((), ("dblsave", "sngsave")),
    "priceshape": ((), ("dblsave", "sngsave")),
    "monitor": (("clear", "reset", "take", "process"), ("save",)),
    "energymeter": (("allocate", "clear", "reduce", "take"), ("save", "zonedump")),
}
SWITCH_ACTIONS = (("open", "close", "trip"), ())  # of every other class
