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

import artiq
import numpy as np
from artiq.experiment import BooleanValue, EnvExperiment, StringValue, delay_mu, kernel, now_mu
from client import Client

SETTLE_MU = 1_000_000  # about 1 ms, for the filters to settle on the first sample
ARTIQ_8_EVENT_NS = 195  # what one DMA event costs before ARTIQ 9


class ExchangeCooling(EnvExperiment):
    def build(self):
        self.setattr_device("core")
        self.setattr_device("core_dma")
        self.fastino = self.get_device("fastino0")
        self.setattr_argument("url", StringValue("http://127.0.0.1:8000"))
        self.setattr_argument("waveform_id", StringValue(""))
        self.setattr_argument("allow_missed_target", BooleanValue(False))

    def prepare(self):
        log2_width = int(self.fastino.width).bit_length() - 1
        client, crate = Client(self.url), {"log2_width": log2_width}
        if int(artiq.__version__.split(".")[0]) < 9:
            requested = client.get(self.waveform_id)["request"]["dac"].get("dma_event_ns")
            crate["dma_event_ns"] = max(requested or 0, ARTIQ_8_EVENT_NS)
        waveform = json.loads(client.export(self.waveform_id, "fastino", **crate))
        if waveform["dry_run"]:
            raise ValueError(
                "these codes are for the simulated lab of a dry run, and would not cool a real "
                "ion. Calibrate without `simulated`, and play that calibration's waveform."
            )
        if waveform["mode"] == "unsafe":
            raise ValueError(waveform["warnings"][0])
        if waveform["underflow_after_samples"] is not None:
            raise ValueError(next(each for each in waveform["warnings"] if "underflows" in each))
        if not (waveform["meets_target"] or self.allow_missed_target):
            raise ValueError(
                "this waveform is not expected to meet its target, and may heat the ion: expect "
                f"{waveform['provenance']['expected_hot_quanta']} quanta. To play it all the same, "
                "set allow_missed_target."
            )
        if abs(self.core.ref_period * 1e9 - waveform["machine_unit_ns"]) > 1e-6:
            raise ValueError("this waveform is for another RTIO clock: set dac.rtio_clock_mhz")
        for warning in waveform["warnings"]:
            print("dxwave:", warning)
        self.grouped = log2_width > 0
        self.holding = waveform["mode"] == "hold_and_update"
        self.mask = np.int32(waveform["hold_mask"])
        self.groups = [np.int32(first) for first in waveform["groups"]]
        self.words = [[list(np.int32(group)) for group in row] for row in waveform["words"]]
        self.period_mu = np.int64(waveform["period_mu"])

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
    def return_to_first_sample(self):
        """Leave the ions in their wells and the channels free, and wait until that has happened."""
        # After an underflow the time cursor is in the past, and a part of the waveform is queued.
        self.core.break_realtime()
        delay_mu(len(self.words) * self.period_mu)
        self.write(self.words[0])
        self.fastino.set_hold(np.int32(0))
        delay_mu(self.period_mu)
        self.core.wait_until_mu(now_mu())  # the next core.reset() would drop queued events

    @kernel
    def run(self):
        self.core.reset()
        with self.core_dma.record("cooling"):
            for row in self.words:
                self.write(row)
        handle = self.core_dma.get_handle("cooling")

        # Holds and interpolators outlast core.reset(). Before gateware v0.2, init() can glitch
        # the outputs to 0 V: there, call it once before loading ions.
        self.core.break_realtime()
        self.fastino.init()
        delay_mu(np.int64(SETTLE_MU))
        try:
            if self.holding:
                self.fastino.set_hold(self.mask)
            delay_mu(self.period_mu)
            # This jumps to the first sample. With ions in the trap, request `ramps` from the
            # voltages that hold them, so that the first sample is those voltages.
            self.write(self.words[0])
            delay_mu(np.int64(SETTLE_MU))  # meanwhile, DMA fills the event queue
            self.core_dma.playback_handle(handle)
        finally:
            self.return_to_first_sample()
