"""What becomes of every class of element, and every property, that a feeder's file can have.

The readers warn of whatever is not here. Tests hold the list to what OpenDSS and pandapower
themselves report, and the manual's page to the list. The engine's process imports this module, so
it needs only the standard library.
"""

from functools import cache
from typing import NamedTuple

from droopcert.core.treatment import Treatment

UNKNOWN = (
    "The file has tables, classes or properties that droopcert does not know, and they are left "
    "out. Check that none changes the circuit."
)


class Entry(NamedTuple):
    """Some `properties` of some `classes`, or else the classes themselves. Both are words.

    The properties of a class that is harmless or refused need no entries. "model=3" is about that
    value alone.
    """

    treatment: Treatment
    classes: str
    properties: str
    reason: str
    effect: str = ""
    """Where a file uses it: a "warning", an "objection" by the full model, or a "refusal"."""


def _modelled(classes: str, properties: str, reason: str) -> Entry:
    return Entry(Treatment.MODELLED, classes, properties, reason)


def _warned(classes: str, properties: str, reason: str) -> Entry:
    return Entry(Treatment.MODELLED, classes, properties, reason, "warning")


def _harmless(classes: str, properties: str, reason: str) -> Entry:
    return Entry(Treatment.HARMLESS, classes, properties, reason)


def _objected(classes: str, properties: str, reason: str) -> Entry:
    return Entry(Treatment.OVERTURNS, classes, properties, reason, "objection")


def _refused(classes: str, properties: str, reason: str) -> Entry:
    return Entry(Treatment.OVERTURNS, classes, properties, reason, "refusal")


_MOTOR = (
    "An induction machine is taken as a constant power, but its slip and flux can upset the "
    "inverters. If it runs behind a drive, enter it as a load."
)
_NO_ROW = (
    "A motor with no row in the inverter table is taken as a constant power, but its slip and flux "
    "can upset the inverters. Give it a row of the kind motor, as the starter table does."
)
_MACHINE = (
    "A synchronous machine is taken as a constant power, but its rotor can swing against the "
    "inverters. Give it a row of the kind genset in the inverter table, or take it out of service."
)
_RATINGS = "They give the ratings on which `loading_pct` is tested."
_UNTESTED = "Other ratings, and reliability data. Only lines and transformers have a loading."
_PLATE = "They set its output, and the limits of a row of the inverter table that stands for it."

_WIRES = "Line LineCode LineGeometry LineSpacing WireData CNData TSData"
_WINDINGS = "Transformer AutoTrans XfmrCode"
_SHUNTS = "Capacitor Reactor Fault"
_UNITS = "Generator PVSystem Storage"
_DEVICES = f"Vsource Isource Load IndMach012 VCCS {_UNITS}"
_CURVES = "LoadShape TShape PriceShape GrowthShape XYcurve TCC_Curve"
_SWITCHING = "Relay Recloser Fuse SwtControl"
_REGULATORS = "RegControl CapControl"
_DISPATCHERS = "StorageController GenDispatcher ESPVLControl"
_CONTROLS = f"{_SWITCHING} {_REGULATORS} {_DISPATCHERS} InvControl ExpControl"

# fmt: off
OPENDSS = (
    _modelled(f"{_WIRES} {_WINDINGS} {_SHUNTS}", "", "A branch with the engine's own matrix."),
    _modelled("Vsource", "", "A stiff voltage behind its short-circuit impedance."),
    _modelled(f"Load Isource {_UNITS}", "",
        "It follows its voltage as in the engine, unless a row of the inverter table replaces it."),
    _modelled(f"{_CURVES} {_SWITCHING} {_REGULATORS} {_DISPATCHERS}", "",
        "The engine applies it to each solution. Controls take seconds, and are then frozen."),
    _modelled("InvControl", "",
        "A grid-following row takes its volt-var and volt-watt curves. For a unit with no row, or "
        "a curve of another shape or mode, it is frozen where it settled, with a warning."),
    _warned("ExpControl", "",
        "An ExpControl is frozen where it settled, so its response to a disturbance is not "
        "tested."),
    _objected("IndMach012", "", _NO_ROW),
    _objected("VCCS", "",
        "The filter and the control of a VCCS are not modelled. Enter it as a PVSystem."),
    _refused("UPFC VSConverter GICsource GICLine GICTransformer", "",
        "This kind of element is not modelled. Disable it, or replace it by a generator or a "
        "transformer."),
    _harmless("Monitor EnergyMeter Sensor", "", "It only measures."),
    _harmless("Spectrum", "", "Harmonics are no part of any verdict."),
    _harmless("DynamicExp UPFCControl", "", "It acts only through the element that names it."),

    _modelled(f"{_WIRES} {_WINDINGS} {_SHUNTS} {_DEVICES} {_CURVES} {_CONTROLS}",
        "Like Enabled BaseFreq Bus1 Bus2 Phases Conn kV",
        "Where an element is, and whether it is in service."),
    _modelled(_WIRES,
        """NPhases R1 X1 R0 X0 C1 C0 B1 B0 RMatrix XMatrix CMatrix Units Kron Neutral Rg Xg rho
        LineCode Length Switch Geometry Spacing EarthModel NConds Cond Wire Wires X H Reduce CNCable
        CNCables TSCable TSCables RDC RAC RUnits GMRAC GMRUnits Radius RadUnits Diam CapRadius k
        DiaStrand GMRStrand RStrand EpsR InsLayer DiaIns DiaCable DiaShield TapeLayer TapeLap""",
        "They make its matrix. Charging takes no time, and a negative reactance is a capacitor."),
    _modelled(_WINDINGS,
        """Windings Wdg Bus Buses Conns kVs kVA kVAs Tap Taps MaxTap MinTap NumTaps %R %Rs RNeut
        XNeut XHL XHT XLT XHX XXT X12 X13 X23 XSCArray %LoadLoss %NoLoadLoss %IMag ppm_Antifloat
        XfmrCode LeadLag""",
        "They make its matrix. The magnetising current takes no time."),
    _modelled("Capacitor", "kvar CMatrix Cuf NumSteps States R XL Harm",
        "The capacitor stands behind its R and XL. Steps that are tuned unlike are an objection."),
    _modelled("Reactor", "kvar R X Z Z1 Z2 Z0 LmH RMatrix XMatrix Rp Parallel",
        "A resistor in parallel is a path of its own. A shunt reactor takes no time, and is an "
        "objection where too little resistance is given to damp its offset current."),
    _modelled("Fault", "R GMatrix OnTime Temporary MinAmps", "A resistor, while it is on."),
    _modelled("Vsource Isource",
        """BasekV pu Amps Angle Frequency Sequence Model MVASC3 MVASC1 X1R1 X0R0 Isc3 Isc1 R1 X1 R0
        X0 Z1 Z0 Z2 puZ1 puZ0 puZ2 puZIdeal BaseMVA""",
        "They set its voltage or current, and its impedance."),
    _modelled(_DEVICES,
        """kW kvar kVA PF Model VMinpu VMaxpu VLowpu CVRWatts CVRVars CVRCurve ZIPV LimitCurrent
        Status Growth XfkVA AllocationFactor kWh kWhDays CFactor Yearly Daily Duty DutyStart""",
        "They set its power, and how that follows voltage and time."),
    _modelled(_UNITS,
        """MVA Maxkvar Minkvar Vpu PVFactor DispMode DispValue ForceOn UseFuel FuelkWh %Fuel Refuel
        Irradiance Pmpp %Pmpp Temperature P-TCurve TYearly TDaily TDuty %CutIn %CutOut EffCurve
        VarFollowInverter kvarMax kvarMaxAbs WattPriority PFPriority %PMinNoVars %PMinkvarMax
        kWRated %kWRated kWhRated kWhStored %Stored %Reserve State %Discharge %Charge %EffCharge
        %EffDischarge %IdlingkW %Idlingkvar DischargeTrigger ChargeTrigger TimeChargeTrig
        ControlMode AmpLimit""",
        _PLATE),
    _modelled(_CURVES,
        """NPts Interval SInterval MInterval Hour Year Mult PMult QMult Temp Price Mean StdDev
        UseActual PMax QMax PBase QBase Interpolation Points XArray YArray X Y XShift YShift XScale
        YScale C_Array T_Array CSVFile PQCSVFile SngFile DblFile Action""",
        "The engine reads the curve."),
    _modelled(_SWITCHING,
        """MonitoredObj MonitoredTerm SwitchedObj SwitchedTerm Action Normal State Lock Reset Delay
        Type FuseCurve RatedCurrent PhaseCurve GroundCurve PhaseTrip GroundTrip TDPhase TDGround
        PhaseInst GroundInst Shots RecloseIntervals NumFast PhaseFast PhaseDelayed GroundFast
        GroundDelayed TDPhFast TDGrFast TDPhDelayed TDGrDelayed OvervoltCurve UndervoltCurve kVBase
        47%Pickup 46BaseAmps 46%Pickup 46isqt Variable Overtrip Undertrip BreakerTime Z1Mag Z1Ang
        Z0Mag Z0Ang MPhase MGround DistReverse DOC_TiltAngleLow DOC_TiltAngleHigh DOC_TripSettingLow
        DOC_TripSettingHigh DOC_TripSettingMag DOC_DelayInner DOC_PhaseCurveInner
        DOC_PhaseTripInner DOC_TDPhaseInner DOC_P1Blocking""",
        "They decide what is open in the file's solution. No verdict says that nothing will trip."),
    _modelled(_REGULATORS,
        """Transformer Winding TapWinding TapNum VReg Band PTRatio RemotePTRatio CTPrim R X LDC_Z
        Bus Delay TapDelay MaxTapChange InverseTime VLimit PTPhase Reversible RevVReg RevBand RevR
        RevX Rev_Z RevThreshold RevDelay RevNeutral Cogen Reset Element Terminal Capacitor Type
        CTRatio CTPhase OnSetting OffSetting VoltOverride VMax VMin VBus DelayOff DeadTime
        pctMinkvar ControlSignal""",
        "They decide where taps and capacitors settle."),
    _modelled(_DISPATCHERS,
        """Element Terminal Type MonPhase kWLimit kvarLimit kWTarget kWTargetLow kWBand %kWBand
        kWBandLow %kWBandLow kWThreshold GenList ElementList LocalControlList PVSystemList
        StorageList Weights LocalControlWeights PVSystemWeights StorageWeights ModeDischarge
        ModeCharge TimeDischargeTrigger TimeChargeTrigger %RatekW %RateCharge %Reserve kWhTotal
        kWTotal kWhActual kWActual kWNeed Yearly Daily Duty InhibitTime TUp TFlat TDn DispFactor
        ResetLevel Seasons SeasonTargets SeasonTargetsLow""",
        "They decide the dispatch."),
    _modelled("InvControl ExpControl",
        """DERList PVSystemList Mode CombiMode ControlModel VVC_Curve1 VoltWatt_Curve
        VoltWattCH_Curve WattPF_Curve WattVar_Curve Hysteresis_Offset Voltage_CurveX_Ref
        VoltWattYAxis RefReactivePower VV_RefReactivePower VSetPoint AvgWindowLen DbVMin DbVMax
        ArGraLowV ArGraHiV DynReacAvgWindowLen DeltaQ_Factor DeltaP_Factor VoltageChangeTolerance
        VarChangeTolerance ActivePChangeTolerance RateOfChangeMode LPFTau RiseFallLimit
        MonVoltageCalc MonBus MonBusesVBase VReg Slope VRegTau QBias VRegMin VRegMax QMaxLead
        QMaxLag PreferQ TResponse""",
        "They decide where the control settles."),
    _modelled("IndMach012", "H puRs puXs puRr puXr puXm",
        "They give the inertia, the locked rotor and the rated point of a motor's row."),
    _modelled("IndMach012 VCCS",
        """D Slip MaxSlip SlipOption PRated VRated Ppct BP1 BP2 Filter
        FSample RMSMode IMaxpu VRMSTau IRMSTau""",
        "Only as far as they set its solved power. The class itself is an objection."),
    _warned("Generator", "Model=3",
        "A generator that regulates its voltage keeps its solved reactive power instead."),
    _objected("Generator", "H D Xd Xdp Xdpp XRdp", _MACHINE),
    _objected(_UNITS, "DynamicEq",
        "The dynamics that a DynamicExp gives are not modelled. Give the unit a row in the "
        "inverter table."),
    _objected("Reactor", "RCurve LCurve",
        "A reactor's dependence on frequency is not modelled. Give its damping as R and Rp."),
    _refused(f"{_UNITS} CapControl", "UserModel ShaftModel DynaDLL",
        "A native library is never loaded. Use one of the built-in models."),
    _objected("Load", "RNeut XNeut",
        "An impedance from a load's own neutral to ground is not modelled. Enter it as a Reactor."),
    _modelled(_WIRES, "NormAmps EmergAmps", _RATINGS),
    _modelled(_WINDINGS, "NormHkVA EmergHkVA", _RATINGS),
    _harmless(f"{_WINDINGS} {_SHUNTS}", "NormAmps EmergAmps",
        "A transformer's follow from its kVA. Capacitors and reactors are not tested."),
    _harmless(f"{_WIRES} {_WINDINGS} {_SHUNTS}",
        "Seasons Ratings Thermal n m FLRise HSRise FaultRate pctPerm Repair",
        _UNTESTED),
    _harmless(f"{_WIRES} {_WINDINGS} {_DEVICES} {_CURVES} {_CONTROLS}",
        """LineType Sub SubName Bank Core WdgCurrents Class NumCust RelWeight VMinNorm VMinEmerg
        EventLog DebugTrace DynOut MemoryMapping UserData ShaftData DynaData""",
        "Labels, reports, and data for a library that is not loaded."),
    _harmless(f"{_WINDINGS} {_DEVICES} Fault",
        "Spectrum ScanType %SeriesRL puXHarm XRHarm XRConst RDCOhms %Mean %StdDev",
        "They serve harmonic, geomagnetic and Monte Carlo solutions, which are not used."),
    _harmless(_UNITS, "%R %X kVDC Kp PITol SafeVoltage SafeMode AmpLimitGain Balanced",
        "They tune the engine's own inverter. The inverter table gives impedance and control."),
)

_PASSIVE = "bus line trafo trafo3w impedance switch shunt ward xward"
_INJECTIONS = "ext_grid load sgen gen storage motor asymmetric_load asymmetric_sgen dcline"
_ELEMENTS = f"{_PASSIVE} {_INJECTIONS}"

PANDAPOWER = (
    _modelled(f"{_PASSIVE} load sgen storage", "", "As in `runpp`."),
    _modelled("ext_grid", "", "The full model puts it behind its short-circuit impedance."),
    _modelled("gen", "",
        "Unless a row stands for it, the full model holds its power and not its voltage, with a "
        "warning."),
    _modelled("trafo_characteristic_table shunt_characteristic_table", "",
        "The values at the present tap or step."),
    _warned("controller", "",
        "Controllers are not run, so the operating point may differ from the controlled one. Run "
        "runpp(net, run_control=True) before you save the net, and then take them out of service."),
    _objected("motor", "", _NO_ROW),
    _objected("dcline", "",
        "The converters of a DC line are taken as constant powers. If they are that, enter a load "
        "and an sgen."),
    _objected("asymmetric_load asymmetric_sgen", "",
        "Unequal phases are spread evenly, which hides the current of the heaviest. Give an "
        "unbalanced feeder as an OpenDSS script."),
    _refused("svc ssc tcsc vsc vsc_stacked vsc_bipolar", "",
        "Take it out of service, or put a load, sgen or impedance in its place."),
    _harmless("bus_dc line_dc source_dc load_dc", "",
        "A DC grid acts only through a converter, and that is refused."),
    _harmless("""measurement pwl_cost poly_cost group protection characteristic output_writer
        trafo_characteristic_spline shunt_characteristic_spline q_capability_curve_table
        q_capability_characteristic bus_geodata line_geodata substation loadcases line_std_types
        line_dc_std_types trafo_std_types trafo3w_std_types fuse_std_types""", "",
        "It takes no part in `runpp`."),

    _modelled(_ELEMENTS,
        """name in_service geo bus from_bus to_bus hv_bus mv_bus lv_bus element et closed vn_kv
        sn_mva scaling profile""",
        "Where an element is, its size, and whether it is in service."),
    _modelled("line impedance switch shunt ward xward",
        """length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km parallel rft_pu xft_pu rtf_pu
        xtf_pu gf_pu bf_pu gt_pu bt_pu z_ohm p_mw q_mvar step step_dependency_table
        id_characteristic_table ps_mw qs_mvar pz_mw qz_mvar r_ohm x_ohm vm_pu""",
        "They make its matrix. Charging takes no time, and a negative reactance is a capacitor."),
    _modelled("trafo trafo3w",
        """vn_hv_kv vn_mv_kv vn_lv_kv sn_hv_mva sn_mv_mva sn_lv_mva vk_percent vk_hv_percent
        vk_mv_percent vk_lv_percent vkr_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent pfe_kw
        i0_percent shift_degree shift_mv_degree shift_lv_degree parallel leakage_reactance_ratio_hv
        leakage_resistance_ratio_hv tap_side tap_neutral tap_min tap_max tap_pos tap_step_percent
        tap_step_degree tap_changer_type tap_phase_shifter tap_at_star_point tap_dependency_table
        id_characteristic_table tap2_side tap2_neutral tap2_min tap2_max tap2_pos tap2_step_percent
        tap2_step_degree tap2_changer_type""",
        "pandapower itself makes its matrix of them."),
    _modelled("ext_grid", "vm_pu va_degree s_sc_min_mva s_sc_max_mva rx_min rx_max",
        "The full model takes the least short-circuit power that is given."),
    _modelled("load motor asymmetric_load asymmetric_sgen dcline",
        """p_mw q_mvar p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar const_z_p_percent
        const_i_p_percent const_z_q_percent const_i_q_percent const_z_percent const_i_percent
        pn_mech_mw loading_percent cos_phi efficiency_percent loss_percent loss_mw vm_from_pu
        vm_to_pu""",
        "They set its power, and how that follows voltage."),
    _modelled("motor", "cos_phi_n efficiency_n_percent lrc_pu rx",
        "They give the rating and the locked rotor of a motor's row."),
    _modelled("sgen gen storage",
        """p_mw q_mvar vm_pu type min_p_mw max_p_mw min_q_mvar max_q_mvar soc_percent min_e_mwh
        max_e_mwh generator_type""",
        _PLATE),
    _modelled("gen", "slack",
        "A slack generator supplies the power flow. Without `--islanded` it is an objection."),
    _objected("gen", "xdss_pu rdss_ohm", _MACHINE),
    _objected("sgen", "generator_type=async generator_type=async_doubly_fed", _MOTOR),
    _refused("trafo trafo3w", "tap_dependent_impedance", "Use a tap_dependency_table."),
    _modelled("line trafo", "max_i_ka df", _RATINGS),
    _harmless("line trafo trafo3w switch shunt", "in_ka max_loading_percent max_step",
        _UNTESTED),
    _harmless("storage", "efficiency_percent self-discharge_percent_per_day",
        "SimBench's losses of stored energy, which take hours."),
    _harmless(f"bus xward {_INJECTIONS}",
        """controllable slack_weight min_vm_pu max_vm_pu min_p_mw max_p_mw min_q_mvar max_q_mvar
        min_q_from_mvar min_q_to_mvar max_q_from_mvar max_q_to_mvar id_q_capability_characteristic
        reactive_capability_curve curve_style""",
        "They serve an optimal power flow, or options of `runpp` that get a warning of their own."),
    _harmless(_ELEMENTS,
        """r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km rft0_pu xft0_pu rtf0_pu xtf0_pu
        gf0_pu bf0_pu gt0_pu bt0_pu vector_group vk0_percent vkr0_percent vk0_hv_percent
        vk0_mv_percent vk0_lv_percent vkr0_hv_percent vkr0_mv_percent vkr0_lv_percent vk0_x vkr0_x
        mag0_percent mag0_rx si0_hv_partial xn_ohm rn_ohm r0x0_max r0x0_min x0x_max x0x_min sn_a_mva
        sn_b_mva sn_c_mva""",
        "A balanced model has no zero sequence. It says nothing of grounding."),
    _harmless(_ELEMENTS,
        """k rx kappa lrc_pu max_ik_ka current_source cos_phi cos_phi_n efficiency_n_percent
        pg_percent pt_percent oltc power_station_trafo power_station_unit endtemp_degree""",
        "They serve short-circuit calculations."),
    _harmless("line",
        """alpha temperature_degree_celsius tdpf air_temperature_degree_celsius
        reference_temperature_degree_celsius conductor_outer_diameter_m emissivity mc_joule_per_m_k
        r_theta_kelvin_per_mw solar_absorptivity solar_radiation_w_per_sq_m wind_angle_degree
        wind_speed_m_per_s""",
        "They serve options of `runpp` that get a warning of their own."),
    _harmless(_ELEMENTS,
        """type std_type zone description subnet substation voltLvl phys_type autoTap autoTapSide
        tap_set_vm_pu equipment sernum chr_name for_name pf_name pf_converged folder_id substat
        line_idx section_idx origin_id origin_class""",
        "Labels, as pandapower, SimBench and the converters write them."),
)

MATPOWER = (
    _modelled("baseMVA bus gen branch", "",
        "As in MATPOWER's power flow. The slack bus is an infinite bus, and a note says so."),
    _objected("dcline", "",
        "The DC lines of mpc.dcline are left out, as MATPOWER does without toggle_dcline. Enter "
        "each as a load and a generator, or remove the table."),
    _refused("bus3p line3p xfmr3p load3p gen3p shunt3p buslink", "",
        "A three-phase model is not read. Give the feeder as an OpenDSS script."),
    _harmless("version gencost dclinecost areas bus_name gentype genfuel reserves if softlims", "",
        "Labels, and data for an optimal power flow."),

    _modelled("bus", "BUS_I BUS_TYPE PD QD GS BS VM VA", "Its load, its shunt and its role."),
    _modelled("gen", "GEN_BUS PG QG VG GEN_STATUS PMAX",
        "Unless a row stands for it, the full model holds its power and not its voltage, with a "
        "warning."),
    _modelled("branch", "F_BUS T_BUS BR_R BR_X BR_B TAP SHIFT BR_STATUS",
        "They make its matrix. Charging takes no time, and a negative reactance is a capacitor."),
    _modelled("branch", "RATE_A RATE_C", _RATINGS),
    _harmless("branch", "RATE_B", "The short-term rating is not used."),
    _harmless("bus gen branch",
        """BUS_AREA ZONE BASE_KV VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN QMAX QMIN MBASE PMIN PC1 PC2
        QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF MU_PMAX MU_PMIN MU_QMAX
        MU_QMIN ANGMIN ANGMAX PF QF PT QT MU_SF MU_ST MU_ANGMIN MU_ANGMAX""",
        "Labels, results, and limits that MATPOWER's power flow does not enforce either."),
)
# fmt: on

FORMATS = {"OpenDSS": OPENDSS, "pandapower": PANDAPOWER, "MATPOWER": MATPOWER}


@cache
def entries(form: str, kind: str) -> dict[str, Entry]:
    """A class's entries by property, in lower case, with its own under "". The first one holds."""
    found: dict[str, Entry] = {}
    for entry in FORMATS[form]:
        if kind.lower() in entry.classes.lower().split():
            found = dict.fromkeys(entry.properties.lower().split() or [""], entry) | found
    return found


def entry_of(form: str, kind: str, name: str = "") -> Entry | None:
    """That of a class, or of one of its properties. None if the list does not know it."""
    own = entries(form, kind)
    return own.get("") if len(own) == 1 else own.get(name.lower())


def classes_with(form: str, effect: str) -> dict[str, Entry]:
    """The classes that have this effect."""
    whole = (entry for entry in FORMATS[form] if entry.effect == effect and not entry.properties)
    return {kind: entry for entry in whole for kind in entry.classes.split()}
