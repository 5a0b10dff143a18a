"""Bare little-endian integers, interleaved: each sample holds outputs 0 to the highest in use."""

from service.exports.common import ExportOptions, codes_by_output, outputs_in_use
from service.schemas.document import WaveformDocument


def _type(document: WaveformDocument) -> str:
    wide = (document.request.dac.bits or 16) > 16
    return "<i4" if wide else "<u2" if document.samples.zero_code else "<i2"


def write(document: WaveformDocument, options: ExportOptions) -> bytes:
    outputs = range(outputs_in_use(document)[-1] + 1)
    return codes_by_output(document, outputs).astype(_type(document)).tobytes()


def headers(document: WaveformDocument) -> dict[str, str]:
    """What the bytes have no room for."""
    return {
        "X-Dxwave-Dtype": _type(document),
        "X-Dxwave-Shape": f"{len(document.samples.codes)},{outputs_in_use(document)[-1] + 1}",
        "X-Dxwave-Period-Ns": str(document.samples.period_ns),
    }
