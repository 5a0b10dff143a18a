"""`make image-test`: build the image, design in one container, and fetch from a second one."""

import argparse
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from service import Client, DxwaveError
from tests.image.engines import USER, Buildah, Engine, first_engine
from tests.support.server import until

REQUEST = {"dac": {"preset": "fastino"}, "filter": {"type": "rc", "cutoffs_khz": [500]}}


def answering(container):
    started, client = time.monotonic(), Client(container.url, retry_s=0)

    def answers():
        assert container.is_running(), "the container has ended"
        with suppress(DxwaveError):
            return client.traps()

    until(answers, 300)
    print(f"It answers on {container.url} after {time.monotonic() - started:.1f} s.")
    return client


def check(engine):
    engine.build()
    with engine.container() as first:
        client = answering(first)
        assert first.run("id", "-u").strip() == str(USER)
        assert first.run("stat", "-c", "%u", "/data/dxwave.sqlite3").strip() == str(USER)
        first.run(*engine.health_check())
        designed = client.design(REQUEST)
        assert designed["summary"]["hot_quanta"] < 0.01
        assert client.plot(designed["id"], "energy").startswith(b"\x89PNG")
        first.run("python", "-c", "import distributed")
    with engine.container() as second:
        assert answering(second).get(designed["id"]) == designed
    print(
        f"{engine.name}: {designed['id']} was designed as user {USER}, and outlived its container."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--engine", choices=("docker", "podman", "buildah"))
    name = parser.parse_args().engine or first_engine()
    if name is None:
        sys.exit("This needs Docker or Podman; or root, with buildah and debootstrap.")
    with tempfile.TemporaryDirectory(prefix="dxwave-image-") as folder:
        engine = Buildah(Path(folder)) if name == "buildah" else Engine(name)
        try:
            check(engine)
        finally:
            engine.clean_up()


if __name__ == "__main__":
    main()
