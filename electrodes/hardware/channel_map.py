"""IonControl's map file: which output, and which D-sub pin, each electrode is on."""

import re
from dataclasses import dataclass

from dxcore import DesignError
from electrodes.trap.basis import Basis, plain_name

_FIELD = "wiring.map_file"


@dataclass(frozen=True)
class MapRow:
    """One line of a map file."""

    name: str
    output: int
    pin: int

    def electrodes(self, basis: Basis) -> list[str]:
        """The trap's electrodes on this wire. Maps name a shared one by running them together."""
        known = {plain_name(name): name for name in basis.electrodes}
        if plain_name(self.name) in known:
            return [known[plain_name(self.name)]]
        parts = [plain_name(part) for part in re.findall(r"[A-Za-z]+[0-9]+", self.name)]
        return [known[part] for part in parts if len(parts) > 1 and part in known]


def parse_map(text: str) -> list[MapRow]:
    """The rows in the order of their outputs, which must run from 0 without a gap."""
    rows: list[MapRow] = []
    for number, line in enumerate(text.lstrip("\ufeff").splitlines(), 1):
        # Tabs separate the cells, and names may hold spaces; spreadsheets save other delimiters.
        delimiter = next((each for each in "\t;," if each in line.strip()), None)
        cells = [kept for cell in line.split(delimiter) if (kept := cell.strip().strip('"'))]
        if not cells or cells[0].startswith("#") or (not rows and "=" in line):
            continue
        if len(cells) != 3 or not all(re.fullmatch(r"[0-9]{1,6}", cell) for cell in cells[1:]):
            raise DesignError(
                _FIELD,
                f"line {number} is {line.strip()[:60]!r}. Each line needs an electrode's name, its "
                "output number and its D-sub pin; start a comment with #.",
            )
        if not (cells[0].isascii() and cells[0].isprintable()):
            raise DesignError(
                _FIELD,
                f"the name {cells[0][:40]!r} in line {number} is not plain ASCII, so it might not "
                "match the voltage file's, and IonControl would play 0 V. Rename it.",
            )
        rows.append(MapRow(cells[0], int(cells[1]), int(cells[2])))
    if not rows:
        raise DesignError(_FIELD, "it lists no electrode. Give the file's text, not its name.")
    rows.sort(key=lambda row: row.output)
    names = set()
    for position, row in enumerate(rows):
        if row.output != position:
            fault = f"{row.output} twice" if row.output < position else f"no {position}"
            raise DesignError(
                _FIELD,
                f"the outputs have {fault}. IonControl uses them by position, so they must run "
                f"from 0 to {len(rows) - 1}.",
            )
        if row.name.casefold() in names:
            raise DesignError(_FIELD, f"{row.name} is listed twice. Give each output its own name.")
        names.add(row.name.casefold())
    return rows


def format_map(rows: list[MapRow]) -> str:
    """The text of a map file, in its plainest form."""
    return "".join(f"{row.name}\t{row.output}\t{row.pin}\n" for row in rows)
