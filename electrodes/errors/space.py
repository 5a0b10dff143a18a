"""A set of errors as one vector, and derivatives with respect to it."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from dxcore.units import Floats
from electrodes.conditions import Conditions
from electrodes.errors.actions import InTable
from electrodes.errors.kinds import ErrorKind, Errors, conditions_with, kind_named
from electrodes.rig import Rig

Change = Callable[[Conditions], Floats]
"""What nearby conditions do to some rows, as [column, row]: each channel's share, then the rest."""

OfPatterns = Callable[[slice, Floats], Floats]
"""What the patterns of an `InTable` error do to those rows, as [column, part, row]."""

_NUDGE = 1e-3  # This share of the typical size is linear to about 1e-5, and far above rounding.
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

    def about(self, at: Conditions) -> "Derivatives":
        return Derivatives(self, at)


class Derivatives:
    """Takes derivatives by all errors of a `space`, about the conditions `at`."""

    def __init__(self, space: ErrorSpace, at: Conditions) -> None:
        self.space, self.at = space, at
        self._nudged: dict[str, list[Conditions]] = {}

    def __call__(self, change: Change, of_patterns: OfPatterns | None = None) -> Floats:
        """[row, component]. `of_patterns` is a quicker way to those of errors in the table."""
        rig, blocks = self.space.rig, []
        for kind in self.space.kinds:
            if of_patterns and isinstance(act := kind.act, InTable):
                shares = of_patterns(act.columns, act.patterns(rig))
                shares = shares * np.reshape(act.scales(rig), (-1, 1, 1))
            else:
                shares = np.stack([change(each) for each in self._nudges(kind)], axis=1)
                shares = (shares[:-1] if kind.per_channel else shares) / (_NUDGE * kind.typical)
            blocks.append(
                shares.reshape(-1, shares.shape[2]) if kind.per_channel else shares.sum(0)
            )
        return np.concatenate(blocks).T

    def _nudges(self, kind: ErrorKind) -> list[Conditions]:
        """One for each part, on all channels at once, since each one's share is known."""
        if kind.name not in self._nudged:
            rig, size = self.space.rig, _NUDGE * kind.typical
            units = np.eye(kind.parts(rig)) if kind.parts else np.ones(1)
            sizes = units * (size if kind.unit else math.expm1(size))
            self._nudged[kind.name] = [
                kind.act(rig, self.at, np.broadcast_to(each, kind.shape(rig))) for each in sizes
            ]
        return self._nudged[kind.name]
