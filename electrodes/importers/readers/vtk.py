"""Legacy VTK files with STRUCTURED_POINTS, as text or binary. They name no length unit."""

import math
import re
from pathlib import Path

import numpy as np

from dxcore.units import Floats
from electrodes.importers.contents import (
    BadFileError,
    Extent,
    FieldData,
    add_column,
    check_size,
    grid_points,
)
from electrodes.importers.options import ImportOptions
from electrodes.importers.text import as_utf8

_LINE = re.compile(rb"\s*([^\r\n]*)(?:\r\n|\r|\n|$)")
_HEADER_BYTES = 2048
_MODE = re.compile(rb"^\s*(ascii|binary)\s*$", re.I | re.M)
_DIMENSIONS = re.compile(rb"^\s*dimensions" + 3 * rb"\s+(\d{1,9})", re.I | re.M)
_TYPES = {"double": ">f8", "float": ">f4", "int": ">i4", "unsigned_char": "u1", "long": ">i8"}
_COMPONENTS = {"vectors": 3, "normals": 3, "tensors": 9}
_GEOMETRY = {"dimensions", "spacing", "aspect_ratio", "origin"}


def recognises(head: bytes) -> bool:
    return as_utf8(head).lstrip().lower().startswith(b"# vtk datafile")


def estimate(head: bytes, extent: Extent) -> float:
    """The grid's points with one value each, or with as many as the text holds."""
    top = as_utf8(head[:_HEADER_BYTES]).replace(b"\r", b"\n")
    shape, mode = _DIMENSIONS.search(top), _MODE.search(top)
    points = math.prod(map(int, shape.groups())) if shape else 0
    return 3 * points + max(points, extent.words if mode and mode[1].lower() == b"ascii" else 0)


def read(path: Path, options: ImportOptions) -> FieldData:
    raw = path.read_bytes()
    data = raw if raw.startswith(b"# vtk") else as_utf8(raw).lstrip()
    start = _MODE.search(data[:_HEADER_BYTES].replace(b"\r", b"\n"))
    if start is None:
        raise BadFileError("its third line must say ASCII or BINARY.")
    cursor = _Cursor(data, start.end(1), start[1].lower() == b"binary")
    try:
        geometry, arrays = _sections(cursor)
    except (IndexError, ValueError) as error:
        if isinstance(error, BadFileError):
            raise
        raise BadFileError(f"the line {' '.join(cursor.last)[:60]!r} is not valid VTK.") from None
    if "dimensions" not in geometry or "spacing" not in geometry or "origin" not in geometry:
        raise BadFileError("it needs DIMENSIONS, SPACING and ORIGIN.")
    shape = [int(n) for n in geometry["dimensions"]]
    arrays = {
        name: values for name, values in arrays.items() if len(values) == math.prod(shape) > 0
    }
    if not arrays or min(shape) < 1:
        raise BadFileError(f"it has no scalar array with one value for each of {shape} points.")
    named = [name for name in arrays if name.lower() == "potential"]
    axes = [
        at + step * np.arange(n)
        for at, step, n in zip(geometry["origin"], geometry["spacing"], shape, strict=True)
    ]
    columns = {name: arrays[name].reshape(shape[::-1]).T.ravel() for name in named or arrays}
    return FieldData("vtk", grid_points(*axes), columns)


class _Cursor:
    def __init__(self, data: bytes, at: int, binary: bool) -> None:
        self.data, self.at, self.binary = data, at, binary
        self.last: list[str] = []

    def words(self) -> list[str]:
        """The next line that is not empty."""
        match = _LINE.match(self.data, self.at)
        assert match is not None
        self.at, self.last = match.end(), match[1].decode("latin-1").split()
        return self.last

    def numbers(self, count: int, kind: str) -> Floats:
        check_size(count)
        if count < 0:
            raise ValueError
        short = BadFileError(f"it ends within the {count} values of {self.last[0][:40]!r}.")
        if self.binary:
            if kind.lower() not in _TYPES:
                raise BadFileError(f"its values are of type {kind[:20]!r}; use float or double.")
            start, dtype = self.at, np.dtype(_TYPES[kind.lower()])
            self.at += count * dtype.itemsize
            if self.at > len(self.data):
                raise short
            with np.errstate(invalid="ignore"):
                return np.frombuffer(self.data, dtype, count, start).astype(float)
        cells = self.data[self.at :].split(None, count)
        if len(cells) < count:
            raise short
        self.at = len(self.data) - len(cells[count]) if len(cells) > count else len(self.data)
        try:
            return np.array(cells[:count], float)
        except ValueError:
            raise BadFileError(f"a value after {self.last[0][:40]!r} is not a number.") from None


def _sections(cursor: _Cursor) -> tuple[dict[str, list[float]], dict[str, Floats]]:
    """The grid's geometry, and every array with one component."""
    geometry: dict[str, list[float]] = {}
    arrays: dict[str, Floats] = {}
    count = 0
    while words := cursor.words():
        key = words[0].lower()
        if key == "dataset" and words[1].lower() != "structured_points":
            raise BadFileError(f"its dataset is {words[1][:40]}. Resample it as STRUCTURED_POINTS.")
        if key in _GEOMETRY:
            x, y, z = (float(word) for word in words[1:])
            if not math.isfinite(x + y + z):
                raise ValueError
            geometry["spacing" if key == "aspect_ratio" else key] = [x, y, z]
        elif key in ("point_data", "cell_data"):
            count = int(words[1])
        elif key in _COMPONENTS:
            cursor.numbers(count * _COMPONENTS[key], words[2])
        elif key == "scalars":
            components, before = int(words[3]) if len(words) > 3 else 1, cursor.at
            if [word.lower() for word in cursor.words()[:1]] != ["lookup_table"]:
                cursor.at = before
            cursor.last = words[1:]
            add_column(arrays, words[1], cursor.numbers(count * components, words[2]))
        elif len(words) == 4 and words[1].isdigit() and words[2].isdigit():  # an array of a FIELD
            add_column(arrays, words[0], cursor.numbers(int(words[1]) * int(words[2]), words[3]))
    return geometry, arrays
