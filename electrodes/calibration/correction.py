"""Small changes to codes that have been measured, which give the ions wanted amplitudes.

Designing afresh would throw away what the plays have taught about these very codes. And the
design's refinement counts voltages that the model's ions do not feel as cheap, where real ions feel
them through every error. So a change is priced by its volts, and by how much its effect differs
between labs that are all plausible.
"""

import math

import numpy as np

from dxcore.units import Floats, Integers
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.model import LabModel
from electrodes.calibration.settling import SettledObjective, held, without_tail
from electrodes.design.objective import Objective, cost_of
from electrodes.design.refinement import Effort, refine
from electrodes.design.rounding import choose_integers
from electrodes.hardware.channels import SPARE_CODES
from electrodes.hardware.programs import SampleProgram
from electrodes.motion.playback import Trial
from electrodes.voltages.compensation import Compensator

_PRICE = 30  # quanta for each V^2 us: 0.1 V on four channels for 10 us then costs 0.001
_DRAWS = 4
_ITERATIONS = 5
_THOROUGHLY, _SPARINGLY = 1e-4, 1.0  # times the price
_STUCK = 0.05  # quanta
_ROOM = 0.05  # of a channel's range: nearer to a limit than this, a code is moved less


class Correction:
    """About `codes`, with the hot ion starting at `initial_quanta`. Their tail is left alone."""

    def __init__(
        self,
        model: LabModel,
        belief: Gaussian,
        codes: Integers,
        initial_quanta: float,
        random: np.random.Generator,
    ) -> None:
        self.length, (player, codes) = len(codes), without_tail(model.player, codes)
        self.codes, self.hardware = codes, model.rig.hardware
        self.enough = 0.002 * model.goal.target_quanta
        amplitude = math.sqrt(initial_quanta)
        self.objective, *others = (
            SettledObjective(player, Trial(model.at(vector).conditions, amplitude), codes)
            for vector in (belief.mean, *belief.draws(random, _DRAWS))
        )
        by_code, *plausible = (
            each.jacobian(SampleProgram(codes.astype(float)))[0]
            for each in (self.objective, *others)
        )
        doubt = np.nan_to_num(np.mean(np.sum((np.array(plausible) - by_code) ** 2, axis=2), axis=0))
        # The changes of neighbouring samples go wrong together, for about a cycle.
        together = max(1.0, 2 * math.pi / (model.player.axial_omega * self.hardware.period_us))
        price = (
            _PRICE * self.hardware.volts_per_code**2 * self.hardware.period_us + together * doubt
        )
        self._scale = self._mobility() / np.sqrt(price)
        self._slopes = self._scaled(by_code)

    def cooling(self, sparingly: bool) -> Integers:
        """Codes that leave the hot ion at rest; `sparingly`, only what a few steps can mend."""
        price = _SPARINGLY if sparingly else _THOROUGHLY
        codes, cost = self._descend(self.objective, price, 1 if sparingly else _ITERATIONS)
        if cost > _STUCK and not sparingly:  # far from linear: the refinement knows a way
            codes = self._refined(self.objective, self.codes.astype(float))
        return self._whole(self.objective, codes)

    def offset(self, kick: complex = 0, swap: complex = 0) -> Integers:
        """Codes that leave it about this much of a kick, and of its own motion."""
        objective = self.objective.aimed_at(kick, swap)
        return self._whole(
            objective, self._descend(objective, _THOROUGHLY, 3, relinearise=False)[0]
        )

    def _descend(
        self, objective: Objective, price: float, iterations: int, relinearise: bool = True
    ) -> tuple[Floats, float]:
        """Gauss-Newton steps, with the price on the whole change: the best codes and their cost."""
        best, residuals = (
            self.codes.astype(float),
            objective.residuals(SampleProgram(self.codes.astype(float))),
        )
        change, slopes, lowest = np.zeros(self.codes.size), self._slopes, cost_of(residuals)
        for left in range(iterations, 0, -1):
            normal = slopes @ slopes.T + price * np.eye(len(slopes))
            wanted = -slopes.T @ np.linalg.solve(normal, residuals - slopes @ change)
            trial = self.codes + self._scale * wanted.reshape(self.codes.shape)
            allowed = self.hardware.allows(self.hardware.volts(trial), SPARE_CODES)
            if (
                not allowed
                or not np.isfinite(found := objective.residuals(SampleProgram(trial))).all()
            ):
                price *= 10
                continue
            foreseen = cost_of(found - residuals - slopes @ (wanted - change)) < self.enough
            change, residuals = wanted, found
            if cost_of(residuals) < lowest:
                best, lowest = trial, cost_of(residuals)
            if foreseen or lowest < self.enough:
                break
            slopes = (
                self._scaled(objective.jacobian(SampleProgram(trial))[0])
                if relinearise and left > 1
                else slopes
            )
        return best, lowest

    def _whole(self, objective: Objective, codes: Floats) -> Integers:
        chosen = choose_integers(objective, SampleProgram(codes), self.enough).codes
        allowed = self.hardware.allows(self.hardware.volts(chosen))
        return held(chosen if allowed else self.codes, self.length)

    def _refined(self, objective: Objective, codes: Floats) -> Floats:
        frequency = objective.player.axial_omega / (2 * math.pi)
        compensator = Compensator(
            objective.trials[0].conditions.chain, SampleProgram(codes), frequency
        )
        effort = Effort(self.enough, 20, smooth=True)
        return refine(objective, compensator, SampleProgram(codes), effort).parameters

    def _scaled(self, by_code: Floats) -> Floats:
        """[residual, code], for changes that each cost one quantum."""
        return (by_code * self._scale[:, None]).swapaxes(0, 1).reshape(by_code.shape[1], -1)

    def _mobility(self) -> Floats:
        """[sample, channel]: from 1 down to 0 at a limit."""
        low, high = self.hardware.code_range
        room = np.minimum(self.codes - low, high - self.codes) - SPARE_CODES
        share = np.clip(room / (_ROOM * (high - low)), 0, 1)
        share[[0, -1]] = 0
        return np.asarray(share)
