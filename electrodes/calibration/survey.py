"""The rounds before the waveform is tried.

1. Probes and static measurements come first. They move inward as the wells become known.
   With a laser, a trial of cold ions then measures that.
2. While the lines are too uncertain for the waveform to be tried, bursts measure them.
3. The candidate waveform is then designed anew, for the lab as it has been found.

Trials of a waveform that tolerates a field hardly see that field drift. So a static measurement is
repeated among them, which follows it.
"""

from dataclasses import replace

import numpy as np

from dxcore.units import Floats
from electrodes.calibration.candidates import UNWATCHED_DRIFT
from electrodes.calibration.drift import rates_by_unit
from electrodes.calibration.line_design import choose_bursts, choose_bursts_at_the_swap
from electrodes.calibration.prediction import slopes_with
from electrodes.calibration.probes import Probe, probe_of, unprobed_channels
from electrodes.calibration.rounds import Round, Trials
from electrodes.calibration.static_design import choose_statics
from electrodes.calibration.statics import Hold, StaticMeasurement
from electrodes.calibration.trials import HEAT, Play, observe_trial
from electrodes.errors.ensembles import STRAY_FIELD
from electrodes.hardware.programs import Program
from electrodes.voltages.sampling import MappedProtocol

# These were tuned on simulated labs with an AWG, with a Fastino and with a stage in the vacuum.
STATICS_PER_ROUND, _BURSTS_PER_ROUND = 6, 8
STATICS_ENOUGH = 3.0  # Trials remove this uncertainty, in targets, in passing.
_RETURNING_ENOUGH = 0.1  # Codes that were calibrated before need no such trials, so this applies.
_CAUTION = 1.5  # The ions must stay under so much more error at first, and after each loss.


def asks_more(now: Round) -> bool:
    """Whether it has asked for probes, static measurements or bursts."""
    state, model = now.state, now.model
    if state.trials:  # The laser's check may have been withdrawn since.
        return now.ask_for_laser_check(state.candidate.program, state.candidate.positions_um)
    now.progress("choosing static measurements", 0.3)
    # Linearise about the prior mean, for which the candidate waveform was designed.
    lab, mapped = model.at(state.prior.mean), now.mapped()
    observed = observe_trial(lab, state.candidate.program, model.goal.initial_quanta)
    slopes = observed.slopes()[:HEAT]
    uncertainty = np.sum((slopes @ state.posterior.root) ** 2)
    now.record_prediction(observed.values[HEAT] + uncertainty)
    wanted, enough = slopes, STATICS_ENOUGH * now.target
    if state.inherited and not state.log and (field := now.tolerated_field):
        known = model, state.prior, state.candidate.program
        wanted = np.vstack([slopes_with(*known, {STRAY_FIELD: way * field}) for way in (-1, 1)])
        enough = _RETURNING_ENOUGH * now.target
    holds = [] if now.made(Play) else statics(now, mapped, wanted, enough)
    now.update(experiments=(*_probes(now), *holds))
    if now.state.experiments or now.ask_for_laser_check(mapped.program, mapped.positions_um):
        return True
    needed = bursts(now, mapped.program, slopes) if uncertainty > now.most_uncertainty else []
    if now.ask(needed, mapped.positions_um):
        return True
    if not state.inherited:
        now.redesign()
    return False


def _probes(now: Round) -> list[Probe]:
    """At the start every unknown line, and again any with an unusable or dropped trace."""
    hardware, asked = now.model.rig.hardware, [each.id for each, _ in now.state.log]
    if "probes" in now.setup.options.without:
        return []
    first = [probe_of(hardware, n) for n in unprobed_channels(now.model, now.state.prior)]
    first = [each for each in first if not asked or each.id in now.state.dropped]
    unusable = [each for each, _ in now.state.log if each.id in now.data.unusable]
    again = [replace(each, id=f"{each.id}-again") for each in unusable if isinstance(each, Probe)]
    return [each for each in (*first, *again) if each.id not in asked]


def statics(now: Round, mapped: MappedProtocol, slopes: Floats, enough: float) -> list[Hold]:
    """Until they leave `enough` quanta of uncertainty."""
    losses, made = sum(result.lost for _, result in now.state.log), now.made(Hold)
    return choose_statics(
        now.model,
        now.state.posterior,
        mapped,
        slopes,
        first=now.next_number(Hold),
        most=min(STATICS_PER_ROUND, now.left, now.setup.options.max_measurements // 2 - made),
        enough=enough,
        caution=_CAUTION ** min(3, losses + (not now.state.log)),
        random=now.random,
    )


def field_check(now: Round) -> list[Hold]:
    """The static measurement that shows the field best, again, if the field may have drifted."""
    made = [e for e in now.data.measurements if isinstance(e, StaticMeasurement)]
    made = [each for each in made if each.id not in now.state.outliers]
    if not (made and now.tolerated_field and now.left > len(now.state.experiments)):
        return []
    rate = rates_by_unit(now.model.space.kinds, now.state.drift)["V/m"].root_mean_square
    if rate * np.sqrt(-max(each.minute for each in made)) < UNWATCHED_DRIFT * now.tolerated_field:
        return []
    observed = StaticMeasurement.observe(now.model.at(now.state.posterior.mean), made)
    field = now.model.places[STRAY_FIELD].start
    signals = [
        np.linalg.norm(np.nan_to_num(seen.slopes()[:, field]) / each.rms[each.slots])
        for each, seen in zip(made, observed, strict=True)
    ]
    best = next(each for each, _ in now.state.log if each.id == made[np.argmax(signals)].id)
    assert isinstance(best, Hold)
    return [replace(best, id=f"hold-{now.next_number(Hold)}", expected=None)]


def bursts(now: Round, program: Program, slopes: Floats, needed: bool = False) -> Trials:
    if now.has_stalled(0.0):
        return []
    now.progress("choosing bursts", 0.4)
    first, most = program.codes[0].astype(float), min(_BURSTS_PER_ROUND, now.left)
    known, found = (now.model, now.state.posterior), []
    if now.setup.zones:
        found = choose_bursts_at_the_swap(*known, now.mapped(), slopes, most, needed)
    return [(each, 0.0) for each in found or choose_bursts(*known, first, slopes, most, needed)]
