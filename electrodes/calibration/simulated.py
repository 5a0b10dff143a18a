"""A lab that exists only in the model, for a dry run of a calibration."""

import math
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.typing import ArrayLike

from dxcore.units import Floats, Integers
from electrodes.calibration.crystals import Crystals
from electrodes.calibration.log import Experiment
from electrodes.calibration.measurements import Result
from electrodes.calibration.model import CalibrationOptions
from electrodes.calibration.probes import Probe, delay_us, step_response, tail_responses
from electrodes.calibration.sidebands import IONS, RABI_NOISE, couplings
from electrodes.calibration.statics import Hold, available, by_field, default_rms
from electrodes.calibration.trials import Play
from electrodes.conditions import Conditions
from electrodes.errors.ensembles import STRAY_FIELD
from electrodes.errors.kinds import conditions_with, kinds_of
from electrodes.motion.playback import PHASES, WAIT_US, Player, Trial
from electrodes.motion.rest import find_rest
from electrodes.motion.verdict import Start, Verdict, judge
from electrodes.rig import Rig

_TRACE_POINTS, _TRACE_NOISE = 2000, 1e-4
_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)
_LASER_ERROR, _WORST_DETECTION = 0.03, 0.02
_PHASE_SETS = 4  # Shots start from so many times the phases of one playback.
_REACH = 2.0  # of the ions' first positions


class SimulatedLab:
    """`rig` with a random error of every kind, as large as the `options` expect, and their noise.

    `errors` has them by name, and `random` draws the noise. The camera reads `camera_origin_um`
    plus `camera_scale` times a position. The errors that wander do so at `drift` times their
    typical rate, and each measurement with ions then takes a minute and reports its time. The
    coolant starts with `coolant_quanta`. With a laser, `laser_scales` [ion, 2] has the factors on
    its Rabi frequency and its wave number, and `detection_errors` [ion, 2] has the chances of a
    false and of a missed excitation. All of these may be changed.

    Trials are in the pseudopotential. The lab is made of the model's own errors, so it shows that
    the loop works, and not that the model is right.
    """

    def __init__(self, rig: Rig, seed: int = 0, options: CalibrationOptions | None = None) -> None:
        self.rig, self.options = rig, options or CalibrationOptions()
        self.random = np.random.default_rng(seed)
        self._probe_scales = 1 + self._noise(
            self.options.precisions.probe_time_scale, len(rig.hardware.channels)
        )
        self.errors: dict[str, ArrayLike] = {
            kind.name: self._noise(
                self.options.priors.get(kind.name, kind.typical), kind.shape(rig)
            )
            for kind in kinds_of(rig)
        }
        self.laser_scales, self.detection_errors = np.ones((2, 2)), np.zeros((2, 2))
        if self.options.laser:
            self.laser_scales += self._noise(_LASER_ERROR, (2, 2))
            self.detection_errors += self.random.uniform(0, _WORST_DETECTION, (2, 2))
        self.camera_origin_um, self.camera_scale = 0.0, 1.0
        self.drift, self.coolant_quanta, self._minutes = 0.0, 0.0, 0.0

    def wait(self, minutes: float) -> None:
        """Let the lab drift."""
        self._minutes += minutes
        for kind in (kind for kind in kinds_of(self.rig) if kind.wanders):
            step = self._noise(self.drift * kind.drift_rate * math.sqrt(minutes), ())
            self.errors[kind.name] = np.add(self.errors.get(kind.name, 0.0), step)

    def measure(self, experiment: Experiment) -> Result:
        if isinstance(experiment, Probe):
            return self._probe(experiment)
        if not self.drift:
            return self._with_ions(experiment)
        self.wait(1.0)
        time = _EPOCH + timedelta(minutes=self._minutes)
        return replace(self._with_ions(experiment), measured_at=time.isoformat())

    def _with_ions(self, experiment: Hold | Play) -> Result:
        jitter = {STRAY_FIELD: self._noise(self.options.precisions.field_jitter_v_per_m, ())}
        if isinstance(experiment, Hold):
            return self._hold(experiment, jitter)
        return self._play(experiment, jitter)

    def truth(
        self,
        codes: Integers,
        near_um: tuple[float, float],
        initial_quanta: float,
        wait_us: float = WAIT_US,
    ) -> Verdict:
        """What `codes` really do here, in the real rf, to ions that start `near_um`."""
        return self._judge(codes, near_um, initial_quanta, {}, wait_us, real_rf=True)

    def _probe(self, probe: Probe) -> Result:
        chain = self._conditions(self.rig, {}).chain
        filters, tails = chain.filters, chain.tails.sizes[probe.channel]
        speed = filters.speed[probe.channel] * self._probe_scales[probe.channel]
        line = filters.lines[probe.channel].probed.faster_by(speed - 1)
        time = np.linspace(-1 / 8, 1, _TRACE_POINTS) * (probe.duration_us or 8 * delay_us(line))
        trace = step_response(line, time) + tail_responses(line, time) @ tails
        trace += self._noise(_TRACE_NOISE, len(time))
        return Result(probe.id, time_us=time.tolist(), response=trace.tolist())

    def _hold(self, hold: Hold, jitter: Mapping[str, ArrayLike]) -> Result:
        conditions = self._conditions(self.rig, jitter)
        frame = self.rig.basis.frame
        near = frame.inward([hold.near_um])
        crystals = Crystals.at_rest(self.rig, conditions, hold.codes[None], near)
        readings = crystals.readings()[0] + default_rms(self.options) * self._noise(1.0, 12)
        readings[:2] = self.camera_origin_um + self.camera_scale * frame.outward(readings[:2])
        if not (np.isfinite(readings).all() and crystals.is_stable[0]):
            return Result(hold.id, lost=True)
        return Result(hold.id, **by_field(readings, available(self.options, self.rig)))  # type: ignore[arg-type]

    def _play(self, play: Play, jitter: Mapping[str, ArrayLike]) -> Result:
        verdict = self._judge(play.codes, play.near_um, play.initial_quanta, jitter, WAIT_US, False)
        if not math.isfinite(verdict.hot_quanta):
            return Result(play.id, lost=True)
        heat, p = verdict.hot_noise_quanta + verdict.hot_heating_quanta, self.options.precisions
        if play.pulses:
            return Result(play.id, excited=self._counts(play, jitter, heat + self.coolant_quanta))
        quanta = heat + np.array([verdict.hot_quanta, verdict.coolant_quanta])
        quanta += np.hypot(p.quanta, p.quanta_fraction * quanta) * self._noise(1.0, 2)
        hot, coolant = np.clip(quanta, 0, self.options.hottest_quanta).tolist()
        lacks = "coolant_quanta" in self.options.without
        return Result(play.id, hot_quanta=hot, coolant_quanta=None if lacks else coolant)

    def _counts(self, play: Play, jitter: Mapping[str, ArrayLike], heat: float) -> list[int]:
        """Each shot draws its own initial phase, thermal motion and number of quanta."""
        player, conditions = self._player(play.codes, play.near_um, jitter, WAIT_US)
        assert player
        phases = np.exp(1j * np.linspace(0, math.tau / PHASES, _PHASE_SETS, endpoint=False))
        starts = (Trial(conditions, math.sqrt(play.initial_quanta) * each) for each in phases)
        ends = player.play(play.codes, starts).amplitudes[..., 0].reshape(-1, 2)
        omegas, excited = player.rest(play.codes, [conditions]).omega[0, :, 0], []
        for pulse in play.pulses:
            ion, shots = IONS.index(pulse.ion), pulse.shots
            laser, (false, missed) = self.options.lasers[ion], self.detection_errors[ion]
            thermal = self._noise(math.sqrt(heat / 2), (shots, 2)) @ [1, 1j]
            quanta = self.random.poisson(
                abs(self.random.choice(ends[:, ion], shots) + thermal) ** 2
            )
            described = laser.rabi, laser.lamb_dicke(self.rig.masses[ion], omegas[ion])
            rabi, lamb_dicke = self.laser_scales[ion] * described
            angles = couplings(lamb_dicke, pulse.sideband, quanta.max() + 1)[quanta] * rabi
            angles *= pulse.duration_us * (1 + self._noise(RABI_NOISE, shots))
            chances = false + (1 - false - missed) * np.sin(angles / 2) ** 2
            excited.append(int(np.sum(self.random.random(shots) < chances)))
        return excited

    def _judge(
        self,
        codes: Integers,
        near_um: tuple[float, float],
        quanta: float,
        more: Mapping[str, ArrayLike],
        wait_us: float,
        real_rf: bool,
    ) -> Verdict:
        player, conditions = self._player(codes, near_um, more, wait_us)
        if not player:
            return Verdict(math.inf, math.inf, math.inf, math.inf, False)
        return judge(player, codes, conditions, Start(quanta, self.coolant_quanta), real_rf)

    def _player(
        self,
        codes: Integers,
        near_um: tuple[float, float],
        more: Mapping[str, ArrayLike],
        wait_us: float,
    ) -> tuple[Player | None, Conditions]:
        """There is none if the first sample holds no two ions."""
        near = self.rig.basis.frame.inward(near_um)
        rig = self.rig.within(_REACH * np.abs(near).max())
        conditions = self._conditions(rig, more)
        rest = find_rest(rig, [conditions], conditions.chain.converter.forward(codes[:1]), near)
        omega = float(rest.omega[0, 0, 0])
        return Player(rig, near, omega, wait_us=wait_us) if omega > 0 else None, conditions

    def _conditions(self, rig: Rig, more: Mapping[str, ArrayLike]) -> Conditions:
        return conditions_with(rig, more, conditions_with(rig, self.errors))

    def _noise(self, rms: float, shape: int | tuple[int, ...]) -> Floats:
        return np.asarray(rms * self.random.normal(size=shape))
