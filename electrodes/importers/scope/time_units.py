"""Units of time as people and instruments spell them. What looks like one is read or refused."""

import re

from dxcore import DesignError
from electrodes.importers.scope.table import FIELD, NUMBER

US_PER_UNIT = {"s": 1e6, "ms": 1e3, "us": 1.0, "ns": 1e-3, "ps": 1e-6}
REMEDY = "Name the unit in the time's heading, as in 'Time (us)': s, ms, us, ns or ps."
BRACKETED = r"[(\[{<][^()\[\]{}<>]*[)\]}>]"

_PREFIXES = {"": "", "m": "m|mill?i", "u": "u|μ|mu|mi[ck]ro", "n": "n|nano", "p": "p|pi[ck]o"}
_SECOND = r"(?:s|se[ckg]s?|second[eio]?s?|sekunden?|segundos?)\.?"
_TIME = r"time|zeit|temps|tempo|tiempo|tijd"
_LIKE_A_UNIT = re.compile(
    r"(?!as|is|ts|vs)\S?s|\S{0,2}se[ck]s?|\S*se[ck][ou]nd\S*|(mill?i|mi[ck]ro|nano|femto)\S*|[mμun]"
    r"|min(ute)?s?|h|hrs?|hours?|div(ision)?s?|ticks?|cycles?|[мн]?к?\u0441(ек)?|\S*秒"
)
_DECLARED = re.compile(
    rf"(?:{_TIME}|horizontal|\bx)[\W_]*(?:axis\W*)?units?\b\W*([^,;\t|]+)"
    rf"|^\W*(?:{_TIME}) ?({BRACKETED})(?!\W*\d)",
    re.I,
)
_FACTOR = re.compile(
    rf"[*\u00d7·^]\W*\d|\d\W*[*\u00d7·]|(?:{_TIME}|\bt)[\W_x]*(?:10|\d*e[-+]?\d)", re.I
)
_RATE = re.compile(r"\b(?:[kMG]?S|\w?Sa|\w?[Ss]amples?|\w?pts|V)/\w?s\b|\w+ ?(?:/|per) ?div\w*")


def unit_named(word: str) -> str | None:
    """
    >>> [unit_named(word) for word in ("mSec", "micro seconds", "S", "min")]
    ['ms', 'us', 's', None]
    """
    spelled = re.sub(r"^in |[\s$\\-]", "", word.casefold())
    found = (p for p, forms in _PREFIXES.items() if re.fullmatch(f"(?:{forms}){_SECOND}", spelled))
    return next((f"{prefix}s" for prefix in found), None)


def is_like_a_unit(word: str) -> bool:
    return bool(unit_named(word) or _LIKE_A_UNIT.fullmatch(word.casefold()))


def names_time(heading: str) -> bool:
    words = _heading_words(heading)
    return any(re.match(f"{_TIME}|t$", word) or unit_named(word) for word in words)


def unit_in_heading(heading: str) -> str | None:
    """The unit in the heading of a column of times, if it has one."""
    words = _heading_words(heading)
    units = {unit_named(word) for word in words if is_like_a_unit(word)}
    # A factor, as in 'Time (10 us)', would change the unit.
    scaled = any(re.match(r"[x*\u00d7]?\.?\d", word) for word in words[1:])
    # R writes a point for each sign that it cannot keep, so 'Time...s.' has lost its prefix.
    if None in units or len(units) > 1 or scaled or _FACTOR.search(heading) or "...s" in heading:
        raise _not_understood(heading)
    if not units and re.search(rf"{BRACKETED}|/|\bin\b", heading):
        raise _not_understood(heading)
    return units.pop() if units else None


def unit_in_remarks(lines: list[str]) -> str | None:
    """The unit that other text gives the times, as in 'Horizontal Units,s' or 'Times are in ms'.

    A unit beside a number is that number's own.
    """
    found: dict[str, str] = {}
    for line in lines:
        if (declared := _DECLARED.search(line)) and (text := declared[1] or declared[2]):
            if not (unit := unit_in_heading(text)):
                raise _not_understood(line)
            found[unit] = line
            continue
        words = _words(_RATE.sub(" ", line))
        about_time = re.search(f"{_TIME}|unit", line, re.I) or len(words) <= 2
        for n, word in enumerate(words):
            neighbours = words[max(n - 1, 0) : n + 2]
            if (unit := unit_named(word)) and not any(map(NUMBER.fullmatch, neighbours)):
                if about_time:
                    found[unit] = line
                elif unit != "s":
                    raise _not_understood(line)
    if len(found) > 1:
        raise DesignError(FIELD, f"it names the time units {' and '.join(found)}. {REMEDY}")
    return next(iter(found), None)


def _heading_words(heading: str) -> list[str]:
    """Any sign may part a name from its unit, as in R's 'Time..ms.'."""
    return _words(re.sub(r"\.(?!\d)|[*\u00d7·~+@&!^`\u2010-\u2015]", " ", heading))


def _words(text: str) -> list[str]:
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Zμ])|(?<=\bt)(?=[A-Zμ])", " ", re.sub(r"[$\\]", "", text))
    text = re.sub(rf"\b({_TIME}|t)(?=[mμunp]s(ec)?\b)", r"\1 ", text.casefold())
    text = re.sub(r"(?<![^\W_])(mill?i|mi[ck]ro|nano|pi[ck]o|mu|[mμunp])[ _-](?=s)", r"\1", text)
    return re.findall(r"[^\s_/()\[\]{}<>,;:=|\"'#%-]+", text)


def _not_understood(text: str) -> DesignError:
    return DesignError(FIELD, f"the time unit in {text.strip()[:60]!r} is not understood. {REMEDY}")
