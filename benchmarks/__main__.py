"""Run all benchmarks, or those that are named."""

import argparse
import importlib
import platform

from threadpoolctl import threadpool_limits

BENCHMARKS = (
    *("design", "mapping", "fetch", "restart", "growth", "trap_import", "large_files", "cluster"),
    *("methods", "slow_hardware", "splines", "calibration", "rounds", "labs", "zones"),
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {min(unknown)!r}")
    print(f"Python {platform.python_version()} on {platform.machine()}")
    modules = {name: importlib.import_module(f"benchmarks.{name}") for name in names}
    with threadpool_limits(1):
        for name, module in modules.items():
            print(f"\n{name}: {(module.__doc__ or '').splitlines()[0]}", flush=True)
            module.run()
