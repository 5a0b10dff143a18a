"""Search the whole trap for the place where its electrodes make the strongest quartic well."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import make_interp_spline

from dxcore import DesignError
from electrodes.importers.capability import capability
from electrodes.importers.tabulating import Site
from electrodes.trap.basis import Basis
from electrodes.trap.nearest import nearest_electrodes
from electrodes.voltages.mapping import quartic_strength

_AS_GOOD = 0.9
_CANDIDATES = 4
_MOST_IMPORTS = 2  # each takes as long as the import itself
_ROOM = 1.0  # feature sizes that the ions need each way
_MOST_PLACES = 20_000


@dataclass(frozen=True)
class Centre:
    """A position in the file's coordinates, and the beta_max that is reachable there."""

    position_um: float
    reach: float


def best_centre(site: Site, site_at: Callable[[float], Site]) -> tuple[Centre, Centre]:
    """The site's own centre, and the nearest that is about as good as any.

    Fourth derivatives along the whole axis show where to look, and only there is the reach found.
    """
    own, feature = site.origin_um[0], site.fields.feature_um
    found, imports = [Centre(own, _reach(site.basis))], 0
    for position in _promising(site):
        moved = replace(site.basis, x_um=site.basis.x_um - (position - own))
        if moved.room_um >= min(2 * feature, site.basis.room_um / 2):
            moved = replace(moved, driven=nearest_electrodes(moved, feature, site.basis.unfit))
        elif (imports := imports + 1) <= _MOST_IMPORTS:
            try:
                moved = site_at(position).basis
            except DesignError:  # there is no rf null
                continue
        else:
            continue
        found.append(Centre(position, _reach(moved)))
    good = [each for each in found if each.reach >= _AS_GOOD * max(c.reach for c in found)]
    return found[0], min(good, key=lambda each: abs(each.position_um - own))


def _reach(basis: Basis) -> float:
    found = capability(basis)
    return 0.0 if found.obstacle else found.reachable_beta_max_n_per_m3 or 0.0


def _promising(site: Site) -> list[float]:
    """The highest peaks of the quartic strength; of those that are about as high, the nearest."""
    from scipy.signal import find_peaks  # slow to import, and seldom needed

    (x, potentials), feature = site.fields.whole_axis(), site.fields.feature_um
    fit = [name not in site.basis.unfit for name in site.fields.names]
    margin = min(_ROOM * feature, np.ptp(x) / 4)
    step = 10.0 ** math.floor(math.log10(max(feature / 20, 10 * np.ptp(x) / _MOST_PLACES)))
    places = step * np.arange(math.ceil((x[0] + margin) / step), (x[-1] - margin) / step)
    if not any(fit) or len(places) < 3:
        return []
    spline = make_interp_spline(x, potentials[:, fit], k=7)
    strength = quartic_strength(np.array([spline(places, n) for n in range(1, 5)]), feature)
    peaks = find_peaks(strength, height=strength.max() / 2)[0]
    rank = np.minimum(strength[peaks], _AS_GOOD * strength[peaks].max(initial=0))
    order = np.lexsort((np.abs(places[peaks] - site.origin_um[0]), -rank))
    return places[peaks[order[:_CANDIDATES]]].round(9).tolist()
