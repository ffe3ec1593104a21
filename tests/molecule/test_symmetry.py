from itertools import permutations

import numpy as np
import pytest
from ase import Atoms

from ase_aff.molecule.graph import Pattern
from ase_aff.molecule.structure import Molecule
from ase_aff.molecule.symmetry import orbit, orbit_labels, pair_orbit_labels
from tests.molecule.shapes import build, molecule_of


@pytest.mark.parametrize(
    ("name", "n_sets", "order"),
    [
        ("H2", 1, 2),
        ("CO", 2, 1),
        ("CO2", 2, 2),
        ("C2H2", 2, 2),
        ("CH4", 2, 24),
        ("XeF4", 2, 24),
        ("CH3CH2OH", 6, 6),
        ("C6H6", 2, 12),
        ("C60", 1, 120),
        ("cyclohexane", 2, 24),
        ("adamantane", 4, 24),
        ("octane", 8, 36),
        ("pentadecane", 16, 36),
        ("C33H68", 34, 36),
        ("tert-butyl chloride", 4, 6 * 3**3),
        ("neopentane", 3, 24 * 3**4),
        ("CHFClBr", 5, 1),
        ("meso-C2H2F2Cl2", 4, 2),
        ("chiral-C2H2F2Cl2", 4, 2),
        ("water dimer", 2, 8),
        ("argon trimer", 1, 6),
    ],
)
def test_sets_and_group_order(name, n_sets, order):
    molecule = molecule_of(build(name))
    assert len(molecule.pe_sets) == n_sets
    assert len(molecule.small_group(2000)) == order


@pytest.mark.parametrize("name", ["CH3CH2OH", "C2H6", "C3H6_D3h", "CH3CHO", "meso-C2H2F2Cl2", "water dimer"])
def test_the_group_is_what_brute_force_finds(name):
    atoms = build(name)
    molecule = molecule_of(atoms)
    bonded, positions = molecule.adjacency, atoms.positions
    centres = np.array([ends for ends in molecule.neighbours if len(ends) == 4], dtype=int).reshape(-1, 4)

    def hands(quartets):
        return np.sign(np.linalg.det(positions[quartets[:, 1:]] - positions[quartets[:, :1]]))

    candidates = [np.arange(len(atoms))]
    for element in set(atoms.numbers):
        slots = np.flatnonzero(atoms.numbers == element)
        swaps = np.tile(np.arange(len(atoms)), (len(images := list(permutations(slots))), 1))
        swaps[:, slots] = images
        candidates = [swap[earlier] for earlier in candidates for swap in swaps]
    expected = {
        tuple(p)
        for p in candidates
        if (bonded[np.ix_(p, p)] == bonded).all() and len(set(hands(p[centres]) * hands(centres))) < 2
    }
    assert set(map(tuple, molecule.small_group(1000))) == expected


@pytest.mark.parametrize("name", ["octane", "neopentane", "water hexamer", "C6H6"])
@pytest.mark.parametrize("max_order", [1, 5, 12, 50])
def test_a_small_group_is_a_group_of_automorphisms(name, max_order):
    molecule = molecule_of(build(name))
    group = molecule.small_group(max_order)
    assert max_order / 5 <= len(group) <= max_order
    assert (group[0] == np.arange(len(molecule.numbers))).all()
    assert {tuple(p[q]) for p in group for q in group} == set(map(tuple, group))
    assert all((molecule.adjacency[np.ix_(p, p)] == molecule.adjacency).all() for p in group)


def test_a_small_group_keeps_the_backbone_before_the_methyl_rotations():
    group = molecule_of(build("octane")).small_group(4)
    assert len(group) == 4
    assert set(group[:, 0]) == {0, 7}


def test_bond_distances_of_a_cluster():
    molecule = molecule_of(build("water dimer"))
    assert molecule.neighbours[0] == (1, 2)
    assert molecule.bond_distances[1].tolist() == [1, 0, 2, 6, 6, 6]


def test_bonds_come_from_many_frames():
    atoms = build("CH4")
    positions = np.tile(atoms.positions, (20, 1, 1))
    positions[0, 1] *= 1.5
    positions[1, 2] = positions[1, 3] + [0.6, 0, 0]
    molecule = Molecule.from_frames(atoms.numbers, positions)
    assert molecule.bonds.tolist() == [[0, 1], [0, 2], [0, 3], [0, 4]]
    assert np.allclose(molecule.reference, atoms.positions)


def test_orbits():
    generators = np.array([[1, 2, 0, 3, 4], [0, 1, 2, 4, 3]])
    assert orbit((1, 0), generators) == [(1, 0), (2, 1), (0, 2)]
    assert orbit_labels(generators, 5).tolist() == [0, 0, 0, 1, 1]
    assert orbit_labels(generators[:0], 5).tolist() == [0, 1, 2, 3, 4]
    pairs = pair_orbit_labels(generators)
    assert pairs[0, 3] == pairs[2, 4] != pairs[0, 1]


@pytest.mark.parametrize(("name", "n_sets"), [("H2O", 2), ("CH3OH", 4), ("C2H6", 2)])
def test_like_molecules_are_exchanged_without_a_search_through_the_others(name, n_sets, monkeypatch):
    one, searches, complete = build(name), [], Pattern.complete
    cluster = one.copy()
    for index in range(1, 20):
        cluster += Atoms(one.numbers, one.positions + [8.0 * index, 0, 0])
    cluster = cluster[np.random.default_rng(0).permutation(len(cluster))]
    monkeypatch.setattr(Pattern, "complete", lambda *given: searches.append(1) or complete(*given))
    molecule = molecule_of(cluster)
    assert len(molecule.pe_sets) == n_sets and len(searches) < len(cluster)
    labels = pair_orbit_labels(molecule.generators)
    assert len(np.unique(labels[molecule.are_apart])) == n_sets**2
