"""MATLAB files with the struct DATA of ETH's segmented trap: potentials on the axis, in metres."""

import struct
import zlib
from pathlib import Path

import numpy as np
from scipy.io import loadmat

from electrodes.importers.contents import BadFileError, FieldData, check_size

_COMPRESSED = 15
_CHUNK = 2**14


def recognises(head: bytes) -> bool:
    return head.startswith(b"MATLAB ")


def read(path: Path) -> FieldData:
    _check_unpacked_size(path)
    data = loadmat(path, variable_names=["DATA"], simplify_cells=True).get("DATA")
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


def _check_unpacked_size(path: Path) -> None:
    """SciPy unpacks whatever it is given, so count first."""
    total = 0
    with path.open("rb") as file:
        header = file.read(128)
        if header.startswith(b"MATLAB 7.3"):
            raise BadFileError("it is a version 7.3 file. Save it with -v7.")
        order = "<" if header[126:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            end = file.tell() + size
            if end > path.stat().st_size:
                raise BadFileError(f"it promises {end} bytes and has fewer. Is it truncated?")
            unpacker = zlib.decompressobj()
            while kind == _COMPRESSED and file.tell() < end:
                total += len(unpacker.decompress(file.read(min(_CHUNK, end - file.tell()))))
                check_size(total // 8)
            file.seek(end)
