"""NumPy's .npz archive. Nothing is ever unpickled."""

import math
import zipfile
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from electrodes.importers.contents import BadFileError, FieldData, check_size
from electrodes.importers.options import ImportOptions
from electrodes.importers.readers import pickles
from electrodes.importers.readers.arrays import data_of


def recognises(head: bytes) -> bool:
    return head.startswith(b"PK")  # other zip files have been unpacked by now


def read(path: Path, options: ImportOptions) -> FieldData:
    with zipfile.ZipFile(path) as archive:
        members, arrays = archive.infolist(), []
        check_size(sum(_size(archive, member) for member in members))
        for member in members:
            with archive.open(member) as file:
                values = np.asarray(npy.read_array(file, allow_pickle=False))
            arrays.append((member.filename.removesuffix(".npy"), values))
    return data_of("npz", arrays)


def _size(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> int:
    """From the member's header alone."""
    name = member.filename.removesuffix(".npy")
    if name == member.filename:
        raise BadFileError("it is a zip inside a zip. Upload the inner one.")
    with archive.open(member) as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise pickles.refusal(f"{name[:40]!r} holds pickled objects")
    if math.prod(shape) * dtype.itemsize > member.file_size:
        raise BadFileError(f"{name[:40]!r} promises {shape} values, more than it holds.")
    return math.prod(shape) * math.ceil(dtype.itemsize / 8)
