"""Refuse text with too many numbers from its size and a sample, before any of it is parsed."""

import re
import zipfile
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from dxcore import DesignError
from electrodes.importers.contents import BadFileError, Extent, check_size
from electrodes.importers.options import MAX_VALUES
from electrodes.importers.readers import reader_of
from electrodes.importers.text import count_lines, line_end, spread_sample

_SAMPLED = 256  # one byte in so many
_LEAST_HEAD = 2**14
_UNSURE = 0.25  # of the limit: so near it, the lines are counted
_USUAL_PACKING = 0.5  # of digits, for a member that is stored as it is
_BLANK = re.compile(rb'\n[ \t,;|"\r]*(?=\n)')


def check_files(paths: Sequence[Path]) -> None:
    """From samples all over each file."""

    def total(counted: bool) -> float:
        return sum(_in_file(path, counted) for path in paths)

    if _may_exceed(path.stat().st_size for path in paths):
        estimate = total(counted=False)
        if abs(estimate / MAX_VALUES - 1) < _UNSURE:
            estimate = total(counted=True)
        check_total(estimate, "going by the files' size and a sample")


def check_members(name: str, archive: zipfile.ZipFile, members: Sequence[zipfile.ZipInfo]) -> None:
    """From the start of each member, which is all that can be had without unpacking it."""
    if not _may_exceed(member.file_size for member in members):
        return
    estimate = 0.0
    for member in members:
        with archive.open(member) as file:
            head = file.read(_head_bytes(member.file_size))
        # A start that packs far better than the whole, as a plane of zeros does, is no fair sample.
        whole = min(member.compress_size / max(member.file_size, 1), _USUAL_PACKING)
        if len(zlib.compress(head[: 2**16], 1)) > whole / 2 * len(head[: 2**16]):
            estimate += _numbers(head, _extent(head, member.file_size))
    check_total(estimate, f"going by the size and the start of the files in {name}")


def _may_exceed(sizes: Iterable[int]) -> bool:
    """A number takes two bytes or more, and a row may leave out two of its coordinates."""
    return sum(sizes) > MAX_VALUES


def check_total(numbers: float, how: str) -> None:
    try:
        check_size(round(numbers))
    except BadFileError as error:
        raise DesignError("files", f"{how}, {error}") from None


def _head_bytes(size: int) -> int:
    return max(size // _SAMPLED, _LEAST_HEAD)


def _in_file(path: Path, counted: bool) -> float:
    size = path.stat().st_size
    with path.open("rb") as file:
        head, sample = file.read(_head_bytes(size)), spread_sample(file, size // _SAMPLED)
        ends = count_lines(file, line_end(head)) if counted else None
    return _numbers(head, _extent(sample, size, ends))


def _extent(sample: bytes, size: int, line_ends: int | None = None) -> Extent:
    """Of a file of `size` bytes that is like the sample. Zero bytes are those of UTF-16."""
    scale, text = size / max(len(sample), 1), sample.replace(b"\0", b"")
    text = text.replace(line_end(text), b"\n")
    ends = text.count(b"\n")
    filled = 1 - len(_BLANK.findall(text)) / max(ends, 1)
    solid = np.frombuffer(text, np.uint8) > ord(" ")
    words = int(np.count_nonzero(solid[1:] & ~solid[:-1]))
    return Extent(filled * (scale * ends if line_ends is None else line_ends), scale * words)


def _numbers(head: bytes, extent: Extent) -> float:
    """0 for a form that states its size, and for a file whose reader will say what is wrong."""
    estimate = getattr(reader_of(head), "estimate", None)
    try:
        return estimate(head, extent) if estimate else 0.0
    except BadFileError:
        return 0.0
