import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_script_makes_every_figure_and_number_in_the_docs(tmp_path, capsys):
    runpy.run_path(str(ROOT / "examples/case_studies.py"))["main"]([str(tmp_path), "--coarse"])
    made = {path.name for path in tmp_path.iterdir()}
    assert made == {path.name for path in (ROOT / "docs/figures").iterdir()}
    page, printed = (ROOT / "docs/case-studies.md").read_text("utf-8"), capsys.readouterr().out
    assert set(re.findall(r"figures/([\w-]+\.png)", page)) == made

    def figures(text):
        return [float(n.replace(",", "")) for n in re.findall(r"\d+(?:,\d{3})*(?:\.\d+)?", text)]

    # The LMI methods' last digit depends on the solver's version.
    quoted = figures(page)
    assert [n for n in figures(printed) if all(abs(n - q) > 0.005 * n for q in quoted)] == []
    assert "100% of it: certified; returned" in printed
    assert "0.1% of it: not certified; settled elsewhere" in printed
