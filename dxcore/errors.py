"""Refusals: what was asked cannot work, and the message says what to change."""

import math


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


def require_between(field: str, value: float, low: float, high: float, why: str = "") -> None:
    """Refuse a value outside [low, high], and NaN."""
    if not low <= value <= high:
        reason = f" {why}" if why else ""
        raise DesignError(
            field, f"{value:g} is out of range: use a value from {low:g} to {high:g}.{reason}"
        )
