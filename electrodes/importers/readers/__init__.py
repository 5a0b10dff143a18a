"""One module for each form of basis file. Each has `recognises(head)` and `read(path)`."""

from pathlib import Path

from dxcore import DesignError
from electrodes.importers.contents import BadFileError, FieldData, Layout
from electrodes.importers.readers import hdf5, layout, matlab, npz, sandia, table, vtk

_READERS = (npz, hdf5, matlab, vtk, sandia, layout, table)


def read_file(name: str, path: Path) -> FieldData | Layout:
    """Read a file of any known form, recognised by its content. `name` is for messages."""
    with path.open("rb") as file:
        head = file.read(4096)
    reader = next((each for each in _READERS if each.recognises(head)), None)
    try:
        if not head:
            raise BadFileError("it is empty.")
        if reader is None:
            raise BadFileError(
                "it is none of the known forms: Sandia .bin, COMSOL text, VTK, .mat, .npz, HDF5, a "
                "table or a JSON layout. Save a workbook as CSV."
            )
        return reader.read(path)
    except BadFileError as error:
        raise DesignError("files", f"{name}: {error}") from None
    except Exception as error:
        # The libraries behind these forms raise nearly anything on a damaged file.
        if reader not in (npz, hdf5, matlab):
            raise
        raise DesignError(
            "files", f"{name}: it is truncated or corrupt ({error!s:.100})."
        ) from error
