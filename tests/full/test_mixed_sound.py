"""No proved step breaches a limit on a site that mixes batteries, gensets, PV and motors.

DROOPCERT_MICROGRIDS=500 tries that many, from DROOPCERT_SEED on; -s shows each.
"""

import os

import numpy as np
import pytest
from mixed_trials import trial

from droopcert.core.errors import InputError

MANY = int(os.environ.get("DROOPCERT_MICROGRIDS", "0"))


@pytest.mark.skipif(not MANY, reason="DROOPCERT_MICROGRIDS is not set")
def test_many_mixed_sites():
    first, found = int(os.environ.get("DROOPCERT_SEED", "0")), {}
    for seed in range(first, first + MANY):
        try:
            found[seed], line = trial(seed)
        except InputError as refusal:
            found[seed], line = np.nan, f"refused: {refusal}"
        except Exception as error:  # It fails the test, but must not end a long run.
            found[seed], line = np.inf, repr(error)
        print(f"seed {seed}: {'VIOLATION: ' * bool(found[seed] >= 1)}{line}", flush=True)
    certified = [use for use in found.values() if not np.isnan(use)]
    print(f"{len(certified)} of {MANY} are certified, and use at most {max(certified):.4f}")
    assert not [seed for seed, use in found.items() if use >= 1]
