"""A canonical request without all that would be chosen anyway: the one to show, and to change."""

from contextlib import suppress
from typing import Any

from dxcore import DesignError
from electrodes import Basis, drive_for
from service.request import wiring
from service.request.translation import cooling_request
from service.schemas.request import DacRequest, WaveformRequest, Wiring


def brief(request: WaveformRequest, basis: Basis) -> dict[str, Any]:
    """It has the same ID as `request`. `basis` is as seen from the request's centre and side."""
    protocol, wired = request.protocol, wiring.plan(request.wiring, basis)
    implied = {
        "protocol": {"coolant_ion"} if protocol.coolant_ion == protocol.hot_ion else set(),
        "rf": _of_the_drive(request, basis),
        "dac": _of_the_dac(request, wired),
        "wiring": _of_the_wiring(request.wiring, basis),
    }
    fields = request.model_dump(mode="json", exclude_defaults=True, exclude=implied)
    return {name: value for name, value in fields.items() if value != {}}


def _of_the_drive(request: WaveformRequest, basis: Basis) -> set[str]:
    ions, given = cooling_request(request.protocol).ions, dict(request.rf)
    for names in ({"amplitude_v", "frequency_mhz"}, {"frequency_mhz"}, {"amplitude_v"}):
        kept = {name: value for name, value in given.items() if name not in names}
        if drive_for(basis, ions, **kept) == drive_for(basis, ions, **given):
            return names
    return set()


def _of_the_dac(request: WaveformRequest, wired: wiring.Plan) -> set[str]:
    names: set[str] = set()
    device, defaults = wiring.device(request.dac, wired), dict(DacRequest())
    for name in dict(request.dac).keys() - {"preset"}:
        fewer = request.dac.model_copy(update={n: defaults[n] for n in (*names, name)})
        with suppress(DesignError):
            names |= {name} if wiring.device(fewer, wired) == device else set()
    return names


def _of_the_wiring(given: Wiring, basis: Basis) -> set[str]:
    for names in ({"electrodes", "channels"}, {"channels"}, {"electrodes"}):
        with suppress(DesignError):
            if wiring.plan(given.model_copy(update=dict.fromkeys(names)), basis).wiring == given:
                return names
    return set()
