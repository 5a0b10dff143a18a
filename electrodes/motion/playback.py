"""Play codes on a rig, and see what becomes of the ions.

The lines have settled on the first sample. After the last period and a wait, each ion's amplitudes
are taken in its own well under the last sample, in roots of that well's quanta. The well includes
the slow tails of the lines, which the ions follow.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from dxcore import DesignError
from dxcore.motion import hot_starts
from dxcore.units import V_PER_M, Complexes, Flags, Floats, Integers
from dxcore.work import spend, spread
from electrodes.conditions import Conditions
from electrodes.hardware.chain import Timing
from electrodes.motion import kernels
from electrodes.motion.rest import Rest, find_rest
from electrodes.rig import Rig
from electrodes.simd import WIDTH

Codes = Floats | Integers
"""[sample, channel]. While a waveform is being refined, they are not yet whole."""

PHASES = WIDTH
SWING = hot_starts(1.0, PHASES)[:, 0]  # This is the amplitude of one quantum, at each phase.
# Harmonics of the initial phase: the kick, inherited motion, the anharmonic part, squeezing.
HARMONICS: Complexes = np.array([SWING.conj() ** n / PHASES for n in range(PHASES)])
WAIT_US = 1.0
FINE, COARSE = 0.3, 0.6  # A step spans so many radians of the fastest radial motion.

_AXIAL_RADIANS = 0.1  # It spans at most so many of the axial motion, as on the ideal potential.
_MOST_STEPS = 400_000  # A Jacobian then takes seconds, and the lines take 150 MB.
# A step counts as this much work, for each of its nodes and once more, and so does a trial.
_STEP_NS, _TRIAL_NS = 130, 300_000
_WORTH_SHARING = 6000  # So many steps are worth sharing between cores.
_BATCH = 64  # The conditions of so many trials are in memory at once.


@dataclass(frozen=True, eq=False)
class Trial:
    """One playback, from each ion's axial amplitude in roots of quanta.

    Both amplitudes are turned together through four evenly spaced phases.
    """

    conditions: Conditions
    hot: complex = 0.0
    coolant: complex = 0.0

    def at_each_clock_phase(self) -> list["Trial"]:
        return [replace(self, conditions=each) for each in self.conditions.at_each_clock_phase()]


@dataclass(frozen=True)
class FinalMotion:
    """Final `amplitudes` [trial, clock x phase, ion, mode] in roots of quanta; NaN if one is lost.

    An ion that is radially unconfined or unstable at any instant counts as lost, and `unstable`
    [trial] says so. `unsettled_v` [trial, channel] is how far the lines are from the last sample.
    """

    amplitudes: Complexes
    unsettled_v: Floats
    unstable: Flags

    @property
    def quanta(self) -> Floats:
        """Energies [trial, ion, mode], averaged over the phases; infinite for a lost ion."""
        return np.nan_to_num((np.abs(self.amplitudes) ** 2).mean(axis=1), nan=np.inf, posinf=np.inf)


@dataclass(frozen=True)
class Recording:
    """One trial in full: the `lines` [step, node, channel] and `path` [3 step + node, 6, phase]."""

    trial: Trial
    timing: Timing
    rest: Rest
    lines: Floats
    path: Floats
    outcome: FinalMotion


class Player:
    """Plays waveforms that start and end with the ions near `positions_um` on the axis."""

    def __init__(
        self,
        rig: Rig,
        positions_um: Floats,
        axial_omega: float,
        resolution: float = FINE,
        wait_us: float = WAIT_US,
    ) -> None:
        self.wait_us = wait_us
        self.rig, self.positions_um, self.axial_omega = rig, positions_um, axial_omega
        rate = max(rig.secular_omegas.max() / resolution, axial_omega / _AXIAL_RADIANS)
        self.step_us = rig.conditions.chain.hold.step_us(1 / rate)
        # Under which first sample, in which batch, and where in it. A refinement asks many times.
        self._rests = WeakKeyDictionary[Conditions, tuple[bytes, Rest, int]]()
        self._timings: dict[tuple[int | None, int], Timing] = {}

    def coarse(self) -> "Player":
        """The same with longer steps: as good along the axis, a few percent off across it."""
        return Player(self.rig, self.positions_um, self.axial_omega, COARSE, self.wait_us)

    def timing(self, conditions: Conditions, samples: int) -> Timing:
        hold = conditions.chain.hold
        if (key := (hold.phase, samples)) not in self._timings:
            self._timings[key] = hold.timing(samples, self.step_us, self.wait_us)
        return self._timings[key]

    def check_length(self, samples: int, field: str) -> None:
        steps = self.timing(self.rig.conditions, samples).steps
        if steps > _MOST_STEPS:
            raise DesignError(
                field,
                f"playing {steps * self.step_us:.4g} us at a radial frequency of "
                f"{self.rig.secular_omegas.max() / (2 * np.pi):.3g} MHz takes {steps} steps, above "
                f"the limit of {_MOST_STEPS}. Use a shorter time or a lower rf amplitude.",
            )

    def rest(self, codes: Codes, cases: Sequence[Conditions]) -> Rest:
        """The ions' equilibrium under the first sample."""
        first = np.asarray(codes[0], float).tobytes()
        # Other threads may ask for another first sample meanwhile, so each entry is read only once.
        known = {
            case: entry for case in cases if (entry := self._rests.get(case)) and entry[0] == first
        }
        if new := [case for case in cases if case not in known]:
            volts = np.array([case.chain.converter.forward(codes[0]) for case in new])
            found = find_rest(self.rig, new, volts, self.positions_um)
            known |= {case: (first, found, n) for n, case in enumerate(new)}
            self._rests.update(known)
            if len(new) == len(cases):
                return found
        return Rest.of_cases([known[case][1:] for case in cases])

    def play(self, codes: Codes, trials: Iterable[Trial]) -> FinalMotion:
        """Each trial at every phase of the DAC's clock that its conditions leave open."""
        parts, waiting = [], iter(trials)
        while batch := list(itertools.islice(waiting, _BATCH)):
            each = [t for trial in batch for t in trial.at_each_clock_phase()]
            played = self._play(codes, each, record=False).outcome
            parts.append(
                (
                    played.amplitudes.reshape(len(batch), -1, 2, 3),
                    played.unsettled_v.reshape(len(batch), -1, codes.shape[1]).mean(axis=1),
                    played.unstable.reshape(len(batch), -1).any(axis=1),
                )
            )
        return FinalMotion(*map(np.concatenate, zip(*parts, strict=True)))

    def record(self, codes: Codes, trial: Trial) -> Recording:
        """At the first phase of the DAC's clock that the conditions leave open."""
        return self._play(codes, [trial], record=True)

    def _play(self, codes: Codes, trials: Sequence[Trial], record: bool) -> Recording:
        """The outcome and the rest are those of all trials, and all else is of one."""
        rig = self.rig
        if codes.shape[1:] != (len(rig.hardware.channels),):
            raise ValueError(f"codes must be [sample, channel], not {codes.shape}")
        if not np.array_equal(codes[0], codes[-1]):
            raise ValueError("the first and the last sample must be equal")
        rest = self.rest(codes, [trial.conditions for trial in trials])
        starts = np.array([(trial.hot, trial.coolant) for trial in trials])
        swing = (starts[..., None] * rest.swing[..., 0])[..., None] * SWING
        # [trial, position or velocity, ion, xyz, phase]
        ions = np.stack([rest.position[..., None] + swing.real, swing.imag], axis=1)
        ions[:, 1] *= rest.omega[..., 0, None, None]

        unsettled, final = np.empty((len(trials), codes.shape[1])), rest.position.copy()
        radial = np.tile([np.inf, -np.inf], (len(trials), 2, 1))

        def advance(numbers: Integers) -> tuple[Timing, Floats, Floats]:
            chain = None
            for number in numbers.tolist():
                conditions = trials[number].conditions
                if conditions.chain is not chain:  # in this order, a chain's lines are made once
                    chain, timing = conditions.chain, self.timing(conditions, len(codes))
                    lines = chain.forward(codes, timing)
                    outstanding = chain.tails.outstanding_v(lines, timing)
                unsettled[number] = lines[-1, -1] - lines[0, 0] - outstanding
                if outstanding.any():
                    final[number] += rest.shift(number, rig, conditions, lines[0, 0] + outstanding)
                path = np.zeros((3 * timing.steps * record, 6, PHASES))
                x, y, z = V_PER_M * conditions.field_v_per_m
                kernels.advance(
                    conditions.table,
                    rig.grid,
                    lines,
                    rig.charges,
                    rig.pseudo(conditions),
                    (x, y, z),
                    rest.inertia[number].ravel(),
                    self.step_us,
                    ions[number].reshape(2, 6, PHASES),
                    path,
                    radial[number],
                )
            return timing, lines, path

        steps = len(trials) * len(codes) * rig.hardware.period_us / self.step_us
        spend(_TRIAL_NS * len(trials) + _STEP_NS * steps * (1 + rig.conditions.chain.filters.nodes))
        order = np.argsort([id(trial.conditions.chain) for trial in trials], kind="stable")
        parts = np.array_split(order, min(len(trials), 2 if steps > _WORTH_SHARING else 1))
        timing, lines, path = spread(advance, parts)[0]
        unstable = rig.is_unstable(radial, np.array([t.conditions.rf_scale for t in trials]))
        ions[:, 0] -= final[..., None]
        ions[unstable] = np.nan
        offset, speed = np.einsum("sqixp,sixm->qspim", ions, rest.gauge)
        amplitudes = offset + 1j * (speed / rest.omega[:, None])
        return Recording(
            trials[0], timing, rest, lines, path, FinalMotion(amplitudes, unsettled, unstable)
        )
