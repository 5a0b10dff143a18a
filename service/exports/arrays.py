"""NumPy and HDF5 files with the same arrays, and the rest of the document as JSON."""

import io

import numpy as np

from service.exports.common import ExportOptions, provenance, zipped
from service.schemas.document import WaveformDocument


def _arrays(document: WaveformDocument) -> dict[str, np.ndarray]:
    samples = document.samples
    return {
        "codes": np.array(samples.codes, np.int32),
        "volts": np.array(samples.volts),
        "channels": np.array(samples.channels, np.int32),
        "period_ns": np.array(samples.period_ns),
        "meets_target": np.array(bool(document.summary.meets_target)),
    }


def _rest(document: WaveformDocument) -> str:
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
