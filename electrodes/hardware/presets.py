"""The DACs that are known by name, and the checks of their settings.

The presets follow the devices' drivers; none was tried on hardware.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

from dxcore.errors import DesignError, require_between
from electrodes.hardware.dacs import MAX_PERIOD_NS, Board, Dac, Spur
from electrodes.hardware.filters import butterworth, poles_and_zeros

_RTIO_CLOCKS_MHZ = (125, 100)
_SHORTEST_CLOCK_NS, _MOST_REPEATS = 0.05, 128
_EXACT = 1e-6  # A clock that is off by this share costs a waveform nothing.


_TAKES_VOLTS = (
    "NI's driver turns volts into codes with its own calibration, which can move a sample by a "
    "step. Single steps matter, so write raw codes if you can."
)
_OFFSET_BINARY = Dac("", "", 0, 0, zero_code=32768, lowest_code=0, highest_code=65535)

DAC_PRESETS = {
    dac.preset: dac
    for dac in (
        Dac(
            "generic",
            "Any DAC with signed codes, 12 to 20 bits and a full scale of limit_v.",
            period_ns=20,
            shortest_period_ns=1,
            channel_count=1024,
            adjustable=True,
        ),
        replace(
            _OFFSET_BINARY,
            preset="fastino",
            description="ARTIQ Fastino, in whole frames. Only multiples of three frames are even.",
            period_ns=392,
            shortest_period_ns=392,
            period_step_ns=392,
            latch_ns=21.0,
            rtio_clock_mhz=_RTIO_CLOCKS_MHZ[0],
            # From the circuit as designed. The first pole is specified to only 20%.
            board=Board(poles_and_zeros([-546, -281 + 452j, -281 - 452j, -1592], [-6366]), 0, 60),
        ),
        replace(
            _OFFSET_BINARY,
            preset="zotino",
            description="ARTIQ Zotino, written serially.",
            period_ns=2324,
            shortest_period_ns=808,
            ns_per_channel=808,
            ns_per_sample=1516,
            board=Board(butterworth(3, 75), 200, 4.6),
            caution="The Zotino's channels were taken to update together.",
        ),
        Dac(
            "ni6733",
            "NI 6733. Its driver takes volts.",
            1000,
            1000,
            channel_count=8,
            caution=_TAKES_VOLTS,
        ),
        Dac(
            "ni6738",
            "NI 6738: 1 MS/s with one output per bank of four, else 350 kS/s. It takes volts.",
            period_ns=1000,
            shortest_period_ns=1000,
            bank_size=4,
            caution=_TAKES_VOLTS,
            shared_bank_period_ns=2858,
        ),
        Dac(
            "ioncontrol",
            "Sandia's IonControl FPGA, which truncates volts x 3276.7 toward zero.",
            period_ns=2060,
            shortest_period_ns=2060,
            period_step_ns=20,
            channel_count=112,
            codes_per_volt=3276.7,
            lowest_code=-32767,
            highest_code=32766,
        ),
        Dac(
            "death",
            "ETH's DEATH. Its files hold volts; 16 bits across +-8.9 V are assumed.",
            period_ns=10,
            shortest_period_ns=10,
            period_step_ns=10,
            limit_v=8.9,
            codes_per_volt=32768 / 8.9,
            max_samples=16384,
            caution="The DEATH's code formula is not known; 16 bits across +-8.9 V were assumed.",
        ),
        Dac(
            "awg",
            "A PCIe waveform generator with signed codes and a full scale of limit_v.",
            period_ns=20,
            shortest_period_ns=1,
            channel_count=1024,
            min_samples=96,
            sample_step=32,
            adjustable=True,
        ),
        Dac(
            "shuttler",
            "ARTIQ Shuttler, which plays cubic splines at 14 bits.",
            period_ns=8,
            shortest_period_ns=8,
            longest_period_ns=8,
            channel_count=16,
            bits=14,
            codes_per_volt=819.2,
            lowest_code=-8192,
            highest_code=8191,
            plays_splines=True,
        ),
        Dac(
            "pdq",
            "NIST's PDQ, which plays cubic splines from its own memory.",
            period_ns=20,
            shortest_period_ns=10,
            period_step_ns=10,
            longest_period_ns=20,
            channel_count=48,
            plays_splines=True,
        ),
    )
}


def dac(
    preset: str = "generic",
    period_ns: float | None = None,
    bits: int | None = None,
    limit_v: float | None = None,
    min_samples: int | None = None,
    sample_step: int | None = None,
    *,
    output_stage: str | None = None,
    noise_nv_per_rthz: float | None = None,
    rtio_clock_mhz: int | None = None,
    event_spreading: bool = False,
    dma_event_ns: float | None = None,
    spurs: Sequence[Spur] = (),
) -> Dac:
    """A preset, with the given settings in place of its own.

    Args:
        preset: A name in `DAC_PRESETS`.
        period_ns: How long each sample lasts. On an adjustable DAC it may be a fraction.
        bits: From 12 to 20, for an adjustable DAC.
        limit_v: The full scale of an adjustable DAC. On any other it narrows the range in use.
        min_samples: The fewest samples that it plays.
        sample_step: The number of samples is a multiple of this.
        output_stage: "published" puts the board's own filter before each channel's.
        noise_nv_per_rthz: Each channel's white noise, one-sided, where it enters that filter.
        rtio_clock_mhz: That of a Fastino's crate, 125 or 100, which its frames follow.
        event_spreading: Whether a Fastino's or a Shuttler's crate has `sed_spread_enable=1`.
        dma_event_ns: What one DMA event costs there. Default: 65, as in ARTIQ 9.
        spurs: Sines on each channel, where the noise enters.
    """
    if preset not in DAC_PRESETS:
        raise DesignError("dac.preset", f"{preset[:40]!r} is none of {', '.join(DAC_PRESETS)}.")
    own = _clocked(DAC_PRESETS[preset], rtio_clock_mhz)
    period = _period(own, period_ns)
    device = replace(
        own,
        spurs=tuple(spurs),
        repeat=period.denominator,
        output_stage=output_stage,
        noise_nv_per_rthz=noise_nv_per_rthz,
        event_spreading=event_spreading,
        dma_event_ns=dma_event_ns,
        period_ns=period.numerator,
        bits=own.bits if bits is None else bits,
        limit_v=own.limit_v if limit_v is None else limit_v,
        min_samples=own.min_samples if min_samples is None else min_samples,
        sample_step=own.sample_step if sample_step is None else sample_step,
    )
    _check_period(device)
    _check_event_queue(device)
    require_between("dac.noise_nv_per_rthz", noise_nv_per_rthz or 0, 0, 1e6)
    if output_stage is not None and (output_stage != "published" or not own.board):
        boards = " and ".join(name for name, each in DAC_PRESETS.items() if each.board)
        raise DesignError(
            "dac.output_stage",
            f"only {boards} have one, which is called 'published'. Describe any other in `filter`.",
        )
    unpadded = "A spline has no samples to pad." * device.plays_splines
    most = (1, 1) if unpadded else (device.max_samples, 4096)
    require_between("dac.min_samples", device.min_samples, 1, most[0], unpadded)
    require_between("dac.sample_step", device.sample_step, 1, most[1], unpadded)
    if device.adjustable:
        require_between("dac.bits", device.bits, 12, 20)
        require_between("dac.limit_v", device.limit_v, 0.1, 200)
        half = 2 ** (device.bits - 1)
        return replace(
            device, codes_per_volt=half / device.limit_v, lowest_code=-half, highest_code=half - 1
        )
    fixed = f"The {preset} DAC has a fixed scale; the generic preset has not."
    require_between("dac.bits", device.bits, own.bits, own.bits, fixed)
    require_between("dac.limit_v", device.limit_v, 0.1, own.limit_v, fixed)
    reach = math.floor(device.limit_v * own.codes_per_volt + 1e-6)
    return replace(
        device,
        lowest_code=max(own.lowest_code, own.zero_code - reach),
        highest_code=min(own.highest_code, own.zero_code + reach),
    )


def _period(device: Dac, period_ns: float | None) -> Fraction:
    """Its numerator is the fewest whole nanoseconds that are whole periods too."""
    if period_ns is None:
        return Fraction(device.period_ns)
    least = _SHORTEST_CLOCK_NS if device.adjustable else device.shortest_period_ns
    note = f"The DAC is {device.preset}."
    require_between("dac.period_ns", period_ns, least, device.longest_period_ns, note)
    period = Fraction(period_ns).limit_denominator(
        min(_MOST_REPEATS, int(MAX_PERIOD_NS // period_ns))
    )
    if period_ns % 1 and not device.adjustable:
        raise DesignError("dac.period_ns", f"give a whole number. {note}")
    if not math.isclose(period, period_ns, rel_tol=_EXACT):
        raise DesignError(
            "dac.period_ns",
            f"no {_MOST_REPEATS} samples or fewer of {period_ns:.9g} ns make whole nanoseconds "
            f"within {MAX_PERIOD_NS}. The nearest period that does is {float(period):.9g} ns.",
        )
    return period


def _clocked(device: Dac, clock_mhz: int | None) -> Dac:
    if clock_mhz is None:
        return device
    if device.rtio_clock_mhz is None or clock_mhz not in _RTIO_CLOCKS_MHZ:
        raise DesignError("dac.rtio_clock_mhz", "it is 125 or 100, and only for the fastino.")
    slower = device.rtio_clock_mhz / clock_mhz
    frame = round(slower * device.period_step_ns)
    times = dict.fromkeys(("period_ns", "shortest_period_ns", "period_step_ns"), frame)
    return replace(device, rtio_clock_mhz=clock_mhz, latch_ns=slower * device.latch_ns, **times)  # type: ignore[arg-type]


def _check_event_queue(device: Dac) -> None:
    if device.dma_event_ns is not None:
        require_between("dac.dma_event_ns", device.dma_event_ns, 1, 1e4)
    for name in ("event_spreading", "dma_event_ns"):
        if getattr(device, name) and device.preset not in ("fastino", "shuttler"):
            message = "ARTIQ's event queue is modelled for the fastino and the shuttler only."
            raise DesignError(f"dac.{name}", f"{message} Leave it out.")


def _check_period(device: Dac) -> None:
    period, shortest, step = device.period_ns, device.shortest_period_ns, device.period_step_ns
    require_between("dac.period_ns", period, shortest, MAX_PERIOD_NS, "That is a whole sample.")
    if (period - shortest) % step:
        below = period - (period - shortest) % step
        crates = _RTIO_CLOCKS_MHZ if device.rtio_clock_mhz else ()
        others = "".join(
            f" In a crate clocked at {clock} MHz, set dac.rtio_clock_mhz to {clock}."
            for clock in crates
            if period % _clocked(device, clock).period_step_ns == 0
        )
        raise DesignError(
            "dac.period_ns",
            f"{period} ns is off the {device.preset} DAC's grid of {step} ns, so samples would "
            f"jitter. Use {below} or {below + step}.{others}",
        )
