"""A stored waveform in the formats that control systems load. A format is one row of `FORMATS`."""

from collections.abc import Callable
from dataclasses import dataclass

from dxcore import Progress
from service.exports import arrays, dwc, fastino, ioncontrol, splines
from service.exports.common import ExportOptions, Playable, outcome_headers
from service.problems import refuse
from service.schemas.document import WaveformDocument, WaveformHead


@dataclass(frozen=True)
class Format:
    """`write` is None for the stored document itself. `preset` is the only DAC that it fits."""

    name: str
    media_type: str
    suffix: str
    write: Callable[[Playable, ExportOptions], bytes] | None
    preset: str | None = None
    headers: Callable[[Playable], dict[str, str]] | None = None


FORMATS = {
    each.name: each
    for each in (
        Format("json", "application/json", ".json", None),
        Format("csv", "text/csv", ".csv", arrays.write_csv),
        Format("npz", "application/x-npz", ".npz", arrays.write_npz),
        Format("hdf5", "application/x-hdf5", ".h5", arrays.write_hdf5),
        Format(
            "raw", "application/octet-stream", ".bin", arrays.write_raw, headers=arrays.raw_headers
        ),
        Format(
            "fastino",
            "application/vnd.dxwave.fastino+json",
            ".fastino.json",
            fastino.write,
            "fastino",
        ),
        Format("ioncontrol", "application/zip", ".zip", ioncontrol.write, "ioncontrol"),
        Format("dwc", "application/vnd.dxwave.dwc+json", ".dwc.json", dwc.write, "death"),
        *(
            Format(name, f"application/vnd.dxwave.{name}+json", f".{name}.json", write, name)
            for name, write in (("shuttler", splines.write_shuttler), ("pdq", splines.write_pdq))
        ),
    )
}


@dataclass(frozen=True)
class Export:
    content: bytes
    headers: dict[str, str]


def formats_for(preset: str) -> list[str]:
    return [each.name for each in FORMATS.values() if each.preset in (None, preset)]


def find_format(name: str) -> Format:
    found = FORMATS.get(name.lower().removesuffix(".json"))
    if found is None:
        raise refuse(406, f"There is no format {name[:40]!r}. {offered()}")
    return found


def offered() -> str:
    return f"The formats are {', '.join(f'{f.name} ({f.media_type})' for f in FORMATS.values())}."


def export(
    stored: bytes, name: str, options: ExportOptions, progress: Progress | None = None
) -> Export:
    """A stored document in a format that fits its DAC."""
    chosen = find_format(name)
    if chosen.write is None:
        return Export(stored, outcome_headers(WaveformHead.of(stored)))
    return export_document(WaveformDocument.model_validate_json(stored), chosen, options)


def export_document(document: Playable, chosen: Format, options: ExportOptions) -> Export:
    if chosen.write is None:
        return Export(document.model_dump_json().encode(), outcome_headers(document))
    preset = document.request.dac.preset
    if chosen.preset not in (None, preset):
        raise refuse(
            406,
            f"The format {chosen.name} needs a waveform made with dac.preset {chosen.preset!r}, "
            f"and this one was made for {preset!r}. Rounding or resampling it again would undo "
            f"the cooling, so request a new one. It fits {', '.join(formats_for(preset))}.",
        )
    headers = outcome_headers(document) | (chosen.headers(document) if chosen.headers else {})
    return Export(chosen.write(document, options), headers)
