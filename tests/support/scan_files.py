"""Result files as ARTIQ's worker writes them, with and without ndscan."""

import json

import h5py
import numpy as np

RUN_TIME = 1772460300.0  # 2026-03-02 14:05 UTC
SCALES = {"MHz": 1e6, "kHz": 1e3, "us": 1e-6}


def artiq_file(path, datasets, units=None):
    with h5py.File(path, "w") as file:
        file.update({"rid": 12, "start_time": RUN_TIME - 1, "run_time": RUN_TIME, "expid": "{}"})
        group = file.create_group("datasets")
        group.update(datasets)
        for name, unit in (units or {}).items():
            group[name].attrs["unit"] = unit
    return path


def ndscan_file(path, axis, unit, channels, completed=True, axes=1, scale=None):
    """`axis` is in SI units. A channel `p_err` is the error bar of `p`."""
    spec = {"unit": unit, "scale": scale or SCALES[unit]}
    described = {name: {"path": f"readout/{name}", "type": "float"} for name in channels}
    if "p_err" in described:
        described["p_err"]["display_hints"] = {"error_bar_for": "readout/p"}
    datasets = {
        "ndscan_schema_revision": 2,
        "axes": json.dumps([{"param": {"fqn": "scan.Scan.x", "spec": spec}, "path": "*"}] * axes),
        "channels": json.dumps(described),
        "completed": completed,
        "points.axis_0": axis,
        **{f"points.channel_{name}": values for name, values in channels.items()},
    }
    return artiq_file(path, {f"ndscan.rid_12.{name}": each for name, each in datasets.items()})


def rabi_line(detuning_mhz, rabi_mhz=0.002):
    """The chance of excitation after a pulse that is a pi pulse on resonance."""
    ratio = np.hypot(detuning_mhz, rabi_mhz) / rabi_mhz
    return np.sin(np.pi / 2 * ratio) ** 2 / ratio**2


def tickle(path, mode_mhz, seed=0, others=(), span_mhz=0.02):
    random = np.random.default_rng(seed)
    mhz = random.permutation(mode_mhz + span_mhz * np.linspace(-0.4, 0.6, 61))
    p = (
        random.binomial(100, 0.02 + 0.9 * sum(rabi_line(mhz - f) for f in (mode_mhz, *others)))
        / 100
    )
    return ndscan_file(path, 1e6 * mhz, "MHz", {"p": p, "p_err": np.sqrt(p * (1 - p) / 100)})
