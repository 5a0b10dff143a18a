"""What the DAC's voltage noise and its spurs leave in the hot ion."""

import numpy as np

from dxcore import Constraints
from dxcore.units import HBAR, Complexes, Floats
from electrodes.conditions import Conditions
from electrodes.hardware.channels import Hardware
from electrodes.motion.playback import PHASES, Codes, Player, Trial
from electrodes.motion.sensitivity import Sensitivity
from electrodes.rig import Rig

_FOLLOWED = 0.4  # A spur that is detuned by less than this share drives an ion from its cooling on.


def noise_quanta(player: Player, codes: Codes, conditions: Conditions) -> float:
    """The mean axial quanta, n = 1/2 sum over the channels of the integral of S(f(t)) |g(t)|^2.

    g is the final amplitude per impulse on a line. It follows the energy through the swap, and
    turns at the frequency f of the motion that carries it. Slower noise only sways the wells.

    A spur of rms V and frequency w adds V^2 / 2 |integral of g(t) exp(+-i w t)|^2 for either sign.
    """
    hardware, player = player.rig.hardware, player.coarse()
    if not (hardware.dac.noise_density(np.zeros(1)).any() or hardware.dac.spurs):
        return 0.0
    recording = player.record(codes, Trial(conditions))
    by_impulse = Sensitivity(player, codes, recording, [(0, 0)]).by_impulse()
    g = by_impulse[..., 0] + 1j * by_impulse[..., PHASES]
    turns = np.angle(np.sum(g[1:] * g[:-1].conj(), axis=1))
    density = hardware.noise_density(np.abs(turns) / (2 * np.pi * player.step_us))
    omegas, squares = _spurs(hardware)
    sums = (_steady_sum(g, turns[[0, -1]], way * omegas * player.step_us) for way in (-1, 1))
    driven = player.step_us**2 * sum(np.abs(each) ** 2 for each in sums)
    return (
        float(np.sum(density * np.abs(g[1:]) ** 2) * player.step_us + np.sum(squares * driven)) / 2
    )


def _steady_sum(g: Complexes, turns: Floats, radians: Floats) -> Complexes:
    """[spur, channel]: the sum of g [step, channel] times a wave that turns so far in each step.

    The ions follow a spur that is far from resonance, before the waveform and after it, and that is
    no excitation. So the sum is continued both ways, where g turns by its first and last `turns`.
    """
    waves = np.exp(1j * np.outer(radians, np.arange(len(g))))
    detunings = turns + radians[:, None]
    following = -np.expm1(-((detunings / (_FOLLOWED * turns)) ** 4))
    before, after = (following / (np.expm1(1j * detunings * [1, -1]) + 1e-12)).T
    return np.asarray(waves @ g + np.outer(before, g[0]) + np.outer(after * waves[:, -1], g[-1]))


def _spurs(hardware: Hardware) -> tuple[Floats, Floats]:
    """Their angular frequencies, and their mean squares [spur, channel] on the electrodes."""
    mhz, volts = np.reshape(
        [(e.frequency_khz / 1e3, e.rms_uv / 1e6) for e in hardware.dac.spurs], (-1, 2)
    ).T
    return 2 * np.pi * mhz, volts[:, None] ** 2 * hardware.passed(mhz)


def noise_quanta_per_us(rig: Rig, constraints: Constraints) -> float:
    """An estimate for any protocol under these constraints: the mean of S_F / (4 m hbar omega)."""
    distances = np.geomspace(constraints.inner_distance_um, constraints.outer_distance_um, 5)
    slopes = rig.matrices(constraints.wells(distances).positions.T, ((1, 0, 0),))[0][:, :, 0]
    density = rig.hardware.noise_density(np.array([constraints.axial_frequency_mhz]))[0]
    forces = rig.charges[:, None] * slopes
    return float(np.mean(forces**2 @ density / (4 * rig.masses * HBAR * constraints.omega)))
