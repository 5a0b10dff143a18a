"""Each form of basis file gives the model that it was written from."""

import json
import zipfile
from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from dxcore import CoolingRequest, DesignError
from electrodes import (
    ImportOptions,
    capability,
    design_waveform,
    hoa2,
    import_trap,
)
from electrodes.importers.readers import read_file
from electrodes.trap.hoa2 import ION_HEIGHT_UM, dc_potentials
from tests.support import trap_files

X = np.linspace(-40, 40, 9)
AXIAL = tuple((n, 0, 0) for n in range(5))
ACROSS = ((0, 1, 0), (0, 0, 1), (1, 0, 1), (0, 0, 2))


def assert_is_the_model(trap, orders=AXIAL + ACROSS, names=("Q17", "Q20"), share=1e-3):
    ours = trap.basis.matrices(X, orders)[..., [trap.basis.index(name) for name in names]]
    exact = hoa2().matrices(X, orders)[..., [hoa2().index(name) for name in names]]
    assert np.all(np.abs(ours - exact) < share * np.abs(exact).max(axis=(0, 2), keepdims=True))


@pytest.fixture(scope="module")
def grid():
    axes = trap_files.small_grid()
    return axes, trap_files.sampled(*axes)


@pytest.mark.parametrize(("noise_v", "share", "most_quanta"), [(0, 1e-3, 1e-3), (1e-7, 1e-2, 0.05)])
def test_a_sandia_file_imports_with_no_options_and_its_waveform_cools(
    tmp_path, noise_v, share, most_quanta
):
    trap = import_trap(
        [trap_files.write_sandia(tmp_path / "data", trap_files.small_grid(), noise_v)]
    )
    assert (trap.form, len(trap.basis.electrodes), trap.basis.driven) == (
        "sandia",
        95,
        hoa2().driven,
    )
    assert trap.centre_um == pytest.approx((0, 0, ION_HEIGHT_UM), abs=2e-3)
    assert noise_v / 2 <= trap.residuals_v["Q17"] < noise_v + 1e-9
    assert capability(trap.basis).radial_frequency_mhz == pytest.approx(4.437, abs=0.002)
    assert_is_the_model(trap, share=share)
    assert trap_files.on_the_true_trap(design_waveform(None, trap.basis)) < most_quanta


@pytest.mark.parametrize("axis_vectors", [True, False])
def test_the_older_sandia_versions(tmp_path, axis_vectors):
    axes = (np.arange(-10.0, 11, 5), np.arange(-5.0, 6, 5), np.arange(65.0, 80, 5))
    new = read_file("new", trap_files.write_sandia(tmp_path / "new", axes))
    old = read_file("old", trap_files.write_sandia(tmp_path / "old", axes, 0, "<i4", axis_vectors))
    assert np.array_equal(old.points, new.points)
    assert np.array_equal(old.columns["Q17"], new.columns["Q17"])


@pytest.mark.parametrize("binary", [False, True])
def test_a_zip_of_vtk_files(tmp_path, grid, binary):
    axes, values = grid
    with zipfile.ZipFile(tmp_path / "trap.zip", "w") as archive:
        archive.writestr("__MACOSX/._junk", b"\0\5")
        for name, value in values.items():
            head = [
                *(
                    "# vtk DataFile Version 3.0",
                    "made",
                    "BINARY" if binary else "ASCII",
                    "DATASET STRUCTURED_POINTS",
                ),
                "DIMENSIONS {} {} {}".format(*value.shape),
                "SPACING 0.005 0.005 0.005",
                "ORIGIN {} {} {}".format(*(axis[0] / 1000 for axis in axes)),
                *(f"POINT_DATA {value.size}", "SCALARS phi double", "LOOKUP_TABLE default", ""),
            ]
            flat = value.T.ravel()
            body = flat.astype(">f8").tobytes() if binary else " ".join(map(str, flat)).encode()
            archive.writestr(f"../run/chip_v2_{name}.vtk", "\n".join(head).encode() + body)
    with pytest.raises(DesignError, match=r"options\.length_unit.*span 0\.24"):
        import_trap([tmp_path / "trap.zip"])
    assert_is_the_model(import_trap([tmp_path / "trap.zip"], ImportOptions(length_unit="mm")))


def test_npz_with_shuffled_points_and_the_trap_along_z(tmp_path, grid):
    axes, values = grid
    x, y, z = (each.ravel() for each in np.meshgrid(*axes, indexing="ij"))
    order = np.random.default_rng(0).permutation(len(x))
    arrays = {"X": y, "Y": z, "Z": x, **{name: value.ravel() for name, value in values.items()}}
    np.savez(
        tmp_path / "t.npz",
        length_unit="um",
        **{name: value[order] for name, value in arrays.items()},
    )
    trap = import_trap([tmp_path / "t.npz"])
    assert trap.axes == "zxy"
    assert_is_the_model(trap)


def test_an_rf_that_was_exported_at_its_drive_voltage_is_refused(tmp_path, grid):
    axes, values = grid
    arrays = {**dict(zip("xyz", axes, strict=True)), **values, "RF": 100 * values["RF"]}
    np.savez(tmp_path / "t.npz", length_unit="um", **arrays)
    with pytest.raises(DesignError, match=r"RF reaches .* rf\.amplitude_v"):
        import_trap([tmp_path / "t.npz"])


@pytest.mark.parametrize(("unit", "doubted"), [("nm", True), ("um", False), ("mm", True)])
def test_a_length_unit_that_gives_no_plausible_trap_is_warned_of(tmp_path, unit, doubted):
    (tmp_path / "t.csv").write_text(trap_files.table_text(heading="x"))
    trap = import_trap([tmp_path / "t.csv"], ImportOptions(length_unit=unit))
    assert any("length_unit" in warning for warning in trap.warnings) == doubted


def test_hdf5_with_a_pseudopotential_needs_its_scale(tmp_path, grid):
    axes, values = grid
    with h5py.File(tmp_path / "t.h5", "w") as file:
        for name, axis in zip("xyz", axes, strict=True):
            file.create_dataset(name, data=axis * 1e-6).attrs["units"] = "m"
        for name in trap_files.NEAR:
            file[f"dc/{name}"] = values[name]
        y, z, step = *np.meshgrid(*axes[1:], indexing="ij"), 1e-3
        rf = trap_files.rf_potential
        square = (rf(y + step, z) - rf(y - step, z)) ** 2 + (rf(y, z + step) - rf(y, z - step)) ** 2
        file["pseudopotential"] = np.broadcast_to(square, values["RF"].shape)
    with pytest.raises(
        DesignError, match=r"options\.pseudopotential_for.*options\.radial_frequencies_mhz"
    ):
        import_trap([tmp_path / "t.h5"])
    trap = import_trap([tmp_path / "t.h5"], ImportOptions(radial_frequencies_mhz=[4, 4.5]))
    assert trap.centre_um == pytest.approx((0, 0, ION_HEIGHT_UM), abs=0.1)
    assert capability(trap.basis).radial_frequency_mhz == pytest.approx(4.5 * 40 / 39.962, rel=1e-4)


def test_without_an_rf_the_options_stand_in(tmp_path, grid):
    axes, values = grid
    np.savez(
        tmp_path / "t.npz",
        **dict(zip(("x_um", "y_um", "z_um"), axes, strict=True)),
        **{n: values[n] for n in trap_files.NEAR},
    )
    with pytest.raises(DesignError, match=r"options\.rf_electrode"):
        import_trap([tmp_path / "t.npz"])
    options = ImportOptions(
        centre_um=[0, 0, ION_HEIGHT_UM], radial_frequencies_mhz=[4.4366, 4.4366]
    )
    assert (
        trap_files.on_the_true_trap(
            design_waveform(None, import_trap([tmp_path / "t.npz"], options).basis)
        )
        < 0.01
    )


def test_comsol_files_with_uneven_spacing_and_another_last_column(tmp_path):
    x = 250 * np.sin(np.linspace(-1.2, 1.2, 150))
    potentials = dc_potentials(x, np.array(0.0), np.array(ION_HEIGHT_UM))
    for number in range(13, 27):
        rows = (
            f"{at}   0   70.58   {v}   266.1"
            for at, v in zip(x, potentials[:, number - 1], strict=True)
        )
        head = (
            "% Version:  COMSOL 6.1\n% Length unit:   µm\n% x      y      z      V (V)      "
            "es.normE (V/m)\n"
        )
        (tmp_path / f"Q{number}.txt").write_text(head + "\n".join(rows), "cp1252")
    trap = import_trap(sorted(tmp_path.iterdir()))
    assert (trap.form, trap.basis.axial_only) == ("comsol", True)
    assert_is_the_model(trap, AXIAL)


def test_a_matlab_file_on_the_axis_is_played_in_one_dimension_with_a_warning(tmp_path):
    x, columns = trap_files.on_axis()
    electrodes = np.array(
        [(np.column_stack([v, *[0 * v] * 5]),) for v in columns.values()], [("moments", "O")]
    )
    savemat(
        tmp_path / "t.mat",
        {"DATA": {"transport_axis": x * 1e-6, "electrode": electrodes}},
        do_compression=True,
    )
    trap = import_trap([tmp_path / "t.mat"], ImportOptions(names=list(columns)))
    assert_is_the_model(trap, AXIAL)
    waveform = design_waveform(None, trap.basis)
    assert (
        waveform.protocol.constraints.beta_max_n_per_m3
        == capability(trap.basis).default_beta_max_n_per_m3
    )
    assert waveform.verdict.hot_quanta < 0.001
    assert waveform.budget.field_z_v_per_m is None
    assert any("played in 1D" in warning for warning in waveform.warnings)


def test_a_layout_matches_the_rectangles_closed_form(tmp_path):
    layout = json.loads(trap_files.layout_text())
    layout["Q17"] = [layout["Q17"][0][::-1]]
    (tmp_path / "t.json").write_text(json.dumps(layout))
    trap = import_trap([tmp_path / "t.json"])
    assert trap.centre_um == pytest.approx((0, 0, ION_HEIGHT_UM), abs=2e-3)
    exact = dc_potentials(X, np.array(0.0), np.array(trap.centre_um[2] - 15.64))[:, 16]
    assert trap.basis.matrices(X, AXIAL[:1])[:, 0, trap.basis.index("Q17")] == pytest.approx(
        exact, abs=1e-9
    )


def test_the_centre_can_be_moved_and_a_grid_too_short_is_refused_with_numbers(tmp_path):
    (tmp_path / "t.csv").write_text(trap_files.table_text())
    moved = import_trap([tmp_path / "t.csv"], ImportOptions(centre_um=70)).basis
    assert moved.matrices([0.0], AXIAL)[0, :, moved.index("Q21")] == pytest.approx(
        hoa2().matrices([70.0], AXIAL)[0, :, 20], rel=1e-3, abs=1e-11
    )
    with pytest.raises(DesignError, match=r"known from -3\d\d.* to 22\d.* needed"):
        design_waveform(CoolingRequest(outer_distance_dc=20, beta_max_n_per_m3=2e-5), moved)


def test_a_trap_with_wide_segments_yields_a_waveform_at_its_own_beta_max(tmp_path):
    """With every length doubled, the same volts make a sixteenth of the quartic term."""
    (tmp_path / "near.csv").write_text(trap_files.table_text())
    (tmp_path / "wide.csv").write_text(trap_files.table_text(scale=2.0))
    near, wide = (import_trap([tmp_path / name]).basis for name in ("near.csv", "wide.csv"))
    reach = capability(wide).reachable_beta_max_n_per_m3
    assert reach == pytest.approx(capability(near).reachable_beta_max_n_per_m3 / 16, rel=0.15)
    assert capability(wide).obstacle is None
    assert design_waveform(None, wide).verdict.hot_quanta < 0.01


def test_too_few_electrodes_say_why_they_yield_no_waveform(tmp_path):
    x, columns = trap_files.on_axis()
    names = ["Q13", "Q15"]
    rows = np.column_stack([x, *(columns[name] for name in names)])
    np.savetxt(
        tmp_path / "t.csv", rows, delimiter=",", header=",".join(["x (um)", *names]), comments=""
    )
    trap = import_trap([tmp_path / "t.csv"])
    with pytest.raises(DesignError, match=r"wiring\.electrodes: .* resonance"):
        design_waveform(CoolingRequest(beta_max_n_per_m3=1e-5), trap.basis)


@pytest.mark.parametrize("names", [["Q13", "Q25"], ["Q13", "Q14", "Q25", "Q26"]])
def test_two_noisy_endcaps_are_told_that_three_segments_are_needed(tmp_path, names):
    x, columns = trap_files.on_axis()
    random = np.random.default_rng(0)
    noisy = {name: columns[name] + 2e-6 * random.normal(size=len(x)) for name in names}
    np.savez(tmp_path / "t.npz", x_um=x, **noisy)
    trap = import_trap([tmp_path / "t.npz"])
    assert "needs at least three segments" in " ".join(trap.warnings)
    assert "less noise" not in " ".join(trap.warnings)
    if len(names) == 2:
        assert "noise" not in " ".join(trap.warnings)
    with pytest.raises(DesignError, match="Drive at least three segments"):
        design_waveform(None, trap.basis)


@pytest.mark.parametrize(
    ("driven", "noise_v", "advice"),
    [
        (("Q17", "Q21"), 2e-6, "three segments"),
        (("Q19", "Q20"), 2e-6, "three segments"),
        (("Q15", "Q19", "Q23"), 3e-3, "less noise"),
    ],
)
def test_noise_is_blamed_only_if_enough_segments_are_driven(tmp_path, driven, noise_v, advice):
    x, columns = trap_files.on_axis()
    random = np.random.default_rng(0)
    noisy = {name: each + noise_v * random.normal(size=len(x)) for name, each in columns.items()}
    np.savez(tmp_path / "t.npz", x_um=x, **noisy)
    basis = import_trap([tmp_path / "t.npz"]).basis
    assert advice in capability(replace(basis, driven=driven)).obstacle


def test_a_box_too_small_for_the_defaults_is_refused_with_numbers(tmp_path):
    _, y, z = trap_files.small_grid()
    x = np.arange(-120.0, 121, 5)
    np.savez(tmp_path / "t.npz", x=x, y=y, z=z, units="um", **trap_files.sampled(x, y, z))
    with pytest.raises(DesignError, match=r"known from -\d\d.* positions from -130"):
        design_waveform(
            CoolingRequest(outer_distance_um=260), import_trap([tmp_path / "t.npz"]).basis
        )
