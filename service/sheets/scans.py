"""Cells that name a result file of ARTIQ in place of a number, as in `1234.h5 channel=p`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from electrodes import Scan, ScanOptions, read_scan
from service.problems import ProblemError
from service.request.parsing import validated
from service.request.translation import refusals
from service.schemas.calibration import ScanRequest
from service.sheets.layout import Reading

_CELL = re.compile(r"(?:.*[/\\])?([^/\\]+\.h(?:df)?5)((?:\s.*)?)", re.I)
_SPELLED: dict[str, Any] = {"true": True, "false": False}
_NAMES = ("axis", "channel", "unit")


def names_a_scan(cell: str) -> bool:
    return bool(_CELL.fullmatch(cell))


def scan_with(path: Path, options: dict[str, Any]) -> Scan:
    with refusals(prefix=""):
        return read_scan(path, ScanOptions(**dict(validated(ScanRequest, options))))


@dataclass
class Scans:
    """The `files` that came with a spreadsheet, by their names. `remarks` say how each was read."""

    files: Mapping[str, Path]
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def read(self, cell: str, reading: Reading, line: int) -> Scan:
        """Raises `ValueError` unless the scan gives that kind of reading."""
        name, words = _CELL.fullmatch(cell).groups()  # type: ignore[union-attr]
        if name not in self.files:
            raise ValueError(f"row {line} names {name[:80]}, which did not come with the table.")
        options: dict[str, Any] = {}
        for key, _, text in (word.partition("=") for word in words.split()):
            options[key] = text if key in _NAMES else _value(text or "true")
        try:
            scan = scan_with(self.files[name], options)
        except ProblemError as error:
            raise ValueError(f"row {line}, {name[:80]}: {error}") from None
        wanted = {"MHz": scan.frequency_mhz, "shots": scan.excited}.get(reading.unit)
        if not wanted:
            gives = "a mode's frequency" if scan.frequency_mhz else "counts"
            raise ValueError(f"row {line} is for {reading.label}, and {name[:80]} gives {gives}.")
        self.remarks.append(f"{name[:80]}: {scan.reading}")
        self.warnings += [f"{name[:80]}: {each}" for each in scan.warnings]
        return scan


def _value(text: str) -> Any:
    if re.fullmatch(r"[-+]?\d{1,15}(\.\d*)?", text):
        return float(text) if "." in text else int(text)
    return _SPELLED.get(text.lower(), text)
