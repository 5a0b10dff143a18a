"""Several files' data merged, in micrometres, with final names."""

import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath
from typing import TypeVar

import numpy as np

from dxcore import DesignError
from dxcore.units import Flags, Floats, Integers
from electrodes.importers.contents import FieldData, gathered, length_unit, scale_of, skipped
from electrodes.importers.options import (
    MAX_ELECTRODES,
    MAX_POSITION_UM,
    UM_PER_UNIT,
    ImportOptions,
    option_error,
)
from electrodes.trap.basis import plain_name

T = TypeVar("T")

_LONGEST_NAME = 64
_LARGEST_VALUE = 1e12
_MOST_METAL = 0.8  # of a box around the axis


def merge(datasets: list[tuple[str, FieldData]], options: ImportOptions) -> FieldData:
    """The points come sorted, so that neither the files' nor the rows' order matters."""
    given = [file for file, _ in datasets]
    datasets = sorted(datasets, key=lambda pair: natural_order(pair[0]))
    if twice := [file for file, uses in Counter(given).items() if uses > 1]:
        raise DesignError("files", f"two are called {twice[0]}. Rename them, or zip their folders.")
    if isinstance(options.names, Sequence) and given != [file for file, _ in datasets]:
        raise option_error(
            "names",
            "the files are not in the order of their names, so a list could mean either order. "
            "Give the names as {old: new}.",
        )
    from_files = _names_from_files(datasets)
    columns: list[tuple[str, str, Floats]] = []
    points: Floats | None = None
    own_notes = {file: list(data.notes) for file, data in datasets}
    for file, data in datasets:
        own = data.points * _scale(file, data, options)
        if not (np.abs(own) < MAX_POSITION_UM).all():
            raise DesignError("files", f"{file}: a position is NaN or beyond 10 m. Check the unit.")
        own = own.round(6)
        order = _sorted_without_repeats(file, own, data, own_notes[file])
        if points is None:
            points = own[order]
        elif own[order].shape != points.shape or not np.allclose(own[order], points, 0, 1e-3):
            raise DesignError(
                "files",
                f"{file} and {datasets[0][0]} have different points ({len(own[order])} and "
                f"{len(points)}). Export every electrode on the same grid.",
            )
        columns += [(file, name, values[order]) for name, values in data.columns.items()]
    assert points is not None
    forms = "+".join(sorted({data.form for _, data in datasets}))
    notes = gathered(own_notes)
    for option in ("names", "length_unit"):
        if getattr(options, option):
            notes = [note for note in notes if f"options.{option}" not in note]
    pairs = [(from_files.get(file, name), values) for file, name, values in columns]
    metal = points[:0]
    if len(points) and (kept := _vacuum(points, columns)) is not None:
        points, metal = points[kept], points[~kept]
        pairs = [(name, values[kept]) for name, values in pairs]
        notes.append(
            f"Points with no value, as inside metal, were left out: {len(metal)}, between "
            f"{metal.min(axis=0).tolist()} and {metal.max(axis=0).tolist()} um."
        )
    axis = datasets[0][1].axial_axis
    return FieldData(forms, points, renamed(pairs, options), 1.0, axis, notes, metal=metal)


def renamed(pairs: list[tuple[str, T]], options: ImportOptions) -> dict[str, T]:
    """Apply `options.names`, and refuse names that are unusable or not distinct."""
    names = [name.strip() for name, _ in pairs]
    if len(names) > MAX_ELECTRODES:
        raise DesignError(
            "files", f"{len(names)} electrodes are above the limit of {MAX_ELECTRODES}."
        )
    if isinstance(options.names, Mapping):
        if unknown := set(options.names) - set(names):
            raise option_error("names", f"{min(unknown)[:40]!r} is none of {', '.join(names)}.")
        names = [options.names.get(name, name) for name in names]
    elif options.names is not None:
        if len(options.names) != len(names):
            raise option_error(
                "names",
                f"{len(options.names)} names for {len(names)} electrodes: {', '.join(names)}.",
            )
        if any(new != old and new in names for old, new in zip(names, options.names, strict=True)):
            raise option_error(
                "names",
                f"the list would move a name from one electrode to another; the files have "
                f"{', '.join(names)}. If that is meant, give the names as {{old: new}}.",
            )
        names = list(options.names)
    uses = Counter(map(plain_name, names))
    for name in names:
        if not (0 < len(name) <= _LONGEST_NAME and name.isprintable()):
            raise option_error(
                "names",
                f"{name[:70]!r} is no name of 1 to {_LONGEST_NAME} printable characters. Rename "
                "it.",
            )
        if uses[plain_name(name)] > 1:
            raise DesignError(
                "files",
                f"the name {name!r} is used twice, letter case and leading zeros aside. Rename the "
                "files or columns, or list all names in options.names.",
            )
    return dict(zip(names, (value for _, value in pairs), strict=True))


def natural_order(name: str) -> list[tuple[str, int]]:
    """Sorts DC2 before DC10."""
    return [
        (text, int(digits or -1))
        for text, digits in re.findall(r"([^0-9]*)([0-9]{0,18})", name.casefold())
    ]


def _scale(file: str, data: FieldData, options: ImportOptions) -> float:
    scale = scale_of(file, data.um_per_unit, options) or length_unit(data.usual_unit or "")
    if scale is None:
        with np.errstate(all="ignore"):
            span = np.ptp(data.points, axis=0).max() if len(data.points) else 0
        raise option_error(
            "length_unit",
            f"{file} names no length unit, and its points span {span:.4g}. Set one of "
            f"{', '.join(UM_PER_UNIT)}, or a scale such as '40 um'.",
        )
    return scale


def _vacuum(points: Floats, columns: list[tuple[str, str, Floats]]) -> Flags | None:
    """Solvers write NaN inside metal. Which points remain, if some do not; else None."""
    metal, in_3d = np.zeros(len(points), bool), np.ptp(points, axis=0).all()
    for file, name, values in columns:
        bad = ~(np.abs(values) < _LARGEST_VALUE)
        metal |= bad
        if bad.any() and not (in_3d and np.isnan(values[bad]).all() and metal.mean() < _MOST_METAL):
            first = np.argmax(bad)
            raise DesignError(
                "files",
                f"{file}: {name[:40]!r} is {values[first]} at {points[first].tolist()} um (and "
                f"at {bad.sum() - 1} more points). Export only points that are in the vacuum.",
            )
    return ~metal if metal.any() else None


def _sorted_without_repeats(
    file: str, points: Floats, data: FieldData, notes: list[str]
) -> Integers | slice:
    order = np.lexsort(points.T[::-1])
    repeats = np.flatnonzero((np.diff(points[order], axis=0) == 0).all(axis=1))
    for name, values in data.columns.items():
        one, other = values[order[repeats]], values[order[repeats + 1]]
        clash = np.flatnonzero(~np.isclose(one, other, 1e-6, 1e-12, equal_nan=True))
        if len(clash):
            raise DesignError(
                "files",
                f"{file}: {name[:40]!r} has two different values at "
                f"{points[order[repeats[clash[0]]]].tolist()} um. Is a coordinate missing or "
                "rounded?",
            )
    notes += skipped(
        "Repeated rows of numbers, counted from 1,", np.sort(order[repeats + 1] + 1).tolist()
    )
    order = np.delete(order, repeats + 1)
    return slice(None) if np.array_equal(order, np.arange(len(points))) else order


def _names_from_files(datasets: list[tuple[str, FieldData]]) -> dict[str, str]:
    """Files with one potential each are named after the part in which their names differ."""
    single = {file: next(iter(data.columns)) for file, data in datasets if len(data.columns) == 1}
    generic = re.compile(
        r"(\w+\.)?(v|u|phi|potential|voltage|values?|scalars?|arr_0)|\w+\.v\d+", re.I
    )
    if len(set(single.values())) == len(single):
        single = {file: name for file, name in single.items() if generic.fullmatch(name)}
    stems = [file.removesuffix(PurePosixPath(file).suffix) for file in single]
    parts = [re.split(r"([_\-/ ])", stem) for stem in stems]
    if len(parts) < 2:
        return {file: PurePosixPath(file).stem for file in single}
    start = len(os.path.commonprefix([p[:-1] for p in parts]))  # noqa: RUF071
    end = len(os.path.commonprefix([p[start + 1 :][::-1] for p in parts]))  # noqa: RUF071
    if start and all(p[start].isdigit() for p in parts):  # keep the "dc" of dc_1, dc_2
        start -= 2
    return {file: "".join(p[start : len(p) - end]) for file, p in zip(single, parts, strict=True)}
