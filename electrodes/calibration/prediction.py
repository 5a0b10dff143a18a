"""What some codes would leave in the hot ion, across all that is plausible."""

from dataclasses import dataclass

import numpy as np

from dxcore.units import Floats, Integers
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.model import KICK, SWAP, LabModel
from electrodes.calibration.settling import patient
from electrodes.motion.playback import Trial

HEAT = "noise, heating and the coolant"
UNKNOWN = "what is still unknown of the lab"

_DRAWS = 2000


@dataclass(frozen=True, eq=False)
class Prediction:
    """`quanta` [draw] is the axial result. On top comes what no play measures: the `unseen` radial
    motion, and the heat from lines that have yet to settle. `parts` add up to the mean of all.

    `unknown` [4, any] @ z is how the kick and what the swap leaves may differ from the likeliest.
    """

    codes: Integers
    quanta: Floats
    parts: dict[str, float]
    unseen: float
    unknown: Floats

    @property
    def mean(self) -> float:
        return float(np.nan_to_num(self.quanta.mean(), nan=np.inf))

    def chance(self, target: float) -> float:
        return float(np.mean(self.quanta + self.unseen < target))


def forecast(model: LabModel, belief: Gaussian, codes: Integers) -> Prediction:
    lab, initial = model.at(belief.mean), model.goal.initial_quanta
    likeliest, slopes = lab.play(codes, initial), lab.play_derivatives(codes, initial)[0]
    jitter = slopes[:, model.jittering] * model.options.precisions.field_jitter_v_per_m
    spread = np.nan_to_num(np.vstack([slopes @ belief.root, belief.root[-1]]))
    factor = np.linalg.qr(spread.T, mode="r")
    draws = np.random.default_rng(0).normal(size=(_DRAWS, len(factor))) @ factor
    rest = likeliest.rest[0] + jitter @ jitter
    quanta = np.maximum(rest + draws[:, -1], 0) + np.sum(
        (likeliest.values[0] + draws[:, :-1]) ** 2, axis=1
    )
    settled = patient(model.player).play(codes, [Trial(lab.conditions, initial**0.5)]).quanta[0, 0]
    motion = np.sum(likeliest.values[0] ** 2)
    unseen = {
        "radial motion": float(settled[1:].sum()),
        "the motion that comes after the last sample": float(max(settled[0] - motion, 0)),
    }
    parts = {
        HEAT: float(likeliest.rest[0]),
        "the field's jitter": float(jitter @ jitter),
        "motion that the codes cannot remove": float(motion),
        UNKNOWN: float(np.sum(spread[:-1] ** 2)),
    }
    return Prediction(codes, quanta, parts | unseen, sum(unseen.values()), spread[KICK + SWAP])
