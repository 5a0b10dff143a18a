"""Building and running the image with Docker or Podman, or with no engine at all."""

import json
import os
import shutil
import socket
import subprocess
import sys
import tomllib
import uuid
from collections.abc import Callable
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
USER = 10001
AS_COMPOSE_BUILDS = ["--build-arg", "EXTRAS=[cluster]"]


def output(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def first_engine():
    for name in filter(shutil.which, ("docker", "podman")):
        if subprocess.run([name, "info"], capture_output=True, check=False).returncode == 0:
            return name
    if shutil.which("buildah") and shutil.which("debootstrap") and os.geteuid() == 0:
        return "buildah"
    return None


@dataclass
class Container:
    url: str
    run: Callable[..., str]
    is_running: Callable[[], bool]


class Engine:
    """Docker or Podman, on the real base image."""

    def __init__(self, name):
        self.name, self.tag = name, f"dxwave-test-{uuid.uuid4().hex[:8]}"

    def build(self):
        keeping_the_health_check = ["--format", "docker"] * (self.name == "podman")
        options = [*keeping_the_health_check, *AS_COMPOSE_BUILDS, "-t", self.tag]
        subprocess.run([self.name, "build", *options, ROOT], check=True)

    def health_check(self):
        (image,) = json.loads(output(self.name, "image", "inspect", self.tag))
        return (image.get("Healthcheck") or image["Config"]["Healthcheck"])["Test"][1:]

    @contextmanager
    def container(self):
        options = ["-p", "127.0.0.1::8000", "-v", f"{self.tag}:/data", "--cap-drop", "ALL"]
        id = output(self.name, "run", "-d", *options, self.tag).strip()
        try:
            yield Container(
                f"http://{output(self.name, 'port', id, '8000').split()[0]}",
                lambda *command: output(self.name, "exec", id, *command),
                lambda: "true" in output(self.name, "inspect", "-f", "{{.State.Running}}", id),
            )
        finally:
            output(self.name, "stop", id)
            output(self.name, "rm", id)

    def clean_up(self):
        for kind in ("volume", "image"):
            subprocess.run([self.name, kind, "rm", self.tag], capture_output=True, check=False)


class Buildah:
    """In a chroot, which needs no registry, daemon or cgroups, and shares the host's network.

    The base is a stand-in: Debian with its Python 3.11, and every wheel that the build will want.
    """

    name = "buildah"

    def __init__(self, folder):
        self.folder, self.volume = folder, folder / "volume"
        storage = ["--root", folder / "storage", "--runroot", folder / "run"]
        self.buildah = ["buildah", "--storage-driver", "vfs", *storage]
        self.volume.mkdir()
        os.chown(self.volume, USER, USER)  # as an engine does for a new volume

    def build(self):
        self._make_base()
        options = ["--isolation", "chroot", "--format", "docker", "--pull-never", "-t", "dxwave"]
        arguments = ["--build-arg", "BASE=localhost/stand-in", *AS_COMPOSE_BUILDS]
        subprocess.run([*self.buildah, "bud", *options, *arguments, ROOT], check=True)

    def health_check(self):
        return self._config()["Healthcheck"]["Test"][1:]

    @contextmanager
    def container(self):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        id = output(*self.buildah, "from", "--pull-never", "localhost/dxwave").strip()
        output(*self.buildah, "config", "--volume", "/data-", id)  # it would hide the shared one
        loopback = ["--env", "DXWAVE_HOST=127.0.0.1", "--env", f"DXWAVE_PORT={port}"]
        options = ["--isolation", "chroot", "-v", f"{self.volume}:/data", *loopback]
        run = [*self.buildah, "run", *options, id, "--"]
        process = psutil.Popen([*run, *self._config()["Cmd"]], stdin=subprocess.DEVNULL)
        try:
            yield Container(
                f"http://127.0.0.1:{port}",
                lambda *command: output(*run, *command),
                lambda: process.poll() is None,
            )
        finally:
            with suppress(psutil.Error):  # buildah would turn the signal into a kill
                for each in process.children(recursive=True):
                    if each.name() == "dxwave":
                        each.terminate()
                        break
            process.wait(60)
            output(*self.buildah, "rm", id)

    def clean_up(self):
        output(*self.buildah, "rm", "--all")

    def _config(self):
        found = output(*self.buildah, "inspect", "--type", "image", "localhost/dxwave")
        return json.loads(found)["Docker"]["config"]

    def _make_base(self):
        system, python = self.folder / "system", "--include=python3-venv,python-is-python3"
        output("debootstrap", "--variant=minbase", python, "bookworm", system)
        shutil.rmtree(system / "var" / "cache" / "apt")
        settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
        wanted = [
            *settings["build-system"]["requires"],
            *settings["project"]["dependencies"],
            *settings["project"]["optional-dependencies"]["cluster"],
        ]
        pip = [sys.executable, "-m", "pip", "download", "-c", ROOT / "constraints.txt"]
        binary = ["--python-version", "3.11", "--only-binary", ":all:"]
        output(*pip, *binary, "-d", system / "wheels", *wanted)
        id = output(*self.buildah, "from", "scratch").strip()
        output(*self.buildah, "add", id, system, "/")
        variables = ("PIP_NO_INDEX=1", "PIP_FIND_LINKS=/wheels", f"PATH={os.defpath}:/usr/sbin")
        output(*self.buildah, "config", *(f"--env={each}" for each in variables), id)
        output(*self.buildah, "commit", "--rm", "--quiet", id, "stand-in")
