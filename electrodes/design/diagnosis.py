"""Failure diagnosis: why a waveform misses its target when it is played, and what to change.

Each `check_` function raises if it finds its fault. The other functions word an error or advice.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dxcore import Constraints, CoolingRequest, DesignError, Ion, Protocol, TargetMissedError, ion
from dxcore.errors import LOST_QUANTA, outcome_in_words
from dxcore.request import Goal
from electrodes.design.methods import Method
from electrodes.drive import HIGHEST_Q, advice_on
from electrodes.errors.budget import Margin
from electrodes.motion.noise import noise_quanta_per_us
from electrodes.motion.playback import PHASES, Codes, Player, Trial
from electrodes.motion.verdict import Verdict, played_quanta
from electrodes.rig import Rig
from electrodes.voltages.transport import TransportError

_FEW_SAMPLES = 8  # With fewer in a motional cycle, the DAC's images come near the axial modes.
_FAR_OFF = 100.0  # Undersampled codes that multiply the energy by this much are not refined.
_MOST_KICK = 25  # A restricted correction cancels a clock's kick of up to this many targets.
_OPTIMISM = 0.6  # Heating estimates are good to a third, and must not rule out a usable setting.
_FILTER_ORDER = 3  # A recommended filter has this order.
_NOISE_SHARE = 0.15  # Its noise takes only this share of the margin, as it may slow the protocol.
_TARGET_FACTOR = 2.0  # A looser target is refined less, so this times the best result is advised.
_UNLIKE = 5.0  # From this ratio of the masses per charge, it is a likely cause of a refusal.
_COOLANTS = ("9Be+", "25Mg+", "40Ca+", "88Sr+", "138Ba+", "171Yb+")
_NOT_THE_DRIVE = ("dac.period_ns", "dac.bits", "filter", "tolerate")


class PlaybackMissedError(TargetMissedError):
    """The protocol cools on the ideal potential, but not as this hardware plays it."""


class UndersampledError(TargetMissedError):
    """Too few samples heat the ion so much that refining them was postponed."""


class UnevenClockError(TargetMissedError):
    """An uneven clock kicks the ion by more than a restricted correction can cancel."""


class TooMuchHeatError(TargetMissedError):
    """Noise, heating and a warm coolant take up the target, whichever codes are played."""


PLAYBACK_FAILURES = (PlaybackMissedError, UndersampledError, UnevenClockError, TooMuchHeatError)


def samples_per_cycle(rig: Rig, constraints: Constraints) -> float:
    return 1 / (constraints.axial_frequency_mhz * rig.hardware.period_us)


def check_heat(rig: Rig, goal: Goal, constraints: Constraints, duration_us: float) -> None:
    """Refuse a setting in which even the shortest protocol would gain too much heat."""
    if not rig.counts_noise(goal.coolant_quanta):
        return
    noise = noise_quanta_per_us(rig, constraints) * duration_us
    heating = rig.heating_quanta_per_s * 1e-6 * duration_us
    if _OPTIMISM * (noise + heating) + goal.coolant_quanta >= goal.target_quanta:
        parts = {"noise": noise, "heating": heating, "coolant": goal.coolant_quanta}
        raise _too_much_heat(rig, goal, constraints, parts, duration_us)


def check_clock(player: Player, codes: Codes, goal: Goal) -> None:
    """Refuse codes whose result differs too much between the phases of an uneven clock."""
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


def check_sampling(player: Player, codes: Codes, goal: Goal, protocol: Protocol) -> None:
    """Refuse undersampled codes that are far from the target before they are refined."""
    rig, trial = player.rig, Trial(player.rig.conditions, goal.initial_quanta**0.5)
    quanta = float(played_quanta(player.coarse().play(codes, [trial]))[0])
    if not quanta < _FAR_OFF * goal.initial_quanta:
        raise UndersampledError(
            "dac.period_ns",
            f"at {samples_per_cycle(rig, protocol.constraints):.2g} samples per motional cycle, "
            f"the {protocol.duration_us:.4g} us protocol {outcome_in_words(quanta)} before it is "
            f"refined. Use {_faster_sampling(rig)}.",
            quanta,
        )


def check_confined(lowest_radial_mhz: float | None, constraints: Constraints) -> None:
    """If a radial mode crosses the axial one, the smallest field heats the ion."""
    if lowest_radial_mhz is not None and lowest_radial_mhz < constraints.axial_frequency_mhz:
        raise PlaybackMissedError(
            "rf.amplitude_v",
            f"a radial frequency falls to {lowest_radial_mhz:.2g} MHz during the waveform, which "
            "is below the axial frequency.",
        )


def check_parked(margin: Margin, verdict: Verdict) -> None:
    if (wait := margin.wait_us()) is not None:
        raise PlaybackMissedError(
            "park",
            f"even in detuned wells, the hot ion is above the target again after {wait:.3g} us. "
            "Let the ions rest further apart, or raise the target.",
            verdict.hot_total_quanta,
        )


def missed(
    rig: Rig, method: Method, c: Constraints, duration_us: float, verdict: Verdict, stage: str
) -> TargetMissedError:
    """`stage` is the first that misses the target: "samples", "rounding" or the real "rf"."""
    total, goal = verdict.hot_total_quanta, method.goal
    if total < math.inf and verdict.floor_quanta - verdict.hot_zero_point_quanta > total / 2:
        return _too_much_heat(rig, goal, c, verdict.contributions, duration_us)
    dac, per_cycle, q = rig.hardware.dac, samples_per_cycle(rig, c), rig.mathieu_q.max()
    remedy = _faster_sampling(rig)
    if stage == "rf":
        field = "rf.amplitude_v"
        cause = f"It meets that in the pseudopotential, but not at the real Mathieu q of {q:.2g}."
    elif dac.plays_splines and not (verdict.unstable or method.tolerance):
        field = "dac.event_spreading" if dac.lacks_spreading else "target_quanta"
        term = f"cut to {dac.bits} bits" if stage == "rounding" else "number of segments"
        cause = f"The {term} is the limiting term. A slower filter, or fewer channels, may help."
    elif stage == "rounding":
        field = "dac.bits"
        cause = f"Rounding to {dac.bits} bits is the limiting term: use more bits, or {remedy}."
    elif method.tolerance and method.tolerance.cutoff_error:
        field, cause = "tolerate", "The slower the filter, the less cutoff_error can be tolerated."
    elif per_cycle < _FEW_SAMPLES:
        field = "dac.period_ns"
        cause = f"{dac.period_ns} ns gives only {per_cycle:.2g} samples a cycle. Use {remedy}."
    elif verdict.unstable:
        field = "rf.amplitude_v"
        cause = f"An ion becomes radially unconfined or unstable; the Mathieu q is {q:.2g}."
    else:
        field, cause = "target_quanta", "No correction of the samples brings it lower."
    radial = f" ({verdict.hot_radial_quanta:.2g} radial)" if total < LOST_QUANTA else ""
    return PlaybackMissedError(
        field,
        f"when it is played, the {duration_us:.4g} us protocol {outcome_in_words(total)}"
        f"{radial}, and the target is {goal.target_quanta:g}. {cause}",
        total,
    )


def missed_under_errors(
    method: Method, percentile: float, quanta: float, median: float
) -> PlaybackMissedError:
    which = "at worst" if percentile == 100 else f"in {percentile:g}% of draws up to"
    return PlaybackMissedError(
        "tolerate" if method.tolerance else "duration_us",
        f"under the errors that it must tolerate, the waveform leaves {which} {quanta:.3g} "
        f"quanta (median {median:.3g}), and the target is {method.goal.target_quanta:g}.",
        quanta,
    )


def closest_failure(errors: Sequence[DesignError]) -> DesignError:
    """The failure with the best result if any waveform could be played, and else the first."""
    played = [error for error in errors if isinstance(error, TargetMissedError)]
    played = [error for error in played if not isinstance(error, UndersampledError)] or played
    return min(played, key=lambda error: error.best_quanta) if played else errors[0]


def search_failed(obstacles: Sequence[DesignError], out_of_work: bool) -> DesignError:
    """The refusal of a whole search, from the obstacle that each of its settings met."""
    if not obstacles:
        return TargetMissedError(
            "target_quanta", "the search reached its limit of work before any protocol was played."
        )
    # If the ions cannot be carried at all, what some far slower setting lacks is beside the point.
    closest = (
        obstacles[0] if isinstance(obstacles[0], TransportError) else closest_failure(obstacles)
    )
    if len(obstacles) == 1:
        closest.add(*["The search then reached its limit of work."] * out_of_work)
        return closest
    which = "At best" if isinstance(closest, TargetMissedError) else "With the defaults"
    within = " within the search's limit of work" * out_of_work
    tried = f"none of the {len(obstacles)} settings that were tried{within} works."
    kind = TooMuchHeatError if isinstance(closest, TooMuchHeatError) else TargetMissedError
    quanta = getattr(closest, "best_quanta", math.inf)
    return kind(closest.field, f"{tried} {which}: {closest.message}", quanta)


def further_advice(rig: Rig, request: CoolingRequest, refusal: DesignError) -> list[str]:
    """What else would help. If the rf drive is poor, the refusal's `field` is changed to it."""
    if isinstance(refusal, TooMuchHeatError):
        return []
    unrelated = refusal.field in _NOT_THE_DRIVE and rig.mathieu_q.max() < HIGHEST_Q
    drive = None if unrelated else advice_on(rig.basis, rig.ions, rig.rf)
    advice = [drive] if drive else []
    advice += _advice_on_the_coolant(rig) if refusal.field not in _NOT_THE_DRIVE else []
    if rig.hardware.dac.lacks_spreading:
        advice.append("With sed_spread_enable=1 on its satellite, segments can be far shorter.")
    if drive and refusal.field in ("target_quanta", "rf.amplitude_v"):
        refusal.field = "rf.frequency_mhz"
    if isinstance(refusal, TargetMissedError):
        target = _TARGET_FACTOR * refusal.best_quanta
        if target < request.initial_quanta and not request.tolerance:
            advice.append(f"A target_quanta of {target:.2g} can be met.")
        if not request.beta_is_free and not request.duration_us:
            given = "axial_frequency_mhz" if request.axial_frequency_mhz else "beta_max_n_per_m3"
            advice.append(f"With {given} left out, weaker wells are tried too.")
    return advice


def _advice_on_the_coolant(rig: Rig) -> list[str]:
    def ratio(coolant: Ion) -> float:
        return math.exp(abs(math.log(coolant.mass_per_charge / rig.ions[0].mass_per_charge)))

    best = min(map(ion, _COOLANTS), key=ratio)
    if (own := ratio(rig.ions[1])) < _UNLIKE:
        return []
    remedy = f"With {best} as the coolant, the factor is {ratio(best):.2g}."
    return [
        f"The ions differ in mass per charge by a factor of {own:.3g}, so a drive that keeps one "
        "stable holds the other only weakly, and their common well is lopsided.",
        *[remedy] * (ratio(best) < own),
    ]


def filter_advice(rig: Rig, constraints: Constraints, noise: float, margin: float) -> str:
    """Name a filter that would reduce `noise` quanta to a small part of `margin` quanta."""
    hardware, frequency = rig.hardware, np.array([constraints.axial_frequency_mhz])
    passed = hardware.passed(frequency).mean()
    needed = min(0.5, passed * _NOISE_SHARE * margin / noise)
    cutoff_khz = 1e3 * frequency[0] * (1 / needed - 1) ** (-1 / (2 * _FILTER_ORDER))
    return (
        f"The filter passes {math.sqrt(passed):.2g} of its amplitude at {1e3 * frequency[0]:.3g} "
        f"kHz, and should pass at most {math.sqrt(needed):.2g}. A Butterworth filter of order "
        f"{_FILTER_ORDER} at {cutoff_khz:.3g} kHz would do that."
    )


def _too_much_heat(
    rig: Rig, goal: Goal, constraints: Constraints, parts: Mapping[str, float], duration_us: float
) -> TooMuchHeatError:
    noise, heating, coolant = (parts[name] for name in ("noise", "heating", "coolant"))
    if noise >= max(heating, coolant):
        margin = max(goal.target_quanta - heating - coolant, goal.target_quanta / 3)
        term, field, remedy = "noise", "filter", filter_advice(rig, constraints, noise, margin)
        if rig.hardware.dac.spurs:
            remedy = f"That includes its spurs, which a well of another frequency avoids. {remedy}"
    elif heating >= coolant:
        term, field = "heating", "heating_quanta_per_s"
        remedy = "No filter helps. Use the method 'fastest', or raise the target."
    else:
        term, field, remedy = "coolant", "coolant_quanta", "Cool it further, or raise the target."
    return TooMuchHeatError(
        field,
        f"in about {duration_us:.3g} us the hot ion gains {noise:.2g} quanta from the DAC's "
        f"noise, {heating:.2g} from heating and {coolant:.2g} from the coolant, and the "
        f"target is {goal.target_quanta:g}. The {term} is the limiting term. {remedy}",
        sum(parts.values()),
    )


def _faster_sampling(rig: Rig) -> str:
    dac = rig.hardware.dac
    if dac.period_ns > dac.shortest_period_for([each.number for each in rig.hardware.channels]):
        return "a shorter period"
    return "a faster DAC" + ", or fewer channels" * bool(dac.ns_per_channel)
