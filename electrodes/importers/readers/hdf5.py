"""HDF5 files: datasets in any group. A `length_unit` or `units` attribute names the unit."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from electrodes.importers.contents import BadFileError, FieldData, check_size, coordinate
from electrodes.importers.options import ImportOptions
from electrodes.importers.readers.arrays import UNIT_KEYS, data_of


def recognises(head: bytes) -> bool:
    return head.startswith(b"\x89HDF\r\n\x1a\n")


def read(path: Path, options: ImportOptions) -> FieldData:
    return data_of("hdf5", arrays_in(path))


def arrays_in(path: Path) -> list[tuple[str, np.ndarray]]:
    import h5py  # slow to import, and seldom needed

    arrays = []
    with h5py.File(path, "r") as file:
        holders, items = [file], datasets_in(file)
        check_size(
            sum(math.prod(d.shape) * math.ceil(d.dtype.itemsize / 8) for d in items.values())
        )
        for full, item in items.items():
            name, value = full.rsplit("/", 1)[-1], values_of(item)
            if item.attrs.get("MATLAB_class") == b"char":
                value = np.array(["".join(map(chr, value.ravel()[:99]))])
            arrays.append((name, value))
            holders += [item] if coordinate(name) else []
        stated = [np.ravel(h.attrs[key])[0] for h in holders for key in UNIT_KEYS if key in h.attrs]
    return [*arrays, ("units", np.array(stated, object))] if stated else arrays


def datasets_in(file: Any) -> dict[str, Any]:
    """Those of an open file that have a shape, by their paths. None of them has been read."""
    import h5py

    names: list[str] = []
    file.visit(names.append)  # follows no links, so never leaves the file
    items = {full: file[full] for full in names if not full.startswith("#")}
    return {n: d for n, d in items.items() if isinstance(d, h5py.Dataset) and d.shape is not None}


def values_of(dataset: Any) -> np.ndarray:
    name = dataset.name.rsplit("/", 1)[-1]
    if dataset.external or dataset.is_virtual:
        raise BadFileError(f"{name[:40]!r} points to another file. Store its values inside.")
    if dataset.size and not dataset.id.get_storage_size():
        raise BadFileError(f"{name[:40]!r} promises {dataset.shape} values, but holds none.")
    return np.asarray(dataset[()])
