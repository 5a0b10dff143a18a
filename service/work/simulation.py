"""The task that runs the paper's analyses on a stored protocol."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from dxcore import DesignError, Progress, Protocol, analyses
from dxcore.ansatz import shape_of
from dxcore.branch import Landscape
from dxcore.costs import COSTS
from service.problems import ProblemError, invalid
from service.request.translation import cooling_request
from service.schemas.analyses import Analyses
from service.schemas.document import ProtocolDocument


def analyse(stored: bytes, progress: Progress) -> Analyses:
    document = ProtocolDocument.model_validate_json(stored)
    request = cooling_request(document.request)
    method, eta, initial, target = (
        request.method,
        request.eta,
        request.initial_quanta,
        request.target_quanta,
    )
    if method not in COSTS:
        message = (
            f"the paper's analyses are for its own methods ({', '.join(COSTS)}), not {method!r}."
        )
        raise ProblemError(invalid(("method", message)))
    c, parameters = request.constraints(), document.protocol.parameters
    shape = shape_of(c, parameters["A"], parameters["B"])
    protocol = Landscape(c, method, eta).protocol(document.summary.protocol_duration_us, shape)

    @cache
    def around() -> list[Protocol]:
        return analyses.optimised(c, np.linspace(0.7, 1.5, 81) * protocol.duration_us, method, eta)

    every: dict[str, Callable[[], Any]] = {
        "auxiliary": lambda: analyses.auxiliary_functions(protocol, eta),
        "excitation": lambda: analyses.excitation(around()),
        "field_map": lambda: analyses.field_map(around(), np.linspace(-4, 4, 41) * eta),
        "critical_time": lambda: analyses.critical_time(c, method, eta),
        "cooling_curve": lambda: analyses.cooling_curve(c, None, method, initial, target, eta),
        "phase_dependence": lambda: analyses.phase_dependence(protocol, initial),
        "energy_dependence": lambda: analyses.energy_dependence(
            protocol, np.linspace(0, 2 * initial, 21)
        ),
        "scaling": lambda: analyses.scaling(c),
        "resonance": lambda: analyses.resonance(protocol, initial, target),
    }
    found, skipped = {}, {}
    for name, run in every.items():
        try:
            found[name] = run()
        except DesignError as error:
            skipped[name] = error.message
    return Analyses.model_validate({"id": document.id, "skipped": skipped, **found})
