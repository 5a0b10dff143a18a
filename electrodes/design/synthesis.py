"""One protocol to one waveform: sample, refine, round, then judge the codes that came out."""

from dataclasses import dataclass, replace

import numpy as np

from dxcore import Protocol
from dxcore.progress import Progress, portion
from dxcore.request import Goal
from dxcore.units import Floats
from dxcore.work import limited
from electrodes.design.clock import check_clock, gentle
from electrodes.design.ends import Ends
from electrodes.design.making import Making
from electrodes.design.methods import HOPELESS, Method
from electrodes.design.misses import (
    check_confined,
)
from electrodes.design.radial import worst_radial_quanta
from electrodes.design.warnings import warnings_about
from electrodes.errors.budget import error_budget
from electrodes.hardware.programs import Program
from electrodes.motion.playback import Player
from electrodes.motion.verdict import Start, Verdict, trace
from electrodes.rig import Rig
from electrodes.waveform import Waveform, extremes

_REACH = 2.0  # of the farthest position: an ion that strays further has long been lost to the swap


@dataclass(frozen=True, eq=False)
class Candidate:
    """A protocol's program, before it is judged. The ions start near `positions_um`."""

    protocol: Protocol
    program: Program
    positions_um: tuple[float, float]
    protocol_start_us: float
    ramp_us: float

    @classmethod
    def of(cls, waveform: Waveform) -> "Candidate":
        times = waveform.protocol_start_us, waveform.ramp_us
        hot, coolant = waveform.rig.basis.frame.inward(waveform.rest_positions_um).tolist()
        assert waveform._program is not None
        return cls(waveform.protocol, waveform._program, (hot, coolant), *times)


def synthesise(
    rig: Rig,
    method: Method,
    protocol: Protocol,
    ends: Ends,
    progress: Progress,
    *,
    by_force: bool,
    smooth: bool,
    choosy: bool,
) -> Waveform:
    """Raises `OutOfReachError` or `TargetMissedError` if the rig cannot play this one well.

    Only `by_force` is an uneven clock met with a large correction. If `choosy`, samples that
    are far off before any correction are not refined.
    """
    progress("mapping onto the electrodes", 0.0)
    samples = ends.sample(rig, protocol, method.goal)
    player = player_for(rig, protocol, samples.positions_um)
    player.check_length(samples.program.cycles, "duration_us")
    training = method.training(player.rig, protocol.constraints)
    hopeless = HOPELESS * method.goal.target_quanta
    training = replace(training, effort=replace(training.effort, smooth=smooth, hopeless=hopeless))
    if rig.hardware.dac.clock_phases > 1 and not by_force:
        check_clock(player, samples.program.output, method.goal)
        training = replace(training, effort=gentle(training.effort, method.goal))
    making = Making(player, method, protocol, samples, training)
    objective, exact = making.refined(portion(progress, 0.1, 0.6), choosy)
    with limited():  # what has come this far is finished
        program, verdict, spread = making.finished(objective, exact, progress)
        progress("finding the error budget", 0.85)
        hot, coolant = samples.positions_um.tolist()
        times = samples.protocol_start_us, samples.ramp_us
        candidate = Candidate(protocol, program, (hot, coolant), *times)
        waveform = describe(rig, candidate, verdict, method.goal)
    check_confined(waveform)
    ends.check_parked(waveform)
    return replace(waveform, spread=spread if method.tolerance else None)


def player_for(rig: Rig, protocol: Protocol, positions_um: Floats) -> Player:
    farthest = max(np.abs(positions_um).max(), np.abs(protocol.wells.positions).max())
    return Player(rig.within(_REACH * farthest), positions_um, protocol.constraints.omega)


def describe(rig: Rig, candidate: Candidate, verdict: Verdict, goal: Goal) -> Waveform:
    """Finished codes, with their budget and their warnings."""
    protocol, codes = candidate.protocol, candidate.program.codes
    player = player_for(rig, protocol, np.array(candidate.positions_um))
    nominal, spare = player.rig.conditions, goal.target_quanta - verdict.hot_total_quanta
    hot, coolant = rig.basis.frame.outward(player.rest(codes, [nominal]).position[0, :, 0])
    trajectory = trace(player, codes, nominal, Start(goal.initial_quanta))
    waveform = Waveform(
        rig=rig,
        protocol=protocol,
        codes=codes,
        rest_positions_um=(float(hot), float(coolant)),
        protocol_start_us=candidate.protocol_start_us,
        ramp_us=candidate.ramp_us,
        verdict=verdict,
        spread=None,
        extremes=extremes(rig, rig.hardware.volts(codes), trajectory),
        budget=error_budget(
            player, codes, goal.initial_quanta, max(spare, 1e-3 * goal.target_quanta)
        ),
        warnings=[],
        _program=candidate.program,
    )
    radial = worst_radial_quanta(player, codes, goal.initial_quanta)
    return replace(waveform, warnings=warnings_about(waveform, goal, radial))
