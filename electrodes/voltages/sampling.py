"""From a protocol to a program within the limits: mapped, sampled and compensated."""

import math
from dataclasses import dataclass

import numpy as np

from dxcore import Protocol
from dxcore.units import Floats
from dxcore.work import spend
from electrodes.hardware.channels import SPARE_CODES, Hardware
from electrodes.hardware.programs import Program, SampleProgram
from electrodes.hardware.segments import FEWEST_CUBICS, limits_for, native
from electrodes.rig import Rig
from electrodes.voltages.compensation import Compensator, margins
from electrodes.voltages.mapping import OutOfReachError, meeting_point_um, pose, solve
from electrodes.voltages.smoothing import smoothed
from electrodes.voltages.transport import SampledWells, Transport, eased

SPARE = 0.015  # This share of each channel's range is left to the refinement.
_SMOOTHING_RADIANS = 0.4  # Kinks in the voltages are smoothed over this much axial phase.
_NS_PER_VOLTAGE = 5000  # With a transport, each sample of a channel counts as this much work.
_ATTEMPTS = 8  # The bounds are narrowed at most this often.
_PARKING_CYCLES = 1.5  # Detuning a well over this time squeezes the ion by under 1e-4 quanta.


@dataclass(frozen=True)
class MappedProtocol:
    """A `program` that is not yet quantised, but for its equal first and last codes.

    It has any transport, which takes `ramp_us` each way, and the protocol. `course` [sample,
    channel] is the voltages that it makes the electrodes follow, and those make the `wells`.
    """

    program: Program
    compensator: Compensator
    protocol_start_us: float
    ramp_us: float
    course: Floats
    wells: SampledWells

    @property
    def positions_um(self) -> Floats:
        """Where the ions start and end."""
        return self.wells.positions[:, 0]


def usable_range(hardware: Hardware, spare: float = SPARE) -> tuple[Floats, Floats]:
    bottom, top = hardware.volt_range
    return bottom + spare * (top - bottom), top - spare * (top - bottom)


def sample(
    rig: Rig, protocol: Protocol, transport: Transport | None = None, detuning: float = 0.0
) -> MappedProtocol:
    """A program that makes the electrodes follow the protocol, after a `transport` or from wells
    that are parked at `detuning`.

    The limits apply after compensation. A channel that exceeds them during the protocol has its
    whole swing scaled down in the mapping, which hands its work to the others.
    """
    hardware, c = rig.hardware, protocol.constraints
    period, ramp_us = hardware.period_us, transport.duration_us if transport else 0.0
    parking_us, ramp = _PARKING_CYCLES / c.axial_frequency_mhz, round(ramp_us / period)
    covering = math.ceil((protocol.duration_us + 2 * parking_us * bool(detuning)) / period - 1e-9)
    before, after = (1 + margin + ramp for margin in margins(hardware, covering))
    count = before + covering + after
    length, own = hardware.dac.padded_length(count), slice(ramp, count - ramp)
    start = (before + covering / 2) * period - protocol.duration_us / 2
    time = (np.arange(count) + 0.5) * period - start
    wells, outside = protocol.wells_at(time), np.maximum(-time, time - protocol.duration_us)
    parked = np.stack([(1 + detuning * eased(outside / parking_us)) ** 2, np.ones(count)])
    sampled = SampledWells(wells.positions + meeting_point_um(rig, c), wells.curvatures * parked)
    accelerations, static = np.zeros((2, count)), np.zeros((count, len(hardware.channels)))
    if transport:
        spend(_NS_PER_VOLTAGE * static.size)
        sampled, accelerations = transport.added_to(rig, sampled, -outside)
    problem = pose(rig, sampled.positions, sampled.curvatures, accelerations)
    low, high = (np.tile(each, (count, 1)) for each in usable_range(hardware))
    if transport and (given := transport.start.volts) is not None:
        shares = transport.share_of_start(-outside)
        problem, static = problem.about(given, shares), np.outer(shares, given)
        # A lab's own static voltages may lie close to a limit; only the protocol needs room.
        low, high = np.minimum(low, static), np.maximum(high, static)

    bottom, top = hardware.volt_range
    spare, refusal = SPARE * (top - bottom), None
    smoothing = _SMOOTHING_RADIANS / (c.omega * period)
    for _ in range(_ATTEMPTS):
        try:
            course = static + solve(problem, low - static, high - static, smoothing)
        except OutOfReachError as error:
            raise refusal or error from None
        if transport:
            tau = transport.smoothing_us(rig.basis.length_um) / period
            course = smoothed(problem, course, transport.freedom(-outside), tau)
        program, compensator = _compensated(rig, course, length, c.omega, sampled.positions)
        volts = hardware.volts(program.render())
        if np.all(_share_that_fits(hardware, volts[own], spare / 2) == 1):
            if not program.keeps_limits(hardware, SPARE_CODES):
                raise _refusal(hardware, volts, "the transport", "a longer time")
            return MappedProtocol(program, compensator, start, ramp * period, course, sampled)
        remedy = "a faster filter, a lower beta_max or a slower protocol"
        refusal = refusal or _refusal(hardware, volts, "undoing the hold and the filter", remedy)
        share, swing = _share_that_fits(hardware, volts[own], spare), course[own] - course[ramp]
        narrowed = course[own] - (1 - share) * swing
        matters = (share < 1) & (np.abs(swing) > SPARE * np.abs(swing).max(axis=0))
        high[own] = np.where(matters & (swing > 0), narrowed, high[own])
        low[own] = np.where(matters & (swing < 0), narrowed, low[own])
    assert refusal is not None
    raise refusal


def _compensated(
    rig: Rig, course: Floats, length: int, omega: float, positions: Floats
) -> tuple[Program, Compensator]:
    """The program of so many samples that makes the electrodes follow the `course`."""
    chain, frequency = rig.conditions.chain, omega / (2 * math.pi)
    first = np.rint(rig.hardware.exact_codes(course[0]))
    resting: Program = SampleProgram(np.tile(first, (length, 1)))
    compensator = Compensator(chain, resting, frequency)
    change = np.pad(course - course[0], ((0, length - len(course)), (0, 0)))
    program = resting.with_parameters(resting.parameters + compensator.apply(change))
    if rig.hardware.dac.plays_splines:
        program = _as_splines(rig, program, omega, positions)
        compensator = Compensator(chain, program, frequency)
    return program, compensator


def _as_splines(rig: Rig, program: Program, omega: float, positions: Floats) -> Program:
    hardware = rig.hardware
    if (limits := limits_for(hardware, program.cycles)).fitting(program.cycles) < FEWEST_CUBICS:
        raise OutOfReachError(
            "dac.event_spreading" if hardware.dac.lacks_spreading else "wiring.electrodes",
            f"a segment of these {len(hardware.channels)} channels lasts at least "
            f"{limits.shortest * hardware.period_us:.3g} us, and a waveform of "
            f"{program.cycles * hardware.period_us:.3g} us needs {FEWEST_CUBICS} or more. Drive "
            "fewer channels, or allow a slower protocol.",
        )
    visited = np.linspace(positions.min(axis=1), positions.max(axis=1), 8)
    pull = np.linalg.norm(rig.matrices(visited, ((1, 0, 0),))[0][:, :, 0], axis=(0, 1))
    return native(hardware, program, omega, pull * hardware.volts_per_code)


def _share_that_fits(hardware: Hardware, volts: Floats, spare: Floats) -> Floats:
    """How much of each channel's swing from its first sample keeps `spare` within its limits."""
    bottom, top = hardware.volt_range
    swing = volts - volts[0]
    room = np.where(swing > 0, top - spare - volts[0], volts[0] - bottom - spare)
    needs = np.abs(swing) / np.maximum(room, 1e-3 * spare)
    slews = (
        np.abs(np.diff(volts, axis=0)) / hardware.largest_step_v / (1 - 4 * spare / (top - bottom))
    )
    return 1 / np.maximum(1, np.vstack([needs, slews]).max(axis=0))


def _refusal(hardware: Hardware, volts: Floats, cause: str, remedy: str) -> OutOfReachError:
    """Name the limit that the samples exceed most."""
    low, high = hardware.volt_range
    slews = np.abs(np.diff(volts, axis=0)).max(axis=0) / hardware.largest_step_v
    swings = np.abs(2 * volts - low - high) / (high - low)
    if slews.max() > swings.max():
        channel = hardware.channels[np.argmax(slews)]
        return OutOfReachError(
            f"wiring.lines.{channel.electrodes[0]}.slew_v_per_us",
            f"{channel.name} needs {slews.max() * channel.slew_v_per_us:.3g} V/us, and its limit "
            f"is {channel.slew_v_per_us:g}. Raise the limit, or allow more time.",
        )
    at, worst = np.unravel_index(np.argmax(swings), swings.shape)
    return OutOfReachError(
        "filter",
        f"{cause} takes {volts[at, worst]:.3g} V on {hardware.channels[worst].name}, whose range "
        f"is {low[worst]:.4g} to {high[worst]:.4g} V. Use {remedy}.",
    )
