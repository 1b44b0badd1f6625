"""The full model, linearised at its steady state, as arrays for other tools."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from droopcert.core.arrays import Floats, Immutable
from droopcert.core.errors import InputError
from droopcert.core.names import picked
from droopcert.full.network.circuit import STEP_LAG
from droopcert.full.network.step_currents import step_currents
from droopcert.full.plant import Plant
from droopcert.full.system import Model

_OUTPUTS = ("p_mw", "q_mvar", "frequency_hz", "voltage_pu", "angle_rad")


@dataclass(frozen=True, eq=False, repr=False)
class LinearModel(Immutable):
    """x' = A x + B u and y = C x + D u, in changes from the steady state, with time in seconds.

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
    assembly, base = model.assembly, plant.ports.wiring.base
    units = np.zeros((assembly.size, 2 * len(base)))
    places = np.r_[assembly.set_point(0), assembly.set_point(1)]
    units[places] = np.diag(np.r_[1 / base, np.ones(len(base))])
    b_set, d_set = model.respond(len(places), set_points=units[assembly.set_range])
    lag = np.eye(2 * len(at)) / STEP_LAG
    before = np.zeros((len(lag), model.size)), np.zeros((len(lag), len(places)))

    # python-control takes no dot in a name.
    names = [name.replace(".", "_") for name in plant.network.inverter_names]
    following = [name.replace(".", "_") for name in plant.rows.bus[len(names) :]]
    loaded = [name.replace(".", "_") for name in picked(feeder.bus_names, at)]
    return LinearModel(
        A=np.block([[model.A, b - b_rate @ lag], [before[0], -lag]]),
        B=np.block([[b_set, b_rate @ lag], [before[1], lag]]),
        C=_metered(plant, np.hstack([model.C, d - d_rate @ lag])),
        D=_metered(plant, np.hstack([d_set, d_rate @ lag])),
        states=_state_names(model, names + following) + _named(("drawn_mw", "drawn_mvar"), loaded),
        inputs=_named(("set_mw", "set_voltage_pu"), names)
        + _named(("load_mw", "load_mvar"), loaded),
        outputs=_named(_OUTPUTS, names),
    )


def _named(kinds: Iterable[str], names: list[str]) -> list[str]:
    return [f"{kind}:{name}" for kind in kinds for name in names]


def _state_names(model: Model, inverters: list[str]) -> list[str]:
    names = {}
    for bank, name, index, _ in model.assembly.states:
        for axis, places in zip(("_d", "_q") if len(index) == 2 else ("",), index, strict=True):
            for unit, (place, owner) in enumerate(zip(places[0], bank.owner, strict=True)):
                names[place] = f"{name}{axis}:{inverters[owner] if owner >= 0 else unit}"
    return [names[place] for place in model.kept]


def _metered(plant: Plant, x: Floats) -> Floats:
    """The outputs, from these columns of the devices' inputs."""
    model, quantities = plant.model, ("power", "frequency", "voltage")
    read = model.assembly.jacobian(model.base, quantities) @ x
    power, frequency, voltage = (read[rows] for rows in model.assembly.rows(quantities).values())
    power = plant.ports.wiring.base[:, None] * power
    return np.vstack([*power, frequency[0], voltage[0], x[model.assembly.angles]])
