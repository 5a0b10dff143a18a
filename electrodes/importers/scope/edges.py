"""The edges of a square wave, and their average as one step."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter, uniform_filter1d

from dxcore import DesignError
from dxcore.units import Floats
from electrodes.hardware.step_response import step_of_pulse
from electrodes.importers.scope.table import FEWEST_ROWS, FIELD

# These are shares of the step.
_SMOOTHED_NOISE = 0.02
_STRAIGHT = 0.01  # as an index or a second column of times is
_HYSTERESIS = 0.15  # from either extreme: ringing of up to 80% then makes no further edge
_OFF_LEVEL = 0.05  # an end of the record that is this far from its level is in another edge
_UNSETTLED, _MOST_DRIFT, _MOST_ASYMMETRY = 0.02, 0.003, 0.02


@dataclass(frozen=True)
class Edges:
    """`times` are half way through each edge, and `signs` are +1 where it rises.

    An edge takes `transition` from 30% to 70%, and begins at most `lead` before its time.
    `alone` says that the record holds one edge and no part of another.
    """

    times: Floats
    signs: Floats
    low: float
    high: float
    transition: float
    lead: float
    noise: float
    alone: bool


@dataclass(frozen=True)
class Average:
    """`used` says which of the edges went into it."""

    time: Floats
    level: Floats
    used: NDArray[np.bool_]
    warnings: list[str]


def find_edges(time: Floats, level: Floats) -> Edges | None:
    """None if the trace has no step that stands out from its noise, or is a straight line."""
    straight = np.interp(time, time[[0, -1]], level[[0, -1]])
    if abs(level - straight).max() <= _STRAIGHT * np.ptp(level):
        return None
    noise = float(np.abs(np.diff(level, 2)).mean()) * math.sqrt(math.pi / 12)
    smooth = median_filter(level, 5, mode="nearest")
    if not np.ptp(smooth):
        return None
    width = int(min((noise / (_SMOOTHED_NOISE * np.ptp(smooth))) ** 2, len(level) / 50)) | 1
    smooth = uniform_filter1d(smooth, width)
    if np.ptp(smooth) <= 2 * noise:
        return None

    share = (smooth - smooth.min()) / np.ptp(smooth)
    outside = np.flatnonzero(abs(share - 0.5) > 0.5 - _HYSTERESIS)
    ends = outside[1:][np.diff(share[outside] > 0.5)]
    if outside[-1] < 0.75 * len(level) and np.ptp(share[-len(level) // 4 :]) < _HYSTERESIS:
        ends = ends[:1]  # it comes to rest between its extremes: one step that rings
    signs = np.sign(share[ends] - 0.5)

    # Each level is read late in the longest stay at it.
    bounds = np.r_[0, np.searchsorted(time, _crossings(time, share, ends, signs, 0.5)), len(time)]
    levels = []
    for parity in (0, 1):
        stay = parity + 2 * int(np.argmax(np.diff(bounds)[parity::2]))
        start, length = bounds[stay], bounds[stay + 1] - bounds[stay]
        levels.append(float(np.median(smooth[start + length // 2 :][: 2 * length // 5 + 1])))
    low, high = sorted(levels)
    if high - low <= 2 * noise:
        return None

    share = (smooth - low) / (high - low)
    at = {n: _crossings(time, share, ends, signs, n / 100) for n in (10, 30, 40, 50, 60, 70)}
    times = np.mean([at[n] for n in (30, 40, 50, 60, 70)], axis=0)
    # Extrapolated so, a filter of up to five poles has moved by under 0.1% of the step.
    lead = float(np.median(times - at[10] + 2 * (at[30] - at[10])))
    noise /= high - low
    off_level = max(_OFF_LEVEL, 6 * noise / math.sqrt(width))
    first, last = 0.5 + signs[0] * (share[[0, -1]] - 0.5)
    alone = len(ends) == 1 and first < off_level and last > 1 - off_level
    return Edges(times, signs, low, high, float(np.median(at[70] - at[30])), lead, noise, alone)


def _crossings(
    time: Floats, share: Floats, ends: NDArray[np.intp], signs: Floats, part: float
) -> Floats:
    """When each edge last passes this `part` of its way, before the sample at which it `ends`."""
    found = np.empty(len(ends))
    for sign in (1, -1):
        way = 0.5 + sign * (share - 0.5)
        short = np.r_[0, np.flatnonzero(way < part)]
        last = short[np.searchsorted(short, ends[signs == sign]) - 1]
        gained = np.maximum(way[last + 1] - way[last], 1e-12)
        between = np.clip((part - way[last]) / gained, 0, 1)
        found[signs == sign] = time[last] + between * (time[last + 1] - time[last])
    return found


def average_pulses(time: Floats, level: Floats, edges: Edges) -> Average | None:
    """The step behind pulses that end before the response has settled; None for any other wave.

    Their trailing edges have time to settle, but start from a moving level, and so are no steps.
    """
    stays = np.diff(np.r_[edges.times, time[-1]])
    if len(stays) < 2:
        return None
    first = int(stays[::2].max() > stays[1::2].max())
    leading = np.arange(first, len(stays) - 1, 2)
    if not len(leading) or stays[leading + 1].max() < 2 * (width := np.median(stays[leading])):
        return None
    mean = average_edges(
        time, level, replace(edges, times=edges.times[leading], signs=edges.signs[leading])
    )
    leading, interval = leading[mean.used], float(np.median(np.diff(mean.time)))
    # What still moves one width after the trailing edge was also moving when the pulse ended.
    moved = (mean.level - np.median(mean.level[-len(mean.level) // 10 :])) / (
        edges.high - edges.low
    )
    late = moved[np.argmax(abs(moved) > 0.5) + int((2 * width - edges.lead) / interval) :]
    count = max(int(edges.transition / interval), 5)
    least = _MOST_DRIFT + 6 * edges.noise / math.sqrt(count * len(leading))
    if len(late) < count or abs(np.convolve(late, np.ones(count), "valid")).max() < count * least:
        return None
    alike = stays[leading].std() < 0.25 * edges.transition + interval
    rise = 2.6 * edges.transition  # from 10% to 90%
    step = step_of_pulse(mean.time, mean.level, float(width), rise) if alike else None
    if step is None:
        raise DesignError(
            FIELD,
            f"its pulses of about {width:.3g} us end before the response has settled, so their "
            "trailing edges start from a moving level, and no filter can be had from them. Use "
            "longer pulses of one width, such as a square wave with a duty cycle of 50%.",
        )
    used = np.isin(np.arange(len(stays)), [leading, leading + 1])
    warning = (
        f"The pulses of about {width:.3g} us end before the response has settled, so the step was "
        "completed from a fit to both edges. A slow tail may be missed: longer pulses show it."
    )
    return Average(mean.time, step, used, [*mean.warnings, warning])


def average_edges(time: Floats, level: Floats, edges: Edges) -> Average:
    """The mean of the edges that are recorded whole, with those of the other sign turned over.

    It keeps the times of the edge at the trigger. If there is none, time 0 is half way through it.
    """
    interval = float(np.median(np.diff(time)))
    before, after, used = _window(time, level, edges, interval)
    nearest = int(np.argmin(abs(edges.times)))
    origin = edges.times[nearest] if -after < edges.times[nearest] < before - interval else 0.0
    # Bins that are centred on one edge's samples hold those of a synchronous wave unmixed.
    phase = time[np.searchsorted(time, edges.times[nearest])] - edges.times[nearest]
    first, last = round((-before - phase) / interval), round((after - phase) / interval)
    sums = np.zeros((2, 3, last - first + 1))  # [sign, (count, time, level), bin]
    for middle, sign in zip(edges.times[used], edges.signs[used], strict=True):
        start, stop = np.searchsorted(time, [middle - before, middle + after])
        since, turned = time[start:stop] - middle, bool(sign != edges.signs[nearest])
        values = edges.low + edges.high - level[start:stop] if turned else level[start:stop]
        bins = np.rint((since - phase) / interval).astype(int) - first
        for total, each in zip(
            sums[int(turned)], (np.ones(len(since)), since, values), strict=True
        ):
            np.add.at(total, np.clip(bins, 0, last - first), each)
    counts, times, levels = sums.sum(axis=0)[:, sums[:, 0].any(axis=0)]
    if len(counts) < FEWEST_ROWS:
        raise _no_whole_edge(edges)
    mean = levels / counts
    warnings = [*_drift(mean, edges, int(used.sum())), *_asymmetry(sums, edges)]
    return Average(origin + times / counts, mean, used, warnings)


def _window(
    time: Floats, level: Floats, edges: Edges, interval: float
) -> tuple[float, float, NDArray[np.bool_]]:
    """How much to keep before and after an edge's time, and which edges have that much."""
    room = np.diff(np.r_[edges.times, time[-1]]) - edges.lead - interval
    baseline = max(0.05 * float(np.median(room)), 4 * interval)
    before = edges.lead + baseline
    starts, stops = np.searchsorted(time, [edges.times - before, edges.times - edges.lead])
    used = (np.diff(np.r_[time[0], edges.times]) >= before) & (stops > starts) & (room > 0)
    if not used.any() or room[used].max() < FEWEST_ROWS / 2 * interval:
        raise _no_whole_edge(edges)
    # An edge that starts nearer the middle than the others do has not settled from the last one.
    running = np.r_[0, np.cumsum(level - (edges.low + edges.high) / 2)]
    samples = np.maximum(stops - starts, 1)
    depth = -edges.signs * (running[stops] - running[starts]) / samples / (edges.high - edges.low)
    used &= depth > np.quantile(depth[used], 0.75) - _UNSETTLED - 4 * edges.noise / np.sqrt(samples)
    used &= room >= 0.9 * np.quantile(room[used], 0.5, method="higher")
    return before, float(room[used].min()), used


def _no_whole_edge(edges: Edges) -> DesignError:
    return DesignError(
        FIELD,
        f"none of its {len(edges.times)} edge(s) is recorded from a steady level to the next, in "
        f"{FEWEST_ROWS} samples or more. Record one step with the time before and after it.",
    )


def _drift(mean: Floats, edges: Edges, count: int) -> list[str]:
    tenth = len(mean) // 10
    drift = abs(mean[-tenth:].mean() - mean[-2 * tenth : -tenth].mean()) / (edges.high - edges.low)
    if drift < _MOST_DRIFT + 4 * edges.noise * math.sqrt(2 / (tenth * count)):
        return []
    return [
        f"The response still moves by {drift:.1%} of the step in the last tenth of the time "
        "between edges, which biases the fit. Lower the square wave's frequency."
    ]


def _asymmetry(sums: Floats, edges: Edges) -> list[str]:
    both = sums[:, :, sums[:, 0].all(axis=0)]
    if not both.size:
        return []
    # Interpolated, since the two signs may be sampled at other times within a bin.
    (times, levels), other = both[:, 1:] / both[:, :1]
    apart = (levels - np.interp(times, *other)) / (edges.high - edges.low)
    width = max(int(np.sum((times >= 0) & (times <= edges.transition))), 5)
    largest = float(abs(uniform_filter1d(apart, width)).max())
    if largest < _MOST_ASYMMETRY + 6 * edges.noise / math.sqrt(width * both[:, 0].mean()):
        return []
    return [
        f"Rising and falling edges differ by {largest:.0%} of the step, which no linear filter "
        "explains, and the fit is to their mean. Use a smaller step, in case an amplifier slews."
    ]
