"""The built-in model, written out in the forms that labs hold."""

import json

import numpy as np

from electrodes import Replay, Rig, Scenario, hoa2
from electrodes.trap.hoa2 import ION_HEIGHT_UM, RECTANGLES_UM, RF_RAILS_UM, dc_potentials
from tests.support.chips import ring

GROUPS = (("G", 8), ("L", 16), ("Q", 40), ("T", 6), ("Y", 24))
HOA2_NAMES = ["GND", "RF", *(f"{g}{n}" for g, last in GROUPS for n in range(1, last + 1))]
NEAR = [f"Q{n}" for n in (*range(13, 27), 39, 40)]


def rf_potential(y, z):
    near, far = RF_RAILS_UM
    edges = ((1, far), (-1, near), (1, -near), (-1, -far))
    return sum(sign * np.arctan((edge - y) / z) for sign, edge in edges) / np.pi


def sampled(x, y, z, names=NEAR):
    """{name: [x, y, z]} with the rf last, for axes in um."""
    y2, z2 = np.meshgrid(y, z, indexing="ij")
    dc = np.array([dc_potentials(np.array(at), y2, z2) for at in x])
    values = {name: dc[..., list(RECTANGLES_UM).index(name)] for name in names}
    return {**values, "RF": np.broadcast_to(rf_potential(y2, z2), dc.shape[:3])}


def small_grid():
    return np.arange(-120.0, 121, 5), np.arange(-15.0, 16, 5), np.arange(55.0, 86, 5)


def write_sandia(path, axes, noise_v=0.0, integer="<i8", axis_vectors=True):
    values = sampled(*axes, names=list(RECTANGLES_UM))
    shape, random = [len(axis) for axis in axes], np.random.default_rng(7)
    with path.open("wb") as file:
        file.write(np.array([0, 96, *shape, 1], integer).tobytes())
        if axis_vectors:
            file.write(np.array([1.0, 0, 0, 0, 1, 0]).tobytes())
        geometry = [axis[1] - axis[0] for axis in axes] + [axis[0] for axis in axes]
        file.write((1e-6 * np.array(geometry)).tobytes())
        file.write(np.array([0, 0, *range(96)], integer).tobytes())
        for name in HOA2_NAMES:
            exact = values.get(name, np.zeros(shape))
            file.write((exact + noise_v * random.normal(size=shape)).tobytes())
    return path


def on_axis(step=5.0):
    """Positions in um, and {name: potential} there."""
    x = np.arange(-300.0, 301, step)
    values = sampled(x, [0.0], [ION_HEIGHT_UM], NEAR[:14])
    return x, {name: values[name].ravel() for name in NEAR[:14]}


def table_text(delimiter=",", heading="x (um)", scale=1.0):
    x, columns = on_axis()
    rows = np.column_stack([x * scale, *columns.values()]).tolist()
    return "\n".join(delimiter.join(map(str, row)) for row in [[heading, *columns], *rows]) + "\n"


def layout_text():
    """A five-wire trap in one plane, with the built-in model's rails."""
    near, far = RF_RAILS_UM
    layout = {name: [ring(*RECTANGLES_UM[name][:4])] for name in NEAR}
    return json.dumps({**layout, "rf": [ring(-1e5, 1e5, near, far), ring(-1e5, 1e5, -near, -far)]})


def on_the_true_trap(waveform):
    """The quanta that a waveform for an imported copy leaves on the built-in model."""
    rig = Rig(hoa2(), waveform.rig.hardware, waveform.rig.rf, waveform.rig.ions)
    replay = Replay(rig, waveform.codes, waveform.rest_positions_um, 0.44)
    return replay.verdict(Scenario()).hot_quanta
