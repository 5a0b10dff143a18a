"""One protocol to one waveform: sample, refine, round, then judge the codes that came out."""

import math

import numpy as np

from dxcore import CoolingRequest, DesignError, Protocol, TargetMissedError
from dxcore.progress import Progress, portion
from dxcore.units import Floats
from electrodes.design.objective import Objective
from electrodes.design.radial import detuned, worst_radial_quanta
from electrodes.design.refinement import refine
from electrodes.design.rounding import choose_codes
from electrodes.design.warnings import warnings_about
from electrodes.errors.budget import error_budget
from electrodes.errors.ensembles import Ensemble, ensemble
from electrodes.motion.playback import Player, Scenario
from electrodes.motion.verdict import Verdict, judge, trace
from electrodes.rig import Rig
from electrodes.voltages.ramps import Ramps
from electrodes.voltages.sampling import sample
from electrodes.waveform import Extremes, Spread, Waveform, extremes

HOPELESS = 10  # in targets: rounding will not mend so much

_MOST_STEPS = 400_000
_PRICE_OF_CALM = 1.5  # how much worse the cooling may get, to keep the radial modes still


def synthesise(
    rig: Rig,
    request: CoolingRequest,
    protocol: Protocol,
    ramps: Ramps | None,
    progress: Progress,
) -> Waveform:
    """Raises `OutOfReachError` or `TargetMissedError` if the rig cannot play this protocol well."""
    progress("mapping onto the electrodes", 0.0)
    samples = sample(rig, protocol, ramps)
    player = Player(rig, samples.positions_um, protocol.constraints.omega)
    _check_steps(player, len(samples.volts))
    errors = ensemble(rig, request, protocol.constraints)
    objective = Objective(player, errors.training)
    nominal, target = errors.training[0], request.target_quanta

    def refined(objective: Objective, start: Floats, progress: Progress) -> Floats:
        settings = errors.enough, errors.iterations, errors.least_damping
        return refine(objective, samples.compensator, start, *settings, progress)

    volts = refined(objective, samples.volts, portion(progress, 0.1, 0.6))
    unrounded = judge(player, volts, nominal)
    if not unrounded.hot_total_quanta < HOPELESS * target:
        raise _missed(rig, protocol, unrounded, request, rounding=False)
    cost = objective.cost(volts)
    if not math.isfinite(cost):
        field = "tolerate" if request.tolerance else "eta"
        raise TargetMissedError(field, "an ion is lost under the errors to be forgiven. Lower it.")
    if worst_radial_quanta(objective.player, volts, request.initial_quanta) > target / 2:
        band = Objective(player, errors.training, detuned(rig, len(volts), request.initial_quanta))
        calmer = refined(band, volts, portion(progress, 0.6, 0.7))
        if objective.cost(calmer) < max(errors.enough, _PRICE_OF_CALM * cost):
            objective, volts = band, calmer
    progress("choosing the codes", 0.7)
    codes = choose_codes(objective, volts, errors.enough)
    volts = rig.hardware.volts(codes)
    if not rig.hardware.allows(volts):
        raise AssertionError("the codes overstep a limit")

    progress("playing the codes", 0.8)
    verdict = judge(player, volts, nominal)
    if not verdict.hot_total_quanta < target:
        raise _missed(rig, protocol, verdict, request, unrounded.hot_total_quanta < target)
    spread = _check_tolerance(player, volts, errors, verdict, request)
    worst = extremes(player, volts, trace(player, volts, nominal))
    _check_stability(rig, worst)
    progress("finding the error budget", 0.85)
    budget = error_budget(player, volts, request.initial_quanta, target)
    hot, coolant = player.rest(volts[0], [Scenario()]).position[0, :, 0]
    return Waveform(
        rig=rig,
        protocol=protocol,
        codes=codes,
        rest_positions_um=(float(hot), float(coolant)),
        protocol_start_us=samples.protocol_start_us,
        ramp_us=samples.ramp_us,
        verdict=verdict,
        spread=spread if request.tolerance else None,
        extremes=worst,
        budget=budget,
        warnings=warnings_about(player, volts, verdict, budget, request),
    )


def _check_steps(player: Player, samples: int) -> None:
    steps = player.timing(samples)[2]
    if steps > _MOST_STEPS:
        raise DesignError(
            "duration_us",
            f"checking {samples * player.rig.hardware.period_us:.4g} us at a radial frequency of "
            f"{player.rig.radial_omegas.max() / (2 * math.pi):.3g} MHz takes {steps} steps, above "
            f"the limit of {_MOST_STEPS}. Use a shorter protocol or a lower rf amplitude.",
        )


def _check_tolerance(
    player: Player, volts: Floats, errors: Ensemble, verdict: Verdict, request: CoolingRequest
) -> Spread | None:
    if not errors.checks:
        return None
    groups = [each for each in (errors.checks, errors.extremes) if each]
    played = [np.minimum(player.coarse().play(volts, group).hot_quanta, 1e9) for group in groups]
    highest = float(np.percentile(played, errors.percentile, axis=1).max())
    quanta, figure = played[0], highest + verdict.hot_zero_point_quanta
    if not figure < request.target_quanta:
        which = (
            "at worst" if errors.percentile == 100 else f"in {errors.percentile:g}% of draws up to"
        )
        less = f"Tolerate less than {request.tolerance}, allow" if request.tolerance else "Allow"
        raise TargetMissedError(
            "tolerate" if request.tolerance else "duration_us",
            f"played under the errors it is to forgive, the waveform leaves {which} {figure:.3g} "
            f"quanta (median {np.median(quanta):.3g}), and the target is "
            f"{request.target_quanta:g}. {less} a longer duration, or raise the target.",
            figure,
        )
    median, most = np.percentile(quanta, [50, 90])
    return Spread(float(median), float(most), float(quanta.max()), len(quanta))


def _check_stability(rig: Rig, worst: Extremes) -> None:
    """The pseudopotential cannot show a parametric instability, so check the Mathieu edge."""
    for species, a, q in zip(rig.ions, worst.highest_mathieu_a, rig.mathieu_q, strict=True):
        if q and a > 1 - q - q**2 / 8 + q**3 / 64:
            raise DesignError(
                "rf.amplitude_v",
                f"during the waveform {species} reaches Mathieu a = {a:.3g} at q = {q:.3g}, which "
                f"is unstable. Use less than {rig.rf.amplitude_v:g} V, or a higher rf frequency.",
            )


def _missed(
    rig: Rig, protocol: Protocol, verdict: Verdict, request: CoolingRequest, rounding: bool
) -> TargetMissedError:
    total, dac = verdict.hot_total_quanta, rig.hardware.dac
    result = (
        f"leaves the hot ion {total:.3g} quanta ({verdict.hot_radial_quanta:.2g} radial)"
        if total < 1e6
        else "loses the ions"
    )
    per_cycle = 1 / (protocol.constraints.axial_frequency_mhz * rig.hardware.period_us)
    if rounding:
        field = "dac.bits"
        cause = (
            f"Rounding to {dac.bits} bits binds: use a DAC with more bits, a shorter period, or "
            "fewer channels if those set the period."
        )
    elif request.tolerance and request.tolerance.cutoff_error:
        field = "tolerate"
        cause = (
            f"It cannot also forgive {request.tolerance}. The slower the filter, the less "
            "cutoff_error can be forgiven: lower it or beta_max, or use a faster filter."
        )
    elif per_cycle < 8:
        field = "dac.period_ns"
        cause = (
            f"The period binds: {dac.period_ns} ns is {per_cycle:.2g} samples per motional cycle. "
            "Use a shorter one, a filter that smooths the steps, or a lower beta_max."
        )
    else:
        field = "target_quanta"
        cause = "Raise the target or the rf amplitude, or lower beta_max or the initial energy."
    return TargetMissedError(
        field,
        f"played, the {protocol.duration_us:.4g} us protocol {result}, and the target is "
        f"{request.target_quanta:g}. {cause}",
        total,
    )
