"""`dxwave reproduce`: every numerical figure of the paper, and its numbers beside ours."""

from pathlib import Path

from threadpoolctl import threadpool_limits

from dxcore import Progress
from service.reproduction import swap, transport
from service.reproduction.common import as_markdown

_FIGURES = (
    ("figure2_one_parameter", transport.one_parameter),
    ("figure3_example", transport.example),
    ("figure4_robustness", transport.robustness),
    ("figure5_cooling", swap.cooling),
    ("figure6_phase_and_energy", swap.phase_and_energy),
    ("figure7_scaling", swap.scaling),
    ("figure8_resonance", swap.resonance),
    ("figure9_unequal_masses", swap.unequal_masses),
)


def reproduce_paper(folder: Path, progress: Progress) -> str:
    """Write the plots and `table.md` into a folder, and return that table."""
    folder.mkdir(parents=True, exist_ok=True)
    rows = transport.constants()
    with threadpool_limits(1):
        for number, (name, make) in enumerate(_FIGURES):
            progress(name.replace("_", " "), number / len(_FIGURES))
            image, found = make()
            (folder / f"{name}.png").write_bytes(image)
            rows += found
    table = as_markdown(rows)
    (folder / "table.md").write_text(table + "\n", encoding="utf-8")
    return table
