"""The spreadsheet's columns, and the readings that its rows stand for."""

from dataclasses import dataclass

from service.schemas.calibration import MOST_PULSES

COLUMNS = ("experiment", "reading", "unit", "expected", "value", "rms", "measured_at", "note")
PULSE_COLUMNS = ("ion", "sideband", "duration_us", "shots")  # These follow `reading`, with a laser.
TRACE = "trace"  # This is the one row of a probe, whose readings come in a file of their own.

_IONS = ("hot", "coolant")
_PARTS = {
    **dict.fromkeys(("x_um", "y_um", "z_um"), _IONS),
    "axial_modes_mhz": ("1", "2"),
    "radial_modes_mhz": ("1", "2", "3", "4"),
    "excited": tuple(str(number + 1) for number in range(MOST_PULSES)),
}
_UNITS = {"mhz": "MHz", "excited": "shots", "sideband": "orders"}


@dataclass(frozen=True)
class Reading:
    """One number of a result's `field`. `place` is None if the field has only one."""

    label: str
    field: str
    place: int | None = None

    @property
    def unit(self) -> str:
        return _UNITS.get(ending := self.field.rpartition("_")[2], ending)


READINGS: dict[str, list[Reading]] = {
    **{
        field: [Reading(f"{field} {part}", field, place) for place, part in enumerate(parts)]
        for field, parts in _PARTS.items()
    },
    **{field: [Reading(field, field)] for field in ("hot_quanta", "coolant_quanta")},
}


def fields_of(kind: str, has_pulses: bool = False) -> list[str]:
    """Those of a result for this kind of experiment."""
    if kind == "probe":
        return ["time_us", "response"]
    endings = ("um", "mhz") if kind == "hold" else ("excited",) if has_pulses else ("quanta",)
    return [name for name in READINGS if name.endswith(endings)]
