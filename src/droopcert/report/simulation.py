"""A simulation of either model, in words and as JSON."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from droopcert.core.arrays import Floats
from droopcert.core.inverter_columns import columns
from droopcert.core.limits import STALL
from droopcert.core.result import Result
from droopcert.report import certificate, criteria, feeder, followers, validity
from droopcert.report.page import Page, Picture, Section, angle, number, records, sentence
from droopcert.simulation.motors import ACCELERATING, STALLED
from droopcert.simulation.run import Run
from droopcert.simulation.traces import Traces

_ROWS, _SOME = 12, 5
"""The most inverters that the terminal lists whole, and how many of more than that."""


def covered(run: Run, result: Result) -> bool:
    """Does the certificate speak of this run?"""
    plain = not len(run.event_times) and run.voltage is None
    return plain and result.contains(run.deviation[0])


def headline(run: Run) -> tuple[str, str]:
    """The verdict on a run and its reason. An exceeded limit comes before how it ended."""
    limits = run.limits
    if limits.objection:
        return "not certified", limits.reason
    if slow := [motor for motor in run.motors if motor.state in (STALLED, ACCELERATING)]:
        others = replace(limits, breaches=tuple(b for b in limits.breaches if b.limit != STALL))
        said = [f"{motor}." for motor in slow] + [others.reason] * (others.kept is False)
        said += [sentence(run.reason)] * (run.failed or run.outcome == "collapsed")
        stalls = any(motor.state == STALLED for motor in slow)
        return STALLED if stalls else "not up to speed", " ".join(said)
    if limits.breaches or limits.before or limits.trips:
        return "overloaded" if limits.overloaded else "out of band", limits.reason
    within = f" {limits.reason}" if run.within_limits or limits.open else ""
    # Frequency droop reaches a new steady state after any lasting change, as it should.
    drooped = run.model == "full" and run.outcome == "settled elsewhere" and run.peak < math.pi
    return "settled" if drooped else run.outcome, sentence(run.reason) + within


def page(run: Run, found: certificate.Findings | None, full: bool) -> Page:
    """`found` is the angle model's certificate and checks. The full model has none here."""
    result = None if found is None else found.result
    envelope = {"result": result} if result is not None and covered(run, result) else {}
    parts: list[Section | Picture] = [
        Section("The run", _facts(run, result)),
        *([criteria.section(run.findings, full, footnote=_untested(run))] if run.findings else []),
        _inverters(run.traces, full),
        followers.section(followers.of_run(run), None if full else _SOME),
        _feeder(run.traces),
        Section("Motors", [(motor.name, motor.what) for motor in run.motors]),
        *([_breaches(run)] if full else []),
        Picture("Trajectories", run, envelope),
    ]
    caution = ""
    if found is not None:
        parts.insert(0, validity.section(found.validity))
        if full:
            parts += [certificate.guarantees(found.result, found.imbalance), Picture("Map", result)]
            parts.append(certificate.settings(found.result, full))
        caution = validity.caution(found.validity, but="ratings")
    parts.append(feeder.assumptions(run.network, full=full, more=run.notes))
    verdict, summary = headline(run)
    subject = f"in the {run.model} model, on {feeder.subject(run.network)}"
    if run.model == "full":
        subject += criteria.scope(run.limits.criteria)
    return Page(verdict, subject, summary, parts, caution)


def _facts(run: Run, result: Result | None) -> list[tuple[str, str]]:
    start, end = (math.degrees(np.abs(run.deviation[k]).max()) for k in (0, -1))
    settled = f"{number(run.settling_time, 3)} s" if math.isfinite(run.settling_time) else "not yet"
    times = [f"{number(time)} s" for time in run.event_times.tolist()]
    events = f"events from {times[0]} to {times[-1]}" if times else "no events"
    events = f"disturbed at {times[0]}" if len(times) == 1 else events
    origin = "the set angles" if run.model == "angle" else "the initial operating point"
    facts = [
        (
            "Start",
            f"{f'up to {number(start)}° from {origin}' if start else 'in steady state'}; {events}",
        ),
        ("Peak", f"{number(math.degrees(run.peak))}° at bus {run.peak_bus}"),
        ("End", f"up to {number(end, 3)}° from {origin}, at {number(run.time[-1])} s"),
        ("Settled", settled),
    ]
    if run.limits.breaches or run.limits.before:
        facts.append(("With no limits", f"{run.outcome}: {run.reason}"))
    if result is not None:
        proof = f"{result.verdict}: {result.reason}"
        if result.certified:
            scope = f"this start is {'within' if covered(run, result) else 'outside'} it"
            if len(run.event_times) or run.voltage is not None:
                scope = "that does not cover events or moving voltages"
            limitless = " with no limits" if run.limits.rated else ""
            proof = f"a radius of {angle(result.radius)} is proved{limitless}; {scope}"
        facts.append(("Certificate", proof))
    return facts


def _inverters(traces: Traces, full: bool) -> Section:
    """Every inverter or, where they would not fit a screen, those that do the most."""
    table, peaks = traces.inverters, traces.current.max(axis=0)
    rated, title = table.rating > 0, "Inverters: power at the end, and the extremes of the run"
    effort = traces.peak_current if rated.any() else np.abs(traces.power - traces.power[0]).max(0)
    order = np.argsort(-np.nan_to_num(effort), kind="stable")
    shown = np.arange(len(order))
    if len(order) > _ROWS and not full:
        shown = order[:_SOME]
        title += f", for the {_SOME} {'with the most current' if rated.any() else 'that move most'}"
    first = np.searchsorted(traces.owner, np.arange(len(order) + 1))
    power = np.round(1000 * traces.power[-1, shown], 2) + 0.0
    cells = {
        "inverter": list(table.take(shown).labels),
        "kW": list(map(number, power.real)),
        "kvar": list(map(number, power.imag)),
        "loading": [f"{100 * traces.loading[-1, k]:.1f}%" if rated[k] else "–" for k in shown],
        "peak current (pu)": [
            " ".join(
                f"{math.ceil(100 * x - 1e-6) / 100:.2f}" for x in peaks[first[k] : first[k + 1]]
            )
            if rated[k] and np.isfinite(traces.peak_current[k])
            else "–"
            for k in shown
        ],
        "frequency (Hz)": _spans(traces.frequency[:, shown], 2),
        "voltage (pu)": _spans(traces.voltage[:, shown], 3),
    }
    if not rated.any():
        del cells["loading"], cells["peak current (pu)"]
    rows = list(zip(*cells.values(), strict=True))
    return Section(title, rows, tuple(cells), order=order.tolist() if full else ())


def _untested(run: Run) -> str:
    assert run.network.origin is not None
    tested = run.limits.criteria and run.limits.criteria.loading_pct is not None
    return criteria.unrated(run.network.origin.feeder) if tested else ""


def _feeder(traces: Traces) -> Section:
    """Each cell has a figure for each conductor."""
    curves = {f"{name} ({each.unit})": each.values for name, each in traces.watched.items()}
    if customers := traces.customers:
        own = {"lowest customer (pu)": customers.lowest, "highest customer (pu)": customers.highest}
        curves = {name: values[:, None] for name, values in own.items()} | curves
    rows = []
    for name, values in curves.items():
        shown = "{:.3f}" if name.endswith("(pu)") else "{:.1f}" if values.max() < 100 else "{:.0f}"
        cells = values[0], *_extremes(values), values[-1]
        rows.append(
            (name, *(" ".join(map(shown.format, cell)).replace("nan", "–") for cell in cells))
        )
    header = "", "start", "least", "most", "end"
    return Section("Voltages and currents on the feeder, by phase", rows, header)


def _extremes(values: Floats) -> tuple[Floats, Floats]:
    """The least and the largest in time, while each inverter is there."""
    return np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)


def _spans(values: Floats, decimals: int) -> list[str]:
    ends = ([f"{x:.{decimals}f}" for x in pair] for pair in zip(*_extremes(values), strict=True))
    return [low.replace("nan", "–") if low == high else f"{low} to {high}" for low, high in ends]


def _breaches(run: Run) -> Section:
    rows = [(str(breach.limit), str(breach)) for breach in run.limits.breaches]
    return Section("Every limit that is exceeded", rows)


def document(run: Run, found: certificate.Findings | None) -> dict[str, Any]:
    limits, checks = run.limits, {}
    if found is not None:
        proved = certificate.headline(found.result) | {"covers": covered(run, found.result)}
        checks = {"certificate": proved, "validity": validity.document(found.validity)}
    return {
        "model": run.model,
        "outcome": run.outcome,
        "reason": run.reason,
        "failed": run.failed,
        "within_limits": run.within_limits,
        "limits": {
            "reason": limits.reason,
            "valid_until": limits.valid_until,
            "frequency_band_pct": 100 * limits.frequency_band,
            "voltage_band_pct": 100 * limits.voltage_band,
            "breaches": [vars(breach) for breach in limits.breaches],
        },
        "trips": [trip._asdict() for trip in run.trips],
        "followers": followers.of_run(run),
        "criteria": criteria.document(run.findings),
        "lost_kw": 1000 * run.traces.customers.lost if run.traces.customers else None,
        "watched": [
            {"name": name, "quantity": quantity, "unit": unit, "phases": phases}
            | {"start": values[0], "min": values.min(0), "max": values.max(0), "end": values[-1]}
            for name, (quantity, unit, phases, values) in run.traces.watched.items()
        ],
        "until": run.time[-1],
        "peak_deg": math.degrees(run.peak),
        "peak_bus": run.peak_bus,
        "settling_time": run.settling_time,
        **checks,
        "inverters": records(_columns(run)),
        "motors": [vars(motor) for motor in run.motors],
        "notes": feeder.notes_document(run.network, run.notes),
    }


def _columns(run: Run) -> dict[str, Any]:
    traces = run.traces
    found: dict[str, Any] = {"bus": run.network.inverter_names}
    given = columns(traces.inverters)
    found |= {name: given[name] for name in ("name", "frequency_droop_pct") if name in given}
    found |= {"damping": run.damping, "tau": run.tau}
    found |= {"start_deg": np.degrees(run.deviation[0]), "end_deg": np.degrees(run.deviation[-1])}
    if run.voltage is not None:
        found["end_voltage_pu"] = run.voltage[-1]
    found |= {
        "p_kw": 1000 * traces.power[-1].real,
        "q_kvar": 1000 * traces.power[-1].imag,
        "loading_pct": 100 * traces.loading[-1],
        "peak_current_pu": traces.peak_current,
    }
    for name, values in (("frequency_hz", traces.frequency), ("voltage_pu", traces.voltage)):
        low, high = _extremes(values)
        found |= {name: values[-1], f"min_{name}": low, f"max_{name}": high}
    return found
