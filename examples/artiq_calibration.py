"""Calibrate a cooling waveform against your ions, on a Fastino or a Shuttler.

Fill in the six methods at the top of the class. Put artiq_fastino.py, artiq_shuttler.py and the
service's client.py beside this file. Save the body of POST /v1/calibrations, with its `laser`, as
calibration.json.

    artiq_run artiq_calibration.py 'key="monday"'

The first run names the step responses to record, which it reads from the oscilloscope's files. Each
result is stored as it comes, so after any interruption the same key goes on.

It begins with a jump to the first wells. Request `ramps` from the voltages that hold your ions, and
it begins and ends on those. So it does after it has paused for another experiment. All other
changes are gradual, and after an error it returns the ions to the first wells.

It compiles with ARTIQ 9 and was run against a stand-in and a simulated lab, but not on a crate.
"""

import json
from functools import partial
from pathlib import Path

import numpy as np
from artiq.experiment import (
    BooleanValue,
    EnvExperiment,
    NumberValue,
    StringValue,
    TBool,
    TFloat,
    TInt32,
    at_mu,
    delay,
    kernel,
    now_mu,
    us,
)
from artiq_fastino import FastinoPlayer
from artiq_shuttler import ShuttlerPlayer
from client import Client, check_export

FOLDER = Path(__file__).resolve().parent  # The master runs an experiment in another folder.
TRACE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
HOT, COOLANT = 0, 1
GOLDEN = 0.6180339887  # Steps of so many turns cover all phases evenly.
STEPS_BETWEEN_WELLS = 100


class CalibrateCooling(EnvExperiment):
    # The lab's part. The kernels only add to the timeline: `is_excited` alone waits for an input.

    @kernel
    def cool(self):
        """Cool both ions' axial motion to the ground state, and prepare their internal states."""
        raise RuntimeError("fill in cool()")

    @kernel
    def excite(self, quanta: TFloat, turns: TFloat):
        """Tickle the hot ion on resonance to so many quanta, with a phase of so many turns."""
        raise RuntimeError("fill in excite()")

    @kernel
    def pulse(self, ion: TInt32, sideband: TInt32, duration: TFloat):
        """Drive HOT or COOLANT for so many seconds, or none, on a sideband from -5 (red) to 1."""
        raise RuntimeError("fill in pulse()")

    @kernel
    def detect(self, ion: TInt32):
        """Light that ion, and open the counter's gate."""
        raise RuntimeError("fill in detect()")

    @kernel
    def is_excited(self, ion: TInt32) -> TBool:
        """Read the counter: whether the pulse has changed that ion's internal state."""
        raise RuntimeError("fill in is_excited()")
        return False  # ARTIQ takes the type of the result from this line.

    def measure_static(self, near_um, expected):
        """On the host, with the ions at rest `near_um`: a dictionary with the keys of `expected`.

        Leave out what you cannot measure. `self.client.read_scan` fits a saved frequency scan.
        """
        raise RuntimeError("fill in measure_static()")

    def has_ions(self):
        """On the host, after each measurement: whether both are still there, if you can tell."""
        return True

    # The rest needs no change.

    def build(self):
        for name in ("core", "core_dma", "scheduler"):
            self.setattr_device(name)
        self.setattr_argument("url", StringValue("http://127.0.0.1:8000"))
        self.setattr_argument("key", StringValue(""))
        self.setattr_argument("settings", StringValue("calibration.json"))
        self.setattr_argument("traces", StringValue("traces"))
        # DMA returns only shortly before the waveform ends, so the pulse needs some slack.
        self.setattr_argument("wait_before_pulse", NumberValue(20 * us, unit="us", min=0))
        # On a Fastino: turn this off for gateware before v0.2, whose init() can glitch to 0 V.
        self.setattr_argument("call_init", BooleanValue(True))
        # On a Shuttler: a mask of the relays of other channels that must stay closed.
        self.setattr_argument("other_relays", NumberValue(0, precision=0, scale=1, step=1))

    def prepare(self):
        self.client, self.body = Client(self.url), json.loads((FOLDER / self.settings).read_text())
        if not (self.key and self.body.get("laser")):
            raise ValueError(
                f"give a `key` to resume by, and describe the `laser` in {self.settings}."
            )
        self.request, self.wells, self.lost = self.body.pop("request", {}), None, False
        # A crate that cannot play such waveforms is refused now, and not only at the first trial.
        described = self.client.design(self.request)
        self.dac = described["request"]["dac"]
        if self.dac["preset"] == "shuttler":
            self.player = ShuttlerPlayer(self, self.other_relays)
        else:
            self.player = FastinoPlayer(self, self.call_init)
        self.player.fetch(partial(self.client.export, described["id"]), self.dac)

    def run(self):
        body = {**self.body, "key": self.key}
        ended = self.client.calibrate(self.request, self.measure, self.begin_round, **body)
        if ended["status"] != "done":
            raise RuntimeError(f"the calibration {ended['id']} failed. {ended['reason']}")
        self.load(self.fetch(partial(self.client.export, ended["waveform_id"])))
        self.set_dataset("dxwave.waveform_id", ended["waveform_id"], persist=True)
        print(f"dxwave: {ended['waveform_id']} leaves {ended['predicted_hot_quanta']:.2g} quanta.")

    def fetch(self, export, is_timed=True):
        check_export(
            exported := self.player.fetch(export, self.dac, is_timed), allow_missed_target=True
        )
        return exported

    def begin_round(self, calibration):
        self.calibration = calibration
        print(f"dxwave: {calibration['id']} has {calibration['measurements']} measurements.")
        for warning in calibration["warnings"]:
            print("dxwave:", warning)
        probes = [each for each in calibration["experiments"] if each["kind"] == "probe"]
        if missing := [each for each in probes if not self.trace_of(each)]:
            wanted = (
                f"{e['electrode']} for {e['duration_us']:g} us as {e['id']}.csv" for e in missing
            )
            raise FileNotFoundError(
                f"without ions, record these lines' step responses into "
                f"{FOLDER / self.traces / self.key}, and run this again: {', '.join(wanted)}."
            )

    def trace_of(self, probe):
        paths = sorted((FOLDER / self.traces / self.key).glob(f"{probe['id']}.*"))
        return next((each for each in paths if each.suffix.lower() in TRACE_SUFFIXES), None)

    def measure(self, experiment):
        if experiment["kind"] == "probe":
            trace = self.client.read_results(self.trace_of(experiment))
            for warning in trace["warnings"]:
                print(f"{experiment['id']}: {warning}")
            return trace["results"][0]
        if self.lost:
            raise RuntimeError("an ion was lost. Load again, and run this with the same key.")
        if self.scheduler.check_pause():  # Another experiment may then change the voltages.
            self.core.close()
            self.scheduler.pause()
            self.wells = None
        export = partial(self.client.export_experiment, self.calibration["id"], experiment["id"])
        result = (self.static if experiment["kind"] == "hold" else self.trial)(experiment, export)
        self.lost = not self.has_ions()
        return {"lost": True} if self.lost else result

    def load(self, exported):
        """Also takes the ions to its first wells."""
        self.player.load(exported)
        first = self.player.codes[0]
        if self.wells is None:
            self.player.start()
            self.player.walk(self.player.packed([first]))
        elif (first != self.wells).any():
            way = np.linspace(self.wells, first, STEPS_BETWEEN_WELLS).round()
            self.player.walk(self.player.packed(way))
        self.wells = first

    def static(self, experiment, export):
        """The way back is fetched first, since the service may not answer later."""
        there, back = (self.fetch(partial(export, part=e), False) for e in ("approach", "return"))
        self.load(there)
        try:
            self.player.move()
        except BaseException:  # The ions may not have left, and then this changes nothing.
            self.core.close()
            self.player.walk(self.player.packed([self.wells]))
            raise
        try:
            return self.measure_static(experiment["near_um"], experiment["expected"])
        except BaseException:
            self.core.close()  # An interrupted kernel leaves the connection unusable.
            raise
        finally:
            self.player.load(back)
            self.player.move()

    def trial(self, experiment, export):
        self.load(self.fetch(export))
        pulses = experiment["pulses"]
        self.ions = [np.int32(HOT if each["ion"] == "hot" else COOLANT) for each in pulses]
        self.sidebands = [np.int32(each["sideband"]) for each in pulses]
        self.durations = [float(each["duration_us"]) * us for each in pulses]
        self.shots = [np.int32(each["shots"]) for each in pulses]
        self.excited = [np.int32(0) for _ in pulses]
        try:
            self.count(float(experiment["initial_quanta"]))
        except BaseException:  # The kernel's own `finally` does not run if it is killed.
            self.core.close()
            self.player.return_to_first_sample()
            raise
        return {"excited": self.excited}

    @kernel
    def count(self, quanta):
        handle = self.player.record()
        try:
            self.player.take_outputs()
            for n in range(len(self.shots)):
                for shot in range(self.shots[n]):
                    self.player.arm()
                    self.cool()
                    if quanta > 0.0:
                        self.excite(quanta, shot * GOLDEN % 1.0)
                    self.play_and_pulse(handle, n)
                    if self.is_excited(self.ions[n]):
                        self.excited[n] += 1
        finally:
            self.player.return_to_first_sample()

    @kernel
    def play_and_pulse(self, handle, n):
        """If DMA returns too late for the pulse, that is queued first."""
        start_mu = now_mu()
        if not self.player.returns_late:
            self.core_dma.playback_handle(handle)
        at_mu(start_mu + self.player.end_mu)
        delay(self.wait_before_pulse)
        self.pulse(self.ions[n], self.sidebands[n], self.durations[n])
        self.detect(self.ions[n])
        if self.player.returns_late:
            end_mu = now_mu()
            at_mu(start_mu)
            self.core_dma.playback_handle(handle)
            at_mu(end_mu)
