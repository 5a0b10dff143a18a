"""Real processes on loopback: the service, and a Dask cluster."""

import http.client
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil

_SERVE = (sys.executable, "-m", "service", "serve")


def until(condition, seconds=180):
    """The first true value of `condition()`. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value


def clean_environment(**more):
    return {k: v for k, v in os.environ.items() if not k.startswith("DXWAVE_")} | more


class Server:
    """`dxwave serve` on a free port."""

    def __init__(self, data_dir, *flags, env=None):
        self.data_dir, self._log = data_dir, data_dir.with_name(f"{data_dir.name}.log")
        with self._log.open("w") as log:
            self.process = subprocess.Popen(
                [
                    sys.executable,
                    "-m",
                    "service",
                    "serve",
                    "--port",
                    "0",
                    "--data-dir",
                    str(data_dir),
                    *flags,
                ],
                stderr=log,
                cwd=data_dir.parent,
                env=clean_environment(**env or {}),
            )
        until(lambda: "serving on" in self.log or self.process.poll() is not None)
        assert self.process.poll() is None, self.log
        self.port = int(re.search(r"serving on \S+:(\d+)", self.log)[1])
        self.url = f"http://127.0.0.1:{self.port}"

    @property
    def log(self):
        return self._log.read_text()

    def connection(self):
        return http.client.HTTPConnection("127.0.0.1", self.port, timeout=600)

    def workers(self):
        found = []
        for child in psutil.Process(self.process.pid).children():
            with suppress(psutil.Error):
                found += [child] if "spawn_main" in " ".join(child.cmdline()) else []
        return found

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        try:
            self.process.wait(30)
        finally:
            self.kill()


@contextmanager
def dask_cluster(folder, workers=2):
    """The scheduler's address, and the worker processes."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address = f"tcp://127.0.0.1:{port}"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [["scheduler", "--port", str(port), *local]]
    commands += [["worker", address, "--nthreads", "1", "--no-nanny", *local]] * workers
    log = folder / "dask.log"
    with log.open("w") as file:
        processes = [
            subprocess.Popen([sys.executable, "-m", "dask", *each], stderr=file, cwd=folder)
            for each in commands
        ]
    try:
        until(lambda: log.read_text().count("Registered to") == workers)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()
