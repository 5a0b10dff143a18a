"""Fetch a waveform by its ID and play it on a Shuttler by DMA.

Put the service's client beside this file, and start it with artiq_run, which looks there:

    curl -O http://127.0.0.1:8000/client.py
    artiq_run artiq_shuttler.py 'waveform_id="..."'

It never calls core.reset(), which would clear the outputs, nor the ADC's calibration, which sweeps
them. Neither may run while ions are held, so check your idle kernel too. It sets each channel's
gain to 1, since another would change the codes: give measured gains and offsets in the request's
`wiring.lines`. It does not use set_offset, which the gateware ignores.

It compiles with ARTIQ 9 and was run against a stand-in, but not on a crate: check it on an
oscilloscope first.
"""

import json
from functools import partial

import artiq
import numpy as np
from artiq.experiment import (
    BooleanValue,
    EnvExperiment,
    NumberValue,
    StringValue,
    at_mu,
    delay_mu,
    kernel,
    now_mu,
)
from client import Client, check_export

LEAD_MU = 5_000_000  # 5 ms, for the filters to settle and for the satellite to fill its queue
RELAYS_MU = 20_000_000  # 20 ms, for the relays to close
CALL_MU = 20_000  # The processor keeps up with one call in this time.
ARTIQ_8_EVENT_NS = 195  # what one DMA event costs before ARTIQ 9


class ShuttlerPlayer:
    """Plays the segments of one export by DMA, or constant levels slowly."""

    # Distributed DMA returns only when the master next polls the satellite, up to 200 ms later.
    returns_late = True

    def __init__(self, environment, other_relays=0):
        self.environment, self.other_relays = environment, other_relays
        self.core, self.core_dma = map(environment.get_device, ("core", "core_dma"))
        names = ("shuttler0_config", "shuttler0_trigger", "shuttler0_relay")
        self.config, self.trigger, self.relay = map(environment.get_device, names)

    def fetch(self, export, dac, is_timed=True):
        """`export` takes a format and its options, and `dac` is the request's."""
        least = ARTIQ_8_EVENT_NS if int(artiq.__version__.split(".")[0]) < 9 else 0
        event_ns = max(dac.get("dma_event_ns") or 0, least) or None
        exported = json.loads(export("shuttler", dma_event_ns=event_ns))
        if exported["underflows"]:
            raise ValueError(exported["warnings"][0])
        if abs(self.core.ref_period * 1e9 - exported["machine_unit_ns"]) > 1e-6:
            raise ValueError("a Shuttler's waveforms need an RTIO clock of 125 MHz.")
        return exported

    def load(self, exported):
        """The driven channels come first, and then those that are only held."""
        outputs, device = (
            exported["channels"] + exported["held_channels"],
            self.environment.get_device,
        )
        self.outputs = [np.int32(each) for each in outputs]
        self.bias = [device(f"shuttler0_dcbias{each}") for each in outputs]
        self.dds = [device(f"shuttler0_dds{each}") for each in outputs]
        self.driven = np.int32(exported["trigger_mask"])
        self.in_use = np.int32(sum(1 << each for each in outputs))
        self.relays = self.in_use | np.int32(self.other_relays)
        self.segments = [[list(np.int64(a)) for a in each] for each in exported["coefficients"]]
        # The first segment's calls have no times, and ARTIQ cannot infer an empty list's type.
        self.calls_mu = [list(np.int64(each or [0])) for each in exported["call_times_mu"]]
        self.triggers_mu = list(np.int64(exported["trigger_times_mu"]))
        self.end_mu = np.int64(exported["end_mu"])
        ends = [
            [a[0] for a in exported["coefficients"][n]] + exported["held_levels"] for n in (0, -1)
        ]
        self.codes = np.array(ends) >> 2
        self.first, self.last = self.packed(self.codes)

    def packed(self, codes):
        """The levels for `write`, from codes [row, channel]. Each is in the middle of its code."""
        return [list(row) for row in 4 * np.asarray(codes, np.int32) + 2]

    @kernel
    def write(self, levels):
        """Constant levels on all channels at once."""
        self.core.break_realtime()
        for n in range(len(levels)):
            self.bias[n].set_waveform(levels[n], 0, np.int64(0), np.int64(0))
            delay_mu(np.int64(CALL_MU))  # This also keeps the margin before the trigger.
        self.trigger.trigger(self.in_use)
        delay_mu(np.int64(CALL_MU))

    @kernel
    def start(self):
        """The first level is on the outputs before the relays close."""
        for n in range(len(self.outputs)):
            self.core.break_realtime()
            self.config.set_gain(self.outputs[n], 0)
            delay_mu(np.int64(CALL_MU))
            self.dds[n].set_waveform(0, 0, np.int64(0), np.int64(0), 0, 0, 0)
        self.write(self.first)
        self.relay.init()
        self.relay.enable(self.relays)
        delay_mu(np.int64(RELAYS_MU))
        self.core.wait_until_mu(now_mu())

    @kernel
    def call(self, n, a):
        self.bias[n].set_waveform(np.int32(a[0]), np.int32(a[1]), a[2], a[3])

    @kernel
    def record(self):
        """The export's times keep the margins around each trigger."""
        with self.core_dma.record("cooling", enable_ddma=True):
            self.trigger.trigger(self.driven)
            for s in range(1, len(self.segments)):
                for n in range(len(self.segments[s])):
                    at_mu(self.calls_mu[s][n])
                    self.call(n, self.segments[s][n])
                at_mu(self.triggers_mu[s])
                self.trigger.trigger(self.driven)
            at_mu(self.end_mu)
        return self.core_dma.get_handle("cooling")

    @kernel
    def take_outputs(self):
        self.write(self.first)

    @kernel
    def arm(self):
        """Before each playback: load the first segment, and let its events leave the queue."""
        self.core.break_realtime()
        for n in range(len(self.segments[0])):
            self.call(n, self.segments[0][n])
            delay_mu(np.int64(CALL_MU))
        self.core.wait_until_mu(now_mu())
        delay_mu(np.int64(LEAD_MU))

    @kernel
    def rest_at(self, levels):
        """After an underflow, a cubic runs on until this ends it: too late for the ions."""
        self.core.break_realtime()
        delay_mu(self.end_mu)  # Some of the waveform may still be queued.
        self.write(levels)
        self.core.wait_until_mu(now_mu())

    @kernel
    def return_to_first_sample(self):
        self.rest_at(self.first)

    @kernel
    def move(self):
        """Play it once, and stay at its end."""
        handle = self.record()
        try:
            self.take_outputs()
            self.arm()
            self.core_dma.playback_handle(handle)
        finally:
            self.rest_at(self.last)

    @kernel
    def walk(self, rows):
        """Play these levels so slowly that no event can be late, and stay at the last."""
        for levels in rows:
            self.write(levels)
        self.core.wait_until_mu(now_mu())


class ExchangeCooling(EnvExperiment):
    def build(self):
        self.setattr_device("core")
        self.setattr_argument("url", StringValue("http://127.0.0.1:8000"))
        self.setattr_argument("waveform_id", StringValue(""))
        self.setattr_argument("allow_missed_target", BooleanValue(False))
        # The driver sets all relays at once, so name any others that must stay closed, as a mask.
        self.setattr_argument("other_relays", NumberValue(0, precision=0, scale=1, step=1))

    def prepare(self):
        client, self.player = Client(self.url), ShuttlerPlayer(self, self.other_relays)
        dac = client.get(self.waveform_id)["request"]["dac"]
        exported = self.player.fetch(partial(client.export, self.waveform_id), dac)
        check_export(exported, self.allow_missed_target)
        self.player.load(exported)
        for warning in exported["warnings"]:
            print("dxwave:", warning)

    @kernel
    def run(self):
        # This jumps to the first level. With ions in the trap, request `ramps` from the voltages
        # that hold them, so that the first level is those voltages.
        self.player.start()
        self.player.move()
