"""The examples in the README and the manual run, and their links lead somewhere."""

import os
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
import typer
from commands import run
from matplotlib import pyplot

import droopcert as dc
from droopcert.cli import app
from droopcert.devices.kinds import kinds
from droopcert.io import inventory
from droopcert.report import figures

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def text_of(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    return re.findall(r"^```(sh|python|text)\n(.*?)^```", text_of(page), re.M | re.S)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem == "tutorial"))
        for page in filter(examples, PAGES)
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names, printed = {}, None
    for language, block in examples(page):
        if block.startswith("droopcert size") and not os.environ.get("DROOPCERT_LONG"):
            break  # It takes over a minute, and what follows needs its table.
        if language == "python":
            exec(compile(block, str(page), "exec"), names)
            pyplot.close("all")
        elif language == "text":  # It quotes an example's table, or what a command printed.
            tables = map(text_of, Path("examples").glob("*.csv"))
            assert block in tables or printed is None or " ".join(block.split()) in printed
        else:
            for arguments in re.findall(r"(?:^|/bin/)droopcert (.*)", block, re.M):
                ran = run("", *shlex.split(arguments, comments=True))
                expected = int(arguments.endswith("# exits 1"))
                assert ran.status == expected, f"{arguments}\n{ran.out}{ran.err}"
                printed = " ".join(ran.out.split())


@each_page
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^) ]+)\)", text_of(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", text_of(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def unknown_names(text):
    """The commands and options in this Markdown's code that the command line does not have."""
    root = typer.main.get_command(app)
    flags = {
        name: {"--help", *(flag for it in command.params for flag in it.opts + it.secondary_opts)}
        for name, command in {"": root, **root.commands}.items()
    }
    blocks = re.findall(r"^```([^\n]*)\n(.*?)^```", text, re.M | re.S)
    lines = [line for kind, block in blocks if kind in ("", "sh") for line in block.splitlines()]
    spans = re.findall(r"`([^`]+)`", re.sub(r"^```.*?^```", "", text, flags=re.M | re.S))
    unknown = []
    for code in (part for each in lines + spans for part in each.split("&&")):
        called = re.match(r"\s*(?:\S*/)?droopcert ([a-z]+)", code)
        name = called[1] if called else code.strip().partition(" ")[0]
        if name in flags:
            known = flags[name]
        elif called:
            unknown.append(name)
            continue
        elif name.startswith("--") or name == "droopcert":
            known = set().union(*flags.values())
        else:
            continue  # It is another program's.
        unknown += [flag for flag in re.findall(r"--[a-z][\w-]*", code) if flag not in known]
    return unknown


@each_page
def test_every_command_and_option_exists(page):
    assert unknown_names(text_of(page)) == []


def test_a_wrong_command_or_option_is_noticed():
    text = "`droopcert prove`, `--step-mw`, `verify --until 1`, `check --step-kw`, `pip --quiet`"
    assert unknown_names(text) == ["prove", "--step-mw", "--until"]


def test_the_generated_tables_have_every_column_and_class():
    filled = runpy.run_path(str(ROOT / "docs" / "tables.py"))["filled"]
    table = filled(text_of(ROOT / "docs" / "inverter-table.md"))
    ours = [kind for kind in kinds().values() if kind.__module__.startswith("droopcert.")]
    assert all(f"| `{it.column}` |" in table for kind in ours for it in kind.parameters())
    listed = filled(text_of(ROOT / "docs" / "inventory.md"))
    assert all(entry.reason in listed for each in inventory.FORMATS.values() for entry in each)


def test_every_public_name_loads_and_says_what_it_is():
    for name in dc.__all__:
        assert getattr(dc, name).__doc__, name


def test_the_reference_has_every_kind_of_result():
    listed = re.findall(r"autoclass:: \S+\.(\w+)", text_of(ROOT / "docs" / "api.md"))
    assert {kind.__name__ for kind in figures._KINDS} <= {*listed, *dc.__all__}


def test_the_site_has_every_page():
    listed = text_of(ROOT / "docs" / "index.md").split()
    assert [page.stem for page in PAGES[1:] if page.stem not in listed] == ["index"]
