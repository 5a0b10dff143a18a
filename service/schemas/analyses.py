"""The paper's analyses of one protocol. The fields are those of `dxcore.analyses`."""

import math
from typing import Annotated, Any

from pydantic import BeforeValidator, ConfigDict

from service.schemas.common import Described


def _plain(value: Any) -> Any:
    return [each if math.isfinite(each) else None for each in value]


Curve = Annotated[list[float | None], BeforeValidator(_plain)]
"""Null stands for a lost ion."""


class _Result(Described):
    model_config = ConfigDict(from_attributes=True)


class Auxiliary(_Result):
    """`plus` is the stretch mode and `minus` the centre of mass. q is in sqrt(u) um."""

    time_us: Curve
    rho_plus: Curve
    frequency_plus_mhz: Curve
    frequency_minus_mhz: Curve
    q_plus: Curve
    q_minus: Curve
    q_perturbed: Curve
    ground_plus_quanta: Curve
    plus_quanta: Curve
    minus_quanta: Curve
    perturbed_quanta: Curve


class Excitation(_Result):
    """The excitation of ions that start at rest, with A and B optimised at each run-time."""

    duration_us: Curve
    quanta: Curve
    a: Curve
    b: Curve


class FieldMap(_Result):
    """The excitation of ions that start at rest; `quanta` is [run-time][field]."""

    duration_us: Curve
    eta: Curve
    stray_field_v_per_m: Curve
    quanta: Annotated[list[Curve], BeforeValidator(list)]


class Envelope(_Result):
    """The fit a exp(-b t) sin^2(c t + d) to the excitation."""

    a: float
    b_per_us: float
    c_per_us: float
    d: float
    critical_time_us: float
    critical_cycles: float


class CoolingCurve(_Result):
    duration_us: Curve
    quanta: Curve
    cooling_time_us: float
    cooling_cycles: float
    lowest_quanta: float


class PhaseDependence(_Result):
    phase: Curve
    quanta: Curve
    mean_quanta: float


class EnergyDependence(_Result):
    initial_quanta: Curve
    quanta: Curve


class Scaling(_Result):
    beta_max_n_per_m3: Curve
    axial_frequency_mhz: Curve
    cooling_cycles: Curve
    critical_cycles: Curve


class Resonance(_Result):
    eta: Curve
    quanta: Curve
    fitted: Curve
    k: float
    eta_half: float
    tolerable_eta: float
    tolerable_field_v_per_m: float


class Analyses(_Result):
    """An analysis that does not apply to the protocol is null, and `skipped` says why."""

    id: str
    auxiliary: Auxiliary | None = None
    excitation: Excitation | None = None
    field_map: FieldMap | None = None
    critical_time: Envelope | None = None
    cooling_curve: CoolingCurve | None = None
    phase_dependence: PhaseDependence | None = None
    energy_dependence: EnergyDependence | None = None
    scaling: Scaling | None = None
    resonance: Resonance | None = None
    skipped: dict[str, str]
