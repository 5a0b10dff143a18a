"""Files that are uploaded as a form."""

import re
import shutil
from pathlib import Path

from fastapi import Request, UploadFile

from service.problems import bad_field
from service.store.database import storage_errors
from service.work.traps import Upload


async def only_fields(request: Request, *known: str) -> None:
    """Refuse a form with any other field."""
    if others := set(await request.form()) - set(known):
        message = f"there is no such field. This upload has {', '.join(known)}."
        raise bad_field(min(others)[:64], message)


def save_uploads(files: list[UploadFile], folder: Path) -> list[Upload]:
    """A file's own name is only ever a label; on the disk it is a number."""
    uploads = []
    for number, file in enumerate(files):
        with storage_errors(), (folder / str(number)).open("wb") as target:
            shutil.copyfileobj(file.file, target)
        uploads.append(
            (re.split(r"[/\\]", file.filename or "file")[-1][:200], folder / str(number))
        )
    return uploads
