"""The settings that a search may choose from, and what to say of its choice."""

import contextlib
import math

from dxcore import Constraints, CoolingRequest, DesignError
from dxcore.branch import rough_swap_time_us
from dxcore.constraints import INNER_DISTANCES_DC
from electrodes.rig import Rig

# Each step slows the swap by 7%, and the last is about 2500 times weaker than the first.
_BETA_STEP, _BETA_STEPS = 0.8, 36
_STRONGER = 2  # steps: the default is about half of what the electrodes can make
_LEEWAY = 1.3  # of a given duration: the rough one is no better than that
_PAPER_CYCLES = 6.3  # the paper's shortest swap: the ions need that long to come and go
_FEWEST_SAMPLES = 7  # fewer cannot even bring the ions together and part them


def settings(
    request: CoolingRequest, defaults: Constraints, rig: Rig, shortest_share: float
) -> list[Constraints]:
    """The defaults, then weaker wells, wider ones and a coarser grid of both, the quickest first.

    Only what the request leaves open is changed. Against noise and heating, stronger wells come
    first: they are quicker, and further from the filter's passband.
    """
    steps = range(-_STRONGER * rig.counts_noise(request.coolant_quanta), _BETA_STEPS)
    betas = [defaults.beta_max_n_per_m3 * _BETA_STEP**step for step in steps if step]
    betas = [float(f"{beta:.2g}") for beta in betas] if request.beta_is_free else []
    weaker = [beta for beta in betas if beta < defaults.beta_max_n_per_m3]
    inners = INNER_DISTANCES_DC if request.inner_is_free else ()
    pairs: list[tuple[float, ...]] = [(beta,) for beta in betas]
    pairs += [(defaults.beta_max_n_per_m3, inner) for inner in inners]
    pairs += [(beta, inner) for inner in inners[2:7:2] for beta in weaker[2::3]]
    others = []
    for pair in pairs:
        with contextlib.suppress(DesignError):
            others.append(request.constraints(*pair))
    shortest, longest = (
        _FEWEST_SAMPLES * rig.hardware.period_us,
        _LEEWAY / shortest_share * (request.duration_us or math.inf),
    )
    fitting = (each for each in others if shortest <= rough_duration_us(each) < longest)
    return [defaults, *sorted(fitting, key=rough_duration_us)]


def rough_duration_us(constraints: Constraints) -> float:
    return max(rough_swap_time_us(constraints), _PAPER_CYCLES / constraints.axial_frequency_mhz)


def remarks_on(chosen: Constraints, defaults: Constraints) -> list[str]:
    """Say where the search chose something other than the default."""
    found = []
    if chosen.beta_max_n_per_m3 != defaults.beta_max_n_per_m3 and not chosen.held_frequency_mhz:
        found.append(
            "The default beta_max does not meet the target here, so "
            f"{chosen.beta_max_n_per_m3:g} N/m^3 was chosen."
        )
    if chosen.outer_distance_dc < defaults.outer_distance_dc and not math.isclose(
        chosen.outer_distance_um, defaults.outer_distance_um
    ):
        found.append(
            "The trap has no room for the default outer distance, so "
            f"{chosen.outer_distance_dc:g} d_c was chosen."
        )
    if chosen.beta_share != defaults.beta_share:
        found.append(
            f"To forgive errors of the voltages, {chosen.beta_share:.1%} of beta_max was chosen, "
            f"with the ions {chosen.inner_distance_dc:.4g} d_c apart."
        )
    elif chosen.inner_distance_dc != defaults.inner_distance_dc and not math.isclose(
        chosen.inner_distance_um, defaults.inner_distance_um
    ):
        found.append(
            "The default inner distance does not meet the target here, so "
            f"{chosen.inner_distance_dc:g} d_c was chosen."
        )
    return found
