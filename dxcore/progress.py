"""How long searches say where they are."""

from collections.abc import Callable

Progress = Callable[[str, float], None]
"""Called with the name of the current stage and the fraction of the work done, 0 to 1."""


def silent(stage: str, fraction: float) -> None:
    """Discard a progress report."""


def portion(progress: Progress, start: float, end: float) -> Progress:
    """Give a sub-task the part of the scale from `start` to `end`."""
    return lambda stage, fraction: progress(stage, start + (end - start) * fraction)
