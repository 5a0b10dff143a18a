"""Traps with few segments, noisy data or a short box."""

import re
from dataclasses import replace

import numpy as np
import pytest

from dxcore import CoolingRequest, DesignError
from electrodes import (
    Channel,
    Hardware,
    ImportOptions,
    Ramps,
    Rf,
    Scenario,
    capability,
    dac,
    design_waveform,
    import_trap,
    rc,
)
from tests.support import chips

THREE = chips.surface(chips.THREE)
DAC, LINE = dac(period_ns=100), rc([500])
AROUND_ZERO = np.arange(-400.0, 401, 20), *[np.arange(-12.0, 13, 4)] * 2
_IMPORTED = {}


def designed(basis, wires=None, request=None, **settings):
    wires = [wire.split("+") for wire in wires or basis.driven]
    channels = tuple(Channel(n, tuple(wire), LINE) for n, wire in enumerate(wires))
    return design_waveform(request, basis, Hardware(DAC, channels), **settings)


def on(basis, waveform):
    """What the codes do on another trap."""
    replay = replace(waveform.replay, rig=replace(waveform.rig, basis=basis))
    return replay.verdict(Scenario()).hot_quanta


def imported(path, **options):
    """Several tests write the same file, which is then fitted only once."""
    key = path.read_bytes(), *options.items()
    if key not in _IMPORTED:
        _IMPORTED[key] = import_trap([path], ImportOptions(**options))
    return _IMPORTED[key]


def exact(folder, chip=THREE, **options):
    path = chips.write_layout(folder / "t.json", chips.polygons(chip))
    return imported(path, **options).basis


def fitted(folder, chip=THREE, axes=chips.BOX, noise_v=0.0, seed=0):
    return imported(chips.write_grid(folder / "t.npz", chip, axes, noise_v, seed))


@pytest.mark.parametrize("centre", [0, 1, -20])
def test_three_segments_meet_at_their_own_centre(tmp_path, centre):
    basis = exact(tmp_path, centre_um=centre)
    assert capability(basis).reachable_beta_max_n_per_m3 == pytest.approx(
        chips.REQUESTABLE * 7.5e-5, rel=0.02
    )
    waveform = designed(basis)
    assert np.mean(waveform.rest_positions_um) == pytest.approx(-centre, abs=0.05)
    assert waveform.duration_us == pytest.approx(36, abs=1)


def test_three_uneven_segments_cool_a_mixed_pair(tmp_path):
    basis = exact(tmp_path, chips.surface([-150, -45, 46, 135]))
    waveform = designed(basis, request=CoolingRequest(coolant_ion="44Ca+"))
    assert (waveform.verdict.hot_quanta < 0.01, len(waveform.attempts)) == (True, 1)


def test_three_segments_ramp_from_the_labs_own_wells(tmp_path):
    basis = exact(tmp_path, centre_um=3)
    wells = designed(basis, request=CoolingRequest(outer_distance_dc=6)).volts[0]
    ramps = Ramps(dict(zip(basis.driven, wells, strict=True)))
    assert designed(basis, ramps=ramps).verdict.hot_quanta < 0.01


def test_mirror_pairs_work_on_three_channels(tmp_path):
    basis, wires = exact(tmp_path), ["T1+B1+T3+B3", "T2+B2", "Centre"]
    assert designed(basis, wires).duration_us == pytest.approx(36, abs=2)
    mixed = CoolingRequest(coolant_ion="24Mg+")
    with pytest.raises(DesignError, match=r"resonance.*channels of their own"):
        designed(basis, wires, mixed)
    assert designed(basis, None, mixed).verdict.hot_quanta < 0.1


def test_pairs_that_cannot_cancel_the_vertical_field_are_told_what_to_drive(tmp_path):
    basis, pairs = exact(tmp_path), ["T1+B1", "T2+B2", "T3+B3"]
    request = CoolingRequest(beta_max_n_per_m3=4e-5)
    with pytest.raises(DesignError, match=r"transverse field.*under it"):
        designed(basis, pairs, request)
    assert designed(basis, [*pairs, "Centre"], request).verdict.hot_quanta < 0.01


@pytest.mark.parametrize("wires", [None, ["T1+B1", "T2+B2", "T3+B3"]])
def test_a_flawed_3d_trap_reaches_what_its_own_axis_does(tmp_path, wires):
    chip = chips.two_layers()
    axis = fitted(tmp_path, chip, (AROUND_ZERO[0], [0.0], [0.0])).basis
    basis = fitted(tmp_path, chip, AROUND_ZERO, 1e-8).basis
    waveform = designed(basis, wires, rf=Rf(130))
    assert waveform.protocol.constraints.beta_max_n_per_m3 == pytest.approx(
        capability(axis).default_beta_max_n_per_m3, rel=0.1
    )
    assert on(fitted(tmp_path, chip, AROUND_ZERO).basis, waveform) < 0.05


@pytest.mark.slow
def test_the_budget_foretells_what_the_datas_noise_does_on_the_true_trap(tmp_path):
    truth, told, true = exact(tmp_path), [], []
    for seed in range(8):
        waveform = designed(fitted(tmp_path, noise_v=1.5e-6, seed=seed).basis)
        assert waveform.duration_us == pytest.approx(36, abs=1)
        (warning,) = (each for each in waveform.warnings if "too noisy" in each)
        told.append(float(re.search(r"about (\S+) quanta", warning)[1]))
        true.append(on(truth, waveform))
    assert 0.5 < np.mean(told) / np.mean(true) < 2
    less = float(re.search(r"with (\S+) times less", warning)[1])
    better = designed(fitted(tmp_path, noise_v=1.5e-6 / less).basis)
    assert not any("too noisy" in each for each in better.warnings)
    assert on(truth, better) < 0.1


def test_a_noisy_electrode_is_spared(tmp_path):
    values = chips.sampled(chips.surface())
    values["T1"] += 2e-6 * np.random.default_rng(0).normal(size=values["T1"].shape)
    np.savez(
        tmp_path / "t.npz", **dict(zip(("x_um", "y_um", "z_um"), chips.BOX, strict=True)), **values
    )
    basis = import_trap([tmp_path / "t.npz"]).basis
    weak = CoolingRequest(beta_max_n_per_m3=2e-5)
    aware, blind = (designed(b, None, weak) for b in (basis, replace(basis, fit_errors=None)))
    truth = exact(tmp_path, chips.surface())
    assert on(truth, aware) < on(truth, blind) / 2


def test_no_well_is_made_of_noise(tmp_path):
    axes = np.arange(-45.0, 46, 5), [0.0], [chips.HEIGHT_UM]
    with pytest.raises(DesignError, match="made of the data's noise"):
        designed(fitted(tmp_path, axes=axes, noise_v=1e-5).basis)
    assert designed(fitted(tmp_path, axes=axes, noise_v=1e-10).basis).verdict.hot_quanta < 0.1


def test_a_short_box_gets_a_smaller_outer_distance_or_is_told_its_length(tmp_path):
    def box(reach_um):
        across = np.arange(-3.0, 4)
        return fitted(tmp_path, axes=(np.linspace(-reach_um, reach_um, 31), across, 67 + across))

    (warning,) = (each for each in box(7).warnings if "too short" in each)
    advised = float(re.search(r"reaches (\d+) um", warning)[1])
    assert designed(box(advised).basis).protocol.constraints.outer_distance_dc == 5
    waveform = designed(box(45).basis)
    assert waveform.protocol.constraints.outer_distance_um < 90
    assert any("no room for the default outer" in each for each in waveform.warnings)
    assert on(exact(tmp_path), waveform) < 0.05
