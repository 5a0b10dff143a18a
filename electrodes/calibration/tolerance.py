"""When the axial field's jitter or drift calls for a more tolerant protocol."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dxcore import Tolerance
from electrodes.calibration.model import CalibrationSetup
from electrodes.calibration.prediction import (
    FLOOR,
    Prediction,
)

_LONGER = 0.3  # A more tolerant protocol lasts at least this share longer, and gathers heat.
_CLEARLY_BETTER = 0.85  # Only below this share of the present result is it worth a new start.
_NARROWER = 0.7  # A tolerance that cannot be kept is reduced in steps to this share.
_NARROWEST_V_PER_M = 0.01

NOT_WIDENED = "The axial field's changes matter, but no more tolerant protocol would do better."


def with_tolerance(setup: CalibrationSetup, tolerance: Tolerance | None) -> CalibrationSetup:
    if tolerance is None:
        return setup
    return replace(setup, request=replace(setup.request, method="tolerant", tolerate=tolerance))


def more_tolerant(
    setup: CalibrationSetup, prediction: Prediction, drift_v_per_m: float = 0.0
) -> tuple[Tolerance, str] | None:
    """A wider tolerance and the reason for it, if the field's changes limit the predicted result
    and the request leaves the protocol open.
    """
    request, jitter = setup.request, setup.options.precisions.field_jitter_v_per_m
    rms, given = math.hypot(jitter, drift_v_per_m), request.tolerance or Tolerance(0.0)
    quanta, wanted = _field_quanta(prediction, rms), float(f"{4 * rms:.1g}")
    is_open = not request.duration_us and (request.tolerance or setup.options.method_is_free)
    floor = prediction.parts[FLOOR]
    limits = quanta > max((request.target_quanta - floor) / 2, _LONGER * floor)
    if not (is_open and limits and 50 > wanted > 1.5 * given.stray_field_v_per_m):
        return None
    return replace(given, stray_field_v_per_m=wanted), (
        f"The axial field changes by {rms:.2g} V/m (rms) between measurements, which alone would "
        f"leave {quanta:.2g} quanta. So the protocol was made to tolerate {wanted:g} V/m."
    )


def less_tolerant(
    requested: CalibrationSetup,
    chosen: Tolerance | None,
    prediction: Prediction,
    quanta_under: Callable[[Tolerance], float],
) -> tuple[Tolerance, str] | None:
    """A narrower tolerance that the codes keep and the reason for it, if only the field that the
    calibration has `chosen` makes them miss the target. It is never narrower than the request's.
    """
    request, jitter = requested.request, requested.options.precisions.field_jitter_v_per_m
    if not (chosen and prediction.total < request.target_quanta <= prediction.tolerated):
        return None
    asked = (request.tolerance or Tolerance(0.0)).stray_field_v_per_m
    field, least = chosen.stray_field_v_per_m, max(asked, jitter, _NARROWEST_V_PER_M)
    while field > least:
        field = max(least, float(f"{_NARROWER * field:.2g}"))
        narrower = replace(chosen, stray_field_v_per_m=field)
        if quanta_under(narrower) < request.target_quanta:
            return narrower, (
                f"The codes miss the target in a field of {chosen.stray_field_v_per_m:g} V/m, "
                "which the request does not ask them to tolerate. So that tolerance was reduced "
                f"to {field:g} V/m."
            )
    return None


def is_better_in_the_field(
    setup: CalibrationSetup, wider: Prediction, present: Prediction, drift_v_per_m: float
) -> bool:
    """Whether the more tolerant protocol saves more quanta than it gathers as heat."""
    rms = math.hypot(setup.options.precisions.field_jitter_v_per_m, drift_v_per_m)
    after, before = (each.parts[FLOOR] + _field_quanta(each, rms) for each in (wider, present))
    return after < _CLEARLY_BETTER * before


def _field_quanta(prediction: Prediction, rms_v_per_m: float) -> float:
    # The axial field is the first of the errors.
    return float(np.sum((rms_v_per_m * prediction.slopes[:, 0]) ** 2))
