"""The choice of bursts, with which the ions measure lines that no probe has.

A short burst at the axial frequency, in the waveform's first wells, displaces each ion by

    a = sum over the channels of c_j g_j (1 + e_j)

where c_j is the burst's complex amplitude on line j, g_j that line's effect in the model and e_j
its error. If the forces cancel in the model but for a known offset, the temperature is linear in
the errors, however large they are, and the amplitudes set its size. A thermometer's precision is
relative, so the best burst maximises a Rayleigh quotient: the uncertainty of the waveform that the
reading removes, over the reading's own variance.
"""

import math

import numpy as np
from scipy import linalg

from dxcore.units import Floats
from dxcore.work import spread
from electrodes.calibration.approach import Approach
from electrodes.calibration.gaussian import Gaussian, narrowed
from electrodes.calibration.model import Lab, LabModel
from electrodes.calibration.prediction import slowest_us
from electrodes.calibration.trials import KICK, PER_ION, observe_trial
from electrodes.hardware.channels import Hardware
from electrodes.hardware.programs import Program, SampleProgram, join
from electrodes.hardware.segments import limits_for, native, shortest_us, with_starts
from electrodes.voltages.sampling import MappedProtocol

_CYCLES, _RING_DOWN = 5, 3  # A burst lasts so many cycles, and so many time constants more.
_SPREAD = 2.0  # The unknown displacement gets this rms, in roots of quanta: far above the noise.
_OFFSET = 2.5  # The known one is so many times that, which fixes its sign.
_ROUNDING = 0.2  # The unknown weights of the bits displace an ion by about this much.
_MOST_VOLTAGE = 0.05  # No burst takes a larger share of a channel's range.
_UNIT_CODES = 20  # The derivatives are taken for bursts of this amplitude.
_EACH_LINE = 0.3  # Each line's own effect counts so much, since a new design will use them anew.
_LEAST_GAIN = 0.04  # A burst that removes a smaller share of the uncertainty is not made.
_OF_LINES = ("channel_cutoff_errors", "pole_errors", "vacuum_pole_errors")
# These act through the bits that change, and so not in proportion to a burst's amplitude.
_OF_BITS = ("bit_weight_errors_steps", "glitch_nv_s")
_KICKS = [*KICK, *(PER_ION + row for row in KICK)]


def choose_bursts(
    model: LabModel,
    posterior: Gaussian,
    first_codes: Floats,
    wanted: Floats,
    most: int,
    needed: bool,
) -> list[Program]:
    """Up to `most`, about `first_codes` [channel].

    There are none unless they halve the uncertainty, or are `needed` since no other trial would do.
    `wanted` [row, component] are the derivatives of the waveform's final amplitudes.
    """
    bursts = _Bursts(model.at(posterior.mean), first_codes)
    if not (np.isfinite(bursts.effects).all() and wanted.any()):
        return []
    each_line = [_EACH_LINE * wanted * mask for mask in line_masks(model)]
    goal = np.vstack([wanted, *each_line])
    goal, before = goal @ posterior.root, bursts.slopes @ posterior.root  # [amplitude, kick, z]
    rows, start, chosen = before, np.sum(goal**2), list[Program]()
    while len(chosen) < most:
        options = [bursts.best_for(ion, goal, rows, before) for ion in (0, 1)]
        left = [np.sum(narrowed(goal, readings) ** 2) for _, _, readings in options]
        amplitudes, offsets, readings = options[int(np.argmin(left))]
        program = bursts.aimed(amplitudes, offsets)
        gain = 1 - min(left) / np.sum(goal**2)
        if program is None or (gain < _LEAST_GAIN and not needed):
            break
        chosen.append(program)
        goal, rows = narrowed(goal, readings), narrowed(rows, readings)
    return chosen if needed or np.sum(goal**2) < start / 2 else []


def choose_bursts_at_the_swap(
    model: LabModel,
    posterior: Gaussian,
    mapped: MappedProtocol,
    wanted: Floats,
    most: int,
    needed: bool,
) -> list[Program]:
    """Likewise in the protocol's outer wells, with a slow trip there from the zones and back.

    The lines that make the swap hardly act on ions in their zones. A spline DAC gets none of these.
    """
    hardware = model.rig.hardware
    arrival = round(mapped.ramp_us / hardware.period_us)
    codes = np.rint(hardware.exact_codes(mapped.course[arrival]))
    ways = Approach(model, mapped).ways(arrival, codes.astype(np.int64))
    if hardware.dac.plays_splines or not ways:
        return []
    there = model.starting_at(mapped.wells.positions[:, arrival])
    bursts = choose_bursts(there, posterior, codes, wanted, most, needed)
    return [join([ways[0], each, ways[1]]) for each in bursts]


def line_masks(model: LabModel) -> Floats:
    """[channel, component]: which components are the errors of each line's own filter."""
    channels = len(model.rig.hardware.channels)
    masks = np.zeros((channels, model.size))
    for place in (model.places[name] for name in _OF_LINES if name in model.places):
        masks[:, place] = np.repeat(np.eye(channels), (place.stop - place.start) // channels, 1)
    return masks


def _shapes(hardware: Hardware, radians: float) -> tuple[Program, Floats]:
    """A program of the right layout, and two shapes [cycle, 2] that are a quarter of a turn apart.

    Segments that are longer than a motional cycle cannot follow a sine. They get two pulses, whose
    edges drive the ions.
    """
    count, dac = math.ceil(_CYCLES * math.tau / radians), hardware.dac
    if dac.plays_splines and limits_for(hardware, count + 1).fitting(count + 1) < _CYCLES:
        turns = math.ceil(shortest_us(hardware, 3) / 3 / hardware.period_us * radians / math.tau)
        length = round((turns + 0.25) * math.tau / radians)
        shapes = np.eye(4, 2, -1).repeat([length, length, length, 1], axis=0)
        return with_starts(hardware, length * np.arange(4), len(shapes)), shapes
    steps = np.arange(count + 1)
    carrier = np.sin(np.pi * steps / count) ** 2 * np.exp(1j * radians * steps)
    shapes = np.round([carrier.real, carrier.imag], 12).T
    return native(hardware, SampleProgram(shapes), radians / hardware.period_us), shapes


class _Bursts:
    """A burst has a cosine and a sine amplitude on each channel, in units of that channel's room.

    `effects` [amplitude, kick] is what each does to both ions, and `slopes` has its derivatives.
    """

    def __init__(self, lab: Lab, first_codes: Floats) -> None:
        model, hardware = lab.model, lab.model.rig.hardware
        self.lab, self.hardware, self.first = lab, hardware, first_codes
        omega = model.player.rest(first_codes[None], [lab.conditions]).omega[0, :, 0].mean()
        radians = float(np.nan_to_num(omega, nan=model.player.axial_omega)) * hardware.period_us
        self.blank, self.shapes = _shapes(hardware, radians)
        settling = math.ceil(_RING_DOWN * slowest_us(hardware) / hardware.period_us)
        self.cycles = hardware.dac.padded_length(len(self.shapes) + settling)
        low, high = hardware.code_range
        slew = hardware.largest_step_v / np.abs(hardware.volts_per_code) / min(radians, 2)
        room = np.minimum.reduce([first_codes - low, high - first_codes, slew]) / 2
        self.room = np.tile(np.clip(room, 1e-3, _MOST_VOLTAGE * (high - low)), 2)
        idle, *each = (
            observe_trial(lab, self.program(unit * _UNIT_CODES / self.room), 0.0)
            for unit in np.eye(len(self.room) + 1, len(self.room), -1)
        )
        scale = (self.room / _UNIT_CODES)[:, None]
        self.effects = scale * [(one.values - idle.values)[_KICKS] for one in each]
        self.slopes = np.zeros((*self.effects.shape, model.size))
        if np.isfinite(self.effects).all():
            at_rest, *slopes = spread(lambda one: one.slopes()[_KICKS], [idle, *each])
            self.slopes += scale[..., None] * (np.array(slopes) - at_rest)
            for name in _OF_BITS:
                self.slopes[..., model.places[name]] = 0

    def program(self, amplitudes: Floats) -> Program:
        codes = self.first + self.shapes @ (self.room * amplitudes).reshape(2, -1)
        return self.blank.fitted_to(codes).held_until(self.cycles)

    def best_for(
        self, ion: int, goal: Floats, rows: Floats, now: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """The amplitudes that teach most through one ion, both ions' offsets, and their readings.

        `rows` are the slopes in deviates once the bursts chosen so far are made, and `now` before.
        """
        options, cancelling = self.lab.model.options, linalg.null_space(self.effects.T)
        if not cancelling.size:
            return 0 * self.room, np.zeros(4), 0 * goal[:1]
        own = cancelling.T @ rows[:, 2 * ion]
        overlap, variance = own @ goal.T, own @ own.T + _SPREAD**2 * np.eye(len(own))
        amplitudes = cancelling @ linalg.eigh(overlap @ overlap.T, variance)[1][:, -1]
        spreads = np.linalg.norm(np.tensordot(amplitudes, now, 1), axis=1).reshape(2, 2).max(axis=1)
        wanted = min(_SPREAD, math.sqrt(options.hottest_quanta) / (_OFFSET + 2))
        scale = min(wanted / spreads.max(), 0.5 / np.abs(amplitudes).max())
        sizes = np.maximum(_OFFSET * scale * spreads, 5 * _ROUNDING)
        offsets = np.outer(sizes, [1, 0]).ravel()
        amplitudes = scale * amplitudes + offsets @ np.linalg.pinv(self.effects)
        along, across = np.tensordot(amplitudes, rows, 1).reshape(2, 2, -1).swapaxes(0, 1)
        noise = np.linalg.norm(
            [
                options.precisions.quanta_fraction * sizes / 2,
                np.sum(across**2, axis=1) / sizes / math.sqrt(2),
                np.full(2, _ROUNDING),
            ],
            axis=0,
        )
        return amplitudes, offsets, (along / noise[:, None])[: options.ions_read]

    def aimed(self, amplitudes: Floats, offsets: Floats) -> Program | None:
        """The burst with these offsets as it is played, or None if it oversteps a limit."""
        for _ in range(2):
            kicks = observe_trial(self.lab, self.program(amplitudes), 0.0).values[_KICKS]
            amplitudes = amplitudes + np.nan_to_num(offsets - kicks) @ np.linalg.pinv(self.effects)
        program = self.program(amplitudes).quantise()
        return program if program.keeps_limits(self.hardware) else None
