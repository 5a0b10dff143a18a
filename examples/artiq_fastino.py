"""Fetch a waveform by its ID and play it on a Fastino by DMA.

Put the service's client beside this file, and start it with artiq_run, which looks there:

    curl -O http://127.0.0.1:8000/client.py
    artiq_run artiq_fastino.py 'waveform_id="..."'

All of a sample must reach the outputs in one frame. So this plays one write for each sample, or
holds the channels and updates them together, and refuses a waveform that allows neither. It also
refuses one that would underflow the crate's event queue, one from a calibration's dry run, and one
that misses its target unless `allow_missed_target` is set.

It compiles with ARTIQ 9 and was run against a stand-in, but not on a crate: check it on an
oscilloscope first.
"""

import json
from functools import partial

import artiq
import numpy as np
from artiq.experiment import BooleanValue, EnvExperiment, StringValue, delay_mu, kernel, now_mu
from client import Client, check_export

SETTLE_MU = 1_000_000  # about 1 ms, for the filters to settle on the first sample
ARTIQ_8_EVENT_NS = 195  # what one DMA event costs before ARTIQ 9


def crate_options(dac):
    """For an export: what this version of ARTIQ adds to the request's `dac`."""
    if int(artiq.__version__.split(".")[0]) >= 9:
        return {}
    return {"dma_event_ns": max(dac.get("dma_event_ns") or 0, ARTIQ_8_EVENT_NS)}


class FastinoPlayer:
    """Plays the `rows` of one export, by DMA or slowly."""

    returns_late = False  # Its DMA returns before the waveform has ended.

    def __init__(self, environment, call_init=True):
        self.call_init = call_init
        self.core, self.core_dma = map(environment.get_device, ("core", "core_dma"))
        self.fastino = environment.get_device("fastino0")

    def fetch(self, export, dac, is_timed=True):
        """`export` takes a format and its options, and `dac` is the request's.

        Unless it `is_timed`, it is only for `move`.
        """
        log2_width = int(self.fastino.width).bit_length() - 1
        exported = json.loads(export("fastino", log2_width=log2_width, **crate_options(dac)))
        if is_timed and exported["mode"] == "unsafe":
            raise ValueError(exported["warnings"][0])
        if is_timed and exported["underflow_after_samples"] is not None:
            raise ValueError(next(each for each in exported["warnings"] if "underflows" in each))
        if abs(self.core.ref_period * 1e9 - exported["machine_unit_ns"]) > 1e-6:
            raise ValueError("this waveform is for another RTIO clock: set dac.rtio_clock_mhz")
        return exported

    def load(self, exported):
        self.grouped = exported["log2_width"] > 0
        self.holding = exported["mode"] == "hold_and_update"
        self.mask = np.int32(exported["hold_mask"])
        self.groups = [np.int32(first) for first in exported["groups"]]
        self.period_mu = np.int64(exported["period_mu"])
        words = np.array(exported["words"], "<i4")
        self.codes = (words.view("<u2") if self.grouped else words).reshape(len(words), -1)
        self.rows, self.end_mu = self.packed(self.codes), len(words) * self.period_mu

    def packed(self, codes):
        """The rows for `write`, from codes [sample, channel] such as its own."""
        codes = np.ascontiguousarray(codes, "<u2").reshape(len(codes), len(self.groups), -1)
        words = codes.view("<i4") if self.grouped else codes.astype(np.int32)
        return [[list(group) for group in row] for row in words]

    @kernel
    def write(self, row):
        """One sample, which takes one period."""
        for group in range(len(self.groups)):
            if self.grouped:
                self.fastino.set_group_mu(self.groups[group], row[group])
            else:
                self.fastino.set_dac_mu(self.groups[group], row[group][0])
            delay_mu(np.int64(self.core.ref_multiplier))  # one event in each coarse cycle
        if self.holding:
            self.fastino.update(self.mask)  # over a frame before the next sample's first write
        delay_mu(self.period_mu - len(self.groups) * np.int64(self.core.ref_multiplier))

    @kernel
    def start(self):
        """Holds and interpolators outlast core.reset(). Before gateware v0.2, init() can glitch
        the outputs to 0 V: there, call it once before loading ions, and turn `call_init` off.
        """
        self.core.reset()
        if self.call_init:
            self.fastino.init()
        delay_mu(np.int64(SETTLE_MU))

    @kernel
    def record(self):
        with self.core_dma.record("cooling"):
            for row in self.rows:
                self.write(row)
        return self.core_dma.get_handle("cooling")

    @kernel
    def take_outputs(self):
        """Go to the first sample."""
        self.core.break_realtime()
        if self.holding:
            self.fastino.set_hold(self.mask)
        delay_mu(self.period_mu)
        self.write(self.rows[0])

    @kernel
    def arm(self):
        """Before each playback: let the filters settle while DMA fills the event queue."""
        self.core.break_realtime()
        delay_mu(np.int64(SETTLE_MU))

    @kernel
    def return_to_first_sample(self):
        """Leave the ions in their wells and the channels free, and wait until that has happened."""
        # After an underflow the time cursor is in the past, and a part of the waveform is queued.
        self.core.break_realtime()
        delay_mu(self.end_mu)
        self.write(self.rows[0])
        self.release()

    @kernel
    def walk(self, rows):
        """Play these rows so slowly that no event can be late, and stay at the last."""
        self.core.break_realtime()
        if self.holding:
            self.fastino.set_hold(self.mask)
        for row in rows:
            self.core.break_realtime()
            delay_mu(self.period_mu)
            self.write(row)
        self.release()

    def move(self):
        """Play it once, and stay at its end."""
        self.walk(self.rows)

    @kernel
    def release(self):
        self.fastino.set_hold(np.int32(0))
        delay_mu(self.period_mu)
        self.core.wait_until_mu(now_mu())  # the next core.reset() would drop queued events


class ExchangeCooling(EnvExperiment):
    def build(self):
        self.setattr_device("core")
        self.setattr_device("core_dma")
        self.setattr_argument("url", StringValue("http://127.0.0.1:8000"))
        self.setattr_argument("waveform_id", StringValue(""))
        self.setattr_argument("allow_missed_target", BooleanValue(False))
        self.setattr_argument("call_init", BooleanValue(True))

    def prepare(self):
        client, self.player = Client(self.url), FastinoPlayer(self, self.call_init)
        dac = client.get(self.waveform_id)["request"]["dac"]
        exported = self.player.fetch(partial(client.export, self.waveform_id), dac)
        check_export(exported, self.allow_missed_target)
        self.player.load(exported)
        for warning in exported["warnings"]:
            print("dxwave:", warning)

    @kernel
    def run(self):
        self.player.start()
        handle = self.player.record()
        try:
            # This jumps to the first sample. With ions in the trap, request `ramps` from the
            # voltages that hold them, so that the first sample is those voltages.
            self.player.take_outputs()
            self.player.arm()
            self.core_dma.playback_handle(handle)
        finally:
            self.player.return_to_first_sample()
