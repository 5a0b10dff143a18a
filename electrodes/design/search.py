"""From a request to a waveform, or to a refusal whose advice holds."""

import math
from dataclasses import replace

from dxcore import Constraints, CoolingRequest, DesignError, TargetMissedError
from dxcore.progress import Progress, portion, silent
from dxcore.work import limited
from electrodes.design.ends import Ends
from electrodes.design.forgiving import most_forgiven
from electrodes.design.heat import TooMuchHeatError
from electrodes.design.methods import method_of
from electrodes.design.settings import remarks_on, rough_duration_us, settings
from electrodes.design.trying import Search
from electrodes.drive import HIGHEST_Q, advice_on, drive_for
from electrodes.hardware.channels import Hardware
from electrodes.hardware.dacs import dac
from electrodes.rig import Rf, Rig
from electrodes.trap.basis import Basis
from electrodes.trap.hoa2 import hoa2
from electrodes.voltages.mapping import OutOfReachError
from electrodes.voltages.ramps import Ramps
from electrodes.voltages.reach import check_reach, default_beta_n_per_m3, with_room
from electrodes.waveform import Waveform

_ALLOWANCE = 26e9  # of work: about eighty default requests
_TO_FORGIVE_LESS = 0.3  # of that, kept back by `tolerant`
_ON_THE_EDGE = 0.2  # of that, for a drive that is nearly unstable, and so nearly sure to fail
_USUAL_CYCLES = 1500  # radial ones; a request that itself asks for more gets more work
_OTHER_CAUSES = ("dac.period_ns", "dac.bits", "filter", "tolerate")  # which no drive mends
_MARGIN = 2.0  # on the best result, for a target to advise: a looser one is refined less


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
            less = most_forgiven(request, lambda r: _first_that_works(rig, r, ends, naming, smooth))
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
    searching = Search(rig, method, ends, smooth, request.outer_is_free)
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
