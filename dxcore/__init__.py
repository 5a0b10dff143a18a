"""Dynamical exchange cooling of two trapped ions in an ideal quartic double well.

After Sägesser, Matt, Oswald and Home, arXiv:2002.04627. Start with `design_protocol`. What this
module and `dxcore.analyses` export is the public interface; the rest is private.
"""

from dxcore.compiling import has_compiled
from dxcore.constraints import Constraints, critical_distance_um
from dxcore.errors import DesignError, TargetMissedError
from dxcore.ions import Ion, ion
from dxcore.methods import design_protocol
from dxcore.progress import Progress
from dxcore.protocol import Protocol
from dxcore.request import METHODS, CoolingRequest, Tolerance

__all__ = [
    "METHODS",
    "Constraints",
    "CoolingRequest",
    "DesignError",
    "Ion",
    "Progress",
    "Protocol",
    "TargetMissedError",
    "Tolerance",
    "critical_distance_um",
    "design_protocol",
    "has_compiled",
    "ion",
]
