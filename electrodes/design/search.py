"""The parameter search: from a request to a waveform, or to a refusal with advice that works.

A setting is a choice of beta_max and the distances. The search tries the defaults, then ever slower
settings, and takes the first whose codes meet the target. Ruling out a setting for its voltages,
its noise or the DAC's clock is cheap. A failed optimisation is expensive, so after each one the
search takes a larger stride. It ends after a few of them, or at its limit of work.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from numpy.linalg import LinAlgError

from dxcore import Constraints, CoolingRequest, DesignError, TargetMissedError
from dxcore.branch import rough_swap_time_us
from dxcore.constraints import INNER_DISTANCES_DC
from dxcore.progress import Progress, portion, silent
from dxcore.splines import sketch
from dxcore.work import OutOfWorkError, limited
from electrodes.design import diagnosis
from electrodes.design.diagnosis import PlaybackMissedError, UndersampledError, UnevenClockError
from electrodes.design.methods import method_of
from electrodes.design.optimisation import Optimiser, Solution, describe
from electrodes.design.tolerance_search import largest_tolerance
from electrodes.design.warnings import remarks_on
from electrodes.drive import HIGHEST_Q, drive_for
from electrodes.hardware.channels import Hardware
from electrodes.hardware.presets import dac
from electrodes.hardware.segments import FEWEST_CUBICS, shortest_us
from electrodes.rig import Rf, Rig
from electrodes.trap.basis import Basis
from electrodes.trap.hoa2 import hoa2
from electrodes.voltages.ends import Ends, Zones
from electrodes.voltages.mapping import OutOfReachError
from electrodes.voltages.meeting import seen_between
from electrodes.voltages.ramps import Ramps
from electrodes.voltages.reach import HEADROOM, check_reach, default_beta_n_per_m3, with_room
from electrodes.waveform import Attempt, Waveform

_WORK = 26e9  # A search may do the work of about eighty default requests.
_USUAL_CYCLES = 1500  # A request for more radial cycles than this gets more work in proportion.
_UNSTABLE_SHARE = 0.2  # A nearly unstable drive is nearly sure to fail, and gets only this share.
_SPREADING_SHARE = 0.15  # This share more goes into finding what event spreading would gain.
_RESERVE = 0.3  # This share of the work is kept back for the tolerance search.

_BETA_STEP, _BETA_STEPS = 0.8, 36  # Each step slows the swap by 7%; the last is 2500 times weaker.
_STRONGER_STEPS = int(math.log(HEADROOM, _BETA_STEP))  # So many fit above the default beta_max.
_PAPER_CYCLES = 6.3  # The paper's shortest swap takes this many motional cycles.
_DURATION_ERROR = 1.3  # A rough duration may be off by this factor.
_FEWEST_SAMPLES = 7  # Fewer samples cannot even bring the ions together and part them.
_WEAK_FOR_SPLINES = 0.1  # Below this share of beta_max, a spline's steps kick hard: those go last.
_NYQUIST = 2.0  # With fewer samples a cycle, it is chance which settings the DAC's images spare.
_ALIASED = 1.7  # `tolerant` was found to work from this many samples a cycle.
_PATIENCE, _RETRIES = 3, 3  # After so many failures, so many are retried without restriction.

_OF_HARDWARE = (OutOfReachError, *diagnosis.PLAYBACK_FAILURES)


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
    zones: Zones | None = None,
) -> Waveform:
    """Integer codes that cool the ion when `hardware` plays them on the trap `basis`.

    Where the request leaves beta_max or a distance open and the defaults cannot be played, slower
    and slower protocols are tried; the result's `attempts` lists them.

    Args:
        request: The ions and the protocol. Default: two 40Ca+, from 10 quanta to 0.1.
        basis: The trap. Default: `hoa2()`. For another zone of it, pass `seen_from(basis, x)`.
            With `zones`, pass `seen_between(basis, zones)`, as the default does.
        hardware: The DAC, its channels and their filters. Default: a generic DAC of 16 bits at
            20 ns on the trap's default electrodes, with no filter.
        rf: The drive. Default: `drive_for` the trap and the ions.
        stray_field_v_per_m: A known field along x, y and z, which the waveform cancels.
        ramps: The lab's own static voltages, to start from and to return to.
        progress: Called with the name of a stage and the fraction that is done.
        heating_quanta_per_s: Each ion's axial heating rate.
        park: Start and end in detuned wells, where the ions can wait.
        zones: Where the ions come from and return to. With `ramps`, which wells hold them.

    Returns:
        The codes [sample, channel], with their verdict, their error budget and warnings.

    Raises:
        DesignError: If a setting is impossible, or none meets the target.

    >>> design_waveform().verdict.hot_quanta < 0.01
    True
    """
    request = request or CoolingRequest()
    basis = basis or (seen_between(hoa2(), zones) if zones else hoa2())
    hardware = hardware or Hardware.plain(dac(), basis.driven)
    rf = rf or drive_for(basis, request.ions)
    rig = Rig(basis, hardware, rf, request.ions, stray_field_v_per_m, heating_quanta_per_s)
    return design_on(rig, request, ramps, park, progress, zones)


def design_on(
    rig: Rig,
    request: CoolingRequest,
    ramps: Ramps | None = None,
    park: bool = False,
    progress: Progress = silent,
    zones: Zones | None = None,
) -> Waveform:
    """`design_waveform`, for a lab that has been put together as a `Rig` already."""
    ends = Ends(ramps, park, zones)
    rig, request = ends.prepared(rig, request)
    found = find_candidate(rig, request, ends, progress)
    progress("finding the error budget", 0.9)
    waveform = describe(rig, found.candidate, found.verdict, request.goal)
    waveform.warnings.extend([*found.remarks, *ends.remarks(rig)])
    if rig.hardware.dac.lacks_spreading:
        waveform.warnings.extend(_gain_of_spreading(rig, request, ends, waveform))
    return replace(waveform, spread=found.spread, as_asked=found.as_asked, attempts=found.attempts)


def _gain_of_spreading(
    rig: Rig, request: CoolingRequest, ends: Ends, waveform: Waveform
) -> Iterator[str]:
    """The same search for a crate that spreads its events, if that is soon done."""
    hardware = replace(rig.hardware, dac=replace(rig.hardware.dac, event_spreading=True))
    gain = "segments could be far shorter"
    with suppress(DesignError, OutOfWorkError), limited(_SPREADING_SHARE * _WORK):
        found = search_without_advice(replace(rig, hardware=hardware), request, ends)
        if (
            duration_us := found.candidate.program.cycles * hardware.period_us
        ) >= waveform.duration_us:
            return
        gain = f"this would last {duration_us:.3g} us in place of {waveform.duration_us:.3g}"
    yield f"With sed_spread_enable=1 on the Shuttler's satellite and dac.event_spreading, {gain}."


def search_without_advice(
    rig: Rig, request: CoolingRequest, ends: Ends, smooth: bool = False
) -> Solution:
    """For a design that is optional. The caller limits its work, and nobody reads its refusal."""
    return _Search(rig, request, ends, smooth).run(silent)


def find_candidate(
    rig: Rig, request: CoolingRequest, ends: Ends, progress: Progress, smooth: bool = False
) -> Solution:
    """The whole search, without the error budget or warnings. `smooth` is as in `Effort`."""
    defaults = None
    try:
        defaults = _defaults(rig, request)
        work = _work_for(rig, request, defaults, ends.least_us(rig, defaults, request.goal, smooth))
        reserve = _RESERVE * work if request.tolerance else 0.0
        with limited(work - reserve) as used:
            return _Search(rig, request, ends, smooth, defaults).run(progress)
    except (OutOfReachError, TargetMissedError) as error:
        refusal = error
    advice = diagnosis.further_advice(rig, request, refusal)
    if request.tolerance and isinstance(refusal, TargetMissedError):
        last = portion(_labelled(progress, "reducing the tolerance: {}"), 0.9, 1)
        with limited(reserve + max(used.left, 0)):
            best = largest_tolerance(
                rig, request, lambda r: _Search(rig, r, ends, smooth).run(last)
            )
        if best:
            easier, found = best
            protocol, beta = found.candidate.protocol, easier.beta_max_n_per_m3
            if easier.tolerance == request.tolerance:
                remarks = *found.remarks, *remarks_on(protocol.constraints, _defaults(rig, request))
                return replace(found, remarks=tuple(dict.fromkeys(remarks)), as_asked=False)
            pinned = beta != request.beta_max_n_per_m3
            where = f" with beta_max_n_per_m3 = {beta:g}" if pinned else ""
            duration_us = found.candidate.program.cycles * rig.hardware.period_us
            advice = [f"It can tolerate {easier.tolerance}{where}, in {duration_us:.3g} us."]
            refusal.field = "tolerate"
    refusal.add(*advice, *ends.advice(rig, defaults, refusal), *rig.basis.warnings)
    raise refusal


def _work_for(
    rig: Rig, request: CoolingRequest, defaults: Constraints, transport_us: float
) -> float:
    duration_us = (request.duration_us or _rough_duration_us(defaults)) + transport_us
    cycles = duration_us * rig.secular_omegas.max() / (2 * math.pi)
    share = _UNSTABLE_SHARE if rig.mathieu_q.max() > HIGHEST_Q else 1.0
    return float(share * _WORK * max(1.0, cycles / _USUAL_CYCLES))


class _Search:
    """One pass over the settings that a request leaves open."""

    def __init__(
        self,
        rig: Rig,
        request: CoolingRequest,
        ends: Ends,
        smooth: bool,
        defaults: Constraints | None = None,
    ) -> None:
        self.rig, self.request, self.ends, self.smooth = rig, request, ends, smooth
        self.defaults = defaults or _defaults(rig, request)
        method = method_of(request).fitted_to(self.defaults)
        self.method = method.smoothed() if smooth else method
        self.gentle = method.is_gentle(smooth)
        self.attempts: list[Attempt] = []
        self.obstacles: list[DesignError] = []  # Each unplayable setting adds one.
        self.retried: list[Constraints] = []

    def run(self, progress: Progress) -> Solution:
        rig, request, defaults = self.rig, self.request, self.defaults
        self.ends.check(rig, defaults, request.goal)
        if not request.beta_is_free:
            check_reach(rig, defaults)
        # This refuses at once a waveform that the DAC's memory cannot hold.
        least_us = request.duration_us or _rough_duration_us(defaults) / 2
        rig.hardware.dac.padded_length(int(least_us / rig.hardware.period_us))
        try:
            found, out_of_work = self._try_all(self._settings(), progress), False
        except OutOfWorkError:
            found, out_of_work = None, True
        if not found:
            raise diagnosis.search_failed(self.obstacles or self._failures(), out_of_work)
        protocol = found.candidate.protocol
        ideal = self.method.on(rig, protocol.constraints)
        remarks = *remarks_on(protocol.constraints, defaults), *ideal.remarks(protocol)
        as_asked = found.as_asked and ideal.is_as_asked(protocol, defaults) and self._has_room()
        return replace(found, remarks=remarks, as_asked=as_asked, attempts=tuple(self.attempts))

    def _settings(self) -> list[Constraints]:
        """The defaults, then weaker wells, wider ones and a coarser grid of both, quickest first.

        Against noise and heating, stronger wells come first. They are quicker, and their frequency
        is further from the filter's passband.
        """
        request, default = self.request, self.defaults.beta_max_n_per_m3
        steps = range(-_STRONGER_STEPS * self.rig.counts_noise(request.coolant_quanta), _BETA_STEPS)
        betas = [float(f"{default * _BETA_STEP**n:.2g}") for n in steps if n]
        betas = betas if request.beta_is_free else []
        weaker = [beta for beta in betas if beta < default]
        inners = INNER_DISTANCES_DC if request.inner_is_free else ()
        pairs = [*((beta,) for beta in betas), *((default, inner) for inner in inners)]
        pairs += [(beta, inner) for inner in inners[2:7:2] for beta in weaker[2::3]]
        others = []
        for pair in pairs:
            with suppress(DesignError):
                others.append(request.constraints(*pair))
        shortest = _FEWEST_SAMPLES * (hardware := self.rig.hardware).period_us
        if hardware.dac.plays_splines:
            shortest = shortest_us(hardware, FEWEST_CUBICS)
        longest = _DURATION_ERROR / self.method.shortest * (request.duration_us or math.inf)
        fitting = (each for each in others if shortest <= _rough_duration_us(each) < longest)
        weak = _WEAK_FOR_SPLINES * default * hardware.dac.plays_splines
        ordered = sorted(fitting, key=lambda c: (c.beta_max_n_per_m3 < weak, _rough_duration_us(c)))
        return [self.defaults, *ordered]

    def _try_all(self, settings: list[Constraints], progress: Progress) -> Solution | None:
        failures, shortest = 0, 0.0
        for number, setting in enumerate(settings):
            if _rough_duration_us(setting) < shortest:
                continue
            # The defaults usually work, so they get most of the progress bar.
            begun, end = (0.6 + 0.3 * n / len(settings) for n in (number, number + 1))
            before = len(self.attempts)
            if found := self._try_setting(setting, portion(progress, begun * bool(number), end)):
                return replace(found, as_asked=not number)
            errors = self._failures(before)
            if of_hardware := [error for error in errors if isinstance(error, _OF_HARDWARE)]:
                self.obstacles.append(diagnosis.closest_failure(of_hardware))
            elif errors and not number:
                raise errors[-1]  # The request itself is at fault.
            if any(isinstance(error, PlaybackMissedError) for error in errors):
                failures += 1
                shortest = _rough_duration_us(setting) * (1 + self.method.stride * failures)
            if failures == _PATIENCE and (found := self._retry(portion(progress, end, end))):
                return found
            if failures == self.method.most_failures:
                break
        return self._retry(portion(progress, 0.85, 0.9))

    def _try_setting(self, setting: Constraints, progress: Progress) -> Solution | None:
        goal, variants = self.method.goal, []
        with self._recording(setting):
            check_reach(self.rig, setting)
            setting = with_room(self.rig, setting) if self.request.outer_is_free else setting
            shortest = _rough_duration_us(setting) * self.method.shortest
            transport_us = self.ends.least_us(self.rig, setting, goal, self.gentle)
            diagnosis.check_heat(
                self.rig, goal, setting, (goal.duration_us or shortest) + transport_us
            )
            variants = self.method.variants(self.rig, setting)
        for constraints in variants:
            tried = any(constraints == attempt.constraints for attempt in self.attempts)
            if not tried and not self._is_aliased(constraints):
                with self._recording(constraints):
                    if found := self._try_protocols(constraints, progress, restricted=True):
                        return found
        return None

    def _retry(self, progress: Progress) -> Solution | None:
        """Try the closest failures again, with however large a correction they need."""
        uneven = self.rig.hardware.dac.clock_phases > 1
        kinds = (UndersampledError, *(UnevenClockError, PlaybackMissedError) * uneven)
        failed = [attempt for attempt in self.attempts if isinstance(attempt.obstacle, kinds)]
        closest = dict.fromkeys(a.constraints for a in sorted(failed, key=lambda a: a.quanta or 0))
        for constraints in list(closest)[:_RETRIES]:
            if constraints not in self.retried:
                self.retried.append(constraints)
                with self._recording(constraints):
                    if found := self._try_protocols(constraints, progress, restricted=False):
                        return found
        return None

    def _try_protocols(
        self, constraints: Constraints, progress: Progress, restricted: bool
    ) -> Solution | None:
        """The first of the method's protocols that the hardware plays well."""
        rig, method, before = self.rig, self.method, len(self.attempts)
        self.ends.check_way(rig, constraints, method.goal)
        if method.slow_to_design:
            self.ends.sample(rig, sketch(constraints), method.goal, self.gentle)
        series = method.on(rig, constraints).protocols
        for protocol in series(constraints, portion(progress, 0, 0.5), method.near_miss):
            chosen, duration = protocol.constraints, protocol.duration_us
            playing = portion(_labelled(progress, f"{{}}: {duration:.3g} us"), 0.5, 0.95)
            with self._recording(chosen, duration):
                playing("mapping onto the electrodes", 0.0)
                optimiser = Optimiser(rig, method, protocol, self.ends, self.smooth)
                if restricted:
                    optimiser.restrict(diagnosis.samples_per_cycle(rig, constraints) < _NYQUIST)
                found = optimiser.solve(playing)
                self.attempts.append(Attempt(chosen, duration, found.verdict.hot_total_quanta))
                return found
            results = [each.quanta for each in self.attempts[before:] if each.quanta is not None]
            if method.has_stalled(results) or self._is_aliased(constraints):
                break
        return None

    @contextmanager
    def _recording(self, setting: Constraints, duration_us: float | None = None) -> Iterator[None]:
        """Record a refusal from within as a failed attempt, and let the search go on."""
        try:
            yield
        except DesignError as error:
            quanta = error.best_quanta if isinstance(error, TargetMissedError) else None
            self.attempts.append(Attempt(setting, duration_us, quanta, error))
        except LinAlgError:  # A lost ion leaves NaN in the matrices.
            lost = PlaybackMissedError("target_quanta", "an ion is lost during the waveform.")
            self.attempts.append(Attempt(setting, duration_us, None, lost))

    def _failures(self, since: int = 0) -> list[DesignError]:
        return [attempt.obstacle for attempt in self.attempts[since:] if attempt.obstacle]

    def _is_aliased(self, constraints: Constraints) -> bool:
        """A method that is slow to design gives up aliased settings once one of them has failed."""
        return (
            self.method.slow_to_design
            and diagnosis.samples_per_cycle(self.rig, constraints) < _ALIASED
            and any(isinstance(error, UndersampledError) for error in self._failures())
        )

    def _has_room(self) -> bool:
        """Whether leaving the outer distance open would give the same one."""
        with suppress(DesignError):
            return self.request.outer_is_free or with_room(self.rig, self.defaults) == self.defaults
        return False


def _defaults(rig: Rig, request: CoolingRequest) -> Constraints:
    return request.constraints(*([default_beta_n_per_m3(rig)] if request.beta_is_free else []))


def _rough_duration_us(constraints: Constraints) -> float:
    return max(rough_swap_time_us(constraints), _PAPER_CYCLES / constraints.axial_frequency_mhz)


def _labelled(progress: Progress, template: str) -> Progress:
    """In a long search the fraction stands still, so the stage says what is being tried."""
    return lambda stage, fraction: progress(template.format(stage), fraction)
