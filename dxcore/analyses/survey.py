"""Every analysis around one protocol."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from dxcore.analyses import cooling, transport
from dxcore.analyses.cooling import resonance
from dxcore.analyses.transport import auxiliary_functions
from dxcore.ansatz import shape_of
from dxcore.branch import Landscape
from dxcore.errors import DesignError
from dxcore.methods import Paper, method_of
from dxcore.protocol import Protocol
from dxcore.request import CoolingRequest


@dataclass(frozen=True)
class Survey:
    """Each analysis by its name: its result in `found`, or why it has none in `skipped`."""

    found: dict[str, Any]
    skipped: dict[str, str]


def survey(request: CoolingRequest, duration_us: float, parameters: Mapping[str, float]) -> Survey:
    """Analyse the protocol with the paper's `parameters` A and B, under a request's constraints."""
    method = method_of(request)
    if not isinstance(method, Paper):
        raise DesignError(
            "method", f"the paper's analyses are for its own methods, not {method.name!r}."
        )
    c, name, eta = request.constraints(), method.name, method.eta
    initial, target = request.initial_quanta, request.target_quanta
    shape = shape_of(c, parameters["A"], parameters["B"])
    protocol = Landscape(c, name, eta).protocol(duration_us, shape)

    @cache
    def around() -> list[Protocol]:
        return transport.optimised(c, np.linspace(0.7, 1.5, 81) * duration_us, name, eta)

    every: dict[str, Callable[[], Any]] = {
        "auxiliary": lambda: auxiliary_functions(protocol, eta),
        "excitation": lambda: transport.excitation(around()),
        "field_map": lambda: transport.field_map(around(), np.linspace(-4, 4, 41) * eta),
        "critical_time": lambda: transport.critical_time(c, name, eta),
        "cooling_curve": lambda: cooling.cooling_curve(c, None, name, initial, target, eta),
        "phase_dependence": lambda: cooling.phase_dependence(protocol, initial),
        "energy_dependence": lambda: cooling.energy_dependence(
            protocol, np.linspace(0, 2 * initial, 21)
        ),
        "scaling": lambda: cooling.scaling(c),
        "resonance": lambda: resonance(protocol, initial, target),
    }
    result = Survey({}, {})
    for title, run in every.items():
        try:
            result.found[title] = run()
        except DesignError as error:
            result.skipped[title] = error.message
    return result
