"""A set of errors as one vector, and derivatives with respect to it."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dxcore.units import Floats
from electrodes.conditions import Conditions
from electrodes.errors.kinds import ErrorKind, Errors, conditions_with, kind_named
from electrodes.rig import Rig

Change = Callable[[Conditions], Floats]
"""What nearby conditions do to some rows, as [column, row]: each channel's share, then the rest."""

_NUDGE = 1e-3  # of the typical size: linear to about 1e-5, and far above rounding
_FURTHEST = math.log(20)  # A fit's wild step is held within this factor, where filters still exist.


class ErrorSpace:
    """The sizes of some `kinds`, one after the other, each flattened.

    A fraction f is held as log(1 + f). Adding two vectors is then applying one after the other.
    """

    def __init__(self, rig: Rig, kinds: Sequence[ErrorKind]) -> None:
        self.rig, self.kinds = rig, list(kinds)
        ends = np.cumsum([0, *(math.prod(kind.shape(rig)) for kind in kinds)]).tolist()
        self.places = {k.name: slice(*ends[n : n + 2]) for n, k in enumerate(self.kinds)}
        self.size = ends[-1]

    def vector(self, errors: Errors) -> Floats:
        """A single size stands for all of its kind, and a kind that is left out is zero."""
        vector = np.zeros(self.size)
        for name, size in errors.items():
            vector[self.places[name]] = np.ravel(size if kind_named(name).unit else np.log1p(size))
        return vector

    def errors(self, vector: Floats) -> dict[str, Floats]:
        parts = ((k, vector[self.places[k.name]].reshape(k.shape(self.rig))) for k in self.kinds)
        return {
            kind.name: part if kind.unit else np.expm1(np.clip(part, -_FURTHEST, _FURTHEST))
            for kind, part in parts
        }

    def conditions(self, vector: Floats) -> Conditions:
        return conditions_with(self.rig, self.errors(vector))

    def about(self, at: Conditions) -> Callable[[Change], Floats]:
        """Gives derivatives [row, component] from any `Change` about these conditions."""
        nudges = list(self._nudges(at))

        def derivatives(change: Change) -> Floats:
            columns: list[Floats] = [np.empty(0)] * self.size
            for kind, components, size, nudged in nudges:
                shares = change(nudged) / size
                each = shares[:-1] if kind.per_channel else [shares.sum(axis=0)]
                for component, share in zip(components, each, strict=True):
                    columns[component] = share
            return np.stack(columns, axis=-1)

        return derivatives

    def _nudges(self, at: Conditions) -> Iterator[tuple[ErrorKind, range, float, Conditions]]:
        """All channels are nudged at once, since each one's share of the change is known."""
        for kind in self.kinds:
            place, size = self.places[kind.name], _NUDGE * kind.typical
            parts = kind.parts(self.rig) if kind.parts else 1
            for part in range(parts):
                sizes = np.zeros(kind.shape(self.rig))
                sizes.reshape(-1, parts)[:, part] = size if kind.unit else math.expm1(size)
                nudged = conditions_with(self.rig, {kind.name: sizes}, at)
                yield kind, range(place.start + part, place.stop, parts), size, nudged
