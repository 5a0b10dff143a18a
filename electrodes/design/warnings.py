"""What a user should know about a waveform that meets its target."""

from dxcore.request import Goal
from electrodes.design.radial import RADIAL_DOUBT, worst_radial_quanta
from electrodes.errors.budget import ErrorBudget
from electrodes.motion.playback import Codes, Player
from electrodes.motion.verdict import Verdict
from electrodes.rig import DOUBTFUL_Q

_MEASURABLE_CUTOFF = 0.005


def warnings_about(
    player: Player, codes: Codes, verdict: Verdict, budget: ErrorBudget, goal: Goal
) -> list[str]:
    rig = player.rig
    found = [rig.hardware.dac.caution] if rig.hardware.dac.caution else []
    bare = [channel.name for channel in rig.hardware.channels if not channel.filter.poles]
    if bare:
        which = "" if len(bare) == len(rig.hardware.channels) else f" for {', '.join(bare)}"
        found.append(
            f"No filter was given{which}. Real lines have one, and a filter that is not "
            "compensated undoes the cooling: describe yours in `filter`."
        )
    cutoff = min(map(abs, budget.filter_cutoff or [1.0]))
    if cutoff < _MEASURABLE_CUTOFF:
        found.append(
            f"The filters' corners must be right within {100 * cutoff:.2g}%, which is closer than "
            "parts are made. Measure each line, or use the method 'tolerant' with a cutoff_error."
        )
    if rig.basis.axial_only:
        found.append(
            "This trap is known on its axis only, so the waveform was played in 1D. Transverse "
            "fields, radial confinement and the tilt of the axial mode were not checked, and on a "
            "surface trap they undo the cooling."
        )
    for species, q in dict(zip(rig.ions, rig.mathieu_q, strict=True)).items():
        if q > DOUBTFUL_Q:
            found.append(
                f"The Mathieu q of {species} is {q:.2f}. Above {DOUBTFUL_Q} the pseudopotential "
                "that the waveform was played in is doubtful; a lower rf amplitude makes it "
                "safer."
            )
    if verdict.coolant_quanta > 1.05 * goal.initial_quanta + goal.target_quanta:
        found.append(
            f"The coolant ends with {verdict.coolant_quanta:.3g} quanta, more than the "
            f"{goal.initial_quanta:g} that it took from the hot ion."
        )
    radial = worst_radial_quanta(player, codes, goal.initial_quanta)
    if radial > goal.target_quanta:
        found.append(
            "The DAC's steps drive the radial modes. With the radial frequency off by up to "
            f"{RADIAL_DOUBT:.1%}, the hot ion gains {radial:.2g} radial quanta; a slower filter "
            "would remove that."
        )
    return found
