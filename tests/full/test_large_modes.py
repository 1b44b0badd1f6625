"""A large model is analysed in its modal form, and must give what a small one does."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import droopcert as dc
from droopcert.full.modes import _participation, spectrum_of
from droopcert.full.system import Model
from droopcert.numerics import dense

EXAMPLES = Path(__file__).parents[2] / "examples"


def island(buses):
    table = {"bus": buses, "rating_kva": 200, "frequency_droop_pct": [3, 4], "x_pu": 0.15}
    table = pd.DataFrame(table).assign(x_over_r=8, filter_ms=[20, 30])
    return dc.read(EXAMPLES / "village.dss", islanded=True, inverters=table)


def test_the_modal_form_gives_the_same_exponents_margin_and_participation(monkeypatch):
    small = dc.modes(island(["hall", "mill"]))
    margin, near = small.droop_margin, small.plant.model.scaled(0.9 * small.droop_margin)
    rippled, plain = spectrum_of(near).eigenvalue, spectrum_of(near, ripple=False).eigenvalue
    monkeypatch.setattr(dense, "LARGE", 0)
    large = dc.modes(island(["hall", "mill"]))
    assert large.plant.model.modal is not None
    assert large.droop_margin == pytest.approx(margin, rel=2e-3)
    assert large.eigenvalues == pytest.approx(small.eigenvalues, rel=1e-6)
    assert large.participation == pytest.approx(small.participation, abs=1e-4)
    found = spectrum_of(large.plant.model.scaled(0.9 * margin)).eigenvalue
    assert abs(found - rippled) <= 1e-3 * abs(plain - rippled) + 1e-7


def test_participation_is_that_of_the_model_with_every_angle():
    plant = dc.modes(island(["hall", "mill"])).plant
    whole = Model.of(plant.ports.circuit, plant.devices, absolute=True)
    values, left, right = linalg.eig(whole.A, left=True)
    found, shares = _participation(plant.model)
    for k in np.flatnonzero(found.imag > 1):
        own = np.abs(left * right)[:, np.abs(values - found[k]).argmin()]
        assert shares[:, k] == pytest.approx(own / own.sum(), abs=1e-5)
