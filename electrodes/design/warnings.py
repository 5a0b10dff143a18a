"""What a user should know about a waveform that meets its target, the most serious first."""

import math
from collections.abc import Iterator

import numpy as np

from dxcore import Constraints
from dxcore.errors import LOST_QUANTA
from dxcore.request import Goal
from electrodes.design.diagnosis import filter_advice
from electrodes.design.objective import RF_UNCERTAINTY
from electrodes.errors.budget import Limit
from electrodes.errors.kinds import STANDARD_ERRORS
from electrodes.rig import HIGH_Q, Rig
from electrodes.waveform import Waveform

_FIT_SHARE = 1 / 2**2  # With this share of the margin, a fit that is off by two sigma fails.
_NOISE_EXPONENT = 0.7  # It is above a half, because less noisy data is also smoothed less.
_LARGE_JUMP_V = 0.5  # Within one cycle, that is some tens of volts in a microsecond.
_OFF_NULL_UM = 0.05  # This gives about 7 nm of micromotion, which a lab would notice.


def warnings_about(waveform: Waveform, goal: Goal, worst_radial_quanta: float) -> list[str]:
    """`worst_radial_quanta` is the most that the hot ion gains with the rf a little off."""
    return [
        *_about_the_result(waveform, goal),
        *_about_the_fit(waveform, goal),
        *waveform.rig.basis.warnings,
        *_about_the_hardware(waveform.rig),
        *_about_the_splines(waveform),
        *_about_the_budget(waveform, goal, worst_radial_quanta),
        *_about_the_model(waveform.rig),
    ]


def remarks_on(chosen: Constraints, defaults: Constraints) -> list[str]:
    """Say where the search chose something other than the default."""
    found = []
    if chosen.beta_max_n_per_m3 != defaults.beta_max_n_per_m3 and not chosen.held_frequency_mhz:
        found.append(
            "The default beta_max does not meet the target here, so "
            f"{chosen.beta_max_n_per_m3:g} N/m^3 was chosen."
        )
    if chosen.outer_distance_dc < defaults.outer_distance_dc and not math.isclose(
        chosen.outer_distance_um, defaults.outer_distance_um
    ):
        found.append(
            "The trap has no room for the default outer distance, so "
            f"{chosen.outer_distance_dc:g} d_c was chosen."
        )
    if chosen.beta_share != defaults.beta_share:
        found.append(
            f"To tolerate errors of the voltages, {chosen.beta_share:.1%} of beta_max was chosen, "
            f"with the ions {chosen.inner_distance_dc:.4g} d_c apart."
        )
    elif chosen.inner_distance_dc != defaults.inner_distance_dc and not math.isclose(
        chosen.inner_distance_um, defaults.inner_distance_um
    ):
        found.append(
            "The default inner distance does not meet the target here, so "
            f"{chosen.inner_distance_dc:g} d_c was chosen."
        )
    return found


def _about_the_result(waveform: Waveform, goal: Goal) -> Iterator[str]:
    verdict, wait, target = waveform.verdict, waveform.budget.wait_us, goal.target_quanta
    noise = verdict.hot_noise_quanta
    if not verdict.noise_counts and verdict.hot_total_quanta + noise >= target:
        advice = filter_advice(waveform.rig, waveform.protocol.constraints, noise, target)
        yield (
            f"On a real {waveform.rig.hardware.dac.preset} this misses the target: its published "
            f"noise adds {noise:.2g} quanta, so expect {verdict.expected_hot_quanta:.2g}. {advice}"
        )
    if wait is not None:
        yield (
            f"The energy flows back: {wait:.3g} us after the last sample, the hot ion is above the "
            "target again. Detune or part the wells by then, or set `park`."
        )
    if (off_null := waveform.extremes.off_null_um) > _OFF_NULL_UM:
        yield (
            f"The voltages leave a transverse field, and an ion is up to {off_null:.2g} um off "
            "the rf null. The result includes that. More channels would reduce its micromotion "
            "during the swap."
        )
    if verdict.coolant_quanta > 1.05 * goal.initial_quanta + target:
        yield (
            f"The coolant ends with {verdict.coolant_quanta:.3g} quanta, more than the "
            f"{goal.initial_quanta:g} that it took from the hot ion."
        )


def _about_the_fit(waveform: Waveform, goal: Goal) -> Iterator[str]:
    limits = [each for each in waveform.budget.limits.values() if each.kind.unit == STANDARD_ERRORS]
    share = sum(limit.excess**2 for limit in limits)  # This is a share of the margin.
    if share > _FIT_SHARE and not waveform.rig.known:
        quanta = share * (goal.target_quanta - waveform.verdict.hot_total_quanta)
        yield (
            f"The trap's data is too noisy or too coarse for this target: the error of its fit "
            f"may add about {quanta:.2g} quanta on the real trap. Import data with "
            f"{(share / _FIT_SHARE) ** _NOISE_EXPONENT:.2g} times less noise or more, or calibrate."
        )


def _about_the_hardware(rig: Rig) -> Iterator[str]:
    dac, channels = rig.hardware.dac, rig.hardware.channels
    if dac.period_ns < (needed := dac.shortest_period_for([c.number for c in channels])):
        yield (
            f"The {dac.preset}'s driver cannot keep up with this period: a sample of "
            f"{len(channels)} channels takes it {needed} ns. Leave dac.period_ns out."
        )
    if dac.board and not dac.output_stage:
        yield (
            f"The {dac.preset}'s own output stage was taken to be part of `filter`. If it is not, "
            "it undoes the cooling: set dac.output_stage to 'published'."
        )
    if dac.plays_splines and dac.noise_nv_per_rthz is None:
        yield (
            f"No noise figure is published for the {dac.preset}, so this result leaves it out. "
            "Noise can leave several quanta: measure yours near the axial frequency, and give it "
            "as dac.noise_nv_per_rthz."
        )
    if dac.caution:
        yield dac.caution
    if unfiltered := [channel.name for channel in channels if not channel.filter.poles]:
        which = "" if len(unfiltered) == len(channels) else f" for {', '.join(unfiltered)}"
        yield (
            f"No filter was given{which}. Real lines have one, and a filter that is not "
            "compensated undoes the cooling: describe yours in `filter`."
        )


def _about_the_splines(waveform: Waveform) -> Iterator[str]:
    if waveform.splines and (jump := np.abs(np.diff(waveform.volts, axis=0)).max()) > _LARGE_JUMP_V:
        yield (
            f"Where its segments meet, an output jumps by up to {jump:.2g} V, and the result "
            "needs the amplifier to follow that linearly. A wiring.slew_v_per_us forbids jumps."
        )


def _about_the_budget(waveform: Waveform, goal: Goal, radial: float) -> Iterator[str]:
    budget = waveform.budget
    too_tight = [each for each in budget.limits.values() if each.forgiven < each.kind.best]
    if too_tight and not waveform.rig.known:
        requirements = "; ".join(_requirement(waveform.rig, each) for each in too_tight)
        yield (
            f"These tolerances are tighter than any lab can meet: {requirements}. "
            "Calibrate against the ions, or use the method 'tolerant' with these errors."
        )
    if budget.thermal_hot_quanta + waveform.verdict.floor_quanta >= goal.target_quanta:
        left = f"leaves {budget.thermal_hot_quanta:.2g} quanta"
        left = left if budget.thermal_hot_quanta < LOST_QUANTA else "loses its hottest ions"
        yield (
            f"A thermal state with a mean of {goal.initial_quanta:g} quanta "
            f"{left}, because its "
            "hot tail is not cooled. Ask for a higher initial_quanta, or play the waveform twice."
        )
    if radial > goal.target_quanta:
        yield (
            "The DAC's steps drive the radial modes. With the rf amplitude off by up to "
            f"{RF_UNCERTAINTY:.1%}, the hot ion gains {radial:.2g} radial quanta; a slower filter "
            "would remove that."
        )


def _requirement(rig: Rig, limit: Limit) -> str:
    def with_unit(size: float) -> str:
        return f"{size:.2g} {limit.kind.unit}" if limit.kind.unit else f"{100 * size:.2g}%"

    text = f"{limit.kind.description} must be right within {with_unit(limit.forgiven)}"
    if limit.channels:
        size, name = min(zip(limit.channels, (c.name for c in rig.hardware.channels), strict=True))
        return f"{text} rms, or {with_unit(size)} on {name} alone"
    return text if limit.interval else f"{text} rms"


def _about_the_model(rig: Rig) -> Iterator[str]:
    if rig.basis.axial_only:
        yield (
            "This trap is known on its axis only, so the waveform was played in 1D. Transverse "
            "fields, radial confinement and the tilt of the axial mode were not checked, and on a "
            "surface trap they undo the cooling."
        )
    for species, q in dict(zip(rig.ions, rig.mathieu_q, strict=True)).items():
        if q > HIGH_Q:
            yield (
                f"The Mathieu q of {species} is {q:.2f}. The result was found in the real rf, but "
                f"above {HIGH_Q} the budget is less exact; a lower rf amplitude makes it safer."
            )
