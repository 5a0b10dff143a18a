"""Design a waveform, see what a stray field does to it, and save it.

Needs a running service, and its client beside this file: curl -O http://127.0.0.1:8000/client.py
"""

from pathlib import Path

from client import Client

dxwave = Client()  # or Client("http://lab-pc:8000")
waveform = dxwave.design(
    {
        "protocol": {"hot_ion": "40Ca+"},
        "dac": {"preset": "fastino", "period_ns": 1176, "output_stage": "published"},
        "filter": {"type": "rc", "cutoffs_khz": [79.6, 26.8]},
        "heating_quanta_per_s": 500,
        "park": True,
    }
)
quanta, duration = (waveform["summary"][key] for key in ("expected_hot_quanta", "duration_us"))
print(f"{waveform['id']}: {quanta:.2g} quanta after {duration} us")
for warning in waveform["warnings"]:
    print("warning:", warning)

for field in (0.1, 0.2, 0.4):
    played = dxwave.simulate(waveform["id"], stray_field_v_per_m=field)
    print(f"with {field} V/m: {played['expected_hot_quanta']:.2g} quanta")

Path("waveform.csv").write_bytes(dxwave.export(waveform["id"], "csv"))
