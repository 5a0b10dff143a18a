"""Tell measurements that no plausible lab gives, and name the likeliest mistake behind them."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from dxcore.units import Floats
from electrodes.calibration.crystals import Crystals
from electrodes.calibration.fit import Fit
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.log import Data, Log
from electrodes.calibration.measurements import OUTLIER, WILD
from electrodes.calibration.model import Lab, LabModel
from electrodes.calibration.probes import Probe
from electrodes.calibration.statics import (
    CAMERA_ORIGIN,
    CAMERA_SCALE,
    Hold,
    StaticMeasurement,
    columns,
    default_rms,
)

_MOST_LOST = 3
_MOST_WILD = 0.15  # At most this share of the readings may be wild.
_UNHELD = 0.3  # A reading counts as this share of a wild one if the model loses an ion there.
_IMPLAUSIBLE = 12.0  # This prior chi^2 for each reading means errors five times as large as stated.
_EXPLAINS = 0.2  # A mistake is named if it leaves less than this share of the misfit.

_MISFIT = "The measurements do not fit the model."
_GENERAL = (
    "Check that the request describes this lab's trap, wiring, gains and rf, and the units of the "
    "results. If the lab is that far off, widen `priors` or `precisions`."
)


def unexplained(model: LabModel, prior: Gaussian, log: Log, data: Data, fit: Fit) -> str | None:
    """Why the measurements cannot be used, if they cannot."""
    unusable = [each for each, _ in log if isinstance(each, Probe) and each.id in data.unusable]
    probed = {each.channel for each, _ in log if isinstance(each, Probe)}
    affected = len({each.channel for each in unusable})
    if affected > max(1, len(probed) / 2):
        return (
            "The step responses of most lines were not those of their filters in the request. "
            f"{data.unusable[unusable[0].id]}"
        )
    for first, second in itertools.combinations(unusable, 2):
        if first.channel == second.channel:
            return (
                f"Twice the step response of {model.rig.hardware.channels[first.channel].name} was "
                f"not that of its filter in the request. {data.unusable[second.id]}"
            )
    lost = [result.lost for each, result in log if isinstance(each, Hold)]
    if sum(lost) >= _MOST_LOST and 2 * sum(lost) > len(lost):
        return (
            f"The ions were lost in {sum(lost)} of {len(lost)} static measurements in which every "
            f"plausible lab keeps them. The likeliest cause is a swapped or dead wire. {_GENERAL}"
        )
    if not (holds := [each for each in data.measurements if isinstance(each, StaticMeasurement)]):
        return None
    residuals = np.abs(np.concatenate([fit.residuals[each.id] for each in holds]))
    wild = np.mean(residuals > WILD) + _UNHELD * np.mean(np.isnan(residuals))
    # Positions that run against the axis are taken for a mirrored camera's, if they fit as such.
    along = np.abs(np.concatenate([fit.residuals[h.id][h.slots < 2] for h in holds]))
    if (
        holds[0].camera.direction != model.rig.basis.frame.direction
        and np.mean(along > OUTLIER) > _MOST_WILD
    ):
        return f"{_MISFIT} The likeliest cause: the ions are named in the wrong order."
    if wild < _MOST_WILD and fit.prior_chi2 < _IMPLAUSIBLE * len(residuals) + model.size:
        return None
    described = model.at(prior.mean)
    mistake = _wrong_unit(described, holds) or _wrong_wire(described, prior, holds)
    cause = (
        f"The likeliest cause: {mistake}." if mistake else f"No one mistake explains it. {_GENERAL}"
    )
    return f"{_MISFIT} {cause}"


def _wrong_unit(described: Lab, holds: list[StaticMeasurement]) -> str | None:
    codes, readings, near = columns(holds)
    expected = Crystals.at_rest(described.model.rig, described.conditions, codes, near)
    ratios = (readings / expected.quick_readings()).T
    for name, ratio in (("axial_modes_mhz", ratios[6:8]), ("radial_modes_mhz", ratios[8:])):
        if not 0.7 < (factor := _median(ratio)) < 1.4:
            angular = ", as angular frequencies are" * bool(abs(factor / math.tau - 1) < 0.2)
            return f"{name} is in a wrong unit; it is {factor:.3g} times the model's{angular}"
    factor = _median(np.diff(readings[:, :2]) / np.diff(near))
    if not 0.8 < factor < 1.25:
        return f"x_um is in a wrong unit; the ions' distances are {factor:.3g} times those expected"
    return None


def _wrong_wire(described: Lab, prior: Gaussian, holds: list[StaticMeasurement]) -> str | None:
    """Where the ions were seen, no force acts on them. Which other wiring would make that so?"""
    low, high = described.model.rig.basis.x_um[[0, -1]]
    if not (holds := [e for e in holds if all(low < x < high for x in e.readings[:2])]):
        return None
    codes, readings, _ = columns(holds)
    model, seen = described.model, np.isfinite(readings[:, :6])
    places = np.nan_to_num(readings[:, :6]).reshape(-1, 3, 2).swapaxes(1, 2)
    crystals = Crystals(model.rig, described.conditions, codes, places)
    blur_um = np.where(seen, default_rms(model.options)[:6], 1.0)[:, [0, 2, 4, 1, 3, 5]]
    spread = np.hstack(
        [
            (crystals.stiffness[..., ::3].sum(axis=2) * CAMERA_ORIGIN.rms).reshape(-1, 1),
            (crystals.stiffness[..., ::3] @ places[..., :1] * CAMERA_SCALE.rms).reshape(-1, 1),
            described.derivatives(crystals.change_of_forces) @ prior.root,
            block_diag(*(crystals.stiffness * blur_um[:, None])),
        ]
    )
    if not np.isfinite(spread).all():
        return None
    whiten = np.linalg.inv(np.linalg.cholesky(spread @ spread.T))

    def misfit(volts: Floats) -> float:
        more = np.einsum("hrc,hc->hr", crystals.force_per_volt, volts - crystals.volts)
        return float(np.sum((whiten @ (crystals.forces + more).ravel()) ** 2))

    names = [channel.name for channel in model.rig.hardware.channels]
    mistakes = {mistake: misfit(volts) for mistake, volts in _miswirings(names, crystals.volts)}
    best = min(mistakes, key=lambda mistake: mistakes[mistake])
    return best if mistakes[best] < _EXPLAINS * misfit(crystals.volts) else None


def _miswirings(names: list[str], volts: Floats) -> Iterator[tuple[str, Floats]]:
    """Each with the voltages [measurement, channel] that the electrodes would really have had."""
    for one, other in itertools.combinations(range(len(names)), 2):
        order = np.arange(len(names))
        order[[one, other]] = other, one
        yield f"the wires of {names[one]} and {names[other]} are swapped", volts[:, order]
    for name, unit in zip(names, np.eye(len(names)), strict=True):
        yield f"{name} is dead or grounded", volts * (1 - unit)
        yield f"{name} is inverted", volts * (1 - 2 * unit)


def _median(values: Floats) -> float:
    """1 if there is none."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else 1.0
