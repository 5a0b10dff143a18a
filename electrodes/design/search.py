"""Choose what a request leaves open, so that the hardware can play the protocol.

The rule: try the defaults, then ever slower settings, and take the first that meets the target as
played. A setting is soon ruled out if its voltages are out of reach, it gathers too much noise or
the DAC's clock kicks it, and the next one follows. One that is refined and misses is dear, so the
method's `Retry` strides on, and soon ends the search.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from dxcore import Constraints, CoolingRequest, DesignError, Protocol, TargetMissedError
from dxcore.progress import Progress, portion, silent
from dxcore.splines import sketch
from electrodes.design.clock import UnevenClockError
from electrodes.design.ends import Ends
from electrodes.design.heat import TooMuchHeatError, check_heat
from electrodes.design.methods import Method, method_of
from electrodes.design.misses import PlaybackMissedError
from electrodes.design.settings import remarks_on, rough_duration_us, settings
from electrodes.design.synthesis import synthesise
from electrodes.hardware.channels import Hardware
from electrodes.hardware.dacs import dac
from electrodes.rig import Rf, Rig
from electrodes.trap.basis import Basis
from electrodes.trap.hoa2 import hoa2
from electrodes.voltages.mapping import OutOfReachError
from electrodes.voltages.ramps import Ramps
from electrodes.voltages.reach import check_reach, default_beta_n_per_m3, with_room
from electrodes.waveform import Attempt, Waveform

_OF_HARDWARE = (OutOfReachError, TooMuchHeatError, UnevenClockError, PlaybackMissedError)
_LAST_RESORTS = 3
_GENTLE_MISSES = 3  # after these, a forced correction beats a protocol that is slower yet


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

    The defaults are the built-in trap and a generic DAC with no filter. Where the request leaves
    beta_max or the inner distance open and the defaults cannot be played, slower and slower
    protocols are tried; the result's `attempts` lists them. Raises `DesignError` if none meets the
    target. With `park`, it starts and ends in detuned wells, where the ions can wait.

    >>> design_waveform().verdict.hot_quanta < 0.01
    True
    """
    request, basis = request or CoolingRequest(), basis or hoa2()
    hardware = hardware or Hardware.plain(dac(), basis.driven)
    rf = rf or Rf.default_for(request.ions[0])
    rig = Rig(basis, hardware, rf, request.ions, stray_field_v_per_m, heating_quanta_per_s)
    return search(rig, request, Ends(ramps, park), progress)


def search(
    rig: Rig, request: CoolingRequest, ends: Ends, progress: Progress, smooth: bool = False
) -> Waveform:
    """`smooth` is as `Effort` has it."""
    try:
        return _search(rig, request, ends, progress, smooth)
    except (OutOfReachError, TargetMissedError) as error:
        error.add(*rig.basis.warnings)
        raise


def _search(
    rig: Rig, request: CoolingRequest, ends: Ends, progress: Progress, smooth: bool
) -> Waveform:
    method, period = method_of(request), rig.hardware.period_us
    defaults = request.constraints(request.beta_max_n_per_m3 or default_beta_n_per_m3(rig))
    ends.check(rig, defaults, method.goal)
    if request.beta_max_n_per_m3:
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
        as_asked=waveform.as_asked and ideal.is_as_asked(protocol, defaults),
    )


@dataclass
class _Search:
    rig: Rig
    method: Method
    ends: Ends
    smooth: bool
    outer_is_free: bool
    attempts: list[Attempt] = field(default_factory=list)
    forced: list[Constraints] = field(default_factory=list)

    def first_that_works(self, choices: list[Constraints], progress: Progress) -> Waveform:
        obstacles: list[DesignError] = []  # one for each setting that the hardware cannot play
        retry, misses, shortest = self.method.retry, 0, 0.0
        for number, setting in enumerate(choices):
            if rough_duration_us(setting) < shortest:
                continue
            # The defaults usually work, so they get most of the scale.
            begun, end = (0.6 + 0.4 * n / len(choices) for n in (number, number + 1))
            before = len(self.attempts)
            if waveform := self._try(setting, portion(progress, begun * bool(number), end)):
                return replace(waveform, as_asked=not number, attempts=tuple(self.attempts))
            errors = [attempt.obstacle for attempt in self.attempts[before:] if attempt.obstacle]
            of_hardware = [e for e in errors if isinstance(e, _OF_HARDWARE)]
            if not of_hardware and not number:
                raise errors[-1]  # the request itself is at fault
            obstacles += [_closest(of_hardware)] if of_hardware else []
            if any(isinstance(error, PlaybackMissedError) for error in errors):
                misses += 1
                shortest = rough_duration_us(setting) * (1 + retry.stride * misses)
            if misses == _GENTLE_MISSES and (
                waveform := self._by_force(portion(progress, end, end))
            ):
                return waveform
            if misses == retry.misses:
                break
        if waveform := self._by_force(portion(progress, 0.95, 1)):
            return waveform
        raise _refusal(obstacles)

    def _by_force(self, progress: Progress) -> Waveform | None:
        """On an uneven clock, the nearest misses again, with whatever correction they need."""
        if self.rig.hardware.dac.clock_phases == 1:
            return None
        missed = [
            a
            for a in self.attempts
            if isinstance(a.obstacle, UnevenClockError | PlaybackMissedError)
        ]
        nearest = dict.fromkeys(a.constraints for a in sorted(missed, key=lambda a: a.quanta or 0))
        for constraints in list(nearest)[: min(_LAST_RESORTS, self.method.retry.misses - 1)]:
            if constraints in self.forced:
                continue
            self.forced.append(constraints)
            with self._noting(constraints):
                if waveform := self._play_series(constraints, progress, by_force=True):
                    return replace(waveform, as_asked=False, attempts=tuple(self.attempts))
        return None

    def _try(self, setting: Constraints, progress: Progress) -> Waveform | None:
        variants = []
        with self._noting(setting):
            check_reach(self.rig, setting)
            setting = with_room(self.rig, setting) if self.outer_is_free else setting
            goal, shortest = self.method.goal, rough_duration_us(setting) * self.method.shortest
            check_heat(self.rig, goal, setting, goal.duration_us or shortest)
            variants = self.method.variants(self.rig, setting)
        for constraints in variants:
            with self._noting(constraints):
                if waveform := self._play_series(constraints, progress):
                    return waveform
        return None

    def _play_series(
        self, constraints: Constraints, progress: Progress, by_force: bool = False
    ) -> Waveform | None:
        """The first of the method's protocols that the hardware plays well."""
        if self.method.slow_to_design:
            self.ends.sample(self.rig, sketch(constraints), self.method.goal)
        before = len(self.attempts)
        for protocol in self.method.protocols(self.rig, constraints, portion(progress, 0, 0.5)):
            playing = portion(_naming(progress, protocol), 0.5, 0.95)
            with self._noting(protocol.constraints, protocol.duration_us):
                waveform = synthesise(
                    self.rig,
                    self.method,
                    protocol,
                    self.ends,
                    playing,
                    by_force=by_force,
                    smooth=self.smooth,
                )
                quanta = waveform.verdict.hot_total_quanta
                self.attempts.append(Attempt(protocol.constraints, protocol.duration_us, quanta))
                return waveform
            played = [each.quanta for each in self.attempts[before:] if each.quanta is not None]
            if self.method.has_stalled(played):
                break
        return None

    @contextmanager
    def _noting(self, constraints: Constraints, duration_us: float | None = None) -> Iterator[None]:
        """A refusal from within goes on record, and the search goes on."""
        try:
            yield
        except DesignError as error:
            quanta = error.best_quanta if isinstance(error, TargetMissedError) else None
            self.attempts.append(Attempt(constraints, duration_us, quanta, error))


def _closest(errors: Sequence[DesignError]) -> DesignError:
    """The nearest miss if any waveform could be played at all, else the first obstacle."""
    missed = [error for error in errors if isinstance(error, TargetMissedError)]
    return min(missed, key=lambda error: error.best_quanta) if missed else errors[0]


def _refusal(obstacles: Sequence[DesignError]) -> DesignError:
    closest = _closest(obstacles)
    if len(obstacles) == 1:
        return closest
    which = "At best" if isinstance(closest, TargetMissedError) else "With the defaults"
    tried = f"none of the {len(obstacles)} settings that were tried works."
    quanta = getattr(closest, "best_quanta", math.inf)
    return TargetMissedError(closest.field, f"{tried} {which}: {closest.message}", quanta)


def _naming(progress: Progress, protocol: Protocol) -> Progress:
    """In a long search the fraction stands still, so the stage says which protocol is tried."""
    return lambda stage, fraction: progress(f"{stage}: {protocol.duration_us:.3g} us", fraction)
