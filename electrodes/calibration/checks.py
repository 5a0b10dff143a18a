"""Refuse a result that no lab can have measured, while it can still be corrected."""

import numpy as np

from dxcore import DesignError
from electrodes.calibration.measurements import HOLD_FIELDS, PLAY_FIELDS, Result

FIELDS_OF = {"probe": ("time_us", "response"), "hold": tuple(HOLD_FIELDS), "play": PLAY_FIELDS}

_FEWEST_POINTS, _MOST_POINTS = 50, 50_000
_CLOSEST_UM, _FARTHEST_UM, _MOST_ACROSS_UM = 0.5, 5000.0, 20.0
_SLOWEST_MHZ = 0.005
_LEAST_QUANTA = -0.5  # a thermometer's noise can take a reading a little below zero


def check_result(kind: str, result: Result, rf_frequency_mhz: float) -> None:
    """Raises `DesignError` unless an experiment of this kind could have given `result`."""
    given = {
        name: np.asarray(value, float)
        for fields in FIELDS_OF.values()
        for name in fields
        if (value := getattr(result, name)) is not None
    }
    for name, values in given.items():
        if name not in FIELDS_OF[kind]:
            raise DesignError(name, f"a {kind} has {', '.join(FIELDS_OF[kind])}, and not this.")
        if not np.isfinite(values).all():
            raise DesignError(name, "it must be finite. Leave out what was not measured.")
        if name in HOLD_FIELDS and values.shape != (HOLD_FIELDS[name],):
            raise DesignError(name, f"give {HOLD_FIELDS[name]} numbers, not {values.size}.")
        if name in PLAY_FIELDS and (values.ndim or values < _LEAST_QUANTA):
            raise DesignError(name, f"give one number of quanta from 0 on, not {values}.")
        if (
            "modes" in name
            and not _SLOWEST_MHZ < values.min() <= values.max() < rf_frequency_mhz / 2
        ):
            raise DesignError(
                name,
                f"a mode lies between {_SLOWEST_MHZ:g} MHz and half the rf frequency, and "
                f"{values.tolist()} do not. Are they in MHz?",
            )
        if name == "x_um" and not _CLOSEST_UM < abs(values[1] - values[0]) < _FARTHEST_UM:
            raise DesignError(name, f"no two ions rest at {values.tolist()}. Are these in um?")
        if name in ("y_um", "z_um") and np.abs(values).max() > _MOST_ACROSS_UM:
            raise DesignError(
                name, f"{values.tolist()} is too far off the axis. Give um from the rf null."
            )
    if result.lost and (given or kind == "probe"):
        raise DesignError("lost", "only a hold or a play loses ions, and then has no readings.")
    if kind == "probe" and given:
        _check_trace(given.get("time_us", np.empty(0)), given.get("response", np.empty(0)))


def _check_trace(time: np.ndarray, response: np.ndarray) -> None:
    if time.shape != response.shape or time.ndim != 1:
        raise DesignError(
            "response", f"it has {response.size} numbers and time_us has {time.size}. Give both."
        )
    if not _FEWEST_POINTS <= len(time) <= _MOST_POINTS:
        raise DesignError(
            "time_us", f"give {_FEWEST_POINTS} to {_MOST_POINTS} points, not {len(time)}."
        )
    if (np.diff(time) <= 0).any():
        raise DesignError("time_us", "the times must rise.")
    if not np.ptp(response):
        raise DesignError("response", "it never changes. Is the probe on this line?")
