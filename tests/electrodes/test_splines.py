"""Spline programs: their exact codes, their limits, and the times of their segments."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from electrodes import Channel, EventQueue, Hardware, Splines, dac, shuttler_schedule
from electrodes.hardware.programs import SampleProgram
from electrodes.hardware.segments import limits_for, native, segment_limits, with_starts

# From simulations of the gateware of artiq 3740b92 and of pdq 702c069, without the fixed latency.
# A segment is its first cycle and its four integers.
GATEWARE = json.loads(Path(__file__).with_name("gateware_codes.json").read_text())
PAIR = ("A", "B")


@pytest.mark.parametrize("case", GATEWARE)
def test_the_codes_are_those_of_the_gateware(case):
    segments = np.array(case["segments"])
    splines = Splines(case["device"], len(case["codes"]), segments[:, 0], segments[:, None, 1:])
    assert splines.codes[:, 0].tolist() == case["codes"]


def program_of(device, lengths, codes):
    hardware, starts = Hardware.plain(dac(device), PAIR), np.cumsum([0, *lengths])
    blank = with_starts(hardware, starts, starts[-1] + 3)
    return hardware, blank.with_parameters(np.resize(codes, blank.parameters.shape))


DEVICES, LENGTHS = st.sampled_from(["shuttler", "pdq"]), st.lists(st.integers(12, 9000), max_size=3)


@given(DEVICES, LENGTHS, st.lists(st.floats(-1.01, 1.01), min_size=1, max_size=9))
def test_no_curve_that_keeps_the_limits_ever_wraps(device, lengths, shares):
    top = dac(device).highest_code + 1
    hardware, smooth = program_of(device, lengths, top * np.array(shares))
    program = smooth.quantise()
    # In Python's integers, which never wrap.
    exact = [
        [
            (a0 * 2**32 + a1 * n * 2**16 + a2 * math.comb(n, 2) + a3 * math.comb(n, 3)) * top >> 47
            for a0, a1, a2, a3 in own
        ]
        for own, length in zip(program.splines.coefficients.tolist(), [*lengths, 3], strict=True)
        for n in range(length)
    ]
    is_inside = -top <= np.min(exact) and np.max(exact) < top
    assert not program.keeps_limits(hardware) or is_inside
    assert not is_inside or program.codes.tolist() == exact


@given(DEVICES, LENGTHS, st.lists(st.floats(-4000, 4000), min_size=1, max_size=9))
def test_the_exact_codes_stay_near_the_smooth_curve(device, lengths, codes):
    _, smooth = program_of(device, lengths, np.array(codes))
    quantised = smooth.quantise()
    assert np.abs(quantised.codes - smooth.render()).max() < 2.5
    again = quantised.with_parameters(quantised.parameters).quantise()
    assert np.array_equal(again.splines.coefficients, quantised.splines.coefficients)


def test_a_fit_finds_the_knots_of_a_spline_and_keeps_both_ends():
    hardware = Hardware.plain(dac("shuttler", event_spreading=True), tuple("ABCDEFGHIJKLMNOP"))
    starts = np.array([0, 180, 600, 780, 1200, 1800, 2100, 2400])
    blank = with_starts(hardware, starts, 2401)
    codes = blank.with_parameters(np.random.default_rng(0).normal(0, 900, (29, 16))).render()
    codes = np.vstack([np.zeros((1, 16)), codes[1:-1], np.ones((1, 16))])
    fitted = native(hardware, SampleProgram(codes), omega=3.0)
    assert np.abs(fitted.starts - starts).max() <= 20  # one cell of the grid
    assert np.array_equal(fitted.codes[[0, -1]], codes[[0, -1]])


def test_a_slew_limit_keeps_a_fit_from_jumping():
    codes = np.outer(3000 * np.sin(np.linspace(0, math.pi, 5200)) ** 8, np.ones(16))

    def largest_step(slew):
        channels = tuple(Channel(n, (str(n),), slew_v_per_us=slew) for n in range(16))
        fitted = native(Hardware(dac("shuttler"), channels), SampleProgram(codes), omega=3.0)
        return np.abs(np.diff(fitted.codes, axis=0)).max()

    assert largest_step(1.0) <= 4 < 15 < largest_step(math.inf)


@pytest.mark.parametrize(
    ("crate", "channels", "microseconds", "cubics", "shortest_ns"),
    [
        ({"event_spreading": True}, 16, 30, 7, 1304),
        ({"event_spreading": True, "dma_event_ns": 195}, 16, 30, 7, 1304),
        ({"event_spreading": True}, 16, 200, 19, 10_000),
        ({"event_spreading": True}, 8, 30, 14, 728),
        ({}, 16, 100, 9, 10_000),
        ({"dma_event_ns": 195}, 16, 100, 3, 29_000),
        ({}, 8, 100, 19, 5000),
    ],
)
def test_a_shuttlers_limits_are_those_of_its_event_queue(
    crate, channels, microseconds, cubics, shortest_ns
):
    device, cycles = dac("shuttler", **crate), 125 * microseconds
    limits = limits_for(Hardware.plain(device, tuple(map(str, range(channels)))), cycles)
    assert (limits.fitting(cycles), 8 * limits.shortest) == (cubics, shortest_ns)
    schedule = shuttler_schedule(
        device, starts := limits.shortest * np.arange(cubics + 1), channels
    )
    assert not schedule.underflows
    assert (schedule.calls[:, 0] - starts[:-1] >= 1).all()
    assert (8 * (starts[1:] - schedule.calls[:, -1]) >= 72 + 144).all()
    assert (np.diff(schedule.calls) >= 9).all()


def test_spread_lanes_stall_in_turn_as_the_gatewares_do():
    """Simulated on ARTIQ's own lanes, the first underflow was at event 1060 of these 1160."""
    starts = 1250 + np.cumsum([0, 252, 357, 179, 164, 208, 342, 283])
    calls = shuttler_schedule(dac("shuttler"), [0, *starts], 16).calls
    due = 8 * np.sort(np.append(np.add.outer(calls, np.arange(9)), starts))
    queue = EventQueue(spreading=True, event_ns=192)
    assert queue.first_underflow(due) == pytest.approx(1060, abs=10)
    assert queue.first_underflow(due[144:]) is None


def test_more_or_shorter_segments_would_underflow():
    assert shuttler_schedule(
        dac("shuttler", event_spreading=True), 163 * np.arange(10), 16
    ).underflows
    assert shuttler_schedule(dac("shuttler"), 1000 * np.arange(8), 16).underflows


@pytest.mark.parametrize(("outputs", "cubics"), [([0, 3], 741), ([0, 1], 555), ([2, 3], 555)])
def test_a_pdqs_limit_is_its_smallest_memory(outputs, cubics):
    (limits,) = segment_limits(dac("pdq"), outputs)
    assert (limits.fitting(10**6), limits.shortest) == (cubics, 12)
