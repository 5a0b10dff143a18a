"""Radial motion, which no trial of a calibration sees."""

from dataclasses import replace

import numpy as np
import pytest

from dxcore.progress import silent
from electrodes.calibration import waveform_trials
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.prediction import RADIAL_MOTION, predict, with_worst_radial
from electrodes.calibration.rounds import Round
from electrodes.calibration.state import CalibrationFailedError
from tests.support.calibration import SETUP


@pytest.mark.parametrize(("rms", "least", "most"), [(1e-4, 1, 2), (0.01, 4, 20)])
def test_a_resonance_counts_if_a_plausible_lab_has_it(first, rms, least, most):
    """With 8% more rf, the radial modes lie 2% below the DAC's update rate."""
    model, state = first._model, first._state
    along_rf = np.eye(model.size)[:, model.places["rf_amplitude_error"]]
    posterior = Gaussian(state.prior.mean + 0.08 * along_rf[:, 0], rms * along_rf)
    likeliest = predict(model, posterior, state.candidate.program)
    worst = with_worst_radial(model, posterior, likeliest)
    assert least < worst.parts[RADIAL_MOTION] / likeliest.parts[RADIAL_MOTION] < most
    assert worst.mean == likeliest.mean
    assert worst.total > likeliest.total


def test_a_plausible_lab_that_loses_an_ion_is_named_as_the_reason(run):
    now = Round(SETUP, run[1]._state, silent)
    model, known = now.model, now.state.posterior
    unstable = Gaussian(known.mean, 2 * np.eye(model.size)[:, model.places["rf_amplitude_error"]])
    worst = with_worst_radial(model, unstable, predict(model, known, now.state.candidate.program))
    assert worst.total == np.inf
    assert "loses an ion in a lab that fits" in str(waveform_trials._failure(now, "", worst))


def test_cold_readings_do_not_confirm_codes_that_may_excite_a_radial_mode(run, monkeypatch):
    def resonant(model, posterior, prediction):
        return replace(prediction, parts=prediction.parts | {RADIAL_MOTION: 0.5})

    monkeypatch.setattr(waveform_trials, "with_worst_radial", resonant)
    now = Round(SETUP, replace(run[1]._state, status="measuring"), silent)
    with pytest.raises(CalibrationFailedError, match=r"radial motion, with 0\.5.*dac\.period_ns"):
        waveform_trials.ask_or_end(now)
