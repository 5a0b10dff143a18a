"""Unpack uploaded zip files, within the limits."""

import re
import shutil
import zipfile
from collections.abc import Sequence
from itertools import compress
from pathlib import Path
from typing import TypeVar

from dxcore import DesignError
from electrodes.importers.merging import natural_order
from electrodes.importers.options import MAX_FILES, MAX_UNPACKED_BYTES
from electrodes.importers.sizes import check_members

T = TypeVar("T")
Named = tuple[str, Path]

_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\.[^./]|readme|licen[sc]e|thumbs\.db|desktop\.ini)", re.I)


def unpack(files: Sequence[Named], scratch: Path) -> list[Named]:
    """The files, with each zip replaced by its members. Members' names never become paths."""
    found: list[Named] = []
    room = MAX_UNPACKED_BYTES
    for name, path in files:
        with path.open("rb") as file:
            zipped = file.read(4) in (b"PK\x03\x04", b"PK\x05\x06")
        if not zipped:
            found.append((name, path))
            continue
        try:
            with zipfile.ZipFile(path) as archive:
                members = [member for member in archive.infolist() if not member.is_dir()]
                room -= sum(member.file_size for member in members)
                _check(name, members, room, len(found))
                inside = [member.filename for member in members]
                if "[Content_Types].xml" in inside or all(n.endswith(".npy") for n in inside):
                    found.append((name, path))
                    continue
                wanted = [member for member in members if not _CLUTTER.search(_inner(member))]
                wanted.sort(key=lambda member: natural_order(member.filename))
                read, _ = without_meshes([(_inner(member), member) for member in wanted])
                check_members(name, archive, [member for _, member in read])
                for member in wanted:
                    target = scratch / str(len(found))
                    with archive.open(member) as source, target.open("wb") as sink:
                        shutil.copyfileobj(source, sink)  # stops at the size that was checked
                    found.append((_inner(member), target))
        except (DesignError, MemoryError):
            raise
        except Exception as error:  # Each kind of compression has its own error for damaged data.
            # An error with a number is the system's, as for a full disk.
            if isinstance(error, OSError) and error.errno:
                raise
            raise DesignError(
                "files", f"{name}: the zip is truncated, corrupt or encrypted ({error!s:.100})."
            ) from None
    if not found:
        raise DesignError("files", "there is no file to read. Upload at least one.")
    return found


def _inner(member: zipfile.ZipInfo) -> str:
    return member.filename.replace("\\", "/")


def _check(name: str, members: list[zipfile.ZipInfo], room: int, before: int) -> None:
    if room < 0 or before + len(members) > MAX_FILES:
        raise DesignError(
            "files",
            f"{name} unpacks to {len(members)} files of {sum(m.file_size for m in members):.3g} "
            f"bytes. The limits are {MAX_FILES} files and {MAX_UNPACKED_BYTES:.3g} bytes in all. "
            "Export only a narrow box around the axis, and the electrodes near the centre.",
        )
    if any(member.header_offset < 0 for member in members):
        raise zipfile.BadZipFile("a member lies before the start")


def without_meshes(files: list[tuple[str, T]]) -> tuple[list[tuple[str, T]], list[str]]:
    """A folder of the bem package has meshes, plots and scripts too. The grids, and the rest."""
    names = [name.lower() for name, _ in files]
    is_grid = [name.endswith(".vtk") and not name.endswith("_mesh.vtk") for name in names]
    if not any(is_grid) or not any(name.endswith("_mesh.vtk") for name in names):
        return files, []
    others = [name for (name, _), kept in zip(files, is_grid, strict=True) if not kept]
    return list(compress(files, is_grid)), others
