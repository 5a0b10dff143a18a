"""Fetch a waveform by its ID and play it on a Fastino by DMA.

Put the service's client beside this file: curl -O http://127.0.0.1:8000/client.py
This was run against a stand-in for ARTIQ, not on a crate. Check it on an oscilloscope: all writes
of a sample must reach the same frame of 392 ns, and nothing here aligns the start to the frames.
"""

import json

import numpy as np
from artiq.experiment import EnvExperiment, StringValue, delay_mu, kernel
from client import Client

SETTLE_MU = 1_000_000  # 1 ms, for the filters to settle on the first sample


class ExchangeCooling(EnvExperiment):
    def build(self):
        self.setattr_device("core")
        self.setattr_device("core_dma")
        self.fastino = self.get_device("fastino0")
        self.setattr_argument("url", StringValue("http://127.0.0.1:8000"))
        self.setattr_argument("waveform_id", StringValue(""))

    def prepare(self):
        if self.core.ref_period != 1e-9:
            raise ValueError("the waveform's times assume machine units of 1 ns")
        log2_width = int(self.fastino.width).bit_length() - 1
        exported = Client(self.url).export(self.waveform_id, "fastino", log2_width=log2_width)
        waveform = json.loads(exported)
        for warning in waveform["warnings"]:
            print("dxwave:", warning)
        self.grouped = log2_width > 0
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
        delay_mu(self.period_mu - len(self.groups) * np.int64(self.core.ref_multiplier))

    @kernel
    def run(self):
        self.core.reset()
        with self.core_dma.record("cooling"):
            for row in self.words:
                self.write(row)
        handle = self.core_dma.get_handle("cooling")

        # This jumps to the first sample. With ions in the trap, request `ramps` from the
        # voltages that hold them, so that the first sample is those voltages.
        self.core.break_realtime()
        self.write(self.words[0])
        delay_mu(SETTLE_MU)
        self.core_dma.playback_handle(handle)
