"""The paper's analyses, on the ideal quartic potential. Each returns a typed result.

>>> from dxcore import Constraints
>>> curve = cooling_curve(Constraints(inner_distance_dc=1.2))
>>> round(curve.cooling_time_us, 1), round(resonance(curve.protocol).k, 2)
(21.1, 0.66)
"""

from dxcore.analyses.cooling import (
    CoolingCurve,
    EnergyDependence,
    PhaseDependence,
    Resonance,
    Scaling,
    cooling_curve,
    energy_dependence,
    phase_dependence,
    resonance,
    scaling,
)
from dxcore.analyses.survey import Survey, survey
from dxcore.analyses.transport import (
    Auxiliary,
    Envelope,
    Excitation,
    FieldMap,
    auxiliary_functions,
    critical_time,
    excitation,
    field_map,
    optimised,
)

__all__ = [
    "Auxiliary",
    "CoolingCurve",
    "EnergyDependence",
    "Envelope",
    "Excitation",
    "FieldMap",
    "PhaseDependence",
    "Resonance",
    "Scaling",
    "Survey",
    "auxiliary_functions",
    "cooling_curve",
    "critical_time",
    "energy_dependence",
    "excitation",
    "field_map",
    "optimised",
    "phase_dependence",
    "resonance",
    "scaling",
    "survey",
]
