"""What a script may ask of the engine. A command that is not named here is refused.

Only what cannot change the circuit is skipped.

- Skipped, and listed by `info`: reports, plots and file output: `Show`, `Export`, `Dump`, `Plot`,
  traces, logs, demand intervals, `action=save`, `Set Editor`; options for parallel runs.
- Written to the temporary folder: `Save Circuit`, and `Distribute` unless it is random. A later
  `Redirect` or `Compile` finds them there.
- Refused: `DOScmd`; `UserModel`, `ShaftModel` and `DynaDLL`; `NewActor` and `Clone`; any unknown
  command, option or property.

The reader also has these limits:

- One file: 1,000 MB.
- Nested redirects: 64.
- Engine time, for the circuit or for a batch of 256 time steps: 600 s.
- Iterations: 500 of the power flow and 200 of the controls, or the script's if higher.
- Time steps: 1,100,000.
"""

from droopcert.io.opendss.engine import Property


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These let controls act, or reset them.
SWITCHING_COMMANDS = _words("reset allocateloads capacity finishtimestep _docontrolactions")

# These work on the circuit in memory, and reach the engine as they were typed.
COMMANDS = SWITCHING_COMMANDS | _words("""
    select ? calcvoltagebases setkvbase buildy init makebuslist reprocessbuses reduce remove
    reconductor setloadandgenkv setbusxy interpolate rotate makeposseq obfuscate updatestorage
    cleanup _initsnap _solvenocontrol _samplecontrols _solvedirect _solvepflow
""")

# These write a script, which the user's may go on to read.
WRITING_COMMANDS = _words("save distribute rephase")
# Those that may write it to the scratch folder: their arguments, and the one that names the output.
WRITERS = {
    "save": (("class", "file", "dir", "keepdisabled"), "dir"),
    "distribute": (("kw", "how", "skip", "pf", "file", "mw", "what"), "file"),
}

# These report, draw or write files.
SKIPPED_COMMANDS = WRITING_COMMANDS | _words("""
    show plot dump help quit panel sample about get export fileedit formedit voltages currents
    powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses totals classes userclasses
    zsc zsc10 zsc012 zscrefresh ysc puvoltages varvalues varnames variable alignfile top vdiff
    summary di_plot comparecases yearlycurves visualize closedi _showcontrolqueue addbusmarker
    clearbusmarkers uuids cvrtloadshapes nodediff nodelist pstcalc relcalc connect disconnect
    calcincmatrix calcincmatrix_o refine_buslevels calclaplacian exportoverloads exportvviolations
    allpceatbus allpdeatbus totalpowers giscoords comhelp wait
""")

# These write files, start programs or threads, or only show a value. Every other option is set.
SKIPPED_OPTIONS = _words("""
    editor tracecontrol demandinterval diverbose casename log recorder querylog overloadreport
    voltexceptionreport showexport showreports registryupdate dssvisualizationtool processtime
    totaltime steptime numcpus numcores numactors numanodes activeactor cpu actorprogress parallel
    concatenatereports
""")

FREE_TEXT = _words("userdata shaftdata dynadata expression")
TEXT_FILES = _words("file csvfile pqcsvfile")
BINARY_FILES = _words("sngfile dblfile")

# The first letters of the actions that stay in memory: normalise; allocate, reduce; open, close.
_ACTIONS = {"loadshape": "n", "energymeter": "ar", "fuse": "oc"}


def is_plain(prop: Property) -> bool:
    """Whether a property only holds a value. The engine's own schema marks those that do more."""
    return not (prop.is_file or prop.is_action or prop.name in ("debugtrace", "memorymapping"))


def allows_action(kind: str, action: str) -> bool:
    return action.lower().startswith(tuple(_ACTIONS.get(kind, "")))
