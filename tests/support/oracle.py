"""A plain playback of a waveform document above a planar trap, in the oscillating rf field.

It shares only the built-in trap's corners with the product: no Taylor table, pseudopotential,
kernel or filter code. The fields are sums over the electrodes' edges, and the units are SI.
"""

from dataclasses import dataclass, field

import numba
import numpy as np
from scipy import constants, signal

from electrodes import HOA2_GEOMETRY

CHARGE = constants.e
COULOMB = CHARGE**2 / (4 * np.pi * constants.epsilon_0)
STEP = 1e-9
_COOLANT = np.r_[3:6, 9:12]
FASTINO_STAGE = [-546, -281 + 452j, -281 - 452j, -1592], [-6366]


def box(left, right, front, back, plane=0.0):
    return [(left, front, plane), (right, front, plane), (right, back, plane), (left, back, plane)]


@dataclass(frozen=True)
class Chip:
    """Each electrode's rings [corner, xyz] in um: anticlockwise, or clockwise for a hole."""

    rings: dict
    rf: list
    centre_um: tuple = (0.0, 0.0, HOA2_GEOMETRY.ion_height_um)


_NEAR, _FAR = HOA2_GEOMETRY.rf_rails_um
HOA2 = Chip(
    {name: [box(*corners)] for name, corners in HOA2_GEOMETRY.rectangles_um.items()},
    [box(-2e5, 2e5, _NEAR, _FAR), box(-2e5, 2e5, -_FAR, -_NEAR)],
)


@numba.njit(cache=True, error_model="numpy", fastmath=True)
def _rates(r, volts, edges, owners, push, ions, out):
    """Accelerations. Each edge adds to the field as a wire's current does to a magnetic one."""
    mass, charge = ions[0], ions[1]
    for ion in range(2):
        x, y, z = r[3 * ion], r[3 * ion + 1], r[3 * ion + 2]
        fx = fy = fz = 0.0
        for n in range(edges.shape[1]):
            ax, ay, az = edges[0, n] - x, edges[1, n] - y, edges[2, n] - z
            bx, by = edges[3, n] - x, edges[4, n] - y
            a, b = np.sqrt(ax * ax + ay * ay + az * az), np.sqrt(bx * bx + by * by + az * az)
            w = volts[owners[n]] * (a + b) / (a * b * (a * b + ax * bx + ay * by + az * az))
            fx, fy, fz = (
                fx + w * az * (ay - by),
                fy + w * az * (bx - ax),
                fz + w * (ax * by - ay * bx),
            )
        other = 3 - 3 * ion
        dx, dy, dz = x - r[other], y - r[other + 1], z - r[other + 2]
        k = charge[1 - ion] * COULOMB / (dx * dx + dy * dy + dz * dz) ** 1.5
        for axis, (own, apart) in enumerate(((fx, dx), (fy, dy), (fz, dz))):
            force = charge[ion] * (CHARGE * (own / (2 * np.pi) + push[axis]) + k * apart)
            out[3 * ion + axis] = force / mass[ion]


@numba.njit(cache=True, error_model="numpy", fastmath=True)
def _integrate(state, volts, h, edges, owners, push, ions):
    """Nystrom's rule of fourth order. `volts` is [step, (start, middle, end), electrode]."""
    r, v, a = state[:6].copy(), state[6:].copy(), np.empty((3, 6))
    for nodes in volts:
        _rates(r, nodes[0], edges, owners, push, ions, a[0])
        _rates(r + h / 2 * v + h * h / 8 * a[0], nodes[1], edges, owners, push, ions, a[1])
        _rates(r + h * v + h * h / 2 * a[1], nodes[2], edges, owners, push, ions, a[2])
        for k in range(6):
            r[k] += h * v[k] + h * h / 6 * (a[0, k] + 2 * a[1, k])
            v[k] += h / 6 * (a[0, k] + 4 * a[1, k] + a[2, k])
    return np.concatenate((r, v))


def poles_of(spec):
    if spec is None:
        return []
    if spec["type"] == "rc":
        return [-cutoff for cutoff in spec["cutoffs_khz"]]
    return list(spec["cutoff_khz"] * signal.buttap(spec["order"])[1])


@dataclass
class Lab:
    """A document's own lab, but for what is given. `poles_khz` may be a mapping by electrode."""

    document: dict
    field_v_per_m: tuple = (0, 0, 0)
    poles_khz: object = None
    background_v: dict = field(default_factory=dict)
    chip: Chip = HOA2

    def __post_init__(self):
        samples, summary, request = (self.document[k] for k in ("samples", "summary", "request"))
        names = [*samples["electrodes"], *self.background_v]
        shapes = [*(self.chip.rings[name] for name in names), self.chip.rf]
        rings = [(n, np.array(ring, float)) for n, shape in enumerate(shapes) for ring in shape]
        edges = np.vstack([np.hstack([ring, np.roll(ring, -1, axis=0)]) for _, ring in rings])
        mass = np.array([summary["hot_mass_u"], summary["coolant_mass_u"]]) * constants.atomic_mass
        ions = np.array([mass, [summary.get(f"{role}_charge", 1) for role in ("hot", "coolant")]])
        owners = np.concatenate([[n] * len(ring) for n, ring in rings])
        self.model = 1e-6 * edges.T.copy(), owners, np.array(self.field_v_per_m, float), ions
        self.volts = np.array([[*row, *self.background_v.values()] for row in samples["volts"]])
        self.rf_v, self.rf_hz = request["rf"]["amplitude_v"], 1e6 * request["rf"]["frequency_mhz"]
        self.orbit, self.modes = self._floquet()

    def play(self, wait_us=1.0, noise=None, cycles=1):
        """Final quanta [ion, mode], the axial mode first, over three phases and the DAC's clock.

        `noise` is a generator and a density in V per root hertz, which enters `filter`. Before each
        of several `cycles`, the coolant is put at rest.
        """
        start = np.sqrt(self.document["request"]["protocol"]["initial_quanta"]) * self.modes[:, 0]
        ends = []
        for lasts in self._clocks():
            lines = self._lines(lasts, round(wait_us * 1e-6 / STEP), noise)
            elapsed = len(lines) * STEP
            last = np.broadcast_to(lines[-1, -1], (24, *lines.shape[1:]))
            for phase in (0.3,) if noise or cycles > 1 else (0.3, 2.4, 4.5):
                state = self.orbit + (start * np.exp(1j * phase)).real
                for _ in range(cycles):
                    state[_COOLANT] = self.orbit[_COOLANT]
                    state = self._move(state, lines, STEP, 0)
                    state = self._move(state, last, -elapsed % (1 / self.rf_hz) / 24, elapsed)
                ends.append(state)
        both = np.hstack([self.modes, self.modes.conj()]) / 2
        amplitudes = np.linalg.solve(both, (np.array(ends) - self.orbit).T)[:6]
        return np.mean(np.abs(amplitudes) ** 2, axis=1).reshape(2, 3)

    def _clocks(self):
        """How many steps each sample lasts. A Fastino latches on a tick of 3/56 of a frame."""
        period, count = self.document["samples"]["period_ns"], len(self.volts)
        if self.document["request"]["dac"]["preset"] != "fastino" or period % 21 == 0:
            return [np.full(count, period)]
        due = period * np.arange(count + 1)
        return [21 * np.diff(np.ceil((due + late) / 21)).astype(int) for late in (0, 7, 14)]

    def _lines(self, lasts, wait, noise):
        request = self.document["request"]
        held = np.repeat(self.volts, [*lasts[:-1], lasts[-1] + wait], axis=0) - self.volts[0]
        stage = FASTINO_STAGE if request["dac"].get("output_stage") else ([], [])
        lines = np.zeros((len(held), 3, held.shape[1]))
        for column, name in enumerate(self.document["samples"]["electrodes"]):
            poles = poles_of(request["filter"]) if self.poles_khz is None else self.poles_khz
            poles = poles[name] if isinstance(poles, dict) else poles
            lines[..., column] = _filtered(held[:, column], [*stage[0], *poles], stage[1])
            if noise:
                white = noise[0].normal(0, noise[1] / np.sqrt(2 * STEP), len(held))
                lines[..., column] += _filtered(white, poles, [])
        return lines + self.volts[0]

    def _move(self, state, lines, h, start):
        time = start + h * (np.arange(len(lines))[:, None] + [0, 0.5, 1])
        rf = self.rf_v * np.cos(2 * np.pi * self.rf_hz * time)
        return _integrate(state, np.dstack([lines, rf]), h, *self.model)

    def _floquet(self):
        """The state that repeats with the rf, and each ion's modes [12, mode] of one quantum."""
        still, h = np.tile(self.volts[0], (24, 3, 1)), 1 / self.rf_hz / 24
        places = [(x, 0, 0) for x in self.document["samples"]["rest_positions_um"]]
        state = np.r_[1e-6 * np.ravel(np.add(places, self.chip.centre_um)), np.zeros(6)]
        units = np.repeat([1e-9, 1e-2], 6)
        for _ in range(6):
            ends = [self._move(state + d, still, h, 0) for d in (*np.diag(units), *-np.diag(units))]
            once = np.subtract(ends[:12], ends[12:]).T / (2 * units[:, None])
            miss = (self._move(state, still, h, 0) - state) / units
            state = state + units * np.linalg.solve(np.eye(12) - once, miss)
        modes = np.zeros((12, 6), complex)
        for ion, mass in enumerate(self.model[-1][0]):
            own = np.r_[0:3, 6:9] + 3 * ion
            turns, vectors = np.linalg.eig(once[np.ix_(own, own)])
            vectors = units[own, None] * vectors[:, np.argsort(np.angle(turns))[3:]]
            action = mass / 2 * np.abs(np.sum(vectors[:3].conj() * vectors[3:], axis=0).imag)
            modes[own, 3 * ion : 3 * ion + 3] = vectors * np.sqrt(constants.hbar / action)
        return state, modes


def _filtered(held, poles_khz, zeros_khz):
    """[step, node], from rest. Each of the distinct poles lags behind the input on its own."""
    poles, zeros = (2e3 * np.pi * np.array(roots, complex) for roots in (poles_khz, zeros_khz))
    out, jumps = np.repeat(held[:, None], 3, axis=1), np.diff(held, prepend=0)
    for n, pole in enumerate(poles):
        share = np.prod(1 - pole / zeros) / np.prod(1 - pole / np.delete(poles, n))
        lag = signal.lfilter([share], [1, -np.exp(pole * STEP)], jumps)
        out = out - np.outer(lag, np.exp(pole * STEP * np.array([0, 0.5, 1]))).real
    return out


def play(document, field=(0, 0, 0), poles_khz=None, wait_us=1.0, **others):
    return Lab(document, field, poles_khz, **others).play(wait_us)
