"""ETH's .dwc.json for the DEATH: volts for all 32 rows. It has no time base of its own."""

import json

from electrodes import DAC_PRESETS
from service.exports.common import (
    ExportOptions,
    Playable,
    codes_by_output,
    provenance,
)


def write(document: Playable, options: ExportOptions) -> bytes:
    device = DAC_PRESETS["death"]
    slowdown = document.samples.period_ns // device.period_step_ns - 1
    facts = {**provenance(document), "slowdown": slowdown}
    waveform = {
        "description": f"dxwave {'experiment' if 'experiment' in facts else 'cooling'}: "
        + ", ".join(f"{key}={value}" for key, value in facts.items()),
        "uid": hex(int(document.id[:8], 16) % 2**31),
        "generated": "",
        "samples": device.volts(codes_by_output(document, range(device.channel_count))).T.tolist(),
    }
    return json.dumps({"wav1": waveform}).encode()
