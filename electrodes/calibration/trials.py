"""Temperatures as evidence: squares of amplitudes, read with a noise that grows with them."""

from collections.abc import Sequence

import numpy as np

from dxcore.units import Floats
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.measurements import HOTTEST_READING
from electrodes.calibration.model import Amplitudes, Lab
from electrodes.calibration.options import Precisions
from electrodes.calibration.statics import PlayData

_FREEDOM = 6.0  # of Student's t: one wild reading then costs about as much as five of 2 sigma
_STARTS, _ITERATIONS = 24, 40
_RIVAL = 8.0  # in chi^2: another minimum this near to the best may still be the true one
_NEGLIGIBLE = 1e-3  # roots of quanta


def stretched(quanta: Floats, precisions: Precisions) -> Floats:
    """The scale on which every reading has a noise of 1."""
    return (
        np.arcsinh(quanta * precisions.quanta_fraction / precisions.quanta)
        / precisions.quanta_fraction
    )


def standardised(readings: Floats, quanta: Floats, precisions: Precisions) -> Floats:
    """A saturated reading agrees with anything that is hotter."""
    shown = np.where(readings >= HOTTEST_READING, np.minimum(quanta, HOTTEST_READING), quanta)
    return stretched(readings, precisions) - stretched(shown, precisions)


def misfit_cost(residuals: Floats) -> Floats:
    return (_FREEDOM + 1) * np.log1p(residuals**2 / _FREEDOM)


class Temperatures:
    """The plays, with their amplitudes taken as linear in the errors about one `lab`."""

    def __init__(
        self, lab: Lab, plays: Sequence[PlayData], found: Sequence[Amplitudes], before: Gaussian
    ) -> None:
        self.before, self.precisions = before, lab.model.options.precisions
        readings = np.array([play.readings for play in plays])
        values, rest = (np.array([getattr(a, name) for a in found]) for name in ("values", "rest"))
        used = np.isfinite(readings + values.sum(axis=2))
        slopes = np.zeros((*values.shape, len(lab.vector)))
        for number in np.flatnonzero(used.any(axis=1)).tolist():
            slopes[number] = lab.play_derivatives(plays[number].codes, plays[number].initial_quanta)
        self.readings, self.slopes = readings[used], slopes[used]
        self.jitter = self.slopes[..., lab.model.jittering] * self.precisions.field_jitter_v_per_m
        # From here on the unknowns are the few combinations of deviates that any play can see.
        offset = before.mean - lab.vector
        self.values = values[used] + self.slopes @ offset
        self.rest = rest[used] + offset[-1] + np.sum(self.jitter**2, axis=1)
        seen = np.vstack([self.slopes.reshape(-1, len(offset)) @ before.root, before.root[-1]])
        strengths, directions = np.linalg.eigh(seen.T @ seen)
        self.directions = directions[:, strengths > _NEGLIGIBLE**2]
        reduced = seen @ self.directions
        self.by_unknown, self.heat = reduced[:-1].reshape(*self.values.shape, -1), reduced[-1]
        self.current = self.directions.T @ before.deviates(lab.vector)

    def solve(self, random: np.random.Generator) -> Gaussian:
        """About the best minimum, and widened toward its rivals."""
        starts = random.normal(size=(_STARTS, len(self.current)))
        starts[0], starts[1] = self.current, 0.0
        points, costs = self._descend(starts)
        best = points[np.argmin(costs)]
        _, rows = self._linearised(best[None])
        basis = self.before.root @ self.directions
        narrowed = self.before.narrowed(rows[0] @ self.directions.T)
        belief = Gaussian(self.before.mean + basis @ best, narrowed.root)
        weights = np.exp((costs.min() - costs) / 2) * (costs < costs.min() + _RIVAL)
        return belief.widened(basis @ (points - best).T * np.sqrt(weights / weights.sum()))

    def _residuals(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """[start, reading]: the residuals, the quanta, and the amplitudes on a last axis."""
        values = self.values + np.moveaxis(self.by_unknown @ points.T, -1, 0)
        quanta = self.rest + (points @ self.heat)[:, None] + np.sum(values**2, axis=2)
        return standardised(self.readings, quanta, self.precisions), quanta, values

    def _costs(self, points: Floats) -> Floats:
        return np.asarray(
            misfit_cost(self._residuals(points)[0]).sum(axis=1) + np.sum(points**2, axis=1)
        )

    def _linearised(self, points: Floats) -> tuple[Floats, Floats]:
        """Weighted residuals [start, reading], and the model's slopes [start, reading, unknown]."""
        residuals, quanta, values = self._residuals(points)
        p = self.precisions
        per_quantum = 1 / np.hypot(p.quanta, p.quanta_fraction * quanta)
        per_quantum *= (self.readings < HOTTEST_READING) | (quanta < HOTTEST_READING)
        jitter = 2 * per_quantum * np.sum(values * self.jitter, axis=2)
        weights = np.sqrt((_FREEDOM + 1) / (_FREEDOM + residuals**2) / (1 + jitter**2))
        slopes = 2 * (values.swapaxes(0, 1) @ self.by_unknown).swapaxes(0, 1) + self.heat
        return weights * residuals, (weights * per_quantum)[..., None] * slopes

    def _descend(self, points: Floats) -> tuple[Floats, Floats]:
        """Levenberg-Marquardt from every start, solved among the readings, which are fewer."""
        costs, damping = self._costs(points), np.full(len(points), 1.0)
        for _ in range(_ITERATIONS):
            residuals, rows = self._linearised(points)
            stiff = (1 + damping)[:, None]
            back = -points / stiff
            normal = rows @ rows.swapaxes(1, 2) + stiff[..., None] * np.eye(len(self.readings))
            wanted = residuals[..., None] - rows @ back[..., None]
            trial = points + back + (rows.swapaxes(1, 2) @ np.linalg.solve(normal, wanted))[..., 0]
            found = self._costs(trial)
            better = found < costs
            points[better], costs[better] = trial[better], found[better]
            damping *= np.where(better, 0.4, 6.0)
        return points, costs
