"""A calibration's state as bytes, which every later release must be able to read.

They are a compressed npz file: a JSON header, and the arrays that it refers to by number. Errors
are laid out by their kinds' names, so that kinds can be added.
"""

import io
import json
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from dxcore import Constraints, Ion, Protocol
from dxcore.wells import Wells
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.measurements import Hold, Play, Probe
from electrodes.calibration.model import LabModel
from electrodes.calibration.probes import ProbeReading
from electrodes.calibration.state import Milestone, State
from electrodes.calibration.statics import Data, HoldData, PlayData
from electrodes.design.optimisation import Candidate
from electrodes.hardware.programs import JoinedProgram, SampleProgram

Layout = dict[str, int]
"""The size of each kind in a vector of errors, in order."""

# These names, and those of the classes' fields, are the format. A new field needs a default.
_CLASSES: dict[str, type] = {
    "state": State,
    "candidate": Candidate,
    "samples": SampleProgram,
    "joined": JoinedProgram,
    "protocol": Protocol,
    "constraints": Constraints,
    "ion": Ion,
    "wells": Wells,
    "belief": Gaussian,
    "data": Data,
    "probe reading": ProbeReading,
    "hold data": HoldData,
    "play data": PlayData,
    "probe": Probe,
    "hold": Hold,
    "play": Play,
    "milestone": Milestone,
}
_NAMES = {kind: name for name, kind in _CLASSES.items()}


def layout_of(model: LabModel) -> Layout:
    sizes = {name: place.stop - place.start for name, place in model.space.places.items()}
    return sizes | {"unnamed heat": 1}


def pack(state: State, layout: Layout) -> bytes:
    arrays: dict[str, Any] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[key := str(len(arrays))] = value
            return {"array": key}
        if is_dataclass(value):
            parts = {f.name: plain(getattr(value, f.name)) for f in fields(value) if f.init}
            return {_NAMES[type(value)]: parts}
        if isinstance(value, tuple):
            return {"tuple": [plain(each) for each in value]}
        return {"plain": value}

    header = json.dumps({"layout": layout, "content": plain(state)}).encode()
    np.savez_compressed(file := io.BytesIO(), header=np.frombuffer(header, np.uint8), **arrays)
    return file.getvalue()


def unpack(data: bytes) -> tuple[State, Layout]:
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:

        def built(item: dict[str, Any]) -> Any:
            ((name, content),) = item.items()
            if name == "draft":  # a candidate from before there were programs
                parts = {key: built(each) for key, each in content.items()}
                return Candidate(program=SampleProgram(parts.pop("codes").astype(float)), **parts)
            if name in _CLASSES:
                return _CLASSES[name](**{key: built(each) for key, each in content.items()})
            if name == "tuple":
                return tuple(map(built, content))
            return arrays[content] if name == "array" else content

        header = json.loads(arrays["header"].tobytes())
        return built(header["content"]), header["layout"]


def laid_out(belief: Gaussian, stored: Layout, model: LabModel) -> Gaussian:
    """A stored belief over the model's errors. A kind that it lacks has the model's prior."""
    if list((layout := layout_of(model)).items()) == list(stored.items()):
        return belief
    old, new = (
        dict(
            zip(
                each,
                np.split(np.arange(sum(each.values())), np.cumsum([*each.values()])),
                strict=False,
            )
        )
        for each in (stored, layout)
    )
    shared = [name for name in layout if layout[name] == stored.get(name)]
    source, target = (np.concatenate([places[name] for name in shared]) for places in (old, new))
    prior, spread = model.prior(), np.zeros((sum(layout.values()), belief.root.shape[1]))
    prior.mean[target], prior.root[target], spread[target] = (
        belief.mean[source],
        0,
        belief.root[source],
    )
    return prior.widened(spread)
