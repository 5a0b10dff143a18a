"""Quantisation: choose integer parameters that act on the ions as the unrounded ones do.

Rounding each sample to its nearest code heats the ions, because the errors kick them at random.
Babai's nearest-plane method rounds the most influential sample first, and each later choice cancels
what the weaker ones after it cannot. Single steps then correct what the linear model left out.

On a few channels that are all near the ions, no single code is weak enough for that. Opposite steps
of neighbouring samples nearly cancel, and then serve as the weak ones.
"""

import numpy as np

from dxcore.compiling import compiled
from dxcore.units import Floats
from dxcore.work import spend
from electrodes.design.objective import Objective
from electrodes.design.spline_rounding import choose_coefficients
from electrodes.hardware.channels import SPARE_CODES
from electrodes.hardware.programs import Program
from electrodes.hardware.splines import SplineProgram

_ROUNDS = 6  # The rounded codes are played and corrected at most this often.
_MOVES = 60  # Each round moves at most this many codes by one step.
_NS_PER_DERIVATIVE = 80  # One element of the Jacobian counts as this much work.
_FEWEST_SHAPED = 8  # Opposite steps are tried only on programs with more parameters than this.


def choose_integers(
    objective: Objective, program: Program, enough: float, coarse: float = 0.01
) -> Program:
    """The program with whole parameters. Those of its first and last codes must be whole already.

    Rounding that adds more to the cost than `coarse` is tried again with opposite steps.
    """
    if isinstance(program, SplineProgram):
        return choose_coefficients(objective, program, enough)
    hardware, exact = objective.player.rig.hardware, program.parameters
    by_code = objective.jacobian(program)[0]
    played = by_code.shape[1]
    by_code = program.transposed(np.hstack([by_code, objective.radial_sidebands(by_code)]))
    by_code[~program.free] = 0
    every = np.ascontiguousarray(by_code.swapaxes(1, 2)).reshape(exact.size, -1)
    spend(every.size * (_NS_PER_DERIVATIVE + every.shape[1] / 10))
    # Many residuals are nearly dependent, so work in the few directions that codes can reach.
    eigenvalues, directions = np.linalg.eigh(every.T @ every)
    directions = directions[:, eigenvalues > 0.1 * enough]
    effects = every @ directions

    def evaluate(codes: Floats) -> tuple[Floats, float]:
        sidebands = (codes - exact).ravel() @ every[:, played:]
        residuals = np.concatenate([objective.residuals(program.with_parameters(codes)), sidebands])
        return residuals @ directions, float(residuals @ residuals)

    residuals, cost = evaluate(exact)
    if not np.isfinite(cost):  # An ion is lost in some trial, so no choices can be compared.
        return program.quantise()
    ridge, unrounded = max(enough, 0.01 * cost) / np.sqrt(exact.size), residuals

    def keeps_limits(codes: Floats) -> bool:
        return program.with_parameters(codes).keeps_limits(hardware)

    def rounded(differences: int) -> tuple[Floats, float]:
        codes, free = exact.copy(), program.free
        by_parameter = effects.reshape(*exact.shape, -1)[free]
        codes[free] = _shaped(by_parameter, exact[free], unrounded, ridge, differences)
        if differences and not keeps_limits(codes):
            return codes, np.inf
        residuals, cost = evaluate(codes)
        for _ in range(_ROUNDS):
            if not 2 * enough < cost < np.inf:
                break
            trial = codes.copy()
            _single_steps(effects, exact.ravel(), trial.ravel(), residuals, enough)
            residuals, found = evaluate(trial)
            if not (found < 0.98 * cost and keeps_limits(trial)):
                break
            codes, cost = trial, found
        return codes, cost

    best = rounded(0)
    if best[1] > 2 * cost + coarse and len(exact) > _FEWEST_SHAPED:
        best = min(best, rounded(2), key=lambda pair: pair[1])
    return program.with_parameters(best[0])


def _shaped(
    effects: Floats, exact: Floats, residuals: Floats, ridge: float, differences: int
) -> Floats:
    """Whole codes, from `effects` [sample, channel, residual].

    Beside single codes, patterns such as (-1, 1) and (1, -2, 1) are moved, up to that order.
    """
    moves = [effects, *(np.diff(effects, n + 1, axis=0) for n in range(differences))]
    every = np.concatenate(moves).reshape(-1, effects.shape[2])
    counts = np.pad(exact.ravel(), (0, len(every) - exact.size))
    order = np.argsort((every**2).sum(axis=1), kind="stable")
    counts[order] = _nearest_plane(every[order], counts[order], residuals, ridge)
    ends = np.cumsum([len(each) for each in moves[:-1]], dtype=int)
    codes, *patterns = np.split(counts.reshape(-1, exact.shape[1]), ends)
    for n, pattern in enumerate(patterns, 1):
        codes += (-1) ** n * np.diff(np.pad(pattern, ((n, n), (0, 0))), n, axis=0)
    return codes


@compiled(fastmath={"contract", "reassoc"})
def _nearest_plane(effects: Floats, exact: Floats, residuals: Floats, ridge: float) -> Floats:
    """Minimise |residuals + effects . shift|^2 + price |shift|^2, one integer at a time.

    `effects` is [code, residual], the weakest first. `weight` is the cost of a residual once the
    codes so far have cancelled what they can of it.
    """
    count, size = effects.shape
    weight, gains = np.eye(size), np.empty((count, size))
    for n in range(count):
        total = ridge
        for i in range(size):
            slope = 0.0
            for j in range(size):
                slope += weight[i, j] * effects[n, j]
            gains[n, i] = slope
            total += slope * effects[n, i]
        for i in range(size):
            share = gains[n, i] / total
            for j in range(size):
                weight[i, j] -= share * gains[n, j]
        for i in range(size):
            gains[n, i] /= total
    codes, left = np.empty(count), residuals.copy()
    for n in range(count - 1, -1, -1):
        shift = 0.0
        for i in range(size):
            shift -= gains[n, i] * left[i]
        codes[n] = np.rint(exact[n] + min(max(shift, 0.5 - SPARE_CODES), SPARE_CODES - 0.5))
        for i in range(size):
            left[i] += effects[n, i] * (codes[n] - exact[n])
    return codes


def _single_steps(
    effects: Floats, exact: Floats, codes: Floats, residuals: Floats, enough: float
) -> None:
    """Move single codes by one step, in place, while that lowers the linearised cost."""
    own = (effects**2).sum(axis=1)
    for _ in range(_MOVES):
        slope = effects @ residuals
        sign = -np.sign(slope)
        gain = np.where(np.abs(codes + sign - exact) <= SPARE_CODES, 2 * np.abs(slope) - own, 0.0)
        best = np.argmax(gain)
        if gain[best] <= 1e-3 * enough:
            break
        codes[best] += sign[best]
        residuals = residuals + sign[best] * effects[best]
