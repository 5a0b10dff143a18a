"""Failure diagnosis: why a waveform misses its target when it is played, and what to change.

Edges that come early and late in turns mix the waveform with a third of the sample rate, which can
land on the axial modes. A large correction cancels that kick at every phase of the clock, but the
waveform then gathers up to twice the noise and forgives a twentieth of the gain error. So a setting
that needs one is taken only once several others have missed.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dxcore import Constraints, Protocol, TargetMissedError
from dxcore.request import Goal
from electrodes.design.methods import Method
from electrodes.design.refinement import Effort
from electrodes.motion.noise import noise_quanta_per_us
from electrodes.motion.playback import PHASES, Codes, Player, Trial
from electrodes.motion.verdict import Verdict
from electrodes.rig import Rig
from electrodes.waveform import Waveform

_FEW_SAMPLES_PER_CYCLE = 8  # below this, the steps' images come near the axial modes

_OPTIMISM = 0.6  # an estimate is good to a third, and must not rule out a setting that would do
_FILTER_ORDER = 3
_NOISE_SHARE = 0.15  # of the room, for a new filter: it may also need a weaker well, and more time

# Tuned on a Fastino behind 500 kHz, for 9Be+ to 171Yb+ at one and two frames.
_GENTLE_DAMPING, _GENTLE_ITERATIONS, _GENTLE_ENOUGH = 3e-3, 15, 0.01
_MOST_KICK = 25  # in targets: what a gentle correction still cancels


class PlaybackMissedError(TargetMissedError):
    """The protocol cools on the ideal potential, but not as this hardware plays it."""


class UndersampledError(TargetMissedError):
    """The plain samples heat the ion so much that refining them was put off."""


def far_off(rig: Rig, protocol: Protocol, quanta: float) -> UndersampledError:
    result = f"leaves {quanta:.2g} quanta" if quanta < 1e6 else "loses the ions"
    return UndersampledError(
        "dac.period_ns",
        f"at {samples_per_cycle(rig, protocol.constraints):.2g} samples per motional cycle, the "
        f"{protocol.duration_us:.4g} us protocol {result} before it is refined. "
        f"Use {_quicker(rig)}.",
        quanta,
    )


def missed(
    rig: Rig, method: Method, protocol: Protocol, verdict: Verdict, stage: str
) -> TargetMissedError:
    """`stage` is the first at which it missed: the "samples", their "rounding" or the real "rf"."""
    total, goal = verdict.hot_total_quanta, method.goal
    heat = verdict.floor_quanta - verdict.hot_zero_point_quanta
    if total < math.inf and heat > total / 2:
        return too_much_heat(
            rig, goal, protocol.constraints, verdict.contributions, protocol.duration_us
        )
    result = (
        f"leaves the hot ion {total:.3g} quanta ({verdict.hot_radial_quanta:.2g} radial)"
        if total < 1e6
        else "loses the ions"
    )
    field, cause = _cause(rig, method, protocol, verdict, stage)
    return PlaybackMissedError(
        field,
        f"played, the {protocol.duration_us:.4g} us protocol {result}, and the target is "
        f"{method.goal.target_quanta:g}. {cause}",
        total,
    )


def _cause(
    rig: Rig, method: Method, protocol: Protocol, verdict: Verdict, stage: str
) -> tuple[str, str]:
    dac, per_cycle = rig.hardware.dac, samples_per_cycle(rig, protocol.constraints)
    quicker = _quicker(rig)
    if stage == "rf":
        return "rf.amplitude_v", (
            f"It meets that in the pseudopotential, but not in the real rf at a Mathieu q of "
            f"{rig.mathieu_q.max():.2g}."
        )
    if stage == "rounding":
        return "dac.bits", f"Rounding to {dac.bits} bits binds: use more bits, or {quicker}."
    if method.tolerance and method.tolerance.cutoff_error:
        return "tolerate", "The slower the filter, the less cutoff_error can be forgiven."
    if per_cycle < _FEW_SAMPLES_PER_CYCLE:
        return "dac.period_ns", (
            f"The period binds: {dac.period_ns} ns is {per_cycle:.2g} samples per motional cycle. "
            f"Use {quicker}."
        )
    if verdict.unstable:
        return "rf.amplitude_v", (
            "On the way, an ion is radially unconfined or unstable; the Mathieu q is "
            f"{rig.mathieu_q.max():.2g}."
        )
    return "target_quanta", "No correction of the samples brings it lower."


def _quicker(rig: Rig) -> str:
    dac = rig.hardware.dac
    if dac.period_ns > dac.shortest_period_for([each.number for each in rig.hardware.channels]):
        return "a shorter period"
    return "a faster DAC" + ", or fewer channels" * bool(dac.ns_per_channel)


def samples_per_cycle(rig: Rig, constraints: Constraints) -> float:
    return 1 / (constraints.axial_frequency_mhz * rig.hardware.period_us)


def check_confined(waveform: Waveform) -> None:
    """A radial mode that comes down to the axial one lets the least field heat the ion."""
    lowest = waveform.extremes.lowest_radial_frequency_mhz
    if lowest is not None and lowest < waveform.protocol.constraints.axial_frequency_mhz:
        raise PlaybackMissedError(
            "rf.amplitude_v",
            f"on the way, a radial frequency falls to {lowest:.2g} MHz, below the axial one.",
        )


def lost_under_errors(method: Method) -> PlaybackMissedError:
    field = "tolerate" if method.tolerance else "eta"
    return PlaybackMissedError(field, "an ion is lost under the errors to be forgiven.")


def missed_under_errors(
    method: Method, percentile: float, figure: float, median: float
) -> PlaybackMissedError:
    which = "at worst" if percentile == 100 else f"in {percentile:g}% of draws up to"
    return PlaybackMissedError(
        "tolerate" if method.tolerance else "duration_us",
        f"played under the errors it is to forgive, the waveform leaves {which} {figure:.3g} "
        f"quanta (median {median:.3g}), and the target is {method.goal.target_quanta:g}.",
        figure,
    )


class TooMuchHeatError(TargetMissedError):
    """The floor alone misses the target, or leaves the motion too little of it."""


def check_heat(rig: Rig, goal: Goal, constraints: Constraints, duration_us: float) -> None:
    """Refuse a setting in which even the shortest protocol would gather too much."""
    if not rig.counts_noise(goal.coolant_quanta):
        return
    parts = {
        "noise": noise_quanta_per_us(rig, constraints) * duration_us,
        "heating": rig.heating_quanta_per_s * 1e-6 * duration_us,
    }
    if _OPTIMISM * sum(parts.values()) + goal.coolant_quanta >= goal.target_quanta:
        raise too_much_heat(
            rig, goal, constraints, parts | {"coolant": goal.coolant_quanta}, duration_us
        )


def too_much_heat(
    rig: Rig, goal: Goal, constraints: Constraints, parts: Mapping[str, float], duration_us: float
) -> TooMuchHeatError:
    noise, heating, coolant = (parts[name] for name in ("noise", "heating", "coolant"))
    if noise >= max(heating, coolant):
        room = max(goal.target_quanta - heating - coolant, goal.target_quanta / 3)
        field, remedy = "filter", f"The noise binds. {filter_advice(rig, constraints, noise, room)}"
    elif heating >= coolant:
        field, remedy = (
            "heating_quanta_per_s",
            ("The heating binds, and no filter helps. Use 'fastest', or raise the target."),
        )
    else:
        field, remedy = "coolant_quanta", "The coolant binds: cool it further, or raise the target."
    return TooMuchHeatError(
        field,
        f"in about {duration_us:.3g} us the hot ion gathers {noise:.2g} quanta from the DAC's "
        f"noise, {heating:.2g} from heating and {coolant:.2g} from the coolant, and the "
        f"target is {goal.target_quanta:g}. {remedy}",
        sum(parts.values()),
    )


def filter_advice(rig: Rig, constraints: Constraints, noise: float, room: float) -> str:
    """The filter behind which `noise` quanta would become a small part of `room`."""
    frequency = np.array([constraints.axial_frequency_mhz])
    passed = (
        rig.hardware.noise_density(frequency).mean() / rig.hardware.dac.noise_density(frequency)[0]
    )
    needed = min(0.5, passed * _NOISE_SHARE * room / noise)
    cutoff_khz = 1e3 * frequency[0] * (1 / needed - 1) ** (-1 / (2 * _FILTER_ORDER))
    return (
        f"The filter passes {math.sqrt(passed):.2g} of its amplitude at {1e3 * frequency[0]:.3g} "
        f"kHz, where {math.sqrt(needed):.2g} would do: a Butterworth filter of order "
        f"{_FILTER_ORDER} at {cutoff_khz:.3g} kHz, for one."
    )


class UnevenClockError(TargetMissedError):
    """The clock's kick is beyond a gentle correction."""


def restricted(effort: Effort, goal: Goal) -> Effort:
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
