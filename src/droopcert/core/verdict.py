"""The one place that says "certified", for every method and model."""

import numpy as np

from droopcert.core.arrays import Bools
from droopcert.core.errors import InternalError
from droopcert.core.result import Verdict


def certify(claim: str, /, **inequalities: bool | np.bool_ | Bools) -> Verdict:
    """The verdict "certified", given the outcome of each inequality that the `claim` rests on.

    A method that cannot prove its claim says so before it comes here, so one that fails is a
    fault. Write each so that NaN fails it: `gain < 1`, never `~(gain >= 1)`.
    """
    outcomes = {name: np.asarray(holds) for name, holds in inequalities.items()}
    failed = [name for name, holds in outcomes.items() if not (holds.dtype == bool and holds.all())]
    if failed or not any(holds.size for holds in outcomes.values()):
        raise InternalError(
            f"would certify {claim} without proof of its {', '.join(failed) or 'claim'}"
        )
    return Verdict.CERTIFIED
