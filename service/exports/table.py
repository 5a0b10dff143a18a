"""CSV with one row for each sample: the time, every electrode's volts, then its codes."""

import csv
import io

from service.exports.common import ExportOptions, provenance, spreadsheet_text
from service.schemas.document import WaveformDocument


def write(document: WaveformDocument, options: ExportOptions) -> bytes:
    samples, out = document.samples, io.StringIO()
    if options.comments:
        facts = provenance(document) | {"channels": " ".join(map(str, samples.channels))}
        facts |= {f"held_code_of_channel_{held.channel}": str(held.code) for held in samples.held}
        out.writelines(f"# {key}={value}\r\n" for key, value in facts.items())
    writer = csv.writer(out)
    names = [spreadsheet_text(name) for name in samples.electrodes]
    writer.writerow(["time_ns", *(f"{n}_v" for n in names), *(f"{n}_code" for n in names)])
    for index, (volts, codes) in enumerate(zip(samples.volts, samples.codes, strict=True)):
        writer.writerow([index * samples.period_ns, *volts, *codes])
    return out.getvalue().encode()
