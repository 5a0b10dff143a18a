"""The choice of the pulses that read a trial: sidebands, durations and shots.

On the scale theta = 2 arcsin(sqrt(p)), N shots have a variance of 1 / N at any chance p. So the
distributions of the counts in two states i and j overlap by

    O_ij = exp(-sum over the pulses of N (theta_i - theta_j)^2 / 8)

and the states that overlap with i give the variance that its quanta would be read with. That covers
the slope of a Rabi oscillation, and its aliases too. Shots are added where they gain the most
information, over the states that the trial may leave, until the options' precisions are reached.
"""

import math

import numpy as np

from dxcore.units import Floats
from electrodes.calibration.counts import scale_of, states_of
from electrodes.calibration.excitation import LAMB_DICKE, RABI, Excitation, laser_values, own_values
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.measurements import Observation
from electrodes.calibration.model import CalibrationOptions, Lab
from electrodes.calibration.sidebands import HIGHEST_SIDEBAND, IONS, Pulse, couplings
from electrodes.calibration.trials import HEAT, KICK
from electrodes.hardware.programs import Program

# These were tuned for 40Ca+ at a Lamb-Dicke parameter of 0.1.
_LIKELY, _UNLIKELY = 96, 96  # So many states are drawn, and so many more cover the whole scale.
_SURPRISE, _ALIAS = 0.1, 0.7  # Unlikely states have these weights as the truth, and as its alias.
_SPREAD, _KICK = 0.25, 0.15  # Likely states vary by this share, and by so many roots of quanta.
_BLOCK, _MOST_BLOCKS, _MOST_PULSES = 25, 32, 5  # An ion gets shots in blocks, for few pulses.
_COARSER = (1.0, 1.5)  # The coolant says less of the waveform, and is read less precisely.
_LEAST_GAIN = 0.01  # A block that gains fewer nats is not worth its time.
_DURATIONS, _MOST_AREA = 14, 2 * math.pi  # Longer pulses would depend on the lab's decoherence.

# The carrier's areas over pi, then the blue sideband's from the ground state, with their shots.
_CARRIER_CHECK = ((0.0, 150), (0.5, 25), (1.0, 50), (1.5, 50), (2.5, 50))
_SIDEBAND_CHECK = ((0.5, 25), (1.0, 25), (1.5, 75))


def checking_pulses(lab: Lab, program: Program) -> tuple[Pulse, ...]:
    """Those that measure the laser and the detection, on ions that are cold."""
    pulses = []
    for ion, values in enumerate(laser_values(lab, program)[: lab.model.options.ions_read]):
        rabi, lamb_dicke = np.exp(values[:2]).tolist()
        for sideband, areas in enumerate((_CARRIER_CHECK, _SIDEBAND_CHECK)):
            pi_us = math.pi / (rabi * couplings(lamb_dicke, sideband, 1)[0])
            pulses += [Pulse(IONS[ion], sideband, _rounded(a * pi_us), n) for a, n in areas]
    return tuple(pulses)


def choose_pulses(
    observed: Observation,
    posterior: Gaussian,
    options: CalibrationOptions,
    random: np.random.Generator,
) -> tuple[Pulse, ...]:
    """For a trial as it is `observed` with its laser."""
    pulses, spread = list[Pulse](), np.nan_to_num(observed.slopes()) @ posterior.root
    for ion in range(options.ions_read):
        likeliest = observed.values[own_values(ion)]
        states = _states(likeliest, spread[own_values(ion)[:HEAT]], options, random)
        quanta = states[:, HEAT] + np.sum(states[:, :HEAT] ** 2, axis=1)
        choices = _choices(ion, likeliest, round(np.median(quanta[:_LIKELY])))
        chances, _ = Excitation(choices, likeliest).chances(states)
        scale = scale_of(np.minimum(quanta, options.hottest_quanta), options.precisions)
        blocks = _most_informative(chances, scale / _COARSER[ion])
        pulses += [
            Pulse(each.ion, each.sideband, each.duration_us, _BLOCK * number)
            for each, number in zip(choices, blocks, strict=True)
            if number
        ]
    return tuple(pulses)


def _rounded(duration_us: float) -> float:
    return float(f"{duration_us:.3g}")


def _states(
    likeliest: Floats, spread: Floats, options: CalibrationOptions, random: np.random.Generator
) -> Floats:
    """They are spread more than the posterior says, so that a reading can contradict the model."""
    factor, likely = np.linalg.qr(spread.T, mode="r"), np.tile(likeliest, (_LIKELY, 1))
    likely[:, :HEAT] += random.normal(size=(_LIKELY, len(factor))) @ factor
    likely[:, :HEAT] *= np.exp(_SPREAD * random.normal(size=(_LIKELY, 1)))
    likely[:, KICK] += _KICK * random.normal(size=(_LIKELY, 2))
    top = scale_of(np.array(options.hottest_quanta), options.precisions)
    mixtures = random.uniform(0, math.pi / 4, _UNLIKELY)
    anywhere = states_of(np.linspace(0, top, _UNLIKELY), mixtures, likeliest, options.precisions)
    return np.vstack([likely, anywhere])


def _choices(ion: int, likeliest: Floats, quanta: int) -> list[Pulse]:
    rabi, lamb_dicke = np.exp(likeliest[[RABI, LAMB_DICKE]]).tolist()
    areas = np.geomspace(math.pi / 2, 1.5 * math.pi / lamb_dicke, _DURATIONS)
    return [
        Pulse(IONS[ion], sideband, _rounded(area / rabi), 1)
        for sideband in (1, *range(-1, -HIGHEST_SIDEBAND - 1, -1))
        for area in areas
        if area * np.abs(couplings(lamb_dicke, sideband, quanta + 1)).max() < _MOST_AREA
    ]


def _most_informative(chances: Floats, scale: Floats) -> list[int]:
    """The blocks of shots for each pulse, given its `chances` [state, pulse]."""
    weights, as_alias = (
        np.repeat([(1 - share) / _LIKELY, share / _UNLIKELY], [_LIKELY, _UNLIKELY])
        for share in (_SURPRISE, _ALIAS)
    )
    angles = 2 * np.arcsin(np.sqrt(chances))
    # The square of the overlap falls as a normal distribution of twice a reading's variance does.
    by_block = np.exp(-_BLOCK * (angles[:, None] - angles[None]) ** 2 / 4)  # [i, j, pulse]
    moments = as_alias * np.stack(
        [np.ones((len(scale),) * 2), (scale[:, None] - scale) ** 2 / 2], 1
    )
    blocks, entropy = np.zeros(chances.shape[1], int), math.inf
    while blocks.sum() < _MOST_BLOCKS and entropy > math.log(2) / 2:
        total, squares = (moments @ by_block).swapaxes(0, 1)
        after = weights @ np.log1p(squares / total) / 2
        if np.count_nonzero(blocks) == _MOST_PULSES:
            after[blocks == 0] = math.inf
        if after[best := np.argmin(after)] > entropy - _LEAST_GAIN:
            break
        blocks[best], entropy = blocks[best] + 1, after[best]
        moments *= by_block[:, None, :, best]
    return blocks.tolist()
