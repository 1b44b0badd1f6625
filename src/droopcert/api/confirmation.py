"""Whether a proof of load steps is about a given feeder, device table and scenarios.

Equal hashes and tables show only that the proof's description is right. Its matrices could still
be another feeder's, so each case is also built again from the inputs, and verified as built.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from hashlib import sha256
from typing import Any

import numpy as np

from droopcert.core.errors import InputError, counted, listed
from droopcert.core.inverters import Inverters
from droopcert.core.network import Network
from droopcert.full.certificate.evidence import devices_of, model_case, requirements_of
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.steps import place_names
from droopcert.full.monitors import described, steady_findings
from droopcert.full.plant import Plant, steady_state, with_followers
from droopcert.full.study.evaluator import FullEvaluator
from droopcert.grid.reduction import Reducer
from droopcert.io.step_proofs import feeder_record
from droopcert.proof.v3.document import Devices, FeederRecord, StepCase, StepClaim, StepProof
from droopcert.proof.v3.limits import listed_limits
from droopcert.proof.verify import fault_of
from droopcert.scenarios.scenarios import Scenarios

_ROUNDING = 1e-8
"""Settings that differ by less are the same, since a written table is rounded to ten digits."""
_SOLVED = 1e-6
"""Steady states that differ by less are the same, since each is the end of an iteration."""


def differences(proof: StepProof, scenarios: Scenarios, table: Inverters) -> list[str]:
    """Each as a clause: all those of the description, or else those of the first case with any."""
    claim, count = proof.claim, len(scenarios.labels)
    given = feeder_record(scenarios.network, scenarios.files, proof.feeder.outages, count)
    assert scenarios.network.origin is not None
    feeder = scenarios.network.origin.feeder
    found = [
        *_of_feeder(given, proof.feeder),
        *_of_devices(devices_of(with_followers(table, feeder)), proof.cases[0].devices),
    ]
    if found:
        return found
    evaluator = FullEvaluator(table, requirements_of(claim), None)
    cases = {case.name: case for case in proof.cases}
    for name, network, own in _distinct(scenarios, evaluator, set(cases)):
        if name not in cases:
            return [f'the proof has no case for scenario "{name}"']
        if found := _of_case(claim, cases.pop(name), network, own):
            return [f'in scenario "{name}", {each}' if count > 1 else each for each in found]
    unsolved = (scenarios.labels[rows[0]] for rows, _ in scenarios.infeasible.values())
    found = [f'scenario "{name}" has no operating point' for name in unsolved]
    return found + [f'the proof\'s case "{name}" is not among the scenarios' for name in cases]


def _distinct(
    scenarios: Scenarios, evaluator: FullEvaluator, names: set[str]
) -> Iterator[tuple[str, Network, FullEvaluator]]:
    """Each scenario that has one of these `names`, or that is not a repeat of an earlier one."""
    if scenarios.as_read and len(scenarios.labels) == 1:
        yield min(names), scenarios.network, evaluator
        return
    for number in range(len(scenarios.changes)):
        seen = set()
        for batch in scenarios.solved(number):
            point, reducer = batch.point, Reducer(batch.point)
            states = np.vstack([point.voltage, point.power]).round(10) + 0
            for column, row in enumerate(batch.rows.tolist()):
                name, key = scenarios.labels[row], sha256(states[:, column].tobytes()).digest()
                if name in names or (batch.aggregation, key) not in seen:
                    seen.add((batch.aggregation, key))
                    network = reducer.network(point, column)
                    yield name, network, evaluator.adapted(network, batch.aggregation)


def _of_feeder(given: FeederRecord, stated: FeederRecord) -> Iterator[str]:
    """Files are matched by their contents. Without any, only the rebuilt cases can tell."""
    if given.files and stated.files:
        now, then = ({digest: name for name, digest in it.files} for it in (given, stated))
        changed = [name for digest, name in now.items() if digest not in then]
        yield from (f"{name} is not a file that the proof was made from" for name in changed)
        missing = {name for digest, name in then.items() if digest not in now} - set(changed)
        if missing:
            yield f"the proof was made from {listed(sorted(missing), len(missing))} too"
    for flag, meaning in ("islanded", "islanded"), ("prescribed", "read with given voltages"):
        if getattr(given, flag) != getattr(stated, flag):
            where = "here" if getattr(given, flag) else "in the proof"
            yield f"the feeder is {meaning} only {where}"
    if switched := sorted(set(given.opened) ^ set(stated.opened)):
        yield f"the switching differs at {listed(switched, len(switched))}"
    if given.scenarios != stated.scenarios:
        yield (
            f"these inputs make {counted(given.scenarios, 'scenario')}, and the proof covers "
            f"{stated.scenarios:,}"
        )


def _of_devices(given: Devices, stated: Devices) -> Iterator[str]:
    """Rows are matched by their labels, so their order does not matter."""
    now, then = (
        {label: {name: it[name][k] for name in it} for k, label in enumerate(it["label"])}
        for it in (given, stated)
    )
    for one, other, verb in (now, then, "lacks"), (then, now, "also has"):
        if only := [label for label in one if label not in other]:
            yield f"the proof {verb} {listed(only, len(only))}"
    for label in filter(then.__contains__, now):
        for name in given | stated:
            value, was = now[label].get(name), then[label].get(name)
            if not _same(value, was):
                yield f"{name} of {label} is {_shown(value)}, and in the proof {_shown(was)}"


def _of_case(
    claim: StepClaim, stated: StepCase, network: Network, evaluator: FullEvaluator
) -> list[str]:
    try:
        plant = steady_state(network, evaluator.table)
    except InputError as error:
        return [str(error).rstrip(".")]
    if plant.objection:
        return [plant.objection]
    waveforms = stated.sizes["inputs"] > len(stated.buses["name"])
    live = plant.steps()[0]
    places = [(bus, 0) for bus in live.tolist()]
    if claim.at is not None:
        nodes = plant.ports.wiring.supplied & np.isin(plant.feeder.node_bus, live)
        places += zip(plant.feeder.node_bus[nodes], plant.feeder.node_phase[nodes], strict=True)
    known = dict(zip(place_names(plant.feeder, *np.transpose(places)), places, strict=True))
    names = stated.buses["name"]
    if other := sorted(set(names) - set(known) if claim.at else set(names) ^ set(known)):
        return [f"the live buses differ at {listed(other, len(other))}"]
    buses, phases = np.transpose([known[name] for name in names])
    requirements = evaluator.requirements
    if failed := _failing(plant, requirements):
        return failed
    built = model_case(stated.name, plant, requirements, (buses, phases), waveforms=waveforms)
    if found := list(_of_devices(built.devices, stated.devices)):
        return found
    if built.frequency_hz != stated.frequency_hz:
        return [f"it runs at {built.frequency_hz:g} Hz, and in the proof {stated.frequency_hz:g}"]
    if found := _of_limits(built, stated):
        return found
    built = replace(built, buses=stated.buses, witness=stated.witness, load_pct=stated.load_pct)
    # The same machine mostly builds the very numbers that have just been verified.
    fault = "" if _identical(built, stated) else fault_of(claim, built)
    return [f"in the model that is built from them, {fault}"] if fault else []


def _failing(plant: Plant, requirements: Requirements) -> list[str]:
    """Such as a bus with no voltage base, which has no row in a proof."""
    criteria, settled = requirements.criteria, requirements.after_outage
    found = steady_findings(plant, criteria, settled) if criteria else []
    return [described(each) for each in found if not each.passes]


def _of_limits(built: StepCase, stated: StepCase) -> list[str]:
    now, then = (
        sorted(zip(listed_limits(it.limits), np.abs(it.limits["steady"]).tolist(), strict=True))
        for it in (built, stated)
    )
    if len(now) != len(then):
        return [f"there are {len(now):,} limits, and in the proof {len(then):,}"]
    for (limit, value), (other, was) in zip(now, then, strict=True):
        if not all(map(_same, limit, other)):
            return [f"the {limit.limit} of {limit.element} is not the proof's"]
        if not math.isclose(value, was, rel_tol=_SOLVED, abs_tol=_SOLVED):
            return [
                f"the steady state differs: {limit.element} is at {value:.7g} {limit.unit} against "
                f"its {limit.limit}, and in the proof at {was:.7g}"
            ]
    return []


def _identical(one: Any, other: Any) -> bool:
    if isinstance(one, StepCase):
        return _identical(vars(one), vars(other))
    if isinstance(one, dict):
        return one.keys() == other.keys() and all(_identical(one[k], other[k]) for k in one)
    return bool(np.array_equal(one, other) if isinstance(one, np.ndarray) else one == other)


def _same(value: Any, other: Any) -> bool:
    if {type(value), type(other)} <= {int, float}:
        return math.isclose(value, other, rel_tol=_ROUNDING)
    return bool(value == other)


def _shown(value: Any) -> str:
    return "blank" if value is None else f"{value:.10g}" if type(value) is float else str(value)
