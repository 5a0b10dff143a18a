"""Plots of what is stored. Matplotlib is imported only by the process that draws."""

from pathlib import Path
from typing import Literal

from dxcore import Progress
from electrodes import read_layout
from service.request.translation import import_options, refusals
from service.schemas.calibration import CalibrationDocument
from service.schemas.document import WaveformDocument
from service.schemas.equipment import TrapOptions
from service.schemas.sweep import SweepDocument
from service.work.traps import Trap, Upload

Kind = Literal["all", "voltages", "controls", "paths", "energy", "stray_field", "layout", "budget"]
ImageFormat = Literal["png", "svg"]
Quantity = Literal[
    "hot_quanta",
    "expected_hot_quanta",
    "ideal_hot_quanta",
    "hot_radial_quanta",
    "coolant_quanta",
    "duration_us",
    "protocol_duration_us",
    "motional_cycles",
    "axial_frequency_mhz",
    "peak_v",
]

MEDIA_TYPES = {"png": "image/png", "svg": "image/svg+xml"}


def plot_waveform(stored: bytes, trap: Trap, kind: str, format: str, progress: Progress) -> bytes:
    from service.plots.waveform import draw

    return draw(WaveformDocument.model_validate_json(stored), trap, kind, format)


def plot_trap(trap: Trap, format: str, progress: Progress) -> bytes:
    from service.plots.chip import draw_trap

    return draw_trap(trap, format)


def plot_files(
    files: list[Upload], options: TrapOptions, scratch: Path, format: str, progress: Progress
) -> bytes:
    """A chip that has not been imported, and whose rf may not be known."""
    from service.plots.chip import draw_layout

    with refusals(prefix=""):
        return draw_layout(read_layout(files, import_options(options), scratch), format)


def plot_sweep(sweep: SweepDocument, quantity: str, format: str, progress: Progress) -> bytes:
    from service.plots.sweep import draw

    return draw(sweep, quantity, format)


def plot_calibration(calibration: CalibrationDocument, format: str, progress: Progress) -> bytes:
    from service.plots.calibration import draw

    return draw(calibration, format)
