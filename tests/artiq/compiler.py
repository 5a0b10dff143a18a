"""Run one example's host side in ARTIQ's own interpreter, and compile each kernel that it calls."""

import json
import sys
from contextlib import suppress
from pathlib import Path


class EnoughError(Exception):
    """No kernel runs, so there is no result to go on with."""


def devices(log2_width=0):
    def local(module, name, **arguments):
        path = f"artiq.coredevice.{module}"
        return {"type": "local", "module": path, "class": name, "arguments": arguments}

    return {
        "core": local("core", "Core", host=None, ref_period=1e-9),
        "core_dma": local("dma", "CoreDMA"),
        "fastino0": local("fastino", "Fastino", channel=0, log2_width=log2_width),
        "shuttler0_config": local("shuttler", "Config", channel=1),
        "shuttler0_trigger": local("shuttler", "Trigger", channel=2),
        "shuttler0_spi0": local("spi2", "SPIMaster", channel=3),
        "shuttler0_relay": local("shuttler", "Relay", spi_device="shuttler0_spi0"),
        **{f"shuttler0_dcbias{n}": local("shuttler", "DCBias", channel=10 + n) for n in range(16)},
        **{f"shuttler0_dds{n}": local("shuttler", "DDS", channel=30 + n) for n in range(16)},
    }


def main(example, arguments, crate):
    from artiq.coredevice.core import Core
    from artiq.frontend.artiq_run import DummyScheduler
    from artiq.language.environment import ProcessArgumentManager
    from artiq.master.databases import DeviceDB
    from artiq.master.worker_db import DeviceManager
    from artiq.tools import file_import, get_experiment

    def stop(*_):
        raise EnoughError

    def compile_only(core, function, args, kwargs):
        library = core.compile(function, args, kwargs)[1]
        compiled.append(f"{function.__name__} ({len(library)} bytes)")
        if function.__name__ == "count":
            stop()

    compiled, Core.run, Core.close = [], compile_only, lambda core: None
    Path("device_db.py").write_text(f"device_db = {devices(**crate)!r}")
    manager = DeviceManager(DeviceDB("device_db.py"), {"scheduler": DummyScheduler()})
    kind = get_experiment(file_import(example))
    kind.measure_static = stop
    experiment = kind((manager, None, ProcessArgumentManager(arguments), {}))
    experiment.prepare()
    with suppress(EnoughError):
        experiment.run()
    assert compiled
    print(f"{example} with {crate}: {', '.join(compiled)}")


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
