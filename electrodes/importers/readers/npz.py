"""NumPy's .npz archive. Nothing is ever unpickled."""

import math
import zipfile
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from electrodes.importers.contents import BadFileError, FieldData, check_size
from electrodes.importers.options import ImportOptions
from electrodes.importers.readers.arrays import data_of


def recognises(head: bytes) -> bool:
    return head.startswith(b"PK")  # other zip files have been unpacked by now


def read(path: Path, options: ImportOptions) -> FieldData:
    arrays, total = [], 0
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if name == member.filename:
                raise BadFileError("it is a zip inside a zip. Upload the inner one.")
            with archive.open(member) as file:
                old = npy.read_magic(file) == (1, 0)
                shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
                    file
                )
                if dtype.hasobject:
                    raise BadFileError(f"{name[:40]!r} holds pickled objects. Save plain arrays.")
                if math.prod(shape) * dtype.itemsize > member.file_size:
                    raise BadFileError(
                        f"{name[:40]!r} promises {shape} values, more than it holds."
                    )
                total += math.prod(shape) * math.ceil(dtype.itemsize / 8)
                check_size(total)
                file.seek(0)
                arrays.append((name, np.asarray(npy.read_array(file, allow_pickle=False))))
    return data_of("npz", arrays)
