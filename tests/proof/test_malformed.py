"""A file that is not a proof of version 1 is an InputError, and nothing else escapes."""

import json
import random
from pathlib import Path

import pytest

import droopcert as dc

KEPT = Path(__file__).parent / "version1"
methods = pytest.mark.parametrize("method", ["max-norm", "eip"])


def kept(method):
    return (KEPT / f"{method}.json").read_text(encoding="utf-8")


@pytest.fixture
def verify(tmp_path):
    def verify(content):
        path = tmp_path / "proof.json"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return dc.verify(path)

    return verify


def places(value):
    """Every (container, key) within a document."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


TAU = '"tau": [1.0, 0.5, 2.0]'


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 4, "new": 0', "version 4.*Upgrade"),
        ('"version": 1', '"version": true', "version must be"),
        ('"version": 1', '"version": 1.0', "version must be"),
        ('"version": 1', '"version": 0', "version must be"),
        ("droopcert-proof", "other", "not a proof file"),
        ('"method": "eip"', '"method": "lure"', "claim.method must be"),
        ('"method": "eip"', '"method": "max-norm"', "unknown field 'witness'"),
        ('"method": "eip"', '"method": "eip", "settling_time": 0', "unknown field 'settling_time'"),
        (TAU, f"{TAU}, {TAU}", "repeats 'tau'"),
        (TAU, '"tau": [NaN, 0.5, 2]', "NaN is not"),
        (TAU, '"tau": [-Infinity, 0.5, 2]', "Infinity is not"),
        (TAU, '"tau": [1e999, 0.5, 2]', "tau has inf"),
        (TAU, '"tau": [true, 0.5, 2]', "tau must be a list of numbers"),
        (TAU, '"tau": ["1", 0.5, 2]', "tau must be a list of numbers"),
        (TAU, '"tau": 1', "tau must be a list of numbers"),
        (TAU, '"tau": [1, 0.5]', "tau needs 3 values; it has 2"),
        (TAU, '"tau": [9007199254740993, 0.5, 2]', "not a double-precision number"),
        pytest.param(TAU, f'"tau": [{"9" * 400}, 0.5, 2]', "not a double", id="400 digits"),
        pytest.param(TAU, f'"tau": [{"9" * 9000}, 0.5, 2]', "too long", id="9000 digits"),
        pytest.param(TAU, '"tau": ' + "[" * 10**6, "nested too deeply", id="deep"),
        ('"from": [0, 1, 2, 1]', '"from": [0, 1, 2, 4]', r"cases\[0\].lines.from .* 0 to 3"),
        ('"from": [0, 1, 2, 1]', '"from": [0, 1, 2, -1]', "from 0 to 3"),
        ('"from": [0, 1, 2, 1]', '"from": [0, 1, 2, 1.0]', "bus numbers"),
        ('"from": [0, 1, 2, 1]', '"from": [0, 1, 2, 3]', "to itself"),
        ('"stiff": [0]', '"stiff": [0, 0]', "repeats 0"),
        ('"stiff": [0]', '"stiff": []', "'grid' .* neither stiff nor"),
        ('"stiff": [0]', '"stiff": [0, 1, 2, 3]', "has no inverter"),
        ('"buses": ["farm", "mill"]', '"buses": ["farm", "farm"]', "repeats 'farm'"),
        ('"name": "day"', '"name": "base"', "cases repeats 'base'"),
        ('"size": [', '"size": [-', "bounds from 0"),
        ('"envelope": {', '"coupling": {}, "envelope": {', "unknown field 'coupling'"),
    ],
)
def test_the_fault_is_named(verify, old, new, message):
    assert old in kept("eip")
    with pytest.raises(dc.InputError, match=f"proof.json: .*{message}"):
        verify(kept("eip").replace(old, new, 1))


def test_nothing_is_claimed_of_an_inverter_without_a_case(verify):
    file = json.loads(kept("eip"))
    for cases, message in [([], "cases is empty"), (file["cases"][2:], "'école' is in no case")]:
        with pytest.raises(dc.InputError, match=message):
            verify(json.dumps(file | {"cases": cases}))


def test_what_is_no_proof_at_all(verify, tmp_path):
    for content in ("", "[]", "null", "{}", b"\xff\xfe\x00", b"PK\x03\x04\x00", kept("eip") * 2):
        with pytest.raises(dc.InputError):
            verify(content)
    for path in (tmp_path, tmp_path / "missing.json"):
        with pytest.raises(dc.InputError):
            dc.verify(path)


def test_a_proof_saved_again_by_an_editor_holds(verify):
    text = json.dumps(json.loads(kept("eip")), indent=1, sort_keys=True, ensure_ascii=False)
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        assert verify(text.replace("\n", "\r\n").encode(encoding)).holds


def test_truncation(verify):
    text = kept("eip").rstrip()
    for length in [*range(0, len(text), 13), len(text) - 1]:
        with pytest.raises(dc.InputError):
            verify(text[:length])


@methods
def test_no_part_may_be_missing_or_of_another_type(verify, method):
    for number in range(len(list(places(json.loads(kept(method)))))):
        file = json.loads(kept(method))
        container, key = list(places(file))[number]
        container[key] = True
        with pytest.raises(dc.InputError):
            verify(json.dumps(file))
        del container[key]
        if container is not file.get("cases"):
            with pytest.raises(dc.InputError):
                verify(json.dumps(file))


ODD = [0, -0.0, 1, -1, 3, 90, 180, 5e-324, 1e-300, 1e308, -1e308, 2**53, 10**30]
ODD += [None, False, "", "eip", "mill", "\ud800", [], [[]], [0], {}, {"a": 1}]


@methods
def test_fuzz(verify, method):
    rng, outcomes = random.Random(5), set()
    for trial in range(800):
        if trial % 4:
            file = json.loads(kept(method))
            for container, key in rng.sample(list(places(file)), rng.randint(1, 3)):
                container[key] = rng.choice(ODD[:13] if trial % 2 else ODD)
            content = json.dumps(file).encode()
        else:
            content = bytearray(kept(method).encode())
            at = rng.randrange(len(content))
            content[at : at + rng.randint(0, 3)] = rng.randbytes(rng.randint(0, 2))
        try:
            checked = verify(content)
            outcomes.add(checked.holds)
            message = checked.reason
        except dc.InputError as error:
            outcomes.add("refused")
            message = str(error)
        assert message.isprintable()
    assert outcomes == {True, False, "refused"}
