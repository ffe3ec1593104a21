"""Conformers against xTB's own, their degeneracies, and spectra averaged over them."""

from dataclasses import replace
from functools import partial

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.calculators.lj import LennardJones
from ase.constraints import FixAtoms
from scipy.spatial.transform import Rotation
from scipy.special import softmax

import ase_aff
from ase_aff import AFFError, AFFWarning, conformers
from ase_aff.cli import main
from ase_aff.geometry.superposition import are_alike, is_chiral, symmetry_number
from ase_aff.minima.conformers import degeneracies_of
from ase_aff.models.model import as_model, parts_of
from ase_aff.readers.starts.smiles import atoms_from_smiles
from benchmarks import by_xtb
from tests.reactions import formic_acid, with_xtb_labels
from tests.support import labelled


def turned(atoms, dihedral, degrees, moving):
    atoms = atoms.copy()
    atoms.set_dihedral(*dihedral, degrees, indices=moving)
    return atoms


@pytest.mark.parametrize(
    ("name", "number"),
    [("HCN", 1), ("CO2", 2), ("H2O", 2), ("NH3", 3), ("C2H4", 4), ("C2H6", 6), ("CH4", 12), ("C6H6", 12)],
)
def test_symmetry_numbers_are_the_textbooks(name, number):
    atoms, rng = molecule(name), np.random.default_rng(0)
    atoms.rattle(0.003)
    other = atoms[rng.permutation(len(atoms))]
    other.positions = Rotation.from_rotvec([1, 2, 3]).apply(other.positions) + 5
    assert symmetry_number(other.numbers, other.positions) == number
    assert not is_chiral(other.numbers, other.positions)


def test_a_mirror_image_is_alike_and_another_conformer_is_not():
    anti = molecule("CH3CH2OH")
    left, right = (turned(anti, (0, 1, 2, 3), angle, [3]).positions for angle in (60, -60))
    assert is_chiral(anti.numbers, left) and are_alike(anti.numbers, left, right)
    assert not are_alike(anti.numbers, left, anti.positions)


def ring(heights):
    """Cyclohexane, with its carbons this far above a plane."""
    angles = np.arange(6) * np.pi / 3
    carbons = np.c_[1.45 * np.cos(angles), 1.45 * np.sin(angles), heights]
    before, after = (carbons - np.roll(carbons, step, axis=0) for step in (1, -1))
    out, up = (
        one / np.linalg.norm(one, axis=1)[:, None] for one in (before + after, np.cross(before, after))
    )
    return np.vstack([carbons, *(carbons + 0.65 * out + side * up for side in (0.88, -0.88))])


def test_degeneracies_count_mirror_images_and_symmetry():
    chair, twist = ring(0.25 * (-1.0) ** np.arange(6)), ring(0.42 * np.sin(np.arange(6) * 2 * np.pi / 3))
    assert degeneracies_of(Atoms("C6H12"), np.arange(6), np.array([chair, twist])).tolist() == [2, 6]

    anti = molecule("CH3CH2OH")
    minima = np.array([anti.positions, turned(anti, (0, 1, 2, 3), 60, [3]).positions])
    assert degeneracies_of(anti, np.arange(2), minima).tolist() == [1, 2]
    chiral = atoms_from_smiles("C[C@H](O)F")  # its mirror image is another molecule
    assert degeneracies_of(chiral, np.arange(2), chiral.positions[None]).tolist() == [1]


def test_the_conformers_and_their_populations_are_xtbs_own(formic_acid_run):
    start = turned(formic_acid(), (2, 1, 0, 3), 110, [3])[::-1]
    found = conformers(formic_acid_run.model, start, temperature_K=900)
    assert len(found) == 2 and not found.doubts and found.degeneracies.tolist() == [1, 1]
    assert list(found.structures[0].symbols) == list(start.symbols) and found.structures[0].calc is None
    true = [by_xtb.relaxed(one) for one in found.structures]
    assert all(
        np.abs(one.positions - own.positions).max() < 0.02
        for one, own in zip(true, found.structures, strict=True)
    )
    energies = np.array([one.get_potential_energy() - true[0].get_potential_energy() for one in true])
    np.testing.assert_allclose(found.energies, energies, atol=0.002)
    logs = [by_xtb.log_partition(one, by_xtb.quanta_of(one, by_xtb.hessian_of(one)), 900) for one in true]
    np.testing.assert_allclose(found.populations, softmax(logs - energies / (units.kB * 900)), atol=0.02)


def test_learn_ends_with_the_table_and_labels_only_minima_as_such(formic_acid_run, tmp_path_factory):
    again = conformers(formic_acid_run.model, formic_acid())
    np.testing.assert_allclose(formic_acid_run.conformers.populations, again.populations, atol=1e-4)
    (folder,) = tmp_path_factory.getbasetemp().glob("acid0")
    minima = [one for one in ase_aff.read_frames(folder / "labels.db") if one.info["source"] == "minimum"]
    slides = [one.get_potential_energy() - by_xtb.relaxed(one).get_potential_energy() for one in minima]
    assert len(slides) >= 2 and max(slides) < 0.005


def test_the_command_marks_and_saves_what_the_model_is_unsure_of(ethanol_model_file, tmp_path, capsys):
    molecule("CH3CH2OH").write(start := tmp_path / "start.xyz")
    command = ["conformers", str(ethanol_model_file), str(start), "-d", str(out := tmp_path / "out")]
    assert main([*command, "--threshold", "1e-6"]) == 0
    shown, table = capsys.readouterr(), np.genfromtxt(out / "conformers.csv", delimiter=",", names=True)
    assert sorted(table["degeneracy"]) == [1, 2] and table["unsure"].all() and "unsure of 2" in shown.err
    assert table["population"].sum() == pytest.approx(1, abs=1e-5) and "ase-aff label" in shown.out
    assert len(ase.io.read(out / "conformers.xyz", ":")) == len(ase.io.read(out / "flagged.xyz", ":")) == 2
    assert main(command) == 0 and not (out / "flagged.xyz").exists() and (out / "conformers.png").exists()


def test_an_isotope_in_a_methyl_group_makes_its_turns_distinct(ethanol_model):
    atoms = molecule("CH3CH2OH")
    atoms.set_masses([None] * 8 + [2.014])
    found = conformers(ethanol_model, atoms)
    assert sorted(found.degeneracies) == [1, 2, 2, 2, 2]  # nine in all


def test_a_spectrum_is_averaged_by_the_populations(formic_acid_run):
    model, found = formic_acid_run.model, formic_acid_run.conformers
    lines = ase_aff.spectrum(model, formic_acid(), conformers=True)
    for index, structure in enumerate(found.structures):
        own, rows = ase_aff.spectrum(model, structure), lines.owners == index
        np.testing.assert_allclose(lines.frequencies[rows], own.frequencies, atol=1)
        np.testing.assert_allclose(
            lines.intensities[rows], found.populations[index] * own.intensities, rtol=0.05
        )
    run = ase_aff.spectrum(model, formic_acid(), conformers=found, temperature_K=300, time_ps=0.1, replicas=2)
    assert run.conformers is found and run.intensity.max() > 0


def test_a_model_that_never_saw_a_torsion_turn_is_refused(quick_fits):
    model = ase_aff.train(with_xtb_labels([formic_acid()] * 8, rattle=0.04))
    with pytest.raises(AFFError, match="never saw the dihedral .* turn"):
        conformers(model, formic_acid())


def test_a_draft_says_so(ethanol_model):
    draft = as_model(replace(parts_of(ethanol_model), is_draft=True))
    with pytest.warns(AFFWarning, match="is a draft"):
        conformers(draft, molecule("CH3CH2OH"))


def test_bad_input_is_refused(ethanol_model, ethanol_frames, lennard_jones_method):
    atoms = molecule("CH3CH2OH")
    for temperature in (0, -5, np.nan):
        with pytest.raises(AFFError, match="temperature_K must be a number above zero"):
            conformers(ethanol_model, atoms, temperature_K=temperature)
    with pytest.raises(AFFError, match="has constraints"):
        conformers(ethanol_model, molecule("CH3CH2OH", constraint=FixAtoms([0])))

    cells = [bulk("Ar", cubic=True) for _ in range(4)]
    for seed, cell in enumerate(cells):
        cell.rattle(0.1, seed=seed)
        cell.calc = LennardJones(sigma=3.4, epsilon=0.01)
    local = ase_aff.train([labelled(one, one.get_potential_energy(), one.get_forces()) for one in cells])
    atomized = ase_aff.train(ethanol_frames[:5], method="atomized")
    for call in (conformers, partial(ase_aff.design, energy=0)):
        with pytest.raises(AFFError, match="a local model of Ar"):
            call(local, cells[0])
        with pytest.raises(AFFError, match="atomized model do not conserve"):
            call(atomized, atoms)
