"""A stand-in for ARTIQ, in which the examples' kernels run as plain Python."""

import re
import runpy
import sys
import types
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from service import client

EXAMPLES = Path(__file__).parents[2] / "examples"


class Crate:
    """Stands in for ARTIQ's core, DMA and Fastino, and notes what is written when."""

    ref_period, ref_multiplier = 1e-9, 8

    def __init__(self, width):
        self.width, self.now, self.writes, self.played = width, 0, [], []
        self.underflows, self.waited_until = False, None
        self.initialised, self.hold = False, -1  # as an earlier experiment may have left it

    def device(self, name):
        return self

    def delay_mu(self, time):
        assert isinstance(time, int | np.integer)
        assert time > 0
        self.now += time

    def set_dac_mu(self, channel, code):
        assert self.width == 1
        self.writes.append((self.now, channel, [code]))

    def set_group_mu(self, first, words):
        assert {type(word) for word in words} == {np.int32}
        self.writes.append((self.now, first, words))

    def update(self, mask):
        self.writes.append((self.now, "update", mask))

    def init(self):
        self.initialised, self.hold = True, 0

    def set_hold(self, mask):
        assert isinstance(mask, np.int32)
        self.hold, self.hold_changed = mask, self.now

    @contextmanager
    def record(self, name, enable_ddma=False):
        before, self.now = self.now, 0
        yield
        self.recorded, self.writes, self.now = self.writes, [], before

    def playback_handle(self, handle):
        assert self.initialised
        self.played, self.held, self.writes = self.recorded, self.hold, []
        self.queued_until = self.now + self.recorded[-1][0]
        if self.underflows:
            raise TimeoutError("RTIOUnderflow")
        self.now = self.queued_until

    def wait_until_mu(self, time):
        self.waited_until = time

    def reset(self, *_):
        pass

    get_handle = break_realtime = close = check_pause = reset


class ShuttlerCrate(Crate):
    """Notes each call as (time, what, channel or mask, arguments). It has no `reset`."""

    reset = None

    def __init__(self):
        super().__init__(1)
        self.initialised = True

    def device(self, name):
        kind, number = re.fullmatch(r"(.*?)(\d*)", name).groups()
        if not number:
            return self

        def set_waveform(*integers):
            self.writes.append((self.now, kind.removeprefix("shuttler0_"), int(number), integers))
            self.now += 72

        return types.SimpleNamespace(set_waveform=set_waveform)

    def trigger(self, mask):
        self.writes.append((self.now, "trigger", mask, ()))

    def enable(self, mask):
        self.writes.append((self.now, "relays", mask, ()))

    def set_gain(self, channel, gain):
        self.writes.append((self.now, "gain", channel, (gain,)))

    @contextmanager
    def record(self, name, enable_ddma=False):
        before, self.writes = self.writes, []
        with super().record(name):
            yield
        self.writes = before

    def playback_handle(self, handle):
        self.writes += [(self.now + time, *call) for time, *call in self.recorded]
        self.now += self.recorded[-1][0]
        if self.underflows:
            raise TimeoutError("RTIOUnderflow")


def example(monkeypatch, name, crate, arguments, version="9.0"):
    """What that file defines."""

    class EnvExperiment:
        def setattr_device(self, name):
            setattr(self, name, crate)

        def get_device(self, name):
            return crate.device(name)

        def setattr_argument(self, name, default):
            setattr(self, name, arguments.get(name, default))

        def set_dataset(self, name, value, persist):
            crate.dataset = name, value

    stand_in = types.SimpleNamespace(
        __version__=version,
        EnvExperiment=EnvExperiment,
        BooleanValue=bool,
        StringValue=str,
        NumberValue=lambda default, **_: default,
        TBool=bool,
        TFloat=float,
        TInt32=int,
        us=1e-6,
        delay=lambda seconds: crate.delay_mu(round(1e9 * seconds)),
        delay_mu=crate.delay_mu,
        at_mu=lambda time: setattr(crate, "now", time),
        now_mu=lambda: crate.now,
        kernel=lambda f: f,
    )
    for key, module in (("artiq", stand_in), ("artiq.experiment", stand_in), ("client", client)):
        monkeypatch.setitem(sys.modules, key, module)
    for player in ("artiq_fastino", "artiq_shuttler"):
        defined = runpy.run_path(str(EXAMPLES / f"{player}.py"))
        monkeypatch.setitem(sys.modules, player, types.SimpleNamespace(**defined))
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def run(kind):
    experiment = kind()
    for step in (experiment.build, experiment.prepare, experiment.run):
        step()
    return experiment
