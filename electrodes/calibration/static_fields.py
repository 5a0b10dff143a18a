"""Axial fields that constant voltages add to a whole program.

They serve a waveform that is to tolerate a field in two ways. Its trials teach only how it does
near the lab's present field, so they are also made with the tolerated field added. And when the
lab's field has drifted, cancelling that keeps the tolerance and all that the trials have taught.
"""

import numpy as np

from dxcore.units import V_PER_M
from electrodes.calibration.model import Lab, LabModel
from electrodes.calibration.prediction import under_errors
from electrodes.errors.ensembles import STRAY_FIELD
from electrodes.hardware.programs import Program
from electrodes.motion.verdict import played_quanta

_UNEVEN = 0.3  # An added field may vary by this share along the ions' way.
_REACH, _FIELDS = 5.0, 31  # So many fields are played, up to so many times the tolerated one.


def with_field(model: LabModel, program: Program, field_v_per_m: float) -> Program | None:
    """The program with constant voltages that add an axial field; None if they overstep a limit.

    Each changed channel brings the unknown weights of its bits, so the furthest ones are preferred.
    """
    hardware, (left, right) = model.rig.hardware, model.player.positions_um
    along = np.linspace(left, right, 8).reshape(-1, 2)
    slopes = model.rig.matrices(along, ((1, 0, 0),))[0].reshape(along.size, -1)
    per_code = -slopes * hardware.volts_per_code / V_PER_M
    strengths = np.linalg.norm(per_code, axis=0)
    for weakest in (0.5, 1.0):
        used = strengths <= np.quantile(strengths, weakest)
        steps = np.rint(np.linalg.pinv(per_code * used, 0.1).sum(axis=1) * field_v_per_m)
        if np.std(fields := per_code @ steps / field_v_per_m) < _UNEVEN * np.mean(fields):
            shifted = program.fitted_to(program.render() + steps).quantise()
            return shifted if shifted.keeps_limits(hardware) else None
    return None


def recentred(lab: Lab, program: Program, tolerated_v_per_m: float) -> Program | None:
    """The program with the field under which it best keeps its tolerance, if that helps much."""
    fields = tolerated_v_per_m * np.linspace(-_REACH, _REACH, _FIELDS)
    played = played_quanta(under_errors(lab, program, [{STRAY_FIELD: each} for each in fields]))
    logs = np.log(np.clip(np.nan_to_num(played, nan=np.inf), 1e-9, 1e9))
    centres = tolerated_v_per_m * np.linspace(1 - _REACH, _REACH - 1, 4 * _FIELDS + 1)
    windows = centres[:, None] + tolerated_v_per_m * np.linspace(-1, 1, 9)
    means = np.exp(np.interp(windows, fields, logs)).mean(axis=1)
    if means.min() > means[len(means) // 2] / 2:
        return None
    return with_field(lab.model, program, float(centres[np.argmin(means)]))
