"""Design a waveform, see what a stray field does to it, and save it.

Needs a running service, and its client beside this file: curl -O http://127.0.0.1:8000/client.py
"""

from pathlib import Path

from client import Client

dxwave = Client()  # or Client("http://lab-pc:8000")
waveform = dxwave.design(
    {
        "protocol": {"hot_ion": "40Ca+"},
        "dac": {"preset": "fastino"},
        "filter": {"type": "rc", "cutoffs_khz": [500]},
    }
)
summary = waveform["summary"]
print(f"{waveform['id']}: {summary['hot_quanta']:.2g} quanta after {summary['duration_us']} us")
for warning in waveform["warnings"]:
    print("warning:", warning)

for field in (0.1, 0.2, 0.4):
    played = dxwave.simulate(waveform["id"], stray_field_v_per_m=field)
    print(f"with {field} V/m: {played['hot_quanta']:.2g} quanta")

Path("waveform.csv").write_bytes(dxwave.export(waveform["id"], "csv"))
