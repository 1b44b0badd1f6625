"""Proof files of version 2, which hold the load steps of the full model."""

from collections.abc import Sequence
from dataclasses import fields
from importlib.metadata import version
from typing import Any

from droopcert.core.errors import InputError
from droopcert.full.certificate.requirements import Requirements
from droopcert.full.certificate.steps import kilowatts
from droopcert.io.files import PathLike, atomic
from droopcert.proof.v1.document import FORMAT
from droopcert.proof.v1.write import json_text
from droopcert.proof.v2 import document
from droopcert.proof.v2.document import StepCase, StepClaim


def write_steps(
    path: PathLike,
    cases: Sequence[StepCase],
    requirements: Requirements,
    step: float,
    share: float = 0.0,
) -> None:
    """Write the claim that every case takes this `step` in MW, and this `share` of each load."""
    if cause := document.oversized(cases):
        raise InputError(f"{path}: not written, since it would be too large to verify: {cause}.")
    parts = share if share <= 1 else 0, requirements.frequency_band, requirements.voltage_band
    percents = [kilowatts(part, 100) for part in parts]
    head = {
        "format": FORMAT,
        "version": document.VERSION,
        "written_by": f"droopcert {version('droopcert')}",
        "claim": vars(
            StepClaim(document.METHOD, kilowatts(step), requirements.power_factor, *percents)
        ),
    }
    with atomic(path) as scratch, scratch.open("wb") as file:
        file.write(json_text(head, "").removesuffix("\n}").encode() + b',\n  "cases": [')
        for k, case in enumerate(cases):
            file.write(f"{',' * bool(k)}\n    {json_text(_plain(case), '    ')}".encode())
        file.write(b"\n  ]\n}\n")


def _plain(case: StepCase) -> dict[str, Any]:
    """Matrices are listed row by row, and complex numbers as two lists."""
    plain = {field.name: getattr(case, field.name) for field in fields(case)}
    for name, table in plain.items():
        if not isinstance(table, dict):
            continue
        matrices = name in ("circuit", "steps", "waveforms")
        plain[name] = {"columns": table["b"].shape[1]} if "d_rate" in table else {}
        for key, column in table.items():
            flat = column.ravel()
            in_parts = matrices or document.TABLES.get(name, {}).get(key) is complex
            plain[name][key] = {"real": flat.real, "imag": flat.imag} if in_parts else flat
    return plain
