"""The built-in trap: a gapless-plane model of the quantum region of Sandia's HOA-2.

Sandia's own field simulation is not public. These effective dimensions were fitted to public
second-order figures; the quartic term has no public value to check against. A lab that runs ions
should import its own basis. Stored waveforms depend on this model, so it never changes.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, lru_cache

import numpy as np

from dxcore.constraints import DEFAULT_BETA_MAX_N_PER_M3
from dxcore.errors import require_between
from dxcore.units import Floats
from electrodes.trap.basis import Basis, Frame, tabulate

_LAST_CENTRE_UM = 560.0  # the middle of the last segment that has a neighbour on each side
_REACH_UM, _END_UM = 500.0, 760.0  # The usual table and that of the whole trap end there.

RF_RAILS_UM = (46.6, 106.9)
ION_HEIGHT_UM = math.sqrt(math.prod(RF_RAILS_UM))


def _rectangle(number: int) -> tuple[float, ...]:
    """x from, x to, y from, y to and the plane's z, in um. Odd numbers lie at negative y."""
    outer = number > 38
    near, far = (156.5, 299.4) if outer else (15.28, 42.03)
    across = (-far, -near) if number % 2 else (near, far)
    if outer:
        return (-2218.0, 2218.0, *across, 0.0)
    middle = 70.0 * (math.ceil(number / 2) - 10)
    return (middle - 35, middle + 35, *across, -15.64)


RECTANGLES_UM = {f"Q{number}": _rectangle(number) for number in range(1, 41)}


@dataclass(frozen=True)
class Hoa2Geometry:
    """Each rectangle is x from, x to, y from, y to and its plane's z. The rails span +-y."""

    rectangles_um: Mapping[str, tuple[float, ...]]
    rf_rails_um: tuple[float, float]
    ion_height_um: float


HOA2_GEOMETRY = Hoa2Geometry(RECTANGLES_UM, RF_RAILS_UM, ION_HEIGHT_UM)


def dc_potentials(x: Floats, y: Floats, z: Floats) -> Floats:
    """Each electrode's solid angle over 2 pi, [..., electrode]; z is the height above the chip."""
    left, right, front, back, plane = np.array(list(RECTANGLES_UM.values())).T
    height = z[..., None] - plane

    def corner(a: Floats, b: Floats) -> Floats:
        a, b = a - x[..., None], b - y[..., None]
        return np.asarray(np.arctan(a * b / (height * np.sqrt(a * a + b * b + height * height))))

    angle = corner(right, back) - corner(left, back) - corner(right, front) + corner(left, front)
    return angle / (2 * np.pi)


def _rf_field_square(x: Floats, y: Floats, z: Floats) -> Floats:
    """|grad phi|^2 of two infinite rails: each edge adds +-1 / (pi (w - edge)), with w = y + iz."""
    near, far = RF_RAILS_UM
    w = y + 1j * z + 0 * x
    field = sum(sign / (w - edge) for sign, edge in ((1, far), (-1, near), (1, -near), (-1, -far)))
    return np.asarray(np.abs(field / np.pi)[..., None] ** 2)


def _rf_potential(x: Floats, y: Floats, z: Floats) -> Floats:
    """The angle that the rails subtend, over pi."""
    near, far = RF_RAILS_UM
    edges = ((1, far), (-1, near), (1, -near), (-1, -far))
    angle = sum(sign * np.arctan((edge - y) / z) for sign, edge in edges)
    return np.asarray((angle / np.pi + 0 * x)[..., None])


@cache
def hoa2() -> Basis:
    """The built-in basis. By default it drives Q13 to Q26, Q39 and Q40 and grounds the rest."""
    driven = tuple(f"Q{number}" for number in (*range(13, 27), 39, 40))
    return replace(_around(0.0), driven=driven)


@lru_cache(maxsize=6)
def _around(centre_um: float, whole: bool = False) -> Basis:
    require_between("centre_um", centre_um, -_LAST_CENTRE_UM, _LAST_CENTRE_UM, "There it ends.")
    before, after = (max(_REACH_UM, whole * (_END_UM + way * centre_um)) // 2 for way in (1, -1))
    x_um = 2.0 * np.arange(-before, after + 1)
    dc, square, potential = (
        tabulate(lambda x, y, z, f=function: f(x + centre_um, y, z + ION_HEIGHT_UM), x_um, 2.0)  # type: ignore[misc]
        for function in (dc_potentials, _rf_field_square, _rf_potential)
    )
    return Basis(
        *(tuple(RECTANGLES_UM), x_um, dc, square[:, 0], ()),
        beta_max_n_per_m3=DEFAULT_BETA_MAX_N_PER_M3,
        rf_potential=potential[:, 0],
        frame=Frame(centre_um),
        elsewhere=_around,
    )
