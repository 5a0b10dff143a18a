# %% [markdown]
# # From a trap's layout to a calibrated waveform
#
# This uses the Python API alone, and needs no service. Run it as a script, which takes under a
# minute, or open it in an editor that runs `# %%` cells. The lab at the end is simulated.

# %%
import json
import tempfile
from itertools import pairwise
from pathlib import Path

import electrodes
from dxcore import CoolingRequest

# %% [markdown]
# ## Import the trap
#
# This layout stands in for your own file: a surface trap with seven pairs of segments between its
# rf rails, in micrometres. A field solver's export is imported by the same call.


# %%
def rectangle(left: float, right: float, front: float, back: float) -> list[list[float]]:
    return [[left, front], [right, front], [right, back], [left, back]]


layout = {
    "RF": [rectangle(-2000, 2000, 45, 105), rectangle(-2000, 2000, -105, -45)],
    "Outer": [rectangle(-2000, 2000, 150, 300), rectangle(-2000, 2000, -300, -150)],
}
for number, (left, right) in enumerate(pairwise(range(-245, 246, 70)), 1):
    layout[f"T{number}"] = [rectangle(left, right, 5, 42)]
    layout[f"B{number}"] = [rectangle(left, right, -42, -5)]

with tempfile.TemporaryDirectory() as folder:
    path = Path(folder) / "layout.json"
    path.write_text(json.dumps(layout))
    trap = electrodes.import_trap([path])
print(f"The ions are {trap.centre_um[2]:.1f} um above the chip.", *trap.warnings)

# %% [markdown]
# ## Describe the lab, and design a waveform for it

# %%
request = CoolingRequest(hot_ion="40Ca+", initial_quanta=10, target_quanta=0.1)
hardware = electrodes.Hardware.plain(
    electrodes.dac(period_ns=200, noise_nv_per_rthz=5),
    trap.basis.driven,
    electrodes.rc([150, 400]),
)
drive = electrodes.drive_for(trap.basis, request.ions)
rig = electrodes.Rig(trap.basis, hardware, drive, request.ions, heating_quanta_per_s=200)

designed = electrodes.design_on(rig, request, park=True)
print(f"As described, the lab leaves {designed.verdict.expected_hot_quanta:.2g} quanta.")
for limit in list(designed.budget.limits.values())[:3]:
    print(f"  {limit.kind.description}: typically {limit.excess:.0f} times what is tolerated")

# %% [markdown]
# ## Play it in a lab that differs from its description

# %%
lab = electrodes.SimulatedLab(rig, seed=1)
played = lab.truth(designed.codes, designed.rest_positions_um, request.initial_quanta)
print(f"Uncalibrated, it leaves {played.hot_total_quanta:.2g} quanta.")

# %% [markdown]
# ## Calibrate
#
# In a real lab, `measure` is your own function. It makes one experiment, and returns its `Result`.

# %%
measure = lab.measure
calibration = electrodes.Calibration.start(electrodes.CalibrationSetup(rig, request, park=True))
while calibration.status == "measuring":
    calibration = calibration.after(map(measure, calibration.experiments))
    predicted = calibration.history[-1].predicted_hot_quanta
    print(f"  after {calibration.measurements} measurements: {predicted:.2g} quanta are predicted")
if calibration.status != "done":
    raise SystemExit(calibration.reason)

# %% [markdown]
# ## The codes to play

# %%
waveform = calibration.waveform()
played = lab.truth(waveform.codes, waveform.rest_positions_um, request.initial_quanta)
print(f"Calibrated, it leaves {played.hot_total_quanta:.2g} quanta.")
print(f"It has {len(waveform.codes)} samples, and lasts {waveform.duration_us:.1f} us.")
for finding in calibration.findings()[:4]:
    print(f"  {finding.quantity}: {finding.value:.4g} +- {finding.rms:.2g} {finding.unit}")
