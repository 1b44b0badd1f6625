"""With criteria, the design of an island's droop respects the loss of the grid."""

import pandas as pd
import pytest

import droopcert as dc

CRITERIA = {"transient_frequency_pct": 3, "settled_frequency_pct": 2}
SCRIPT = """\
New Circuit.site basekv=0.48 bus1=grid mvasc3=20 mvasc1=20
New Line.recloser bus1=grid bus2=a switch=yes
New Line.cable bus1=a bus2=b r1=0.002 x1=0.002 r0=0.002 x0=0.002 c1=0 c0=0 length=1
New Load.hall bus1=b kv=0.48 kw=100 pf=1
Set VoltageBases=[0.48]
CalcVoltageBases
"""


@pytest.fixture
def site(tmp_path, request):
    (path := tmp_path / "site.dss").write_text(SCRIPT, encoding="utf-8")
    row = {"bus": "a", "rating_kva": 400, "frequency_droop_pct": 8, "x_pu": 0.15, "r_pu": 0.03}
    row |= getattr(request, "param", {})
    return dc.read(path, island_at="recloser", inverters=pd.DataFrame([row]))


@pytest.mark.slow
def test_the_droop_is_the_most_that_keeps_the_frequency_after_islanding(site):
    # The battery picks up a quarter of its rating, so a droop of 8% settles 2% low.
    plan = dc.design(site, criteria=CRITERIA)
    assert plan.certified
    assert plan.factor == pytest.approx(1, rel=0.02)
    assert plan.above.startswith("on islanding")
    assert dc.design(site).factor == 2.5


@pytest.mark.slow
def test_a_study_designs_for_the_hour_of_most_import(site):
    day = pd.DataFrame({"time": ["12:00", "19:00"], "load": [0.5, 2.0]})
    found = dc.study(site, criteria=CRITERIA, profile=day, design=True, workers=1)
    assert found.certified
    assert found.factor == pytest.approx(0.5, rel=0.02)
    assert "islanding transient at 19:00 and 12:00" in found.covers[-1]


@pytest.mark.parametrize("site", [{"frequency_droop_pct": 0}], indirect=True)
def test_a_design_that_no_droop_can_island_is_not_certified(site):
    # The voltage dips as the battery picks up the load, and an isochronous one has no droop to set.
    plan = dc.design(site, criteria={"transient_min_pu": 0.988})
    assert not plan.certified
    assert "on islanding" in plan.reason
