"""Oscilloscope files in their many forms, against the filters that made them."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dxcore import DesignError
from electrodes import butterworth, poles_and_zeros, rc, read_trace
from electrodes.importers.scope import table
from tests.electrodes.test_filters import step_response
from tests.electrodes.test_step_response import one_pole, saved

TIME = np.arange(-2, 8, 0.05)
LEVEL = one_pole(200, TIME) + 1e-3 * np.random.default_rng(0).normal(size=len(TIME))
US_PER = {"s": 1e6, "ms": 1e3, "us": 1, "ns": 1e-3}
SPELLINGS = {
    "s": ["s", "S", "sec", "Second", "seconds", "Sekunden"],
    "ms": ["ms", "mS", "msec", "msecs", "milliseconds", "Millisekunden", "milli seconds"],
    "us": ["us", "µs", "\u03bcs", "usec", "µSec", "microseconds", "micro-seconds", r"$\mu$s"],
    "ns": ["ns", "nsec", "nanoseconds"],
}
HEADINGS = [
    "Time ({u}){d}Voltage (V)",
    "Time({u}){d}CH1",
    "Elapsed time [{u}]{d}Channel A [mV]",
    "time_{u}{d}volts",
    "t / {u}{d}U / V",
    "Zeit in {u}{d}Spannung in V",
    "# Time {u}{d}Ampl",
    "Time.{u}{d}V",
    '"Time..{u}."{d}"CH1..V."',
    '"Time ({u})"{d}"CH 1"',
    "Time{d}Channel A\n({u}){d}(V)\n",
    "x-axis{d}1\n{u}{d}Volt",
    "Horizontal Units{d}{u}\nSample Rate{d}2.5 MS/s\nTIME{d}CH1",
    "# All times are in {u}\nTime{d}CH1",
]


def rows(template="{t},{v}", unit="s"):
    return [
        template.format(n=n, t=f"{t / US_PER[unit]:.6e}", v=f"{v:.5f}")
        for n, (t, v) in enumerate(zip(TIME, LEVEL, strict=True))
    ]


def assert_is_the_step(trace, kept=slice(None)):
    assert trace.time_us == pytest.approx(TIME[kept], abs=1e-5)
    assert trace.response == pytest.approx(LEVEL[kept], abs=1e-5)


@settings(max_examples=120)
@given(
    st.sampled_from([(unit, each) for unit in SPELLINGS for each in SPELLINGS[unit]]),
    st.sampled_from(HEADINGS),
    st.sampled_from([",", ", ", ";", "\t", " ", "   ", "|"]),
    st.sampled_from(["", "Model: X\nTimebase: 5 ms/div\nSample Interval (ns): 50\n"]),
    st.sampled_from(["-∞", "inf", "NaN", "9.9E+37", "", "****"]),
    st.tuples(st.integers(0, 25), st.integers(0, 25)),
    st.booleans(),
)
def test_no_form_loses_the_time_unit(tmp_path, unit, heading, d, preamble, mark, missing, comma):
    (unit, spelling), (first, last) = unit, missing
    lines, kept = rows(f"{{t}}{d}{{v}}", unit), slice(first, len(TIME) - last)
    marked = rows(f"{{t}}{d}{mark}", unit)
    marked[kept] = lines[kept]
    if comma and "," not in d:
        marked = [line.replace(".", ",") for line in marked]
    head = preamble + heading.format(u=spelling, d=d) + "\n"
    trace = read_trace(saved(tmp_path, head, marked))
    assert_is_the_step(trace, kept)
    assert (trace.time_unit, "assumed" in trace.reading) == (unit, False)
    assert len(trace.warnings) == bool(first or last)


@pytest.mark.parametrize("delimiter", [",", " "])
@pytest.mark.parametrize(
    "heading",
    [
        *("Time (min)", "Time [div]", "Time (10 us)", "Time (1e-3 s)", "Time x1000", "Time ?s"),
        *("Time (Âµs)", "time_ks", "t / T0", "Time in jiffies", "Time (ms) (us)", "Время (мс)"),
        *("Time*1000", "Time * 1000", "Time x 1000", "1e3*t", "Time.1000", "TimeE3"),
        *("Time.min", "Time...s."),
        *(
            "X Unit: jiffies\nTime",
            "Saved by the lab in ms by default\nTime",
            "Time (min) V\nfirst",
            "Time{d}CH1\njiffies",
        ),
    ],
)
def test_a_unit_that_is_not_understood_is_refused(tmp_path, heading, delimiter):
    lines = rows(f"{{t}}{delimiter}{{v}}", "ms")
    with pytest.raises(DesignError, match=r"not understood.*as in 'Time \(us\)'"):
        read_trace(saved(tmp_path, f"{heading}{{d}}V\n".format(d=delimiter), lines))


@pytest.mark.parametrize(
    ("head", "template", "unit"),
    [
        (",Time (ms),V\n", "{n},{t},{v}", "ms"),
        ("Time (ms),V\n", "{n},{t},{v}", "ms"),
        ("Sample no. Time (ms) Channel A\n", "{n} {t} {v}", "ms"),
        ("# Time (ms) Voltage (V)\n", "{t},{v}", "ms"),
        ("Elapsed time (ms),100 kHz filter\n", "{t},{v}", "ms"),
        ('Sample Interval (ns): 50\n"Time (ms)" "CH 1"\n', "{t} {v}", "ms"),
        ("V,Time (ms)\n", "{v},{t}", "ms"),
        ('"Time (ms)\nfrom the first edge",V\n', "{t},{v}", "ms"),
        ("Time (ms),V,n\n", "{t},{v},{n}", "ms"),
        ("V,Time (ms),\n", "{v},{t},{n}", "ms"),
        ("timeMs,volts\n", "{t},{v}", "ms"),
        ("Time (ms),V\n-----,-----\n", "{t},{v}", "ms"),
        ("", "{t} ms {v} V", "ms"),
        ("Horizontal Units,us\nSecond,Volt\n", "{t},{v}", "s"),
        ("Sample Interval (ns),50\nTIME,CH1\n", "{t},{v}", "s"),
        ("Sample Interval (ns),50\n", "{t},{v}", "s"),
        ("CH1V,t0 =-2.000000e-06, tInc = 5.000000e-08,\n", "{v},,", "s"),
        ("t0 = -2 us\ndt = 50 ns\n", "{v}", "s"),
        ("CH1,Start,Increment,\nVolt,-2.0e-06,5.0e-08\n", "{v},", "s"),
        ("Start (us),-2\nSample Interval (us),0.05\nSample,CH1\n", "{n},{v}", "s"),
    ],
)
def test_the_times_are_found(tmp_path, head, template, unit):
    assert_is_the_step(read_trace(saved(tmp_path, head, rows(template, unit))))


def test_skipped_rows_and_columns_are_named(tmp_path):
    lines = rows("{n},{t},{v},0.0")
    lines[100], lines[-2:] = "100,3e-6,inf,0.0", ["198,7.9e-6,,", "End of record"]
    assert read_trace(saved(tmp_path, "n,Time (s),A,B\n", lines)).warnings == (
        "Skipped 'n': it only counts the rows.",
        "Skipped 'B': it has no step.",
        "No step is on 'B'. If the line is measured there, check its probe: 'A' is then another "
        "signal, such as the generator's, and does not give the line's filter.",
        "Skipped line(s) 102, 200: a reading there is over range or missing.",
        "Skipped line(s) 201: text below the rows.",
    )


@pytest.mark.parametrize("delimiter", [",", " "])
@pytest.mark.parametrize("footer", ["# end", "-----", "Points,200"])
def test_a_footer_is_no_reading(tmp_path, footer, delimiter):
    lines = [*rows(f"{{t}}{delimiter}{{v}}"), footer]
    trace = read_trace(saved(tmp_path, f"t{delimiter}v\n", lines))
    assert_is_the_step(trace)
    assert trace.warnings == ("Skipped line(s) 202: text below the rows.",)


def captured(level, noise, code):
    level = level + noise * np.random.default_rng(2).normal(size=len(level))
    return np.round(level / code) * code


@pytest.mark.parametrize("limit", [0.8, 0.9, 0.95, 0.97])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("noise", "code"), [(0, 1e-7), (2e-3, 1e-7), (8e-3, 5e-3), (0, 4e-3)])
def test_a_clipped_trace_is_refused(tmp_path, limit, sign, noise, code):
    time = np.linspace(-2, 10, 600)
    level = sign * np.minimum(captured(one_pole(200, time), noise, code), limit)
    with pytest.raises(DesignError, match=r"clipped.*wider vertical range"):
        read_trace(saved_columns(tmp_path, "Time (us),V", time, level))


def test_a_clipped_baseline_is_refused(tmp_path):
    with pytest.raises(DesignError, match=r"exactly 0\.3, while the rest has noise"):
        read_trace(saved_columns(tmp_path, "Time (us),V", TIME, np.maximum(LEVEL, 0.3)))


@pytest.mark.parametrize("line", [rc([200]), rc([400, 300]), butterworth(3, 200)])
@pytest.mark.parametrize("code", [1e-7, 1 / 200, 1 / 50])
@pytest.mark.parametrize("noise_codes", [0, 0.3, 1])
def test_a_simulated_or_an_8_bit_trace_is_not_clipped(tmp_path, line, code, noise_codes):
    time = np.arange(-4, 20, 0.04)
    level = captured(square_wave(line, time, 100, 100, 0)[1], noise_codes * code, code)
    trace = read_trace(saved_columns(tmp_path, "Time (us),V", time, level))
    assert trace.response == pytest.approx(level, abs=1e-6)


def test_a_trace_that_is_cut_off_by_the_range_is_refused(tmp_path):
    lines = rows()
    lines[100:120] = rows("{t},∞")[100:120]
    with pytest.raises(DesignError, match=r"line\(s\) 102 to 121.*wider vertical range"):
        read_trace(saved(tmp_path, "t,v\n", lines))


@pytest.mark.parametrize(
    ("heading", "unit", "warning"),
    [("Time", "ms", "0.2 kHz"), ("Time (ns)", "us", "2e+05 kHz"), ("Time (ms)", "ms", None)],
)
def test_an_implausible_filter_is_warned_of_with_its_unit(tmp_path, heading, unit, warning):
    lines = rows(unit=unit) + [f"{t / US_PER[unit]},1" for t in np.arange(8, 12, 0.05)]
    trace = read_trace(saved(tmp_path, f"{heading},V\n", lines))
    expected = [(warning, f"taken to be in {trace.time_unit}.")] if warning else []
    for found, parts in zip(trace.fit()[1], expected, strict=True):
        assert all(part in found for part in parts)
    assert ("assumed" in trace.reading) == (heading == "Time")


def test_a_long_record_in_named_seconds_is_read(tmp_path):
    lines = [f"{t:.4f},{one_pole(0.2, 1e6 * t):.5f}" for t in np.arange(-0.01, 0.24, 2e-4)]
    fit, _ = read_trace(saved(tmp_path, "Second,Volt\n", lines)).fit()
    assert abs(fit.filter.response(np.array(2e-4))) == pytest.approx(0.5**0.5, rel=1e-3)


def square_wave(line, time, high_us, low_us, noise=1e-3):
    """The generator's and the line's voltages, in the steady state, with a rising edge at 0."""
    period, after = high_us + low_us, np.linspace(0, 80, 16001)
    step, level = step_response(line, after), np.zeros(len(time))
    for start in period * np.arange((time[0] - 80) // period, time[-1] // period + 1):
        level += np.interp(time - start, after, step) - np.interp(
            time - start - high_us, after, step
        )
    noises = noise * np.random.default_rng(1).normal(size=(2, len(time)))
    return np.array([time % period < high_us, level]) + noises


def saved_columns(tmp_path, head, time_us, *levels):
    np.savetxt(
        tmp_path / "wave.csv", np.c_[time_us, *levels], "%.8g", ",", header=head, comments=""
    )
    return tmp_path / "wave.csv"


@pytest.mark.parametrize(
    ("line", "span", "high_us", "low_us", "edges"),
    [
        (rc([35]), (-50, 50), 50, 50, 1),  # it begins with a falling edge
        (rc([35]), (-45, 51), 50, 50, 1),  # it begins and ends within one
        (rc([100]), (-10, 90), 30, 30, 3),
        (rc([100]), (1000, 1205), 20.37, 20.37, 9),  # no trigger, and not synchronous
        (rc([100]), (-10, 190), 20, 45, 3),
        (rc([300, 150]), (-10, 95), 15.03, 15.03, 6),
        (butterworth(3, 200), (-10, 95), 15.03, 15.03, 6),
    ],
)
def test_the_edges_of_a_square_wave_are_averaged(tmp_path, line, span, high_us, low_us, edges):
    time = np.arange(*span, 0.1)
    levels = square_wave(line, time, high_us, low_us)
    trace = read_trace(saved_columns(tmp_path, "Time (us),In,Out", time, *levels))
    fit, warnings = trace.fit()
    mhz = np.array([0.03, 0.1, 0.2])
    assert abs(fit.filter.response(mhz)) == pytest.approx(abs(line.response(mhz)), rel=5e-3)
    assert (trace.edges, abs(fit.step_time_us) < 0.01) == (edges, span[0] < 0)
    assert fit.residual < 1.2e-3 / edges**0.5
    assert "'In'" in warnings[0] and "generator" in warnings[0]
    assert all(warning.startswith("Skipped") for warning in warnings)


@pytest.mark.parametrize(
    ("line", "high_us", "low_us"),
    [(rc([200]), 2, 38), (rc([200]), 38, 2), (rc([400, 300]), 2, 38), (rc([200]), 2, 400)],
)
def test_short_pulses_give_the_filter(tmp_path, line, high_us, low_us):
    time = np.arange(-9, 70, 0.04)
    _, level = square_wave(line, time, high_us, low_us, noise=3e-3)
    fit, warnings = read_trace(saved_columns(tmp_path, "Time (us),V", time, level)).fit()
    mhz = np.array([0.05, 0.2, 0.4])
    assert abs(fit.filter.response(mhz)) == pytest.approx(abs(line.response(mhz)), rel=0.01)
    assert "completed from a fit to both edges" in warnings[-1]


def test_pulses_that_are_too_short_are_refused_with_the_reason(tmp_path):
    time = np.arange(-9, 70, 0.04)
    _, level = square_wave(rc([200]), time, 0.5, 39.5)
    with pytest.raises(DesignError, match=r"start from a moving level.*longer pulses"):
        read_trace(saved_columns(tmp_path, "Time (us),V", time, level))


def test_averaging_rescues_a_noisy_square_wave(tmp_path):
    time = np.arange(-5, 1000, 0.05)
    _, level = square_wave(rc([200]), time, 10.01, 10.01, noise=0.06)
    fit, _ = read_trace(saved_columns(tmp_path, "Time (us),V", time, level)).fit()
    assert abs(fit.filter.response(np.array(0.2))) == pytest.approx(0.5**0.5, rel=0.01)


@pytest.mark.parametrize("damping", [0.3, 0.1, 0.03])
def test_one_step_that_rings_is_not_a_square_wave(tmp_path, damping):
    time = np.arange(0, 20 / damping, 0.2)
    level = step_response(poles_and_zeros([200 * complex(-damping, n) for n in (1, -1)]), time)
    trace = read_trace(saved_columns(tmp_path, "Time (us),V", time, level))
    assert trace.response == pytest.approx(level, abs=1e-6)


def test_a_poor_square_wave_is_warned_of(tmp_path):
    def warnings(level):
        return " ".join(read_trace(saved_columns(tmp_path, "Time (us),V", time, level)).warnings)

    time = np.arange(-5, 100, 0.1)
    assert "Lower the square wave's frequency" in warnings(square_wave(rc([100]), time, 8, 8)[1])
    generator, slow = square_wave(rc([100]), time, 25, 25)
    _, fast = square_wave(rc([150]), time, 25, 25)
    assert "Rising and falling edges differ" in warnings(np.maximum(slow, fast))
    assert "generator's own trace" in warnings(generator)


@pytest.mark.parametrize("names", ["GEN,CH2", "CH1,Vout", "In (V),B"])
def test_the_generator_is_not_fitted_in_place_of_a_flat_line(tmp_path, names):
    flat = LEVEL - one_pole(200, TIME)
    path = saved_columns(tmp_path, f"Time (us),{names}", TIME, LEVEL, flat)
    with pytest.raises(DesignError, match=r"Say which.*check its probe"):
        read_trace(path)
    assert_is_the_step(read_trace(path, 1))


def test_two_lines_need_a_column(tmp_path):
    path = saved_columns(tmp_path, "Time (us),A,B", TIME, LEVEL, one_pole(600, TIME))
    with pytest.raises(DesignError, match="1 is 'A', 2 is 'B'"):
        read_trace(path)
    assert_is_the_step(read_trace(path, 1))


@pytest.mark.parametrize(
    ("head", "first_us", "second_us"),
    [
        ("Time (s),CH1,Time (s),CH2", 1e6, 1e6),
        ("Time (us),CH1,Time (ns),CH2", 1, 1e-3),
        ("X1,Y1,X2,Y2", 1e6, 1e6),
        ("", 1e6, 1e6),
    ],
)
def test_each_trace_is_read_on_its_own_times(tmp_path, head, first_us, second_us):
    fast = one_pole(20_000, TIME / 2)
    path = saved_columns(tmp_path, head, TIME / 2 / first_us, fast, TIME / second_us, LEVEL)
    assert_is_the_step(read_trace(path))
    assert_is_the_step(read_trace(path, 3))
    assert read_trace(path, 1).time_us == pytest.approx(TIME / 2, abs=1e-5)
    with pytest.raises(DesignError, match=r"2 trace.* 1 is .*, 3 is "):
        read_trace(path, 2)


def test_times_that_cannot_be_paired_with_their_traces_are_refused(tmp_path):
    path = saved_columns(tmp_path, "A,Time (us),B,Time (us)", LEVEL, TIME / 2, LEVEL, TIME)
    with pytest.raises(DesignError, match="Put each before its trace"):
        read_trace(path, 2)


def test_too_many_rows_are_refused_before_any_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "MOST_ROWS", len(TIME))
    assert_is_the_step(read_trace(saved(tmp_path, "t,v\n", rows())))
    monkeypatch.delattr(table, "_chunks")
    with pytest.raises(DesignError, match="about 201 rows, and the limit is 200"):
        read_trace(saved(tmp_path, "t,v\n", [*rows(), "1,1"]))
    with pytest.raises(DesignError, match=r"about (19\d|20\d),\d+ rows"):
        read_trace(saved(tmp_path, "t,v\n", rows() * 1000))


def test_a_long_file_is_read_in_less_memory_than_its_numbers_take(tmp_path, monkeypatch):
    monkeypatch.setattr(table, "_KEPT_NUMBERS", 2**14)
    monkeypatch.setattr(table, "_CHUNK", 2**14)
    monkeypatch.setattr(table, "_SAMPLE_BYTES", 2**14)
    time = np.linspace(-2, 8, 100_000)
    path = saved_columns(tmp_path, "Time (us),V", time, one_pole(200, time))
    tracemalloc.start()
    trace = read_trace(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * time.nbytes
    assert trace.response == pytest.approx(one_pole(200, np.array(trace.time_us)), abs=1e-3)
