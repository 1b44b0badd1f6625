"""The report, in a real browser."""

import hashlib
import json
import os
import re
import shutil
import subprocess
from datetime import date

import pypdfium2
import pytest
from commands import run
from matplotlib.figure import Figure

import droopcert as dc
from droopcert.report import figures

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

    def opened(path, *more):
        command = [browser, *flags, *more, path.as_uri()]
        done = subprocess.run(
            command, capture_output=True, encoding="utf-8", timeout=120, check=True
        )
        events = json.loads(log.read_text(encoding="utf-8"))["events"]
        started = [event["params"] for event in events if "initiator" in event.get("params", {})]
        # The browser's own requests have no origin.
        requests = [each["url"] for each in started if each["initiator"] != "not an origin"]
        return done.stdout, re.findall(r".*:CONSOLE.*", done.stderr), requests

    return opened


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_report_of_ieee8500_is_small(tmp_path, corpus):
    master = corpus / "feeders/ieee8500/Master.dss"
    assert run("design --margin 60 --report", tmp_path / "r.html", master).status == 0
    assert (tmp_path / "r.html").stat().st_size < 5e6


def test_the_notebook_view_keeps_names_as_text(odd_feeder):
    view = dc.design(dc.read(odd_feeder), 1.5, max_damping=1e-3)._repr_html_()
    assert "not certified" in view
    assert "<img" not in view


BUS, DEVICE, FILE = "<u>b$x^$", f"{MARKUP} $x^$", "&lt;i&gt; {{ 7 }} $x^$"
SITE = f"""\
New Circuit.site basekv=0.48 bus1=grid mvasc3=20 mvasc1=20
New Line.recloser bus1=grid bus2=a switch=yes
New Line.cable bus1=a bus2="{BUS}" r1=0.002 x1=0.002 r0=0.002 x0=0.002 c1=0 c0=0 length=1
New Load.{"long" * 40} bus1="{BUS}" kv=0.48 kw=100 pf=1
Set VoltageBases=[0.48]
CalcVoltageBases
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """A site with odd names that fails its black start: its two files, and its report."""
    folder = tmp_path_factory.mktemp("study")
    feeder, table, report = (folder / f"{FILE}.{end}" for end in ("dss", "csv", "html"))
    feeder.write_text(SITE, encoding="utf-8")
    columns = "name,bus,rating_kva,frequency_droop_pct,x_pu,r_pu"
    table.write_text(f"{columns}\n{DEVICE},a,150,1,0.15,0.03\n", encoding="utf-8")
    given = feeder, "--inverters", table, "--report", report, "--plot", folder / "study.svg"
    assert run("assess --island-at recloser --workers 1", *given).status == 1
    return feeder, table, report


@pytest.mark.slow
def test_the_clients_report_has_its_inputs_and_its_tests_first(study):
    *inputs, report = study
    text = report.read_text(encoding="utf-8").split("<body>")[1]
    order = ["Islanding study", str(date.today().year), "Failed"]
    order += [hashlib.sha256(path.read_bytes()).hexdigest() for path in inputs]
    order += ["Black start", "What would help", "<h2>The island", "<h2>Voltage profile"]
    order += [
        "<h2>What the customers see",
        "<h2>Assumptions",
        "were supplied",
        "No filter",
        "Appendix:",
    ]
    places = [text.index(words) for words in order]
    assert places == sorted(places)


@pytest.mark.slow
@pytest.mark.parametrize(("paper", "points"), [("A4", (595, 842)), ("letter", (612, 792))])
def test_the_clients_report_prints_with_its_names_as_text(study, browse, tmp_path, paper, points):
    sized, printed = tmp_path / "sized.html", tmp_path / "study.pdf"
    text = study[2].read_text(encoding="utf-8")
    sized.write_text(text.replace("@page {", f"@page {{ size: {paper};"), encoding="utf-8")
    page, console, requests = browse(sized, f"--print-to-pdf={printed}", "--no-pdf-header-footer")
    assert (console, requests) == ([], [])
    assert page.count("<img alt") == page.count("<figure") == 4
    assert not re.search("<u>|<img src", page)

    document, pages = pypdfium2.PdfDocument(printed), []
    for sheet in document:
        assert sheet.get_size() == pytest.approx(points, abs=1.5)
        words = sheet.get_textpage()
        boxes = [words.get_rect(k) for k in range(words.count_rects())]
        assert max(right for _, _, right, _ in boxes) < points[0] - 45
        pages.append("".join(words.get_text_bounded().split()))
    document.close()
    for words in (FILE, BUS, "Steady state", "Energy", "What would help"):
        assert "".join(words.split()) in pages[0]
    assert "onerror=console.error(1)>" in "".join(pages)


@pytest.mark.slow
def test_an_assessment_draws_names_as_text_and_has_a_notebook_view(study):
    network = dc.read(study[0], island_at="recloser", inverters=study[1])
    found = dc.assess(network, tests=["steady state", "islanding"], workers=1)
    ax = found.plot(Figure().add_subplot(), kind="island")
    assert BUS.replace("$", r"\$") in [text.get_text() for text in ax.texts]
    assert figures.png(found).startswith(b"\x89PNG")
    with pytest.raises(dc.InputError, match="those with a run are islanding"):
        found.plot(ax, kind="transient", test="energy")
    view = found._repr_html_()
    assert "lowest voltage" in view
    assert not re.search("<u>|<img", view)
