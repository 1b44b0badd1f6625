"""The curves and trips of IEEE 1547, against EPRI's OpenDER."""

import numpy as np
import pytest
from microgrids import feeder_of
from solar import BATTERY, CURVES, site

import droopcert as dc
from droopcert.full.plant import steady_state

STEP = 0.005


@pytest.fixture
def opender(peer):
    peer("opender")
    import opender

    return opender


def network_of(battery=(), phases=1, **settings):
    legs = [(1, k, None, 0.9 / phases, 2) for k in range(phases)]
    row = CURVES | {"name": "pv", "bus": "b1", "rating_kva": 100, "p_kw": 95} | settings
    return site(
        feeder_of(2, [(0, 1, 0.01 + 0.02j)], legs, phases=phases), BATTERY | dict(battery), row
    )


def replayed(opender, found, category="III", volt_var="B"):
    """OpenDER's times, kW + j kvar and time of any trip, at the voltages and frequency of a run."""
    unit = opender.DER_PV(
        NP_NORMAL_OP_CAT=f"CAT_{volt_var}",
        NP_ABNORMAL_OP_CAT=f"CAT_{category}",
        QV_MODE_ENABLE=True,
        PV_MODE_ENABLE=True,
        PV_CURVE_P2=0.2,
        NP_PHASE="THREE",
    )
    opender.DER.t_s = STEP
    voltage, hertz = (
        found.traces.others[name][1] for name in ("terminal voltage", "PLL frequency")
    )
    on, times, power = np.isfinite(hertz[:, 0]), np.arange(0, found.time[-1], STEP), []
    for time in times:
        phases = [float(np.interp(time, found.time[on], each[on])) for each in voltage.T]
        f = float(np.interp(time, found.time[on], hertz[on, 0]))
        unit.update_der_input(v_pu=(phases * 3)[:3], f=f, p_dc_kw=95)
        active, reactive = unit.run()
        if unit.der_status == "Trip":
            return times[: len(power)], np.array(power), time
        power.append((active + 1j * reactive) / 1000)
    return times, np.array(power), None


@pytest.mark.parametrize("category", ["I", "II", "III"])
def test_each_trip_setting(opender, category):
    theirs = opender.DERCommonFileFormat(NP_ABNORMAL_OP_CAT=f"CAT_{category}")
    trips = steady_state(network_of(category=category)).followers[0].device.trips()
    assert len(trips) == 8
    for name, _, _, above, edge, seconds in trips:
        wanted = getattr(theirs, f"{name}_TRIP_{name[1]}"), getattr(theirs, f"{name}_TRIP_T")
        assert (edge.item(), seconds.item(), above) == pytest.approx((*wanted, name[0] == "O"))


@pytest.mark.parametrize(
    ("step", "volt_var", "moves"),
    [(-0.4j, "B", 25j), (-0.4j, "A", 8j), (0.58j, "B", -30j - 10), (0.6, "B", -8)],
)
def test_the_curves_in_time(opender, step, volt_var, moves):
    """The load changes slowly. OpenDER takes its output anew each time the frequency leaves the
    dead band, as it would in the PLL's swing after a step."""
    network = network_of(volt_var=volt_var)
    found = dc.simulate(network, events=[(0.1, "power", "b1", step, 1)], until=6)
    times, theirs, trip = replayed(opender, found, volt_var=volt_var)
    active, reactive = (found.traces.others[f"terminal {unit}"][1][:, 0] for unit in ("kW", "kvar"))
    ours = np.interp(times, found.time, active + 1j * reactive)
    assert (trip, found.trips) == (None, ())
    assert ours == pytest.approx(theirs, abs=0.3)
    change = ours[-1] - ours[0]
    assert change.real * moves.real >= moves.real**2
    assert change.imag * moves.imag >= moves.imag**2


@pytest.mark.parametrize(
    ("setting", "category", "place", "step", "battery"),
    [
        ("OV1", "I", "b1.2", 0.27j, {}),
        ("OV2", "III", "b1", 1.4j, {}),
        ("UV1", "I", "b1.3", -0.85j, {}),
        ("OF2", "II", "b1", 0.6, {"frequency_droop_pct": 8}),
        ("UF2", "III", "b1", -0.9, {"frequency_droop_pct": 8}),
    ],
)
def test_the_time_of_a_trip(opender, setting, category, place, step, battery):
    network = network_of(battery, 3, category=category)
    found = dc.simulate(
        network, events=[(0.1, "power", place, step)], until=2.5 if "1" in setting else 0.7
    )
    assert [trip.setting for trip in found.trips] == [setting]
    assert found.trips[0].time == pytest.approx(replayed(opender, found, category)[2], abs=2 * STEP)
