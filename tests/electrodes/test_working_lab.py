"""A lab that drifts, with a filter stage in the vacuum, and a request for a tolerance."""

import copy
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import electrodes
from dxcore import CoolingRequest, Tolerance
from dxcore.progress import silent
from electrodes import (
    ERROR_KINDS,
    Calibration,
    CalibrationOptions,
    CalibrationSetup,
    Hardware,
    Play,
    Rf,
    Rig,
    SimulatedLab,
    dac,
    hoa2,
    in_series,
    rc,
)
from electrodes.calibration.candidates import model_of
from electrodes.calibration.drift import DriftRate, random_walk
from electrodes.calibration.line_design import line_masks
from electrodes.calibration.minima import Minima
from electrodes.calibration.model import ends_of
from electrodes.calibration.prediction import predict
from electrodes.calibration.probes import ProbeMeasurement, probe_of
from electrodes.calibration.trials import PER_ION, ThermometerLikelihood
from electrodes.design.search import find_candidate

LINE = in_series(rc([150]), rc([600]).in_vacuum())
HARDWARE = Hardware.plain(electrodes.dac(period_ns=200, noise_nv_per_rthz=8), hoa2().driven, LINE)
REQUEST = CoolingRequest(method="tolerant", tolerate=Tolerance(0.7), coolant_quanta=0.02)
RIG = Rig(hoa2(), HARDWARE, Rf(), REQUEST.ions, heating_quanta_per_s=200)
SETUP = CalibrationSetup(RIG, REQUEST, CalibrationOptions(hottest_quanta=400), park=True)


@pytest.fixture(scope="module")
def run():
    lab = SimulatedLab(RIG, 1, SETUP.options)
    lab.drift, lab.coolant_quanta = 1.5, 0.02
    calibration = electrodes.calibrate(SETUP, lab.measure)
    return lab, calibration, calibration.waveform().rest_positions_um


def test_the_ions_measure_the_lines_without_leaving_the_thermometers_scale(run):
    lab, calibration, near = run
    assert (calibration.status, calibration.measurements <= 100) == ("done", True)
    true = lab.truth(calibration.codes, near, 10).hot_total_quanta
    assert true < 0.1
    assert true / 2 < calibration.history[-1].predicted_hot_quanta < 2 * true
    readings = [result.hot_quanta for each, result in calibration.log if isinstance(each, Play)]
    assert np.mean(np.array(readings) >= 400) < 0.1


def test_the_final_codes_keep_the_tolerance(run):
    lab, calibration, near = run
    for field in (-0.7, 0.7):
        shifted = copy.deepcopy(lab)
        shifted.errors["stray_field_v_per_m"] += field
        assert shifted.truth(calibration.codes, near, 10).hot_total_quanta < 0.15
    assert calibration.tolerated_quanta < 0.15


def test_a_smooth_tolerant_protocol_is_far_less_sensitive_to_the_lines():
    def quanta(smooth):
        found = find_candidate(SETUP.rig, REQUEST, ends_of(SETUP), silent, smooth).candidate
        model = model_of(SETUP, found)
        slopes = predict(model, model.prior(), found.program, False).slopes
        return np.sum((slopes * line_masks(model).sum(axis=0) * model.prior().rms) ** 2)

    assert quanta(smooth=True) < quanta(smooth=False) / 10


def test_the_lifetime_is_about_when_the_field_leaves_the_tolerance(run):
    lab, calibration, _ = run
    rate = lab.drift * ERROR_KINDS["stray_field_v_per_m"].drift_rate
    assert 0.1 < calibration.lifetime_minutes / (0.7 / rate) ** 2 < 3


def test_the_rate_of_drift_is_learnt_from_repeated_static_measurements():
    lab, first = SimulatedLab(RIG, 2), Calibration.start(CalibrationSetup(RIG))
    lab.drift = 8.0
    hold = next(each for each in first.experiments if each.kind == "hold")
    repeats = [replace(hold, id=f"hold-{n}") for n in range(1, 41)]
    findings = first.with_log([(each, lab.measure(each)) for each in repeats]).findings()
    (found,) = (e for e in findings if e.quantity == "drift of the fields in a minute")
    assert found.value == pytest.approx(8 * found.described, abs=2.5 * found.rms)
    assert found.rms < found.value / 2


@pytest.mark.parametrize("rate", [0.3, 3.0])
def test_the_rate_of_a_walk_is_found_from_noisy_readings_of_it(rate):
    random, ages, scores = np.random.default_rng(1), np.arange(200.0), []
    for _ in range(30):
        readings = 50 + np.cumsum(rate * random.normal(size=200)) + random.normal(size=200)
        found = DriftRate("V/m", 1.0).given(np.tri(200, k=-1), np.full((200, 1), 100.0), readings)
        assert found.spread < 0.4
        scores.append(np.log(found.rate / rate) / found.spread)
    assert (np.mean(scores), np.std(scores)) == pytest.approx((0, 1), abs=0.5)
    modes = random_walk(ages)
    assert modes @ modes.T == pytest.approx(np.minimum.outer(ages, ages), abs=4)


def test_a_temperature_without_a_phase_leaves_a_ring_about_the_origin():
    """A reading of 4 quanta says |a| = 2. The mean of that ring is 0, and its variance is 4."""
    one = np.ones(1)
    likelihood = ThermometerLikelihood(np.array([0]), 4 * one, 0.02 * one, 0.1 * one, 1000)
    values, slopes = np.zeros(2 * PER_ION), 2 * np.eye(2 * PER_ION, 2)
    random = np.random.default_rng(0)
    minima = Minima([(likelihood, len(values))], values, slopes, values + 0.1, random)
    assert np.linalg.norm(slopes @ minima.best) == pytest.approx(2, rel=0.02)
    shift, root = minima.moments(slopes[:2], random)
    assert np.linalg.norm(slopes[:2] @ minima.best + shift) < 0.7
    assert np.sum(root**2) == pytest.approx(4, rel=0.3)


@pytest.mark.parametrize(("begin_us", "clock_us"), [(-1, 0), (-0.1, 0), (-10, 1e9), (3, 0)])
def test_a_probes_tails_do_not_depend_on_when_its_record_begins(begin_us, clock_us):
    lab, probe = SimulatedLab(RIG, 1), probe_of(HARDWARE, 3)
    whole, model = lab.measure(probe), SimpleNamespace(rig=RIG, options=lab.options)
    time_us, response = np.array([whole.time_us, whole.response])
    kept = time_us > begin_us
    cut = replace(whole, time_us=time_us[kept] + clock_us, response=response[kept])
    found, expected = (ProbeMeasurement._of_one(probe, each, model) for each in (cut, whole))
    if begin_us > 0:
        assert "begins after the step" in found
    else:
        residuals, _ = found.likelihood.residuals(expected.likelihood.readings)
        assert np.abs(residuals).max() < 3


@pytest.mark.parametrize("seed", [1, 2])
def test_a_pole_too_fast_for_the_trace_does_not_make_a_probe_unusable(seed):
    hardware = Hardware.plain(dac("shuttler"), hoa2().driven, rc([100, 330, 6000]))
    lab = SimulatedLab(Rig(hoa2(), hardware, Rf(), CoolingRequest().ions), seed)
    model = SimpleNamespace(rig=lab.rig, options=lab.options)
    for probe in (probe_of(hardware, channel) for channel in range(16)):
        found = ProbeMeasurement._of_one(probe, lab.measure(probe), model)
        assert isinstance(found, ProbeMeasurement)
