"""A zip with the three files of Sandia's IonControl: voltages, map and shuttling graph.

Its reader silently makes 0 V of a blank line, an empty cell, a byte-order mark or a name that
differs from the map's, so none is ever written.
"""

from xml.etree import ElementTree

import numpy as np

from electrodes import DAC_PRESETS, MapRow, format_map, parse_map
from service.exports.common import (
    ExportOptions,
    Playable,
    codes_by_output,
    outputs_in_use,
    provenance,
    zipped,
)
from service.problems import refuse


def write(document: Playable, options: ExportOptions) -> bytes:
    samples, rows, device = document.samples, _map(document), DAC_PRESETS["ioncontrol"]
    codes = codes_by_output(document, range(len(rows)))
    # The driver truncates toward zero, so aim a quarter of a step beyond each code.
    volts = (codes + 0.25 * np.sign(codes)) / samples.codes_per_volt
    preamble = "".join(f"#{key}={value}\n" for key, value in provenance(document).items())
    lines = [
        "\t".join(row.name for row in rows),
        *("\t".join(f"{v:.7f}" for v in row) for row in volts),
    ]
    edge = {
        "startName": "hot",
        "stopName": "cooled",
        "startLine": 0,
        "stopLine": len(codes) - 1,
        "steps": 1,
        "idleCount": (samples.period_ns - device.shortest_period_ns) // device.period_step_ns,
        **dict.fromkeys(("direction", "wait", "startLength", "stopLength"), 0),
        **dict.fromkeys(("_startType", "_stopType"), ""),
    }
    root = ElementTree.Element("VoltageAdjust")
    graph = ElementTree.SubElement(root, "ShuttlingGraph")
    ElementTree.SubElement(graph, "ShuttleEdge", {key: str(value) for key, value in edge.items()})
    base = f"dxwave_{document.id}"
    return zipped(
        [
            (f"{base}.txt", (preamble + "\n".join(lines)).encode()),
            (f"{base}_map.txt", (preamble + format_map(rows).rstrip("\n")).encode()),
            (f"{base}_shuttling.xml", ElementTree.tostring(root, "utf-8", xml_declaration=True)),
        ]
    )


def _map(document: Playable) -> list[MapRow]:
    """The request's map file; or one without gaps, whose pins are not known and so are 0."""
    samples, text = document.samples, document.request.wiring.map_file
    names: dict[int, str] = {}
    held = [(each.electrode, each.channel) for each in samples.held]
    for name, channel in [*zip(samples.electrodes, samples.channels, strict=True), *held]:
        names[channel] = names.get(channel, "") + name
    made = [MapRow(names.get(n, f"NC{n}"), n, 0) for n in range(outputs_in_use(document)[-1] + 1)]
    rows, outputs = parse_map(text) if text else made, DAC_PRESETS["ioncontrol"].channel_count
    if len(rows) > outputs:
        raise refuse(406, f"The map has {len(rows)} outputs, and IonControl has {outputs}.")
    for row in rows:
        if not row.name.isascii() or "#" in row.name or "=" in row.name:
            raise refuse(406, f"IonControl cannot read the name {row.name!r}. Rename it.")
    return rows
