"""Compile the ARTIQ examples with the real compiler, against a real service.

    python -m tests.artiq PATH_OF_ARTIQ PATH_OF_SIPYCO

The paths are those of their sources. The compiler's other needs are installed into a scratch
environment, unless `--python` names one that has them. It also needs lld and llvm on the PATH.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from service import client
from tests.service.conftest import FASTINO_BENCH, SHUTTLER_BENCH
from tests.support.lab import LASER, Bench
from tests.support.server import Server

EXAMPLES = Path(__file__).parents[2] / "examples"
NEEDS = (
    *("numpy", "scipy", "h5py", "llvmlite==0.45.*", "pythonparser", "lmdb", "platformdirs"),
    *("prettytable", "python-dateutil", "levenshtein", "pybase64"),
)


def interpreter(folder):
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    subprocess.run([folder / "bin" / "pip", "install", "--quiet", *NEEDS], check=True)
    return folder / "bin" / "python"


def cases(service, folder):
    """Each example with its arguments, and with the devices of its crate."""
    body = {"laser": LASER, "without": ["probes"]}
    boards = ((FASTINO_BENCH, [{"log2_width": 0}, {"log2_width": 2}]), (SHUTTLER_BENCH, [{}]))
    for bench, crates in boards:
        request = {**bench, "dac": {**bench["dac"], "event_spreading": True}}
        (folder / "calibration.json").write_text(json.dumps({"request": request, **body}))
        calibration = service.start_calibration(request, key="trial", **body)
        lab, example = Bench(calibration, 1), f"artiq_{bench['dac']['preset']}.py"
        while calibration["experiments"][0]["kind"] != "play":
            calibration = service.send_results(calibration["id"], lab.results(calibration))
        for crate in crates:
            yield example, {"waveform_id": service.design(request)["id"]}, crate
            for key in ("static", "trial"):
                yield "artiq_calibration.py", {"key": key}, crate


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sources", type=Path, nargs="+", help="ARTIQ's, and sipyco's")
    parser.add_argument("--python", help="an interpreter that has what the compiler needs")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, Server(Path(scratch) / "data") as server:
        folder = Path(scratch)
        python = options.python or interpreter(folder / "environment")
        for path in (*EXAMPLES.glob("artiq_*.py"), client.__file__):
            shutil.copy(path, folder)
        sources = os.pathsep.join(str(each.resolve()) for each in options.sources)
        for example, arguments, crate in cases(client.Client(server.url), folder):
            case = json.dumps([example, {"url": server.url, **arguments}, crate])
            command = [python, Path(__file__).with_name("compiler.py"), case]
            subprocess.run(
                command, check=True, cwd=folder, env=os.environ | {"PYTHONPATH": sources}
            )
    print("All examples compile.")


if __name__ == "__main__":
    main()
