"""Check a .mat file before SciPy sees it: that allocates and unpacks whatever a file claims."""

import math
import struct
import zlib
from pathlib import Path

from electrodes.importers.contents import BadFileError, check_size
from electrodes.importers.options import MAX_VALUES

_MATRIX, _COMPRESSED = 14, 15
_SIMPLE = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # the types of numbers and of text
_CELL, _STRUCT, _SPARSE, _LAST_NUMERIC = 1, 2, 5, 15  # classes of arrays
_COMPLEX = 0x800
_DEEPEST = 16


def check_sizes(path: Path) -> None:
    data = memoryview(path.read_bytes())
    order, room = "<" if bytes(data[126:128]) == b"IM" else ">", 8 * MAX_VALUES
    for kind, body in _elements(data[128:], order):
        if kind == _COMPRESSED:
            unpacked = zlib.decompressobj().decompress(body, room + 8)
            room -= len(unpacked)
            check_size(MAX_VALUES - room // 8)
            kind, body = _elements(memoryview(unpacked), order)[0]
        _check_array(kind, body, order, 0)


def _elements(data: memoryview, order: str) -> list[tuple[int, memoryview]]:
    found, at = [], 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        start, end = at + 8, at + 8 + size + -size % 8 * (kind != _COMPRESSED)
        if kind >> 16:  # up to four bytes share their tag's place
            kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        if start + size > min(end, len(data)):
            raise BadFileError(f"it promises {size} bytes and has fewer. Is it truncated?")
        found.append((kind, data[start : start + size]))
        at = end
    return found


def _check_array(kind: int, body: memoryview, order: str, depth: int) -> None:
    parts = _elements(body, order)
    if kind != _MATRIX or depth > _DEEPEST or len(parts) in (1, 2):
        raise ValueError("an array has no head")
    if not parts:
        return
    flags = struct.unpack_from(f"{order}I", parts[0][1])[0]
    array_class = flags & 0xFF
    if array_class > _LAST_NUMERIC or array_class == _SPARSE:
        raise BadFileError("it holds an object or a sparse matrix. Save only plain arrays.")
    shape = struct.unpack(f"{order}{len(parts[1][1]) // 4}i", parts[1][1])
    if min(shape) < 0 or math.prod(shape) > len(body):
        raise BadFileError(f"an array promises {shape} values, more than it holds.")
    if array_class in (_CELL, _STRUCT):
        for inner in parts[3 if array_class == _CELL else 5 :]:
            _check_array(*inner, order, depth + 1)
    elif len(parts) != 4 + bool(flags & _COMPLEX) or {kind for kind, _ in parts} - _SIMPLE:
        raise ValueError("an array's values are of no known type")
