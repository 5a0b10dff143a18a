"""JSON with what an ARTIQ kernel passes to a Fastino, as plain integers.

A group that is sent short has its missing channels set to code 0, which is -10 V, so every group
is whole. Times are in machine units of 1 ns, because converting 392e-9 s floors to 391.
"""

import json

import numpy as np

from service.exports.common import ExportOptions, codes_by_output, outputs_in_use, provenance
from service.schemas.document import WaveformDocument

_FRAME_NS = 392
_WRITES_PER_FRAME = 8  # 16 single writes in a frame were reported to underflow


def write(document: WaveformDocument, options: ExportOptions) -> bytes:
    width, period = 2**options.log2_width, document.samples.period_ns
    groups = sorted({output - output % width for output in outputs_in_use(document)})
    channels = [first + offset for first in groups for offset in range(width)]
    codes = codes_by_output(document, channels)
    words = codes if width == 1 else np.ascontiguousarray(codes, "<u2").view("<i4")
    warnings = list(document.warnings)
    if len(groups) * _FRAME_NS > _WRITES_PER_FRAME * period:
        warnings.append(
            f"With log2_width {options.log2_width}, each sample of {period} ns takes {len(groups)} "
            "writes. DMA was reported to underflow at such rates, after 17 samples on 16 channels. "
            "Use gateware with a larger log2_width, or a longer period."
        )
    content = {
        "id": document.id,
        "log2_width": options.log2_width,
        "period_mu": period,
        "times_mu": [index * period for index in range(len(codes))],
        "groups": groups,
        "channels": channels,
        "words": words.reshape(len(codes), len(groups), -1).tolist(),
        "warnings": warnings,
        "provenance": provenance(document),
    }
    return json.dumps(content, separators=(",", ":")).encode()
