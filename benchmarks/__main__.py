"""Run all benchmarks, or those that are named."""

import argparse
import platform

from threadpoolctl import threadpool_limits

from benchmarks import (
    calibration,
    cluster,
    design,
    fetch,
    growth,
    labs,
    mapping,
    methods,
    splines,
    trap_import,
    zones,
)

BENCHMARKS = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        design,
        mapping,
        fetch,
        growth,
        trap_import,
        cluster,
        methods,
        splines,
        calibration,
        labs,
        zones,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
    names = parser.parse_args().names or list(BENCHMARKS)
    if unknown := set(names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {min(unknown)!r}")
    print(f"Python {platform.python_version()} on {platform.machine()}")
    with threadpool_limits(1):
        for name in names:
            print(f"\n{name}: {(BENCHMARKS[name].__doc__ or '').splitlines()[0]}", flush=True)
            BENCHMARKS[name].run()
