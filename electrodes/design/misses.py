"""Why a waveform misses its target as played, and what to change."""

import math

from dxcore import Protocol, TargetMissedError
from electrodes.design.heat import too_much_heat
from electrodes.design.methods import Method
from electrodes.motion.verdict import Verdict
from electrodes.rig import Rig

_FEW_SAMPLES_PER_CYCLE = 8  # below this, the steps' images come near the axial modes


class PlaybackMissedError(TargetMissedError):
    """The protocol cools on the ideal potential, but not as this hardware plays it."""


def missed(
    rig: Rig, method: Method, protocol: Protocol, verdict: Verdict, rounding: bool
) -> TargetMissedError:
    """`rounding` says that the samples met the target before they became whole codes."""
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
    field, cause = _cause(rig, method, protocol, verdict, rounding)
    return PlaybackMissedError(
        field,
        f"played, the {protocol.duration_us:.4g} us protocol {result}, and the target is "
        f"{method.goal.target_quanta:g}. {cause}",
        total,
    )


def _cause(
    rig: Rig, method: Method, protocol: Protocol, verdict: Verdict, rounding: bool
) -> tuple[str, str]:
    dac = rig.hardware.dac
    per_cycle = 1 / (protocol.constraints.axial_frequency_mhz * rig.hardware.period_us)
    if rounding:
        return "dac.bits", (
            f"Rounding to {dac.bits} bits binds: use a DAC with more bits, a shorter period, or "
            "fewer channels if those set the period."
        )
    if method.tolerance and method.tolerance.cutoff_error:
        return "tolerate", (
            f"It cannot also forgive {method.tolerance}. The slower the filter, the less "
            "cutoff_error can be forgiven: lower it or beta_max, or use a faster filter."
        )
    if per_cycle < _FEW_SAMPLES_PER_CYCLE:
        return "dac.period_ns", (
            f"The period binds: {dac.period_ns} ns is {per_cycle:.2g} samples per motional cycle. "
            "Use a shorter one, a filter that smooths the steps, or a lower beta_max."
        )
    if verdict.unstable:
        return "rf.amplitude_v", (
            "On the way, an ion is radially unconfined or unstable; the Mathieu q is "
            f"{rig.mathieu_q.max():.2g}. Bring that nearer to 0.3 with the rf amplitude or "
            "frequency, or lower beta_max."
        )
    return "target_quanta", (
        "Raise the target or the rf amplitude, or lower beta_max or the initial energy."
    )


def lost_under_errors(method: Method) -> PlaybackMissedError:
    field = "tolerate" if method.tolerance else "eta"
    return PlaybackMissedError(field, "an ion is lost under the errors to be forgiven. Lower it.")


def missed_under_errors(
    method: Method, percentile: float, figure: float, median: float
) -> PlaybackMissedError:
    which = "at worst" if percentile == 100 else f"in {percentile:g}% of draws up to"
    less = f"Tolerate less than {method.tolerance}, allow" if method.tolerance else "Allow"
    return PlaybackMissedError(
        "tolerate" if method.tolerance else "duration_us",
        f"played under the errors it is to forgive, the waveform leaves {which} {figure:.3g} "
        f"quanta (median {median:.3g}), and the target is {method.goal.target_quanta:g}. {less} a "
        "longer duration, or raise the target.",
        figure,
    )
