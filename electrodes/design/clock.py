"""Designing for a DAC whose edges are uneven.

Edges that come early and late in turns mix the waveform with a third of the sample rate, which can
land on the axial modes. A large correction cancels that kick at every phase of the clock, but the
waveform then gathers up to twice the noise and forgives a twentieth of the gain error. So a setting
that needs one is taken only once several others have missed.
"""

from dataclasses import replace

from dxcore import TargetMissedError
from dxcore.request import Goal
from electrodes.design.refinement import Effort
from electrodes.motion.playback import PHASES, Codes, Player, Trial

# Tuned on a Fastino behind 500 kHz, for 9Be+ to 171Yb+ at one and two frames.
_GENTLE_DAMPING, _GENTLE_ITERATIONS, _GENTLE_ENOUGH = 3e-3, 15, 0.01
_MOST_KICK = 25  # in targets: what a gentle correction still cancels


class UnevenClockError(TargetMissedError):
    """The clock's kick is beyond a gentle correction."""


def gentle(effort: Effort, goal: Goal) -> Effort:
    return replace(
        effort,
        enough=max(effort.enough, _GENTLE_ENOUGH * goal.target_quanta),
        iterations=min(effort.iterations, _GENTLE_ITERATIONS),
        least_damping=max(effort.least_damping, _GENTLE_DAMPING),
    )


def check_clock(player: Player, codes: Codes, goal: Goal) -> None:
    """Refuse samples whose result differs too much between the phases of the clock."""
    trial, dac = Trial(player.rig.conditions, goal.initial_quanta**0.5), player.rig.hardware.dac
    amplitudes = player.coarse().play(codes, [trial]).amplitudes[0, :, 0, 0]
    kick = float(amplitudes.reshape(-1, PHASES).var(axis=0).mean())
    if kick > _MOST_KICK * goal.target_quanta:
        raise UnevenClockError(
            "dac.period_ns",
            f"at {dac.period_ns} ns, the uneven clock of the {dac.preset} kicks the hot ion by "
            f"{kick:.2g} quanta. Use a multiple of {dac.clock_phases * dac.period_step_ns} ns, at "
            "which it is even, or a lower beta_max.",
            kick,
        )
