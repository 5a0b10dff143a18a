"""Columns from a parameter sweep, headed like "V @ 1: Va=1 V; Vb=0 V" or "V - Va='1V' Vb='0V'"."""

import re

from dxcore.units import Floats
from electrodes.importers.contents import BadFileError, add_column, skipped
from electrodes.importers.roles import JOINED, looks_like_rf

_SETTING = re.compile(
    r"(?<![\w.$])\$?([^\W\d][\w.]{0,99})\s?=\s?'?([-+]?\d{1,20}\.?\d{0,20}(?:e[-+]?\d\d?)?)\s?\[?(mV)?",
    re.I,
)


def per_volt(columns: dict[str, Floats], notes: list[str]) -> dict[str, Floats]:
    """Each case's potential per volt, under the name of the parameter that is not zero.

    Parameters that are only ever on together, such as two rf rails, make one electrode "Va+Vb".
    """
    cases = {name: _settings(name) for name in columns if "@" in name or " - " in name}
    cases = {name: settings for name, settings in cases.items() if settings}
    parameters = dict.fromkeys(parameter for each in cases.values() for parameter in each)
    swept = [p for p in parameters if len({each.get(p) for each in cases.values()}) > 1]
    if len(cases) == 1:  # one file for each case
        swept = [p for each in cases.values() for p in each if each[p] in (0, 1)]
    if len(swept) < 2:  # an index, which names no electrode
        return columns
    found: dict[str, Floats] = {}
    for name, values in columns.items():
        raised = [p for p in swept if cases.get(name, {}).get(p)]
        settings = {tuple(each.get(p, 0) for each in cases.values()) for p in raised}
        if len(settings) > 1 or len(set(map(looks_like_rf, raised))) > 1:
            raise BadFileError(
                f"one case has {' and '.join(raised)[:200]} on at once, though they are not one "
                "electrode. Sweep specified combinations, each with 1 V on one electrode, or on "
                "all rf rails, and 0 V on all others."
            )
        if len(raised) > 1:
            notes.append(f"{' and '.join(raised)} are only on together, so they are one electrode.")
        if raised:
            add_column(found, JOINED.join(raised), values / cases[name][raised[0]])
        elif name not in cases:
            add_column(found, name, values)
        elif abs(values).max(initial=0) > 0:
            raise BadFileError(
                "the case with all swept voltages at 0 has a potential, so some other electrode is "
                "not grounded. Ground it, or sweep it too."
            )
        else:
            notes += skipped("Cases with every voltage at 0", [name])
    return found


def _settings(heading: str) -> dict[str, float]:
    return {
        name: float(value) * (1e-3 if milli else 1)
        for name, value, milli in _SETTING.findall(heading)
    }
