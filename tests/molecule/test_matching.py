import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111
from scipy.spatial.distance import pdist

from ase_aff import AFFError, read_frames
from ase_aff.domains.assembly import build_dataset
from ase_aff.molecule.alignment import align_frames
from ase_aff.molecule.matching import Matcher
from ase_aff.molecule.recognition import Recogniser
from ase_aff.molecule.structure import Molecule
from ase_aff.molecule.symmetry import orbit
from tests.molecule.shapes import BUILDERS, build, molecule_of, saturated, shaken, wrapped
from tests.support import data_file, labelled

NAMES = [*BUILDERS, "H2", "HCN", "CH3CH2OH", "C6H6", "C5H5N", "CH3COOH"]


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def align(frames):
    return align_frames(frames, [f"frame {index}" for index in range(len(frames))])


def is_symmetry(molecule, permutation):
    if len(group := orbit(tuple(range(len(permutation))), molecule.generators, limit=2000)) <= 2000:
        return tuple(permutation) in group
    return (molecule.adjacency[np.ix_(permutation, permutation)] == molecule.adjacency).all()


def stretched(atoms, first, second, factor):
    pulled = atoms.copy()
    pulled.set_distance(first, second, factor * atoms.get_distance(first, second), fix=0)
    return pulled


@pytest.mark.parametrize("name", NAMES)
def test_shuffled_mirrored_and_wrapped_atoms_are_matched(name, rng):
    atoms = build(name)
    molecule = molecule_of(atoms)
    matcher = Matcher(molecule)
    for mirror in (1, -1):
        frame = shaken(atoms, rng, 0.02)
        frame.positions *= mirror
        assert (matcher.positions(frame)[1] == np.arange(len(atoms))).all()
        shuffle = rng.permutation(len(atoms))
        positions, order = matcher.positions(wrapped(frame[shuffle]))
        assert is_symmetry(molecule, shuffle[order])
        assert np.allclose(pdist(positions), pdist(frame.positions[shuffle[order]]))


def test_the_order_found_depends_on_the_geometry_alone(rng):
    atoms = build("neopentane")
    molecule, frame = molecule_of(atoms), shaken(atoms, rng)
    first, second = (Matcher(molecule).positions(frame[rng.permutation(17)])[0] for _ in range(2))
    assert (first == second).all()


def test_two_exchanged_hydrogens_of_a_ch2_are_noticed():
    atoms = build("octane")
    molecule = molecule_of(atoms)
    matcher = Matcher(molecule)
    matcher.positions(atoms)
    exchange = np.arange(len(atoms))
    exchange[[13, 14]] = 14, 13
    assert molecule.neighbours[13] == molecule.neighbours[14]
    assert is_symmetry(molecule, exchange[matcher.positions(atoms[exchange])[1]])


@pytest.mark.parametrize("name", ["H2", "CH3CH2OH", "C6H6", "C4H4NH", "octane", "water dimer", "CH3COOH"])
def test_any_bond_stretched_by_60_percent_is_the_same_molecule(name, rng):
    atoms = build(name)
    molecule = molecule_of(atoms)
    for first, second in [*molecule.bonds, *molecule.bonds[:, ::-1]]:
        frame = stretched(shaken(atoms, rng, 0.02), first, second, 1.6)
        for shuffle in (np.arange(len(atoms)), rng.permutation(len(atoms))):
            assert is_symmetry(molecule, shuffle[Matcher(molecule).positions(frame[shuffle])[1]])


def test_a_point_far_along_a_dissociation_curve_is_the_same_molecule():
    atoms = build("CH3CH2OH")
    assert (Matcher(molecule_of(atoms)).positions(stretched(atoms, 2, 3, 5))[1] == np.arange(9)).all()


@pytest.mark.parametrize(
    "names",
    [
        ("CH3CH2OH", "CH3OCH3"),
        ("CH3CHO", "CH2OCH2"),
        ("trans-butane", "isobutane"),
        ("butadiene", "cyclobutene"),
        ("bicyclobutane", "2-butyne"),
        ("C3H4_C3v", "C3H4_D2d"),
        ("C3H6_Cs", "C3H6_D3h"),
        ("meso-C2H2F2Cl2", "chiral-C2H2F2Cl2"),
    ],
)
def test_an_isomer_is_refused_even_by_a_matcher_in_use(names, rng):
    for own, other in (map(build, names), map(build, names[::-1])):
        matcher = Matcher(molecule_of(own))
        same_elements = other[other.numbers.argsort()[own.numbers.argsort().argsort()]]
        for isomer in (same_elements, other[rng.permutation(len(other))]):
            matcher.positions(own)
            with pytest.raises(AFFError, match="isomer"):
                matcher.positions(isomer)
        with pytest.raises(AFFError, match="frame 2 and frame 0 .* isomers"):
            align([own, shaken(own, rng), other])


@pytest.mark.parametrize("step", [0.1, 1.5])
def test_a_run_that_tears_keeps_its_order(step, rng):
    atoms = build("octane")
    matcher = Matcher(molecule_of(atoms))
    atoms = atoms[rng.permutation(len(atoms))]
    atoms.set_velocities(rng.uniform(-step, step, (len(atoms), 3)))
    order = matcher.positions(atoms)[1].copy()
    for _ in range(40):
        atoms.positions += atoms.get_velocities()
        assert (matcher.positions(atoms)[0] == atoms.positions[order]).all()
    with pytest.raises(AFFError, match="torn"):
        Matcher(molecule_of(build("octane"))).positions(atoms)


def test_a_run_stays_whole_as_it_is_wrapped_across_the_cell():
    atoms = build("water dimer")
    matcher, boxed = Matcher(molecule_of(atoms)), wrapped(atoms)
    for _ in range(200):
        boxed.translate([0.11, -0.07, 0.13])
        boxed.wrap()
        assert np.allclose(pdist(matcher.positions(boxed)[0]), pdist(atoms.positions))


def test_atoms_that_drift_together_are_refused_when_they_meet():
    atoms = build("H2O")
    matcher = Matcher(molecule_of(atoms))
    for fraction in np.linspace(1, 0.02, 50):
        matcher.positions(stretched(atoms, 1, 2, fraction))
    with pytest.raises(AFFError, match="coincident atoms: 1 and 2"):
        matcher.positions(stretched(atoms, 1, 2, 0))


def test_frames_are_brought_into_the_first_ones_order(rng):
    atoms = saturated(["", "0", "01", "2"], {"1": "F", "012": "Cl"})
    frames = [shaken(atoms, rng) for _ in range(8)]
    frames[0] = stretched(frames[0], 0, 1, 1.4)
    shuffles = [np.arange(len(atoms))] + [rng.permutation(len(atoms)) for _ in frames[1:]]
    numbers, positions, orders = align([wrapped(f[s]) for f, s in zip(frames, shuffles, strict=True)])
    assert (numbers == atoms.numbers).all()
    molecule = molecule_of(atoms)
    for frame, shuffle, aligned, order in zip(frames, shuffles, positions, orders, strict=True):
        assert is_symmetry(molecule, shuffle[order])
        assert np.allclose(pdist(aligned), pdist(frame.positions[shuffle[order]]))


def test_a_hopping_proton_is_bonded_to_both_partners(rng):
    def hydroxide_and_water(offset):
        return Atoms("O2H3", [[-1.3, 0, 0], [1.3, 0, 0], [offset, 0, 0], [-1.6, 0.9, 0], [1.6, 0, 0.9]])

    frames = [shaken(hydroxide_and_water(offset), rng) for offset in rng.choice([-0.3, 0.3], 30)]
    numbers, positions, orders = align(frames)
    assert (orders == np.arange(5)).all()
    molecule = Molecule.from_frames(numbers, positions)
    assert molecule.neighbours[2] == (0, 1)
    assert molecule.pe_sets == ((0, 1), (2, 3, 4))  # either hydrogen of a water may be the one that hops
    for frame in frames:
        shuffle = rng.permutation(5)
        assert is_symmetry(molecule, shuffle[Matcher(molecule).positions(frame[shuffle])[1]])


def test_a_metal_cluster_may_change_its_neighbours():
    chain, rhombus = (
        [[2.4 * k, 0, 0] for k in range(4)],
        [[0, 1.2, 0], [2.1, 0, 0], [-2.1, 0, 0], [0, -1.2, 0]],
    )
    numbers, positions, orders = align([Atoms("Cu4", shape) for shape in (chain, rhombus, chain)])
    assert (orders == np.arange(4)).all()
    square = Atoms("Cu4", [[0, 0, 0], [2.4, 2.4, 0], [2.4, 0, 0], [0, 2.4, 0]])
    assert sorted(Matcher(Molecule.from_frames(numbers, positions)).positions(square)[1]) == [0, 1, 2, 3]


def water_in(size):
    atoms = build("H2O")
    atoms.cell, atoms.pbc = [size] * 3, True
    return atoms


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        ([bulk("Si", cubic=True)], "frame 0 is a crystal"),
        ([fcc111("Cu", (2, 2, 2), vacuum=10)], "frame 0 is a crystal"),
        ([water_in(8), water_in(3.1)], "frame 1 is a crystal"),
        ([Atoms("H2O", np.full((3, 3), np.nan))], "frame 0 has a NaN"),
        ([Atoms("H2O")], "frame 0 has coincident"),
        ([Atoms("H")], "fewer than two"),
    ],
)
def test_frames_that_are_not_one_molecule_are_refused(frames, message):
    with pytest.raises(AFFError, match=message):
        align(frames)


def test_frames_of_two_formulas_are_refused():
    with pytest.raises(AFFError, match=r"(?s)C2H6O: 1 frame.*CH4O: 2 frames, starting with frame 1"):
        build_dataset([labelled(build(name), 0.0) for name in ("CH3CH2OH", "CH3OH", "CH3OH")])


@pytest.mark.parametrize(
    ("name", "n_sets", "order"),
    [
        ("rmd17/aspirin_train.npz", 19, 6),
        ("rmd17/uracil_train.npz", 12, 1),
        ("paper/aspirin_qchem.npz", 19, 6),
        ("paper/glucose_alpha.npz", 24, 1),
        ("acac/test_MD_600K.xyz", 7, 36),
        ("alkanes/pentadecane_train.xyz", 16, 36),
    ],
)
def test_real_data(name, n_sets, order, rng):
    frames = read_frames(data_file(f"{name}@:200"))
    numbers, positions, _ = align(frames)
    molecule = Molecule.from_frames(numbers, positions)
    assert (len(molecule.pe_sets), len(molecule.small_group(100))) == (n_sets, order)
    matcher = Matcher(molecule)
    for frame in positions[::10]:
        shuffle = rng.permutation(len(numbers))
        assert is_symmetry(molecule, shuffle[matcher.positions(Atoms(numbers, frame)[shuffle])[1]])


def test_many_frames_at_once_fit_as_each_does_alone():
    atoms, rng = build("CH3CH2OH"), np.random.default_rng(0)
    recogniser = Recogniser(Molecule.from_frames(atoms.numbers, atoms.positions[None]))
    frames = atoms.positions + rng.normal(size=(400, 9, 3)) * np.linspace(0, 0.6, 400)[:, None, None]
    frames[::7, [4, 5]] = frames[::7, [5, 4]]
    alone = [bool(recogniser._is_plausible(one) and recogniser._keeps_handedness(one)) for one in frames]
    assert recogniser.can_keep(frames).tolist() == alone and 50 < sum(alone) < 350
