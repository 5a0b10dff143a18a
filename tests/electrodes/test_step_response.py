import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dxcore import DesignError
from electrodes import butterworth, fit_step_response, rc, read_trace
from tests.electrodes.test_filters import step_response

AXIAL = np.array(0.44)


def trace(line, step_us, count=2000, noise=2e-3, first_us=-2.0):
    """Ten microseconds with an offset and a scale, as a probe gives them."""
    time, after = np.linspace(first_us, first_us + 10, count), np.linspace(0, 12, 6001)
    level = np.interp(time - step_us, after, step_response(line, after))
    return time, 0.02 - 2.5 * (level + noise * np.random.default_rng(0).normal(size=count))


def one_pole(cutoff_khz, time_us):
    return -np.expm1(-2e-3 * np.pi * cutoff_khz * np.maximum(time_us, 0))


def saved(tmp_path, head, rows, encoding="utf-8"):
    (tmp_path / "trace.csv").write_text(head + "\n".join(rows) + "\n", encoding)
    return tmp_path / "trace.csv"


@pytest.mark.parametrize("line", [rc([500]), rc([900, 400]), butterworth(3, 800)])
@pytest.mark.parametrize(("step_us", "first_us"), [(-0.22, -2), (0, -2), (3, 0), (43, 40)])
def test_the_steps_time_is_fitted(line, step_us, first_us):
    fit = fit_step_response(*trace(line, step_us, noise=5e-4, first_us=first_us))
    assert fit.step_time_us == pytest.approx(step_us, abs=0.02)
    assert abs(fit.filter.response(AXIAL)) == pytest.approx(abs(line.response(AXIAL)), rel=3e-3)
    assert (fit.step_time_us == 0) == (step_us == 0)


def test_a_short_delay_after_time_zero_belongs_to_the_line():
    fit = fit_step_response(*trace(rc([500]), 0.03))
    expected = rc([500]).response(AXIAL) * np.exp(-2j * np.pi * AXIAL * 0.03)
    assert (fit.step_time_us, fit.filter.response(AXIAL)) == (0, pytest.approx(expected, rel=3e-3))


def test_a_faint_tail_too_slow_to_play_is_left_in_the_residual():
    time = np.linspace(-500, 9000, 400)
    level = 0.99 * one_pole(0.35, time) + 0.01 * one_pole(0.06, time)
    fit = fit_step_response(time, level + 2e-4 * np.random.default_rng(0).normal(size=400))
    assert abs(fit.filter.response(np.array(0.35e-3))) == pytest.approx(0.5**0.5, rel=0.01)
    with pytest.raises(DesignError, match=r"at 0.06 kHz.*Check the unit of the times"):
        fit_step_response(10 * time, one_pole(0.06, 10 * time))


FORMS = {
    "plain": ("Model,X\nSample Interval,5e-09\n\nTIME,CH1\n", "{s:.5e},{v:.5f}"),
    "units below": ("x-axis,1\nsecond,Volt\n", "{s:+.6E},{v:+.4E}"),
    "microseconds": ("Time\tChannel A\n(µs)\t(mV)\n\n", "{us:.4f}\t{mv:.2f}"),
    "counted": ("X,CH1,Start,Increment,\nSequence,Volt,-2.0e-06,5.0025e-09\n", "{n},{v:.4e},"),
    "settings beside": ("Record Length,2.0e+03,,-2.005e-06,0.02,\n", ",,,{s:.9f},{v:.5f},"),
    "no heading": ("", "{s:.6e} {v:.5f}"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("german", [False, True])
def test_a_trace_is_read_as_it_was_saved(tmp_path, form, german):
    head, row = FORMS[form]
    time, level = trace(rc([500]), -0.22)
    rows = [
        row.format(n=n, s=t * 1e-6, us=t, v=v, mv=1e3 * v)
        for n, (t, v) in enumerate(zip(time, level, strict=True))
    ]
    if german:
        head, *rows = (text.replace(",", ";").replace(".", ",") for text in (head, *rows))
    found = read_trace(saved(tmp_path, head, rows, "utf-16" if german else "cp1252"))
    fit = fit_step_response(found.time_us, found.response)
    assert fit.filter.poles_khz == [pytest.approx(-500, rel=3e-3)]
    assert fit.step_time_us == pytest.approx(-0.22, abs=3e-3)


def test_a_long_record_is_averaged_and_gains_from_it(tmp_path):
    time, level = trace(rc([500]), -0.22, 200_000, noise=0.02)
    rows = map("{:.7e},{:.4f}".format, time * 1e-6, level)
    found = read_trace(saved(tmp_path, "Time,Ampl\n", rows))
    assert len(found.time_us) <= 4000
    assert fit_step_response(found.time_us, found.response).filter.poles_khz == [
        pytest.approx(-500, rel=3e-3)
    ]


def test_what_is_ambiguous_or_damaged_is_refused(tmp_path):
    rows = [f"{t * 1e-6},{v},{2 * v}" for t, v in zip(*trace(rc([500]), 0), strict=True)]
    with pytest.raises(DesignError, match=r"column: the file has 2 trace"):
        read_trace(saved(tmp_path, "t,a,b\n", rows))
    assert read_trace(tmp_path / "trace.csv", 2).response[-1] == pytest.approx(-5, abs=0.1)
    with pytest.raises(DesignError, match=r"line 502 has '0.x3'"):
        read_trace(saved(tmp_path, "t,a,b\n", [*rows[:500], "1e-6,0.x3,0", *rows[500:]]), 1)
    with pytest.raises(DesignError, match="cannot be seconds"):
        read_trace(saved(tmp_path, "t,a\n", (f"{n / 100},{n}" for n in range(99))))
    with pytest.raises(DesignError, match="no rows of a time and a voltage"):
        read_trace(saved(tmp_path, "CH1\n", map(str, range(99))))


@settings(max_examples=150)
@given(st.lists(st.tuples(st.integers(0, 700), st.binary(max_size=6)), max_size=4))
def test_a_damaged_file_is_read_or_refused_cleanly(tmp_path, edits):
    content = bytearray(b"Time (ns),V\n" + b"".join(b"%d,%d.5\n" % (n, n > 30) for n in range(90)))
    for place, new in edits:
        content[place : place + 3] = new
    (tmp_path / "trace.csv").write_bytes(content)
    try:
        found = read_trace(tmp_path / "trace.csv")
    except DesignError as error:
        assert error.field in ("file", "column")
    else:
        assert np.all(np.diff(found.time_us) > 0)
        assert np.isfinite(found.response).all()
