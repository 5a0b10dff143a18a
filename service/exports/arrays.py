"""Formats that fit any DAC: NumPy and HDF5 arrays, a CSV table, and raw integers."""

import csv
import io

import numpy as np

from service.exports.common import (
    ExportOptions,
    codes_by_output,
    outputs_in_use,
    provenance,
    spreadsheet_text,
    zipped,
)
from service.schemas.document import WaveformDocument


def _arrays(document: WaveformDocument) -> dict[str, np.ndarray]:
    """An unknown `meets_target` is left out, since any value would test as true or as false."""
    samples, meets_target = document.samples, document.summary.meets_target
    return {
        "codes": np.array(samples.codes, np.int32),
        "volts": np.array(samples.volts),
        "channels": np.array(samples.channels, np.int32),
        "period_ns": np.array(samples.period_ns),
        **({} if meets_target is None else {"meets_target": np.array(meets_target)}),
        "dry_run": np.array(document.dry_run),
    }


def _rest(document: WaveformDocument) -> str:
    """The document without its arrays, as JSON."""
    return document.model_dump_json(exclude={"samples": {"codes", "volts"}})


def write_npz(document: WaveformDocument, options: ExportOptions) -> bytes:
    texts = {
        "id": document.id,
        "electrodes": document.samples.electrodes,
        "document": _rest(document),
    }
    members = []
    for name, value in (_arrays(document) | texts).items():
        buffer = io.BytesIO()
        np.save(buffer, np.asarray(value), allow_pickle=False)
        members.append((f"{name}.npy", buffer.getvalue()))
    return zipped(members)


def write_hdf5(document: WaveformDocument, options: ExportOptions) -> bytes:
    import h5py  # slow to import, and seldom needed

    buffer = io.BytesIO()
    texts = {"electrodes": document.samples.electrodes, "document": _rest(document)}
    with h5py.File(buffer, "w") as file:
        file.attrs.update(provenance(document) | {"period_ns": document.samples.period_ns})
        for name, value in _arrays(document).items():
            file.create_dataset(name, data=value, track_times=False)
        for name, text in texts.items():
            file.create_dataset(name, data=text, dtype=h5py.string_dtype(), track_times=False)
    return buffer.getvalue()


def write_csv(document: WaveformDocument, options: ExportOptions) -> bytes:
    """One row for each sample: the time, every electrode's volts, then its codes."""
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


def _raw_type(document: WaveformDocument) -> str:
    wide = (document.request.dac.bits or 16) > 16
    return "<i4" if wide else "<u2" if document.samples.zero_code else "<i2"


def write_raw(document: WaveformDocument, options: ExportOptions) -> bytes:
    """Little-endian integers, interleaved: each sample holds outputs 0 to the highest in use."""
    outputs = range(outputs_in_use(document)[-1] + 1)
    return codes_by_output(document, outputs).astype(_raw_type(document)).tobytes()


def raw_headers(document: WaveformDocument) -> dict[str, str]:
    """Describe the raw bytes, which carry no header of their own."""
    return {
        "X-Dxwave-Dtype": _raw_type(document),
        "X-Dxwave-Shape": f"{len(document.samples.codes)},{outputs_in_use(document)[-1] + 1}",
        "X-Dxwave-Period-Ns": str(document.samples.period_ns),
    }
