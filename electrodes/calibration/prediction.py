"""What a program would leave in the hot ion, over all labs that fit the measurements.

With the observed amplitudes a, their derivatives J and the posterior's root L,

    mean quanta = heat + |a|^2 + |J L|^2 + |J_field x jitter|^2
"""

from dataclasses import dataclass

import numpy as np

from dxcore.units import Floats
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.model import LabModel
from electrodes.calibration.trials import HEAT, KICK, PER_ION, SWAP, observe_trial, quanta_of
from electrodes.errors.ensembles import STRAY_FIELD
from electrodes.hardware.channels import Hardware
from electrodes.hardware.programs import Program
from electrodes.motion.playback import Player, Trial

FLOOR = "noise, heating and the coolant"
JITTER = "the field's jitter"
UNCERTAINTY = "what is still unknown of the lab"

_DRAWS = 2000
_SETTLED = 8  # time constants


@dataclass(frozen=True, eq=False)
class Prediction:
    """`quanta` [draw] is the axial result. On top comes what no trial measures: the `unseen` radial
    motion, and that from lines which have yet to settle. `parts` add up to the mean of both.

    `uncertainty` [4, any] @ z is how the kick and the swap may differ from the likeliest.
    """

    program: Program
    quanta: Floats
    parts: dict[str, float]
    unseen: float
    uncertainty: Floats

    @property
    def mean(self) -> float:
        return float(np.nan_to_num(self.quanta.mean(), nan=np.inf))

    @property
    def total(self) -> float:
        return float(np.nan_to_num(self.mean + self.unseen, nan=np.inf))

    def chance(self, target: float) -> float:
        return float(np.mean(self.quanta + self.unseen < target))


def predict(model: LabModel, posterior: Gaussian, program: Program) -> Prediction:
    lab, initial = model.at(posterior.mean), model.goal.initial_quanta
    observed = observe_trial(lab, program, initial)
    values, slopes = observed.values[:PER_ION], np.nan_to_num(observed.slopes()[:PER_ION])
    jitter = slopes[:, model.places[STRAY_FIELD]] * model.options.precisions.field_jitter_v_per_m
    spread = slopes @ posterior.root
    factor = np.linalg.qr(spread.T, mode="r")
    draws = values + np.random.default_rng(0).normal(size=(_DRAWS, len(factor))) @ factor
    draws[:, HEAT] = np.maximum(draws[:, HEAT], 0) + np.sum(jitter**2)

    later = after_settling(model.player).play(program.codes, [Trial(lab.conditions, initial**0.5)])
    (axial, *radial), motion = later.quanta[0, 0], float(np.sum(values[:HEAT] ** 2))
    unseen = {
        "radial motion": float(sum(radial)),
        "the motion that comes after the last sample": max(float(axial) - motion, 0),
    }
    parts = {
        FLOOR: float(values[HEAT]),
        JITTER: float(np.sum(jitter**2)),
        "motion that the codes cannot remove": motion,
        UNCERTAINTY: float(np.sum(spread[:HEAT] ** 2)),
    }
    quanta = quanta_of(draws)[:, 0]
    return Prediction(program, quanta, parts | unseen, sum(unseen.values()), spread[KICK + SWAP])


def slowest_us(hardware: Hardware) -> float:
    """The longest time constant of any line."""
    return max((-1 / p.real for line in hardware.filters for p in line.poles), default=0.0)


def after_settling(player: Player) -> Player:
    """One that takes the energies once the lines have settled."""
    wait_us = player.wait_us + _SETTLED * slowest_us(player.rig.hardware)
    return Player(player.rig, player.positions_um, player.axial_omega, wait_us=wait_us).coarse()
