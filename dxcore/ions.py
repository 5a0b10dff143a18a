"""Singly charged ions: isotopes and molecules by name, or any by its mass."""

import re
from dataclasses import dataclass
from functools import cache
from typing import Any

import periodictable

from dxcore.errors import DesignError, require_between
from dxcore.units import ELECTRON_MASS

_ATOM = re.compile(
    r"\^?(?P<before>\d{1,3})?[-_ ]?(?P<symbol>[A-Za-z]{1,2})(?P<early>\+)?"
    r"[-_ ]?(?P<after>\d{1,3})?(?P<late>\+)?"
)
_PART = re.compile(r"(?:\[(\d{1,3})([A-Z][a-z]?)\]|(?:(?:^|\^)(\d{1,3}))?([A-Z][a-z]?))(\d{0,3})")
_COUNTED = re.compile(r"[A-Za-z]+(?!1\b)\d+\+?")
_CHARGED = re.compile(r"(\+\+|[\^ ]\d\+|[⁰¹²³⁴⁵⁶⁷⁸⁹]⁺)$")
_PLAIN = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹₀₁₂₃₄₅₆₇₈₉⁺⁻\N{MINUS SIGN}", "01234567890123456789+--")
_HYDROGEN = {"H": 1, "D": 2, "T": 3}
_DIATOMIC = ("N", "O", "F", "Cl", "Br", "I")  # Of any other, X2+ is a doubly charged atom.
_HOW = "write it like '40Ca+', 'Ca40' or 'CaH+', or give the mass in u as a number."


@dataclass(frozen=True)
class Ion:
    """An ion with one elementary charge. `name` is None if only its mass is known."""

    mass_u: float
    name: str | None = None

    def __str__(self) -> str:
        return self.name or f"the ion of {self.mass_u:g} u"


def ion(species: "str | float | Ion", field: str = "ion") -> Ion:
    """An isotope ("40Ca+", "Ca40", "yb-171"), a molecule ("N2+", "CaH+"), or a mass in u.

    A molecule's atoms are their elements' commonest isotopes, unless stated as in "[44Ca]H+" or
    "HD+". The mass is that of the atoms less one electron. `field` names the setting in errors.

    >>> round(ion("H2+").mass_u, 4), round(ion("D+").mass_u, 4)
    (2.0151, 2.0136)
    """
    if isinstance(species, Ion):
        return species
    if not isinstance(species, str):
        require_between(field, species, 1, 1000, "A number is the ion's mass in u.")
        return Ion(float(species))
    try:
        found = _named(species.strip())
    except ValueError as error:
        raise DesignError(field, f"{species[:40]!r} {error}") from None
    require_between(field, found.mass_u, 1, 1000, f"That is the mass of {found} in u.")
    return found


def _named(given: str) -> Ion:
    text = given.translate(_PLAIN)
    if text.endswith("-"):
        raise ValueError("is negative, and only ions with one positive charge are supported.")
    atom = _ATOM.fullmatch(text)
    element = atom and _elements().get(atom["symbol"].capitalize())
    if atom and element and not (atom["early"] and atom["late"]):
        number = int(atom["before"] or atom["after"] or 0)
        # A number after the symbol is a mass number only if it can be no charge and no count.
        alone = not atom["after"] or (number > element.number > 1 or not _COUNTED.fullmatch(text))
        if alone and not (atom["before"] and atom["after"]) and number in element.isotopes:
            return _of_atoms([(element, number, 1)])
    if not _CHARGED.search(given) and (atoms := _formula(text.removesuffix("+"))):
        return _of_atoms(atoms)
    count = int(atom["after"] or 0) if atom else 0
    if (element and 1 < count <= element.number) or _CHARGED.search(given):
        raise ValueError(
            "reads as a higher charge, and only ions with one positive charge are supported. A "
            "mass number goes in front, as in '40Ar+'."
        )
    if atom and element and bool(atom["before"]) != bool(atom["after"]):
        raise ValueError(_no_isotope(element))
    raise ValueError(f"is not a singly charged isotope or molecule: {_HOW}")


def _formula(text: str) -> list[tuple[Any, int, int]]:
    """Each element with its mass number and its count; none unless this is a molecule, or H."""
    parts, atoms = list(_PART.finditer(text)), []
    if "".join(part[0] for part in parts) != text:
        return []
    for part in parts:
        symbol, stated = part[2] or part[4], part[1] or part[3]
        element = _elements().get("H" if symbol in _HYDROGEN else symbol)
        if element is None or (stated and symbol in "DT") or not int(part[5] or 1):
            return []
        number = int(stated or _HYDROGEN.get(symbol) or _commonest(element))
        if number not in element.isotopes:
            raise ValueError(_no_isotope(element))
        atoms.append((element, number, int(part[5] or 1)))
    if len(atoms) == 1 and not parts[0][1]:
        element, _, count = atoms[0]
        known = element.symbol == "H" or (count == 2 and element.symbol in _DIATOMIC)
        return atoms if known else []
    return atoms


def _of_atoms(atoms: list[tuple[Any, int, int]]) -> Ion:
    mass = sum(count * element[number].mass for element, number, count in atoms) - ELECTRON_MASS
    if sum(count for *_, count in atoms) == 1:
        return Ion(mass, f"{atoms[0][1]}{atoms[0][0].symbol}+")
    name = ""
    for element, number, count in atoms:
        evident = len(atoms) > 1 or (count == 2 and element.symbol in _DIATOMIC)
        if element.symbol == "H" and number <= len(_HYDROGEN):
            name += list(_HYDROGEN)[number - 1]
        else:
            usual = evident and number == _commonest(element)
            name += element.symbol if usual else f"[{number}{element.symbol}]"
        name += str(count) * (count > 1)
    return Ion(mass, f"{name}+")


def _commonest(element: Any) -> int:
    """0 for an element that has no natural abundance."""
    number = max(element.isotopes, key=lambda each: element[each].abundance)
    return int(number if element[number].abundance else 0)


def _no_isotope(element: Any) -> str:
    low, high = min(element.isotopes), max(element.isotopes)
    return f"has no known isotope: {element.symbol} has mass numbers {low} to {high}. State one."


@cache
def _elements() -> dict[str, Any]:
    return {element.symbol: element for element in periodictable.elements if element.number}
