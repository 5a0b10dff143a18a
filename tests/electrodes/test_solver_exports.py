"""What field solvers and spreadsheets save gives the trap that it was sampled from."""

import io
import re
import zipfile

import h5py
import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import constants
from scipy.io import savemat

from dxcore import DesignError
from electrodes import ImportOptions, PseudopotentialScale, capability, import_trap
from electrodes.importers.merging import merge
from electrodes.importers.readers import read_file
from tests.support import chips

CHIP = chips.surface(chips.THREE)
POINTS, VALUES = chips.points(), {n: v.ravel() for n, v in chips.sampled(CHIP).items()}
LINE = np.arange(-300.0, 301, 10)
ON_AXIS = {n: chips.potential(CHIP[n], LINE, 0, chips.HEIGHT_UM) for n in ("T1", "T2", "T3")}


def rows(*columns, delimiter=" "):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in np.column_stack(columns))


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def fld(values, unit="", points=POINTS, quantity='Scalar data "Phi"'):
    box = "Min: [-0.2mm -8um 59um] Max: [0.2mm 8um 75um] Grid Size: [0.016mm 4um 4um]"
    scaled = points / (1e3 if unit else 1e6)
    body = rows(scaled, values).replace("nan", "Nan")
    return f"Grid Output {box} {unit}\nX, Y, Z, {quantity}\n{body}"


def sweep(delimiter, between, volts=1):
    cases = [
        f"es.V (V) @ {n}: "
        + between.join(f"V{e}={volts * (e == name)} V" for e in VALUES)
        + f"{between}gap=5"
        for n, name in enumerate(VALUES, 1)
    ]
    head = "% Version,COMSOL 6.3\n% Length unit,µm\n% " + delimiter.join([*"xyz", *cases])
    return f"{head}\n" + rows(POINTS, *(volts * v for v in VALUES.values()), delimiter=delimiter)


def stacked(values=VALUES, points=POINTS):
    return "".join(rows(points / 1e3, values[n]) for n in sorted(values, key="RF".__eq__))


def bem_folder():
    head = (
        "# vtk DataFile Version 3.0\nvtk output\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 26 5 "
        "5\nSPACING 0.4 0.1 0.1\nORIGIN -5 -0.2 1.475\nPOINT_DATA 650\nFIELD FieldData 1\n"
        "potential 1 650 double\n"
    )
    grids = {f"Trap_{n}.vtk": head + rows(v.T.ravel()) for n, v in chips.sampled(CHIP).items()}
    mesh = "# vtk DataFile Version 3.0\nvtk output\nASCII\nDATASET POLYDATA\n"
    return {**grids, "Trap_RF_mesh.vtk": mesh, "Trap_mesh.vtk": mesh, "Trap.py": "import bem\n"}


def mat(nested=False, axes=chips.BOX):
    buffer = io.BytesIO()
    arrays = dict(zip("xyz", axes, strict=True)) | chips.sampled(CHIP, axes) | {"units": "um"}
    savemat(buffer, {"trap": arrays} if nested else arrays, do_compression=nested)
    return buffer.getvalue()


def mat_7_3():
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", userblock_size=512) as file:
        for name, value in (dict(zip("xyz", chips.BOX, strict=True)) | chips.sampled(CHIP)).items():
            file[name] = np.atleast_2d(value).T
        file["units"] = np.array([[ord("u")], [ord("m")]], np.uint16)
        file["units"].attrs["MATLAB_class"] = np.bytes_("char")
    return b"MATLAB 7.3 MAT-file".ljust(512) + buffer.getvalue()[512:]


def workbook(**sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Basis of the chip", "by the solver"])
    for title, table in sheets.items():
        sheet = book.create_sheet(title)
        for row in table:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def table(columns, x=LINE):
    return [["x (um)", *columns], *np.column_stack([x, *columns.values()]).tolist()]


def written(folder, content):
    (folder / "t").write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / "t"


def metal(values):
    return np.where((POINTS[:, 2] == 59) & (POINTS[:, 0] > 150), np.nan, values)


def unsolved(values):
    return fld(np.append(np.nan, values[1:])).replace("Nan", "-NoSoln-")


_GRIDS = {
    "fld": (lambda: zipped({f"{n}.fld": fld(v) for n, v in VALUES.items()}), "T2", None),
    "fld in mm, with metal": (
        lambda: zipped({f"{n}.fld": fld(metal(v), 'Unit: "mm"') for n, v in VALUES.items()}),
        "T2",
        None,
    ),
    "fld with no solution at its first point": (
        lambda: zipped({f"{n}.fld": unsolved(v) for n, v in VALUES.items()}),
        "T2",
        None,
    ),
    "sweep": (lambda: sweep(",", "; "), "VT2", None),
    "sweep as text at 10 V": (lambda: sweep(" ", ", ", 10), "VT2", None),
    "bemsolver": (stacked, "E3", None),
    "bem": (lambda: zipped(bem_folder()), "T2", "40 um"),
    "mat": (mat, "T2", None),
    "mat in a struct": (lambda: mat(nested=True), "T2", None),
    "mat 7.3": (mat_7_3, "T2", None),
}


@pytest.mark.parametrize(("content", "name", "unit"), _GRIDS.values(), ids=_GRIDS)
def test_a_grid_of_five_by_five_lines(tmp_path, content, name, unit):
    trap = import_trap([written(tmp_path, content())], ImportOptions(length_unit=unit))
    assert trap.centre_um == pytest.approx((0, 0, chips.HEIGHT_UM), abs=0.01)
    assert len(trap.basis.electrodes) == 7
    ours = trap.basis.matrices(LINE[20:41], ((0, 0, 0),))[:, 0, trap.basis.index(name)]
    assert ours == pytest.approx(ON_AXIS["T2"][20:41], abs=1e-6)


_LINES = {
    "report": lambda: zipped(
        {
            f"{name}.csv": '"Distance [mm]","Voltage [V]"\n'
            + rows(LINE / 1e3 + 0.3, v, delimiter=",")
            for name, v in ON_AXIS.items()
        }
    ),
    "report of a sweep": lambda: (
        '"Distance [um]",'
        + ",".join(
            '"Voltage [V] - ' + " ".join(f"{e}='{int(e == name)}V'" for e in ON_AXIS) + '"'
            for name in ON_AXIS
        )
        + "\n"
        + rows(LINE, *ON_AXIS.values(), delimiter=",")
    ),
    "xlsx": lambda: workbook(basis=table(ON_AXIS)),
    "xlsx by sheets": lambda: workbook(**{n: table({"V": v}) for n, v in ON_AXIS.items()}),
    "xlsx in a zip": lambda: zipped({"a.xlsx": workbook(basis=table(ON_AXIS))}),
}


@pytest.mark.parametrize("content", _LINES.values(), ids=_LINES)
def test_potentials_on_the_axis(tmp_path, content):
    basis = import_trap([written(tmp_path, content())]).basis
    assert (basis.axial_only, basis.electrodes) == (True, tuple(ON_AXIS))
    ours = basis.matrices(LINE[20:41], ((0, 0, 0),))[:, 0]
    assert ours == pytest.approx(np.transpose(list(ON_AXIS.values()))[20:41], abs=1e-8)


def test_a_pseudopotential_for_a_stated_drive_and_mass_needs_no_frequencies(tmp_path):
    axes = chips.BOX[0], np.arange(-12.0, 13, 3), np.arange(55.0, 80, 3)
    grid = np.array(np.meshgrid(*axes, indexing="ij"))
    slopes = [
        (chips.potential(CHIP["RF"], *(grid + d)) - chips.potential(CHIP["RF"], *(grid - d))) / 2e-9
        for d in 1e-3 * np.eye(3)[..., None, None, None]
    ]
    mass, omega = 171 * constants.atomic_mass, 2e6 * np.pi * 30
    ev = constants.e * 250**2 * np.sum(np.square(slopes), axis=0) / (4 * mass * omega**2)
    arrays = {n: v for n, v in chips.sampled(CHIP, axes).items() if n != "RF"}
    np.savez(tmp_path / "t.npz", x_um=axes[0], y_um=axes[1], z_um=axes[2], pseudo=ev, **arrays)
    options = ImportOptions(pseudopotential_for=PseudopotentialScale(250, 30, 171))
    trap = import_trap([tmp_path / "t.npz"], options)
    exact = import_trap([chips.write_layout(tmp_path / "t.json", chips.polygons(CHIP))])
    assert trap.centre_um == pytest.approx(exact.centre_um, abs=2e-3)
    assert capability(trap.basis).radial_frequency_mhz == pytest.approx(
        capability(exact.basis).radial_frequency_mhz, rel=1e-3
    )


def two_rails():
    """The sweep with a second rail, which is on whenever the first is."""
    return re.sub(r"VRF=(\d) V", r"Vrf1=\1 V; Vrf2=\1 V", sweep(",", "; "))


@pytest.mark.parametrize("rf", [None, ["Vrf2", "Vrf1"], "Vrf1+Vrf2"])
def test_two_rf_rails_in_one_case_are_one_electrode(tmp_path, rf):
    trap = import_trap([written(tmp_path, two_rails())], ImportOptions(rf_electrode=rf))
    assert trap.centre_um == pytest.approx((0, 0, chips.HEIGHT_UM), abs=0.01)
    at_null = chips.potential(CHIP["RF"], 0, 0, chips.HEIGHT_UM)
    assert trap.basis.rf_potential[np.argmin(abs(trap.basis.x_um)), 0] == pytest.approx(at_null)
    assert "Vrf1 and Vrf2 are only on together" in trap.warnings[0]


def test_one_of_two_rails_that_were_simulated_together_cannot_be_the_rf(tmp_path):
    with pytest.raises(DesignError, match=r"'Vrf1' is none of Vrf1\+Vrf2"):
        import_trap([written(tmp_path, two_rails())], ImportOptions(rf_electrode="Vrf1"))


def with_sheet(change):
    with zipfile.ZipFile(io.BytesIO(workbook(basis=table(ON_AXIS)))) as book:
        return zipped(
            {n: change(book.read(n)) if "sheet2" in n else book.read(n) for n in book.namelist()}
        )


_LAUGHS = b'<!DOCTYPE a [<!ENTITY b "bbbb"><!ENTITY c "&b;&b;&b;">]>'
_BAD = {
    "fld cut short": (lambda: fld(VALUES["T1"][:-3], points=POINTS[:-3]), "do not fill the grid"),
    "fld in a wrong unit": (lambda: fld(VALUES["T1"], points=1e3 * POINTS), "do not fill"),
    "fld of a field": (lambda: fld(VALUES["T1"], quantity='Scalar data "Mag_E"'), "'Mag_E'"),
    "fld of vectors": (lambda: fld(POINTS, quantity='Vector data "<Ex,Ey,Ez>"'), "scalar Voltage"),
    "fld of metal": (lambda: fld(np.nan * VALUES["T1"]), "in the vacuum"),
    "two at once": (lambda: sweep(",", "; ").replace("VT1=0", "VT1=1", 1), "VRF and VT1 on at"),
    "rails in antiphase": (lambda: two_rails().replace("Vrf2=1", "Vrf2=-1"), "Vrf1 and Vrf2 on at"),
    "rf with dc": (lambda: two_rails().replace("Vrf2", "Vdc"), "Vrf1 and Vdc on at"),
    "stack cut short": (lambda: stacked().rsplit("\n", 3)[0], "whole repeats"),
    "mat cut short": (lambda: mat()[:-99], "truncated"),
    "formula": (lambda: workbook(a=[*table(ON_AXIS), [310, "=1+1", 0, 0]]), "sheet 'a', line 63"),
    "two grids": (lambda: workbook(a=table(ON_AXIS), b=table(ON_AXIS, LINE + 1)), "different pos"),
    "no table": (workbook, "row of headings"),
    "entities": (lambda: with_sheet(lambda xml: _LAUGHS + xml), "corrupt"),
    "wide rows": (
        lambda: with_sheet(
            lambda xml: xml.replace(
                b"</sheetData>",
                b"".join(b'<row r="%d"><c r="XFD%d"/></row>' % (n, n) for n in range(99, 500))
                + b"</sheetData>",
            )
        ),
        "limit of 5000000 cells",
    ),
}


@pytest.mark.parametrize(("content", "message"), _BAD.values(), ids=_BAD)
def test_a_bad_export_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(DesignError, match=re.escape(message)):
        import_trap([written(tmp_path, content())])


_CORNERS = [0, 4, 20, 24, 625, 629, 645, 649]
_SEEDS = [
    fld(VALUES["T1"][_CORNERS], points=POINTS[_CORNERS])
    .replace("0.016mm 4um 4um", "0.4mm 16um 16um")
    .encode(),
    stacked({n: VALUES[n][_CORNERS] for n in ("T1", "RF")}, POINTS[_CORNERS]).encode(),
    "\n".join(sweep(" ", ", ").splitlines()[:5]).encode(),
    mat(axes=[axis[:2] for axis in chips.BOX]),
    mat(True, [axis[:2] for axis in chips.BOX]),
    workbook(a=table(ON_AXIS)[:3]),
]
_NEW = st.binary(min_size=1, max_size=3) | st.sampled_from([b"nan", b"9e999", b"\n", b"\xff" * 3])


@settings(max_examples=900)
@given(st.sampled_from(_SEEDS), st.lists(st.tuples(st.floats(0, 1), _NEW), max_size=3))
@pytest.mark.slow
def test_fuzzed_exports_are_read_or_refused_cleanly(tmp_path, content, edits):
    for where, new in edits:
        at = int(where * len(content))
        content = content[:at] + new + content[at + len(new) :]
    try:
        data = merge([("t", read_file("t", written(tmp_path, content)))], ImportOptions())
    except DesignError as refusal:
        assert edits
        assert refusal.field.startswith(("files", "options."))
    else:
        assert np.isfinite([*data.columns.values()]).all()
