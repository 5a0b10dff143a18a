"""A layout for the gapless-plane model: JSON of {name: [polygon, ...]}."""

import json
from pathlib import Path

import numpy as np

from dxcore.units import Floats
from electrodes.importers.contents import BadFileError, Layout
from electrodes.importers.layouts.shapes import rings_of, shape_of
from electrodes.importers.options import MAX_POSITION_UM, MAX_VERTICES, ImportOptions
from electrodes.importers.text import decode_text

_MOST_BYTES = 2**22


def recognises(head: bytes) -> bool:
    return decode_text(head).lstrip().startswith("{")


def read(path: Path, options: ImportOptions) -> Layout:
    if path.stat().st_size > _MOST_BYTES:
        raise BadFileError(f"a layout may have {_MOST_BYTES} bytes and {MAX_VERTICES} vertices.")
    try:
        pairs = json.loads(decode_text(path.read_bytes()), object_pairs_hook=tuple)
    except (ValueError, RecursionError) as error:
        raise BadFileError(f"it is not valid JSON: {error}.") from None
    polygons = {name: _polygons(name, value) for name, value in pairs}
    if len(polygons) < len(pairs):
        names = [name for name, _ in pairs]
        twice = next(name for name in polygons if names.count(name) > 1)
        raise BadFileError(f"the name {twice[:40]!r} is used twice. List its polygons together.")
    vertices = sum(len(polygon) for each in polygons.values() for polygon in each)
    if not 0 < vertices <= MAX_VERTICES:
        raise BadFileError(f"it has {vertices} vertices; use 3 to {MAX_VERTICES}.")
    return Layout({name: _rings(name, each) for name, each in polygons.items()})


def _rings(name: str, polygons: list[Floats]) -> list[Floats]:
    try:
        if rings := rings_of(shape_of(polygons)):
            return rings
    except BadFileError as error:
        raise BadFileError(f"in {name[:40]!r}, {error}") from None
    raise BadFileError(f"{name[:40]!r} has no area.")


def _polygons(name: str, value: object) -> list[Floats]:
    try:
        polygons = [np.array(each, float) for each in value] if isinstance(value, list) else []
    except (TypeError, ValueError, OverflowError):
        polygons = []
    if not polygons or not all(
        p.ndim == 2 and p.shape[1] == 2 and len(p) > 2 and np.all(np.abs(p) < MAX_POSITION_UM)
        for p in polygons
    ):
        raise BadFileError(
            f"{name[:40]!r} must be a list of polygons, each a list of at least three finite [x, "
            "y]."
        )
    return polygons
