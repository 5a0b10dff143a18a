"""The spreadsheet's columns, and the readings that its rows stand for."""

from dataclasses import dataclass

COLUMNS = ("experiment", "reading", "unit", "expected", "value", "rms", "measured_at", "note")
TRACE = "trace"  # This is the one row of a probe, whose readings come in a file of their own.

_IONS = ("hot", "coolant")
_PARTS = {
    **dict.fromkeys(("x_um", "y_um", "z_um"), _IONS),
    "axial_modes_mhz": ("1", "2"),
    "radial_modes_mhz": ("1", "2", "3", "4"),
}
_UNITS = {"um": "um", "mhz": "MHz", "quanta": "quanta"}


@dataclass(frozen=True)
class Reading:
    """One number of a result's `field`. `place` is None if the field has only one."""

    label: str
    field: str
    place: int | None = None

    @property
    def unit(self) -> str:
        return _UNITS[self.field.rpartition("_")[2]]


READINGS: dict[str, list[Reading]] = {
    **{
        field: [Reading(f"{field} {part}", field, place) for place, part in enumerate(parts)]
        for field, parts in _PARTS.items()
    },
    **{field: [Reading(field, field)] for field in ("hot_quanta", "coolant_quanta")},
}
