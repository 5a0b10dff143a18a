"""The points of a scan over one frequency or one time, from the HDF5 file of an ARTIQ run.

ndscan describes its axes and channels. Any other experiment's datasets are arrays under names of
its own, with at most a unit.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from dxcore import DesignError
from dxcore.units import Floats
from electrodes.importers.readers.hdf5 import datasets_in, values_of

# What a unit is of, and its size in MHz or in us.
_UNITS = {
    **{name: ("frequency", 1e-6 * 1000**n) for n, name in enumerate(("Hz", "kHz", "MHz", "GHz"))},
    **{name: ("time", 1e6 / 1000**n) for n, name in enumerate(("s", "ms", "us", "ns"))},
}
_SI = {"frequency": 1e-6, "time": 1e6}
_REVISION, _KNOWN_REVISIONS = "ndscan_schema_revision", (1, 2)
_MOST_VALUES, _MOST_LISTED = 5_000_000, 12


@dataclass(frozen=True)
class Points:
    """`signal` is [point] or [point, shot], and `axis` is in MHz or in us, as `kind` says.

    They may be in any order, and may repeat. `errors` are the signal's error bars, if it has any.
    """

    kind: str
    axis: Floats
    signal: Floats
    errors: Floats | None
    names: tuple[str, str]
    measured_at: datetime | None
    warnings: list[str]


@dataclass(frozen=True)
class _Columns:
    """Datasets by their names. Each axis has its unit, and the value of 1 in that unit or None."""

    axes: dict[str, tuple[Any, Any, Any]]
    channels: dict[str, Any]
    error_bars: dict[str, str]
    is_complete: bool = True


def read_points(path: Path, axis: str | None, channel: str | None, unit: str | None) -> Points:
    """`unit` is that of the axis's stored values, for a file that names none."""
    import h5py  # slow to import, and seldom needed

    try:
        with h5py.File(path, "r") as file:
            return _points(datasets_in(file), axis, channel, unit)
    except DesignError:
        raise
    except Exception as error:  # A damaged file raises nearly anything in h5py and in json.
        message = f"it is no result file of ARTIQ that can be read ({error!s:.100})."
        raise DesignError("file", message) from None


def _points(
    items: Mapping[str, Any], axis: str | None, channel: str | None, unit: str | None
) -> Points:
    data = {n.removeprefix("datasets/"): d for n, d in items.items() if n.startswith("datasets/")}
    prefixes = [name.removesuffix(_REVISION) for name in data if name.endswith(_REVISION)]
    if not data:
        raise DesignError("file", "it has no datasets. The run may have failed before it took any.")
    found = _of_ndscan(data, min(prefixes, key=len)) if prefixes else _of_artiq(data)
    described = {name: own for name, own in found.axes.items() if _text(own[1]) in _UNITS}
    axis = _chosen("axis", axis, found.axes if axis else described or found.axes)
    others = {name: each for name, each in found.channels.items() if name != axis}
    signals = {name: e for name, e in others.items() if name not in found.error_bars.values()}
    channel = _chosen("channel", channel, others if channel else signals)
    stored, own_unit, scale = found.axes[axis]
    kind, factor = _size(axis, _text(own_unit), scale, unit)
    bars = found.channels.get(found.error_bars.get(channel, ""))
    columns = [
        _read(each).astype(float) for each in (stored, others[channel], bars) if each is not None
    ]
    count, warnings = min(map(len, columns)), []
    if found.is_complete and count < max(map(len, columns)):
        sizes = f"{len(columns[0])} points, and {channel[:60]!r} has {len(columns[1])}"
        raise DesignError("channel", f"the axis has {sizes}. Name another.")
    kept = np.isfinite(np.column_stack([each[:count] for each in columns[:2]])).all(axis=1)
    if not found.is_complete:
        warnings.append(f"The scan was not completed, and its first {count} points were read.")
    if not prefixes and count > 2 and not columns[1][-2:].any():
        warnings.append("The signal ends in zeros. If the run was interrupted, those are no data.")
    if not kept.all():
        warnings.append(f"{count - kept.sum()} point(s) without a number were left out.")
    points, signal, *errors = (each[:count][kept] for each in columns)
    started = items.get("run_time", items.get("start_time"))
    time = None if started is None else datetime.fromtimestamp(float(_read(started)), UTC)
    return Points(
        kind,
        factor * points,
        signal,
        errors[0] if errors else None,
        (axis, channel),
        time,
        warnings,
    )


def _of_ndscan(data: Mapping[str, Any], prefix: str) -> _Columns:
    def value(name: str) -> Any:
        return _read(data[prefix + name]).item()

    if (revision := value(_REVISION)) not in _KNOWN_REVISIONS:
        raise DesignError(
            "file", f"it has ndscan's schema revision {revision}, which is not known."
        )
    axes, channels = json.loads(value("axes")), json.loads(value("channels"))
    if len(axes) != 1 or f"{prefix}points.axis_0" not in data:
        what = f"scans {len(axes)} parameters" if len(axes) != 1 else "has no points"
        raise DesignError("file", f"it {what}. Scan one frequency or one duration.")
    param, keys = axes[0]["param"], {name: f"{prefix}points.channel_{name}" for name in channels}
    spec, by_path = param.get("spec", {}), {each["path"]: name for name, each in channels.items()}
    hints = {name: each.get("display_hints", {}) for name, each in channels.items()}
    return _Columns(
        {param["fqn"]: (data[f"{prefix}points.axis_0"], spec.get("unit"), spec.get("scale"))},
        {name: data[key] for name, key in keys.items() if _is_numeric(data.get(key), 2)},
        {by_path.get(e["error_bar_for"], ""): n for n, e in hints.items() if "error_bar_for" in e},
        bool(value("completed")),
    )


def _of_artiq(data: Mapping[str, Any]) -> _Columns:
    return _Columns(
        {
            name: (each, each.attrs.get("unit"), each.attrs.get("scale"))
            for name, each in data.items()
            if _is_numeric(each, 1)
        },
        {name: each for name, each in data.items() if _is_numeric(each, 2)},
        {},
    )


def _is_numeric(dataset: Any, most_axes: int) -> bool:
    return dataset is not None and dataset.dtype.kind in "biuf" and 0 < dataset.ndim <= most_axes


def _chosen(option: str, given: str | None, choices: Mapping[str, Any]) -> str:
    if given in choices or (given is None and len(choices) == 1):
        return given or next(iter(choices))
    listed = ", ".join(name[:60] for name in list(choices)[:_MOST_LISTED])
    if not choices:
        raise DesignError("file", f"it has no array of numbers that could be the {option}.")
    raise DesignError(option, f"name one of {listed}.")


def _size(axis: str, own: str, scale: Any, given: str | None) -> tuple[str, float]:
    """What the axis is of, and the size of its stored 1. ARTIQ shows a value over its `scale`."""
    if own in _UNITS and given:
        raise DesignError(
            "unit", f"the file says that {axis[:60]!r} is shown in {own}. Leave it out."
        )
    if (unit := _text(given) or own) not in _UNITS:
        says = f"has the unit {own[:20]!r}" if own else "has no unit"
        raise DesignError("unit", f"{axis[:60]!r} {says}. Name one of {', '.join(_UNITS)}.")
    kind, size = _UNITS[unit]
    if given:
        return kind, size
    if scale is not None and not 0 < float(scale) < math.inf:
        raise DesignError("file", f"{axis[:60]!r} has the scale {scale}.")
    return kind, _SI[kind] if scale is None else size / float(scale)


def _text(value: Any) -> str:
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value or "")
    return text.replace("\N{MICRO SIGN}", "u").replace("\N{GREEK SMALL LETTER MU}", "u")


def _read(dataset: Any) -> np.ndarray:
    if dataset.nbytes > 8 * _MOST_VALUES:
        raise DesignError("file", f"a scan may have at most {_MOST_VALUES:,} values.")
    return values_of(dataset)
