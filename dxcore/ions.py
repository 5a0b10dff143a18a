"""Positive ions: isotopes and molecules by name, or any by its mass."""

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
_ATOM_OR_PAIR = re.compile(r"\^?([\d⁰¹²³⁴⁵⁶⁷⁸⁹]+[A-Z][a-z]?)2\+")
_CHARGE = re.compile(r"(?:(?P<signs>\+{2,})|[\^ ](?P<plain>\d+)\+|(?P<raised>[⁰¹²³⁴⁵⁶⁷⁸⁹]+)⁺)$")
_PLAIN = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹₀₁₂₃₄₅₆₇₈₉⁺⁻\N{MINUS SIGN}", "01234567890123456789+--")
_HYDROGEN = {"H": 1, "D": 2, "T": 3}
_DIATOMIC = ("N", "O", "F", "Cl", "Br", "I")  # Of any other, X2+ is a doubly charged atom.
_HOW = "write it like '40Ca+', 'Ca40', '40Ar13+' or 'CaH+', or give the mass in u as a number."

Atoms = list[tuple[Any, int, int]]
"""Each element with its mass number and its count."""


@dataclass(frozen=True)
class Ion:
    """`name` is None if only the mass is known. `charge` counts elementary charges."""

    mass_u: float
    name: str | None = None
    charge: int = 1

    def __str__(self) -> str:
        charge = f" and {self.charge} e" if self.charge > 1 else ""
        return self.name or f"the ion of {self.mass_u:g} u{charge}"

    @property
    def mass_per_charge(self) -> float:
        """In u per elementary charge. It alone decides how the ion moves in a trap's fields."""
        return self.mass_u / self.charge


def ion(species: "str | float | Ion", field: str = "ion", charge: int | None = None) -> Ion:
    """An isotope ("40Ca+", "Ca40", "40Ar13+"), a molecule ("N2+", "CaH+"), or a mass in u.

    A molecule's atoms are their elements' commonest isotopes, unless stated as in "[44Ca]H+" or
    "HD+". The mass is that of the atoms less the missing electrons. `charge` replaces that of the
    species, and `field` names the setting in errors.

    >>> round(ion("H2+").mass_u, 4), round(ion("D+").mass_u, 4), ion("Ca40", charge=2).name
    (2.0151, 2.0136, '40Ca2+')
    """
    for each in (charge, species.charge if isinstance(species, Ion) else None):
        if each is not None and not (each >= 1 and each % 1 == 0):
            raise DesignError(field, f"its charge is {each}. Use a whole number, 1 or more.")
    if isinstance(species, Ion):
        if charge in (None, species.charge):
            return species
        species = species.name if species.name and _is_species(species.name) else species.mass_u
    if not isinstance(species, str):
        require_between(field, species, 1, 1000, "A number is the ion's mass in u.")
        if charge and charge > round(species):
            raise DesignError(field, f"no ion of {species:g} u has a charge of {charge}.")
        return Ion(float(species), None, int(charge or 1))
    try:
        atoms, own = _parsed(species.strip())
        if (charge, own) == (2, 1) and (atom := _ATOM_OR_PAIR.fullmatch(species.strip())):
            raise ValueError(
                f"is a molecule, and its 2 is no charge. Write '{atom[1]}^2+' for the atom, or "
                f"'[{atom[1]}]2^2+' for the molecule."
            )
        found = _of_atoms(atoms, int(charge or own))
    except ValueError as error:
        raise DesignError(field, f"{species[:40]!r} {error}") from None
    require_between(field, found.mass_u, 1, 1000, f"That is the mass of {found} in u.")
    return found


def _is_species(name: str) -> bool:
    """A caller's own `Ion` may have any name."""
    try:
        return bool(_parsed(name))
    except ValueError:
        return False


def _parsed(given: str) -> tuple[Atoms, int]:
    """The atoms and the charge. Of two readings, that with one charge holds: "14N2+" is N2."""
    text = given.translate(_PLAIN)
    if text.endswith("-"):
        raise ValueError("is negative, and only positive ions are supported.")
    atom = _ATOM.fullmatch(text)
    element = atom and _elements().get(atom["symbol"].capitalize())
    if atom and element and not (atom["early"] and atom["late"]):
        number = int(atom["before"] or atom["after"] or 0)
        # A number after the symbol is a mass number only if it can be no charge and no count.
        alone = not atom["after"] or (number > element.number > 1 or not _COUNTED.fullmatch(text))
        if alone and not (atom["before"] and atom["after"]) and number in element.isotopes:
            return [(element, number, 1)], 1
    if stated := _CHARGE.search(given):
        atoms, own = _parsed(given[: stated.start()] + "+")
        digits = (stated["plain"] or stated["raised"] or "").translate(_PLAIN)
        if own > 1:
            raise ValueError("states its charge twice.")
        return atoms, int(digits or len(stated["signs"]))
    if atoms := _formula(text.removesuffix("+")):
        return atoms, 1
    count = int(atom["after"] or 0) if atom else 0
    if atom and element and atom["before"] and count and atom["late"] and not atom["early"]:
        return _parsed(f"{atom['before']}{atom['symbol']}")[0], count
    if atom and element and not atom["before"] and 1 < count <= element.number:
        raise ValueError("has a charge and no mass number, which goes in front, as in '40Ar13+'.")
    if atom and element and bool(atom["before"]) != bool(atom["after"]):
        raise ValueError(_no_isotope(element))
    raise ValueError(f"is not an isotope or a molecule: {_HOW}")


def _formula(text: str) -> Atoms:
    """Empty unless this is a molecule, or H."""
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


def _of_atoms(atoms: Atoms, charge: int) -> Ion:
    protons = sum(count * element.number for element, _, count in atoms)
    if not 1 <= charge <= protons:
        raise ValueError(f"can have a charge of 1 to {protons}, and not {charge}.")
    mass = sum(count * element[number].mass for element, number, count in atoms)
    mass, sign = mass - charge * ELECTRON_MASS, f"^{charge}+" if charge > 1 else "+"
    if sum(count for *_, count in atoms) == 1:
        element, number, _ = atoms[0]
        reads_as_molecule = charge == 2 and element.symbol in _DIATOMIC
        sign = sign if reads_as_molecule else sign.removeprefix("^")
        return Ion(mass, f"{number}{element.symbol}{sign}", charge)
    name = ""
    for element, number, count in atoms:
        evident = len(atoms) > 1 or (count == 2 and element.symbol in _DIATOMIC)
        if element.symbol == "H" and number <= len(_HYDROGEN):
            name += list(_HYDROGEN)[number - 1]
        else:
            usual = evident and number == _commonest(element)
            name += element.symbol if usual else f"[{number}{element.symbol}]"
        name += str(count) * (count > 1)
    return Ion(mass, name + sign, charge)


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
