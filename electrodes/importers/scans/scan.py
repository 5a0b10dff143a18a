"""What a scan says: a mode from one over frequency, and counts from one over a pulse's duration."""

import math
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Literal

import numpy as np

from dxcore import DesignError
from dxcore.errors import require_between
from dxcore.units import Floats
from electrodes.importers.scans.files import Points, read_points
from electrodes.importers.scans.resonance import check_resolved, resonances

_MOST_POINTS = 20_000
_SINGLE_SHOTS = 10  # Zeros and ones that repeat each duration so often may be single shots.
_NEAR_WIDTHS, _NEAR_SHARE = 5, 0.02  # `near_mhz` must be within either of a resonance.
_WHOLE = 0.05  # A probability times its shots must be so near a whole number.


@dataclass(frozen=True)
class ScanOptions:
    """What a result file does not say.

    `axis` and `channel` pick among its datasets, and `unit` is that of an axis which has none.

    A mode's frequency is `passes` x |resonance - `carrier_mhz`|, where `passes` is 2 for a double
    pass through a modulator. `near_mhz` picks one of several modes.

    A point of a time scan stands for `shots` shots, unless the file has each shot. A shot with
    fewer photons than `dark_below` counts as excited. With `inverted`, the others do. `signal`
    says what a channel of nothing but 0 and 1 holds.
    """

    axis: str | None = None
    channel: str | None = None
    unit: str | None = None
    carrier_mhz: float = 0.0
    passes: int = 1
    near_mhz: float | None = None
    shots: int | None = None
    dark_below: float | None = None
    inverted: bool = False
    signal: Literal["counts", "shares"] | None = None

    def __post_init__(self) -> None:
        require_between("passes", self.passes, 1, 4)
        require_between("shots", 1 if self.shots is None else self.shots, 1, 1e6)
        for name in ("carrier_mhz", "near_mhz", "dark_below"):
            if not math.isfinite(value := getattr(self, name) or 0):
                raise DesignError(name, f"it is {value}. Give a finite number.")
        if self.signal not in (None, "counts", "shares"):
            raise DesignError("signal", f"it is {self.signal!r:.40}. Give 'counts' or 'shares'.")


@dataclass(frozen=True)
class Scan:
    """A mode's `frequency_mhz` with its `rms_mhz`, or the counts at each of the `durations_us`.

    `reading` says how the file was read.
    """

    reading: str
    measured_at: datetime | None
    warnings: tuple[str, ...]
    frequency_mhz: float | None = None
    rms_mhz: float | None = None
    durations_us: tuple[float, ...] = ()
    shots: tuple[int, ...] = ()
    excited: tuple[int, ...] = ()


def read_scan(path: Path | str, options: ScanOptions | None = None) -> Scan:
    """From the HDF5 file that ARTIQ saves after a run, with or without ndscan."""
    options = options or ScanOptions()
    points = read_points(Path(path), options.axis, options.channel, options.unit)
    if not 0 < len(points.axis) <= _MOST_POINTS or not points.signal.size:
        raise DesignError("file", f"a scan needs from 1 to {_MOST_POINTS:,} points.")
    if options.dark_below is not None:
        if (points.signal % 1).any() or (points.signal.ndim == 1 and (options.shots or 1) > 1):
            raise DesignError("dark_below", "it needs each shot's own number of photons.")
        points = replace(
            points, signal=np.where(points.signal < options.dark_below, 1.0, 0.0), errors=None
        )
    reading = "{1} against {0}".format(*(name[:80] for name in points.names))
    scan = Scan(reading, points.measured_at, tuple(points.warnings))
    return (_with_mode if points.kind == "frequency" else _with_counts)(scan, points, options)


def _with_mode(scan: Scan, points: Points, options: ScanOptions) -> Scan:
    signal = points.signal.reshape(len(points.axis), -1).mean(axis=1)
    lines = resonances(points.axis, signal, points.errors)
    modes = np.array([options.passes * abs(each.centre - options.carrier_mhz) for each in lines])
    if len(lines) > 1 and options.near_mhz is None:
        listed = " and ".join(f"{each:.5g}" for each in sorted(modes))
        raise DesignError("near_mhz", f"there are resonances at {listed} MHz. Say which is meant.")
    line = lines[chosen := int(np.argmin(np.abs(modes - (options.near_mhz or 0))))]
    check_resolved(line, points.axis)
    mode, rms = float(modes[chosen]), options.passes * line.rms
    furthest = max(_NEAR_WIDTHS * options.passes * line.width, _NEAR_SHARE * mode)
    if options.near_mhz is not None and abs(mode - options.near_mhz) > furthest:
        raise DesignError("near_mhz", f"the nearest clear resonance is at {mode:.5g} MHz.")
    shape = "peak" if line.height > 0 else "dip"
    reading = f"{scan.reading} has a {shape}, which gives {mode:.6f} MHz with an rms of {rms:.1g}."
    return replace(scan, reading=reading, frequency_mhz=mode, rms_mhz=rms)


def _with_counts(scan: Scan, points: Points, options: ScanOptions) -> Scan:
    durations, place = np.unique(points.axis.round(6), return_inverse=True)
    if durations[0] < 0:
        raise DesignError("file", f"a pulse cannot last {durations[0]:g} us.")
    counts, each, meaning = _counts(points.signal, np.bincount(place).min(), options)
    excited, shots = np.bincount(place, counts).round(), each * np.bincount(place)
    excited = shots - excited if options.inverted else excited
    return replace(
        scan,
        reading=f"{scan.reading} was read as {meaning}: {excited.sum():.0f} of {shots.sum()} shots "
        f"excited the ion, at {len(durations)} durations up to {durations[-1]:g} us.",
        durations_us=tuple(durations.tolist()),
        shots=tuple(shots.tolist()),
        excited=tuple(excited.astype(int).tolist()),
    )


def _counts(signal: Floats, repeats: int, options: ScanOptions) -> tuple[Floats, int, str]:
    """Each point's count, its shots, and what the signal was taken for."""
    is_binary, shots = np.isin(signal, (0, 1)).all(), options.shots
    if signal.ndim == 2 and not is_binary:
        raise DesignError("dark_below", "each shot has a number of photons. Give the threshold.")
    is_single = options.dark_below is not None or (is_binary and repeats >= _SINGLE_SHOTS)
    if signal.ndim == 2 or (is_single and not shots):
        by_shot = signal.reshape(len(signal), -1)
        return by_shot.sum(axis=1), by_shot.shape[1], "single shots"
    if shots is None:
        raise DesignError(
            "shots", "say how many shots each point stands for, or give `dark_below` for photons."
        )
    if is_binary and signal.any() and shots > 1 and not options.signal:
        raise DesignError("signal", "it has only 0 and 1. Say if those are counts or shares.")
    is_probability = options.signal == "shares" if options.signal else bool((signal % 1).any())
    counts = signal * (shots if is_probability else 1)
    if counts.min() < 0 or counts.max() > shots or np.abs(counts - counts.round()).max() > _WHOLE:
        raise DesignError(
            "shots",
            f"the signal, from {signal.min():.4g} to {signal.max():.4g}, is neither counts nor "
            f"shares of {shots} shots. Give the true number, or `dark_below` for photons.",
        )
    return counts.round(), shots, f"{'shares' if is_probability else 'counts'} of {shots} shots"
