"""Why a waveform misses its target as played, and what to change."""

import math

from dxcore import Constraints, Protocol, TargetMissedError
from electrodes.design.heat import too_much_heat
from electrodes.design.methods import Method
from electrodes.motion.verdict import Verdict
from electrodes.rig import Rig
from electrodes.waveform import Waveform

_FEW_SAMPLES_PER_CYCLE = 8  # below this, the steps' images come near the axial modes


class PlaybackMissedError(TargetMissedError):
    """The protocol cools on the ideal potential, but not as this hardware plays it."""


class FarOffError(TargetMissedError):
    """The plain samples heat the ion so much that refining them was put off."""


def far_off(rig: Rig, protocol: Protocol, quanta: float) -> FarOffError:
    result = f"leaves {quanta:.2g} quanta" if quanta < 1e6 else "loses the ions"
    return FarOffError(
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
