"""The parameter search: from a request to a waveform, or to a refusal whose advice holds.

The rule: try the defaults, then ever slower settings, and take the first that meets the target as
played. A setting is soon ruled out if its voltages are out of reach, it gathers too much noise or
the DAC's clock kicks it, and the next one follows. One that is refined and misses is dear, so the
method's `Retry` strides on, and soon ends the search. So does the end of its allowance of work.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from numpy.linalg import LinAlgError

from dxcore import Constraints, CoolingRequest, DesignError, Protocol, TargetMissedError, Tolerance
from dxcore.branch import rough_swap_time_us
from dxcore.constraints import INNER_DISTANCES_DC
from dxcore.progress import Progress, portion, silent
from dxcore.splines import sketch
from dxcore.work import OutOfWorkError, limited
from electrodes.design.diagnosis import (
    PlaybackMissedError,
    TooMuchHeatError,
    UndersampledError,
    UnevenClockError,
    check_heat,
    samples_per_cycle,
)
from electrodes.design.ends import Ends
from electrodes.design.methods import Method, method_of
from electrodes.design.optimisation import optimise
from electrodes.drive import HIGHEST_Q, advice_on, drive_for
from electrodes.errors.ensembles import STRAY_FIELD, tolerated
from electrodes.hardware.channels import Hardware
from electrodes.hardware.dacs import dac
from electrodes.rig import Rf, Rig
from electrodes.trap.basis import Basis
from electrodes.trap.hoa2 import hoa2
from electrodes.voltages.mapping import OutOfReachError
from electrodes.voltages.ramps import Ramps
from electrodes.voltages.reach import check_reach, default_beta_n_per_m3, with_room
from electrodes.waveform import Attempt, Waveform

_ALLOWANCE = 26e9  # of work: about eighty default requests
_TO_FORGIVE_LESS = 0.3  # of that, kept back by `tolerant`
_ON_THE_EDGE = 0.2  # of that, for a drive that is nearly unstable, and so nearly sure to fail
_USUAL_CYCLES = 1500  # radial ones; a request that itself asks for more gets more work
_OTHER_CAUSES = ("dac.period_ns", "dac.bits", "filter", "tolerate")  # which no drive mends
_MARGIN = 2.0  # on the best result, for a target to advise: a looser one is refined less

_OF_HARDWARE = (
    OutOfReachError,
    TooMuchHeatError,
    UnevenClockError,
    UndersampledError,
    PlaybackMissedError,
)
_LAST_RESORTS = 3
_NYQUIST = 2.0  # samples per cycle: with fewer, it is luck which settings the steps leave alone
_FEWEST_PER_CYCLE = 1.7  # per cycle, from which `tolerant` was found to work
_GENTLE_MISSES = 3  # after these, a forced correction beats a protocol that is slower yet

# Each step slows the swap by 7%, and the last is about 2500 times weaker than the first.
_BETA_STEP, _BETA_STEPS = 0.8, 36
_STRONGER = 2  # steps: the default is about half of what the electrodes can make
_LEEWAY = 1.3  # of a given duration: the rough one is no better than that
_PAPER_CYCLES = 6.3  # the paper's shortest swap: the ions need that long to come and go
_FEWEST_SAMPLES = 7  # fewer cannot even bring the ions together and part them

_EASY_ETA = 0.02  # which the shortest sweep forgives wherever the paper's protocol can be played
_EASY_FACTOR = 2.0  # on what the paper's protocol forgives of any other error
_LEAST_SHARE = 1 / 300
_UP, _DOWN = 1.6, 4.0


def design_waveform(
    request: CoolingRequest | None = None,
    basis: Basis | None = None,
    hardware: Hardware | None = None,
    *,
    rf: Rf | None = None,
    stray_field_v_per_m: tuple[float, float, float] = (0.0, 0.0, 0.0),
    ramps: Ramps | None = None,
    progress: Progress = silent,
    heating_quanta_per_s: float = 0.0,
    park: bool = False,
) -> Waveform:
    """Integer codes that cool the ion when `hardware` plays them on the trap `basis`.

    Where the request leaves beta_max or a distance open and the defaults cannot be played, slower
    and slower protocols are tried; the result's `attempts` lists them.

    Args:
        request: The ions and the protocol. Default: two 40Ca+, from 10 quanta to 0.1.
        basis: The trap. Default: `hoa2()`. For another zone of it, pass `seen_from(basis, x)`.
        hardware: The DAC, its channels and their filters. Default: a generic DAC of 16 bits at
            20 ns on the trap's default electrodes, with no filter.
        rf: The drive. Default: `drive_for` the trap and the ions.
        stray_field_v_per_m: A known field along x, y and z, which the waveform cancels.
        ramps: The lab's own static voltages, to start from and to return to.
        progress: Called with the name of a stage and the fraction that is done.
        heating_quanta_per_s: Each ion's axial heating rate.
        park: Start and end in detuned wells, where the ions can wait.

    Returns:
        The codes [sample, channel], with their verdict, their error budget and warnings.

    Raises:
        DesignError: If a setting is impossible, or none meets the target.

    >>> design_waveform().verdict.hot_quanta < 0.01
    True
    """
    request, basis = request or CoolingRequest(), basis or hoa2()
    hardware = hardware or Hardware.plain(dac(), basis.driven)
    rf = rf or drive_for(basis, request.ions)
    rig = Rig(basis, hardware, rf, request.ions, stray_field_v_per_m, heating_quanta_per_s)
    return design_on(rig, request, ramps, park, progress)


def design_on(
    rig: Rig,
    request: CoolingRequest,
    ramps: Ramps | None = None,
    park: bool = False,
    progress: Progress = silent,
) -> Waveform:
    """`design_waveform`, for a lab that has been put together as a `Rig` already."""
    return search(rig.ready_for(request), request, Ends(ramps, park), progress)


def search(
    rig: Rig, request: CoolingRequest, ends: Ends, progress: Progress, smooth: bool = False
) -> Waveform:
    """`smooth` is as `Effort` has it."""
    work = _allowance(rig, request)
    kept_back = _TO_FORGIVE_LESS * work * bool(request.tolerance)
    try:
        with limited(work - kept_back) as used:
            return _first_that_works(rig, request, ends, progress, smooth)
    except (OutOfReachError, TargetMissedError) as error:
        refusal = error
    advice = _advised(rig, request, refusal)
    if request.tolerance and isinstance(refusal, TargetMissedError):
        naming = portion(lambda stage, done: progress(f"forgiving less: {stage}", done), 0.9, 1)
        with limited(kept_back + max(used.left, 0)):
            less = _largest_tolerance(
                request, lambda r: _first_that_works(rig, r, ends, naming, smooth)
            )
        if less and less.request.tolerance == request.tolerance:
            chosen = remarks_on(less.waveform.protocol.constraints, _defaults(rig, request))
            warnings = list(dict.fromkeys(less.waveform.warnings + chosen))
            return replace(less.waveform, warnings=warnings, as_asked=False)
        if less:
            refusal.field, advice = "tolerate", [less.advice(request)]
    refusal.add(*advice, *rig.basis.warnings)
    raise refusal


def _first_that_works(
    rig: Rig, request: CoolingRequest, ends: Ends, progress: Progress, smooth: bool
) -> Waveform:
    period, defaults = rig.hardware.period_us, _defaults(rig, request)
    method = method_of(request).fitted_to(defaults)
    ends.check(rig, defaults, method.goal)
    if not request.beta_is_free:
        check_reach(rig, defaults)
    # Refuses at once what the DAC has no room for.
    rig.hardware.dac.padded_length(
        int((request.duration_us or rough_duration_us(defaults) / 2) / period)
    )

    choices = settings(request, defaults, rig, method.shortest)
    searching = _Search(rig, method, ends, smooth, request.outer_is_free)
    waveform = searching.first_that_works(choices, progress)
    protocol, ideal = waveform.protocol, method.on(rig, waveform.protocol.constraints)
    remarks = [*remarks_on(protocol.constraints, defaults), *ideal.remarks(protocol)]
    return replace(
        waveform,
        warnings=[*waveform.warnings, *remarks],
        as_asked=waveform.as_asked
        and ideal.is_as_asked(protocol, defaults)
        and (request.outer_is_free or _has_room(rig, defaults)),
    )


def _has_room(rig: Rig, constraints: Constraints) -> bool:
    """Whether a search that may choose the outer distance would keep this one."""
    try:
        return with_room(rig, constraints) == constraints
    except DesignError:
        return False


def _defaults(rig: Rig, request: CoolingRequest) -> Constraints:
    return (
        request.constraints(default_beta_n_per_m3(rig))
        if request.beta_is_free
        else request.constraints()
    )


def _allowance(rig: Rig, request: CoolingRequest) -> float:
    duration_us = request.duration_us or rough_duration_us(request.constraints())
    cycles = duration_us * rig.secular_omegas.max() / (2 * math.pi)
    share = _ON_THE_EDGE if rig.mathieu_q.max() > HIGHEST_Q else 1.0
    return float(share * _ALLOWANCE * max(1.0, cycles / _USUAL_CYCLES))


def _advised(rig: Rig, request: CoolingRequest, refusal: DesignError) -> list[str]:
    """What would help beyond the refusal's own cause. A poor drive takes the blame for a miss."""
    if isinstance(refusal, TooMuchHeatError):
        return []
    blameless = refusal.field in _OTHER_CAUSES and rig.mathieu_q.max() < HIGHEST_Q
    drive = None if blameless else advice_on(rig.basis, rig.ions, rig.rf)
    found = [drive] if drive else []
    if drive and refusal.field in ("target_quanta", "rf.amplitude_v"):
        refusal.field = "rf.frequency_mhz"
    if isinstance(refusal, TargetMissedError):
        target = _MARGIN * refusal.best_quanta
        if target < request.initial_quanta and not request.tolerance:
            found.append(f"A target_quanta of {target:.2g} can be met.")
        if not request.beta_is_free and not request.duration_us:
            given = "axial_frequency_mhz" if request.axial_frequency_mhz else "beta_max_n_per_m3"
            found.append(f"With {given} left out, weaker wells are tried too.")
    return found


@dataclass
class _Search:
    rig: Rig
    method: Method
    ends: Ends
    smooth: bool
    outer_is_free: bool
    attempts: list[Attempt] = field(default_factory=list)
    obstacles: list[DesignError] = field(default_factory=list)  # one for each unplayable setting
    forced: list[Constraints] = field(default_factory=list)

    def first_that_works(self, choices: list[Constraints], progress: Progress) -> Waveform:
        try:
            if waveform := self._in_turn(choices, progress):
                return waveform
        except OutOfWorkError:
            raise _refusal(self.obstacles, self.attempts, out_of_work=True) from None
        raise _refusal(self.obstacles, self.attempts, out_of_work=False)

    def _in_turn(self, choices: list[Constraints], progress: Progress) -> Waveform | None:
        retry, failures, shortest = self.method.retry, 0, 0.0
        for number, setting in enumerate(choices):
            if rough_duration_us(setting) < shortest:
                continue
            # The defaults usually work, so they get most of the scale.
            begun, end = (0.6 + 0.3 * n / len(choices) for n in (number, number + 1))
            before = len(self.attempts)
            if waveform := self._try(setting, portion(progress, begun * bool(number), end)):
                return replace(waveform, as_asked=not number, attempts=tuple(self.attempts))
            errors = [attempt.obstacle for attempt in self.attempts[before:] if attempt.obstacle]
            of_hardware = [e for e in errors if isinstance(e, _OF_HARDWARE)]
            if errors and not of_hardware and not number:
                raise errors[-1]  # the request itself is at fault
            self.obstacles += [_closest(of_hardware)] if of_hardware else []
            if any(isinstance(error, PlaybackMissedError) for error in errors):
                failures += 1
                shortest = rough_duration_us(setting) * (1 + retry.stride * failures)
            if failures == _GENTLE_MISSES and (
                waveform := self._retry_unrestricted(portion(progress, end, end))
            ):
                return waveform
            if failures == retry.failures:
                break
        return self._retry_unrestricted(portion(progress, 0.85, 0.9))

    def _retry_unrestricted(self, progress: Progress) -> Waveform | None:
        """The nearest misses again, with whatever correction they need.

        Those are the ones that were put off, and on an uneven clock all that missed.
        """
        uneven = self.rig.hardware.dac.clock_phases > 1
        kinds = (UndersampledError, *(UnevenClockError, PlaybackMissedError) * uneven)
        missed = [attempt for attempt in self.attempts if isinstance(attempt.obstacle, kinds)]
        nearest = dict.fromkeys(a.constraints for a in sorted(missed, key=lambda a: a.quanta or 0))
        for constraints in list(nearest)[: min(_LAST_RESORTS, self.method.retry.failures - 1)]:
            if constraints in self.forced:
                continue
            self.forced.append(constraints)
            with self._recording(constraints):
                if waveform := self._play_series(constraints, progress, unrestricted=True):
                    return replace(waveform, as_asked=False, attempts=tuple(self.attempts))
        return None

    def _try(self, setting: Constraints, progress: Progress) -> Waveform | None:
        variants = []
        with self._recording(setting):
            check_reach(self.rig, setting)
            setting = with_room(self.rig, setting) if self.outer_is_free else setting
            goal, shortest = self.method.goal, rough_duration_us(setting) * self.method.shortest
            check_heat(self.rig, goal, setting, goal.duration_us or shortest)
            variants = self.method.variants(self.rig, setting)
        for constraints in variants:
            tried = any(constraints == attempt.constraints for attempt in self.attempts)
            if tried or self._is_aliased(constraints):
                continue
            with self._recording(constraints):
                if waveform := self._play_series(constraints, progress):
                    return waveform
        return None

    def _play_series(
        self, constraints: Constraints, progress: Progress, unrestricted: bool = False
    ) -> Waveform | None:
        """The first of the method's protocols that the hardware plays well."""
        if self.method.slow_to_design:
            self.ends.sample(self.rig, sketch(constraints), self.method.goal)
        before = len(self.attempts)
        for protocol in self.method.protocols(self.rig, constraints, portion(progress, 0, 0.5)):
            playing = portion(_naming(progress, protocol), 0.5, 0.95)
            with self._recording(protocol.constraints, protocol.duration_us):
                waveform = optimise(
                    self.rig,
                    self.method,
                    protocol,
                    self.ends,
                    playing,
                    unrestricted=unrestricted,
                    smooth=self.smooth,
                    screen=not unrestricted and samples_per_cycle(self.rig, constraints) < _NYQUIST,
                )
                quanta = waveform.verdict.hot_total_quanta
                self.attempts.append(Attempt(protocol.constraints, protocol.duration_us, quanta))
                return waveform
            played = [each.quanta for each in self.attempts[before:] if each.quanta is not None]
            if self.method.has_stalled(played) or self._is_aliased(constraints):
                break
        return None

    def _is_aliased(self, constraints: Constraints) -> bool:
        """Protocols that are slow to design are not worth trying their luck twice."""
        return (
            self.method.slow_to_design
            and samples_per_cycle(self.rig, constraints) < _FEWEST_PER_CYCLE
            and any(isinstance(attempt.obstacle, UndersampledError) for attempt in self.attempts)
        )

    @contextmanager
    def _recording(
        self, constraints: Constraints, duration_us: float | None = None
    ) -> Iterator[None]:
        """A refusal from within goes on record, and the search goes on."""
        try:
            yield
        except DesignError as error:
            quanta = error.best_quanta if isinstance(error, TargetMissedError) else None
            self.attempts.append(Attempt(constraints, duration_us, quanta, error))
        except LinAlgError:  # from the NaN of an ion that is lost
            lost = PlaybackMissedError("target_quanta", "an ion is lost on the way.")
            self.attempts.append(Attempt(constraints, duration_us, None, lost))


def _closest(errors: Sequence[DesignError]) -> DesignError:
    """The nearest miss if any waveform could be played at all, else the first obstacle."""
    missed = [error for error in errors if isinstance(error, TargetMissedError)]
    missed = [error for error in missed if not isinstance(error, UndersampledError)] or missed
    return min(missed, key=lambda error: error.best_quanta) if missed else errors[0]


def _refusal(
    obstacles: Sequence[DesignError], attempts: Sequence[Attempt], out_of_work: bool
) -> DesignError:
    if not obstacles:  # the first setting took all the work
        obstacles = [attempt.obstacle for attempt in attempts if attempt.obstacle]
    if not obstacles:
        return TargetMissedError(
            "target_quanta", "the search reached its limit of work before any protocol was played."
        )
    closest = _closest(obstacles)
    if len(obstacles) == 1:
        closest.add(*["The search then reached its limit of work."] * out_of_work)
        return closest
    which = "At best" if isinstance(closest, TargetMissedError) else "With the defaults"
    within = " within the search's limit of work" * out_of_work
    tried = f"none of the {len(obstacles)} settings that were tried{within} works."
    kind = TooMuchHeatError if isinstance(closest, TooMuchHeatError) else TargetMissedError
    quanta = getattr(closest, "best_quanta", math.inf)
    return kind(closest.field, f"{tried} {which}: {closest.message}", quanta)


def _naming(progress: Progress, protocol: Protocol) -> Progress:
    """In a long search the fraction stands still, so the stage says which protocol is tried."""
    return lambda stage, fraction: progress(f"{stage}: {protocol.duration_us:.3g} us", fraction)


def settings(
    request: CoolingRequest, defaults: Constraints, rig: Rig, shortest_share: float
) -> list[Constraints]:
    """The defaults, then weaker wells, wider ones and a coarser grid of both, the quickest first.

    Only what the request leaves open is changed. Against noise and heating, stronger wells come
    first: they are quicker, and further from the filter's passband.
    """
    steps = range(-_STRONGER * rig.counts_noise(request.coolant_quanta), _BETA_STEPS)
    betas = [defaults.beta_max_n_per_m3 * _BETA_STEP**step for step in steps if step]
    betas = [float(f"{beta:.2g}") for beta in betas] if request.beta_is_free else []
    weaker = [beta for beta in betas if beta < defaults.beta_max_n_per_m3]
    inners = INNER_DISTANCES_DC if request.inner_is_free else ()
    pairs: list[tuple[float, ...]] = [(beta,) for beta in betas]
    pairs += [(defaults.beta_max_n_per_m3, inner) for inner in inners]
    pairs += [(beta, inner) for inner in inners[2:7:2] for beta in weaker[2::3]]
    others = []
    for pair in pairs:
        with contextlib.suppress(DesignError):
            others.append(request.constraints(*pair))
    shortest, longest = (
        _FEWEST_SAMPLES * rig.hardware.period_us,
        _LEEWAY / shortest_share * (request.duration_us or math.inf),
    )
    fitting = (each for each in others if shortest <= rough_duration_us(each) < longest)
    return [defaults, *sorted(fitting, key=rough_duration_us)]


def rough_duration_us(constraints: Constraints) -> float:
    return max(rough_swap_time_us(constraints), _PAPER_CYCLES / constraints.axial_frequency_mhz)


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
            f"To forgive errors of the voltages, {chosen.beta_share:.1%} of beta_max was chosen, "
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


@dataclass(frozen=True)
class Forgiven:
    """A `request` that was designed, and its waveform."""

    request: CoolingRequest
    waveform: Waveform

    def advice(self, asked: CoolingRequest) -> str:
        beta = self.request.beta_max_n_per_m3
        where = f" with beta_max_n_per_m3 = {beta:g}" if beta != asked.beta_max_n_per_m3 else ""
        return (
            f"It can forgive {self.request.tolerance}{where}, "
            f"in {self.waveform.duration_us:.3g} us."
        )


def _largest_tolerance(
    asked: CoolingRequest, design: Callable[[CoolingRequest], Waveform]
) -> Forgiven | None:
    """All errors shrink by one factor, in the well that the paper's protocol finds playable.

    The factor goes up from an easy one, since success is cheap and a miss is dear. `design` raises
    `DesignError` for a miss, and also once it has no work left.
    """
    assert asked.tolerance is not None
    try:
        plain = design(replace(asked, method="exact", tolerate=None, duration_us=None))
    except DesignError:
        return None
    well, stray = plain.protocol.constraints, asked.tolerance.stray_field_v_per_m
    pinned = asked
    if (
        asked.beta_is_free
        and well.beta_max_n_per_m3 != plain.attempts[0].constraints.beta_max_n_per_m3
    ):
        pinned = replace(asked, beta_max_n_per_m3=well.beta_max_n_per_m3)
    share = min(0.5, well.stray_field_v_per_m(_EASY_ETA) / stray if stray else 1.0)
    for name, size in tolerated(asked.tolerance, plain.rig).items():
        if name != STRAY_FIELD and size:
            share = min(
                share,
                max(_EASY_FACTOR * plain.budget.limits[name].forgiven / size, 2 * _LEAST_SHARE),
            )
    best, missed = None, False
    while share > _LEAST_SHARE:
        request = replace(pinned, tolerate=_scaled(asked.tolerance, share))
        if request == replace(asked, tolerate=asked.tolerance):
            break
        try:
            best = Forgiven(request, design(request))
        except DesignError:
            if best:
                break
            share, missed = share / _DOWN, True
        else:
            if missed or share == 1:
                break
            share = min(1.0, _UP * share)
    return best


def _scaled(tolerance: Tolerance, share: float) -> Tolerance:
    def less(size: float) -> float:
        return size if share == 1 else float(f"{share * size:.2g}")

    sizes = tolerance.stray_field_v_per_m, tolerance.gain_error, tolerance.cutoff_error
    stray, gain, cutoff = map(less, sizes)
    return Tolerance(stray, gain, cutoff, {n: less(size) for n, size in tolerance.others.items()})
