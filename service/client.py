"""A client for dxwave in one file, which needs only the standard library of Python 3.8 or later.

Copy it next to your experiment; the service also serves it at /client.py.

    client = Client("http://127.0.0.1:8000")
    waveform = client.design({"dac": {"preset": "fastino"}})
    codes = client.get(waveform["id"])["samples"]["codes"]

Requests are identified by their content, so sending one twice is harmless. The client therefore
retries after a lost connection or a full queue.
"""

from __future__ import annotations

import gzip
import hashlib
import http.client
import json
import os
import time
import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from datetime import datetime
from email.message import Message
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

__all__ = ["Client", "DxwaveError", "check_export"]

_POLL_S = 1.0


class DxwaveError(Exception):
    """The service's own message. `status` is the HTTP status, or None if it did not answer.

    If a measurement could not be handed in, `unsent` has the arguments for `send_results`.
    """

    unsent: tuple[str, list[dict[str, Any]]] | None = None

    def __init__(self, message: str, status: int | None = None, problem: Any = None) -> None:
        super().__init__(message)
        self.status, self.problem = status, problem


class Client:
    """The service's routes as methods. Requests and documents are dictionaries, as in JSON.

    Args:
        url: Default: DXWAVE_URL, or else http://127.0.0.1:8000.
        api_key: Default: DXWAVE_API_KEY.
        retry_s: For how long a connection that fails is tried again.
        timeout_s: How long one answer may take.
    """

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        retry_s: float = 30.0,
        timeout_s: float = 630.0,
    ) -> None:
        self.url = (url or os.environ.get("DXWAVE_URL") or "http://127.0.0.1:8000").rstrip("/")
        self.api_key = api_key or os.environ.get("DXWAVE_API_KEY")
        self.retry_s, self.timeout_s = retry_s, timeout_s
        self._parts = urlsplit(self.url if "://" in self.url else f"http://{self.url}")

    def design(
        self,
        request: Mapping[str, Any] | None = None,
        progress: Callable[[str, float], None] | None = None,
    ) -> dict[str, Any]:
        """The waveform document of a request, however long it takes."""
        return _verified(self._finish("/v1/waveforms", request, progress))

    def protocol(
        self,
        request: Mapping[str, Any] | None = None,
        progress: Callable[[str, float], None] | None = None,
    ) -> dict[str, Any]:
        """The design on the ideal potential; `request` is a waveform request's `protocol`."""
        return self._finish("/v1/protocols", request, progress)

    def sweep(
        self,
        base: Mapping[str, Any],
        axes: Mapping[str, Iterable[Any]],
        progress: Callable[[str, float], None] | None = None,
    ) -> dict[str, Any]:
        """The finished sweep. Check each of its `points` for an `error`."""
        body = {"base": base, "axes": {name: list(values) for name, values in axes.items()}}
        return self._finish("/v1/sweeps", body, progress)

    def export_sweep(self, id: str, format: str, **options: Any) -> bytes:
        """A finished sweep as "json", "csv", or "zip" with each one in `waveform_format`."""
        return self._send("GET", _path("sweep", id), {"format": format, **options})

    def plot_sweep(self, id: str, quantity: str = "hot_quanta", format: str = "png") -> bytes:
        """A figure of the summary against the sweep's last axis."""
        query = {"quantity": quantity, "format": format}
        return self._send("GET", _path("sweep", id) + "/plot", query)

    def calibrate(
        self,
        request: Mapping[str, Any],
        measure: Callable[[dict[str, Any]], Mapping[str, Any] | None],
        progress: Callable[[dict[str, Any]], None] | None = None,
        **settings: Any,
    ) -> dict[str, Any]:
        """Calibrate against the ions, and return the finished calibration. Check its `status`.

        `measure` makes one experiment in the lab and returns what it measured, or None to skip it.
        `progress` is shown the calibration in each round. `settings` are such as `start_from`; the
        same `key` goes on with a calibration that was interrupted.
        """
        calibration = self.start_calibration(request, **settings)
        if calibration["error"] and calibration["error"]["status"] >= 500:  # try that round again
            calibration = self.send_results(calibration["id"], [])
        while calibration["status"] == "measuring":
            if progress:
                progress(calibration)
            electrodes = calibration["electrodes"]
            for experiment in (asked := calibration["experiments"]):
                result = measure({**experiment, "electrodes": electrodes}) or {}
                results = [{**result, "experiment": experiment["id"]}]
                try:
                    calibration = self.send_results(calibration["id"], results)
                except DxwaveError as error:
                    error.unsent = calibration["id"], results
                    raise
                if not any(each in calibration["experiments"] for each in asked):
                    break  # The round is over, or a result was replaced elsewhere meanwhile.
        return calibration

    def start_calibration(self, request: Mapping[str, Any], **settings: Any) -> dict[str, Any]:
        """A new calibration, with its first `experiments`. Answer them with `send_results`."""
        body = {"request": request, "key": uuid.uuid4().hex, **settings}
        return self.calibration(self._json("POST", "/v1/calibrations", {"wait": 0}, body)["id"])

    def calibration(self, id: str) -> dict[str, Any]:
        """As soon as it is no longer computing."""
        while True:
            found = self._json("GET", _path("calibration", id), {"wait": _POLL_S})
            if found["status"] != "computing":
                return found
            time.sleep(0 if found["progress"] else _POLL_S)  # the queue had no room for it

    def send_results(self, id: str, results: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
        """Hand in some measurements, and return the calibration as they leave it."""
        return self._advance("POST", id, "/results", {"results": list(results)})

    def replace_result(self, id: str, result: Mapping[str, Any]) -> dict[str, Any]:
        """Correct the result of its `experiment`, in any round. The calibration is refitted."""
        return self._advance("PUT", id, _result_path(result["experiment"]), result)

    def withdraw_result(self, id: str, experiment: str) -> dict[str, Any]:
        """Take a result back, in any round. The calibration is refitted."""
        return self._advance("DELETE", id, _result_path(experiment), None)

    def export_experiment(self, id: str, experiment: str, format: str, **options: Any) -> bytes:
        """A calibration's experiment as `export` gives a waveform. A static one also has `part`."""
        path = f"{_path('calibration', id)}/experiments/{quote(experiment, safe='')}"
        return self._send("GET", path, {"format": format, **options})

    def sheet(self, id: str, format: str = "xlsx") -> bytes:
        """A spreadsheet of the open experiments to fill in, as "xlsx" or "csv"."""
        return self._send("GET", _path("calibration", id) + "/sheet", {"format": format})

    def read_results(
        self,
        file: str | Path,
        column: int | None = None,
        utc_offset_minutes: int | None = None,
        scans: Iterable[str | Path] = (),
    ) -> dict[str, Any]:
        """The `results` in a spreadsheet, a JSON form or a probe's trace, and any `problems`.

        `column` picks one of several traces. The offset is that of times which name no zone.
        `scans` are result files of ARTIQ, which a spreadsheet's cells may name.
        """
        fields = {"column": column, "utc_offset_minutes": utc_offset_minutes}
        return json.loads(self._upload("/v1/result-files", fields, {"file": file, "scans": scans}))

    def read_scan(self, file: str | Path, **options: Any) -> dict[str, Any]:
        """A mode with its error bar, or counts, from the HDF5 file of an ARTIQ or ndscan run."""
        fields = {"options": _dumps(options)}
        return json.loads(self._upload("/v1/result-files/scan", fields, {"file": file}))

    def log(self, id: str) -> list[dict[str, Any]]:
        """Every experiment of a calibration, with its `result` and those that were `replaced`."""
        return self._json("GET", _path("calibration", id) + "/export")["log"]

    def rehearse(self, id: str) -> dict[str, Any]:
        """One round of a calibration that was started with `simulated`, in its simulated lab."""
        return self._advance("POST", id, "/rehearse", None)

    def cancel_calibration(self, id: str) -> dict[str, Any]:
        """End it as failed. Its measurements stay usable through `start_from`."""
        return self._json("POST", _path("calibration", id) + "/cancel")

    def calibrations(self, id: str | None = None) -> Iterator[dict[str, Any]]:
        """Every calibration, the newest first; or those whose ID begins with `id`."""
        return self._listing("/v1/calibrations", {"id": id})

    def get(self, id: str) -> dict[str, Any]:
        """A waveform's document, with its codes checked against their checksum."""
        return _verified(self._poll("/v1/waveforms", self._json("GET", _waveform(id)), None))

    def export(self, id: str, format: str, **options: Any) -> bytes:
        """A finished waveform in a format such as "csv", or "fastino" with `log2_width`."""
        return self._send("GET", _waveform(id), {"format": format, **options})

    def plot(self, id: str, kind: str = "all", format: str = "png") -> bytes:
        """A picture, as "png" or "svg", of one `kind` such as "voltages" or "budget"."""
        return self._send("GET", _waveform(id, "/plot"), {"kind": kind, "format": format})

    def simulate(self, id: str, **errors: Any) -> dict[str, Any]:
        """Play a waveform under errors such as `stray_field_v_per_m=0.2`."""
        return self._json("POST", _waveform(id, "/simulate"), body=errors)

    def annotate(
        self, id: str, labels: Iterable[str] | None = None, note: str | None = None
    ) -> dict[str, Any]:
        """Replace a waveform's labels or its note. None leaves one as it is."""
        listed = [labels] if isinstance(labels, str) else None if labels is None else list(labels)
        return self._json("PATCH", _waveform(id, "/notes"), body={"labels": listed, "note": note})

    def waveforms(self, **filters: Any) -> Iterator[dict[str, Any]]:
        """Every stored waveform, the newest first.

        Filter by `label`, `trap`, `species`, `since`, `until`, `method`, `dac`, `text`, or the
        beginning of an `id`.
        """
        return self._listing("/v1/waveforms", filters)

    def traps(self) -> list[dict[str, Any]]:
        """The built-in trap and every imported one."""
        return self._json("GET", "/v1/traps")["items"]

    def import_trap(
        self, name: str, files: Iterable[str | Path], options: Mapping[str, Any] | None = None
    ) -> dict[str, Any]:
        """Upload basis files, without holding them in memory."""
        fields = {"name": name, "options": _dumps(options or {})}
        return json.loads(self._upload("/v1/traps", fields, {"files": files}))

    def picture(self, trap: str, format: str = "png") -> bytes:
        """An imported trap's layout, or else its potentials on the axis."""
        return self._send("GET", _path("trap", trap) + "/picture", {"format": format})

    def picture_of_files(
        self,
        files: Iterable[str | Path],
        options: Mapping[str, Any] | None = None,
        format: str = "png",
    ) -> bytes:
        """A GDSII file or a layout with its electrodes' names, without importing it."""
        fields = {"options": _dumps(options or {})}
        return self._upload("/v1/traps/picture", fields, {"files": files}, format=format)

    def step_response(self, file: str | Path, column: int | None = None) -> dict[str, Any]:
        """A request's `filter`, from a trace as an oscilloscope saved it.

        `column` picks one of several traces, counting from 1. Warnings go to `warnings.warn`.
        """
        document = self.read_step_response(file, column)
        for warning in document.get("warnings", ()):
            warnings.warn(f"{file}: {warning}", stacklevel=2)
        return document["filter"]

    def read_step_response(self, file: str | Path, column: int | None = None) -> dict[str, Any]:
        """The `filter` of a trace, with its `fit`, its `reading` and its `warnings`.

        `column` picks one of several traces in the `file`, counting from 1.
        """
        return json.loads(self._upload("/v1/step-responses", {"column": column}, {"file": file}))

    def _advance(self, method: str, id: str, action: str, body: Any) -> dict[str, Any]:
        found = self._json(method, _path("calibration", id) + action, {"wait": _POLL_S}, body)
        return self.calibration(id) if found["status"] == "computing" else found

    def _listing(self, route: str, filters: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
        offset = 0
        while True:
            page = self._json("GET", route, {**filters, "offset": offset, "limit": 200})
            yield from page["items"]
            offset += len(page["items"])
            if not page["items"] or offset >= page["total"]:
                return

    def _upload(
        self, route: str, fields: Mapping[str, Any], files: Mapping[str, Any], **query: str
    ) -> bytes:
        """Each of the `files` is one path or several. A field that is None is left out."""
        boundary = uuid.uuid4().hex
        parts: list[bytes | Path] = []
        for field, value in fields.items():
            head = f'--{boundary}\r\nContent-Disposition: form-data; name="{field}"\r\n\r\n'
            parts += [] if value is None else [f"{head}{value}\r\n".encode()]
        listed = {key: [e] if isinstance(e, (str, Path)) else e for key, e in files.items()}
        for key, path in ((key, Path(each)) for key, paths in listed.items() for each in paths):
            path.open("rb").close()  # an unreadable file must not pass for a lost connection
            label = path.name.translate(dict.fromkeys(b'"\\\r\n', "_"))
            head = (
                f'--{boundary}\r\nContent-Disposition: form-data; name="{key}"; filename="{label}"'
            )
            parts += [f"{head}\r\n\r\n".encode(), path, b"\r\n"]
        parts.append(f"--{boundary}--\r\n".encode())
        return self._send("POST", route, query, parts, f"multipart/form-data; boundary={boundary}")

    def _finish(
        self, route: str, body: Any, progress: Callable[[str, float], None] | None
    ) -> dict[str, Any]:
        return self._poll(route, self._json("POST", route, {"wait": _POLL_S}, body or {}), progress)

    def _poll(
        self, route: str, answer: dict[str, Any], progress: Callable[[str, float], None] | None
    ) -> dict[str, Any]:
        while answer["status"] in ("queued", "running"):
            if progress:
                progress(
                    answer["progress"].get("stage", "sweeping"), answer["progress"]["fraction"]
                )
            answer = self._json("GET", f"{route}/{answer['id']}", {"wait": _POLL_S})
        if answer["status"] == "failed":
            raise DxwaveError(answer["error"]["detail"], answer["error"]["status"], answer["error"])
        return answer

    def _json(
        self, method: str, path: str, query: Mapping[str, Any] | None = None, body: Any = None
    ) -> Any:
        return json.loads(
            self._send(method, path, query or {}, [] if body is None else [_dumps(body).encode()])
        )

    def _send(
        self,
        method: str,
        path: str,
        query: Mapping[str, Any],
        parts: Iterable[bytes | Path] = (),
        content_type: str = "application/json",
    ) -> bytes:
        given = urlencode({k: v for k, v in query.items() if v is not None}, doseq=True)
        size = sum(part.stat().st_size if isinstance(part, Path) else len(part) for part in parts)
        headers = {"Content-Type": content_type, "Content-Length": str(size)}
        if self.api_key:
            headers["Authorization"] = f"Bearer {self.api_key}"
        deadline, pause = time.monotonic() + self.retry_s, 0.1
        while True:
            try:
                status, answer, content = self._exchange(
                    method, f"{path}?{given}", headers, _chunks(parts)
                )
            except (OSError, http.client.HTTPException) as error:
                failure = DxwaveError(f"No dxwave answers at {self.url}: {error}")
            else:
                if status < 300:
                    return content
                failure = _refusal(status, content)
                if status not in (429, 502, 503):
                    raise failure
                hint = answer.get("Retry-After", "")
                pause = float(hint) if hint.isdecimal() else pause
            if time.monotonic() + pause > deadline:
                raise failure
            time.sleep(pause)
            pause = min(2 * pause, 2.0)

    def _exchange(
        self, method: str, target: str, headers: dict[str, str], body: Iterator[bytes]
    ) -> tuple[int, Message, bytes]:
        """Send one request, and return the status, the headers and the content of its answer."""
        secure = self._parts.scheme == "https"
        kind = http.client.HTTPSConnection if secure else http.client.HTTPConnection
        with closing(kind(self._parts.netloc, timeout=self.timeout_s)) as connection:
            headers = {**headers, "Accept-Encoding": "gzip"}
            connection.request(method, self._parts.path + target, body, headers)
            response = connection.getresponse()
            content = response.read()
        if response.getheader("Content-Encoding") == "gzip":
            content = gzip.decompress(content)
        return response.status, response.headers, content


def check_export(exported: Mapping[str, Any], allow_missed_target: bool = False) -> None:
    """Raise `ValueError` if a "fastino", "shuttler" or "pdq" export would not cool a real ion.

    Codes that no calibration has confirmed get a warning, since they may be meant for a scope.
    """
    if exported["dry_run"]:
        raise ValueError(
            "these codes are for the simulated lab of a dry run, and would not cool a real "
            "ion. Calibrate without `simulated`, and play that calibration's waveform."
        )
    if not (exported["meets_target"] or allow_missed_target):
        raise ValueError(
            "this waveform is not expected to meet its target, and may heat the ion: expect "
            f"{exported['provenance']['expected_hot_quanta']} quanta. To play it all the same, "
            "set allow_missed_target."
        )
    if exported.get("confirmed") is False:
        warnings.warn(
            "no calibration has measured these codes to cool. They will probably heat a real ion, "
            "and may lose it.",
            stacklevel=2,
        )


def _result_path(experiment: str) -> str:
    return f"/results/{quote(experiment, safe='')}"


def _waveform(id: Any, rest: str = "") -> str:
    return _path("waveform", id) + rest


def _path(kind: str, id: Any) -> str:
    """An ID that was read back from a file may be bytes, or a NumPy array of one item."""
    id = id.item() if hasattr(id, "item") else id
    text = (id.decode() if isinstance(id, bytes) else str(id)).strip()
    if not text:
        raise DxwaveError(f"The {kind}'s ID is empty.")
    return f"/v1/{kind}s/{quote(text, safe='')}"


def _dumps(value: Any) -> str:
    def plain(item: Any) -> Any:  # NumPy's arrays and numbers
        if isinstance(item, complex):
            return [item.real, item.imag]
        if isinstance(item, bytes):
            return item.decode()
        if isinstance(item, datetime):
            return item.isoformat()
        if not hasattr(item, "tolist"):
            raise TypeError(f"{item!r} cannot be sent as JSON")
        return item.tolist()

    return json.dumps(value, default=plain)


def _chunks(parts: Iterable[bytes | Path]) -> Iterator[bytes]:
    for part in parts:
        if isinstance(part, Path):
            with part.open("rb") as file:
                while chunk := file.read(2**20):
                    yield chunk
        else:
            yield part


def _refusal(status: int, content: bytes) -> DxwaveError:
    try:
        problem = json.loads(content)
        return DxwaveError(problem["detail"], status, problem)
    except (ValueError, KeyError, TypeError):
        reason = http.client.responses.get(status, "")
        return DxwaveError(f"{status} {reason}: {content[:200]!r}", status)


def _verified(document: dict[str, Any]) -> dict[str, Any]:
    samples = document["samples"]
    text = json.dumps(samples["codes"], separators=(",", ":"))
    if hashlib.sha256(text.encode()).hexdigest() != samples["sha256"]:
        raise DxwaveError(f"The codes of {document['id']} do not match their checksum.")
    return document
