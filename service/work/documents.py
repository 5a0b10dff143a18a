"""From the physics' results to the documents that are stored."""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dxcore import Protocol
from electrodes import (
    Attempt,
    Hardware,
    IdealDesign,
    Limit,
    Rf,
    Splines,
    StepFit,
    Waveform,
    cutoff_warnings,
    fit_warnings,
)
from service.request import wiring
from service.request.canonical import brief
from service.schemas import document as schema
from service.schemas.equipment import TrapDocument
from service.schemas.request import ProtocolRequest, WaveformRequest
from service.version import ALGORITHM_VERSION, DOCUMENT_VERSION, VERSION
from service.work.traps import BUILT_IN, Trap

_MOST_CURVE_POINTS = 4000
_PLAYED = (
    "expected_hot_quanta",
    "contributions",
    "coolant_quanta",
    "hot_radial_quanta",
    "hot_zero_point_quanta",
)


def protocol_document(
    id: str, request: ProtocolRequest, design: IdealDesign
) -> schema.ProtocolDocument:
    protocol = design.protocol
    hot, coolant = protocol.final_quanta(request.initial_quanta)
    return schema.ProtocolDocument(
        id=id,
        status="done",
        request=_filled(request, protocol),
        summary=schema.ProtocolSummary(
            **_summary(protocol), hot_quanta=hot, coolant_quanta=coolant
        ),
        protocol=_curves(protocol, stride=1),
        warnings=design.warnings,
        provenance=schema.Provenance(**provenance_now()),
    )


def waveform_document(
    id: str,
    request: WaveformRequest,
    trap: Trap,
    waveform: Waveform,
    calibration: schema.MeasuredLab | None = None,
) -> schema.WaveformDocument:
    protocol, rig = waveform.protocol, waveform.rig
    wired = wiring.plan(request.wiring, rig.basis)
    filled = request.model_copy(update={"protocol": _filled(request.protocol, protocol)})
    transport_us = round(waveform.ramp_us, 3)
    if filled.ramps:
        filled.ramps = filled.ramps.model_copy(update={"duration_us": transport_us})
    elif filled.zones_um:
        filled.transport_us = transport_us
    asked = brief(request, trap.basis)
    return schema.WaveformDocument(
        id=id,
        status="done",
        request=filled,
        asked=asked,
        summary=schema.Summary(
            **_summary(protocol),
            hot_quanta=waveform.verdict.contributions["motion"],
            **{name: getattr(waveform.verdict, name) for name in _PLAYED},
            duration_us=waveform.duration_us,
            radial_frequency_mhz=None if rig.basis.axial_only else rig.secular_omegas[0] / math.tau,
            transport_us=transport_us,
            rest_frequencies_mhz=waveform.rest_frequencies_mhz and [*waveform.rest_frequencies_mhz],
            peak_v=waveform.extremes.peak_v,
            ideal_hot_quanta=protocol.final_quanta(request.protocol.initial_quanta)[0],
            tolerated=schema.Spread(**asdict(waveform.spread)) if waveform.spread else None,
        ),
        budget=_budget(waveform),
        warnings=[
            *waveform.warnings,
            *_chosen_drive(rig.rf, asked),
            *_fitted_filters(request),
            *wiring.warnings_about(wired, rig.basis),
            *_trap_warnings(trap.document, request),
        ],
        search=[_attempt(attempt) for attempt in waveform.attempts],
        calibration=calibration,
        provenance=schema.WaveformProvenance(
            **provenance_now(), trap=trap.document.name, trap_sha256=trap.document.sha256
        ),
        protocol=_curves(protocol, stride=2),
        samples=samples_of(
            wired,
            rig.hardware,
            waveform.codes,
            waveform.rest_positions_um,
            waveform.protocol_start_us,
            waveform.splines,
        ),
    )


def _chosen_drive(rf: Rf, asked: dict[str, Any]) -> list[str]:
    """A lab's resonator fixes its rf frequency, so any but the default is named if it is chosen."""
    if "frequency_mhz" in asked.get("rf", {}) or rf.frequency_mhz == Rf().frequency_mhz:
        return []
    return [
        f"This waveform needs an rf drive of {rf.amplitude_v:.4g} V at {rf.frequency_mhz:g} MHz, "
        "which suits these ions. If your resonator has another frequency, give rf.frequency_mhz."
    ]


def _filled(request: ProtocolRequest, protocol: Protocol) -> ProtocolRequest:
    c = protocol.constraints
    return request.model_copy(
        update={
            "beta_max_n_per_m3": None if request.axial_frequency_mhz else c.beta_max_n_per_m3,
            "outer_distance_dc": None if request.outer_distance_um else c.outer_distance_dc,
            "inner_distance_dc": None if request.inner_distance_um else c.inner_distance_dc,
            "duration_us": protocol.duration_us,
            "beta_share": c.beta_share if c.beta_share < 1 else request.beta_share,
        }
    )


def _attempt(attempt: Attempt) -> schema.Attempt:
    c, quanta = attempt.constraints, attempt.quanta
    return schema.Attempt(
        beta_max_n_per_m3=c.beta_max_n_per_m3,
        beta_share=c.beta_share,
        inner_distance_dc=c.inner_distance_dc,
        duration_us=attempt.duration_us,
        quanta=quanta if quanta is not None and quanta < math.inf else None,
        obstacle=attempt.obstacle.message if attempt.obstacle else None,
    )


def _trap_warnings(trap: TrapDocument, request: WaveformRequest) -> list[str]:
    if trap.id == BUILT_IN:
        return trap.warnings
    driven = {name: trap.fit_residuals_v[name] for name in request.wiring.electrodes or ()}
    return fit_warnings(driven)


def _fitted_filters(request: WaveformRequest) -> list[str]:
    found = []
    for field, spec in wiring.step_responses(wiring.filters_of(request)):
        fit = wiring.step_fit(spec)
        played = f"The step response in {field} was played as the filter fitted to it."
        found.append(" ".join([played, described_fit(fit), *cutoff_warnings(fit.filter, "us")]))
    return found


def described_fit(fit: StepFit) -> str:
    poles, zeros = (
        ", ".join(f"{root:.5g}" for root in roots) or "none"
        for roots in (fit.filter.poles_khz, fit.filter.zeros_khz)
    )
    moved = (
        f" The step begins at {fit.step_time_us:.4g} us of the trace, so this line's delay against "
        "the others is not known from it."
    )
    return (
        f"That leaves {fit.residual:.2g} of the step (rms). Poles in kHz: {poles}. Zeros: {zeros}."
        + moved * bool(fit.step_time_us)
    )


def _summary(protocol: Protocol) -> dict[str, Any]:
    c = protocol.constraints
    return {
        "hot_mass_u": c.hot_ion.mass_u,
        "coolant_mass_u": c.coolant_ion.mass_u,
        "hot_charge": c.hot_ion.charge,
        "coolant_charge": c.coolant_ion.charge,
        "beta_max_n_per_m3": c.beta_max_n_per_m3,
        "critical_distance_um": c.critical_distance_um,
        "outer_distance_um": c.outer_distance_um,
        "inner_distance_um": c.inner_distance_um,
        "axial_frequency_mhz": c.axial_frequency_mhz,
        "protocol_duration_us": protocol.duration_us,
        "motional_cycles": protocol.motional_cycles,
    }


def _curves(protocol: Protocol, stride: int) -> schema.ProtocolCurves:
    last = len(protocol.time_us) - 1
    kept = [*range(0, last, max(stride, math.ceil(last / _MOST_CURVE_POINTS))), last]

    def short(values: np.ndarray) -> list[float]:
        return [float(f"{value:.10g}") for value in values[kept].tolist()]

    names = [name for name in schema.ProtocolCurves.model_fields if name != "parameters"]
    curves = {name: short(getattr(protocol, name)) for name in names}
    return schema.ProtocolCurves(parameters=protocol.parameters, **curves)


def electrodes_of(hardware: Hardware) -> list[str]:
    """The columns of codes in a document, where joined electrodes each have one."""
    return [name for channel in hardware.channels for name in channel.electrodes]


def channel_of_each_electrode(hardware: Hardware) -> list[int]:
    return [index for index, channel in enumerate(hardware.channels) for _ in channel.electrodes]


def samples_of(
    wired: wiring.Plan,
    hardware: Hardware,
    by_channel: NDArray[np.int64],
    rest_positions_um: Sequence[float],
    protocol_start_us: float,
    splines: Splines | None,
) -> schema.Samples:
    indices = channel_of_each_electrode(hardware)
    codes = by_channel[:, indices].tolist()
    return schema.Samples(
        electrodes=electrodes_of(hardware),
        channels=[hardware.channels[index].number for index in indices],
        period_ns=hardware.dac.period_ns,
        codes=codes,
        volts=hardware.volts(by_channel)[:, indices].tolist(),
        zero_code=hardware.dac.zero_code,
        codes_per_volt=hardware.dac.codes_per_volt,
        held=wiring.held_outputs(hardware.dac, wired),
        idle_code=int(hardware.dac.codes(wired.wiring.idle_v)),
        protocol_start_us=protocol_start_us,
        rest_positions_um=list(rest_positions_um),
        sha256=hashlib.sha256(json.dumps(codes, separators=(",", ":")).encode()).hexdigest(),
        splines=splines_of(splines, hardware),
        repeat=hardware.dac.repeat,
    )


def splines_of(splines: Splines | None, hardware: Hardware) -> schema.Splines | None:
    if splines is None:
        return None
    return schema.Splines(
        device=splines.device,
        cycles=splines.cycles,
        start_cycles=splines.start_cycles.tolist(),
        coefficients=splines.coefficients[:, channel_of_each_electrode(hardware)].tolist(),
    )


@cache
def _libraries() -> dict[str, str]:
    return {
        name: metadata.version(name)
        for name in ("numpy", "scipy", "numba", "daqp", "periodictable")
    }


def provenance_now() -> dict[str, Any]:
    return {
        "document_version": DOCUMENT_VERSION,
        "dxwave_version": VERSION,
        "algorithm_version": ALGORITHM_VERSION,
        "libraries": _libraries(),
        "created": datetime.now(UTC),
    }


def _budget(waveform: Waveform) -> schema.Budget:
    budget, extremes = waveform.budget, waveform.extremes
    cutoffs = budget.limits.get("channel_cutoff_errors")
    channels = [
        schema.ChannelBudget(
            electrodes=list(channel.electrodes),
            channel=channel.number,
            gain=_rounded(budget.channel_gain[index]),
            offset_v=_rounded(budget.channel_offset_v[index]),
            filter_cutoff=_rounded(cutoffs.channels[index])
            if cutoffs and cutoffs.channels
            else None,
        )
        for index, channel in enumerate(waveform.rig.hardware.channels)
    ]
    thermal = budget.thermal_hot_quanta
    return schema.Budget(
        stray_field_v_per_m=_each_rounded(budget.stray_field_v_per_m),
        transverse_field_y_v_per_m=_each_rounded(budget.field_y_v_per_m),
        transverse_field_z_v_per_m=_each_rounded(budget.field_z_v_per_m),
        common_gain=_each_rounded(budget.common_gain),
        filter_cutoff=_each_rounded(budget.filter_cutoff),
        rf_amplitude=_each_rounded(budget.rf_amplitude),
        channels=channels,
        worst_gain=min(channels, key=lambda channel: channel.gain),
        worst_offset=min(channels, key=lambda channel: channel.offset_v),
        errors=[_error_limit(limit) for limit in budget.limits.values()],
        wait_us=None if budget.wait_us is None else _rounded(budget.wait_us),
        max_initial_quanta=_rounded(budget.max_initial_quanta),
        thermal_hot_quanta=thermal if thermal < math.inf else None,
        lowest_radial_frequency_mhz=extremes.lowest_radial_frequency_mhz,
        peak_slew_v_per_us=extremes.peak_slew_v_per_us,
        headroom_v=extremes.headroom_v,
        closest_distance_um=extremes.closest_distance_um,
    )


def _error_limit(limit: Limit) -> schema.ErrorLimit:
    kind = limit.kind
    return schema.ErrorLimit(
        name=kind.name,
        description=kind.description,
        unit=kind.unit,
        forgiven=_rounded(limit.forgiven),
        typical=kind.typical,
        excess=_rounded(limit.excess) if limit.excess < math.inf else None,
        interval=_each_rounded(limit.interval),
        channels=_each_rounded(limit.channels),
    )


def _rounded(value: float) -> float:
    """Keep three digits, since the search for a limit is good to about 2%."""
    return float(f"{value:.3g}")


def _each_rounded(values: Any) -> Any:
    return values and [_rounded(value) for value in values]
