import sys
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.constraints import FixAtoms, Hookean

from ase_aff import AFFError, PySCFReference, XTBReference, label, read_frames
from ase_aff.cli import main
from ase_aff.errors import ReferenceFailedError
from ase_aff.references.lookup import as_reference
from tests.learning.stand_ins import rattled


def slope_along(reference, atoms, direction, folder, step=2e-3):
    energies = []
    for sign in (1, -1):
        moved = atoms.copy()
        moved.positions += sign * step * direction
        energies.append(reference._calculate(moved, folder).energy)
    return (energies[0] - energies[1]) / (2 * step)


@pytest.mark.parametrize(
    ("reference", "name"),
    [
        (XTBReference(), "CH3OH"),
        (XTBReference(charge=1, spin=1), "H2O"),
        (XTBReference(solvent="water"), "CH3OH"),
        (PySCFReference(basis="sto-3g"), "H2O"),
        (PySCFReference(functional="hf-d3bj", basis="sto-3g", solvent="water", density_fit=True), "H2O"),
        (PySCFReference(functional="hf", basis="sto-3g", solvent="methanol"), "NH2"),
    ],
)
def test_forces_are_minus_the_slope_of_the_energy(reference, name, tmp_path):
    (atoms,) = rattled(1, name)
    direction = np.random.default_rng(0).normal(size=(len(atoms), 3))
    direction /= np.linalg.norm(direction)
    along = np.vdot(reference._calculate(atoms.copy(), tmp_path).forces, direction)
    assert abs(along) > 0.05
    assert -along == pytest.approx(slope_along(reference, atoms, direction, tmp_path), abs=3e-4)


def test_pyscf_takes_the_functional_basis_charge_and_spin(tmp_path):
    from pyscf import gto, scf

    atoms = molecule("H2O")
    reference = PySCFReference(functional="hf", basis="3-21g", charge=1, spin=1)
    (frame,) = label(atoms, reference, output=tmp_path / "out.xyz").frames
    cation = gto.M(atom=[(a.symbol, a.position) for a in atoms], basis="3-21g", charge=1, spin=1, verbose=0)
    assert frame.get_potential_energy() == pytest.approx(scf.UHF(cation).kernel() * units.Hartree, abs=1e-5)
    assert frame.info["theory"] == "PySCF hf/3-21g, charge 1, multiplicity 2"


@pytest.mark.parametrize(
    ("formula", "basis", "electrons", "level"),
    [
        ("HI", "def2-svp", 54 - 28, "def2-svp"),
        ("HI", "def2-mTZVP", 54 - 28, "def2-mtzvp, ECP def2-svp"),
        ("HI", "unc-def2-svp", 54 - 28, "unc-def2-svp, ECP def2svp"),
        ("HI", {"default": "6-31g", "I": "lanl2dz"}, 54 - 46, "h=6-31g i=lanl2dz"),
        ("Cu2", "aug-cc-pVDZ-PP", 58 - 20, "aug-cc-pvdz-pp, ECP cc-pvdz-pp"),
        ("HF", "ccECP-cc-pVDZ", 10 - 2, "ccecp-cc-pvdz, ECP ccecp"),
        ("HF", "bfd-vdz", 10 - 2, "bfd-vdz, ECP bfd-pp"),
        ("N2", "cc-pCVDZ", 14, "cc-pcvdz"),
    ],
)
def test_pyscf_uses_the_core_potential_that_goes_with_the_basis(formula, basis, electrons, level):
    atoms, reference = Atoms(formula, [[0, 0, 0], [0, 0, 1.6]]), PySCFReference(basis=basis)
    assert reference._solver(atoms).mol.nelectron == electrons
    assert reference._check(atoms) == f"PySCF pbe/{level}, charge 0, multiplicity 1"


def test_a_valence_basis_is_known_by_its_functions_whatever_its_name():
    with pytest.raises(ReferenceFailedError, match="minao is a valence basis for I"):
        PySCFReference(basis="minao")._check(Atoms("HI", [[0, 0, 0], [0, 0, 1.6]]))


def test_a_basis_for_each_element_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Atoms("HI", [[0, 0, 0], [0, 0, 1.62]]).write("hi.xyz")
    options = ["--reference", "pyscf", "--functional", "hf", "--basis", "6-31g(d,p),I=lanl2dz"]
    assert main(["label", "hi.xyz", *options, "--solvent", "Water"]) == 0
    (frame,) = read_frames("labelled.xyz")
    level = "PySCF hf/h=6-31g(d,p) i=lanl2dz, IEF-PCM (water)"
    assert frame.info["theory"] == f"{level}, charge 0, multiplicity 1"


def test_a_d3_label_has_the_dispersion_energy_and_its_forces(tmp_path):
    from pyscf.dispersion.dftd3 import DFTD3Dispersion

    atoms, plain = Atoms("He2", [[0, 0, 0], [0, 0, 2.6]]), PySCFReference(basis="6-31g")
    d3 = DFTD3Dispersion(plain._solver(atoms).mol, xc="pbe", version="d3bj").get_dispersion(grad=True)
    without = plain._calculate(atoms, tmp_path)
    corrected = PySCFReference(functional="pbe-d3bj", basis="6-31g")._calculate(atoms, tmp_path)
    assert corrected.energy - without.energy == pytest.approx(d3["energy"] * units.Hartree, rel=1e-3)
    pull = -d3["gradient"] * units.Hartree / units.Bohr
    assert pull[0, 2] > 1e-4
    np.testing.assert_allclose(corrected.forces - without.forces, pull, atol=1e-6)


@pytest.mark.parametrize("solvent", [None, "water"])
def test_a_failed_scf_gets_one_sturdier_try(solvent, tmp_path, monkeypatch):
    atoms = molecule("NH2")
    reference = PySCFReference(functional="hf-d3bj", basis="6-31g", solvent=solvent)
    expected = reference._calculate(atoms, tmp_path)
    monkeypatch.setattr("ase_aff.references.pyscf._MAX_CYCLES", 7)
    assert not reference._solver(atoms).run().converged
    rescued = reference._calculate(atoms, tmp_path)
    assert rescued.energy == pytest.approx(expected.energy, abs=1e-6)
    np.testing.assert_allclose(rescued.forces, expected.forces, atol=1e-3)
    monkeypatch.setattr("ase_aff.references.pyscf._MAX_CYCLES", 1)
    with pytest.raises(ReferenceFailedError, match="nor with the second-order"):
        reference._calculate(atoms, tmp_path)


@pytest.mark.parametrize(
    ("reference", "named"),
    [
        (XTBReference(), "GFN2-xTB, ALPB (water)"),
        (PySCFReference(functional="hf", basis="sto-3g"), "PySCF hf/sto-3g, IEF-PCM (water)"),
    ],
)
def test_a_solvent_steadies_an_ion_and_is_named(reference, named, tmp_path):
    ion = Atoms("OH", [[0, 0, 0], [0, 0, 0.97]], info={"charge": -1})
    gas, wet = (
        one._calculate(ion.copy(), tmp_path) for one in (reference, replace(reference, solvent="Water"))
    )
    assert 3 < gas.energy - wet.energy < 6
    assert wet.theory == f"{named}, charge -1, multiplicity 1"


def test_constraints_do_not_touch_a_label(tmp_path):
    (atoms,) = rattled(1)
    free = XTBReference()._calculate(atoms.copy(), tmp_path)
    atoms.constraints = [FixAtoms([0]), Hookean(1, 2, k=5, rt=0.5)]
    held = XTBReference()._calculate(atoms, tmp_path)
    assert held.energy == pytest.approx(free.energy)
    np.testing.assert_allclose(held.forces, free.forces, atol=1e-8)


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (XTBReference(method="GFN9"), "no method 'GFN9'"),
        (XTBReference(charge=1), "9 electrons"),
        (PySCFReference(spin=1), "10 electrons"),
        (PySCFReference(functional="nonsense"), "cannot set up nonsense"),
        (PySCFReference(basis="nonsense"), "cannot set up pbe/nonsense"),
        (PySCFReference(functional="wb97xd"), "without the dispersion term"),
        (PySCFReference(functional="b97-d"), "without the dispersion term"),
        (PySCFReference(functional="b973c"), "without the dispersion term"),
        (PySCFReference(functional="b3lyp-d3"), "as in b3lyp-d3bj"),
        (PySCFReference(basis="gth-dzvp"), "valence basis for H"),
        (PySCFReference(basis={"O": "6-31g"}), "names none for H"),
        (PySCFReference(solvent="watter"), "no solvent 'watter'.* water"),
        (XTBReference(solvent="treacle"), "solvent 'treacle'"),
        (as_reference(lambda: 3), "must return an ASE calculator"),
    ],
)
@pytest.mark.filterwarnings("ignore:.* may be available")
def test_a_wrong_setting_is_found_without_calculating(reference, message):
    with pytest.raises(AFFError, match=message):
        reference._check(molecule("H2O"))


def test_a_charge_that_the_geometry_states_is_not_overruled():
    atoms = molecule("H2O")
    atoms.info["charge"] = 2
    with pytest.raises(AFFError, match="--charge"):
        XTBReference(charge=0)._check(atoms)


@pytest.mark.parametrize(("name", "module"), [("xtb", "tblite.ase"), ("pyscf", "pyscf")])
def test_a_missing_extra_gets_an_install_hint(name, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(AFFError, match=rf"pip install 'ase-aff\[{name}\]'"):
        as_reference(name)._check(molecule("H2O"))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("dft", "Choose xtb"),
        ("no_such_module:f", "No module"),
        ("math:nothing", "nothing"),
        (EMT(), "lambda"),
    ],
)
def test_what_is_no_reference_is_refused(given, message):
    with pytest.raises(AFFError, match=message):
        as_reference(given)


def test_a_factory_is_known_by_the_parameters_that_matter():
    def describe(**parameters):
        return as_reference(lambda: LennardJones(**parameters))._check(molecule("H2O"))

    assert describe(sigma=1.0) == describe(sigma=1.0, nprocs=8) != describe(sigma=1.1)
