"""The report, in a real browser."""

import json
import os
import re
import shutil
import subprocess

import pytest
from commands import run

import droopcert as dc

MARKUP = "<img src=http://localhost:9/a.png onerror=console.error(1)>"


@pytest.fixture
def odd_feeder(tmp_path):
    path = tmp_path / "odd.csv"
    path.write_text(f"from,to,r,x\n{MARKUP},$x^$,2,1\n$x^$,c,1,1\n", encoding="utf-8")
    return path


@pytest.fixture
def browse(tmp_path):
    """Open a file. Gives the page as loaded, its console messages and its requests."""
    browser = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if browser is None:
        (pytest.fail if os.environ.get("DROOPCERT_REQUIRE_BROWSER") else pytest.skip)("no Chromium")
    quiet = "gpu quic background-networking component-update sync"
    flags = ["--headless", "--no-first-run", *(f"--disable-{name}" for name in quiet.split())]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    log = tmp_path / "requests.json"
    flags += [f"--user-data-dir={tmp_path / 'profile'}", f"--log-net-log={log}"]
    # No name resolves, so a request is logged and goes nowhere.
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", "--enable-logging=stderr", "--dump-dom"]

    def opened(path):
        command = [browser, *flags, path.as_uri()]
        done = subprocess.run(
            command, capture_output=True, encoding="utf-8", timeout=120, check=True
        )
        events = json.loads(log.read_text(encoding="utf-8"))["events"]
        started = [event["params"] for event in events if "initiator" in event.get("params", {})]
        # The browser's own requests have no origin.
        requests = [each["url"] for each in started if each["initiator"] != "not an origin"]
        return done.stdout, re.findall(r".*:CONSOLE.*", done.stderr), requests

    return opened


def test_the_report_opens_cleanly_and_asks_for_nothing(tmp_path, browse, odd_feeder):
    report = tmp_path / "report.html"
    assert run("design --margin 90 --report", report, odd_feeder).status == 0
    page, console, requests = browse(report)
    assert "Certified" in page
    assert page.count("<img") == 1
    assert (console, requests) == ([], [])

    report.write_text(MARKUP, encoding="utf-8")
    _, console, requests = browse(report)
    assert console
    assert requests == ["http://localhost:9/a.png"]


@pytest.mark.parametrize(
    "line",
    [
        "info",
        "check --damping 1",
        "check --damping 0.01 --margin 120",
        "design --margin 120 --max-damping 0.1",
        "simulate --damping 1",
        "pareto",
        "study --margin 60 --outages",
    ],
)
def test_every_report_keeps_names_as_text(tmp_path, odd_feeder, line):
    report = tmp_path / "report.html"
    assert run(line, odd_feeder, "--report", report).status in (0, 1)
    text = report.read_text(encoding="utf-8")
    assert MARKUP not in text
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)"', text))
    assert f"droopcert {line}" in re.sub("</?span>", "", text)


def test_the_verdict_and_its_limits_come_first(tmp_path):
    run("check ieee123 --islanded --damping 1 --report", tmp_path / "r.html")
    text = (tmp_path / "r.html").read_text(encoding="utf-8").split("<body>")[1]
    order = ("Certified", "Do not rely", "Guarantees", "Map", "What limits", "Methods", "Settings")
    places = [text.index(words) for words in (*order, "read and assumed", "The command")]
    assert places == sorted(places)


def test_the_report_of_ieee8500_is_small(tmp_path, corpus):
    master = corpus / "feeders/ieee8500/Master.dss"
    assert run("design --margin 60 --report", tmp_path / "r.html", master).status == 0
    assert (tmp_path / "r.html").stat().st_size < 5e6


def test_the_notebook_view_keeps_names_as_text(odd_feeder):
    view = dc.design(dc.read(odd_feeder), 1.5, max_damping=1e-3)._repr_html_()
    assert "not certified" in view
    assert "<img" not in view
