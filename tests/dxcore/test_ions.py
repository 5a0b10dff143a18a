import pytest

from dxcore import DesignError, ion


@pytest.mark.parametrize(
    "spelling", ["Ca40", "ca-40", "40ca", " 40Ca+ ", "Ca+40", "Ca40+", "⁴⁰Ca⁺", "^40Ca+"]
)
def test_spellings_name_the_same_ion(spelling):
    assert ion(spelling) == ion("40Ca+")


@pytest.mark.parametrize(
    ("name", "atom_u"), [("40Ca+", 39.962591), ("171Yb+", 170.936332), ("9Be+", 9.012183)]
)
def test_the_mass_is_the_atoms_less_one_electron(name, atom_u):
    assert ion(name).mass_u == pytest.approx(atom_u - 0.000549, abs=2e-6)
    assert ion(name).name == name


@pytest.mark.parametrize(
    "bad", ["Ca", "40Ca2+", "40Ca++", "40Xx+", "400Ca+", "", "40", 0, -3, float("nan")]
)
def test_what_is_no_singly_charged_isotope_is_refused(bad):
    with pytest.raises(DesignError, match="hot_ion"):
        ion(bad, "hot_ion")
