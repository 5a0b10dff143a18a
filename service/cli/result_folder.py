"""Handing in the results that lie in a calibration's folder.

The folder remembers what it has handed in. So a file is read once, a value that is changed in it
replaces the earlier one, and a result that was replaced elsewhere is left alone.
"""

import hashlib
import json
import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from service.cli.console import say, write_whole
from service.client import Client, DxwaveError
from service.request.canonical import digest
from service.schemas.calibration import Measured
from service.sheets.reading import experiment_in
from service.sheets.scans import names_a_scan

Document = dict[str, Any]

_MEMORY = ".handed-in.json"
_SUFFIXES = (".json", ".csv", ".tsv", ".txt", ".dat", ".xlsx", ".xls", ".ods")
# These are the command's own files, those that editors and systems leave, and scans.
_NO_RESULTS = re.compile(
    r"(calibration|waveform|unconfirmed|(probe|hold|play)-\d+(-again)?)\.json|[.~].*|.*~"
    r"|thumbs\.db|desktop\.ini|.*\.h(df)?5",
    re.I,
)


def result_files(folder: Path) -> list[Path]:
    paths = folder.iterdir() if folder.is_dir() else ()
    return sorted(each for each in paths if each.is_file() and not _NO_RESULTS.fullmatch(each.name))


def is_meant_as_results(path: Path) -> bool:
    is_named_so = bool(experiment_in(path.name)) or path.name.lower().startswith("round")
    return is_named_so and path.suffix.lower() in _SUFFIXES


class ResultFolder:
    """`problems` names what could not be handed in."""

    def __init__(self, client: Client, folder: Path, column: int | None) -> None:
        self._client, self._folder, self._column = client, folder, column
        self.problems: list[str] = []
        self._hashes, self._contradicted = dict[Path, str](), set[str]()
        try:
            memory = json.loads((folder / _MEMORY).read_text())
            self._files, self._results = dict(memory["files"]), dict(memory["results"])
        except (OSError, ValueError, KeyError, TypeError):
            self._files, self._results = {}, {}

    def hand_in(self, calibration: Document) -> Document:
        """The open experiments go first, since a change to an earlier round would drop them."""
        found = dict[str, tuple[Path, Document]]()
        paths = sorted(result_files(self._folder), key=lambda each: each.suffix != ".json")
        read = [path for path in paths if self._collect(path, found)]
        if found.keys() - self._results.keys():
            self._leave_out_corrected(calibration["id"], found)
        still_open = {each["id"] for each in calibration["experiments"]}
        try:
            for id in sorted(
                found.keys() - self._contradicted, key=lambda e: (e not in still_open, e)
            ):
                calibration = self._send(calibration, *found[id])
            for path in read:
                if not any(path.name in each for each in self.problems):
                    self._files[path.name]["sha256"] = self._hashes[path]
        finally:
            memory = {"files": self._files, "results": self._results}
            write_whole(self._folder / _MEMORY, json.dumps(memory).encode())
        return calibration

    def _leave_out_corrected(self, id: str, found: dict[str, tuple[Path, Document]]) -> None:
        """The memory may have been lost, so the log says which results were taken back."""
        for line in self._client.log(id):
            if (experiment := line["experiment"]["id"]) in self._results or experiment not in found:
                continue
            path, result = found[experiment]
            earlier = [each["result"] for each in line["replaced"] if each["result"]]
            if earlier and Measured.model_validate(result) in map(Measured.model_validate, earlier):
                del found[experiment]
                self._results[experiment] = path.name, digest(result)
                why = f"{experiment} was replaced or withdrawn when it had these values"
                say(None, [f"{path.name}: {why}, so they were not handed in again."])

    def _collect(self, path: Path, found: dict[str, tuple[Path, Document]]) -> bool:
        """Add the file's new results, and say whether it had to be read.

        Beside an experiment's JSON form, another file with its ID is taken for the raw data.
        """
        own = experiment_in(path.name) or ""
        source = found[own][0].name if own in found else self._results.get(own, [""])[0]
        has_form = source.endswith(".json") and (self._folder / source).exists()
        if (has_form and path.suffix != ".json") or not self._has_changed(path):
            return False
        for result in self._read(path):
            id = result["experiment"]
            name, sent = self._results.get(id, (path.name, None))
            if id in found:
                name, sent = found[id][0].name, digest(found[id][1])
            if sent == digest(result):
                continue
            if name != path.name and (self._folder / name).exists():
                self.problems.append(f"{path.name}: {id} has another result in {name}. Keep one.")
                self._contradicted.add(id)
            else:
                found[id] = path, result
        return True

    def _has_changed(self, path: Path) -> bool:
        """A file keeps the zone of its first reading, and its column until another is named."""
        with path.open("rb") as file:
            self._hashes[path] = hashlib.file_digest(file, "sha256").hexdigest()
        if scans := [(e.name, e.stat().st_size, e.stat().st_mtime) for e in self._scans_for(path)]:
            self._hashes[path] = digest(self._hashes[path], scans)
        offset = time.localtime().tm_gmtoff // 60
        known = self._files.setdefault(path.name, {"offset": offset, "column": None})
        if self._column and (known["column"] or "sha256" not in known):
            if known["column"] != self._column:
                known.pop("sha256", None)
            known["column"] = self._column
        return bool(known.get("sha256") != self._hashes[path])

    def _scans_for(self, path: Path) -> list[Path]:
        """Those that it may name, if it is a spreadsheet."""
        is_sheet = path.suffix != ".json" and "probe" not in path.name.lower()
        return sorted(e for e in self._folder.iterdir() if is_sheet and names_a_scan(e.name))

    def _read(self, path: Path) -> Iterator[Document]:
        known, scans = self._files[path.name], self._scans_for(path)
        try:
            content = self._client.read_results(path, known["column"], known["offset"], scans)
        except DxwaveError as error:
            text = self._described(path, error)
            if is_meant_as_results(path):
                self.problems.append(text)
            else:
                say(None, [f"{text} It was left alone."])
            return
        say(None, [f"{path.name}: {each}" for each in content["warnings"]])
        for remark in content.get("remarks", ()):
            say(remark, [])
        self.problems += [f"{path.name}: {each}" for each in content["problems"]]
        present = {each["experiment"] for each in content["results"]}
        for id, (name, _) in list(self._results.items()):
            if name == path.name and id not in present and not content["problems"]:
                say(None, [f"{name} no longer has {id}, whose result stays. Use --withdraw {id}."])
                del self._results[id]
        yield from content["results"]

    def _send(self, calibration: Document, path: Path, result: Document) -> Document:
        id = result["experiment"]
        say(f"{'Replacing' if id in self._results else 'Handing in'} {id} from {path.name}", [])
        try:
            calibration = self._client.replace_result(calibration["id"], result)
            self._results[id] = path.name, digest(result)
        except DxwaveError as error:
            self.problems.append(self._described(path, error, id))
        return calibration

    def _described(self, path: Path, error: DxwaveError, *experiment: str) -> str:
        """Any error that is not the file's own ends the command."""
        if error.status not in (404, 413, 422):
            raise error
        return ": ".join([path.name, *experiment, str(error).removeprefix("file: ")])
