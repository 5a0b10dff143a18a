"""Sandia's binary voltage array, in its three versions. It stores no names."""

import math
from pathlib import Path

import numpy as np

from electrodes.importers.contents import BadFileError, FieldData, check_size, grid_points
from electrodes.importers.options import MAX_ELECTRODES, ImportOptions

_VERSIONS = (("<i8", 12), ("<i4", 12), ("<i4", 6))  # the integers' type, and how many floats follow
_CHIPS = {
    96: (("G", 1, 8), ("L", 1, 16), ("Q", 1, 40), ("T", 1, 6), ("Y", 1, 24)),  # HOA-2
    92: (("L", 0, 9), ("O", 0, 1), ("Q", 0, 65), ("S", 0, 11)),  # Phoenix and Peregrine
}


def _headers(head: bytes) -> list[tuple[int, list[int], np.ndarray]]:
    """Each plausible reading: where the data starts, its shape, and the stride and origin."""
    found = []
    for kind, floats in _VERSIONS:
        size = np.dtype(kind).itemsize
        if len(head) < 6 * size + 8 * floats:
            continue
        shape = np.frombuffer(head, kind, 4, size).tolist()
        if 0 < shape[0] <= 10 * MAX_ELECTRODES and all(0 < n < 10**7 for n in shape[1:]):
            numbers = np.frombuffer(head, "<f8", floats, 6 * size)
            found.append(((8 + shape[0]) * size + 8 * floats, shape, numbers[-6:]))
    return found


def recognises(head: bytes) -> bool:
    return b"\0\0" in head[:24] and bool(_headers(head))


def read(path: Path, options: ImportOptions) -> FieldData:
    with path.open("rb") as file:
        headers, size = _headers(file.read(256)), path.stat().st_size
    fitting = [header for header in headers if header[0] + 8 * math.prod(header[1]) == size]
    if not fitting:
        start, shape, _ = headers[0]
        raise BadFileError(
            f"its header promises {' x '.join(map(str, shape))} values, or "
            f"{start + 8 * math.prod(shape)} bytes, but it has {size}. Is it truncated?"
        )
    start, (count, *shape), numbers = fitting[0]
    check_size(count * math.prod(shape))
    stride, origin = numbers[:3], numbers[3:]
    if not (np.all(np.abs(numbers) < 1) and np.all(stride[np.array(shape) > 1] > 0)):
        raise BadFileError(f"its stride {stride} and origin {origin}, in m, describe no trap.")
    axes = [at + step * np.arange(n) for at, step, n in zip(origin, stride, shape, strict=True)]
    values = np.memmap(path, "<f8", "r", start, (count, math.prod(shape)))
    names, notes = [f"E{n}" for n in range(count)], []
    if count in _CHIPS:
        groups = _CHIPS[count]
        names = [
            "GND",
            "RF",
            *(f"{g}{n}" for g, first, last in groups for n in range(first, last + 1)),
        ]
    else:
        notes = [
            f"No known chip has {count} electrodes, so they are E0 on; options.names renames them."
        ]
    return FieldData(
        "sandia", grid_points(*axes), dict(zip(names, values, strict=True)), 1e6, 0, notes
    )
