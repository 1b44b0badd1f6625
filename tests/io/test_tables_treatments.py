"""No column of an inverter table is passed over in silence, unless it is declared harmless."""

import math

import pytest

import droopcert as dc
from droopcert.core.caveats import warnings_of

HEADER, UNIT = "Name,Bus,Rating (kVA),P-f droop (%),X (pu),X/R", "120,1,0.15,8"
QUAY = """
clear
set defaultbasefrequency=50
new circuit.quay basekv=0.4 bus1=grid
new line.a bus1=grid bus2=shed r1=0.02 x1=0.01 r0=0.06 x0=0.03 c1=0 c0=0
new line.b bus1=shed bus2=pier r1=0.03 x1=0.01 r0=0.09 x0=0.03 c1=0 c0=0
new line.c bus1=pier bus2=roof r1=0.03 x1=0.01 r0=0.09 x0=0.03 c1=0 c0=0
new load.pier bus1=pier kv=0.4 kw=60 pf=0.95 model=2
new generator.sun bus1=roof kv=0.4 kw=10 kva=12 pf=1
set voltagebases=[0.4]
calcv
"""


@pytest.fixture
def read(tmp_path):
    (tmp_path / "quay.dss").write_text(QUAY, encoding="utf-8")

    def read(headers, first, second=None, header=HEADER):
        rows = [f"{header},{headers}", f"A,shed,{UNIT},{first}"]
        rows += [f"B,{second[0]},{UNIT},{second[1]}"] if second else []
        (tmp_path / "a.csv").write_text("\n".join(rows), encoding="utf-8")
        return dc.read(tmp_path / "quay.dss", inverters=tmp_path / "a.csv", islanded=True)

    return read


def on_the_table(network):
    """The warnings about the table, each with whether it forbids a certificate."""
    notes = (note for note in network.origin.case.feeder.notes if note.topic == "warning")
    return {note.text: note.overturns for note in notes if "a.csv" in note.text}


@pytest.mark.parametrize(
    ("header", "yes", "no"),
    [
        ("Grid forming,Online", "yes,yes", "no,no"),
        ("Status", "In service", "Out of service"),
        ("Offline", "online", "offline"),
        ("Quantity", "1", "0"),
    ],
)
def test_a_row_that_is_out_of_service_is_left_out(read, header, yes, no):
    network = read(header, yes, ("pier", no))
    assert network.inverters.labels == ("A (shed)",)
    assert any("left out (B)" in text for text in warnings_of(network))
    assert not any(on_the_table(network).values())


@pytest.mark.parametrize(
    ("header", "yes", "no", "message"),
    [
        ("Online", "x", "", "row 3, column Online: the value is missing"),
        ("Status", "online", "standby", "found 'standby'"),
        ("Offline", "no", "off", "found 'off'"),
        ("Mode", "grid-forming", "Grid-following", "column Mode: 'Grid-following' says"),
        ("Notes", "", "OFFLINE", "column Notes: 'OFFLINE' says"),
        ("Online in winter", "1", "0", "Call it in_service"),
        ("Quantity", "1", "1.5", "a whole number"),
        ("Frequency (Hz)", "50", "60", "row 3.* the feeder's 50 Hz"),
        ("Phases", "3", "1", "this is 1, and pier has 3"),
    ],
)
def test_what_cannot_be_obeyed_is_refused(read, header, yes, no, message):
    with pytest.raises(dc.InputError, match=message):
        read(header, yes, ("pier", no))


@pytest.mark.parametrize(
    ("header", "first", "second", "cause"),
    [
        ("Online", "yes", ("roof", "no"), "generation there still runs"),
        ("Notes", "", ("pier", "out of service since May"), "it says 'out of service'"),
        ("Transformer Z (%)", "", ("pier", "5"), "no impedance that"),
        ("In Betrieb", "ja", ("pier", "nein"), "may say that a row is off"),
        ("Dispatch (hp)", "40", None, "no unit that is known"),
        ("Voltage (V)", "400", ("pier", "480"), "rated 480 V, and pier is at 400 V"),
    ],
)
def test_what_could_overturn_the_verdict_forbids_a_certificate(read, header, first, second, cause):
    network = read(header, first, second)
    assert [cause in text for text, grave in on_the_table(network).items() if grave] == [True]
    assert not dc.check(network).certified


def test_harmless_columns_and_a_nameplate_that_fits_need_no_warning(read):
    headers = "Make,Serial no.,Weight (kg),Notes,kppmax (pu),Pmax (pu),kpv (pu),kV,Phases,Delay"
    network = read(headers, "Acme,1234,900,by the door,0.01,0.9,0,0.4,3,")
    assert on_the_table(network) == {}
    assert dc.check(network).certified


def test_a_regfm_header_with_a_unit_gets_the_same_test_as_without(read):
    with pytest.raises(dc.InputError, match=r"column kpv \(pu\): .* only the integrator"):
        read("kiv (pu/s),kpv (pu)", "6,0.5")


@pytest.mark.parametrize(
    ("header", "meant"),
    [
        ("mx_kw", "max_kw"),
        ("max_kww", "max_kw"),
        ("Mxa (kvar)", "max_kvar"),
        ("enrgy_kwh", "energy_kwh"),
        ("volttage_pu", "voltage_pu"),
    ],
)
def test_a_limit_is_not_dropped_for_a_slip_of_one_letter(read, header, meant):
    with pytest.raises(dc.InputError, match=f"If it is {meant} "):
        read(header, "1")


def test_all_unknown_columns_are_reported_at_once(read):
    ((text, grave),) = on_the_table(read("Colour,Tilt,Owner", "red,30,me")).items()
    assert (text.partition("read: ")[2], grave) == ("'Colour', 'Tilt'.", False)
    with pytest.raises(dc.InputError, match=r"(?s)filter_ms.*column Base: .*either: 'Tilt'"):
        read("Filtr (ms),Tilt,Base", "20,30,1")


@pytest.mark.parametrize(
    ("header", "yes", "no"), [("Grid forming (Y/N)", "Y", "N"), ("Grid-following", "", "yes")]
)
def test_a_row_that_forms_no_grid_is_grid_following(read, header, yes, no):
    with pytest.raises(dc.InputError, match=r"row 3, column P-f droop .* A grid-following row has"):
        read(f"{header},p_kw", f"{yes},", ("pier", f"{no},30"))


def test_units_share_the_element_of_their_name(read, tmp_path):
    battery = "new storage.A bus1=shed kv=0.4 kva=240 kwrated=150 kwhrated=300\nset voltage"
    (tmp_path / "quay.dss").write_text(QUAY.replace("set voltage", battery), encoding="utf-8")
    assert read("Qty", "2").inverters.max_power == pytest.approx([0.075, 0.075])


def test_a_quantity_is_that_many_rows(read):
    counted, listed = read("Qty", "2"), read("Owner", "me", ("shed", "me"))
    assert counted.inverters.labels == ("A (shed)", "A (shed #2)")
    assert dc.modes(counted).eigenvalues == pytest.approx(dc.modes(listed).eigenvalues)


def test_a_resistance_that_is_not_given_is_named_beside_the_verdict(read):
    network = read("Owner", "me", header=HEADER.replace("X/R", "Serial"))
    assert any("no coupling resistance, so 0" in text for text in warnings_of(dc.check(network)))


def test_other_terms_follow_from_the_declarations(read):
    network = read("V,Virtual inductance (mH),Virtual R (ohm)", "400,0.2,0.04")
    own, ohms = network.inverters.own, 400**2 / 120e3
    assert own["virtual_x_pu"] == pytest.approx([100 * math.pi * 0.2e-3 / ohms])
    assert own["virtual_r_pu"] == pytest.approx([0.04 / ohms])
