"""What the default requests give under each `ALGORITHM_VERSION`.

After raising it: python -m tests.released.results
"""

import json
from pathlib import Path

import numpy as np

from dxcore import CoolingRequest
from electrodes import Hardware, dac, design_waveform, hoa2, rc
from service.version import ALGORITHM_VERSION

PINNED = Path(__file__).with_name("results.json")


def results():
    """Another processor may choose other codes, so these are smooth sums and not a checksum."""
    fastino = Hardware.plain(dac("fastino"), hoa2().driven, rc([500]))
    waveforms = {
        "default": design_waveform(),
        "fastino": design_waveform(None, None, fastino),
        "mixed": design_waveform(CoolingRequest(coolant_ion="24Mg+")),
    }
    return {name: _summary(waveform) for name, waveform in waveforms.items()}


def _summary(waveform):
    parts = np.array_split(waveform.volts[:, 2:7:2], 5)
    return {
        "samples": len(waveform.codes),
        "protocol_us": round(waveform.protocol.duration_us, 4),
        "mean_v": np.round([part.mean(axis=0) for part in parts], 5).ravel().tolist(),
    }


if __name__ == "__main__":
    pinned = json.loads(PINNED.read_text()) if PINNED.exists() else {}
    if str(ALGORITHM_VERSION) in pinned:
        raise SystemExit(f"Version {ALGORITHM_VERSION} is pinned. Raise ALGORITHM_VERSION first.")
    PINNED.write_text(json.dumps({**pinned, ALGORITHM_VERSION: results()}, indent=1) + "\n")
