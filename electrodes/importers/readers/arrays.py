"""Named arrays, as .npz, HDF5 and .mat files hold them: coordinates, and each electrode's."""

import numpy as np

from dxcore.units import Floats
from electrodes.importers.contents import (
    BadFileError,
    FieldData,
    add_column,
    common_unit,
    coordinate,
    grid_points,
    length_unit,
)

UNIT_KEYS = ("length_unit", "unit", "units")

_POINT_LISTS = ("points", "coordinates", "coords", "positions", "xyz")
_NAME_KEYS = ("names", "electrodes", "electrode_names")


def _text(value: object) -> str:
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


def data_of(form: str, arrays: list[tuple[str, np.ndarray]]) -> FieldData:
    """Coordinates are the grid's axes, or one value for each point."""
    texts = {
        name.lower(): [_text(each).strip() for each in value.ravel()[:1000]]
        for name, value in arrays
        if value.dtype.kind in "SUO"
    }
    units = [length_unit(text) for key in UNIT_KEYS for text in texts.get(key, [])]
    axes: dict[int, Floats] = {}
    rest = []
    for name, value in arrays:
        if value.dtype.kind == "c":
            raise BadFileError(f"{name[:40]!r} is complex. Save the real potential.")
        if value.dtype.kind not in "fiu" or value.ndim == 0:
            continue
        with np.errstate(invalid="ignore"):
            value = np.asarray(value, float)
        if name.lower() in _POINT_LISTS and value.shape[1:] == (3,):
            axes = dict(enumerate(value.T))
        elif position := coordinate(name):
            axes[position[0]] = value
            units.append(position[1])
        else:
            rest.append((name, value))
    if not axes or not rest:
        raise BadFileError(
            "it needs coordinate arrays named x, y and z (or x alone) and one array for each "
            f"electrode. It has: {', '.join(name for name, _ in arrays)[:200] or 'none'}."
        )
    names = next((texts[key] for key in _NAME_KEYS if key in texts), [])
    rest = [
        pair
        for name, value in rest
        for pair in (
            zip(
                names, value if len(value) == len(names) else np.moveaxis(value, -1, 0), strict=True
            )
            if value.ndim > 1 and len(names) in (len(value), value.shape[-1])
            else [(name, value)]
        )
    ]
    own = {axis.shape for axis in axes.values()}
    if len(own) == 1 and any(value.shape in own for _, value in rest):
        shape = own.pop()
        points = np.column_stack([axes.get(k, np.zeros(shape)).ravel() for k in range(3)])
    else:
        lines = [axes.get(k, np.zeros(1)).ravel() for k in range(3)]
        shape, points = tuple(len(line) for line in lines), grid_points(*lines)
    columns: dict[str, Floats] = {}
    for name, value in rest:
        add_column(columns, name, _in_grid_order(name, value, shape))
    return FieldData(form, points, columns, common_unit(units))


def _in_grid_order(name: str, value: Floats, shape: tuple[int, ...]) -> Floats:
    """The values with z running fastest. Another order is taken only if the shape proves it."""
    value, wanted = value.squeeze(), tuple(n for n in shape if n > 1)
    if value.shape == wanted:
        return value.ravel()
    if sorted(value.shape) == sorted(wanted) and len(set(wanted)) == len(wanted):
        return value.transpose([value.shape.index(n) for n in wanted]).ravel()
    raise BadFileError(
        f"{name[:40]!r} has the shape {value.shape}, but the coordinates make {wanted}. Save each "
        "electrode as [x, y, z], and nothing else beside them."
    )
