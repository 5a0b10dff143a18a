"""From a protocol to a program within the limits: mapped, ramped and compensated."""

import math
from dataclasses import dataclass

import numpy as np

from dxcore import Constraints, DesignError, Protocol
from dxcore.request import Goal
from dxcore.units import Floats
from electrodes.hardware.channels import SPARE_CODES, Hardware
from electrodes.hardware.programs import Program, SampleProgram, join
from electrodes.hardware.segments import FEWEST_CUBICS, limits_for, native
from electrodes.rig import Rig
from electrodes.voltages.compensation import Compensator, margins
from electrodes.voltages.mapping import OutOfReachError, meeting_point_um, pose, solve
from electrodes.voltages.ramps import Ramps, eased, ramp_in, static_rest

SPARE = 0.015  # This share of each channel's range is left to the refinement.
_SMOOTHING_RADIANS = 0.4  # Kinks in the voltages are smoothed over this much axial phase.
_ATTEMPTS = 8  # The bounds are narrowed at most this often.
_PARKING_CYCLES = 1.5  # Detuning a well over this time squeezes the ion by under 1e-4 quanta.
_BACKFLOW = 0.05  # At most this share of the target flows between parked ions.
_DETUNINGS = (0.05, 0.3)  # Their detuning is above a lab's errors, and well short of 2:1.


@dataclass(frozen=True)
class SampledWells:
    """Each ion's equilibrium and the trap's curvature there, both [ion, sample]."""

    positions: Floats
    curvatures: Floats


@dataclass(frozen=True)
class MappedProtocol:
    """A `program` that is not yet quantised, but for its equal first and last codes.

    With ramps, it joins the ramp in, the protocol and the ramp out. `course` [sample, channel] is
    the voltages that it makes the electrodes follow. After `ramp_samples`, those make the `wells`.
    """

    program: Program
    compensator: Compensator
    positions_um: Floats
    protocol_start_us: float
    ramp_us: float
    course: Floats
    ramp_samples: int
    wells: SampledWells


@dataclass(frozen=True)
class Ends:
    """How a waveform starts and ends. With `ramps`, that is on the lab's own static voltages.

    To `park` is to use detuned wells, in which the ions exchange nothing however long they wait.
    With `ramps`, the lab's wells must be detuned already.
    """

    ramps: Ramps | None = None
    park: bool = False

    def sample(self, rig: Rig, protocol: Protocol, goal: Goal) -> MappedProtocol:
        detuning = 0.0 if self.ramps else self.park * _parking_detuning(protocol.constraints, goal)
        return sample(rig, protocol, self.ramps, detuning)

    def check(self, rig: Rig, defaults: Constraints, goal: Goal) -> None:
        """Refuse at once static voltages that no setting could work with."""
        if self.ramps:
            self.ramps.channel_volts(rig)
        if self.ramps and self.park:
            outer = defaults.outer_distance_um * np.array([-0.5, 0.5])
            (hot, coupling), (_, coolant) = static_rest(rig, self.ramps, outer).axial_rates
            share = 4 * coupling**2 / (4 * coupling**2 + (hot - coolant) ** 2)
            if share * goal.initial_quanta >= goal.target_quanta:
                raise DesignError(
                    "ramps.static_v",
                    f"in these wells {share:.0%} of the energy flows back, so the ions cannot park "
                    "there. Make their frequencies differ by a tenth, or leave `park` out.",
                )


def sample(
    rig: Rig, protocol: Protocol, ramps: Ramps | None = None, detuning: float = 0.0
) -> MappedProtocol:
    """A program that makes the electrodes follow the protocol, from wells parked at `detuning`.

    The limits apply after compensation. A channel that exceeds them has its whole swing scaled
    down in the mapping, which hands its work to the others.
    """
    hardware, c = rig.hardware, protocol.constraints
    period = hardware.period_us
    parking_us = _PARKING_CYCLES / c.axial_frequency_mhz
    covering = math.ceil((protocol.duration_us + 2 * parking_us * bool(detuning)) / period - 1e-9)
    before, after = (1 + margin for margin in margins(hardware, covering))
    count = before + covering + after
    hardware.dac.padded_length(count)
    start = (before + covering / 2) * period - protocol.duration_us / 2
    time = (np.arange(count) + 0.5) * period - start
    wells, outside = protocol.wells_at(time), np.maximum(-time, time - protocol.duration_us)
    parked = np.stack([(1 + detuning * eased(outside / parking_us)) ** 2, np.ones(count)])
    sampled = SampledWells(wells.positions + meeting_point_um(rig, c), wells.curvatures * parked)
    problem = pose(rig, sampled.positions, sampled.curvatures)

    bottom, top = hardware.volt_range
    spare = SPARE * (top - bottom)
    low, high = bottom + spare, top - spare
    refusal = None
    for _ in range(_ATTEMPTS):
        try:
            course = solve(problem, low, high, _SMOOTHING_RADIANS / (c.omega * period))
        except OutOfReachError as error:
            raise refusal or error from None
        positions, ramp = sampled.positions[:, 0], course[:0]
        if ramps:
            ramp, positions = ramp_in(rig, ramps, protocol, course[0], positions)
        whole = np.vstack([ramp, course, ramp[::-1]])
        length = hardware.dac.padded_length(len(whole))
        lengths = (len(ramp), count, length - count - len(ramp)) if ramps else (length,)
        first = np.rint(hardware.exact_codes(whole[0]))
        resting = join([SampleProgram(np.tile(first, (each, 1))) for each in lengths])
        compensator = Compensator(rig.conditions.chain, resting, c.axial_frequency_mhz)
        change = np.pad(whole - whole[0], ((0, length - len(whole)), (0, 0)))
        program = resting.with_parameters(resting.parameters + compensator.apply(change))
        if hardware.dac.plays_splines:
            program = _as_splines(rig, program, c.omega, sampled.positions)
            compensator = Compensator(rig.conditions.chain, program, c.axial_frequency_mhz)
        volts = hardware.volts(program.render())
        # A lab's own static voltages may lie right at a limit; only the protocol needs room.
        own = volts[len(ramp) : len(ramp) + count]
        if np.all(_share_that_fits(hardware, own, spare / 2) == 1):
            if not program.keeps_limits(hardware, SPARE_CODES):
                raise _refusal(hardware, volts, "ramps.static_v", "the ramp")
            ramp_us = len(ramp) * period
            times = start + ramp_us, ramp_us
            return MappedProtocol(
                program, compensator, positions, *times, whole, len(ramp), sampled
            )
        refusal = refusal or _refusal(hardware, volts, "filter", "undoing the hold and the filter")
        share, swing = _share_that_fits(hardware, own, spare), course - course[0]
        narrowed = course - (1 - share) * swing
        matters = (share < 1) & (np.abs(swing) > SPARE * np.abs(swing).max(axis=0))
        high = np.where(matters & (swing > 0), narrowed, high)
        low = np.where(matters & (swing < 0), narrowed, low)
    assert refusal is not None
    raise refusal


def _as_splines(rig: Rig, program: Program, omega: float, positions: Floats) -> Program:
    hardware = rig.hardware
    if (limits := limits_for(hardware, program.cycles)).fitting(program.cycles) < FEWEST_CUBICS:
        raise OutOfReachError(
            "dac.event_spreading",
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


def _refusal(hardware: Hardware, volts: Floats, field: str, cause: str) -> OutOfReachError:
    """Name the limit that the samples exceed most."""
    low, high = hardware.volt_range
    slews = np.abs(np.diff(volts, axis=0)).max(axis=0) / hardware.largest_step_v
    swings = np.abs(2 * volts - low - high) / (high - low)
    if slews.max() > swings.max():
        channel = hardware.channels[np.argmax(slews)]
        return OutOfReachError(
            f"wiring.lines.{channel.electrodes[0]}.slew_v_per_us",
            f"{channel.name} needs {slews.max() * channel.slew_v_per_us:.3g} V/us, and its limit "
            f"is {channel.slew_v_per_us:g}. Raise the limit, or allow a slower protocol.",
        )
    at, worst = np.unravel_index(np.argmax(swings), swings.shape)
    return OutOfReachError(
        field,
        f"{cause} takes {volts[at, worst]:.3g} V on {hardware.channels[worst].name}, whose range "
        f"is {low[worst]:.4g} to {high[worst]:.4g} V. Use a faster filter, a lower beta_max or a "
        "slower protocol.",
    )


def _parking_detuning(constraints: Constraints, goal: Goal) -> float:
    """By what fraction to raise the hot ion's frequency.

    With a coupling g and a detuning D, a share (2 g / D)^2 of the energy flows back and forth.
    """
    coupling = math.pi / (2 * constraints.exchange_time_us(constraints.outer_distance_um))
    needed = 2 * coupling * math.sqrt(goal.initial_quanta / (_BACKFLOW * goal.target_quanta))
    return float(np.clip(needed / constraints.omega, *_DETUNINGS))
