"""The look that all plots share."""

import io
import warnings
from collections.abc import Callable

import matplotlib
from matplotlib.figure import Figure

HOT, COOLANT, MUTED = "#c2410c", "#1d4ed8", "#6b7280"
MICRO = "\N{MICRO SIGN}"
TIME = f"time ({MICRO}s)"
ALPHA, BETA, GAMMA = (
    "\N{GREEK SMALL LETTER ALPHA}",
    "\N{GREEK SMALL LETTER BETA}",
    "\N{GREEK SMALL LETTER GAMMA}",
)

_STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.linewidth": 1.4,
    "text.parse_math": False,  # names are users' text
    "axes.formatter.use_mathtext": False,
    "svg.hashsalt": "dxwave",
}


def render(draw: Callable[[Figure], None], size: tuple[float, float], format: str) -> bytes:
    """`size` is in inches."""
    buffer = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(size, layout="constrained")
        draw(figure)
        for axes in figure.axes:
            for axis in (axes.xaxis, axes.yaxis):
                if axis.get_scale() == "log":  # its usual labels are mathtext
                    axis.set_major_formatter("{x:g}")
                    axis.set_minor_formatter("")
        figure.savefig(
            buffer, format=format, dpi=130, metadata={"Date": None} if format == "svg" else {}
        )
    return buffer.getvalue()
