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


@pytest.mark.parametrize(
    "spelling", ["40Ca2+", "40Ca++", "40Ca^2+", "Ca40 2+", "Ca-40^2+", "⁴⁰Ca²⁺", "40ca2+"]
)
def test_spellings_of_a_charge_name_the_same_ion(spelling):
    assert ion(spelling) == ion("40Ca+", charge=2)
    assert ion(spelling).name == "40Ca2+"


@pytest.mark.parametrize(
    ("name", "atoms_u", "charge"),
    [
        ("40Ar13+", 39.962383, 13),
        ("4He2+", 4.002603, 2),
        ("16O7+", 15.994915, 7),
        ("14N^2+", 14.003074, 2),
        ("14N2+", 2 * 14.003074, 1),
        ("N2^2+", 2 * 14.003074, 2),
        ("CaH++", 39.962591 + 1.007825, 2),
    ],
)
def test_each_charge_takes_an_electron_and_stays_in_the_name(name, atoms_u, charge):
    assert ion(name).charge == charge
    assert ion(name).mass_u == pytest.approx(atoms_u - charge * 0.00054858, abs=3e-6)
    assert ion(ion(name).name) == ion(name)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("Ar13+", "no mass number"),
        ("Ca2+", "no mass number"),
        ("40Ar19+", "1 to 18"),
        ("40Ar^0+", "1 to 18"),
        ("40Ar13^2+", "twice"),
        ("OH-", "negative"),
        ("35Cl-", "negative"),
    ],
)
def test_an_impossible_or_unclear_charge_is_refused_as_that(name, cause):
    with pytest.raises(DesignError, match=cause):
        ion(name)


@pytest.mark.parametrize("bad", ["Ca", "40Xx+", "400Ca+", "", "40", 0, -3, float("nan")])
def test_what_is_no_isotope_is_refused(bad):
    with pytest.raises(DesignError, match="hot_ion"):
        ion(bad, "hot_ion")
