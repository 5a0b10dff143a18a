"""Check a GDSII stream before gdstk sees it: that trusts every length, and recurses without end."""

import struct
from collections.abc import Iterator
from graphlib import CycleError, TopologicalSorter

from electrodes.importers.contents import BadFileError

MAX_POINTS = 1_000_000  # with every reference and array written out

_MOST_NESTING = 64
_UNITS, _ENDLIB, _BGNSTR, _STRNAME, _ENDSTR = range(3, 8)
_BOUNDARY, _PATH, _SREF, _AREF, _TEXT, _LAYER, _DATATYPE, _WIDTH, _XY, _ENDEL, _SNAME = range(8, 19)
_COLROW, _NODE, _STRING, _PROPATTR, _PROPVALUE, _BOX = 0x13, 0x15, 0x19, 0x2B, 0x2C, 0x2D

# For each kind of element: the records that it must have, and the fewest and most points.
_ELEMENTS = {
    _BOUNDARY: ({_LAYER, _XY}, 4, MAX_POINTS),
    _BOX: ({_LAYER, _XY}, 5, 5),
    _PATH: ({_LAYER, _XY}, 1, MAX_POINTS),
    _SREF: ({_SNAME, _XY}, 1, 1),
    _AREF: ({_SNAME, _COLROW, _XY}, 3, 3),
    _TEXT: ({_LAYER, _XY, _STRING}, 1, 1),
    _NODE: (set[int](), 0, MAX_POINTS),
}
# The data type and the bytes of each record that is read; 0 bytes stands for any number but none.
_FORMS = {
    _UNITS: (5, 16),
    **dict.fromkeys((_STRNAME, _SNAME, _PROPVALUE), (6, 0)),
    **dict.fromkeys((_LAYER, _DATATYPE, 0x16, 0x21, _PROPATTR, 0x2E), (2, 2)),
    **dict.fromkeys((_WIDTH, 0x30, 0x31), (3, 4)),
    **dict.fromkeys((0x17, 0x1A), (1, 2)),
    **dict.fromkeys((0x1B, 0x1C), (5, 8)),
    _XY: (3, 0),
    _COLROW: (2, 4),
}
_PROPERTIES = (_PROPATTR, _PROPVALUE)

_Element = dict[int, bytes]  # its records by kind, its own kind first


def checked(data: bytes) -> tuple[bytes, dict[str, int]]:
    """The stream with only its units, cells and elements, each whole and in order.

    With it comes each cell's count of points, were its references written out.
    """
    units, cells = b"", dict[bytes, list[_Element]]()
    cell: list[_Element] | None = None
    element: _Element = {}
    for at, kind, body in _records(data):
        if element and kind == _ENDEL and cell is not None:
            cell += [_whole(element, at)] * (_NODE not in element)
            element = {}
        elif element and kind > _ENDSTR and kind not in _ELEMENTS:
            known = kind in _FORMS and kind not in _PROPERTIES
            if known or kind == _STRING:
                element[kind] = element.get(kind, b"") * (kind == _XY) + body
        elif not element and cell is not None and kind in _ELEMENTS:
            element = {kind: b""}
        elif not element and cell is None and kind == _STRNAME and _name(body) not in cells:
            cell = cells[_name(body)] = []
        elif not element and cell is not None and kind == _ENDSTR:
            cell = None
        elif element or kind in (_STRNAME, _ENDSTR, _ENDEL, _XY, *_ELEMENTS):
            raise _corrupt(at)
        elif kind == _UNITS:
            units = body
    if not units or cell is not None:
        raise _corrupt(len(data))
    points = {_decoded(name): count for name, count in _points(cells).items()}
    stream = [(0, b"\2\x58"), (_UNITS, units)]
    for name, elements in cells.items():
        stream += [(_BGNSTR, b""), (_STRNAME, name + b"\0" * (len(name) % 2))]
        stream += [pair for each in elements for pair in _in_order(each)]
        stream.append((_ENDSTR, b""))
    return b"".join(_packed(kind, body) for kind, body in [*stream, (_ENDLIB, b"")]), points


def _records(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    at = 0
    while at + 4 <= len(data):
        size, kind, datatype = struct.unpack_from(">HBB", data, at)
        if kind == _ENDLIB:
            return
        wanted, length = _FORMS.get(kind, (datatype, size - 4))
        misfit = datatype != wanted or (kind in _FORMS and size - 4 != (length or size - 4 or -1))
        if size < 4 or size % 2 or misfit or (kind == _XY and size % 8 != 4):
            raise _corrupt(at)
        if at + size <= len(data):
            yield at, kind, data[at + 4 : at + size]
        at += size
    raise BadFileError("it has no end of its library. Is it truncated?")


def _whole(element: _Element, at: int) -> _Element:
    needed, fewest, most = _ELEMENTS[next(iter(element))]
    counts = struct.unpack(">2h", element.get(_COLROW, b"\0\1\0\1"))
    points = len(element.get(_XY, b"")) // 8
    misplaced = (_COLROW in element) != (_AREF in element) or (
        (_SNAME in element) != (_SNAME in needed)
    )
    if not needed <= set(element) or not fewest <= points <= most or min(counts) < 1 or misplaced:
        raise _corrupt(at)
    return element


def _in_order(element: _Element) -> list[tuple[int, bytes]]:
    """The points come after all that bears on them, in records that are short enough."""
    points, step = element[_XY], 8 * 8190
    return [
        *((kind, body) for kind, body in element.items() if kind != _XY),
        *((_XY, points[at : at + step]) for at in range(0, len(points), step)),
        (_ENDEL, b""),
    ]


def _points(cells: dict[bytes, list[_Element]]) -> dict[bytes, int]:
    uses = {n: {_name(e[_SNAME]) for e in cell if _SNAME in e} for n, cell in cells.items()}
    if missing := set().union(*uses.values()) - set(cells):
        lacked = min(missing).decode("latin-1")[:40]
        raise BadFileError(f"it refers to a cell {lacked!r} that it lacks. Export all its cells.")
    points, depth = dict[bytes, int](), dict[bytes, int]()
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError:
        raise BadFileError("a cell contains itself.") from None
    for name in order:
        depth[name] = 1 + max((depth[inner] for inner in uses[name]), default=0)
        points[name] = 1
        for element in cells[name]:
            columns, rows = struct.unpack(">2h", element.get(_COLROW, b"\0\1\0\1"))
            own = points[_name(element[_SNAME])] if _SNAME in element else len(element[_XY]) // 8
            points[name] += columns * rows * own
        if depth[name] > _MOST_NESTING:
            raise BadFileError(f"its cells nest deeper than {_MOST_NESTING}. Flatten the chip's.")
    return points


def _name(body: bytes) -> bytes:
    return body.split(b"\0")[0] or b"?"


def _packed(kind: int, body: bytes) -> bytes:
    if kind in (_SNAME, _STRING):
        body = _name(body) + b"\0" * (len(_name(body)) % 2)
    datatype = 6 if kind == _STRING else _FORMS.get(kind, (2 * bool(body), 0))[0]
    if datatype == 6 and not body.isascii():  # gdstk takes only UTF-8
        body = _decoded(body).encode()
        body += b"\0" * (len(body) % 2)
    return struct.pack(">HBB", 4 + len(body), kind, datatype) + body


def _decoded(text: bytes) -> str:
    if text.isascii():
        return text.decode()
    is_utf8 = text.decode("utf-8", "ignore").encode() == text
    return text.decode("utf-8" if is_utf8 else "latin-1").rstrip("\0")[:999]


def _corrupt(at: int) -> BadFileError:
    return BadFileError(f"it is corrupt: GDSII cannot have what stands at byte {at}.")
