"""What `design` gives, `check` accepts, however it is asked.

DROOPCERT_TRIPS sets the number of seeds for each method.
"""

import math
import os

import numpy as np
import pytest
from random_networks import ordinary

import droopcert as dc
from droopcert.angle.certificates.method import DESIGNS

SWING = 0.02


def drawn(seed, method):
    rng = np.random.default_rng(seed)
    net = ordinary(rng, int(rng.integers(3, 10)), 0, int(rng.integers(0, 2)))
    size = {"margin": rng.uniform(0.01, 2)} if seed % 2 else {"radius": 10 ** rng.uniform(-2.5, -1)}
    tau = 0.01 * rng.uniform(0.3, 3, net.n_inverters) ** (seed % 3 == 0)
    asked = {"method": method, "tau": tau, "swing": SWING}
    return net, size, asked, {"norm": rng.choice([1, 2, math.inf]), "rate": seed % 5 % 2}


@pytest.mark.parametrize("method", DESIGNS)
@pytest.mark.parametrize("seed", range(int(os.environ.get("DROOPCERT_TRIPS", "12"))))
def test_a_design_passes_every_check_that_it_meets(seed, method, tmp_path):
    net, size, asked, options = drawn(seed, method)
    plan = dc.design(net, **size, **asked, **options)
    own = {"radius": plan.radius, "rate": plan.rate, "swing": plan.swing}
    for requirements in (size, own, {"rate": plan.rate}, {"rate": options["rate"]}, {}):
        result = dc.check(net, plan.damping, **asked | requirements)
        assert result.certified, (requirements, result.reason)
        assert (result.swing >= SWING).all()
        assert result.rate >= requirements.get("rate", 0)
    dc.write_proof(tmp_path / "proof.json", result)
    assert dc.verify(tmp_path / "proof.json").holds

    again = dc.design(net, **size, **asked, **options, max_damping=plan.damping)
    assert dc.check(net, again.damping, **size, **asked).certified


def test_the_written_design_that_was_refused_at_19_99_of_20_kw(tmp_path):
    """A radius gives each line its own margin. With equal margins, this design falls just short."""
    lines = tmp_path / "lines.csv"
    lines.write_text("from,to,g,b\na,b,1,1\nb,c,1,1\n", encoding="utf-8")
    (table := tmp_path / "inverters.csv").write_text(
        "bus,tau,swing_kw\na,0.01,20\nb,0.01,20\nc,0.01001,20\n", encoding="utf-8"
    )
    plan = dc.design(dc.read(lines, inverters=table), radius=0.02, method="eip", norm=1)
    dc.write_settings(tmp_path / "settings.csv", plan)
    net = dc.read(lines, inverters=tmp_path / "settings.csv")
    result = dc.check(net, method="eip", rate=plan.rate)
    assert result.certified, result.reason
    assert result.radius == pytest.approx(0.02, rel=1e-4)


@pytest.mark.parametrize("part", [0.5, 0.999, 1.001, 2])
def test_the_largest_swing_over_all_radii_is_found_and_never_passed(part):
    """Against the closed form for one line to the grid, on a fine grid of radii."""
    g, b, damping = 3.0, 1.0, 0.5
    radius = np.linspace(1e-6, math.pi, 200_001)
    # The line draws g (1 − cos x) + b sin x, which pushes outwards where x is negative.
    need = np.maximum.accumulate(
        np.maximum(g * (1 - np.cos(radius)) - b * np.sin(radius), 0) / radius
    )
    most = ((damping - need) * radius).max()
    result = dc.check(dc.Network([0], [1], g, b, stiff=[1]), damping, swing=part * most)
    assert result.certified == (part < 1)
    if part > 1:
        assert 0.95 * most < float(result.reason.rpartition(" ")[2]) / 1000 <= most * (1 + 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "method"),
    [(5, "max-norm"), (11, "max-norm"), (6, "eip"), pytest.param(0, "eip", marks=pytest.mark.slow)],
)
def test_a_design_for_all_outages_passes_their_check(seed, method):
    net, size, asked, options = drawn(seed, method)
    plan = dc.study(net, **size, **asked, rate=options["rate"], outages=True)
    assert plan.certified, plan.reason
    found = dc.study(net, damping=plan.result.damping, **asked, outages=True)
    assert found.certified, found.reason
    assert (found.result.swing >= SWING).all()
