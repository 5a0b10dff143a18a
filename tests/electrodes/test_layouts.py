"""Layouts and GDSII masks: what their polygons mean, and which of them are the rf."""

import json
import re
import struct

import gdstk
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from dxcore import CoolingRequest, DesignError
from electrodes import ImportOptions, capability, design_waveform, import_trap, read_layout
from electrodes.importers.layouts.shapes import rings_of, shape_of
from tests.support import chips
from tests.support.chips import ring

CHIP = chips.surface()
RINGS = chips.polygons(CHIP)
X = np.array([-70.0, 0.0, 31.0])


def imported(folder, rings, **options):
    return import_trap([chips.write_layout(folder / "t.json", rings)], ImportOptions(**options))


def assert_potential(trap, name, rectangles, less=()):
    x, y, z = trap.centre_um
    exact = chips.potential(rectangles, X + x, y, z) - chips.potential(less, X + x, y, z)
    ours = trap.basis.matrices(X, ((0, 0, 0),))[:, 0, trap.basis.index(name)]
    assert ours == pytest.approx(exact, abs=1e-8)


def areas(layout):
    return {name: shape_of(rings).area for name, rings in layout.polygons.items()}


def test_a_hole_is_cut_out_an_island_is_kept_and_an_overlap_counts_once(tmp_path):
    hole, island = (-60, 60, -15, 15, 0), (-9, 9, -5, 5, 0)
    rings = RINGS | {
        "Centre": [ring(*island), ring(*hole)[::-1], *RINGS["Centre"]],
        "T3": [ring(-45, 45, 130, 600), ring(-45, 45, 300, 900)[::-1], ring(0, 9, 200, 209)],
    }
    trap = imported(tmp_path, rings)
    assert_potential(trap, "Centre", [*CHIP["Centre"], island], less=[hole])
    assert_potential(trap, "T3", CHIP["T3"])
    assert not trap.basis.warnings


_SPAN = st.lists(st.integers(0, 12), min_size=2, max_size=2, unique=True).map(sorted)


@given(st.lists(st.tuples(_SPAN, _SPAN), min_size=1, max_size=6), st.booleans())
def test_rectangles_of_one_winding_cover_what_any_of_them_covers(boxes, clockwise):
    covered = np.zeros((12, 12), bool)
    for x, y in boxes:
        covered[slice(*x), slice(*y)] = True
    rings = [np.array(ring(*x, *y)[:: -1 if clockwise else 1], float) for x, y in boxes]
    tidy = rings_of(shape_of(rings))
    signed = [shapely.Polygon(r).area * (1 if shapely.LinearRing(r).is_ccw else -1) for r in tidy]
    assert sum(signed) == shape_of(tidy).area == covered.sum()


@pytest.mark.parametrize("turned", [False, True])
def test_an_rf_ring_has_its_null_along_either_axis(tmp_path, turned):
    rings = RINGS | {"RF": [ring(-2100, 2100, -130, 130), ring(-2000, 2000, -35, 35)[::-1]]}
    rings = {n: np.array(r)[..., :: -1 if turned else 1].tolist() for n, r in rings.items()}
    trap = imported(tmp_path, rings)
    assert trap.centre_um == pytest.approx((0, 0, np.sqrt(35 * 130)), abs=0.15)
    assert_potential(trap, "T2", CHIP["T2"])


def test_electrodes_that_overlap_are_reported_in_every_waveform(tmp_path):
    trap = imported(tmp_path, RINGS | {"pad": [ring(-10, 10, 200, 220)]})
    assert_potential(trap, "T3", CHIP["T3"], less=[(-10, 10, 200, 220, 0)])
    for warnings in (trap.warnings, design_waveform(None, trap.basis).warnings):
        assert any("overlap: pad and T3 by 400 um^2" in warning for warning in warnings)


def test_a_polygon_that_crosses_itself_is_refused(tmp_path):
    with pytest.raises(DesignError, match=r"in 'T1', the polygon from \[0, 0\] crosses itself"):
        imported(tmp_path, RINGS | {"T1": [[[0, 0], [9, 9], [9, 0], [0, 9]]]})


@pytest.mark.parametrize("names", [("RF", "RF2"), ("rf_left", "rf_right"), ("TopRF", "V_rf 2")])
def test_several_rf_electrodes_are_asked_about_and_never_driven(tmp_path, names):
    rings = {name: each for name, each in RINGS.items() if name != "RF"}
    rings[names[0]] = [ring(-2e3, 2e3, 35, 90), ring(-2e3, 2e3, -90, -35)]
    rings[names[1]] = [ring(-2e3, 2e3, 90, 130), ring(-2e3, 2e3, -130, -90)]
    with pytest.raises(DesignError, match=r"options\.rf_electrode") as refusal:
        imported(tmp_path, rings)
    advised = json.loads(re.search(r"\[.*\]", refusal.value.message)[0])
    both = imported(tmp_path, rings, rf_electrode=advised)
    assert both.centre_um[2] == pytest.approx(chips.HEIGHT_UM, abs=0.01)
    assert len(both.basis.electrodes) == 11
    one = imported(tmp_path, rings, rf_electrode=names[0])
    assert names[1] not in one.basis.driven
    assert any(warning.startswith(names[1]) for warning in one.warnings)


def test_a_name_that_only_holds_the_letters_is_no_rf(tmp_path):
    assert "surface" in imported(tmp_path, RINGS, names={"T3": "surface"}).basis.driven


@pytest.mark.parametrize(("unit", "um"), [("mm", 1e3), ("40 um", 40), ("2.5e1µm", 25), (40, 40)])
def test_a_layout_takes_any_scale(tmp_path, unit, um):
    rings = {name: (np.array(each) / um).tolist() for name, each in RINGS.items()}
    assert_potential(imported(tmp_path, rings, length_unit=unit), "T2", CHIP["T2"])


def test_the_whole_chip_is_searched_for_its_best_centre(tmp_path):
    edges = [*range(0, 1501, 300), *range(1600, 3101, 300)]
    rings = chips.polygons(chips.surface(edges, (-6000, 9000)))
    trap = imported(tmp_path, rings)
    assert (trap.centre_um[0], trap.best_centre_um) == (0, 1550)
    request = CoolingRequest(beta_max_n_per_m3=2e-5)
    with pytest.raises(DesignError, match=r"out of reach.*best centre is 1550 um"):
        design_waveform(request, trap.basis)
    there = imported(tmp_path, rings, centre_um=1550).basis
    assert not there.warnings
    assert design_waveform(request, there).verdict.hot_quanta < 0.01


def test_a_centre_with_no_null_is_told_where_there_is_one(tmp_path):
    rings = RINGS | {"RF": [ring(-2e3, 2e3, 35, 130), ring(200, 2e3, -130, -35)]}
    with pytest.raises(DesignError, match=r"options\.centre_um.*one at (\d+) um") as refusal:
        imported(tmp_path, rings)
    advised = float(re.findall(r"\d+", refusal.value.message)[-1])
    assert imported(tmp_path, rings, centre_um=advised).centre_um[2] == pytest.approx(67, abs=3)


def test_a_mask_without_labels_names_its_likely_rf_and_finds_its_centre(tmp_path):
    cell = chips.mask(CHIP)
    for polygon in cell.polygons:
        polygon.translate(7000, -300)
    path = chips.write_gds(tmp_path / "t.gds", cell)
    with pytest.raises(DesignError, match=r"options\.rf_electrode.*picture") as refusal:
        import_trap([path])
    advised = json.loads(re.search(r"likeliest (\[.*?\])", refusal.value.message)[1])
    trap = import_trap([path], ImportOptions(rf_electrode=advised))
    assert (advised, trap.form, trap.basis.electrodes[:2]) == (["P0", "P1"], "gdsii", ("P2", "P3"))
    assert trap.centre_um == pytest.approx((7000, -300, chips.HEIGHT_UM), abs=0.01)


def test_a_mask_is_centred_on_its_segments_wherever_they_are(tmp_path):
    cell = chips.mask(chips.surface(chips.THREE + 1200), labelled=True)
    trap = import_trap([chips.write_gds(tmp_path / "t.gds", cell)])
    assert trap.centre_um[0] == pytest.approx(1200, abs=10)
    assert capability(trap.basis).reachable_beta_max_n_per_m3 == pytest.approx(
        chips.REQUESTABLE * 7.5e-5, rel=0.02
    )


def test_labels_and_units_are_honoured(tmp_path):
    path = chips.write_gds(tmp_path / "t.gds", chips.mask(CHIP, True, 1e-3), unit=1e-3)
    assert_potential(import_trap([path]), "B4", CHIP["B4"])
    with pytest.raises(DesignError, match="says that its unit is 1000 um"):
        import_trap([path], ImportOptions(length_unit="um"))


def test_references_arrays_paths_and_leads_are_honoured(tmp_path):
    segment, top = gdstk.Cell("segment"), gdstk.Cell("top")
    segment.add(
        gdstk.rectangle((0, 0), (10, 20)), gdstk.FlexPath([(5, 15), (5, 50)], 2, simple_path=True)
    )
    keyhole = gdstk.boolean(
        gdstk.rectangle((0, 200), (50, 250)), gdstk.rectangle((10, 210), (20, 220)), "not"
    )
    top.add(gdstk.Reference(segment, (0, 0), columns=3, rows=1, spacing=(20, 0)), *keyhole)
    top.add(gdstk.Reference(segment, (-200, 0), np.pi / 2, 2, x_reflection=True))
    top.add(gdstk.Label("lead", (25, 45)), gdstk.Label("title", (900, 900)))
    layout = read_layout([chips.write_gds(tmp_path / "t.gds", top, segment)])
    assert sorted(areas(layout).values()) == pytest.approx([260, 260, 260, 1040, 2400])
    assert np.vstack(layout.polygons["lead"]).min(axis=0) == pytest.approx([20, 0])
    assert np.vstack(max(layout.polygons.values(), key=lambda r: -r[0].min())).max() == 20
    assert any("title" in note for note in layout.notes)


@pytest.mark.parametrize("dies", [8, 30, 1000], ids=["electrodes", "polygons", "points"])
def test_a_wafer_is_told_to_name_the_cell_of_one_chip(tmp_path, dies):
    chip, wafer = gdstk.Cell("chip"), gdstk.Cell("wafer")
    chip.add(*(gdstk.rectangle((x, 0), (x + 90, 500)) for x in range(0, 900, 100)))
    wafer.add(gdstk.Reference(chip, columns=dies, rows=dies, spacing=(5e3, 5e3)))
    path = chips.write_gds(tmp_path / "t.gds", wafer, chip)
    with pytest.raises(DesignError, match=r"options\.cell.*'wafer' has .* are 'chip' with"):
        read_layout([path])
    layout = read_layout([path], ImportOptions(cell="chip"))
    assert len(layout.polygons) == len(chip.polygons)


def test_layers_and_cells_are_asked_for_and_then_honoured(tmp_path):
    cell, other = chips.mask(CHIP, labelled=True), gdstk.Cell("logo")
    cell.add(gdstk.rectangle((-3e3, -3e3), (3e3, 3e3), layer=7, datatype=2))
    path = chips.write_gds(tmp_path / "t.gds", cell, other.add(gdstk.rectangle((0, 0), (1, 1))))
    with pytest.raises(DesignError, match=r"options\.cell.*'chip', 'logo'"):
        read_layout([path])
    with pytest.raises(DesignError, match=r'options\.layers.*"1/0" with 13, "7/2" with 1'):
        read_layout([path], ImportOptions(cell="chip"))
    for layers in (["1/0"], [1]):
        layout = read_layout([path], ImportOptions(cell="chip", layers=layers))
        assert (set(layout.polygons), layout.warnings) == (set(CHIP), [])
    with pytest.raises(DesignError, match=r"options\.layers: it is for GDSII"):
        imported(tmp_path, RINGS, layers=[1])


def hostile(folder, kind):
    inner, outer = gdstk.Cell("aa").add(gdstk.rectangle((0, 0), (1, 1))), gdstk.Cell("bb")
    size = 30_000 if kind == "array" else 1
    outer.add(gdstk.Reference(inner, columns=size, rows=size, spacing=(2, 2)))
    data = chips.write_gds(folder / "t.gds", outer, inner).read_bytes()
    reference = struct.pack(">HBB", 6, 0x12, 6)
    return {
        "array": data,
        "loop": data.replace(reference + b"aa", reference + b"bb"),
        "missing": data.replace(reference + b"aa", reference + b"cc"),
        "cut": data[:-30],
    }[kind]


@pytest.mark.parametrize(
    ("kind", "message"),
    [("array", "limit of 1000000"), ("loop", "itself"), ("missing", "'cc'"), ("cut", "truncated")],
)
def test_a_mask_that_would_never_end_is_refused(tmp_path, kind, message):
    (tmp_path / "bad").write_bytes(hostile(tmp_path, kind))
    with pytest.raises(DesignError, match=message):
        read_layout([tmp_path / "bad"])


@settings(max_examples=400)
@given(st.lists(st.tuples(st.floats(0, 1), st.binary(min_size=1, max_size=2)), max_size=3))
def test_fuzzed_masks_are_read_or_refused_cleanly(tmp_path, edits):
    inner = gdstk.Cell("in").add(
        gdstk.FlexPath([(0, 0), (9, 0), (9, 9)], 2, ends="round", simple_path=True)
    )
    cell = gdstk.Cell("top").add(gdstk.rectangle((20, 20), (50, 50)), gdstk.Label("RF", (30, 30)))
    cell.add(gdstk.Reference(inner, (90, 0), 1.0, 2.0, columns=2, rows=2, spacing=(40, 40)))
    data = bytearray(chips.write_gds(tmp_path / "t.gds", cell, inner).read_bytes())
    for where, new in edits:
        at = int(where * len(data))
        data[at : at + len(new)] = new
    (tmp_path / "t.gds").write_bytes(data)
    try:
        layout = read_layout([tmp_path / "t.gds"])
    except DesignError as refusal:
        assert edits
        assert refusal.field.startswith(("files", "options."))
    else:
        assert all(np.isfinite(np.vstack(rings)).all() for rings in layout.polygons.values())
