"""Quantisation of splines: choose the driver's integers by the exact code of every cycle.

The cut to the DAC's bits makes a sawtooth on every channel, which may be resonant with the ions and
which no smooth correction follows. So each cubic of each channel gets some variants, which differ
from it by up to a code and so have other sawtooths. Their effects on the ions add up. As in
Babai's nearest-plane method, the strongest cubic is chosen first, and each later choice cancels
what the weaker ones after it cannot. Playing the result corrects what the linear model left out.
"""

import numpy as np

from dxcore.units import Floats, Integers
from dxcore.work import spend
from electrodes.design.objective import Objective, cost_of
from electrodes.hardware.channels import SPARE_CODES
from electrodes.hardware.splines import SplineProgram, segment_codes

# These were tuned on a Shuttler behind poles at 100, 330 and 6000 kHz.
_VARIANTS, _ROUNDS, _SWEEPS = 48, 5, 4
_SMALLEST, _LARGEST = 0.01, SPARE_CODES / 3  # The variants differ by so many codes.
_NS_PER_CODE = 4  # One cycle of one variant counts as this much work.


def choose_coefficients(
    objective: Objective, program: SplineProgram, enough: float
) -> SplineProgram:
    hardware, best = objective.player.rig.hardware, program.quantise()
    residuals, by_code = objective.residuals(best), objective.jacobian(program)[0]
    if not (np.isfinite(cost_of(residuals)) and np.isfinite(by_code).all() and best.free.any()):
        return best
    # Many residuals are nearly dependent, so work in the few directions that codes can reach.
    sampled = by_code[::8].swapaxes(1, 2).reshape(-1, len(residuals))
    eigenvalues, directions = np.linalg.eigh(sampled.T @ sampled)
    directions = directions[:, eigenvalues > 1e-4 * enough]
    by_code, random = by_code.transpose(2, 0, 1) @ directions, np.random.default_rng(0)
    for _ in range(_ROUNDS):
        if not cost_of(residuals @ directions) > enough:
            break
        spend(_NS_PER_CODE * _VARIANTS * by_code[..., 0].size)
        variants, effects, sizes = _variants(program, best, by_code, random)
        ridge = max(enough, 1e-3 * cost_of(residuals))
        chosen = _chosen(effects, ridge * sizes, residuals @ directions, ridge)
        cubics = variants[np.arange(len(chosen)), chosen].reshape(-1, len(hardware.channels), 4)
        trial = best.with_coefficients(np.vstack([cubics, best.splines.coefficients[-1:]]))
        found = objective.residuals(trial)
        if cost_of(found) < cost_of(residuals) and trial.keeps_limits(hardware):
            best, residuals = trial, found
    return best


def _variants(
    smooth: SplineProgram, best: SplineProgram, by_code: Floats, random: np.random.Generator
) -> tuple[Integers, Floats, Floats]:
    """[cubic, variant, ...]: the integers, their effects and their squared changes in codes.

    The first variant is the one in `best`. All stay near the `smooth` curve.
    """
    channels, found = len(by_code), []
    spreads = np.r_[0, np.geomspace(_SMALLEST, _LARGEST, _VARIANTS - 1)]
    for (start, end, own), present in zip(best.cubics(), best.splines.coefficients, strict=False):
        change = spreads * random.uniform(-1, 1, (4, channels, _VARIANTS))
        change *= best.free[own, None, None]
        centre = smooth.parameters[own, :, None]
        nodes = (
            np.clip(best.parameters[own, :, None] + change - centre, -_LARGEST, _LARGEST) + centre
        )
        integers = best.nearest(nodes.reshape(4, -1), end - start).reshape(channels, _VARIANTS, 4)
        integers[:, 0] = present
        codes = segment_codes(best.device, integers.reshape(-1, 4), end - start)
        codes = codes.reshape(-1, channels, _VARIANTS)
        changed = (codes - codes[..., :1]).astype(float).transpose(1, 2, 0)
        found.append((integers, changed @ by_code[:, start:end], np.mean(change**2, axis=0)))
    integers, effects, sizes = (np.concatenate(each) for each in zip(*found, strict=True))
    return integers, effects, sizes


def _chosen(effects: Floats, prices: Floats, residuals: Floats, ridge: float) -> Integers:
    """Each cubic's variant, so that |residuals + their effects|^2 + their prices is small."""
    order, size = np.argsort(np.sum(effects**2, axis=(1, 2))), len(residuals)
    reach = effects.swapaxes(1, 2) @ effects / _VARIANTS / ridge
    weights = np.linalg.inv(np.eye(size) + np.cumsum(reach[order], axis=0) - reach[order])
    chosen, left = np.zeros(len(effects), int), residuals
    for sweep in range(_SWEEPS):
        for cubic, weight in zip(order[::-1], weights[::-1], strict=True):
            each = left + effects[cubic] - effects[cubic, chosen[cubic]]
            costs = np.sum((each if sweep else each @ weight) * each, axis=1)
            chosen[cubic] = np.argmin(costs + prices[cubic])
            left = each[chosen[cubic]]
    return chosen
