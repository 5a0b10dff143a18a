"""From a mask's loose polygons and labels to electrodes."""

from collections import Counter

import numpy as np
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from electrodes.importers.contents import Layout, listed
from electrodes.importers.layouts.shapes import SLIVER_UM, Shape, rings_of

Label = tuple[str, tuple[float, float]]  # its text, and where it is

_MOST_NAMED = 8


def layout_of(parts: list[Shape], labels: list[Label]) -> Layout:
    """`parts` are in um. One with no label on it is named after its place among them.

    Parts that touch are one piece of metal. But if most do, the chip was drawn without its gaps.
    """
    tree, notes = shapely.STRtree(parts), []
    names, stray = dict[int, str](), []
    for text, place in labels:
        under = tree.query(shapely.Point(place), "dwithin", SLIVER_UM).tolist()
        if not under or names.setdefault(min(under, key=lambda n: parts[n].area), text) != text:
            stray.append(text)
    if stray:
        notes.append(f"These labels are on no polygon, or on a named one: {listed(stray)}.")

    touching = tree.query(parts, "dwithin", SLIVER_UM)
    links = coo_array((np.ones(touching.shape[1]), touching), shape=(len(parts),) * 2)
    pieces = connected_components(links, directed=False)[1].tolist()
    members: dict[int, list[int]] = {}
    for number, piece in enumerate(pieces):
        members.setdefault(piece, []).append(number)
    gapless, joined, apart = 2 * max(Counter(pieces).values()) > len(parts), [], []
    for group in (each for each in members.values() if len(each) > 1):
        own = {names[n] for n in group if n in names}
        spelled = "+".join(names.get(n, f"P{n}") for n in group[:_MOST_NAMED])
        if gapless or len(own) > 1:
            apart.append(spelled)
        else:
            names |= dict.fromkeys(group, own.pop() if own else f"P{group[0]}")
            joined.append(spelled)
    if joined:
        notes.append(f"Polygons that touch are one electrode: {listed(joined)}.")
    if apart and len(names) < len(parts):
        notes.append(
            "Polygons that touch were kept apart, as in a drawing without gaps. If some are one "
            "piece of metal, give them one label, or list them in wiring.joined."
        )
    electrodes: dict[str, list[Shape]] = {}
    for number, part in enumerate(parts):
        electrodes.setdefault(names.get(number, f"P{number}"), []).append(part)
    rings = {name: rings_of(shapely.union_all(each)) for name, each in electrodes.items()}
    return Layout({name: each for name, each in rings.items() if each}, notes=notes)
