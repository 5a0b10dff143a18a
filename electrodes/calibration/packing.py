"""A calibration's state as bytes, which every later release must be able to read.

They are a compressed npz file: a JSON header, and the arrays that it refers to by number. Errors
are laid out by their kinds' names, so that kinds can be added.
"""

import io
import json
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from datetime import datetime
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from dxcore import Constraints, Ion, Protocol, Tolerance
from dxcore.wells import Wells
from electrodes.calibration.candidates import model_of
from electrodes.calibration.counts import Counts
from electrodes.calibration.drift import DriftRate
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.log import Experiment
from electrodes.calibration.measurements import Result
from electrodes.calibration.model import CalibrationSetup, LabModel
from electrodes.calibration.probes import Probe, delay_us, step_response
from electrodes.calibration.sidebands import Pulse
from electrodes.calibration.state import Milestone, State
from electrodes.calibration.statics import FIELDS, Hold
from electrodes.calibration.trials import Play
from electrodes.design.optimisation import Candidate
from electrodes.hardware.programs import ConstantProgram, JoinedProgram, SampleProgram
from electrodes.hardware.splines import SplineProgram, Splines

# These names, and those of the classes' fields, are the format. A new field needs a default.
_CLASSES: dict[str, type] = {
    "calibration": State,
    "candidate": Candidate,
    "sample program": SampleProgram,
    "constant program": ConstantProgram,
    "joined program": JoinedProgram,
    "spline program": SplineProgram,
    "splines": Splines,
    "protocol": Protocol,
    "constraints": Constraints,
    "ion": Ion,
    "wells": Wells,
    "belief": Gaussian,
    "drift rate": DriftRate,
    "probe": Probe,
    "hold": Hold,
    "play": Play,
    "counts": Counts,
    "pulse": Pulse,
    "tolerance": Tolerance,
    "result": Result,
    "milestone": Milestone,
}
_NAMES = {kind: name for name, kind in _CLASSES.items()}
_PARTS_OF_FORMAT_2 = ("draft", "data", "probe reading", "hold data", "play data")


def pack(state: State, model: LabModel) -> bytes:
    arrays: dict[str, Any] = {}

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype != object:
            arrays[key := str(len(arrays))] = value
            return {"array": key}
        if is_dataclass(value):
            parts = {f.name: plain(getattr(value, f.name)) for f in fields(value) if f.init}
            return {_NAMES[type(value)]: parts}
        has_records = isinstance(value, list) and any(map(is_dataclass, value[:1]))
        if isinstance(value, tuple) or has_records:
            return {"tuple": [plain(each) for each in value]}
        return {"plain": value}

    header = {"layout": model.layout, "content": plain(state)}
    text = json.dumps(header, default=_as_json).encode()
    return _npz({"header": np.frombuffer(text, np.uint8), **arrays})


def _npz(arrays: Mapping[str, Any]) -> bytes:
    """As `np.savez_compressed` makes it, but at zlib's quickest level, since a round waits."""
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as npz:
        for name, array in arrays.items():
            with npz.open(f"{name}.npy", "w") as member:
                np.save(member, array, allow_pickle=False)
    return file.getvalue()


def _as_json(value: Any) -> Any:
    if isinstance(value, datetime):
        return value.isoformat()
    return dict(value) if isinstance(value, Mapping) else np.asarray(value).tolist()


def unpack(data: bytes, setup: CalibrationSetup) -> State:
    builders: dict[str, Callable[..., Any]] = {
        **_CLASSES,
        **dict.fromkeys(_PARTS_OF_FORMAT_2, SimpleNamespace),
        "state": partial(_from_format_2, setup),
    }
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:

        def built(item: dict[str, Any]) -> Any:
            ((name, content),) = item.items()
            if name in builders:
                return builders[name](**{key: built(each) for key, each in content.items()})
            if name == "tuple":
                return tuple(map(built, content))
            return arrays[content] if name == "array" else content

        header = json.loads(arrays["header"].tobytes())
        state = built(header["content"])
    model, layout = model_of(setup, state.candidate), header["layout"]
    prior, posterior = (model.laid_out(each, layout) for each in (state.prior, state.posterior))
    return replace(state, prior=prior, posterior=posterior)


def _from_format_2(setup: CalibrationSetup, **old: Any) -> State:
    """That format kept the readings as its fit took them, and no log."""
    draft = vars(old["draft"])
    candidate = Candidate(program=SampleProgram(draft.pop("codes").astype(float)), **draft)
    kept = ("experiments", "history", "residuals", "outliers", "status", "reason")
    return State(
        candidate,
        old["prior"],
        old["belief"],
        inherited=old["stage"] == "holds again",
        trials=old["stage"] == "plays",
        log=tuple(_log_of_format_2(setup, old["data"], candidate)),
        **{name: old[name] for name in kept},
    )


def _log_of_format_2(
    setup: CalibrationSetup, data: SimpleNamespace, candidate: Candidate
) -> Iterator[tuple[Experiment, Result]]:
    """Only the fitted poles of a probe were kept, so their trace stands in for the real one."""
    hardware, outward = setup.rig.hardware, setup.rig.basis.frame.outward
    period = hardware.dac.period_ns

    def listed(values: Any) -> Any:
        return np.where(np.isnan(values), np.array(None), values).tolist()

    for each in data.probes:
        poles = tuple((-np.exp(each.features.view(complex))).tolist())
        line, id = replace(hardware.filters[each.channel], poles=poles), f"probe-{each.channel + 1}"
        time = np.linspace(-1, 8, 1000) * delay_us(line)
        result = Result(id, False, listed(time), listed(step_response(line, time)))
        probe = Probe(id, each.channel, hardware.channels[each.channel].electrodes[0])
        yield probe, replace(result, rms={"response": 1e-4})
    for each in data.holds:
        hold = Hold(each.id, each.codes, each.codes[None], period, tuple(outward(each.near_um)))
        readings = np.r_[outward(each.readings[:2]), each.readings[2:]]
        parts = map(listed, np.split(readings, np.cumsum([*FIELDS.values()])[:-1]))
        yield hold, Result(each.id, each.lost, **dict(zip(FIELDS, parts, strict=True)))
    for each in data.plays:
        near, (hot, coolant) = tuple(outward(candidate.positions_um)), listed(each.readings)
        play = Play(each.id, each.codes, period, each.initial_quanta, near)
        yield play, Result(each.id, hot_quanta=hot, coolant_quanta=coolant)
