"""Which shapes of the axial potential a rig's channels can make, and which they only seem to."""

import numpy as np

from dxcore import DesignError
from dxcore.units import Floats
from electrodes.rig import Rig

ALONG = tuple((order, 0, 0) for order in range(1, 5))
_UNIT = 0.4  # of the electrodes' distance
_LEAST_CUBIC = 0.08  # of the quartic term, which five segments exceed several times
_NONE = 0.02  # a row so much weaker than the others is zero by symmetry, but for a small flaw
_SURE = 4.0  # standard errors of the fit


def can_tune(rig: Rig) -> bool:
    """Whether the channels can change one ion's frequency and leave all else as it is."""
    first, second, third, fourth = _at_centre(rig)
    cubic, quartic = _apart(third, first, second, fourth), _apart(fourth, first, second)
    enough = np.linalg.norm(cubic) > _LEAST_CUBIC * np.linalg.norm(quartic)
    return bool(enough and _stands_out(rig, cubic, 3))


def check_above_noise(rig: Rig) -> None:
    """Refuse channels whose quartic term is no more than the ripples of the fit."""
    first, second, _, fourth = _at_centre(rig)
    if rig.basis.fit_errors and not _stands_out(rig, _apart(fourth, first, second), 4):
        raise DesignError(
            "trap",
            "the quartic term of these electrodes is within the uncertainty of their fit, so any "
            "double well would be made of the data's noise. Import data with less noise or from a "
            "longer box, or drive the segments nearest to the centre.",
        )


def quartic_strength(derivatives: Floats, length_um: float) -> Floats:
    """About the largest fourth derivative that +-1 V makes with no lower one.

    `derivatives` has the first four as [order, ..., electrode], of electrodes so far away.
    """
    *lower, fourth = (each * (_UNIT * length_um) ** n for n, each in enumerate(derivatives, -3))
    return np.asarray(np.abs(_apart(fourth, *lower)).sum(axis=-1))


def _at_centre(rig: Rig) -> Floats:
    """The first four derivatives [order, channel], by x in a unit that makes them of like size."""
    scales = _unit_um(rig) ** np.arange(1, 5)[:, None]
    return np.asarray(rig.matrices(np.zeros((1, 2)), ALONG)[0][0, 0] * scales)


def _unit_um(rig: Rig) -> float:
    return rig.basis.length_um * _UNIT


def _apart(row: Floats, *others: Floats) -> Floats:
    """The part of a row [..., channel] that voltages can set while the others stay at zero."""
    rest = np.stack(others, axis=-2)
    return np.asarray(row - (np.linalg.pinv(rest, _NONE) @ (rest @ row[..., None]))[..., 0])


def _stands_out(rig: Rig, row: Floats, order: int) -> bool:
    """Whether voltages along `row` make more of that derivative than the fit leaves open."""
    rms = rig.fit_rms(np.zeros(1), ALONG[order - 1])[0] * _unit_um(rig) ** order
    return bool(row @ row > _SURE * np.linalg.norm(row * rms))
