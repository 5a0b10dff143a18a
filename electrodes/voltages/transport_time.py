"""How long the transport must take: the shortest time that the limits allow with a margin.

A field error that varies along the axis over a length L drives a moving ion at frequencies up to
about v / L, and what reaches its own frequency falls as exp(-omega L / v). That limits the speed v.
The voltages, the slew rates and the DAC's steps are then tested on a trip there and back.
"""

import math
from collections.abc import Callable

import numpy as np

from dxcore import DesignError, Protocol
from dxcore.request import MAX_DURATION_US
from dxcore.units import HBAR
from electrodes.motion.playback import Player, Trial
from electrodes.rig import Rig
from electrodes.voltages.mapping import OutOfReachError, pose, solve
from electrodes.voltages.sampling import sample, usable_range
from electrodes.voltages.transport import (
    TOP_OVER_MEAN_SPEED,
    RestingWells,
    Transport,
    TransportError,
)

# The least omega L / v. The gentle one is for calibrations and tolerances. Both were tuned on hoa2.
_RADIANS_PER_LENGTH, _GENTLE_RADIANS_PER_LENGTH = 5.0, 10.0
_FEWEST_CYCLES = 3.0
_MARGIN = 1.25  # The limits must allow this many times the filter's compensation and the slew.
_MOST_QUANTA = 3.0  # The refinement cancels this much excitation with a small correction.
_GROWTH, _HALVINGS = 1.7, 3  # The time is bracketed in such steps, and then found within 7%.
_SLOWEST = 25  # What so many times the least time does not mend, no longer time will.
_WAY_POINTS = 40
_PAUSE_CYCLES = 2.0


def least_us(rig: Rig, start: RestingWells, end: RestingWells, gentle: bool) -> float:
    """The time at the speed limit, with the overlap."""
    radians = _GENTLE_RADIANS_PER_LENGTH if gentle else _RADIANS_PER_LENGTH
    slower = np.minimum(start.omegas, end.omegas)
    lengths = np.abs(start.positions - end.positions) / rig.basis.length_um
    needed = np.maximum(TOP_OVER_MEAN_SPEED * radians * lengths, math.tau * _FEWEST_CYCLES)
    return float(np.max(needed / slower))


def check_way(rig: Rig, start: RestingWells, end: RestingWells) -> None:
    """Refuse a way along which the ions cannot even be held at rest, and say where."""
    positions = np.linspace(start.positions, end.positions, _WAY_POINTS)[1:].T
    curvatures = np.broadcast_to(end.curvatures(rig)[:, None], positions.shape)
    try:
        solve(pose(rig, positions, curvatures), *usable_range(rig.hardware))
    except OutOfReachError:
        for own in positions.T:
            check_held(rig, RestingWells(own, end.omegas), "zones_um")


def check_held(rig: Rig, wells: RestingWells, field: str) -> None:
    problem = pose(rig, wells.positions[:, None], wells.curvatures(rig)[:, None])
    try:
        solve(problem, *usable_range(rig.hardware))
    except OutOfReachError as error:
        places, frequencies = rig.basis.frame.outward(wells.positions), wells.omegas / math.tau
        where = " and ".join(
            f"{f:.3g} MHz at {x:.0f} um" for f, x in zip(frequencies, places, strict=True)
        )
        raise TransportError(field, f"wells of {where} cannot be made: {error.message}") from None


def shortest(
    rig: Rig, protocol: Protocol, lasting: Callable[[int], Transport], least_us: float
) -> Transport:
    """Of the transports `lasting` so many samples, and at least `least_us` with their overlap."""
    period = rig.hardware.period_us
    first = lasting(math.ceil(least_us / period))
    samples = max(1, math.ceil((least_us - first.overlap_us) / period))
    places = np.r_[first.start.positions, first.end.positions]
    near = rig.around(places, np.abs(first.end.positions).max())
    player = Player(near, first.start.positions, protocol.constraints.omega).coarse()
    failed = samples - 1
    while obstacle := _obstacle(rig, player, protocol, lasting(samples)):
        failed, samples = samples, math.ceil(_GROWTH * samples)
        if samples * period > min(_SLOWEST * least_us, MAX_DURATION_US):
            message = f"even with {failed * period:.4g} us each way, {obstacle.message}"
            raise TransportError(obstacle.field, message)
    for _ in range(_HALVINGS):
        if (middle := (failed + samples) // 2) > failed:
            too_quick = _obstacle(rig, player, protocol, lasting(middle))
            failed, samples = (middle, samples) if too_quick else (failed, middle)
    return lasting(samples)


def _obstacle(
    rig: Rig, player: Player, protocol: Protocol, transport: Transport
) -> DesignError | None:
    """What goes wrong on a trip to the protocol's outer wells and back, with a pause between."""
    c, hardware = protocol.constraints, rig.hardware
    duration_us = 2 * transport.overlap_us + _PAUSE_CYCLES / c.axial_frequency_mhz
    pause = Protocol(c, protocol.method, duration_us, {}, protocol.wells_at(np.zeros(4)))
    try:
        mapped = sample(rig, pause, transport)
    except OutOfReachError as error:
        return error
    codes, course = mapped.program.render(), mapped.course
    volts = hardware.volts(codes)[: len(course)]
    steps = _MARGIN * np.abs(np.diff(volts, axis=0)) <= hardware.largest_step_v
    if not steps.all():
        message = "the transport leaves no margin within the slew rate. Raise that limit."
        return DesignError("wiring.slew_v_per_us", message)
    if not hardware.allows(course + _MARGIN * (volts - course)):
        return DesignError(
            "dac.limit_v",
            "the transport leaves no margin within the voltage limits. Raise them, drive more "
            "electrodes on the way, or use a faster filter.",
        )
    player.check_length(len(codes), "zones_um")
    played = player.record(codes, Trial(player.rig.conditions))
    # The excitation of the way back could cancel that of the way there, so both are looked at.
    middle = 3 * round((mapped.protocol_start_us + duration_us / 2) / player.step_us)
    half = 3 * math.ceil(math.pi / c.omega / player.step_us)
    swing = np.ptp(played.path[middle - half : middle + half, ::3, 0], axis=0) / 2
    there = rig.masses * c.omega * swing**2 / (2 * HBAR)
    if not (quanta := max(there.max(), played.outcome.quanta[0].sum(axis=1).max())) < _MOST_QUANTA:
        left = f"leaves {quanta:.2g} quanta" if quanta < math.inf else "loses an ion"
        return DesignError(
            "zones_um",
            f"the transport alone {left}. Drive more electrodes on the way, or use a faster DAC.",
        )
    return None
