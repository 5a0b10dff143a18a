"""A calibration's experiment as a document that can be exported."""

from typing import Literal

import numpy as np

from electrodes import Hold, Probe
from service.problems import bad_field, refuse
from service.request import translation, wiring
from service.request.canonical import ID_LENGTH, digest
from service.schemas.calibration import AnyExperiment, CalibrationDocument
from service.schemas.document import ExperimentDocument, WaveformProvenance
from service.work.conversion import from_schema
from service.work.documents import provenance_now, samples_of
from service.work.traps import Trap

Part = Literal["whole", "approach", "return"]


def experiment_document(
    calibration: CalibrationDocument, asked: AnyExperiment, part: Part, trap: Trap
) -> ExperimentDocument:
    """`part` is of a static measurement. Its splines, if any, are of one part alone."""
    request = calibration.settings.request
    rig = translation.rig(request, trap.basis, fit=False)
    experiment = from_schema(asked, rig.hardware)
    if isinstance(experiment, Probe):
        raise refuse(406, f"{asked.id} has no codes: any step of a volt or so on its line will do.")
    warnings = ["These codes are an experiment of a calibration, and are not meant to cool."]
    initial_quanta, measure_at = None, None
    if isinstance(experiment, Hold):
        back = experiment.return_splines
        ways = {
            "approach": experiment.way_in,
            "return": back.codes if back else experiment.way_in[::-1],
        }
        splines = {"approach": experiment.splines, "return": back}.get(part)
        codes = np.vstack([each for name, each in ways.items() if part in (name, "whole")])
        measure_at = 0 if part == "return" else len(experiment.way_in) - 1
        if part == "whole":
            warnings.append(
                f"Stay at sample {measure_at} while the ions are measured, or export the approach "
                "and the return apart with `part`."
            )
    elif part == "whole":
        codes, splines = experiment.codes, experiment.splines
        initial_quanta = experiment.initial_quanta
    else:
        raise bad_field("part", "only a static measurement has an approach and a return.")
    wired, source = wiring.plan(request.wiring, rig.basis), trap.document
    return ExperimentDocument(
        id=digest(calibration.id, asked.id, part)[:ID_LENGTH],
        calibration=calibration.id,
        experiment=asked.id,
        request=request,
        initial_quanta=initial_quanta,
        measure_at_sample=measure_at,
        dry_run=calibration.simulated,
        warnings=[*warnings, *wiring.warnings_about(wired, rig.basis)],
        provenance=WaveformProvenance(
            **provenance_now() | {"created": calibration.created},
            trap=source.name,
            trap_sha256=source.sha256,
        ),
        samples=samples_of(wired, rig.hardware, codes, experiment.near_um, 0.0, splines),
    )
