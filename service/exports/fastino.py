"""JSON with what an ARTIQ kernel passes to a Fastino, as plain integers.

A group that is sent short has its missing channels set to code 0, which is -10 V, so every group
is whole. Times are in machine units, of which a frame has 392 at any RTIO clock; converting
392e-9 s would floor to 391.
"""

import json

import numpy as np

import electrodes
from service.exports.common import ExportOptions, codes_by_output, outputs_in_use, provenance
from service.schemas.document import WaveformDocument

_FRAME_MU = 392
# Writes in each frame, and after how many frames DMA was reported to underflow, on a Kasli.
_WRITES, _FRAMES = (2, 4, 8, 16, 32), (600, 200, 41, 17, 8)


def write(document: WaveformDocument, options: ExportOptions) -> bytes:
    frame_ns = electrodes.dac(**document.request.dac.model_dump()).period_step_ns
    width, frames = 2**options.log2_width, document.samples.period_ns // frame_ns
    groups = sorted({output - output % width for output in outputs_in_use(document)})
    channels = [first + offset for first in groups for offset in range(width)]
    codes = codes_by_output(document, channels)
    words = codes if width == 1 else np.ascontiguousarray(codes, "<u2").view("<i4")
    # The driver cannot tell where a frame begins, so several writes may straddle two.
    mode = "single_write" if len(groups) == 1 else "hold_and_update" if frames > 1 else "unsafe"
    writes = len(groups) + (mode == "hold_and_update")
    content = {
        "id": document.id,
        "meets_target": document.summary.meets_target,
        "log2_width": options.log2_width,
        "machine_unit_ns": frame_ns / _FRAME_MU,
        "period_mu": frames * _FRAME_MU,
        "times_mu": [index * frames * _FRAME_MU for index in range(len(codes))],
        "can_split": len(groups) > 1,
        "mode": mode,
        "hold_mask": int(np.uint32(sum(1 << channel for channel in channels)).astype(np.int32)),
        "groups": groups,
        "channels": channels,
        "words": words.reshape(len(codes), len(groups), -1).tolist(),
        "warnings": [
            *_splitting(mode, len(groups), channels, frame_ns),
            *document.warnings,
            *_underflow(writes / frames, len(codes) * frames, frames, options.log2_width),
        ],
        "provenance": provenance(document),
    }
    return json.dumps(content, separators=(",", ":")).encode()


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


def _underflow(
    writes_per_frame: float, length_frames: int, frames_per_sample: int, log2_width: int
) -> list[str]:
    """The queue drains at a rate, so a short waveform survives what a long one does not."""
    lasts = float(np.exp(np.interp(np.log(writes_per_frame), np.log(_WRITES), np.log(_FRAMES))))
    if writes_per_frame <= 1 or length_frames < round(lasts):
        return []
    return [
        f"DMA may underflow: log2_width {log2_width} takes {writes_per_frame:.2g} writes in each "
        f"frame, at which it was reported to after about {lasts / frames_per_sample:.0f} samples. "
        f"This waveform has {length_frames // frames_per_sample}. Use gateware with a larger "
        "log2_width, or a longer period."
    ]
