"""One spelling for each request, and its ID.

A request that leaves beta_max or a distance out lets the service change them; one that spells out
the defaults does not. If the search of either starts with the defaults and they can be played, both
mean the same waveform, and it is stored under the ID of the open request. So a request has two IDs:
that of its job, and the shared one. They differ only if it spells out one of those defaults.
"""

import hashlib
import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel

from dxcore import Constraints, DesignError, Ion
from electrodes import DAC_PRESETS, Basis, Dac, Ramps, drive_for
from service.request import site, wiring
from service.request.translation import cooling_request, refusals, rig
from service.schemas.request import (
    DacRequest,
    ProtocolRequest,
    RampsRequest,
    RfRequest,
    SpurRequest,
    Tolerate,
    WaveformRequest,
    Wiring,
)
from service.version import ALGORITHM_VERSION

ID_LENGTH = 32


@dataclass(frozen=True)
class Order:
    """A valid request, ready to compute. `request` is its canonical JSON."""

    kind: str
    id: str
    shared_id: str
    request: str
    trap_id: str | None = None


def digest(*parts: Any) -> str:
    text = json.dumps(parts, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def protocol_order(request: ProtocolRequest) -> Order:
    with refusals(prefix=""):
        canonical = _canonical_protocol(request, Constraints.beta_max_n_per_m3)
    shared = _opened(canonical, Constraints.beta_max_n_per_m3)
    return Order("protocol", _id(canonical), _id(shared), canonical.model_dump_json())


def waveform_order(
    request: WaveformRequest,
    trap_id: str,
    trap_sha256: str,
    basis: Basis,
    revision: int = 0,
    to_calibrate: bool = False,
) -> Order:
    """Make every quick check of a request, and give it its canonical form and its IDs.

    `revision` counts the replaced results of its calibration, each of which changes the answer.
    A calibration's model needs zones, so static wells that are far apart are then named as such.
    """
    with refusals():
        canonical = _canonical_waveform(request, trap_id, basis)
        implied = canonical.ramps and site.distant_wells(
            canonical, rig(canonical, basis, fit=False)
        )
        if implied and (to_calibrate or request.calibration):
            canonical.zones_um = implied
    sources = f"{trap_sha256}/{revision}" if revision else trap_sha256
    own, shared = (_id(each, sources) for each in (canonical, opened(canonical, basis)))
    return Order("waveform", own, shared, canonical.model_dump_json(), trap_id)


def _canonical_waveform(request: WaveformRequest, trap_id: str, trap: Basis) -> WaveformRequest:
    protocol = _canonical_protocol(request.protocol, trap.beta_max_n_per_m3)
    protocol.hot_side = site.hot_side(request)
    basis = site.with_default_electrodes(request, trap)
    wiring.check_step_responses(wiring.filters_of(request))
    wired = wiring.plan(request.wiring, basis)
    dac = wiring.device(request.dac, wired)
    rf = drive_for(basis, cooling_request(protocol).ions, **dict(request.rf))
    canonical = WaveformRequest(
        protocol=protocol,
        trap=trap_id,
        rf=RfRequest(amplitude_v=rf.amplitude_v, frequency_mhz=rf.frequency_mhz),
        dac=_canonical_dac(dac),
        filter=wiring.canonical_filter(request.filter),
        wiring=wired.wiring,
        stray_field_v_per_m=request.stray_field_v_per_m,
        transverse_field_v_per_m=request.transverse_field_v_per_m,
        heating_quanta_per_s=request.heating_quanta_per_s,
        park=request.park,
        calibration=request.calibration,
        centre_um=basis.frame.origin_um,
        zones_um=request.zones_um,
        zone_frequencies_mhz=request.zone_frequencies_mhz,
        transport_us=None if request.ramps else request.transport_us,
    )
    checked = rig(canonical, trap, fit=False)
    if request.ramps:
        volts = Ramps(request.ramps.static_v).channel_volts(checked)
        names = [channel.electrodes[0] for channel in checked.hardware.channels]
        static = dict(zip(names, volts.tolist(), strict=True))
        canonical.ramps = RampsRequest(static_v=static, duration_us=site.ramp_us(request))
    return canonical


def opened(request: WaveformRequest, basis: Basis) -> WaveformRequest:
    """The request that has the shared ID: the same, without the defaults that it spells out."""
    protocol = _opened(request.protocol, basis.beta_max_n_per_m3)
    return request.model_copy(update={"protocol": protocol})


def calibration_order(id: str, trap_id: str) -> Order:
    """For a calibration's next round, which needs nothing but what is stored under its ID."""
    return Order("calibration", id, id, "", trap_id)


def species(ion: Ion) -> str | float:
    return ion.name or ion.mass_u


def _unnamed_charge(ion: Ion) -> int | None:
    """The charge, unless it is 1 or the name carries it."""
    return None if ion.name or ion.charge == 1 else ion.charge


def _canonical_dac(dac: Dac) -> DacRequest:
    settings = {name: getattr(dac, name) for name in DacRequest.model_fields}
    spurs = sorted((e.frequency_khz, e.rms_uv) for e in dac.spurs if e.rms_uv)
    settings["spurs"] = [SpurRequest(frequency_khz=khz, rms_uv=uv) for khz, uv in spurs]
    settings["period_ns"] = dac.clock_ns
    if dac.rtio_clock_mhz == DAC_PRESETS[dac.preset].rtio_clock_mhz:
        del settings["rtio_clock_mhz"]
    return DacRequest(**settings)


def _canonical_protocol(request: ProtocolRequest, default_beta: float | None) -> ProtocolRequest:
    cooling = cooling_request(request)
    if default_beta or not cooling.beta_is_free:
        cooling.constraints(default_beta or Constraints.beta_max_n_per_m3)
    hot, coolant = cooling.ions
    return request.model_copy(
        update={
            "hot_ion": species(hot),
            "coolant_ion": species(coolant),
            "hot_charge": _unnamed_charge(hot),
            "coolant_charge": _unnamed_charge(coolant),
            "tolerate": (request.tolerate or Tolerate()) if cooling.tolerance else None,
        }
    )


def _opened(request: ProtocolRequest, default_beta: float | None) -> ProtocolRequest:
    if request.tolerate:  # its search starts from other wells wherever they are left open
        return request
    defaults = {
        "beta_max_n_per_m3": default_beta,
        "outer_distance_dc": Constraints.outer_distance_dc,
        "inner_distance_dc": Constraints.inner_distance_dc,
    }
    if request.beta_share:  # the default distance then follows from it
        del defaults["inner_distance_dc"]
    return request.model_copy(
        update={k: None for k, v in defaults.items() if getattr(request, k) == v}
    )


def _id(request: BaseModel, sources: str = "") -> str:
    # Defaults are left out, so that a field added later changes no ID.
    content = request.model_dump(mode="json", exclude_defaults=True)
    if content.get("centre_um") == 0:
        del content["centre_um"]
    return digest(ALGORITHM_VERSION, type(request).__name__, content, sources)[:ID_LENGTH]


def brief(request: WaveformRequest, trap: Basis) -> dict[str, Any]:
    """A canonical request without the fields that would be chosen anyway. It has the same ID."""
    basis = site.with_default_electrodes(request, trap)
    wired = wiring.plan(request.wiring, basis)
    implied = {
        "protocol": _implied_protocol_fields(request.protocol)
        | ({"hot_side"} if request.zones_um else set()),
        "rf": _implied_rf_fields(request, basis),
        "dac": _implied_dac_fields(request, wired),
        "wiring": _implied_wiring_fields(request.wiring, basis),
    }
    fields = request.model_dump(mode="json", exclude_defaults=True, exclude=implied)
    centre_um = fields.pop("centre_um", 0.0)
    if site.seen(WaveformRequest.model_validate(fields), trap).frame.origin_um != centre_um:
        fields["centre_um"] = centre_um
    return {name: value for name, value in fields.items() if value != {}}


def _implied_protocol_fields(protocol: ProtocolRequest) -> set[str]:
    with suppress(DesignError):
        without = protocol.model_copy(update={"coolant_ion": None})
        if cooling_request(without).ions == cooling_request(protocol).ions:
            return {"coolant_ion"}
    return set()


def _implied_rf_fields(request: WaveformRequest, basis: Basis) -> set[str]:
    ions, given = cooling_request(request.protocol).ions, dict(request.rf)
    for names in ({"amplitude_v", "frequency_mhz"}, {"frequency_mhz"}, {"amplitude_v"}):
        kept = {name: value for name, value in given.items() if name not in names}
        if drive_for(basis, ions, **kept) == drive_for(basis, ions, **given):
            return names
    return set()


def _implied_dac_fields(request: WaveformRequest, wired: wiring.Plan) -> set[str]:
    names: set[str] = set()
    device, defaults = wiring.device(request.dac, wired), dict(DacRequest())
    for name in dict(request.dac).keys() - {"preset"}:
        fewer = request.dac.model_copy(update={n: defaults[n] for n in (*names, name)})
        with suppress(DesignError):
            names |= {name} if wiring.device(fewer, wired) == device else set()
    return names


def _implied_wiring_fields(given: Wiring, basis: Basis) -> set[str]:
    for names in ({"electrodes", "channels"}, {"channels"}, {"electrodes"}):
        with suppress(DesignError):
            if wiring.plan(given.model_copy(update=dict.fromkeys(names)), basis).wiring == given:
                return names
    return set()
