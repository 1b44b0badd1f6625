"""What would help a row that fails."""

_LARGER = "Use a larger source, or shed load"
_BY_NAMES = {
    ("steady_min_pu", "settled_min_pu"): "Raise voltage_pu, lower the voltage droop, or move a "
    "source nearer to that customer",
    ("steady_max_pu", "settled_max_pu"): "Lower voltage_pu, switch capacitors out, or give the PV "
    "a volt-var curve",
    ("transient_min_pu", "voltage band"): "Use a larger source or less voltage droop",
    ("transient_max_pu",): "Lower voltage_pu, or use a larger source",
    ("start_min_pu", "stall"): "Give the motor a soft starter or a drive, or put a larger source "
    "near it",
    ("unbalance_pct",): "Spread the single-phase loads evenly, or use a larger four-wire source",
    (
        "settled_frequency_pct",
        "frequency band",
    ): "Lower the frequency droop, or use a larger source",
    ("transient_frequency_pct",): "Lower the frequency droop, add inertia, or use a larger source",
    ("loading_pct",): "Use a larger line or transformer there, or put a source beyond it",
    ("current limit", "overload current"): "Use a larger source, or one with more overload current",
    ("min_kw", "Pmin", "least power", "least throttle"): "Curtail the PV, or use a source that "
    "absorbs more",
    ("max_kvar", "min_kvar", "Qmax", "Qmin"): "Switch capacitors, or use a source with more kvar",
    ("empty battery",): "Keep charge in reserve for an outage, and give it as soc_pct",
    ("full battery",): "Curtail the PV, or leave room in the battery",
    ("damping_ratio", "droop_margin", "stable"): "Lower the droop, as `design` does, or add "
    "coupling reactance",
    ("ground reference",): "Add a grounding transformer or a four-wire source",
    ("modelled",): "Mend what the cause names",
    ("operating point",): "Use larger sources, or put one nearer to the load on every phase",
    ("settles",): "Run this case with `simulate`, to see what happens",
    ("trips",): "Use a larger source, or wider ride-through settings (category)",
    ("step_kw",): "Strengthen what limits it, ramp the load, or name its bus with --at",
    ("hours",): "Provide more energy_kwh, keep more charge in reserve, or shed load",
}
_ADVICE = {name: text for names, text in _BY_NAMES.items() for name in names}
_SOFTER = {
    "islanding": "dispatch the sources so that less power crosses the boundary",
    "loss of PV": "curtail the PV while islanded",
    "motor start": "start the motor more softly",
    "black start": "split that block with another switch",
}
"""What makes each disturbance smaller."""
_OF_SIZE = ("current", "rating", "max_kw", "Pmax", "transient_", "trips")


def advice(test: str, name: str) -> str:
    """One sentence, for the row of this `name` in this test."""
    text = _ADVICE.get(name, _LARGER)
    if test in _SOFTER and any(word in name for word in _OF_SIZE):
        text = f"{text.partition(', or')[0]}, or {_SOFTER[test]}"
    return f"{text}."
