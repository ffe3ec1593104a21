import sys

import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones

from ase_aff import AFFError, PySCFReference, XTBReference, label
from ase_aff.references.base import as_reference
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
        (PySCFReference(basis="sto-3g"), "H2O"),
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


def test_pyscf_uses_the_core_potential_that_goes_with_the_basis():
    atoms = molecule("HCl")
    atoms.symbols[atoms.numbers == 17] = "I"
    assert PySCFReference(basis="def2-svp")._solver(atoms).mol.nelectron == 54 - 28


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        (XTBReference(method="GFN9"), "no method 'GFN9'"),
        (XTBReference(charge=1), "9 electrons"),
        (PySCFReference(spin=1), "10 electrons"),
        (PySCFReference(functional="nonsense"), "cannot set up nonsense"),
        (PySCFReference(basis="nonsense"), "cannot set up pbe/nonsense"),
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
        XTBReference()._check(atoms)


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
