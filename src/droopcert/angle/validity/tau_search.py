"""A small τ with which a network passes the checks of its dynamics, in every topology.

τ is first chosen for the lines, and then raised until the full model is stable too. If no multiple
that is tried does that, the lines' τ is kept, and the check shows the failure.
"""

from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from droopcert.angle.validity.assumption import OtherTopology, Status
from droopcert.angle.validity.checks import FullModelTest, table_with
from droopcert.angle.validity.currents import RLNetwork
from droopcert.angle.validity.line_dynamics import TOO_LARGE, check_lines, obstacle, passing_tau
from droopcert.core.arrays import Floats, frozen
from droopcert.core.errors import InputError, listed
from droopcert.core.network import Network
from droopcert.core.rounding import round_up
from droopcert.core.settings import require_network, tau_of

_FACTORS = 2.0 ** (np.arange(1, 25) / 2)
"""The multiples of the τ that the lines need, among which one that passes is sought."""


def choose_tau(
    network: Network,
    damping_for: Callable[[Floats], Floats],
    tau: ArrayLike | None = None,
    topologies: Sequence[OtherTopology] = (),
) -> Floats:
    """The τ that the network's lines need, raised until the full model and all `topologies` pass.

    If no multiple of it does, it is returned as it is, and `validity` says what fails.
    """
    least = _tau_for_lines(network, damping_for, tau)
    fixed = network.inverters is not None and network.inverters.fixed
    trials = [
        (each, FullModelTest(each.network)) for each in (OtherTopology("", network), *topologies)
    ]

    def passes(tau: Floats) -> bool:
        if np.isnan(damping := damping_for(tau)).any():
            return False
        for k, (topology, test) in enumerate(trials):
            settings = topology.settings(damping, tau)
            fails = test.check(table_with(topology.network, *settings)).status is Status.FAILED
            if not fails and (topology.network is not network or tau is not least):
                fails = check_lines(RLNetwork(topology.network), *settings).status is Status.FAILED
            if fails:
                trials.insert(0, trials.pop(k))  # It is the likeliest to fail again.
                return False
        return True

    def raised(factor: float) -> Floats:
        return frozen(np.where(fixed, least, [round_up(factor * one, 2) for one in least.tolist()]))

    if not (topologies or trials[0][1].applies) or passes(least):
        return least
    for factor in _FACTORS.tolist():
        if passes(first := raised(factor)):
            # One step past the first that is stable, so that the mode keeps some damping.
            return further if passes(further := raised(factor * _FACTORS[0])) else first
    return least


def _tau_for_lines(
    network: Network, damping_for: Callable[[Floats], Floats], tau: ArrayLike | None = None
) -> Floats:
    """A small τ for each inverter, with which `damping_for(τ)` passes the lines' check."""
    require_network(network)
    model, given = RLNetwork(network), tau_of(network, tau)
    fixed = np.zeros(len(given), bool) if network.inverters is None else network.inverters.fixed
    undesigned = []

    def designed(tau: Floats) -> Floats:
        damping = damping_for(tau)
        undesigned.append(np.isnan(damping).any())
        return damping

    chosen = passing_tau(model, designed, given, least=np.zeros(len(given)), fixed=fixed)
    if chosen is not None:
        return chosen
    if model.reduced and not model.affordable:
        cause = TOO_LARGE
    elif any(undesigned):
        cause = "The demand cannot be met at the τ that the lines need."
    elif fixed.any() and not model.lossless:
        buses = listed(compress(network.inverter_names, fixed), int(fixed.sum()))
        cause = f"None was found that passes while bus {buses} stays fixed."
    else:
        cause = obstacle(model)
    raise InputError(f"τ cannot be chosen from the line dynamics; give it yourself. {cause}")
