"""The first rounds of a calibration: refusals, and results that are missing, odd or mistaken."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import electrodes
from dxcore import CoolingRequest, DesignError, TargetMissedError, Tolerance
from dxcore.progress import silent
from dxcore.work import limited, spend
from electrodes import (
    Calibration,
    CalibrationOptions,
    CalibrationSetup,
    Hardware,
    Hold,
    Precisions,
    Probe,
    Result,
    SimulatedLab,
    check_result,
    hoa2,
)
from electrodes.calibration import candidates
from electrodes.calibration.log import Data
from tests.support.calibration import DAC, RIG, SETUP, with_hardware


def test_in_another_zone_and_from_the_other_side_all_is_in_the_traps_own_axes():
    basis = electrodes.seen_from(hoa2(), 140)
    rig = replace(
        RIG, basis=basis, hardware=Hardware.plain(DAC, basis.driven, electrodes.rc([150]))
    )
    setup = CalibrationSetup(rig, CoolingRequest(hot_side="right"))
    lab, calibration = SimulatedLab(setup.rig), Calibration.start(setup)
    lab.errors = {"stray_field_v_per_m": 12.0}
    hold = calibration.experiments[-1]
    assert lab.measure(hold).x_um[0] > hold.near_um[0] > 140 > hold.near_um[1]
    calibration = calibration.after(map(lab.measure, calibration.experiments))
    assert calibration.outliers == ()
    assert calibration.findings()[0].value > 5


def test_a_lab_that_gives_no_readings_is_not_asked_for_long():
    failed = electrodes.calibrate(SETUP, lambda asked: Result(asked.id))
    assert ("no readings" in failed.reason, failed.has_waveform) == (True, False)
    assert len(failed.log) < 50


@pytest.mark.parametrize("response", [[], [None, None]])
def test_an_empty_trace_skips_its_probe(first, response):
    probe = first.experiments[0]
    log = [(probe, Result(probe.id, response=response))]
    assert Data.of(log, first._model.at(first._state.prior.mean)).measurements == []


def test_withdrawing_every_result_returns_to_the_prior(first):
    hold = first.experiments[-1]
    result = SimulatedLab(RIG, 1).measure(hold)
    one = first.with_log([(hold, replace(result, x_um=np.array([None, result.x_um[1]])))])
    reopened = Calibration.from_bytes(SETUP, one.to_bytes())
    assert reopened.log[0][1].x_um[0] is None
    none = reopened.with_log([])
    assert (none.residuals, none._state.posterior.mean.any()) == ({}, False)


@pytest.mark.parametrize(
    ("setup", "field"),
    [
        (replace(SETUP, rig=replace(RIG, heating_quanta_per_s=4500)), "heating_quanta_per_s"),
        (replace(SETUP, options=CalibrationOptions(precisions=Precisions(quanta=1))), "target"),
        (
            replace(
                SETUP, options=CalibrationOptions(precisions=Precisions(field_jitter_v_per_m=0.3))
            ),
            "method",
        ),
    ],
)
def test_a_hopeless_request_is_refused_with_its_limiting_term(setup, field):
    with pytest.raises(TargetMissedError) as refusal:
        Calibration.start(setup)
    assert field in refusal.value.field


def test_a_scale_that_is_too_short_for_the_evidence_is_refused():
    request, options = CoolingRequest(target_quanta=5), CalibrationOptions(hottest_quanta=8)
    with pytest.raises(DesignError, match="hottest_quanta: readings end at 8"):
        Calibration.start(replace(SETUP, request=request, options=options))


def test_a_field_that_jitters_gets_a_tolerant_protocol_if_the_method_is_free():
    precisions = Precisions(field_jitter_v_per_m=0.15)
    options = CalibrationOptions(precisions=precisions, method_is_free=True)
    calibration = Calibration.start(replace(SETUP, options=options))
    assert calibration.request.tolerance.stray_field_v_per_m == pytest.approx(0.6)
    assert "tolerate 0.6 V/m" in calibration.remarks[0]


def test_a_free_method_stays_if_no_more_tolerant_protocol_can_be_had(monkeypatch):
    def too_hot(setup, *others):
        if setup.request.tolerance:
            raise TargetMissedError("heating_quanta_per_s", "it would last too long.")
        return first_candidate(setup, *others)

    first_candidate = candidates.first_candidate
    monkeypatch.setattr(candidates, "first_candidate", too_hot)
    precisions = Precisions(field_jitter_v_per_m=0.125)
    options = CalibrationOptions(precisions=precisions, method_is_free=True)
    calibration = Calibration.start(replace(SETUP, options=options))
    assert (calibration.status, calibration.request.tolerance) == ("measuring", None)
    assert "no more tolerant protocol" in calibration.remarks[0]


def test_the_measurements_of_a_cancelled_run_stay_usable(first):
    lab = SimulatedLab(RIG, 4)
    log = [(each, lab.measure(each)) for each in first.experiments[:-1]]
    again = Calibration.start(SETUP, start_from=first.cancelled(log))
    assert {each.kind for each in again.experiments} == {"hold"}
    assert again.history[0].predicted_hot_quanta < first.history[0].predicted_hot_quanta / 20


@pytest.mark.parametrize("seed", range(6))
def test_no_static_reading_crashes_a_round(first, seed):
    random, lab = np.random.default_rng(seed), SimulatedLab(RIG, 5)
    spoilers = {
        "x_um": lambda x: x * random.choice([1, 0.1, 30]) + random.choice([0, 40, -900], 2),
        "z_um": lambda z: z + random.uniform(-19, 19, 2),
        "axial_modes_mhz": lambda f: f * random.uniform(0.05, 20, 2),
        "radial_modes_mhz": lambda f: f * random.uniform(0.01, 4, 4),
    }
    field = list(spoilers)[seed % 4]
    results = [
        Result(each.id)
        if isinstance(each, Probe)
        else changed(lab, each, field, spoilers[field] if seed < 4 or n % 2 else np.array)
        for n, each in enumerate(first.experiments)
    ]
    after = first.after(results)
    assert after.outliers or "do not fit" in after.reason
    assert after.findings()


def test_a_probe_that_shows_fewer_poles_names_the_vacuum(first):
    lab = SimulatedLab(with_hardware(line=[150]), 2)
    probed = [lab.measure(e) if isinstance(e, Probe) else Result(e.id) for e in first.experiments]
    assert "fewer poles than were declared" in first.after(probed).reason


def swapped(lab, hold, one="Q13", other="Q15"):
    order, places = np.arange(16), [hoa2().driven.index(name) for name in (one, other)]
    order[places] = places[::-1]
    return lab.measure(replace(hold, codes=hold.codes[order]))


def changed(lab, experiment, field, change):
    result = lab.measure(experiment)
    return replace(result, **{field: change(np.array(getattr(result, field)))})


@pytest.mark.parametrize(
    ("slip", "cause"),
    [
        (swapped, "Q13 and Q15 are swapped"),
        (
            partial(changed, field="axial_modes_mhz", change=lambda f: 2 * np.pi * f),
            "angular",
        ),
        (partial(changed, field="x_um", change=np.flip), "wrong order"),
        (lambda _, hold: Result(hold.id, lost=True), "The ions were lost"),
    ],
)
def test_a_slip_is_named_and_not_fitted(first, slip, cause):
    lab = SimulatedLab(RIG, 2)
    results = [slip(lab, e) if isinstance(e, Hold) else lab.measure(e) for e in first.experiments]
    failed = first.after(results)
    assert (failed.status, failed.experiments) == ("failed", ())
    assert cause in failed.reason


def test_a_bad_trace_is_asked_for_again_and_a_second_one_is_named(first):
    lab = SimulatedLab(RIG, 2)

    def measure(experiment):
        if getattr(experiment, "electrode", "") == "Q17":
            return changed(lab, experiment, "time_us", lambda time: 1000 * time)
        return lab.measure(experiment)

    second = first.after(map(measure, first.experiments))
    assert (second.outliers, second.experiments[0].electrode) == (("probe-5",), "Q17")
    failed = second.after(map(measure, second.experiments))
    assert (failed.status, failed.has_waveform) == ("failed", False)
    assert "Q17 was not that of its filter" in failed.reason


def test_too_few_measurements_fail_with_the_limiting_term(first):
    options = CalibrationOptions(max_measurements=4, without=["probes", "transverse_positions"])
    lab, asked = SimulatedLab(RIG, 3, options), []

    def measure(experiment):
        asked.append(experiment.kind)
        return lab.measure(experiment)

    failed = electrodes.calibrate(replace(SETUP, options=options), measure)
    assert (failed.status, "probe" in asked, len(asked) <= 4) == ("failed", False, True)
    assert "still unknown" in failed.reason
    assert failed.waveform().codes.shape[1] == 16


def test_a_round_needs_one_result_for_each_experiment(first):
    skipped = [Result(each.id) for each in first.experiments]
    for results in (skipped[1:], [*skipped, skipped[0]]):
        with pytest.raises(DesignError, match="one for each"):
            first.after(results)
    after = first.after(skipped)
    assert (after.status, after.measurements, after.experiments[0].kind) == ("measuring", 0, "hold")


@pytest.mark.parametrize(
    ("kind", "fields", "message"),
    [
        ("hold", {"axial_modes_mhz": [450, 470]}, "Are they in MHz"),
        ("hold", {"x_um": [-3e-5, 3e-5]}, "Are these in um"),
        ("hold", {"z_um": [68, 68]}, "from the rf null"),
        ("hold", {"radial_modes_mhz": [4, 4]}, "give 4 numbers"),
        ("hold", {"hot_quanta": 1}, "'hold' has"),
        ("hold", {"x_um": [-9, 9], "rms": {"x_um": [1, 1, 1]}}, "name and shape"),
        ("hold", {"x_um": [-9, 9], "rms": {"y_um": [1, 1]}}, "name and shape"),
        ("play", {"hot_quanta": 1, "rms": {"hot_quanta": 0}}, "positive"),
        ("play", {"hot_quanta": -3}, "from 0 on"),
        ("play", {"hot_quanta": np.nan}, "finite"),
        ("play", {"hot_quanta": 1, "lost": True}, "no readings"),
        ("probe", {"time_us": range(99)}, "Give both"),
        ("probe", {"time_us": range(99), "response": [1] * 99}, "never changes"),
        ("probe", {"time_us": range(99, 0, -1), "response": range(99)}, "must rise"),
    ],
)
def test_an_impossible_result_is_refused(kind, fields, message):
    with pytest.raises(DesignError, match=message):
        check_result(kind, Result("any", **fields), 45)


def test_any_reading_may_be_missing_or_have_its_own_error_bar(first):
    lab = SimulatedLab(RIG, 4)
    results = {each.id: lab.measure(each) for each in first.experiments}
    whole, other = results["hold-2"], results["hold-3"]
    results["hold-2"] = replace(
        whole,
        x_um=[None, whole.x_um[1]],
        axial_modes_mhz=[max(whole.axial_modes_mhz), None],
        radial_modes_mhz=[None, *whole.radial_modes_mhz[:0:-1]],
    )
    # The hot ion's position is 30 of the default error bars off, and one and a half of its own.
    results["hold-3"] = replace(other, x_um=np.add(other.x_um, [3, 0]), rms={"x_um": [2, None]})
    after = first.after(results.values())
    assert (after.status, after.outliers) == ("measuring", ())
    missing = [n for n, value in enumerate(after.residuals["hold-2"]) if value is None]
    assert missing == [0, 7, 11]
    assert np.nanmax(np.abs(np.array(after.residuals["hold-2"], float))) < 4
    assert after.residuals["hold-3"][0] == pytest.approx(1.5, abs=0.3)


def test_an_error_bar_finer_than_the_model_does_not_fail_a_round(first):
    results = list(map(SimulatedLab(RIG, 1).measure, first.experiments))
    fine = {"x_um": [1e-9, 1e-9], "axial_modes_mhz": [1e-9, 1e-9]}
    results[-1] = replace(results[-1], rms=fine)
    assert first.after(results).status == "measuring"


def test_the_posterior_can_be_rebuilt_from_the_log_alone(first):
    lab = SimulatedLab(RIG, 4)
    second = first.after(map(lab.measure, first.experiments))
    third = second.after(map(lab.measure, second.experiments))
    for kept, rebuilt in zip(third.findings(), first.with_log(third.log).findings(), strict=True):
        assert rebuilt.value == pytest.approx(kept.value, abs=0.3 * kept.rms)


def test_a_calibration_goes_on_from_its_bytes_as_if_it_had_not_stopped(first):
    results = list(map(SimulatedLab(RIG, 4).measure, first.experiments))
    direct, reopened = (
        first.after(results),
        Calibration.from_bytes(SETUP, first.to_bytes()).after(results),
    )
    assert direct.history == reopened.history
    assert [e.codes.tolist() for e in direct.experiments] == [
        e.codes.tolist() for e in reopened.experiments
    ]


def test_a_weaker_well_that_cannot_be_met_does_not_keep_the_lab_waiting(first, monkeypatch):
    state, real, wells, work = first._state, candidates.find_candidate, [], []

    def endless_after_the_first(rig, request, *others, **named):
        wells.append(request.beta_max_n_per_m3)
        with limited(26e9):  # as a whole search has it
            while len(wells) > 1:
                spend(1e9)
                work.append(1e9)
        return real(rig, request, *others, **named)

    monkeypatch.setattr(candidates, "find_candidate", endless_after_the_first)
    almost_described = replace(state.prior, root=state.prior.root / 10)
    found = candidates.redesigned(
        SETUP, state.candidate, almost_described, np.random.default_rng(0)
    )
    assert found.protocol.constraints.beta_max_n_per_m3 == wells[0] > wells[1]
    assert 0 < sum(work) <= 5e9


@pytest.mark.parametrize(
    ("obstacle", "field"), [(None, 0.6), ("refusal", 0.5), ("work", 0.5), ("heat", 0.5)]
)
def test_a_tolerated_field_gets_a_margin_for_drift_if_that_is_easy(
    first, monkeypatch, obstacle, field
):
    state, real = first._state, candidates.find_candidate

    def search(rig, request, ends, *_, smooth):
        """The default method stands in, because it is quick."""
        asked = request.tolerance.stray_field_v_per_m
        if asked > 0.5 and obstacle == "refusal":
            raise DesignError("tolerate", "it is out of reach.")
        spend(1e10 * (asked > 0.5 and obstacle == "work"))
        found = real(rig, replace(request, method="exact", tolerate=None), ends, silent, smooth)
        fields.append(asked)
        if obstacle == "heat":
            return replace(found, verdict=replace(found.verdict, hot_heating_quanta=0.07))
        return found

    fields = []
    monkeypatch.setattr(candidates, "find_candidate", search)
    monkeypatch.setattr(candidates, "search_without_advice", search)
    setup = replace(SETUP, request=CoolingRequest(method="tolerant", tolerate=Tolerance(0.5)))
    described = replace(state.prior, root=state.prior.root / 1000)
    candidates.redesigned(setup, state.candidate, described, np.random.default_rng(0))
    assert fields[-1] == pytest.approx(field)
