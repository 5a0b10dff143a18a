import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dxcore import DesignError
from electrodes import DAC_PRESETS, Channel, EventQueue, Hardware, dac

FASTINO = dac("fastino")


def test_fastino_codes():
    assert FASTINO.codes([-10, -1, 0, 1, 9.9, 9.9998]).tolist() == [
        0,
        29491,
        32768,
        36045,
        65208,
        65535,
    ]
    assert FASTINO.volts(65535) == pytest.approx(9.999695, abs=1e-6)


@pytest.mark.parametrize("volts", [9.99999, 10.0, -10.1, float("nan"), float("inf"), 1e292, -1e308])
def test_nothing_out_of_range_is_wrapped_or_clipped(volts):
    with pytest.raises(DesignError, match="outside the range"):
        FASTINO.codes([0, volts])


def test_a_period_off_the_frame_grid_names_its_neighbours():
    with pytest.raises(DesignError, match="392 or 784"):
        dac("fastino", 400)
    with pytest.raises(DesignError, match="2060 or 2080"):
        dac("ioncontrol", 2070)


def test_the_6738_is_slower_with_two_outputs_of_a_bank():
    dac("ni6738", 1000).check_channels([0, 4])
    with pytest.raises(DesignError, match=r"2858 ns.*bank of 4"):
        dac("ni6738", 1000).check_channels([0, 1])


def test_a_zotino_takes_its_time_for_each_channel():
    assert dac("zotino").shortest_period_for(range(16)) == 16 * 808 + 1516


@pytest.mark.parametrize("channels", [[0, 32], [-1], [3, 3]])
def test_a_channel_that_is_missing_or_used_twice_is_refused(channels):
    with pytest.raises(DesignError, match=r"wiring\.channels"):
        FASTINO.check_channels(channels)


def test_lengths():
    assert [dac("awg").padded_length(n) for n in (5, 96, 97)] == [96, 96, 128]
    with pytest.raises(DesignError, match="16384"):
        dac("death").padded_length(16385)


@pytest.mark.parametrize(
    "settings",
    [{"bits": 11}, {"bits": 21}, {"preset": "fastino", "bits": 14}, {"preset": "stabilizer"}],
)
def test_what_no_device_does_is_refused(settings):
    with pytest.raises(DesignError):
        dac(**settings)


def test_a_limit_on_a_fixed_scale_narrows_the_range_only():
    narrow = dac("fastino", limit_v=5)
    assert narrow.volts([narrow.lowest_code, narrow.highest_code, 36045]).tolist() == [
        -5,
        5,
        FASTINO.volts(36045),
    ]


@given(
    st.sampled_from([*map(dac, DAC_PRESETS), *(dac(bits=n) for n in range(12, 21))]),
    st.floats(0, 1),
)
def test_codes_survive_the_round_trip(device, where):
    code = round(device.lowest_code + where * (device.highest_code - device.lowest_code))
    assert device.codes(device.volts(code)) == code
    assert abs(device.volts(code)) <= device.limit_v


@given(
    st.sampled_from([1.02, 0.5, -2.0]), st.floats(-0.5, 0.5), st.floats(-4, -1), st.floats(1, 30)
)
def test_a_calibrated_channel_keeps_its_limits_to_the_last_code(gain, offset, low, high):
    channels = tuple(
        Channel(n, (f"E{n}",), gain=gain, offset_v=offset, min_v=low, max_v=high) for n in range(4)
    )
    hardware = Hardware(FASTINO, channels)
    bottom, top = hardware.volt_range
    step = abs(gain) / 3276.8
    assert low - 1e-12 <= bottom[0] <= low + step
    assert min(high, 10 * abs(gain) + offset) - 1.01 * step <= top[0] <= high + 1e-12
    assert np.all((np.array(hardware.code_range) >= 0) & (np.array(hardware.code_range) <= 65535))


def test_a_fastinos_edges_fall_on_its_latch():
    assert np.diff(dac("fastino").edges_ns(6)).tolist() == [399, 399, 378] * 2
    assert [np.diff(dac("fastino").edges_ns(3, phase)).argmin() for phase in range(3)] == [2, 0, 1]
    assert np.diff(dac("fastino", rtio_clock_mhz=100).edges_ns(3)).tolist() == [
        498.75,
        498.75,
        472.5,
    ]
    assert [dac("fastino", period).clock_phases for period in (392, 784, 1176)] == [3, 3, 1]


def test_the_boards_published_noise():
    def nanovolts(device):
        return np.sqrt(1e12 * device.noise_density(np.array([0.01, 1.0])))

    assert nanovolts(dac("zotino", output_stage="published")) == pytest.approx([200, 4.6], rel=1e-3)
    assert nanovolts(dac("fastino", output_stage="published")) == pytest.approx([60, 60])
    assert nanovolts(dac("fastino", noise_nv_per_rthz=0)).tolist() == [0, 0]
    with pytest.raises(DesignError, match="only fastino and zotino"):
        dac(output_stage="published")


@given(st.lists(st.integers(8, 400), max_size=400), st.integers(1, 300))
def test_the_event_queue_agrees_with_one_that_is_stepped_through(gaps_ns, event_ns):
    due, written, late = np.cumsum([8] * 100 + gaps_ns), -np.inf, None
    queue = EventQueue(event_ns=event_ns)
    for number in range(queue.capacity, len(due)):
        written = max(written, due[number - queue.capacity]) + event_ns
        if written > due[number] - 96:
            late = number
            break
    assert queue.first_underflow(due) == late
