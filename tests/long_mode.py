"""The long mode of the soundness tests: DROOPCERT_MICROGRIDS seeds, from DROOPCERT_SEED on."""

import os

import numpy as np

from droopcert.core.errors import InputError

MANY = int(os.environ.get("DROOPCERT_MICROGRIDS", "0"))


def violations(trial):
    """The seeds at which `trial` uses all of some limit, or fails. It prints a line for each."""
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
    return [seed for seed, use in found.items() if use >= 1]
