"""Modes and counts from the result files of ARTIQ and ndscan."""

import h5py
import numpy as np
import pytest

from dxcore import DesignError
from electrodes import ScanOptions, read_scan
from electrodes.importers.scans.resonance import resonances
from tests.support.scan_files import RUN_TIME, artiq_file, ndscan_file, rabi_line, tickle

MHZ, US = np.linspace(0.49, 0.512, 45), np.array([0, 10, 20.0])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "000000012-Scan.h5"


def read(path, **options):
    return read_scan(path, ScanOptions(**options))


def test_a_modes_error_bar_is_about_its_true_error(path):
    scans = [read(tickle(path, 0.5, seed)) for seed in range(60)]
    errors = np.array([(each.frequency_mhz - 0.5) / each.rms_mhz for each in scans])
    assert abs(errors.mean()) < 0.3
    assert 0.6 < errors.std() < 1.4
    assert scans[0].measured_at.timestamp() == RUN_TIME


def test_a_dip_in_a_modulators_frequency_gives_the_sidebands_distance(path):
    photons = np.random.default_rng(1).poisson(400 * (1 - 0.6 * rabi_line(MHZ - 0.5)))
    artiq_file(path, {"aom": 1e6 * (200 - MHZ / 2), "pmt": photons, "rounds": 3}, {"aom": "MHz"})
    scan = read(path, carrier_mhz=200, passes=2)
    assert scan.frequency_mhz == pytest.approx(0.5, abs=2e-4)
    assert "pmt against aom has a dip" in scan.reading


@pytest.mark.parametrize(("stored", "scale"), [(1e6, 1e6), (1, 1)])
def test_an_axis_is_read_over_its_scale(path, stored, scale):
    ndscan_file(path, stored * MHZ, "MHz", {"p": rabi_line(MHZ - 0.5)}, scale=scale)
    assert read(path).frequency_mhz == pytest.approx(0.5, abs=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1e-9, 1e9])
def test_the_signals_unit_changes_neither_a_mode_nor_its_error_bar(unit):
    signal = rabi_line(MHZ - 0.5) + 0.01 * np.random.default_rng(0).normal(size=len(MHZ))
    errors = np.full(len(MHZ), 0.03)
    (plain,), (scaled,) = (resonances(MHZ, each * signal, each * errors) for each in (1, unit))
    assert (*scaled[:3], scaled.height / unit) == pytest.approx(plain)


def test_two_resonances_are_never_taken_for_one(path):
    tickle(path, 0.5, others=[0.515], span_mhz=0.04)
    with pytest.raises(DesignError, match=r"resonances at 0\.(4999|5)\d* and 0\.51"):
        read(path)
    assert read(path, near_mhz=0.52).frequency_mhz == pytest.approx(0.515, abs=2e-4)


def test_a_weak_mode_beside_a_strong_one_is_found(path):
    mhz = np.linspace(0.49, 0.535, 91)
    ndscan_file(path, 1e6 * mhz, "MHz", {"p": rabi_line(mhz - 0.5) + 0.3 * rabi_line(mhz - 0.525)})
    assert read(path, near_mhz=0.526).frequency_mhz == pytest.approx(0.525, abs=1e-4)


def test_given_shots_count_even_if_hardly_any_excited_the_ion(path):
    ndscan_file(path, np.full(12, 4e-5), "us", {"p": [1] * 5 + [0] * 7})
    scan = read(path, shots=25, signal="counts")
    assert (scan.excited, scan.shots) == ((5,), (300,))


def test_noise_is_no_resonance(path):
    for seed in range(40):
        ndscan_file(path, 1e6 * MHZ, "MHz", {"p": np.random.default_rng(seed).normal(size=45)})
        with pytest.raises(DesignError):
            read(path)


@pytest.mark.parametrize(
    ("axis", "signal", "options"),
    [
        (US, [0.0, 0.25, 0.75], {"shots": 20}),
        (US, [0, 5, 15], {"shots": 20}),
        (US, [1.0, 0.75, 0.25], {"shots": 20, "inverted": True}),
        (US[[2, 0, 1, 1, 2, 0]], [0.7, 0, 0.2, 0.3, 0.8, 0], {"shots": 10}),
        (US, np.arange(20) < [[0], [5], [15]], {"shots": 99}),
        (US.repeat(20), (np.arange(20) < [[0], [5], [15]]).ravel() * 1, {}),
        (US, np.where(np.arange(20) < [[0], [5], [15]], 1, 30), {"dark_below": 8}),
    ],
)
def test_any_form_of_a_time_scan_gives_the_same_counts(path, axis, signal, options):
    scan = read(ndscan_file(path, 1e-6 * axis, "us", {"p": signal}), **options)
    assert (scan.durations_us, scan.shots, scan.excited) == ((0, 10, 20), (20,) * 3, (0, 5, 15))


def test_an_interrupted_scan_gives_its_whole_points(path):
    scan = read(ndscan_file(path, 1e-6 * US, "us", {"p": [0, 5]}, completed=False), shots=20)
    assert (scan.excited, "not completed" in scan.warnings[0]) == ((0, 5), True)


@pytest.mark.parametrize(
    ("write", "options", "words"),
    [
        (lambda p: p.write_bytes(b"\x89HDF\r\n\x1a\n"), {}, "no result file of ARTIQ"),
        (lambda p: artiq_file(p, {}), {}, "no datasets"),
        (lambda p: artiq_file(p, {"f": MHZ, "p": MHZ}), {}, "axis: name one of f, p"),
        (lambda p: artiq_file(p, {"f": MHZ, "p": MHZ}), {"axis": "f"}, "'f' has no unit"),
        (lambda p: artiq_file(p, {"f": MHZ, "p": US}, {"f": "MHz"}), {}, "has 45 points"),
        (lambda p: ndscan_file(p, US, "us", {"p": US}, axes=2), {}, "scans 2 parameters"),
        (lambda p: ndscan_file(p, US, "us", {"a": US, "b": US}), {}, "channel: name one of a, b"),
        (lambda p: ndscan_file(p, US, "us", {"p": [0, 0.25, 0.5]}), {}, "how many shots"),
        (lambda p: ndscan_file(p, US, "us", {"p": [0, 0.25, 0.5]}), {"shots": 10}, "neither"),
        (lambda p: ndscan_file(p, US, "us", {"p": [0.0, 1, 0]}), {"shots": 50}, "counts or shares"),
        (
            lambda p: ndscan_file(p, US, "us", {"p": [28.3, 21.7, 2]}),
            {"dark_below": 8},
            "each shot",
        ),
        (lambda p: ndscan_file(p, US.repeat(20), "us", {"p": [15] * 60}), {}, "for photons"),
        (lambda p: ndscan_file(p, 1e6 * MHZ, "MHz", {"p": [0.3] * 45}), {}, "no resonance"),
        (lambda p: tickle(p, 0.5), {"near_mhz": 0.525}, "nearest clear resonance is at 0.[45]"),
        (lambda p: ndscan_file(p, US, "us", {"p": np.full((3, 9), 7)}), {}, "threshold"),
        (lambda p: ndscan_file(p, 1e6 * MHZ, "MHz", {"p": rabi_line(MHZ - 0.49)}), {}, "edge"),
    ],
)
def test_what_a_file_does_not_say_is_asked_for(path, write, options, words):
    write(path)
    with pytest.raises(DesignError, match=words):
        read(path, **options)


@pytest.mark.parametrize(
    ("name", "value"),
    [("near_mhz", np.nan), ("carrier_mhz", np.inf), ("dark_below", np.nan), ("signal", "share")],
)
def test_an_option_that_means_nothing_is_refused(name, value):
    with pytest.raises(DesignError, match=f"{name}: it is '?{value}"):
        ScanOptions(**{name: value})


def test_values_in_another_file_are_not_read(path, tmp_path):
    (tmp_path / "other").write_bytes(MHZ.tobytes())
    with h5py.File(artiq_file(path, {"f": MHZ}, {"f": "MHz"}), "a") as file:
        file.create_dataset("datasets/p", (45,), float, external=[(tmp_path / "other", 0, 360)])
    with pytest.raises(DesignError, match="points to another file"):
        read(path)


def test_a_scan_over_two_distant_windows_is_fitted():
    frequency = np.add.outer([198.0, 202.0], np.linspace(-0.05, 0.05, 41)).ravel()
    noise = 0.01 * np.random.default_rng(0).normal(size=len(frequency))
    line, *_ = resonances(frequency, np.exp(-(((frequency - 202.01) / 0.012) ** 2)) + noise, None)
    assert line.centre == pytest.approx(202.01, abs=2e-3)
