"""How a calibration starts: from the description of the lab, or from what an earlier one found."""

from contextlib import nullcontext, suppress
from dataclasses import replace

import numpy as np

from dxcore import DesignError, TargetMissedError
from dxcore.progress import Progress, silent
from dxcore.units import Floats
from electrodes.calibration import candidates
from electrodes.calibration.excitation import laser_errors
from electrodes.calibration.feasibility import leaves_margin
from electrodes.calibration.gaussian import Gaussian
from electrodes.calibration.model import CalibrationSetup, LabModel, ends_of
from electrodes.calibration.prediction import FLOOR, JITTER, predict
from electrodes.calibration.rounds import Round
from electrodes.calibration.state import CalibrationFailedError, State, failing_on_lost_ions
from electrodes.calibration.tolerance import (
    NOT_WIDENED,
    is_better_in_the_field,
    more_tolerant,
    with_tolerance,
)
from electrodes.rig import Rig
from electrodes.trap.distortions import patch_potentials
from electrodes.trap.frames import seen_from
from electrodes.trap.taylor import POWERS

_CHARGES = "patch_potential_mv"
_AROUND_THE_WAY = 0.8  # Static measurements reach so many length scales beyond the ions' way.
_SAME_POTENTIAL = 1e-4  # Other waves reproduce a potential to this share of its size.
_LOW_TERMS = np.sum(POWERS, axis=1) <= 2


def first_state(
    setup: CalibrationSetup, earlier: tuple[CalibrationSetup, State] | None, progress: Progress
) -> State:
    if earlier is None:
        candidate = candidates.first_candidate(setup, setup.rig, progress)
        prior = candidates.model_of(setup, candidate).prior()
        return _tolerating_jitter(setup, State(candidate, prior, prior), progress)
    before, state = earlier
    check_same_lab(before.rig, setup.rig)
    remarks: tuple[str, ...] = ()
    if state.status == "failed":
        before, state, remarks = _refitted(before, state, setup.rig)
    model = candidates.model_of(setup, state.candidate)
    prior = posterior_for(setup, before, state).widened(model.drift(setup.options.priors))
    drift = tuple(each.later() for each in state.drift)
    first = State(state.candidate, prior, prior, prior_drift=drift, drift=drift, remarks=remarks)
    if _keeps_its_codes(setup, before, state, prior):
        if state.tolerance:
            field = state.tolerance.stray_field_v_per_m
            remarks += (f"As in the earlier calibration, the protocol tolerates {field:g} V/m.",)
        return replace(first, inherited=True, tolerance=state.tolerance, remarks=remarks)
    candidate = candidates.first_candidate(setup, model.measured(setup.rig, prior.mean), progress)
    return _tolerating_jitter(setup, replace(first, candidate=candidate), progress)


def _keeps_its_codes(
    setup: CalibrationSetup, before: CalibrationSetup, state: State, prior: Gaussian
) -> bool:
    """The trials have taught much of the earlier codes, so they stay if they still serve."""
    may_widen = setup.request.tolerance or setup.options.method_is_free
    if not state.trials or _design_inputs(setup) != _design_inputs(before):
        return False
    if state.tolerance and not may_widen:
        return False
    if _noise_inputs(setup) == _noise_inputs(before):
        return True
    model = candidates.model_of(setup, state.candidate)
    parts = predict(model, prior, state.candidate.program, False).parts
    return leaves_margin(setup, parts[FLOOR] + parts[JITTER])


def serves_as_it_is(setup: CalibrationSetup, before: CalibrationSetup, state: State) -> bool:
    """Whether the setup only asks a finished calibration's own codes to cool a colder ion."""
    quanta = before.request.initial_quanta
    as_hot = replace(setup, request=replace(setup.request, initial_quanta=quanta))
    is_same = _design_inputs(as_hot) == _design_inputs(before) and not state.tolerance
    return state.status == "done" and is_same and setup.request.initial_quanta < quanta


def posterior_for(setup: CalibrationSetup, before: CalibrationSetup, state: State) -> Gaussian:
    """What an earlier calibration knows, in the errors and the frame of another setup."""
    check_same_lab(before.rig, setup.rig)
    model, posterior = candidates.model_of(before, state.candidate), state.posterior
    if before.rig.basis.frame != setup.rig.basis.frame:
        signs = _mirror(model)
        posterior = Gaussian(signs * posterior.mean, signs[:, None] * posterior.root)
    # The laser's errors are relative to its description, which may have been corrected.
    lasers = {each.name for each in laser_errors(before.options)}
    layout = {f"earlier {n}" if n in lasers else n: size for n, size in model.layout.items()}
    other = candidates.model_of(setup, state.candidate)
    if layout[_CHARGES] != other.layout[_CHARGES]:
        posterior = _with_charges_for(other, model, posterior, _common_way(setup, before))
        layout[_CHARGES] = other.layout[_CHARGES]
    return other.laid_out(posterior, layout)


def _common_way(setup: CalibrationSetup, before: CalibrationSetup) -> Floats:
    """Places on the part of the axis that the ions of both setups pass."""
    basis = setup.rig.basis
    ends = [
        np.r_[0.0, basis.frame.inward(e.zones.places_um if e.zones else ())]
        for e in (setup, before)
    ]
    room = _AROUND_THE_WAY * basis.length_um
    low, high = max(map(min, ends)) - room, min(map(max, ends)) + room
    return np.arange(low, high, basis.length_um / 10)


def _with_charges_for(new: LabModel, old: LabModel, known: Gaussian, x_um: Floats) -> Gaussian:
    """With the surface charges in the `new` model's waves, as the same potential at these places.

    Elsewhere they have their prior. Their correlations with all other errors are kept.
    """
    scales = new.rig.basis.length_um ** np.sum(POWERS, axis=1)[:, None]
    wanted, given = (
        np.vstack(list(scales * patch_potentials(x_um, each.length_um, each.way_um)))
        for each in (new.rig.basis, old.rig.basis)
    )
    left, sizes, right = np.linalg.svd(wanted, full_matrices=False)
    blurred = np.hypot(sizes, noise := _SAME_POTENTIAL * sizes[0])
    to_new = right.T * (sizes / blurred**2) @ (left.T @ given)
    place = old.places[_CHARGES]
    mean, root = (
        np.concatenate([each[: place.start], to_new @ each[place], each[place.stop :]])
        for each in (known.mean, known.root)
    )
    unseen = np.zeros((len(mean), len(right)))
    unseen[place.start : place.start + len(right)] = right.T * noise / blurred
    return Gaussian(mean, np.hstack([root, unseen * new.prior().rms[new.places[_CHARGES]]]))


def check_same_lab(own: Rig, other: Rig) -> None:
    """The measured errors must mean the same in both. The limits and the hot side may differ."""
    frame = own.basis.frame
    side = "left" if frame.direction == 1 else "right"
    other = replace(other, basis=seen_from(other.basis, other.basis.frame.origin_um, side))

    def facts(rig: Rig) -> dict[str, object]:
        hardware, dac = rig.hardware, rig.hardware.dac
        return {
            "DAC": (dac.preset, dac.bits, dac.codes_per_volt, dac.zero_code),
            "wiring": [(c.number, c.electrodes, c.gain, c.offset_v) for c in hardware.channels],
            "filters or output stage": [(line.poles, line.zeros) for line in hardware.filters],
        }

    differing = [name for name, fact in facts(own).items() if fact != facts(other)[name]]
    tables = [
        each.within(min(own.basis.room_um, other.basis.room_um) / 2).table for each in (own, other)
    ]
    if not (differing or (tables[0].shape == tables[1].shape and _are_alike(*tables))):
        differing = ["trap, centre, background voltages or known fields"]
    if differing:
        message = f"it measured another lab: the {differing[0]} must be as in its request."
        raise DesignError("calibration", message)


def _are_alike(table: Floats, other: Floats) -> bool:
    """Tables of different lengths differ a little in their higher terms, so those are left out."""
    return np.allclose(table[..., _LOW_TERMS], other[..., _LOW_TERMS], 1e-7, 1e-7)


def _refitted(
    before: CalibrationSetup, state: State, rig: Rig
) -> tuple[CalibrationSetup, State, tuple[str, ...]]:
    """A calibration that failed or was cancelled, with as much of its log as a model explains.

    Its filters are taken from `rig`, which may say better which stages are in the vacuum. The
    remarks say what was left out.
    """
    hardware = before.rig.hardware
    pairs = zip(hardware.channels, rig.hardware.channels, strict=True)
    channels = tuple(replace(own, filter=other.filter) for own, other in pairs)
    layout = candidates.model_of(before, state.candidate).layout
    before = replace(before, rig=replace(before.rig, hardware=replace(hardware, channels=channels)))
    prior = candidates.model_of(before, state.candidate).laid_out(state.prior, layout)
    remarks: tuple[str, ...] = ()
    guess = state.posterior if len(state.posterior.mean) == len(prior.mean) else prior
    state, log = replace(state, prior=prior), state.log
    evidence = Round(before, replace(state, posterior=guess), silent).evidence
    if reason := evidence.saturation():  # The bursts between those trials have measured the lines.
        saturated = {each.id for each in evidence.saturated}
        log = tuple(each for each in log if each[0].id not in saturated)
        remarks = (f"The earlier calibration's saturated trials were left out. {reason}",)
    for kind, name in (
        ("play", "waveform trials"),
        ("hold", "static measurements"),
        ("probe", "probes"),
    ):
        step = Round(before, replace(state, posterior=guess, log=log), silent)
        try:
            with failing_on_lost_ions():
                step.fit()
            if not (reason := step.disagreement()):
                return before, step.state, remarks
        except CalibrationFailedError as error:
            reason = str(error)
        if len(kept := tuple(each for each in log if each[0].kind != kind)) < len(log):
            remarks = (*remarks, f"The earlier calibration's {name} were left out. {reason}")
        log, guess = kept, prior
    return before, replace(state, posterior=prior, trials=False), remarks


def _tolerating_jitter(setup: CalibrationSetup, state: State, progress: Progress) -> State:
    """With a more tolerant protocol if the field's jitter needs one, or else a refusal."""
    model = candidates.model_of(setup, state.candidate)
    prediction = predict(model, state.prior, state.candidate.program)
    is_hopeless = prediction.parts[FLOOR] + prediction.parts[JITTER] >= setup.request.target_quanta
    if found := more_tolerant(setup, prediction):
        (tolerance, remark), rig = found, model.measured(setup.rig, state.prior.mean)
        wide = with_tolerance(setup, tolerance)
        with nullcontext() if is_hopeless else suppress(DesignError):
            candidate = candidates.first_candidate(wide, rig, progress)
            model = candidates.model_of(wide, candidate)
            wider = predict(model, state.prior, candidate.program, False)
            if is_hopeless or is_better_in_the_field(wide, wider, prediction, 0.0):
                remarks = (*state.remarks, remark)
                return replace(state, candidate=candidate, tolerance=tolerance, remarks=remarks)
        return replace(state, is_most_tolerant=True, remarks=(*state.remarks, NOT_WIDENED))
    if is_hopeless:
        raise TargetMissedError(
            "method",
            f"the field's jitter alone leaves {prediction.parts[JITTER]:.2g} quanta with this "
            "protocol. Leave the method and the duration out, or ask for 'tolerant'.",
        )
    return state


def _noise_inputs(setup: CalibrationSetup) -> tuple[object, ...]:
    return setup.rig.heating_quanta_per_s, setup.options.precisions


def _design_inputs(setup: CalibrationSetup) -> tuple[object, ...]:
    hardware = setup.rig.hardware
    dac = replace(hardware.dac, event_spreading=False, dma_event_ns=None)
    limits = [(each.min_v, each.max_v, each.slew_v_per_us) for each in hardware.channels]
    return setup.request, ends_of(setup), setup.rig.rf, dac, limits


def _mirror(model: LabModel) -> np.ndarray:
    """The sign of each component when the axis is reversed."""
    signs = np.ones(model.size)
    for kind in model.space.kinds:
        by_part = signs[model.places[kind.name]].reshape(-1, *kind.shape(model.rig)[-1:])
        by_part[..., kind.odd_parts] = -1
    return signs
