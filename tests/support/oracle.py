"""A slow, plain playback of a waveform document on the built-in trap, in SI units.

It shares only the rectangles' corners with the product: no Taylor table, kernel or filter code.
"""

import numpy as np
from scipy import constants, signal
from scipy.integrate import solve_ivp

from electrodes.trap.hoa2 import ION_HEIGHT_UM, RECTANGLES_UM, RF_RAILS_UM

COULOMB = constants.e**2 / (4 * np.pi * constants.epsilon_0)


def _forces(r, volts, pads, pseudo, field):
    """On ions at r [..., ion, xyz]. Derivatives are taken by the complex step."""
    x, y, z = np.moveaxis(r[..., None, :] + 1e-30j * np.eye(3), -1, 0)
    a = pads[:, [0, 0, 1, 1]] - x[..., None, None]
    b = pads[:, [2, 3, 2, 3]] - y[..., None, None]
    h = z[..., None, None] - pads[:, 4:]
    angles = np.arctan(a * b / (h * np.sqrt(a * a + b * b + h * h))) @ np.array([1, -1, -1, 1])
    edges = 1e-6 * np.array([RF_RAILS_UM[1], RF_RAILS_UM[0], -RF_RAILS_UM[0], -RF_RAILS_UM[1]])
    across = y[..., None] - edges
    weights = np.array([1, -1, 1, -1]) / (np.pi * (across**2 + z[..., None] ** 2))
    rf = (weights * across).sum(-1) ** 2 + (weights.sum(-1) * z) ** 2
    energy = constants.e * angles @ volts / (2 * np.pi) + pseudo[:, None] * rf
    apart = r - r[..., ::-1, :]
    repulsion = COULOMB * apart / np.linalg.norm(apart, axis=-1, keepdims=True) ** 3
    return repulsion - energy.imag / 1e-30 + constants.e * np.array(field)


def play(document, field=(0, 0, 0), poles_khz=(), background_v=None):
    """Final quanta [ion, mode], the axial mode first. All lines have the same poles."""
    samples, summary, rf = document["samples"], document["summary"], document["request"]["rf"]
    background_v = background_v or {}
    pads = 1e-6 * np.array(
        [RECTANGLES_UM[name] for name in [*samples["electrodes"], *background_v]]
    )
    volts = np.array([[*row, *background_v.values()] for row in samples["volts"]])
    mass = np.array([summary["hot_mass_u"], summary["coolant_mass_u"]]) * constants.atomic_mass
    pseudo = (constants.e * rf["amplitude_v"]) ** 2 / (
        4 * mass * (2e6 * np.pi * rf["frequency_mhz"]) ** 2
    )

    def forces(r, lines):
        return _forces(r, lines, pads, pseudo, field)

    rest = 1e-6 * np.array([[x, 0, ION_HEIGHT_UM] for x in samples["rest_positions_um"]])
    nudges = 1e-9 * np.eye(6).reshape(6, 2, 3)
    for _ in range(8):
        stiffness = (forces(rest - nudges, volts[0]) - forces(rest + nudges, volts[0])).reshape(
            6, 6
        ) / 2e-9
        rest = rest + np.linalg.solve(stiffness, forces(rest, volts[0]).ravel()).reshape(2, 3)
    curvature, axes = np.linalg.eigh([stiffness[:3, :3], stiffness[3:, 3:]])
    omega = np.sqrt(curvature / mass[:, None])

    phases = np.array([0.3, 2.4, 4.5])
    quanta = document["request"]["protocol"]["initial_quanta"]
    speed = np.sqrt(2 * quanta * constants.hbar * omega[0, 0] / mass[0]) * axes[0, :, 0]
    state = np.zeros((2, 3, 2, 3))
    state[0] = rest
    state[0, :, 0] += np.outer(np.sin(phases), speed / omega[0, 0])
    state[1, :, 0] = np.outer(np.cos(phases), speed)

    poles = 2e3 * np.pi * np.array(poles_khz, complex)
    residues = signal.residue([np.prod(-poles)], np.poly(poles))[:2] if len(poles) else ([], [])
    shares, poles = np.array(residues[0]) / np.array(residues[1]), np.array(residues[1])
    lag = np.zeros((len(poles), volts.shape[1]), complex)  # each pole's share of the settling
    spans = [samples["period_ns"] * 1e-9] * len(volts) + [1e-6]
    for span, held, before in zip(spans, [*volts, volts[-1]], [volts[0], *volts], strict=True):
        lag += shares[:, None] * (held - before)

        def rates(t, y, held=held, lag=lag):
            r, v = y.reshape(2, 3, 2, 3)
            return np.ravel([v, forces(r, held + (np.exp(poles * t) @ lag).real) / mass[:, None]])

        scale = np.repeat([1e-13, 1e-6], 18)
        end = solve_ivp(
            rates,
            (0, span),
            state.ravel(),
            "DOP853",
            rtol=1e-10,
            atol=scale,
            first_step=min(span, 2e-8),
        )
        state, lag = end.y[:, -1].reshape(state.shape), lag * np.exp(poles * span)[:, None]
    offset, velocity = np.einsum("qpix,ixm->qpim", [state[0] - rest, state[1]], axes)
    return (
        (curvature * offset**2 + mass[:, None] * velocity**2) / (2 * constants.hbar * omega)
    ).mean(0)
