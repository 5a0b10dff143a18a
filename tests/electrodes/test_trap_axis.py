"""The axis goes through a true rf null in the vacuum, or the import says what is wrong."""

import numpy as np
import pytest

from dxcore import DesignError
from electrodes import ImportOptions, PseudopotentialScale, capability, import_trap
from electrodes.importers.laplace import laplacian_shares
from tests.support import chips

CHIP = chips.surface(chips.THREE)
WIDE = np.arange(-200.0, 201, 40), *[np.arange(-162.0, 163, 12)] * 2
RODS_CURVATURE = 4 / (3 * 2 * 99**2)  # the rf's d2/dydz at the null, per um^2


def imported(folder, axes, values, **options):
    np.savez(folder / "t.npz", **dict(zip(("x_um", "y_um", "z_um"), axes, strict=True)), **values)
    return import_trap([folder / "t.npz"], ImportOptions(**options))


def said(warnings, words):
    return any(words in warning for warning in warnings)


def _with_nan(values):
    return {name: np.where(values["DC1"] == 0, np.nan, each) for name, each in values.items()}


_RODS = {
    "exact in the metal": lambda: chips.four_rods(WIDE),
    "rippled in the metal": lambda: chips.four_rods(WIDE, solver_error=0.03),
    "NaN in the metal": lambda: _with_nan(chips.four_rods(WIDE)),
    "balanced drive": lambda: (rods := chips.four_rods(WIDE)) | {"RF": rods["RF"] - 0.5},
}


@pytest.mark.parametrize("kind", _RODS)
def test_a_box_that_reaches_metal_has_its_null_between_the_rods(tmp_path, kind):
    trap = imported(tmp_path, WIDE, _RODS[kind]())
    assert trap.centre_um == pytest.approx((0, 0, 0), abs=0.01)
    assert trap.basis.rf_hessian == pytest.approx(2 * RODS_CURVATURE**2 * np.eye(2), abs=1e-11)
    assert said(trap.warnings, "next to conductors") == (kind != "balanced drive")
    assert not trap.basis.warnings


@pytest.mark.parametrize("volts", [2, -2, 3, 100])
@pytest.mark.parametrize("axes", [WIDE, (WIDE[0], *[np.arange(-12.0, 13, 4)] * 2)])
def test_an_rf_above_1_v_is_told_so_and_not_taken_for_metal(tmp_path, axes, volts):
    values = chips.four_rods(axes)
    with pytest.raises(DesignError, match="Export the rf electrode at 1 V"):
        imported(tmp_path, axes, values | {"RF": volts * values["RF"]})


def test_a_box_with_a_conductor_and_no_null_is_refused(tmp_path):
    axes = WIDE[0], np.arange(40.0, 200, 8), np.arange(40.0, 200, 8)
    values = chips.four_rods(axes, solver_error=0.03)
    with pytest.raises(DesignError, match="no quadrupole null"):
        imported(tmp_path, axes, values, axial_axis="x")


def test_a_pseudopotential_is_zero_in_metal_but_has_no_null_there(tmp_path):
    values = chips.four_rods(WIDE)
    slopes = np.gradient(values.pop("RF"), 12, axis=(1, 2))
    values["pseudo"] = 1e4 * np.sum(np.square(slopes), axis=0) * (values["DC1"] > 0)
    trap = imported(tmp_path, WIDE, values, pseudopotential_for=PseudopotentialScale(250, 30, 40))
    assert trap.centre_um == pytest.approx((0, 0, 0), abs=0.01)


def test_centre_um_chooses_between_the_nulls_above_and_below_a_chip(tmp_path):
    axes = np.arange(-200.0, 201, 40), np.arange(-18.0, 19, 9), np.arange(-90.0, 91, 9) + 1e-9
    values = chips.sampled(CHIP, axes)
    above = imported(tmp_path, axes, values)
    assert above.centre_um == pytest.approx((0, 0, chips.HEIGHT_UM), abs=0.01)
    assert said(above.basis.warnings, "The rf has 2 nulls")
    below = imported(tmp_path, axes, values, centre_um=[0, 0, -67])
    assert below.centre_um == pytest.approx((0, 0, -chips.HEIGHT_UM), abs=0.01)
    assert not below.basis.warnings


@pytest.mark.parametrize("y", [0, 2000])
def test_centre_um_chooses_between_two_traps_of_a_layout_and_is_told_its_distance(tmp_path, y):
    both = {
        name: [*rings, *(np.add(ring, [0, 2000]).tolist() for ring in rings)]
        for name, rings in chips.polygons(CHIP).items()
    }
    path = chips.write_layout(tmp_path / "t.json", both)
    trap = import_trap([path], ImportOptions(centre_um=[0, y, 50]))
    assert trap.centre_um == pytest.approx((0, y, chips.HEIGHT_UM), abs=1)
    assert said(trap.basis.warnings, "um from the nearest rf null")


def test_the_data_ends_where_the_axis_runs_into_an_endcap(tmp_path):
    x = np.arange(-300.0, 301, 5)
    values = chips.sampled(CHIP, (x, [0.0], [chips.HEIGHT_UM]))
    values = {n: np.where(abs(x - 200) < 30, n == "T3", v.ravel()) for n, v in values.items()}
    del values["RF"]
    trap = imported(tmp_path, (x, [0.0], [chips.HEIGHT_UM]), values)
    assert 150 < trap.basis.x_um[-1] < 170
    assert max(trap.residuals_v.values()) < 1e-8


def _flat(values):
    return np.broadcast_to(values[:, 2:3, 2:3], values.shape)


_X, _Y, _Z = chips.BOX
_EXACT = chips.sampled(CHIP)
_COARSE = np.arange(-150.0, 151, 25), np.arange(-16.0, 17, 8), np.arange(51.0, 84, 8)
_WRONG = {
    "x stretched": ((1.3 * _X, _Y, _Z), _EXACT, "T2"),
    "x stretched, with noise": ((1.3 * _X, _Y, _Z), chips.sampled(CHIP, noise_v=1e-6), "T2"),
    "x stretched, coarse": ((1.3 * _COARSE[0], *_COARSE[1:]), chips.sampled(CHIP, _COARSE), "T2"),
    "x in another unit": ((2 * _X, _Y, _Z), _EXACT, "T2"),
    "z in another unit": ((_X, _Y, 1.3 * _Z), _EXACT, "RF"),
    "one line copied across the box": (chips.BOX, _EXACT | {"T2": _flat(_EXACT["T2"])}, "T2: "),
}


@pytest.mark.parametrize(("axes", "values", "named"), _WRONG.values(), ids=_WRONG)
def test_data_that_breaks_laplaces_equation_is_named_with_every_waveform(
    tmp_path, axes, values, named
):
    (warning,) = (w for w in imported(tmp_path, axes, values).basis.warnings if "Laplace" in w)
    assert named in warning


def test_an_rf_that_disagrees_with_its_fit_is_warned_of_and_noise_is_no_laplacian(tmp_path):
    trap = imported(tmp_path, chips.BOX, chips.sampled(CHIP, noise_v=1e-4))
    assert said(trap.basis.warnings, "the rf data differs from its fit")
    assert not said(trap.warnings, "Laplace")


@pytest.mark.parametrize("noise_v", [0, 1e-7, 1e-5, 1e-3])
@pytest.mark.parametrize(("along", "across"), [(5, 5), (5, 15), (25, 8), (50, 16), (40, 0.25)])
def test_neither_noise_nor_a_grids_steps_pass_for_a_laplacian(along, across, noise_v):
    side = across * np.arange(-2, 3)
    axes = np.arange(-200.0, 201, along), side, side + chips.HEIGHT_UM
    values = np.column_stack([v.ravel() for v in chips.sampled(CHIP, axes, noise_v).values()])
    points = chips.points(axes) - [0, 0, chips.HEIGHT_UM]
    assert laplacian_shares(points, values, np.linspace(-130, 130, 9)).max() < 0.005


def test_a_coarse_grid_raises_no_alarm(tmp_path):
    axes = np.arange(-200.0, 201, 40), np.arange(-20.0, 29, 12), np.arange(43.0, 92, 12)
    trap = imported(tmp_path, axes, chips.sampled(CHIP, axes, noise_v=1e-7))
    assert not trap.basis.warnings
    assert capability(trap.basis).obstacle is None


def test_the_null_of_a_fine_and_noisy_grid_is_found(tmp_path):
    axes = np.arange(-200.0, 201, 40), np.arange(-3, 3.1, 0.25), np.arange(64, 70.1, 0.25)
    trap = imported(tmp_path, axes, chips.sampled(CHIP, axes, noise_v=1e-5), axial_axis="x")
    assert trap.centre_um == pytest.approx((0, 0, chips.HEIGHT_UM), abs=0.02)
