"""Which electrodes carry the rf, and which may be driven."""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass

from electrodes.importers.options import ImportOptions, option_error
from electrodes.trap.basis import plain_name

JOINED = "+"  # between the names of conductors that were simulated as one

_LIKE_RF = re.compile(r"(?i:(^(phi|v|u)?|[\W\d_])rf)|[a-z]R[Ff]")  # not "surface"
_GROUND = re.compile(r"gnd|ground", re.I)
_PSEUDO = re.compile(r"pseudo|pond", re.I)


@dataclass(frozen=True)
class Roles:
    """The potentials of all in `rf` add up. With `is_pseudopotential` there is just one."""

    rf: list[str]
    dc: list[str]
    is_pseudopotential: bool


def roles_of(names: Iterable[str], options: ImportOptions) -> Roles:
    names = list(names)
    rf = _named(names, options.rf_electrode) if options.rf_electrode else _evident(names)
    pseudo = options.rf_is_pseudopotential
    if pseudo is None:
        pseudo = bool(options.pseudopotential_for) or any(map(_PSEUDO.search, rf))
    if pseudo and len(rf) > 1:
        raise option_error("rf_electrode", "pseudopotentials do not add. Name that of all the rf.")
    if options.pseudopotential_for and not (pseudo and rf):
        raise option_error(
            "pseudopotential_for", "no pseudopotential is in use. Name it in rf_electrode."
        )
    dc = [name for name in names if name not in rf and not _PSEUDO.search(name)]
    return Roles(rf, dc, pseudo and bool(rf))


def looks_like_rf(name: str) -> bool:
    return bool(_LIKE_RF.search(name)) and not _GROUND.search(name)


def is_no_channel(name: str) -> bool:
    """Whether its name says that no DAC is on it. A request may still ask for it."""
    return bool(_LIKE_RF.search(name)) or name.casefold() in ("gnd", "ground")


def as_option(names: list[str]) -> str:
    return json.dumps(names if len(names) > 1 else names[0], ensure_ascii=False)


def _named(names: list[str], wanted: str | Iterable[str]) -> list[str]:
    known = {plain_name(name): name for name in names}
    wanted, found = [wanted] if isinstance(wanted, str) else list(wanted), []
    for name in names:  # naming all its parts names the whole
        parts = [plain_name(part) for part in name.split(JOINED)]
        if set(parts) <= set(map(plain_name, wanted)):
            known = dict.fromkeys(parts, name) | known
    for name in wanted:
        if plain_name(name) not in known:
            raise option_error("rf_electrode", f"{name[:40]!r} is none of {', '.join(names)}.")
        found.append(known[plain_name(name)])
    return list(dict.fromkeys(found))


def _evident(names: list[str]) -> list[str]:
    pseudo = [name for name in names if _PSEUDO.search(name)]
    found = [name for name in names if looks_like_rf(name) and name not in pseudo] or pseudo
    if len(found) > 1:
        together = "" if found is pseudo else f", or all that carry it in phase: {as_option(found)}"
        raise option_error(
            "rf_electrode", f"any of {', '.join(found)} could be the rf. Name one{together}."
        )
    return found
