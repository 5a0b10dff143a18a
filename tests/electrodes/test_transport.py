"""The way from the ions' zones to the swap: its exact solutions, its wells and its calibration."""

import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from dxcore import CoolingRequest, DesignError, design_protocol
from electrodes import (
    Calibration,
    CalibrationOptions,
    CalibrationSetup,
    Hardware,
    Ramps,
    Rf,
    Rig,
    SimulatedLab,
    Zones,
    butterworth,
    dac,
    hoa2,
    rc,
    seen_between,
    seen_from,
    whole_trap,
)
from electrodes.calibration.candidates import model_of
from electrodes.calibration.line_design import choose_bursts_at_the_swap, line_masks
from electrodes.calibration.model import ends_of
from electrodes.calibration.prediction import predict
from electrodes.calibration.succession import posterior_for
from electrodes.calibration.trials import observe_trial, quanta_of
from electrodes.trap.distortions import patch_potentials
from electrodes.voltages.ends import Ends
from electrodes.voltages.transport import RestingWells, SampledWells, Transport

REQUEST, ZONES = CoolingRequest(), Zones(-350, 140)
PROTOCOL = design_protocol(REQUEST)
LINE = butterworth(3, 200)


def rig_on(basis, line=LINE, period_ns=100, electrodes=None):
    hardware = Hardware.plain(dac(period_ns=period_ns), electrodes or basis.driven, line)
    return Rig(basis, hardware, Rf(), REQUEST.ions)


def mapped(zones=ZONES, gentle=False, **settings):
    rig = rig_on(seen_between(hoa2(), zones), **settings)
    return Ends(zones=zones).sample(rig, PROTOCOL, REQUEST.goal, gentle)


@settings(max_examples=8)
@given(st.floats(-900, 900), st.floats(0.3, 4), st.floats(1, 12))
def test_any_transport_leaves_an_ion_neither_displaced_nor_squeezed(offset, ratio, duration):
    """The coolant is so far away that the hot ion is one harmonic oscillator."""
    rig, omega, places = rig_on(hoa2()), 3.0, np.array([0.0, 1e6])
    end = RestingWells(places, np.full(2, omega))
    start = RestingWells(places + np.array([offset, 0]), omega * np.array([ratio, 1]))
    transport = Transport(start, end, duration, 0.0)
    still = SampledWells(places[:, None], end.curvatures(rig)[:, None])

    def rates(time, state):
        wells, acceleration = transport.added_to(rig, still, np.array([time]))
        square = wells.curvatures[0, 0] / rig.masses[0]
        return np.r_[state[3:], acceleration[0, 0] - square * (state[:3] - wells.positions[0, 0])]

    swing = np.array([0, 1, 1j]) / np.sqrt(ratio * omega)  # none, and one quantum at two phases
    first = np.r_[offset + swing.real, ratio * omega * swing.imag]
    last = solve_ivp(rates, (-duration, 0), first, "DOP853", rtol=1e-9, atol=1e-9).y[:, -1]
    assert omega * last[:3] ** 2 + last[3:] ** 2 / omega == pytest.approx([0, 1, 1], abs=1e-3)


def test_the_ions_do_not_stop_between_the_transport_and_the_swap():
    found = mapped()
    speeds = np.abs(np.diff(found.wells.positions)) / 0.1
    arrival = round(found.ramp_us / 0.1)
    assert speeds[:, arrival - 15 : arrival + 15].min() > 5  # in m/s


def test_the_duration_follows_the_limits():
    usual = mapped().ramp_us
    assert mapped(Zones(-560, 560)).ramp_us > 1.5 * usual
    assert mapped(gentle=True).ramp_us > 1.3 * usual
    assert mapped(line=rc([500]), period_ns=20).ramp_us < usual < mapped(period_ns=500).ramp_us
    assert mapped(replace(ZONES, transport_us=20)).ramp_us == pytest.approx(20)


def test_smooth_voltages_need_little_compensation_on_the_way():
    """The least voltages of each instant would take over 50 V, where the ions are 150 um apart."""
    found = mapped(replace(ZONES, transport_us=11))
    assert np.abs(found.program.render()[:100]).max() / 3276.8 < 1.5


@pytest.mark.parametrize(
    ("zones", "centre", "first", "last"),
    [((-350, 140), -70, 7, 26), ((350, -140), 70, 13, 32), ((-630, -280), -420, 1, 14)],
)
def test_the_ions_meet_at_a_segment_between_their_zones(zones, centre, first, last):
    basis = seen_between(hoa2(), Zones(*zones))
    assert basis.frame.origin_um == centre
    assert basis.frame.inward(zones[0]) < 0 < basis.frame.inward(zones[1])
    assert {f"Q{n}" for n in (*range(first, last + 1), 39, 40)} <= set(basis.driven)
    assert len(basis.driven) <= 24


def test_zones_at_the_traps_end_meet_where_there_is_room():
    assert seen_between(hoa2(), Zones(600, 730)).frame.origin_um == pytest.approx(490, abs=71)


def test_the_whole_trap_is_the_same_trap():
    near = seen_from(hoa2(), -70, "right")
    whole, x, orders = whole_trap(near), np.linspace(-480, 480, 9), ((1, 0, 0), (2, 0, 1))
    assert whole.frame.outward(whole.x_um[[0, -1]]).tolist() == [760, -760]
    assert whole.matrices(x, orders) == pytest.approx(near.matrices(x, orders), abs=1e-12)


def test_surface_charges_do_not_repeat_along_the_way():
    def covariance(way_um, distances):
        field = patch_potentials(np.array([0.0, *distances]), 70.0, way_um)[:, 1]
        return field[1:] @ field[0] / (field[0] @ field[0])

    assert covariance(0, [420]) == pytest.approx(-1)
    assert np.abs(covariance(900, np.arange(250, 900, 10))).max() < 0.05
    assert covariance(900, [20, 50, 100]) == pytest.approx(covariance(0, [20, 50, 100]), abs=0.03)


def wells_of(wells, zones_um=None):
    """A volt on a pair of electrodes, whose middles are 70 um apart, makes a well over them."""
    names = hoa2().electrodes
    volts = {name: wells.get(70 * ((n // 2) - 9), 0.0) for n, name in enumerate(names)}
    rig = rig_on(whole_trap(hoa2()), electrodes=names)
    return Ramps(volts).resting_wells(rig, zones_um).positions


@pytest.mark.parametrize(
    ("wells", "zones_um", "found"),
    [
        ({-420: -1, 210: -0.6}, None, [-420, 210]),
        ({-560: -1, 560: -1, 0: -0.03}, None, [-560, 560]),
        ({-420: -1, -70: -1, 210: -1}, (-400, -80), [-420, -70]),
        ({-420: -1, -140: -0.3, 140: -0.3}, None, [-140, 140]),
    ],
    ids=["two", "and a faint one", "two of three", "the two at the centre"],
)
def test_the_wells_of_static_voltages_are_found_anywhere(wells, zones_um, found):
    assert wells_of(wells, zones_um) == pytest.approx(found, abs=8)


def own_voltages(zones=ZONES, spelt=str):
    """The first sample of a cycle, and a rig that has it on the whole trap."""
    basis = seen_between(hoa2(), zones)
    names = [spelt(name) for name in basis.driven]
    volts = rig_on(basis).hardware.volts(mapped(zones).program.codes[0])
    return dict(zip(names, volts.tolist(), strict=True)), rig_on(
        whole_trap(hoa2()), electrodes=names
    )


@pytest.mark.parametrize("spelt", [str, str.lower])
def test_a_faint_well_beside_the_centre_is_not_taken_for_the_hot_ions(spelt):
    static_v, rig = own_voltages(spelt=spelt)
    assert Ramps(static_v).resting_wells(rig).positions == pytest.approx([-350, 140], abs=0.3)


def test_a_ramp_lasts_at_least_one_sample():
    static_v, rig = own_voltages()
    slow = rig_on(rig.basis, period_ns=1176, electrodes=list(static_v))
    found = Ends(Ramps(static_v, 1e-6)).sample(slow, PROTOCOL, REQUEST.goal, False)
    assert found.ramp_us == pytest.approx(1.176)


def test_the_detuning_that_a_refusal_to_park_names_is_enough():
    def check(coolant_mhz):
        ends = Ends(park=True, zones=Zones(-16, 16, 0.45, coolant_mhz))
        ends.check(rig_on(hoa2()), PROTOCOL.constraints, REQUEST.goal)

    with pytest.raises(DesignError, match="cannot park") as refusal:
        check(0.55)
    check(0.45 + float(re.search(r"differ by (\S+) MHz", refusal.value.message)[1]))


@pytest.mark.parametrize("zones_um", [None, (-420, 20), (-440, -400)])
def test_an_unclear_choice_of_wells_lists_them(zones_um):
    with pytest.raises(DesignError, match=r"-419 um \(1 MHz\), -69 um .* 209 um") as refusal:
        wells_of({-420: -1, -70: -1, 210: -1}, zones_um)
    assert refusal.value.field == "zones_um"


@pytest.fixture(scope="module")
def started():
    rig = rig_on(seen_between(hoa2(), ZONES), period_ns=200)
    options = CalibrationOptions(without=["probes"])
    setup = CalibrationSetup(rig, REQUEST, options, park=True, zones=ZONES)
    lab, calibration = SimulatedLab(setup.rig, 1, options), Calibration.start(setup)
    for _ in range(4):
        calibration = calibration.after(map(lab.measure, calibration.experiments))
    return calibration


def test_static_measurements_cover_both_ions_ways(started):
    assert not any(result.lost for _, result in started.log)
    hot, coolant = np.array([each.near_um for each, _ in started.log]).T
    assert np.histogram(hot, [-360, -260, -170, -70])[0].min() > 1
    assert np.histogram(coolant, [-70, 0, 70, 150])[0].min() > 1
    assert started.history[-1].predicted_hot_quanta < started.history[0].predicted_hot_quanta / 5


def test_bursts_reach_the_lines_that_make_the_swap(started):
    state, setup = started._state, started.setup
    model, candidate = model_of(setup, state.candidate), state.candidate
    course = ends_of(setup).sample(setup.rig, candidate.protocol, model.goal, True)
    wanted = predict(model, state.posterior, candidate.program).slopes * line_masks(model).sum(0)
    (burst,) = choose_bursts_at_the_swap(model, state.posterior, course, wanted, 1, True)
    seen = observe_trial(model.at(state.posterior.mean), burst, 0.0)
    by_line = [np.linalg.norm(seen.slopes() * mask) for mask in line_masks(model)]
    assert np.array_equal(burst.codes[0], course.program.codes[0])
    assert 13 <= int(setup.rig.hardware.channels[np.argmax(by_line)].name[1:]) <= 22
    assert quanta_of(seen.values).max() < 200


def test_the_charges_that_a_cycle_has_measured_serve_the_swap_alone_and_back(started):
    cycle, state = started.setup, started._state
    swap = replace(
        cycle, rig=replace(cycle.rig, basis=replace(cycle.rig.basis, way_um=0)), zones=None
    )
    narrow = posterior_for(swap, cycle, state)
    wide = posterior_for(cycle, swap, replace(state, posterior=narrow))

    def field(setup, known, x_um):
        """Of the charges and the uniform field together, in V/m: its mean and its rms."""
        model, basis = model_of(setup, state.candidate), setup.rig.basis
        waves = patch_potentials(np.array([x_um]), basis.length_um, basis.way_um)[0, 1]
        row = np.eye(model.size)[0]
        row[model.places["patch_potential_mv"]] = -1e3 * waves
        return row @ known.mean, np.linalg.norm(row @ known.root)

    assert len(narrow.mean) < len(wide.mean) == len(state.posterior.mean)
    measured = field(cycle, state.posterior, 20.0)
    assert field(swap, narrow, 20.0) == pytest.approx(measured, rel=0.02)
    assert field(cycle, wide, 20.0) == pytest.approx(measured, rel=0.02)
    assert field(cycle, wide, -250.0)[1] > 1.2 * field(cycle, state.posterior, -250.0)[1]
