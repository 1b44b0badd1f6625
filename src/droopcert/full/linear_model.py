"""The full model, linearised at rest, as arrays for other tools."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from droopcert.core.arrays import Floats, Immutable
from droopcert.core.errors import InputError
from droopcert.core.names import picked
from droopcert.full.network.circuit import STEP_LAG
from droopcert.full.plant import Plant, step_currents
from droopcert.full.system import unit

_OUTPUTS = ("p_mw", "q_mvar", "frequency_hz", "voltage_pu", "angle_rad")


@dataclass(frozen=True, eq=False, repr=False)
class LinearModel(Immutable):
    """x' = A x + B u and y = C x + D u, in changes from rest, with time in seconds.

    It unpacks into its four arrays, so `scipy.signal.StateSpace(*model)` and `control.ss(*model)`
    take it.

    Attributes
    ----------
    A, B, C, D : ndarray
    states, inputs, outputs : list of str
        The names of x, u and y, such as "p_mw:671". The inputs are each inverter's set points, and
        the load at each bus that was asked for, which acts through a lag of 2 ms. The outputs are
        each inverter's power and voltage at its terminal, and its source's frequency and angle. In
        an island that angle counts from the mean.
    """

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    states: list[str]
    inputs: list[str]
    outputs: list[str]

    def __iter__(self) -> Iterator[Floats]:
        return iter((self.A, self.B, self.C, self.D))

    def __repr__(self) -> str:
        sizes = len(self.states), len(self.inputs), len(self.outputs)
        return "<linear model: {} states, {} inputs, {} outputs>".format(*sizes)


def linear_model(plant: Plant, buses: Iterable[str]) -> LinearModel:
    model, feeder = plant.model, plant.feeder
    at = np.unique(np.array([feeder.bus_lookup.find(str(name)) for name in buses], dtype=np.intp))
    if dead := picked(feeder.bus_names, np.setdiff1d(at, plant.steps()[0])):
        raise InputError(f"bus {dead[0]!r} has no supply, so its load moves nothing")
    inputs = plant.ports.inputs(step_currents(plant.ports, np.tile(at, 2)))
    b, b_rate, d, d_rate = model.driven(inputs.times(np.repeat([1, -1j], len(at))))
    units = np.diag(np.r_[1 / plant.controls.base, np.ones(len(plant.controls.base))])
    b_set, d_set = model.linear(len(units), s=units)
    lag = np.eye(2 * len(at)) / STEP_LAG
    before = np.zeros((len(lag), model.z.size)), np.zeros((len(lag), len(units)))

    # python-control takes no dot in a name.
    names = [name.replace(".", "_") for name in plant.network.inverter_names]
    loaded = [name.replace(".", "_") for name in picked(feeder.bus_names, at)]
    states = [f"{kind}:{name}" for kind, mask in model.has.items() for name in picked(names, mask)]
    for kind, count in (
        ("flux", len(model.circuit.a)),
        ("recovery", len(model.circuit.loads.power)),
    ):
        states += [f"{kind}_{axis}:{k}" for axis in "dq" for k in range(count)]
    return LinearModel(
        A=np.block([[model.A, b - b_rate @ lag], [before[0], -lag]]),
        B=np.block([[b_set, b_rate @ lag], [before[1], lag]]),
        C=_metered(plant, np.hstack([model.C, d - d_rate @ lag])),
        D=_metered(plant, np.hstack([d_set, d_rate @ lag])),
        states=states + _named(("drawn_mw", "drawn_mvar"), loaded),
        inputs=_named(("set_mw", "set_voltage_pu"), names)
        + _named(("load_mw", "load_mvar"), loaded),
        outputs=_named(_OUTPUTS, names),
    )


def _named(kinds: Iterable[str], names: list[str]) -> list[str]:
    return [f"{kind}:{name}" for kind in kinds for name in names]


def _metered(plant: Plant, y: Floats) -> Floats:
    """The outputs, from these columns of the model's signals."""
    model, circuit = plant.model, plant.ports.circuit
    i, v = model.y.read(y, "current"), model.y.read(y, "voltage")
    turn = (unit(circuit.terminal) / unit(circuit.current))[:, None]
    power = np.abs(circuit.terminal)[:, None] * i.conj() + v * np.abs(circuit.current)[:, None]
    power = plant.controls.base[:, None] * (model.mean @ (turn * power))
    frequency = y[model.y["frequency"]] / (2 * np.pi)
    return np.vstack([power.real, power.imag, frequency, model.mean @ v.real, y[model.y["angle"]]])
