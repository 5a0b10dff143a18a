"""Formats that fit any DAC: NumPy and HDF5 arrays, a CSV table, and raw integers."""

import csv
import io

import numpy as np

from service.exports.common import (
    ExportOptions,
    Playable,
    codes_by_output,
    meets_target,
    outputs_in_use,
    period_ns,
    provenance,
    spreadsheet_text,
    zipped,
)


def _arrays(document: Playable) -> dict[str, np.ndarray]:
    """An unknown `meets_target` is left out, since any value would test as true or as false."""
    samples, meets = document.samples, meets_target(document)
    return {
        "codes": np.array(samples.codes, np.int32).repeat(samples.repeat, axis=0),
        "volts": np.repeat(samples.volts, samples.repeat, axis=0),
        "channels": np.array(samples.channels, np.int32),
        "period_ns": np.array(period_ns(document)),
        **({} if meets is None else {"meets_target": np.array(meets)}),
        "dry_run": np.array(document.dry_run),
    }


def _rest(document: Playable) -> str:
    """The document without its arrays, as JSON."""
    return document.model_dump_json(exclude={"samples": {"codes", "volts"}})


def write_npz(document: Playable, options: ExportOptions) -> bytes:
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


def write_hdf5(document: Playable, options: ExportOptions) -> bytes:
    import h5py  # slow to import, and seldom needed

    buffer = io.BytesIO()
    texts = {"electrodes": document.samples.electrodes, "document": _rest(document)}
    with h5py.File(buffer, "w") as file:
        file.attrs.update(provenance(document) | {"period_ns": period_ns(document)})
        for name, value in _arrays(document).items():
            file.create_dataset(name, data=value, track_times=False)
        for name, text in texts.items():
            file.create_dataset(name, data=text, dtype=h5py.string_dtype(), track_times=False)
    return buffer.getvalue()


def write_csv(document: Playable, options: ExportOptions) -> bytes:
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
        for number in range(index * samples.repeat, (index + 1) * samples.repeat):
            writer.writerow([round(number * period_ns(document), 6), *volts, *codes])
    return out.getvalue().encode()


def _raw_type(document: Playable) -> str:
    wide = (document.request.dac.bits or 16) > 16
    return "<i4" if wide else "<u2" if document.samples.zero_code else "<i2"


def write_raw(document: Playable, options: ExportOptions) -> bytes:
    """Little-endian integers, interleaved: each sample holds outputs 0 to the highest in use."""
    outputs = range(outputs_in_use(document)[-1] + 1)
    return codes_by_output(document, outputs).astype(_raw_type(document)).tobytes()


def raw_headers(document: Playable) -> dict[str, str]:
    """Describe the raw bytes, which carry no header of their own."""
    count = len(document.samples.codes) * document.samples.repeat
    return {
        "X-Dxwave-Dtype": _raw_type(document),
        "X-Dxwave-Shape": f"{count},{outputs_in_use(document)[-1] + 1}",
        "X-Dxwave-Period-Ns": str(period_ns(document)),
    }
