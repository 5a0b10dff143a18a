"""One module for each form of basis file. Each has `recognises(head)` and `read(path, options)`."""

from pathlib import Path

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
    sandia,
    table,
    vtk,
    workbook,
)

_READERS = (workbook, npz, hdf5, matlab, vtk, gds, sandia, layout, maxwell, bemsolver, table)
# The libraries behind these forms raise nearly anything on a damaged file.
_THROUGH_LIBRARIES = (workbook, npz, hdf5, matlab)


def read_file(name: str, path: Path, options: ImportOptions | None = None) -> FieldData | Layout:
    """Read a file of any known form, recognised by its content. `name` is for messages."""
    options = options or ImportOptions()
    with path.open("rb") as file:
        head = file.read(4096)
    reader = next((each for each in _READERS if each.recognises(head)), None)
    for option in ("layers", "cell"):
        if getattr(options, option) is not None and reader is not gds:
            raise option_error(option, f"it is for GDSII, which {name} is not. Leave it out.")
    try:
        if not head:
            raise BadFileError("it is empty.")
        if reader is None:
            raise BadFileError(
                "it is none of the known forms: Sandia .bin, COMSOL text, Ansys .fld, BEMsolver "
                "text, VTK, .mat, .npz, HDF5, .xlsx, a table, GDSII or a JSON layout."
            )
        return reader.read(path, options)
    except BadFileError as error:
        raise DesignError("files", f"{name}: {error}") from None
    except Exception as error:
        if reader not in _THROUGH_LIBRARIES:
            raise
        raise DesignError(
            "files", f"{name}: it is truncated or corrupt ({error!s:.100})."
        ) from error
