"""What the commands share: where they work, and how they write."""

import os
import sys
from argparse import Namespace
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from tqdm import tqdm

from dxcore import Progress
from service.client import Client
from service.plots import MEDIA_TYPES
from service.problems import bad_field
from service.request.canonical import ID_LENGTH
from service.settings import default_data_dir


def backend_of(options: Namespace) -> Client:
    url = options.url or (None if options.data_dir else os.environ.get("DXWAVE_URL"))
    if url:
        return Client(url, retry_s=6)
    from service.cli.local import LocalClient  # imports the routes, which takes a while

    return LocalClient(options.data_dir or default_data_dir())


def write_whole(path: Path | None, content: bytes) -> None:
    """A file appears whole or not at all: half a waveform must never be played."""
    if path is None:
        sys.stdout.buffer.write(content)
    elif path.exists() and not path.is_file():  # a pipe or a device
        path.write_bytes(content)
    else:
        path = path.resolve()
        partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
        try:
            partial.write_bytes(content)
            partial.replace(path)
        except OSError as error:
            raise OSError(f"cannot write {path}: {error.strerror}") from None
        finally:
            partial.unlink(missing_ok=True)


@contextmanager
def progress_bar() -> Iterator[Progress]:
    layout = "{percentage:3.0f}% |{bar:20}| {elapsed} {desc}"
    interval = 0.1 if sys.stderr.isatty() else 2
    with tqdm(
        total=1, bar_format=layout, delay=1, leave=False, miniters=0, mininterval=interval
    ) as bar:

        def report(stage: str, fraction: float) -> None:
            bar.set_description_str(stage, refresh=False)
            bar.update(max(0.0, min(fraction, 1.0) - bar.n))

        yield report


def say(headline: str | None, warnings: Sequence[str]) -> None:
    for line in filter(None, [headline, *(f"warning: {warning}" for warning in warnings)]):
        print(line, file=sys.stderr)


def print_table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    # A label is a user's text, and must not reach the terminal as control characters.
    lines = [
        [cell if cell.isprintable() else repr(cell) for cell in row] for row in (headings, *rows)
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print(
            "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip()
        )


def reader_of(options: Namespace) -> Client:
    """The client of a command that only reads, which must not create a mistyped store."""
    if options.data_dir and not options.data_dir.is_dir():
        raise bad_field("--data-dir", f"there is no folder {options.data_dir}.")
    return backend_of(options)


def whole_id(listing: Callable[..., Iterable[dict[str, Any]]], given: str, kind: str) -> str:
    """Complete the beginning of an ID. An unknown one is returned as it is, and refused later."""
    given = given.strip()
    if not 0 < len(given) < ID_LENGTH:
        return given
    found = [entry["id"] for entry in islice(listing(id=given), 4)]
    if len(found) > 1:
        message = (
            f"several {kind}s begin with {given!r}, such as {', '.join(found)}. Give more of it."
        )
        raise bad_field("id", message)
    return found[0] if found else given


def stored_waveform(options: Namespace) -> tuple[Client, str]:
    """The client, and the whole ID of the waveform that the command names."""
    client = reader_of(options)
    return client, whole_id(client.waveforms, options.id, "waveform")


def target_word(summary: dict[str, Any]) -> str:
    return {True: "met", False: "MISSED", None: "unknown"}[summary.get("meets_target")]


def format_of(path: Path, formats: Collection[str] = MEDIA_TYPES, flag: str = "--output") -> str:
    """The file's suffix, which must be one of `formats`: by default, those of pictures."""
    format, (*others, last) = path.suffix.lower().lstrip("."), formats
    if format not in formats:
        raise bad_field(flag, f"name a .{', .'.join(others)} or .{last} file.")
    return format
