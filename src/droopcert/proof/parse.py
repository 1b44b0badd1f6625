"""From the text of a proof file, of any version, to what it holds."""

import json
import reprlib
from collections.abc import Callable
from typing import Any

from droopcert.core.errors import InputError
from droopcert.proof.fields import Malformed, require_distinct
from droopcert.proof.v1.document import FORMAT, Proof
from droopcert.proof.v1.parse import region_proof
from droopcert.proof.v2.parse import CircuitProof, circuit_proof
from droopcert.proof.v3.document import VERSION, StepProof
from droopcert.proof.v3.parse import step_proof

AnyProof = Proof | CircuitProof | StepProof
_PARSERS: dict[int, Callable[[dict[str, Any]], AnyProof]] = {
    1: region_proof,
    2: circuit_proof,
    3: step_proof,
}


def parse(text: str, path: object) -> AnyProof:
    """The proof in a file's text. `path` is for messages."""
    try:
        document = _decode(text)
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise Malformed(f'it is not a proof file, which has "format": "{FORMAT}"')
        version = document.get("version")
        if type(version) is not int or version < 1:
            raise Malformed("version must be a whole number, from 1")
        if version > VERSION:
            raise InputError(
                f"{path}: the proof has format version {reprlib.repr(version)}, and this "
                f"droopcert reads up to version {VERSION}. Upgrade droopcert."
            )
        return _PARSERS[version](document)
    except Malformed as error:
        raise InputError(f"{path}: {error}. Write the proof again, with --proof.") from None


def _decode(text: str) -> Any:
    def refuse(constant: str) -> None:
        raise Malformed(f"{constant} is not a JSON number")

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        require_distinct([key for key, _ in pairs], "an object")
        return dict(pairs)

    try:
        return json.loads(text, parse_constant=refuse, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise Malformed(f"it is cut short or is not JSON, at {place}") from None
    except RecursionError:
        raise Malformed("it is nested too deeply") from None
    except ValueError:
        raise Malformed("a whole number is too long") from None
