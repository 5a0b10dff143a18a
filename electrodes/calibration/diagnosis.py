"""Tell measurements that no plausible lab gives, and name the likeliest slip behind them."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from dxcore.units import Floats
from electrodes.calibration.crystals import Crystals
from electrodes.calibration.fit import Fit
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.model import Lab, LabModel
from electrodes.calibration.statics import Data, HoldData

_MOST_LOST = 3
_WILD, _MOST_WILD = 10.0, 0.15  # precisions, and the share of the readings that may be beyond
_UNHELD = 0.3  # the weight there of a hold that the model loses, as a marginal one may be
_IMPLAUSIBLE = 12.0  # in the prior's chi^2 for each reading: errors five times as large as stated
_EXPLAINS = 0.2  # a slip must leave less than this share of the misfit
_GENERAL = (
    "Check that the request describes this lab's trap, wiring, gains and rf, and the units of the "
    "results. If the lab is that far off, widen `priors` or `precisions`."
)


def unexplained(model: LabModel, prior: Gaussian, data: Data, fit: Fit) -> str | None:
    """Why the measurements cannot be used, if they cannot."""
    described = model.at(prior.mean)
    for channel in data.unfit_probes:
        if data.unfit_probes.count(channel) > 1:
            return (
                f"Twice the step response of {model.rig.hardware.channels[channel].name} was not "
                "that of its filter in the request. The likeliest cause is another filter on that "
                "line, or times that are not in us."
            )
    lost = sum(hold.lost for hold in data.holds)
    if lost >= _MOST_LOST and 2 * lost > len(data.holds):
        return (
            f"The ions were lost in {lost} of {len(data.holds)} holds that every plausible lab "
            f"should keep them in. The likeliest cause is a swapped or dead wire. {_GENERAL}"
        )
    measured = np.isfinite([hold.readings for hold in data.holds])
    if not measured.any():
        return None
    residuals = np.abs(fit.hold_residuals[measured])
    wild = np.mean(residuals > _WILD) + _UNHELD * np.mean(np.isnan(residuals))
    deviates = prior.deviates(fit.belief.mean)
    if wild < _MOST_WILD and deviates @ deviates < _IMPLAUSIBLE * measured.sum() + len(deviates):
        return None
    holds = [hold for hold, has in zip(data.holds, measured, strict=True) if has.any()]
    slip = _wrong_unit(described, holds) or _wrong_wire(described, prior, holds)
    cause = f"The likeliest cause: {slip}." if slip else f"No single slip explains them. {_GENERAL}"
    return f"The measurements do not fit the model. {cause}"


def _wrong_unit(described: Lab, holds: list[HoldData]) -> str | None:
    codes, readings, near = _columns(holds)
    expected = Crystals.at_rest(described.model.rig, described.conditions, codes, near)
    ratios = (readings / expected.quick_readings()).T
    for name, ratio in (("axial_modes_mhz", ratios[6:8]), ("radial_modes_mhz", ratios[8:])):
        if not 0.7 < (factor := _median(ratio)) < 1.4:
            angular = ", as angular frequencies are" * bool(abs(factor / math.tau - 1) < 0.2)
            return f"{name} is in a wrong unit; it is {factor:.3g} times too large{angular}"
    factor = _median(np.diff(readings[:, :2]) / np.diff(near))
    if factor < 0:
        return "the ions are named in the wrong order, or x runs the other way"
    if not 0.8 < factor < 1.25:
        return f"x_um is in a wrong unit; the ions' distances are {factor:.3g} times those expected"
    return None


def _wrong_wire(described: Lab, prior: Gaussian, holds: list[HoldData]) -> str | None:
    """Where the ions were seen, no force acts on them. Which other wiring would make that so?"""
    codes, readings, _ = _columns([h for h in holds if np.isfinite(h.readings[:2]).all()])
    if not len(codes):
        return None
    model, seen = described.model, np.isfinite(readings[:, :6])
    places = np.nan_to_num(readings[:, :6]).reshape(-1, 3, 2).swapaxes(1, 2)
    crystals = Crystals(model.rig, described.conditions, codes, places)
    blur_um = np.where(seen, model.hold_noise[:6], 1.0)[:, [0, 2, 4, 1, 3, 5]]
    spread = np.hstack(
        [
            described.derivatives(crystals.change_of_forces) @ prior.root,
            block_diag(*(crystals.stiffness * blur_um[:, None])),
        ]
    )
    if not np.isfinite(spread).all():  # an ion was seen beyond the basis
        return None
    whiten = np.linalg.inv(np.linalg.cholesky(spread @ spread.T))

    def misfit(volts: Floats) -> float:
        more = np.einsum("hrc,hc->hr", crystals.force_per_volt, volts - crystals.volts)
        return float(np.sum((whiten @ (crystals.forces + more).ravel()) ** 2))

    names = [channel.name for channel in model.rig.hardware.channels]
    slips = {slip: misfit(volts) for slip, volts in _slips(names, crystals.volts)}
    best = min(slips, key=lambda slip: slips[slip])
    return best if slips[best] < _EXPLAINS * misfit(crystals.volts) else None


def _slips(names: list[str], volts: Floats) -> Iterator[tuple[str, Floats]]:
    """Each with the voltages [hold, channel] that the electrodes would really have had."""
    for one, other in itertools.combinations(range(len(names)), 2):
        order = np.arange(len(names))
        order[[one, other]] = other, one
        yield f"the wires of {names[one]} and {names[other]} are swapped", volts[:, order]
    for name, unit in zip(names, np.eye(len(names)), strict=True):
        yield f"{name} is dead or grounded", volts * (1 - unit)
        yield f"{name} is inverted", volts * (1 - 2 * unit)


def _columns(holds: list[HoldData]) -> Iterator[np.ndarray]:
    for name, width in (("codes", None), ("readings", 12), ("near_um", 2)):
        column = np.array([getattr(hold, name) for hold in holds])
        yield column.reshape(-1, width) if width else column


def _median(values: Floats) -> float:
    """1 if there is none."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) else 1.0
