"""Simulation does not depend on how SciPy's BDF keeps its factors."""

import inspect

import numpy as np
import pytest
from scipy.integrate import BDF

import droopcert as dc
from droopcert.angle import integration

CHAIN = dc.Network([0, 1], [1, 2], g=0.5, b=[1.0, 2.0], angle=0.1, stiff=[0])


def rewritten_bdf(*edits):
    """BDF as a later SciPy might have it."""
    source = inspect.getsource(BDF)
    for old, new in edits:
        assert old in source
        source = source.replace(old, new)
    names = dict(vars(inspect.getmodule(BDF)))
    exec(source, names)
    return names["BDF"]


def path():
    run = dc.simulate(CHAIN, 1.0, start=[0.8, -0.5], until=2.0)
    assert not run.failed
    return run.deviation[-1]


@pytest.mark.skipif("self.lu = lu" not in inspect.getsource(BDF), reason="BDF has changed already")
@pytest.mark.parametrize(
    ("edits", "ours"),
    [
        ([], True),
        ([("self.lu", "self._factorise")], False),
        ([("return splu(A)", "return [splu(A)]"), ("LU.solve(b)", "LU[0].solve(b)")], False),
        ([("def lu(A)", "def lu(A, c)"), ("self.I - c * J", "self.I - c * J, c")], False),
        ([("splu(A)", "splu(-A)"), ("LU.solve(b)", "LU.solve(-b)")], False),
    ],
    ids=["as it is", "gone", "other factors", "other arguments", "other sign"],
)
def test_any_bdf_gives_the_same_path(monkeypatch, edits, ours):
    expected, solvers, kind = path(), [], rewritten_bdf(*edits)

    def made(*arguments, **options):
        solvers.append(kind(*arguments, **options))
        return solvers[-1]

    monkeypatch.setattr(integration, "BDF", made)
    np.testing.assert_allclose(path(), expected, rtol=1e-9)
    assert (getattr(solvers[0], "lu", None) is integration._factors) == ours
