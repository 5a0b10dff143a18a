"""What every method has in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

from dxcore.branch import rough_swap_time_us
from dxcore.constraints import Constraints
from dxcore.errors import DesignError, TargetMissedError, outcome_in_words
from dxcore.progress import Progress, silent
from dxcore.protocol import Protocol
from dxcore.request import MAX_DURATION_US, Goal

Judged = tuple[Protocol, float]  # The number is the hot ion's final quanta.

_NEAR_MISSES = 2  # This many protocols that just miss the target are offered for refinement.
_MOST_CYCLES = 1500  # This bounds the integrator's work and memory.


@dataclass(frozen=True)
class Method(ABC):
    name: str
    goal: Goal

    def protocols(
        self, constraints: Constraints, progress: Progress = silent, slack: float = 1.0
    ) -> Iterator[Protocol]:
        """Yield protocols that meet the target, the preferred one first, designing each lazily.

        The first two that miss it by a factor within `slack` come too. Raises `TargetMissedError`
        at the end if none met it.
        """
        self._check_length(constraints)
        target, found, near = self.goal.target_quanta, list[Judged](), 0
        for protocol, quanta in self.candidates(constraints, progress):
            found.append((protocol, quanta))
            near += target <= quanta < slack * target
            if quanta < (slack if near <= _NEAR_MISSES else 1) * target:
                yield protocol
        if not (best := min(found, key=lambda each: each[1]))[1] < target:
            raise self._missed(*best)

    @abstractmethod
    def candidates(self, constraints: Constraints, progress: Progress) -> Iterator[Judged]:
        """At least one protocol, whether it cools or not."""

    def remedy(self, best: Protocol) -> tuple[str, str]:
        """The field to change when not even `best` meets the target, and how."""
        if self.goal.duration_us:
            return "duration_us", "Leave duration_us out to let the search choose it."
        return "target_quanta", "Raise the target, or change the inner distance or the method."

    def is_as_asked(self, protocol: Protocol, defaults: Constraints) -> bool:
        """Whether spelling the default constraints out and leaving them open give this result."""
        return protocol.constraints == defaults

    def remarks(self, protocol: Protocol) -> list[str]:
        """What a user should know of the method's own choices."""
        return []

    def judged(self, protocol: Protocol) -> Judged:
        return protocol, protocol.final_quanta(self.goal.initial_quanta)[0]

    def _check_length(self, constraints: Constraints) -> None:
        duration = self.goal.duration_us or rough_swap_time_us(constraints)
        cycles = duration * constraints.axial_frequency_mhz
        if duration > MAX_DURATION_US or cycles > _MOST_CYCLES:
            raise DesignError(
                "duration_us" if self.goal.duration_us else "inner_distance_dc",
                f"the protocol would take about {duration:.4g} us or {cycles:.4g} motional cycles, "
                f"above the limits of {MAX_DURATION_US:g} us and {_MOST_CYCLES} cycles. Use a "
                "shorter duration, a smaller inner distance or a larger beta_max.",
            )

    def _missed(self, best: Protocol, quanta: float) -> TargetMissedError:
        field, remedy = self.remedy(best)
        return TargetMissedError(
            field,
            f"the best {self.name} protocol, of {best.duration_us:.4g} us, "
            f"{outcome_in_words(quanta)} on the ideal potential, and the target is "
            f"{self.goal.target_quanta:g} of {self.goal.initial_quanta:g}. {remedy}",
            quanta,
        )
