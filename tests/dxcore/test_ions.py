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
    ("name", "atoms_u"),
    [
        ("H2+", 2 * 1.007825),
        ("HD+", 1.007825 + 2.014102),
        ("2H+", 2.014102),
        ("D+", 2.014102),
        ("N2+", 2 * 14.003074),
        ("CaH+", 39.962591 + 1.007825),
        ("[44Ca]H+", 43.955481 + 1.007825),
        ("MgH+", 23.985042 + 1.007825),
        ("H2O+", 2 * 1.007825 + 15.994915),
    ],
)
def test_a_molecule_is_of_its_commonest_isotopes_unless_stated(name, atoms_u):
    assert ion(name).mass_u == pytest.approx(atoms_u - 0.000549, abs=3e-6)
    assert ion(ion(name).name) == ion(name)


@pytest.mark.parametrize("name", ["Ar13+", "40Ca2+", "40Ca++", "40Ar13+", "OH-", "35Cl-"])
def test_other_charges_are_refused_as_that(name):
    with pytest.raises(DesignError, match="only ions with one positive charge"):
        ion(name)


@pytest.mark.parametrize("bad", ["Ca", "40Xx+", "400Ca+", "", "40", 0, -3, float("nan")])
def test_what_is_no_singly_charged_isotope_is_refused(bad):
    with pytest.raises(DesignError, match="hot_ion"):
        ion(bad, "hot_ion")
