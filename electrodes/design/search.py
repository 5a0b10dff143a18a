"""Choose what a request leaves open, so that the hardware can play the protocol."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

from dxcore import Constraints, CoolingRequest, DesignError, Protocol, TargetMissedError
from dxcore.branch import rough_swap_time_us
from dxcore.costs import COSTS
from dxcore.design import INNER_DISTANCES_DC, is_as_asked, protocols
from dxcore.progress import Progress, portion, silent
from dxcore.splines import sketch
from dxcore.tolerant import weakened
from electrodes.design.synthesis import HOPELESS, synthesise
from electrodes.errors.ensembles import field_noise
from electrodes.hardware.channels import Hardware
from electrodes.hardware.dacs import dac
from electrodes.rig import Rf, Rig
from electrodes.trap.basis import Basis
from electrodes.trap.hoa2 import hoa2
from electrodes.voltages.mapping import OutOfReachError
from electrodes.voltages.ramps import Ramps, static_volts
from electrodes.voltages.reach import check_reach, default_beta_n_per_m3
from electrodes.voltages.sampling import sample
from electrodes.waveform import Waveform

_BETA_STEP, _BETA_STEPS = 0.8, 36
_PATIENCE = 6  # misses in playback, after which the steps in duration grow
_TOLERANT_GROWTH = 1.4  # its series has tried longer already, so only a much weaker well can help
_WIDE_CYCLES, _WIDE_PATIENCE = 16, 20
_FEWEST_SAMPLES = 7
_MOST_PAPER_MISSES = 16
_STALLED = 0.5  # a hopeless miss that is no better than this share of the one before
_MOST_MISSES = {"fastest": 4, "tolerant": 2}  # each of these is a whole series of protocols


def design_waveform(
    request: CoolingRequest | None = None,
    basis: Basis | None = None,
    hardware: Hardware | None = None,
    *,
    rf: Rf | None = None,
    stray_field_v_per_m: tuple[float, float, float] = (0.0, 0.0, 0.0),
    ramps: Ramps | None = None,
    progress: Progress = silent,
) -> Waveform:
    """Integer codes that cool the ion when `hardware` plays them on the trap `basis`.

    The defaults are the built-in trap and a generic DAC with no filter. Where the request leaves
    beta_max or the inner distance open and the defaults cannot be played, slower and slower
    protocols are tried. Raises `DesignError` if none meets the target.

    >>> design_waveform().verdict.hot_quanta < 0.01
    True
    """
    request, basis = request or CoolingRequest(), basis or hoa2()
    hardware = hardware or Hardware.plain(dac(), basis.driven)
    rig = Rig(
        basis, hardware, rf or Rf.default_for(request.ions[0]), request.ions, stray_field_v_per_m
    )
    if ramps:
        static_volts(rig, ramps)
    first = request.constraints(request.beta_max_n_per_m3 or default_beta_n_per_m3(rig))
    if request.beta_max_n_per_m3:
        check_reach(rig, first)

    # Refuses at once what the DAC has no room for.
    hardware.dac.padded_length(
        int((request.duration_us or _rough_duration(first) / 2) / hardware.period_us)
    )

    failures: list[DesignError] = []
    misses, too_short, choices = 0, 0.0, list(_choices(request, first))
    for number, constraints in enumerate(choices):
        if number and not _worth_trying(rig, request, constraints, too_short, len(failures)):
            continue
        begun, end = (0.6 + 0.4 * n / len(choices) for n in (number, number + 1))
        try:
            waveform = _attempt(
                rig, request, constraints, ramps, portion(progress, begun * bool(number), end)
            )
        except (OutOfReachError, _PlaybackMissedError) as error:
            failures.append(error)
        except DesignError:
            if not failures:
                raise
            continue  # a fallback that is no good on the ideal potential
        else:
            return replace(
                waveform, as_asked=not failures and is_as_asked(request, waveform.protocol, first)
            )
        if isinstance(failures[-1], TargetMissedError):
            misses += 1
            growth = _TOLERANT_GROWTH if request.tolerance else 1.05 if misses < _PATIENCE else 1.2
            too_short = _rough_duration(constraints) * growth
        if misses >= _MOST_MISSES.get(request.method, _MOST_PAPER_MISSES):
            break
    raise _refusal(failures)


class _PlaybackMissedError(TargetMissedError):
    """The protocol cools on the ideal potential, but not as this hardware plays it."""


def _worth_trying(
    rig: Rig, request: CoolingRequest, constraints: Constraints, too_short: float, failures: int
) -> bool:
    """Keeps a hopeless search short. Wide wells are slow to design, and seldom beat weak ones."""
    duration = _rough_duration(constraints)
    wide = duration * constraints.axial_frequency_mhz > _WIDE_CYCLES
    if wide and failures > _WIDE_PATIENCE and request.beta_max_n_per_m3 is None:
        return False
    return duration >= max(too_short, _FEWEST_SAMPLES * rig.hardware.period_us)


def _attempt(
    rig: Rig,
    request: CoolingRequest,
    constraints: Constraints,
    ramps: Ramps | None,
    progress: Progress,
) -> Waveform:
    """The first protocol under these constraints that the hardware plays well."""
    failures: list[DesignError] = []
    for protocol in _protocols(rig, request, constraints, ramps, portion(progress, 0, 0.5)):
        try:
            playing = portion(_naming(progress, protocol), 0.5, 0.95)
            return synthesise(rig, request, protocol, ramps, playing)
        except OutOfReachError as error:
            failures.append(error)
        except TargetMissedError as error:
            failures.append(_PlaybackMissedError(error.field, error.message, error.best_quanta))
            if request.tolerance and _has_stalled(failures, request.target_quanta):
                break
    raise _closest(failures)


def _naming(progress: Progress, protocol: Protocol) -> Progress:
    """In a long search the fraction stands still, so the stage says which protocol is tried."""
    return lambda stage, fraction: progress(f"{stage}: {protocol.duration_us:.3g} us", fraction)


def _has_stalled(failures: list[DesignError], target: float) -> bool:
    """Whether the last two misses are far off, and the longer protocol has hardly helped."""
    quanta = [error.best_quanta for error in failures if isinstance(error, TargetMissedError)]
    return len(quanta) > 1 and quanta[-1] > max(HOPELESS * target, _STALLED * quanta[-2])


def tolerant_on_builtin_trap(request: CoolingRequest, progress: Progress = silent) -> Protocol:
    """The ideal protocol for a request whose gain errors need some electrodes to act on."""
    basis = hoa2()
    rig = Rig(
        basis, Hardware.plain(dac(), basis.driven), Rf.default_for(request.ions[0]), request.ions
    )
    return next(_protocols(rig, request, request.constraints(), None, progress))


def _protocols(
    rig: Rig,
    request: CoolingRequest,
    constraints: Constraints,
    ramps: Ramps | None,
    progress: Progress,
) -> Iterator[Protocol]:
    """The ideal protocols, after quick checks that designing them is worth the time."""
    check_reach(rig, constraints)
    if request.tolerance:
        constraints = weakened(constraints, request, field_noise(rig, request, constraints))
    if request.method not in COSTS:
        sample(rig, sketch(constraints), ramps)
    return protocols(request, constraints, field_noise(rig, request, constraints), progress)


def _choices(request: CoolingRequest, first: Constraints) -> Iterator[Constraints]:
    """The defaults, then weaker wells, wider ones and both, the quickest first."""
    yield first
    betas = [first.beta_max_n_per_m3 * _BETA_STEP**step for step in range(1, _BETA_STEPS)]
    betas = [float(f"{beta:.2g}") for beta in betas] if request.beta_max_n_per_m3 is None else []
    inners = INNER_DISTANCES_DC if request.inner_is_free else ()
    pairs = [(beta, first.inner_distance_dc) for beta in betas]
    pairs += [(first.beta_max_n_per_m3, inner) for inner in inners]
    pairs += [(beta, inner) for inner in inners[2:7:2] for beta in betas[2::3]]
    others = []
    for beta, inner in pairs:
        with contextlib.suppress(DesignError):
            others.append(request.constraints(beta, inner))
    longest = 1.3 * request.duration_us if request.duration_us else math.inf
    if request.method == "fastest":
        longest *= 2
    yield from sorted((c for c in others if _rough_duration(c) < longest), key=_rough_duration)


def _rough_duration(constraints: Constraints) -> float:
    return max(rough_swap_time_us(constraints), 6.3 / constraints.axial_frequency_mhz)


def _closest(failures: list[DesignError]) -> DesignError:
    """The nearest miss if any waveform could be played at all, else the first obstacle."""
    missed = [error for error in failures if isinstance(error, TargetMissedError)]
    return min(missed, key=lambda error: error.best_quanta) if missed else failures[0]


def _refusal(failures: list[DesignError]) -> DesignError:
    closest = _closest(failures)
    if len(failures) == 1:
        return closest
    which = "At best" if isinstance(closest, TargetMissedError) else "With the defaults"
    message = (
        f"none of the {len(failures)} settings that were tried works. {which}: {closest.message}"
    )
    return TargetMissedError(closest.field, message, getattr(closest, "best_quanta", math.inf))
