"""Choose what a request leaves open, so that the hardware can play the protocol.

The rule: try the defaults, then ever slower settings, and take the first that meets the target as
played. A setting is soon ruled out if its voltages are out of reach, it gathers too much noise or
the DAC's clock kicks it, and the next one follows. One that is refined and misses is dear, so the
method's `Retry` strides on, and soon ends the search. So does the end of its allowance of work.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from numpy.linalg import LinAlgError

from dxcore import Constraints, DesignError, Protocol, TargetMissedError
from dxcore.progress import Progress, portion
from dxcore.splines import sketch
from dxcore.work import OutOfWorkError
from electrodes.design.clock import UnevenClockError
from electrodes.design.ends import Ends
from electrodes.design.heat import TooMuchHeatError, check_heat
from electrodes.design.methods import Method
from electrodes.design.misses import FarOffError, PlaybackMissedError, samples_per_cycle
from electrodes.design.settings import rough_duration_us
from electrodes.design.synthesis import synthesise
from electrodes.rig import Rig
from electrodes.voltages.mapping import OutOfReachError
from electrodes.voltages.reach import check_reach, with_room
from electrodes.waveform import Attempt, Waveform

_OF_HARDWARE = (
    OutOfReachError,
    TooMuchHeatError,
    UnevenClockError,
    FarOffError,
    PlaybackMissedError,
)
_LAST_RESORTS = 3
_NYQUIST = 2.0  # samples per cycle: with fewer, it is luck which settings the steps leave alone
_FEWEST_SAMPLES = 1.7  # per cycle, from which `tolerant` was found to work
_GENTLE_MISSES = 3  # after these, a forced correction beats a protocol that is slower yet


@dataclass
class Search:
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
        retry, misses, shortest = self.method.retry, 0, 0.0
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
                misses += 1
                shortest = rough_duration_us(setting) * (1 + retry.stride * misses)
            if misses == _GENTLE_MISSES and (
                waveform := self._by_force(portion(progress, end, end))
            ):
                return waveform
            if misses == retry.misses:
                break
        return self._by_force(portion(progress, 0.85, 0.9))

    def _by_force(self, progress: Progress) -> Waveform | None:
        """The nearest misses again, with whatever correction they need.

        Those are the ones that were put off, and on an uneven clock all that missed.
        """
        uneven = self.rig.hardware.dac.clock_phases > 1
        kinds = (FarOffError, *(UnevenClockError, PlaybackMissedError) * uneven)
        missed = [attempt for attempt in self.attempts if isinstance(attempt.obstacle, kinds)]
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
            tried = any(constraints == attempt.constraints for attempt in self.attempts)
            if tried or self._is_aliased(constraints):
                continue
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
                    choosy=not by_force and samples_per_cycle(self.rig, constraints) < _NYQUIST,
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
            and samples_per_cycle(self.rig, constraints) < _FEWEST_SAMPLES
            and any(isinstance(attempt.obstacle, FarOffError) for attempt in self.attempts)
        )

    @contextmanager
    def _noting(self, constraints: Constraints, duration_us: float | None = None) -> Iterator[None]:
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
    missed = [error for error in missed if not isinstance(error, FarOffError)] or missed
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
