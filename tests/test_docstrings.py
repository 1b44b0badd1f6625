"""The examples in docstrings run, and the public names have what a reference needs."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

import droopcert as dc

SOURCE = Path(dc.__file__).parent
WITH_EXAMPLES = [
    ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(SOURCE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.slow
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(import_module(module), verbose=False)
    assert outcome.attempted > 0
    assert outcome.failed == 0


PUBLIC = {name: getattr(dc, name) for name in dc.__all__ if name != "paper"}
PUBLIC |= {f"paper.{name}": getattr(dc.paper, name) for name in dc.paper.__all__}


def sections(documented):
    _, *parts = re.split(r"^(\w+)\n-{3,}\n", inspect.getdoc(documented), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


@pytest.mark.parametrize(
    "name", [name for name, it in PUBLIC.items() if inspect.isfunction(it) or it is dc.Network]
)
def test_a_public_function_documents_each_parameter_and_its_result(name):
    found, signature = sections(PUBLIC[name]), inspect.signature(PUBLIC[name])
    heads = re.findall(r"^(\S.*?)(?: : .*)?$", found["Parameters"], flags=re.MULTILINE)
    documented = [each.lstrip("*") for head in heads for each in head.split(", ")]
    assert sorted(documented) == sorted(signature.parameters)
    assert ("Returns" in found) == (signature.return_annotation not in (None, "None"))
    assert ">>> " in found["Examples"]
