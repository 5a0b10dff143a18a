"""JSON with what an ARTIQ kernel passes to a Fastino, as plain integers.

A group that is sent short has its missing channels set to code 0, which is -10 V, so every group
is whole. Times are in machine units, of which a frame has 392 at any RTIO clock; converting
392e-9 s would floor to 391.
"""

import json
from dataclasses import replace

import numpy as np

from electrodes import DMA_EVENT_NS, Dac, EventQueue
from service.exports.common import (
    ExportOptions,
    Playable,
    codes_by_output,
    crates_to_check,
    dac_in_crate,
    is_confirmed,
    meets_target,
    outputs_in_use,
    provenance,
)

_FRAME_MU = 392
_FRAME_CYCLES = 49  # of the RTIO clock, each of which takes one write


def write(document: Playable, options: ExportOptions) -> bytes:
    dac = dac_in_crate(document, options)
    frame_ns, outputs = dac.period_step_ns, outputs_in_use(document)
    width, frames = 2**options.log2_width, dac.period_ns // frame_ns
    groups = _groups(outputs, options.log2_width)
    channels = [first + offset for first in groups for offset in range(width)]
    codes = codes_by_output(document, channels)
    words = codes if width == 1 else np.ascontiguousarray(codes, "<u2").view("<i4")
    mode = _mode(groups, dac)
    content = {
        "id": document.id,
        "meets_target": meets_target(document),
        "dry_run": document.dry_run,
        "confirmed": is_confirmed(document),
        "log2_width": options.log2_width,
        "machine_unit_ns": frame_ns / _FRAME_MU,
        "period_mu": frames * _FRAME_MU,
        "times_mu": [index * frames * _FRAME_MU for index in range(len(codes))],
        "can_split": len(groups) > 1,
        "mode": mode,
        "underflow_after_samples": _underflow_sample(
            dac.event_queue, dac, len(codes), _writes(groups, dac)
        ),
        "hold_mask": int(np.uint32(sum(1 << channel for channel in channels)).astype(np.int32)),
        "groups": groups,
        "channels": channels,
        "words": words.reshape(len(codes), len(groups), -1).tolist(),
        "warnings": [
            *_splitting(mode, len(groups), channels, frame_ns),
            *_underflow(dac, len(codes), outputs, options.log2_width),
            *document.warnings,
        ],
        "provenance": provenance(document),
    }
    return json.dumps(content, separators=(",", ":")).encode()


def _groups(outputs: list[int], log2_width: int) -> list[int]:
    """The first channel of each group that holds any of the outputs."""
    return sorted({output - output % 2**log2_width for output in outputs})


def _mode(groups: list[int], dac: Dac) -> str:
    """The driver cannot tell where a frame begins, so several writes may straddle two."""
    if len(groups) == 1:
        return "single_write"
    return "hold_and_update" if dac.period_ns > dac.period_step_ns else "unsafe"


def _writes(groups: list[int], dac: Dac) -> int:
    """The events that one sample takes."""
    return len(groups) + (_mode(groups, dac) == "hold_and_update")


def _splitting(mode: str, writes: int, channels: list[int], frame_ns: int) -> list[str]:
    split = (
        f"Each sample takes {writes} writes, which can fall into two frames; a split sample heats "
        "the ions or loses them."
    )
    if mode == "unsafe":
        return [
            f"This is unsafe to play. {split} Use gateware with a log2_width of "
            f"{(channels[0] ^ channels[-1]).bit_length()}, or a period of {3 * frame_ns} ns with "
            "hold and update."
        ]
    held = f"{split} It is unsafe unless you set_hold the channels and update after each sample."
    return [held] if mode == "hold_and_update" else []


def _underflow_sample(queue: EventQueue, dac: Dac, samples: int, writes: int) -> int | None:
    """How many samples play before DMA underflows; None if all do."""
    cycle_ns = dac.period_step_ns / _FRAME_CYCLES
    due_ns = np.add.outer(dac.period_ns * np.arange(samples), cycle_ns * np.arange(writes))
    late = queue.first_underflow(due_ns.ravel())
    return None if late is None else late // writes


def _underflow(dac: Dac, samples: int, outputs: list[int], log2_width: int) -> list[str]:
    """A warning if the crate underflows, nearly does, or would if it ran ARTIQ 8."""

    def stops_after(queue: EventQueue, log2_width: int = log2_width) -> int | None:
        groups = _groups(outputs, log2_width)
        return _underflow_sample(queue, dac, samples, _writes(groups, dac))

    for opening, crate in crates_to_check(dac).items():
        queue = crate.event_queue
        if (played := stops_after(queue)) is None:
            continue
        wider = [n for n in range(log2_width + 1, 6) if stops_after(queue, n) is None]
        remedies = [f"use gateware with a log2_width of {n}" for n in wider[:1]]
        if stops_after(replace(queue, spreading=True)) is None:
            remedies.append("set sed_spread_enable=1 in the crate and dac.event_spreading")
        if stops_after(replace(queue, event_ns=DMA_EVENT_NS[9])) is None:
            remedies += ["use ARTIQ 9"] * (queue.event_ns >= DMA_EVENT_NS[8])
        return [
            f"{opening} after {played} of {samples} samples, and the outputs freeze in mid-swap: "
            f"with log2_width {log2_width}, events of {queue.event_ns:.3g} ns cannot refill the "
            f"queue in time. To avoid that, {', or '.join([*remedies, 'use a longer period'])}."
        ]
    return []
