"""Files as people really save them, and files that are damaged."""

import io
import pickle
import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from dxcore import DesignError
from electrodes import ImportOptions, import_trap
from electrodes.hardware.channel_map import MapRow, parse_map
from electrodes.importers.contents import Layout
from electrodes.importers.merging import merge
from electrodes.importers.readers import read_file
from tests.support import trap_files

CLEAN = trap_files.table_text()
HEAD, *ROWS = CLEAN.splitlines()
GERMAN = trap_files.table_text(";", "x (µm)").replace(".", ",")


def read(folder, content):
    (folder / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
    found = read_file("t", folder / "t")
    return found if isinstance(found, Layout) else merge([("t", found)], ImportOptions())


@pytest.mark.parametrize(
    "content",
    [
        *(
            GERMAN.encode(each)
            for each in (
                "utf-8-sig",
                "utf-16",
                "utf-16-le",
                "utf-16-be",
                "cp1252",
                "cp850",
                "mac-roman",
            )
        ),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n\n,,,\n"),
        CLEAN.replace(",-", ",\N{MINUS SIGN}").replace("\n-", "\n\N{MINUS SIGN}"),
        "Basis, run 2024, 3\n\n" + CLEAN,
        "\n".join([f"{HEAD},Remarks", f"{ROWS[0]},checked", *ROWS[1:]]),
        "\n".join([HEAD, "-" + ",-" * 14, *ROWS]),
        CLEAN.replace("(um)", "\uff08um\uff09").replace("-300.0", "\uff0d\uff1300.0"),
        "sep=;\n" + GERMAN,
        "\n".join([HEAD.upper(), *ROWS[::-1]]),
        "\n".join([HEAD, *ROWS, ROWS[3]]),
        "\n".join([f",{HEAD}", *(f"{n},{row}" for n, row in enumerate(ROWS))]),
        "\n".join([HEAD.replace(" (um)", ""), "um" + ",V" * 14, *ROWS]),
        "\n".join(
            ",".join(f'"{cell}"' for cell in line.split(";")) for line in GERMAN.splitlines()
        ),
        trap_files.table_text("\t", "Position [mm]", 1e-3),
        trap_files.table_text(" ", "# z_m", 1e-6),
    ],
    ids=lambda content: str(len(content)),
)
def test_every_way_of_saving_a_table_reads_the_same(tmp_path, content):
    clean, found = read(tmp_path, CLEAN), read(tmp_path, content)
    assert np.array_equal(found.points.sum(axis=1), clean.points[:, 0])
    assert list(found.columns) == list(clean.columns)
    assert np.array_equal(list(found.columns.values()), list(clean.columns.values()))


def test_three_decimals_are_no_thousands_if_another_number_shows_it(tmp_path):
    data = read(tmp_path, "x (mm);A (mV)\n1,000;12\n1,050;0,5\n")
    assert data.points[:, 0].tolist() == [1000, 1050]


@pytest.mark.parametrize(
    ("lines", "note"),
    [
        (
            ["Run 3", "", "by me", HEAD, *ROWS],
            "above the first row of numbers were left out: 1, 3.",
        ),
        ([HEAD, "?" + ",?" * 14, *ROWS], "above the first row of numbers were left out: 2."),
        ([HEAD, *ROWS[:3], f"% {ROWS[3]}", *ROWS[4:]], "among the rows were left out: 5."),
        ([HEAD, *ROWS[:3], *ROWS[2:]], "counted from 1, were left out: 4."),
        ([f",{HEAD}", *(f"7,{row}" for row in ROWS)], "without a heading were left out: 1."),
        ([f"{HEAD},E (V/m)", *(f"{row},1" for row in ROWS)], "no volts were left out: E (V/m)."),
        ([f"{HEAD},Q99", *ROWS], "no volts were left out: Q99."),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_is_skipped_in_a_table_is_named(tmp_path, lines, note):
    (found,) = read(tmp_path, "\n".join(lines)).notes
    assert found.endswith(note)


def test_a_forms_own_header_is_no_skipped_line_and_a_note_names_its_file(tmp_path):
    head = "% Version,COMSOL 6.2\n% Length unit,um\n% x,V (V)\n"
    for name, last in (("a", ""), ("b", "% 3,0.3\n")):
        (tmp_path / name).write_text(f"{head}1,0.1\n2,0.2\n{last}")
    data = merge([(name, read_file(name, tmp_path / name)) for name in "ab"], ImportOptions())
    assert data.notes == ["b: Comment lines among the rows were left out: 6."]


def npz(**arrays):
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def hdf5(build):
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file["x_um"] = np.arange(20.0)
        build(file)
    return buffer.getvalue()


def matlab():
    buffer = io.BytesIO()
    savemat(
        buffer,
        {
            "DATA": {
                "transport_axis": np.arange(9e-6, step=1e-6),
                "electrode": {"moments": np.ones((9, 6))},
            }
        },
        do_compression=True,
    )
    return buffer.getvalue()


def npy_header(shape):
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        buffer, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return buffer.getvalue()


VTK = (
    "# vtk DataFile Version 3.0\nt\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 2 2 2\nSPACING "
    "1 1 1\nORIGIN 0 0 0\nPOINT_DATA 8\nFIELD f 1\npotential 1 8 double\n1 2 3 4 5 6 7 8\n"
)
SANDIA = (
    np.array([0, 2, 2, 2, 2, 1]).tobytes()
    + np.full(12, 1e-6).tobytes()
    + bytes(32)
    + np.ones(16).tobytes()
)
BOMB = bytearray(zipped(a="x"))
BOMB[BOMB.rindex(b"PK\x01\x02") + 24 : BOMB.rindex(b"PK\x01\x02") + 28] = (2**31).to_bytes(
    4, "little"
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (CLEAN.replace("x (um)", "x"), r"options\.length_unit"),
        (CLEAN.replace("Q14", "Q13"), "'Q13' is used twice"),
        (CLEAN.replace("Q14", "q013"), "used twice"),
        (CLEAN[:-200], r"line 122 has \d+ values under 15"),
        (CLEAN.replace(ROWS[4].split(",")[2], "NaN", 1), "is nan at"),
        (CLEAN.replace(ROWS[4].split(",")[2], "#N/A", 1), "line 6 has '#N/A'"),
        (GERMAN.replace("-300,0", "-1.300,0"), "thousands"),
        ('x (um),A (mV)\n950,12\n"1,000",13\n', "line 3 has the position '1,000'.*thousands"),
        ("x (um);A (mV)\n-1.050;12\n-950;13\n", "line 2 has the position '-1.050'.*thousands"),
        (CLEAN + ROWS[0].replace("0.0", "0.1").replace("-300.1", "-300.0"), "two different values"),
        ("\n".join([HEAD, *ROWS[:5]]), "at least 9"),
        ("\n".join(ROWS), "row of headings"),
        (
            "x (um)" + "".join(f",E{n}" for n in range(600)) + "\n" + "0," * 600 + "0\nunread\n",
            "600 columns, above the limit of 500",
        ),
        (HEAD, "no rows of numbers"),
        (GERMAN.replace("-300,0", "-3 00,0"), "line 2 has '-3 00,0'"),
        ("x (um),index\n" + "".join(f"{n},{n}\n" for n in range(20)), "1 V on an electrode cannot"),
        (VTK[:-6], "ends within the 8 values"),
        (
            VTK.replace("2 2 2", "9999 9999 9999").replace("1 8 d", "1 999700029999 d"),
            "above the limit",
        ),
        (SANDIA[:-8], "promises 2 x 2 x 2 x 2"),
        (npy(np.ones(3)), r"single array.*numpy\.savez"),
        (zipped(**{"x.npy": npy_header((10**11,))}), "promises"),
        (npz(x=np.arange(9), Q1=np.ones(8)), "shape"),
        (bytes(BOMB), "unpacks to"),
        (zipped(a=CLEAN)[:-40], "truncated"),
        (zipped(a=zipped(b=CLEAN)), "zip inside a zip"),
        (hdf5(lambda file: file.create_dataset("Q1", (10**6, 10**6), "f8")), "above the limit"),
        (hdf5(lambda file: file.create_dataset("Q1", (20,), "f8")), "holds none"),
        (
            hdf5(lambda file: file.create_dataset("Q1", (20,), "f8", external=[("other", 0, 160)])),
            "another file",
        ),
        (matlab()[:-30], "truncated"),
        ('{"rf": [[[0, 0], [1, 0], [1, 1]]], "rf": [[[0, 0], [1, 0], [1, 1]]]}', "used twice"),
        ('{"rf": [[[0, 0], [1, NaN], [1, 1]]]}', "finite"),
    ],
    ids=lambda value: str(len(value)),
)
def test_a_bad_file_is_refused_with_its_cause_and_leaves_nothing(tmp_path, content, message):
    (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(DesignError, match=message):
        import_trap([tmp_path / "t"], scratch=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["t"]


_ARRAYS = {"x_um": np.arange(9.0), "Q1": np.ones(9)}
_PICKLES = {
    **{
        f"{type(content).__name__}, protocol {protocol}": pickle.dumps(content, protocol)
        for content in (_ARRAYS, [*_ARRAYS.values()], (*_ARRAYS.values(),), np.ones(3))
        for protocol in (0, 1, 2, 5)
    },
    "npy": npy(_ARRAYS),
    "npz": npz(x_um=np.arange(9.0), potentials=_ARRAYS),
    "zip": zipped(**{"byteorder": "little", "data.pkl": pickle.dumps(_ARRAYS)}),
    "npy in a zip": zipped(**{"a.csv": CLEAN, "b.npy": npy(_ARRAYS)}),
}


@pytest.mark.parametrize("content", _PICKLES.values(), ids=_PICKLES)
def test_a_pickle_is_never_opened_and_is_told_how_to_become_an_npz(tmp_path, content):
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(DesignError, match=r"pickles are never opened.*numpy\.savez\(\"trap\.npz"):
        import_trap([tmp_path / "t"])


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_damaged_zip_is_refused_however_it_was_compressed(tmp_path, method):
    with zipfile.ZipFile(path := tmp_path / "t.zip", "w", method) as archive:
        archive.writestr("a.csv", CLEAN)
    path.write_bytes(path.read_bytes()[:60] + bytes(10) + path.read_bytes()[70:])
    with pytest.raises(DesignError, match="the zip is truncated, corrupt or encrypted"):
        import_trap([path])


def test_files_on_different_grids_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text(CLEAN)
    (tmp_path / "b.csv").write_text("x (um),Q1\n1,0.1\n2,0.2\n")
    with pytest.raises(DesignError, match="different points"):
        import_trap([tmp_path / "a.csv", tmp_path / "b.csv"])


SEEDS = [
    "\n".join([HEAD, *ROWS[50:62]]).encode(),
    "% Length unit,µm\n% x,y,z,V (V)\n1,0,3,0.1\n2,0,3,0.2\n".encode(),
    VTK.encode(),
    VTK.replace("ASCII", "BINARY").replace("1 2 3 4 5 6 7 8\n", "\0" * 64).encode(),
    SANDIA,
    npz(x_um=np.arange(9.0), Q1=np.linspace(0, 1, 9)),
    zipped(a=VTK),
    b'{"rf": [[[-99, 1], [99, 1], [99, 2], [-99, 2]]], "a": [[[0, 0], [1, 0], [1, 1]]]}',
]
EDITS = st.tuples(
    st.floats(0, 1),
    st.integers(0, 12),
    st.binary(max_size=8)
    | st.sampled_from([b"nan", b"-", b"1e999", b"\n", b'"', b"0", b"999999999", b",", b" "]),
)


@settings(max_examples=1200)
@given(st.sampled_from(SEEDS), st.lists(EDITS, min_size=1, max_size=3))
@pytest.mark.slow
def test_fuzzed_files_import_or_are_refused_cleanly(tmp_path, content, edits):
    for where, cut, inserted in edits:
        at = int(where * len(content))
        content = content[:at] + inserted + content[at + cut :]
    (tmp_path / "t").write_bytes(content)
    try:
        trap = import_trap([tmp_path / "t"], ImportOptions(length_unit="um", axial_axis="y"))
    except DesignError as refusal:
        assert refusal.field.startswith(("files", "options."))
    else:
        assert np.isfinite(trap.basis.dc).all()


def test_a_map_file_as_editors_save_it():
    text = "\ufeff#name\tAO\tpin\t\r\ndt=2\r\nDC 2\t1\t7\t\r\n\r\nQ1\t0\t8\r\n"
    assert parse_map(text) == [MapRow("Q1", 0, 8), MapRow("DC 2", 1, 7)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("A\t0\t1\nB\t2\t2", "no 1"),
        ("A\t0\t1\nB\t0\t2", "0 twice"),
        ("A\t0", "line 1"),
        ("Ä\t0\t1", "not plain ASCII"),
        ("A\t0\t1\na\t1\t2", "listed twice"),
    ],
)
def test_a_map_that_ioncontrol_would_misread_is_refused(text, message):
    with pytest.raises(DesignError, match=message):
        parse_map(text)


def one_file_each(folder, names):
    x, columns = trap_files.on_axis()
    for number in range(len(names)):
        rows = zip(x, columns[f"Q{13 + number}"], strict=True)
        (folder / str(number)).write_text("x (um),V\n" + "".join(f"{a},{b}\n" for a, b in rows))
    return [(name, folder / str(number)) for number, name in enumerate(names)]


@pytest.mark.parametrize(
    ("pattern", "first"),
    [("run 2/Q{}/potential.csv", "Q13"), ("chip_Q{}_fine.csv", "Q13"), ("v1_dc_{}.txt", "dc_13")],
)
def test_electrodes_are_named_after_where_their_files_differ(tmp_path, pattern, first):
    files = one_file_each(tmp_path, [pattern.format(n) for n in range(13, 27)])
    (tmp_path / "all.zip").write_bytes(zipped(**{name: p.read_bytes() for name, p in files[::-1]}))
    basis = import_trap([tmp_path / "all.zip"]).basis
    assert basis.electrodes[0] == first
    assert basis.x_um[basis.dc[:, 0, 0].argmax()] == pytest.approx(-210, abs=3)


def test_names_are_never_handed_out_in_an_order_that_might_not_be_meant(tmp_path):
    names = [f"Q{n}" for n in range(13, 27)]
    files = one_file_each(tmp_path, [f"{name}.csv" for name in names])
    for sent, listed, message in (
        (files[::-1], [name.replace("Q", "E") for name in names], "either order"),
        (files, names[::-1], "move a name"),
        ([("a.csv", path) for _, path in files], names, "two are called a.csv"),
    ):
        with pytest.raises(DesignError, match=message):
            import_trap(sent, ImportOptions(names=listed))
