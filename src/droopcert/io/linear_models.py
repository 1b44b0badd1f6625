"""A linear model, as a file for NumPy or MATLAB."""

from pathlib import Path

import numpy as np
from scipy.io import savemat

from droopcert.full.linear_model import LinearModel
from droopcert.io.files import atomic


def write_linear_model(path: Path, model: LinearModel) -> None:
    """Write A, B, C, D, and the names of the states, inputs and outputs."""
    with atomic(path) as scratch:
        if path.suffix.lower() == ".mat":
            # Names of unlike length go in a cell array.
            cells = {k: np.array(v, object) for k, v in vars(model).items() if isinstance(v, list)}
            savemat(scratch, vars(model) | cells, appendmat=False)
        else:
            with scratch.open("wb") as file:
                np.savez(file, **vars(model))
