"""A set of errors as one vector, and derivatives with respect to it."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from dxcore.units import Floats
from electrodes.conditions import Conditions
from electrodes.errors.kinds import ErrorKind, Errors, conditions_with
from electrodes.rig import Rig

_NUDGE = 1e-3  # of the typical size: linear to about 1e-5, and far above rounding


class ErrorSpace:
    """The sizes of some `kinds`, one after the other, each flattened."""

    def __init__(self, rig: Rig, kinds: Sequence[ErrorKind]) -> None:
        self.rig, self.kinds = rig, list(kinds)
        ends = np.cumsum([0, *(math.prod(kind.shape(rig)) for kind in kinds)]).tolist()
        self.places = {k.name: slice(*ends[n : n + 2]) for n, k in enumerate(self.kinds)}
        self.size = ends[-1]

    def vector(self, errors: Errors) -> Floats:
        """A single size stands for all of its kind, and a kind that is left out is zero."""
        vector = np.zeros(self.size)
        for name, size in errors.items():
            vector[self.places[name]] = np.ravel(size)
        return vector

    def errors(self, vector: Floats) -> dict[str, Floats]:
        return {k.name: vector[self.places[k.name]].reshape(k.shape(self.rig)) for k in self.kinds}

    def conditions(self, vector: Floats) -> Conditions:
        return conditions_with(self.rig, self.errors(vector))

    def derivatives(self, at: Conditions, change: Callable[[Conditions], Floats]) -> Floats:
        """[row, component], from a `change` such as `Sensitivity.change` about `at`."""
        columns: list[Floats] = [np.empty(0)] * self.size
        for kind, components, size, nudged in self._nudges(at):
            shares = change(nudged) / size
            for component, share in zip(
                components, shares[:-1] if kind.per_channel else [shares.sum(axis=0)], strict=True
            ):
                columns[component] = share
        return np.stack(columns, axis=-1)

    def _nudges(self, at: Conditions) -> Iterator[tuple[ErrorKind, range, float, Conditions]]:
        """All channels are nudged at once, since each one's share of the change is known."""
        for kind in self.kinds:
            place, size = self.places[kind.name], _NUDGE * kind.typical
            parts = kind.parts(self.rig) if kind.parts else 1
            for part in range(parts):
                sizes = np.zeros(kind.shape(self.rig))
                sizes.reshape(-1, parts)[:, part] = size
                nudged = conditions_with(self.rig, {kind.name: sizes}, at)
                yield kind, range(place.start + part, place.stop, parts), size, nudged
