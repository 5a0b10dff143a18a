"""The lab's errors, given the measurements: the likeliest vector and its uncertainty.

Holds and probes are nearly linear in the errors, and give a normal distribution. A play's final
amplitudes are nearly linear too, but a temperature is their square and has no phase. So each
Gauss-Newton step solves that part from many starts, within what the others leave open.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from dxcore.units import Flags, Floats
from electrodes.calibration import probes
from electrodes.calibration.crystals import Crystals
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.measurements import HOLD_FIELDS
from electrodes.calibration.model import Lab, LabModel
from electrodes.calibration.statics import Data
from electrodes.calibration.trials import Temperatures, misfit_cost, standardised
from electrodes.conditions import Conditions

OUTLIER = 5.0  # standard deviations

_GAPS = np.diff(np.eye(12), axis=0)[[6, 8, 9, 10]]
_ALIKE = block_diag(*(np.full((count, count), 1 / count) for count in HOLD_FIELDS.values()))
_APART = 3.0  # standard deviations
_ITERATIONS = 12
_SETTLED = 1.0  # in chi^2: a gain below this is not worth another linearisation
_AGREES, _SCOUTS, _RESTARTS = 1.8, 16, 2
_BACKTRACKS = 4
_MOST_OUTLIERS = 0.2  # of the holds' numbers: beyond that they are no outliers, but the rule


@dataclass(frozen=True, eq=False)
class Fit:
    """Residuals are in units of each measurement's precision, and NaN where there is none.

    `hold_residuals` is [hold, 12], of which the `outliers` were left out, and `play_residuals` is
    [play, ion].
    """

    belief: Gaussian
    hold_residuals: Floats
    outliers: Flags
    play_residuals: Floats

    def play_misfit(self, counted: Flags) -> float:
        """About 1 if the `counted` plays agree with the model."""
        residuals = self.play_residuals[counted]
        costs = misfit_cost(residuals[np.isfinite(residuals)])
        return float(costs.mean()) if len(costs) else 0.0

    def residuals(self, data: Data) -> dict[str, list[float | None]]:
        rows = [*self.hold_residuals.tolist(), *self.play_residuals.tolist()]
        return {
            id: [round(value, 2) if math.isfinite(value) else None for value in row]
            for id, row in zip(_ids(data), rows, strict=True)
        }

    def outlying(self, data: Data) -> tuple[str, ...]:
        wild = np.abs(self.play_residuals) > OUTLIER
        flags = np.append(self.outliers.any(axis=1), wild.any(axis=1))
        return tuple(id for id, flag in zip(_ids(data), flags, strict=True) if flag)


def _ids(data: Data) -> list[str]:
    return [hold.id for hold in data.holds] + [play.id for play in data.plays]


def fit(
    model: LabModel,
    prior: Gaussian,
    data: Data,
    before: Gaussian,
    excused: Collection[str],
    seed: int,
) -> Fit:
    """Starts from what was believed `before` the latest measurements, and if the plays then do not
    agree, from the likeliest of many other labs. The `excused` ones have disagreed before.
    """
    random = np.random.default_rng(seed)
    counted = np.array([play.id not in excused for play in data.plays], bool)
    found, step, here = _descend(_Point(model, prior, data, before.mean), before, random)
    if found.play_misfit(counted) < _AGREES:
        return found
    vectors = [*before.draws(random, _SCOUTS), *step.before_plays.draws(random, _SCOUTS)]
    scouts = [_Point(model, prior, replace(data, holds=()), vector) for vector in vectors]
    scouts.sort(
        key=lambda scout: np.nan_to_num(
            np.sum(np.minimum(scout.play_residuals**2, 900)), nan=np.inf
        )
    )
    for scout in scouts[:_RESTARTS]:
        other, _, there = _descend(
            _Point(model, prior, data, scout.lab.vector), found.belief, random
        )
        if step.cost(there) < step.cost(here):
            found, here = other, there
        if found.play_misfit(counted) < _AGREES:
            break
    return found


def _descend(
    here: "_Point", before: Gaussian, random: np.random.Generator
) -> tuple[Fit, "_Step", "_Point"]:
    model, prior, data = here.model, here.prior, here.data
    belief, doubted = before, -1
    for _ in range(_ITERATIONS):
        step = _Step(here, belief, random)
        cost, move = step.cost(here), step.belief.mean - here.lab.vector
        for share in 0.5 ** np.arange(_BACKTRACKS):
            trial = _Point(model, prior, data, here.lab.vector + share * move)
            if (gain := cost - step.cost(trial)) > 0:
                here = trial
                break
        belief = Gaussian(here.lab.vector, step.belief.root)
        if not gain > _SETTLED and (step.doubted == doubted or not step.doubted):
            break
        doubted = step.doubted
    return Fit(belief, step.settled_residuals(here), step.outliers, here.play_residuals), step, here


class _Point:
    """What one vector of errors makes of the data."""

    def __init__(self, model: LabModel, prior: Gaussian, data: Data, vector: Floats) -> None:
        self.model, self.prior, self.data, self.lab = model, prior, data, model.at(vector)
        self.hold_residuals = np.empty((0, 12))
        if data.holds:
            codes, readings, planned = (
                np.array([getattr(hold, name) for hold in data.holds])
                for name in ("codes", "readings", "near_um")
            )
            self.crystals = Crystals.as_seen(
                model.rig, self.lab.conditions, codes, planned, readings[:, :2]
            )
            self.hold_readings = self.crystals.readings()
            self.hold_residuals = (readings - self.hold_readings) / model.hold_noise
        self.plays = [self.lab.play(play.codes, play.initial_quanta) for play in data.plays]
        read, quanta = [play.readings for play in data.plays], [p.quanta for p in self.plays]
        self.play_residuals = standardised(
            np.reshape(read, (-1, 2)), np.reshape(quanta, (-1, 2)), model.options.precisions
        )
        self.probe_residuals = np.concatenate(
            [
                [],
                *(
                    p.rows @ (p.features - probes.features(self.lab.conditions, p.channel))
                    for p in data.probes
                ),
            ]
        )


class _Step:
    """The problem linearised about one point, and its solution."""

    def __init__(self, at: _Point, before: Gaussian, random: np.random.Generator) -> None:
        self.at, prior, lab = at, at.prior, at.lab
        self.known = np.isfinite(at.hold_residuals)
        self.outliers, self.scatter = np.zeros_like(self.known), 1.0
        self.doubted, self._unsure = 0, np.zeros((len(self.known), *_GAPS.shape))
        rows, values = _probe_rows(lab, at.data), at.probe_residuals
        offset = lab.vector - prior.mean
        if self.known.any():
            slopes = lab.derivatives(at.crystals.change_of_readings).reshape(*self.known.shape, -1)
            slopes /= at.model.hold_noise[:, None]
            jitter = (
                slopes[..., at.model.jittering] * at.model.options.precisions.field_jitter_v_per_m
            )
            more = np.concatenate(
                [jitter[:, None], self._ambiguities(slopes, before), self._bending()], axis=1
            )
            self._weigh(
                slopes,
                np.nan_to_num(at.hold_residuals) + slopes @ offset,
                more.swapaxes(1, 2) @ more,
            )
            rows = np.vstack([rows, (self._whitening @ slopes).reshape(-1, rows.shape[1])])
            values = np.append(values, self._whitened(at))
        self.belief = self.before_plays = prior.given(rows, values + rows @ offset)
        self._usable = np.isfinite(at.play_residuals)
        if self._usable.any():
            self.belief = Temperatures(lab, at.data.plays, at.plays, self.belief).solve(random)

    def cost(self, point: _Point) -> float:
        """chi^2 with this step's weights; infinite if a play loses the ions where it did not."""
        prior = self.at.prior
        deviates = prior.deviates(point.lab.vector)
        squares = deviates @ deviates + point.probe_residuals @ point.probe_residuals
        if self.known.any():
            squares += np.sum(self._whitened(point) ** 2)
        total = squares + misfit_cost(point.play_residuals[self._usable]).sum()
        return float(np.nan_to_num(total, nan=np.inf))

    def settled_residuals(self, point: _Point) -> Floats:
        """Those of the holds, but for the gaps whose sign is still in doubt."""
        gaps = self._unsure @ np.nan_to_num(point.hold_residuals)[..., None]
        return np.asarray(point.hold_residuals - (np.linalg.pinv(self._unsure) @ gaps)[..., 0])

    def _whitened(self, point: _Point) -> Floats:
        """A hold that the model loses on the way counts as no better than it was."""
        residuals = np.where(
            np.isnan(point.hold_residuals), self.at.hold_residuals, point.hold_residuals
        )
        residuals = np.where(self.known & ~self.outliers, residuals, 0.0)
        return np.asarray((self._whitening @ residuals[..., None]).ravel())

    def _ambiguities(self, slopes: Floats, before: Gaussian) -> Floats:
        """Noise [hold, pair, 12] on the gaps between neighbouring modes that might swap places.

        Modes are reported by their order. A gap's sign is a guess until the other readings settle
        it, and a wrong guess would be a false minimum.
        """
        noise = self.at.model.hold_noise
        rms = np.linalg.norm(_GAPS * noise @ slopes @ before.root, axis=2)
        gaps = np.nan_to_num(self.at.hold_readings) @ _GAPS.T
        doubted = (gaps < _APART * rms) & (rms > 2 * np.abs(_GAPS) @ noise)
        self.doubted, self._unsure = int(doubted.sum()), doubted[..., None] * _GAPS
        return np.asarray((_APART * rms * doubted)[..., None] * _GAPS / noise)

    def _bending(self) -> Floats:
        """Noise [hold, 12, 12] for what the linear model omits, which fades as the fit closes in.

        It is each residual, times how far the hold is off as a share of its distance or frequency.
        """
        at = self.at
        residuals, model = np.nan_to_num(at.hold_residuals), at.hold_readings
        off = np.abs(residuals) * at.model.hold_noise
        share = np.maximum(
            off[:, :2].max(axis=1) / (model[:, 1] - model[:, 0]),
            off[:, 6:8].max(axis=1) / model[:, 6],
        )
        sizes = np.sqrt(residuals**2 @ _ALIKE) * np.nan_to_num(share)[:, None]
        return np.asarray(sizes[..., None] * np.eye(12))

    def _weigh(self, slopes: Floats, values: Floats, more_noise: Floats) -> None:
        """Leave out, one by one, the numbers that all the others contradict."""
        known, spread = self.known.ravel(), slopes[self.known] @ self.at.prior.root
        covariance = spread @ spread.T + block_diag(*more_noise)[np.ix_(known, known)]
        for _ in range(2):  # the second time with the scatter that the first found
            precision = np.linalg.inv(covariance + self.scatter**2 * np.eye(len(covariance)))
            dropped = np.zeros(len(covariance), bool)
            while True:
                scores = precision @ values[self.known] / np.sqrt(np.diag(precision) + dropped)
                worst = np.argmax(np.abs(scores))
                typical = max(1.0, 1.48 * float(np.median(np.abs(scores[~dropped]))))
                if abs(scores[worst]) < OUTLIER * typical or dropped.mean() > _MOST_OUTLIERS:
                    break
                precision -= np.outer(precision[worst], precision[worst]) / precision[worst, worst]
                dropped[worst] = True
            self.scatter *= typical
            if typical < 1.2:
                break
        self.outliers[self.known] = dropped
        kept = self.known & ~self.outliers
        noise = self.scatter**2 * np.eye(12) + more_noise * kept[:, None] * kept[..., None]
        self._whitening = np.linalg.inv(np.linalg.cholesky(noise)) * kept[:, None]


def _probe_rows(lab: Lab, data: Data) -> Floats:
    if not data.probes:
        return np.empty((0, len(lab.vector)))
    return lab.derivatives(partial(_probe_change, lab.conditions, data))


def _probe_change(own: Conditions, data: Data, other: Conditions) -> Floats:
    ends = np.cumsum([len(probe.rows) for probe in data.probes])
    shares = np.zeros((len(own.chain.filters.lines) + 1, ends[-1]))
    if other.chain.filters is not own.chain.filters:
        for probe, end in zip(data.probes, ends, strict=True):
            moved = probes.features(other, probe.channel) - probes.features(own, probe.channel)
            shares[probe.channel, end - len(probe.rows) : end] = probe.rows @ moved
    return shares
