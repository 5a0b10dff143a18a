"""One module for each form of basis file. Each has `recognises(head)` and `read(path, options)`.

A form of text also has `estimate(head, extent)`: about how many numbers `read` would make of it.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

from dxcore import DesignError
from electrodes.importers.contents import BadFileError, FieldData, Layout
from electrodes.importers.options import ImportOptions, option_error
from electrodes.importers.readers import (
    bemsolver,
    gds,
    hdf5,
    layout,
    matlab,
    maxwell,
    npz,
    pickles,
    sandia,
    table,
    vtk,
    workbook,
)

_READERS = (workbook, npz, hdf5, matlab, vtk, gds, sandia, layout, maxwell, bemsolver, table)
# The libraries behind these forms raise nearly anything on a damaged file.
_THROUGH_LIBRARIES = (workbook, npz, hdf5, matlab)
_HEAD_BYTES = 4096


def reader_of(head: bytes) -> ModuleType | None:
    return next((each for each in _READERS if each.recognises(head[:_HEAD_BYTES])), None)


def refuse_pickles(files: Sequence[tuple[str, Path]]) -> None:
    """Before any file is read, since what lies beside a pickle would get the wrong advice."""
    for name, path in files:
        if reader_of(head := _head(path)) is not sandia:  # which may begin with any bytes
            with _naming(name):
                pickles.refuse_python_file(head)


def read_file(name: str, path: Path, options: ImportOptions | None = None) -> FieldData | Layout:
    """Read a file of any known form, recognised by its content. `name` is for messages."""
    options, head = options or ImportOptions(), _head(path)
    reader = reader_of(head)
    for option in ("layers", "cell"):
        if getattr(options, option) is not None and reader is not gds:
            raise option_error(option, f"it is for GDSII, which {name} is not. Leave it out.")
    with _naming(name, reader in _THROUGH_LIBRARIES):
        if not head:
            raise BadFileError("it is empty.")
        if reader is None:
            raise BadFileError(
                "it is none of the known forms: Sandia .bin, COMSOL text, Ansys .fld, BEMsolver "
                "text, VTK, .mat, .npz, HDF5, .xlsx, a table, GDSII or a JSON layout."
            )
        return reader.read(path, options)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


@contextmanager
def _naming(name: str, through_library: bool = False) -> Iterator[None]:
    """Turns a reader's complaint into a refusal that names the file."""
    try:
        yield
    except BadFileError as error:
        raise DesignError("files", f"{name}: {error}") from None
    except Exception as error:
        if not through_library:
            raise
        raise DesignError(
            "files", f"{name}: it is truncated or corrupt ({error!s:.100})."
        ) from error
