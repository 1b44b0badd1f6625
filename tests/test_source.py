"""Rules of the layout that the import linter cannot state, checked on the source."""

import ast
from pathlib import Path

import pytest

import droopcert as dc
from droopcert.angle.certificates.method import CHECKS

SOURCE = Path(dc.__file__).parent
MODULES = {
    path.relative_to(SOURCE).as_posix(): ast.parse(path.read_text(encoding="utf-8"))
    for path in sorted(SOURCE.rglob("*.py"))
}
ABOVE_THE_DATA = ("cli/", "report/", "api/", "fleets/", "io/")
FILE_MODULES = {
    "glob",
    "io",
    "mmap",
    "os",
    "shutil",
    "sqlite3",
    "subprocess",
    "tempfile",
    "zipfile",
}
FILE_CALLS = {
    *("open", "read_text", "read_bytes", "write_text", "write_bytes", "touch", "unlink", "mkdir"),
    *("exists", "is_file", "is_dir", "iterdir", "glob", "rglob", "stat"),
    *("loadtxt", "genfromtxt", "fromfile", "tofile", "save", "savez", "savetxt", "savefig"),
    *("loadmat", "savemat", "read_csv", "read_excel", "read_json", "to_csv", "to_excel"),
}


def found(rule, modules):
    """The place of each node that breaks a rule."""
    return [
        f"{name}:{getattr(node, 'lineno', '')}"
        for name in modules
        for node in ast.walk(MODULES[name])
        if rule(node)
    ]


def breaks(rule, text):
    return any(map(rule, ast.walk(ast.parse(text))))


def touches_a_file(node):
    match node:
        case ast.Import(names=names):
            return any(alias.name.partition(".")[0] in FILE_MODULES for alias in names)
        case ast.ImportFrom(module=module):
            return module.partition(".")[0] in FILE_MODULES
        case ast.Call(func=ast.Attribute(attr="load", value=ast.Name(id="np" | "json" | "pickle"))):
            return True
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name in FILE_CALLS
    return False


def test_nothing_below_io_opens_a_file():
    below = [name for name in MODULES if not name.startswith(ABOVE_THE_DATA)]
    assert "angle/study/study.py" in below
    assert found(touches_a_file, below) == []


@pytest.mark.parametrize(
    "text", ["open(p)", "p.read_text()", "np.load(p)", "import os.path", "from shutil import copy"]
)
def test_opening_a_file_is_noticed(text):
    assert breaks(touches_a_file, text)


def test_every_public_function_lives_in_api():
    functions = [it for name in dc.__all__ if type(it := getattr(dc, name)) is type(found)]
    assert dc.check in functions
    assert [f.__name__ for f in functions if not f.__module__.startswith("droopcert.api.")] == []


def compares_methods(node):
    if not isinstance(node, ast.Compare | ast.Match):
        return False
    sides = [node.subject] if isinstance(node, ast.Match) else [node.left, *node.comparators]
    parts = [part for side in sides for part in getattr(side, "elts", [side])]
    if any(getattr(part, "value", None) in (*CHECKS, "small-gain") for part in parts):
        return True
    named = any(ast.unparse(part).rpartition(".")[2] == "method" for part in parts)
    return named and ast.unparse(parts[-1]) != "None"


def test_studies_designs_and_reports_never_ask_which_method_it_is():
    users = ("angle/study/", "scenarios/", "report/", "angle/certificates/checking")
    users += ("angle/certificates/designing", "angle/pareto")
    assert found(compares_methods, [name for name in MODULES if name.startswith(users)]) == []


@pytest.mark.parametrize(
    "text", ['name == "eip"', 'x in ("lure", y)', "r.method != EIP", "match method:\n case 1: pass"]
)
def test_a_comparison_of_methods_is_noticed(text):
    assert breaks(compares_methods, text)


def says_certified(node):
    """Is the verdict a value here? To compare with it, or to look something up by it, is fine."""
    if isinstance(node, ast.Compare):
        return False
    keys = node.keys if isinstance(node, ast.Dict) else ()
    return any(
        getattr(child, "attr", None) == "CERTIFIED"
        or (isinstance(child, ast.Constant) and child.value == "certified")
        for child in ast.iter_child_nodes(node)
        if child not in keys
    )


def test_one_place_says_certified():
    places = [place.partition(":")[0] for place in found(says_certified, MODULES)]
    assert sorted(places) == ["core/result.py", "core/verdict.py"]  # The first names it.


@pytest.mark.parametrize(
    "text", ["replace(r, verdict=Verdict.CERTIFIED)", 'v = "certified" if ok else ""']
)
def test_another_place_is_noticed(text):
    assert breaks(says_certified, text)


SWITCHED_FIELDS = {"branches", "source_nodes", "cut_nodes", "holder", "circuit"}


def called(node):
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return None


def rewires(node):
    return called(node) == "replace" and any(word.arg in SWITCHED_FIELDS for word in node.keywords)


def test_only_the_grid_and_the_readers_rewire_a_feeder():
    assert found(rewires, [name for name in MODULES if not name.startswith(("grid/", "io/"))]) == []
    assert breaks(rewires, "replace(feeder, branches=opened)")


def test_only_the_grid_makes_an_operating_point():
    # Other packages import these classes for their annotations, so no contract can say this.
    def makes_one(node):
        return called(node) in ("OperatingPoint", "Topology", "Origin")

    assert {place.partition("/")[0] for place in found(makes_one, MODULES)} == {"grid"}
