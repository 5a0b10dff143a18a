"""Text with too many numbers is refused before it is parsed. The limit is lowered to test that."""

import zipfile
from itertools import product

import numpy as np
import pytest

from dxcore import DesignError
from electrodes import import_trap
from electrodes.importers import contents, importing, sizes

LIMIT = 200_000
VTK = "# vtk DataFile Version 3.0\nt\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS {} 1 1\n"


class ParsedError(Exception):
    pass


@pytest.fixture(autouse=True)
def _low_limit_and_no_parsing(monkeypatch):
    def parse(*_):
        raise ParsedError

    for module in (contents, sizes):
        monkeypatch.setattr(module, "MAX_VALUES", LIMIT)
    monkeypatch.setattr(importing, "read_file", parse)


def rows(count, columns, delimiter=" "):
    values = np.random.default_rng(0).integers(10**4, 10**5, (int(count), columns)).astype(str)
    return "".join(delimiter.join(row) + "\n" for row in values.tolist())


def table(numbers):
    return "x (um),y (um),z (um),A,B\n" + rows(numbers / 5, 5, ",")


_FORMS = {
    "table": lambda n: [table(n).encode()],
    "line": lambda n: [("x (um);A\n" + rows(n / 4, 2, ";")).encode()],
    "utf-16": lambda n: [table(n).replace("\n", "\r\n").encode("utf-16")],
    "old mac": lambda n: [table(n).replace("\n", "\r").encode()],
    "double spaced": lambda n: [table(n).replace("\n", "\n\n").encode()],
    "ten files": lambda n: [table(n / 10).encode()] * 10,
    "fld": lambda n: [('X, Y, Z, Scalar data "Phi"\n' + rows(n / 4, 4)).encode()],
    "bemsolver": lambda n: [rows(n / 4, 4).encode()],
    "vtk": lambda n: [(VTK.format(int(n / 4)) + rows(n / 4, 1)).encode()],
    "vtk of many arrays": lambda n: [(VTK.format(100) + rows(n / 10, 10)).encode()],
}


def written(folder, parts, zipped):
    if zipped:
        method = zipfile.ZIP_STORED if zipped == "stored" else zipfile.ZIP_DEFLATED
        with zipfile.ZipFile(folder / "t.zip", "w", method, compresslevel=1) as archive:
            for number, part in enumerate(parts):
                archive.writestr(str(number), part)
        return [folder / "t.zip"]
    for number, part in enumerate(parts):
        (folder / str(number)).write_bytes(part)
    return [folder / str(number) for number in range(len(parts))]


@pytest.mark.parametrize(("form", "zipped"), [*product(_FORMS, [False, True]), ("table", "stored")])
def test_text_is_judged_by_its_size_and_a_sample(tmp_path, form, zipped):
    how = "the start of the files in t.zip" if zipped else "a sample"
    with pytest.raises(DesignError, match=f"{how}, there are .* limit of 200,000.* narrow box"):
        import_trap(written(tmp_path, _FORMS[form](1.2 * LIMIT), zipped))
    with pytest.raises(ParsedError):
        import_trap(written(tmp_path, _FORMS[form](0.8 * LIMIT), zipped))


def test_near_the_limit_one_row_decides(tmp_path):
    with pytest.raises(ParsedError):
        import_trap(written(tmp_path, [table(LIMIT).encode()], False))
    with pytest.raises(DesignError, match="200,005 numbers"):
        import_trap(written(tmp_path, [table(LIMIT + 5).encode()], False))


@pytest.mark.parametrize("zipped", [False, True, "stored"])
def test_short_rows_at_the_start_do_not_condemn_a_file(tmp_path, zipped):
    text = table(0.6 * LIMIT).replace("\n", "\n" + "0,0,0,0,0\n" * 3000, 1)
    with pytest.raises(ParsedError):
        import_trap(written(tmp_path, [text.encode()], zipped))
