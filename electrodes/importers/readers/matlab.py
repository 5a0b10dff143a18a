"""MATLAB files: plain arrays, or the struct DATA of ETH's segmented trap."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import loadmat

from electrodes.importers.contents import BadFileError, FieldData
from electrodes.importers.options import ImportOptions
from electrodes.importers.readers.arrays import data_of
from electrodes.importers.readers.hdf5 import arrays_in
from electrodes.importers.readers.matlab_sizes import check_sizes


def recognises(head: bytes) -> bool:
    return head.startswith(b"MATLAB ")


def read(path: Path, options: ImportOptions) -> FieldData:
    with path.open("rb") as file:
        if file.read(10) == b"MATLAB 7.3":  # HDF5, with the axes in the other order
            return data_of("matlab", [(name, value.T.squeeze()) for name, value in arrays_in(path)])
    check_sizes(path)
    variables = loadmat(path, simplify_cells=True)
    if isinstance(data := variables.get("DATA"), dict) and "transport_axis" in data:
        return _of_eth(data)
    return data_of("matlab", list(_arrays(variables)))


def _arrays(variables: dict[str, Any]) -> Iterator[tuple[str, np.ndarray]]:
    """Those within structs too, by their own names."""
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _arrays(value)
        elif not name.startswith("__") and not isinstance(value, list):
            yield name, np.asarray(value)


def _of_eth(data: dict[str, Any]) -> FieldData:
    """Potentials on the axis, in metres."""
    try:
        x = np.asarray(data["transport_axis"], float)
        electrodes = (
            data["electrode"] if isinstance(data["electrode"], list) else [data["electrode"]]
        )
        # Only the potential is used: the file's derivatives are noisier than those of a fit.
        values = [
            np.asarray(each["moments"], float).reshape(len(x), -1)[:, 0] for each in electrodes
        ]
    except (KeyError, TypeError, ValueError, IndexError):
        raise BadFileError(
            "it needs a struct DATA with transport_axis, and electrode(k).moments with one row for "
            "each position."
        ) from None
    notes = ["The file has no names, so the electrodes are E0 on; options.names renames them."]
    if "RF_pondpot" in data:
        notes.append("RF_pondpot was left out, because the file does not state its units.")
    points = np.column_stack([x, np.zeros((len(x), 2))])
    return FieldData("matlab", points, {f"E{n}": v for n, v in enumerate(values)}, 1e6, 0, notes)
