"""Singly charged ions, by name or by mass."""

import re
from dataclasses import dataclass

import periodictable

from dxcore.errors import DesignError, require_between
from dxcore.units import ELECTRON_MASS

_NAME = re.compile(
    r"\^?(?P<before>\d{1,3})?[-_ ]?(?P<symbol>[A-Za-z]{1,2})(?P<early>\+)?"
    r"[-_ ]?(?P<after>\d{1,3})?(?P<late>\+)?"
)
_PLAIN_DIGITS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁺", "0123456789+")


@dataclass(frozen=True)
class Ion:
    """An ion with one elementary charge. `name` is None if only its mass is known."""

    mass_u: float
    name: str | None = None

    def __str__(self) -> str:
        return self.name or f"the ion of {self.mass_u:g} u"


def ion(species: "str | float | Ion", field: str = "ion") -> Ion:
    """Look up an isotope ("40Ca+", "Ca40", "yb-171"), or take a number as a mass in u.

    An isotope's mass is that of the atom less one electron. `field` names the setting in errors.
    """
    if isinstance(species, Ion):
        return species
    if not isinstance(species, str):
        require_between(field, species, 1, 1000, "A number is the ion's mass in u.")
        return Ion(float(species))
    match = _NAME.fullmatch(species.strip().translate(_PLAIN_DIGITS))
    if (
        match is None
        or bool(match["before"]) == bool(match["after"])
        or (match["early"] and match["late"])
    ):
        raise DesignError(
            field,
            f"{species[:40]!r} is not a singly charged isotope: write it like '40Ca+' or 'Ca40', "
            "or give the mass in u as a number.",
        )
    symbol, number = match["symbol"].capitalize(), int(match["before"] or match["after"])
    element = next((e for e in periodictable.elements if e.symbol == symbol), None)
    if element is None:
        raise DesignError(field, f"{symbol!r} in {species!r} is no element: write it like '40Ca+'.")
    if number not in element.isotopes:
        raise DesignError(
            field,
            f"{species!r} is no known isotope: {symbol} has mass numbers "
            f"{min(element.isotopes)} to {max(element.isotopes)}.",
        )
    return Ion(element[number].mass - ELECTRON_MASS, f"{number}{symbol}+")
