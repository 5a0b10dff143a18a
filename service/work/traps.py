"""Traps as the service keeps them: a description, and a basis that travels as bytes."""

import hashlib
import io
import json
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from electrodes import (
    FIT_VERSION,
    HOA2_GEOMETRY,
    Basis,
    FitErrors,
    ImportedTrap,
    Layout,
    capability,
    hoa2,
)
from service.problems import bad_field
from service.request.canonical import ID_LENGTH, digest
from service.request.parsing import parse_json, validated
from service.schemas.equipment import TRAP_NAME, TrapCapability, TrapDocument, TrapOptions

BUILT_IN = "hoa2"

Upload = tuple[str, Path]  # the name that the user's file had, and where it is now


@dataclass(frozen=True)
class Trap:
    """All that a worker needs of a trap. `packed` is empty for the built-in one."""

    document: TrapDocument
    packed: bytes = b""

    @property
    def basis(self) -> Basis:
        return _unpack(self.packed) if self.packed else hoa2()

    @property
    def layout(self) -> Layout | None:
        """The electrodes' shapes in the file's coordinates, with x along the axis."""
        if not self.packed:
            return _built_in_layout()
        with np.load(io.BytesIO(self.packed), allow_pickle=False) as arrays:
            polygons = json.loads(arrays["layout"].item()) if "layout" in arrays else None
        return polygons and Layout({n: [*map(np.array, rings)] for n, rings in polygons.items()})


@cache
def built_in() -> Trap:
    model = ImportedTrap(
        basis=hoa2(),
        form="built-in",
        axes="xyz",
        centre_um=(0.0, 0.0, HOA2_GEOMETRY.ion_height_um),
        best_centre_um=0.0,
        residuals_v={},
        warnings=[
            "The built-in trap is a gapless-plane model of the HOA-2, matched to public "
            "second-order figures; "
            "its quartic term could not be checked. To run ions, upload your own basis."
        ],
    )
    document = describe(
        model,
        BUILT_IN,
        digest(HOA2_GEOMETRY.rectangles_um, HOA2_GEOMETRY.rf_rails_um),
        [],
        TrapOptions(),
    )
    return Trap(document.model_copy(update={"id": BUILT_IN, "created": None}))


def checked_options(name: str, options: bytes) -> TrapOptions:
    """Check an upload's name, and read its options."""
    if not re.fullmatch(TRAP_NAME, name) or name.casefold() == BUILT_IN:
        message = (
            f"{name[:70]!r} cannot be used. Take up to 64 letters, digits, spaces and . _ + -, "
            f"starting with a letter or a digit, and not {BUILT_IN!r}."
        )
        raise bad_field("name", message)
    return parsed_options(options)


def parsed_options(options: bytes) -> TrapOptions:
    return validated(TrapOptions, parse_json(options, "options"), "options")


def content_hash(files: Sequence[Upload], options: TrapOptions) -> str:
    hashes = []
    for name, path in files:
        with path.open("rb") as file:
            hashes.append((name, hashlib.file_digest(file, "sha256").hexdigest()))
    if not isinstance(options.names, list):  # a list of names goes by the files' order
        hashes.sort()
    return digest(FIT_VERSION, hashes, options.model_dump(exclude_defaults=True))


def describe(
    imported: ImportedTrap, name: str, sha256: str, files: list[str], options: TrapOptions
) -> TrapDocument:
    basis = imported.basis
    return TrapDocument(
        id=sha256[:ID_LENGTH],
        name=name,
        sha256=sha256,
        created=datetime.now(UTC),
        form=imported.form,
        files=files,
        options=options,
        electrodes=list(basis.electrodes),
        default_electrodes=list(basis.driven),
        axial_only=basis.axial_only,
        axes=imported.axes,
        centre_um=list(imported.centre_um),
        ion_height_um=None if basis.axial_only else imported.centre_um[2],
        best_centre_um=imported.best_centre_um,
        usable_range_um=[basis.x_um[0], basis.x_um[-1]],
        fit_residual_v=max(
            (imported.residuals_v.get(each, 0.0) for each in basis.driven), default=0.0
        ),
        fit_residuals_v=imported.residuals_v,
        capability=TrapCapability(**asdict(capability(basis))),
        warnings=imported.warnings,
    )


def pack(basis: Basis, layout: Layout | None) -> bytes:
    arrays: dict[str, Any] = {
        "electrodes": np.array(basis.electrodes, str),
        "driven": np.array(basis.driven, str),
        **{key: getattr(basis, key) for key in ("x_um", "dc", "rf", "axial_only", "rf_potential")},
        "fit_shapes": basis.fit_errors and basis.fit_errors.shapes,
        "fit_sizes": basis.fit_errors and basis.fit_errors.sizes,
        "warnings": np.array(basis.warnings, str),
        "unfit": np.array(basis.unfit, str),
        "layout": layout and json.dumps(layout.polygons, default=np.ndarray.tolist).encode(),
    }
    buffer = io.BytesIO()
    np.savez(buffer, **{key: value for key, value in arrays.items() if value is not None})
    return buffer.getvalue()


@lru_cache(maxsize=2)
def _unpack(packed: bytes) -> Basis:
    """An older store's basis lacks the later arrays."""
    with np.load(io.BytesIO(packed), allow_pickle=False) as arrays:
        names, driven, warnings, unfit = (
            tuple(map(str, arrays.get(key, ())))
            for key in ("electrodes", "driven", "warnings", "unfit")
        )
        x_um, dc, rf = (arrays[key] for key in ("x_um", "dc", "rf"))
        fitted = "fit_sizes" in arrays
        return Basis(
            *(names, x_um, dc, rf, driven, bool(arrays["axial_only"])),
            rf_potential=arrays.get("rf_potential"),
            fit_errors=FitErrors(arrays["fit_shapes"], arrays["fit_sizes"]) if fitted else None,
            warnings=warnings,
            unfit=unfit,
        )


def _built_in_layout() -> Layout:
    (near, far), rectangles = HOA2_GEOMETRY.rf_rails_um, HOA2_GEOMETRY.rectangles_um
    end = max(edges[1] for edges in rectangles.values())

    def ring(left: float, right: float, front: float, back: float) -> np.ndarray:
        return np.array([[left, front], [right, front], [right, back], [left, back]])

    rails = [ring(-end, end, near, far), ring(-end, end, -far, -near)]
    return Layout({name: [ring(*each[:4])] for name, each in rectangles.items()} | {"RF": rails})
