"""Refusals: what was asked cannot work, and the message says what to change."""

import math

LOST_QUANTA = 1e6  # An ion with this much energy is reported as lost.


class DesignError(ValueError):
    """A setting is invalid or physically impossible. `field` names the one to change."""

    def __init__(self, field: str, message: str) -> None:
        super().__init__(field, message)
        self.field = field
        self.message = message

    def add(self, *sentences: str) -> None:
        self.message = " ".join([self.message, *sentences])
        self.args = self.field, self.message

    def __str__(self) -> str:
        return f"{self.field}: {self.message}"


class TargetMissedError(DesignError):
    """A design exists but does not cool enough. `best_quanta` is what it leaves."""

    def __init__(self, field: str, message: str, best_quanta: float = math.inf) -> None:
        super().__init__(field, message)
        self.best_quanta = best_quanta


class OutOfRangeError(DesignError):
    """`numbers` are the value, the lowest that is allowed and the highest."""

    numbers: tuple[float, float, float]
    why: str

    def in_unit_of(self, field: str, factor: float) -> "OutOfRangeError":
        """The same refusal for a field that gives the value times `factor`."""
        value, low, high = (factor * number for number in self.numbers)
        return _out_of_range(field, value, low, high, self.why)


def outcome_in_words(quanta: float) -> str:
    return f"leaves {quanta:.3g} quanta" if quanta < LOST_QUANTA else "loses the ions"


def require_between(field: str, value: float, low: float, high: float, why: str = "") -> None:
    """Refuse a value outside [low, high], and NaN."""
    if not low <= value <= high:
        raise _out_of_range(field, value, low, high, why)


def _out_of_range(field: str, value: float, low: float, high: float, why: str) -> OutOfRangeError:
    message = f"{value:g} is out of range: use a value from {low:g} to {high:g}. {why}"
    error = OutOfRangeError(field, message.rstrip())
    error.numbers, error.why = (value, low, high), why
    return error
