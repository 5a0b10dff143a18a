"""The bursts with which the ions measure the lines."""

import numpy as np

from electrodes.calibration.line_design import _KICKS, _Bursts
from electrodes.calibration.trials import observe_trial


def test_a_burst_is_chosen_for_no_signal_that_it_does_not_give(first):
    """Its derivatives are scaled up from those of weak bursts, which not every error allows."""
    model, state = first._model, first._state
    lab, rms = model.at(state.prior.mean), model.prior().rms
    codes = state.candidate.program.codes[0].astype(float)
    channel = np.argmin(np.abs(codes))
    codes[channel] = 0  # Every bit changes at this code.
    bursts = _Bursts(lab, codes)
    amplitudes = 100 / bursts.room * (np.arange(len(bursts.room)) == channel)
    played = observe_trial(lab, bursts.program(amplitudes).quantise(), 0.0).slopes()[_KICKS] * rms
    assumed = np.tensordot(amplitudes, bursts.slopes, 1) * rms
    assert np.linalg.norm(assumed) > np.linalg.norm(played) / 2
    for name, place in model.places.items():
        assert np.linalg.norm(assumed[:, place]) <= 2 * np.linalg.norm(played[:, place]), name
