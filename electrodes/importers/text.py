"""Text as people's programs save it: any common encoding and line ending."""

import codecs
import io
from typing import BinaryIO

import numpy as np

_PLACES, _CHUNK = 64, 2**17
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str:
    """By the byte-order mark, else UTF-16's zero bytes, else UTF-8 or Windows' Western page."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for encoding, zeros in (("utf-16-le", head[1:400:2]), ("utf-16-be", head[0:400:2])):
        if zeros.count(0) > 0.8 * len(zeros) > 0:
            return encoding
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def decode_text(data: bytes) -> str:
    """A text file's content, in whichever common encoding it was saved."""
    return data.decode(encoding_of(data), "replace")


def as_utf8(data: bytes) -> bytes:
    return decode_text(data).encode()


def spread_sample(file: BinaryIO, length: int) -> bytes:
    """About so many bytes, from places all over the file."""
    size, parts = file.seek(0, io.SEEK_END), []
    for place in range(_PLACES):
        file.seek(size * place // _PLACES)
        parts.append(file.read(length // _PLACES + 1))
    return b"".join(parts)


def line_end(text: bytes) -> bytes:
    return b"\n" if b"\n" in text else b"\r"


def count_lines(file: BinaryIO, end: bytes) -> int:
    """Of the whole file, in bounded memory. The last line need not have its `end`."""
    file.seek(0)
    count, last = 0, end
    for last in iter(lambda: file.read(_CHUNK), b""):
        count += int(np.count_nonzero(np.frombuffer(last, np.uint8) == ord(end)))
    return count + (not last.rstrip(b"\0").endswith(end))
