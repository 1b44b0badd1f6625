import numpy as np
import pytest

import droopcert as dc
from droopcert.angle.certificates.method import DESIGNS, Guarantee, load, specification_of
from droopcert.core.verdict import certify


def test_a_claim_whose_inequalities_hold_is_certified():
    assert certify("it", one=True, many=np.ones(3) > 0, none=np.ones(0) > 0) == "certified"


@pytest.mark.parametrize(
    "outcome", [False, np.array([1.0, np.nan]) > 0, np.nan, 1.0, "yes", np.ones(0) > 0, None]
)
def test_nothing_else_is(outcome):
    with pytest.raises(dc.InternalError, match="would certify"):
        certify("it", gain=outcome)


@pytest.mark.parametrize("method", DESIGNS)
@pytest.mark.parametrize("figure", ["radius", "margin", "rate"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_nan_in_one_scenario_is_not_lost_when_claims_are_joined(method, figure, order):
    spec = specification_of(dc.Network([0], [1], g=1, b=1), 1.0, None, None, None, 0.0, 0.0)
    figures = {"radius": 0.1, "margin": 0.2, "rate": 1.0, "level": 0.1}
    figures |= {"need": np.zeros(2), "swing": np.ones(2)}
    good, bad = Guarantee(**figures), Guarantee(**figures | {figure: np.nan})
    assert load(method).join(spec, np.ones(2), good & good).certified
    first, second = (good, bad)[::order]
    with pytest.raises(dc.InternalError, match=f"its {figure}"):
        load(method).join(spec, np.ones(2), first & second)
