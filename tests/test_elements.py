"""From frames of any atoms to a model and its file, with a pair potential in place of the fit."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.cluster import Icosahedron
from ase.io import write

import ase_aff
from ase_aff import AFFError, AFFWarning, TooLargeError, WrongMoleculeError
from ase_aff.cli import main
from ase_aff.data.container import read_tree
from ase_aff.data.labels import Labels, labels_of
from ase_aff.domains.assembly import build_dataset, has_extended_frames, last_frame
from ase_aff.geometry.geometries import batched
from ase_aff.models.model import parts_of
from tests.lennard_jones import CUTOFF, crystals, labelled, model_of

pytestmark = pytest.mark.usefixtures("lennard_jones_method")


def rattled(atoms, seed=0):
    atoms.rattle(0.05, seed=seed)
    return atoms


def slab():
    """Its third vector is zero."""
    return rattled(fcc111("Cu", (2, 2, 2)))


def assorted():
    skewed = bulk("Ni", a=3.6).repeat((2, 1, 1))
    skewed.cell[1] += 5 * skewed.cell[0]
    return [labelled(one) for one in (rattled(skewed), slab(), rattled(Icosahedron("Cu", 2)), *crystals(4))]


@pytest.fixture(scope="module")
def model():
    return model_of()


def test_frames_of_any_size_and_cell_get_the_labels_of_ases_own_potential(model):
    frames = assorted()
    predicted = model.predict(frames)
    assert predicted.largest_uncertainty.shape == (len(frames),)
    for index, atoms in enumerate(frames):
        labels = labels_of(atoms)
        assert predicted.energy[index] == pytest.approx(labels.energy)
        assert predicted.site_energies[index].sum() == pytest.approx(labels.energy)
        assert predicted.forces[index] == pytest.approx(labels.forces)
        stress = np.full(6, np.nan) if labels.stress is None else labels.stress
        assert predicted.stress[index] == pytest.approx(stress, nan_ok=True)


def test_frames_of_one_size_give_arrays_whatever_their_elements(model):
    assert model.predict(crystals(5)[::2]).forces.shape == (3, 4, 3)


def test_a_model_file_keeps_every_frame_and_label(tmp_path):
    frames = assorted()
    ase_aff.train(frames).save(tmp_path / "model.aff")
    model = ase_aff.load(tmp_path / "model.aff")
    assert (model.method, model.formula, model.elements) == ("local", "Cu, Ni", ("Cu", "Ni"))
    assert (model.cutoff, model.pe_sets, model.charge, model.spin) == (CUTOFF, (), None, None)
    assert not {"molecule", "pe_sets"} & read_tree(tmp_path / "model.aff").keys()
    kept = ase_aff.read_frames(tmp_path / "model.aff")
    assert len(kept) == len(frames)
    for atoms in kept:
        own, true = labels_of(atoms).results, labels_of(labelled(atoms)).results
        assert own.keys() == true.keys() and all(np.allclose(own[name], true[name]) for name in own)
    assert ase_aff.train(tmp_path / "model.aff").n_frames == len(frames)


def test_the_commands_count_the_stresses_and_give_errors_per_atom(tmp_path, capsys):
    frames = assorted()
    frames[-1].calc.results["stress"][:] = 0
    frames[-2].info["config_virials_weight"] = 0
    write(tmp_path / "frames.xyz", frames)
    path = str(tmp_path / "model.aff")
    for command in (["train", str(tmp_path / "frames.xyz"), "-o", path, "--cutoff", "5"], ["info", path]):
        assert main(command) == 0
        shown = capsys.readouterr().out
        assert "7: 7 with forces, 7 with an energy, 3 with a stress; of 2 to 13 atoms" in shown
        assert "MAE 3 meV/atom" in shown and "MAE 0.16 GPa" in shown and "PE sets" not in shown


def test_a_perfect_crystals_zero_forces_are_true_and_a_rattled_ones_are_not():
    perfect, spoilt = (
        Labels(-1.0, np.zeros((4, 3))).attach(one) for one in (bulk("Cu", cubic=True), *crystals(1))
    )
    lone = Labels(0.0, np.zeros((1, 3))).attach(Atoms("Cu"))
    parted = Labels(0.0, np.zeros((2, 3))).attach(Atoms("Cu2", [[0, 0, 0], [0, 0, 7]]))
    assert build_dataset([perfect, lone, parted, *crystals(2)], keeps_cell=True).has_forces.all()
    caesium = Labels(-1.0, np.zeros((2, 3))).attach(rattled(bulk("Cs", cubic=True)))
    with pytest.warns(AFFWarning, match="Labels of 2 frames .* frame 0, as its forces are all exactly zero"):
        assert build_dataset([spoilt, caesium, *crystals(2)], keeps_cell=True).has_forces.sum() == 2


def test_a_frame_may_have_any_of_the_three_labels():
    frames = crystals(7)
    for atoms, name in zip(frames, ("energy", "forces", "stress"), strict=False):
        Labels(**{name: labels_of(atoms).results[name]}).attach(atoms)
    with pytest.warns(AFFWarning, match="no forces in 2 of the 7 frames"):
        data = parts_of(ase_aff.train(frames)).data
    assert [np.isfinite(data.energies).sum(), data.has_forces.sum(), data.has_stress.sum()] == [5, 5, 5]


def test_a_subset_keeps_every_element_and_a_job_too_large_is_refused():
    frames = crystals(30)
    frames[7].symbols[0] = "Au"
    frames[7] = labelled(frames[7])
    model = ase_aff.train(frames, max_frames=3)
    assert model.n_frames == 3 and any(79 in stack.numbers for stack in parts_of(model).data.stacks)
    with pytest.raises(TooLargeError, match="12 frames would fit"):
        ase_aff.train(frames, memory_limit_gb=1e-4)


def in_a_box(atoms, length):
    atoms.cell, atoms.pbc = [length] * 3, True
    return atoms


@pytest.mark.parametrize(
    ("atoms", "is_extended"),
    [
        (bulk("Cu"), True),
        (bulk("Si", cubic=True), True),
        (bulk("Ar"), True),
        (bulk("Ar", cubic=True).repeat(2), True),
        (fcc111("Cu", (2, 2, 2), vacuum=15, periodic=True), True),
        (slab(), True),
        (Atoms("Au", cell=[0, 0, 2.6], pbc=[0, 0, 1]), True),
        (molecule("CH3CH2OH"), False),
        (in_a_box(molecule("CH3CH2OH"), 7.5), False),
        (in_a_box(molecule("H2O"), 0), False),
        (in_a_box(Icosahedron("Cu", 2), 15), False),
    ],
)
def test_crystals_slabs_and_wires_are_told_from_a_molecule_in_a_box(atoms, is_extended):
    assert has_extended_frames([atoms]) == is_extended


def test_molecules_of_several_formulas_and_spins_need_the_local_method(tmp_path):
    frames = [labelled(rattled(molecule(name))) for name in ("Cl2", "Na2", "ClO", "Si2")]
    for atoms in frames:
        atoms.info["theory"] = f"PBE, charge 0, multiplicity {1 + atoms.numbers.sum() % 2}"
    write(tmp_path / "mixed.xyz", frames)
    with pytest.raises(WrongMoleculeError, match="(?s)different molecules.*--method local"):
        ase_aff.train(tmp_path / "mixed.xyz")
    with pytest.raises(WrongMoleculeError, match="different molecules"):
        last_frame(tmp_path / "mixed.xyz")
    model = ase_aff.train(tmp_path / "mixed.xyz", method="local")
    assert (model.formula, model.theory, model.spin) == ("Cl, Na, O, Si", "PBE", None)


def test_fingerprints_know_nothing_of_order_turns_or_supercells(model):
    atoms, other = crystals(6)[1::4]
    turned = atoms[::-1]
    turned.rotate(40, (1, 2, 3), rotate_cell=True)
    points = parts_of(model).domain.fingerprints(batched([atoms, turned, atoms.repeat((1, 2, 3)), other]))
    assert np.allclose(points[1:3], points[0]) and np.linalg.norm(points[3] - points[0]) > 0.01


def test_only_a_crushed_geometry_is_not_worth_a_label(model):
    parts, atoms = parts_of(model), crystals(1)[0]
    is_whole = parts.domain.integrity(parts.seen)
    for scale, expected in {0.01: False, 0.6: False, 0.95: True, 1.5: True}.items():
        scaled = atoms.copy()
        scaled.set_cell(scale * atoms.cell, scale_atoms=True)
        assert is_whole(scaled.positions, scaled) == expected


def test_what_needs_bonds_is_refused_by_name(model):
    with pytest.raises(AFFError, match="--conformers needs the bonds of one molecule"):
        parts_of(model).domain.require_molecule("--conformers")


def charged(atoms):
    atoms.info["charge"] = -1


def ionised(atoms):
    atoms.set_initial_charges(np.full(len(atoms), 2 / len(atoms)))


def without_third_vector(atoms):
    atoms.cell[2] = 0


def flattened(atoms):
    atoms.cell[2] = atoms.cell[0] + atoms.cell[1]


def doubled_across_the_cell(atoms):
    atoms.positions[1] = atoms.positions[0] + atoms.cell[0]


def in_nm(atoms):
    atoms.set_cell(atoms.cell / 10, scale_atoms=True)


def thin(atoms):
    atoms.cell = [400, 400, 1e-4]


FAULTS = {
    charged: "net charge of .* is -1",
    ionised: r"net charge of .* is \+2",
    without_third_vector: "has no extent",
    flattened: "has no extent",
    doubled_across_the_cell: "overlapping atoms: 0 and 1",
    in_nm: "denser than any matter",
    thin: "too many images",
}


@pytest.mark.parametrize(("spoil", "message"), FAULTS.items())
def test_a_bad_geometry_is_refused_by_training_and_by_a_model(model, spoil, message):
    frames = crystals(4)
    labels, frames[2] = labels_of(frames[2]), frames[2].copy()
    spoil(frames[2])
    labels.attach(frames[2])
    for use in (ase_aff.train, model.predict):
        with pytest.raises(AFFError, match=message) as refusal:
            use(frames)
        assert "frame 2" in str(refusal.value)


def test_magnetic_moments_are_no_concern_of_a_local_model(model):
    nickel = bulk("Ni")
    nickel.info["charge"] = 0
    assert nickel.get_initial_magnetic_moments().any()
    assert model.predict(nickel).energy == pytest.approx(labelled(nickel).get_potential_energy())


def test_an_unknown_element_is_refused_with_the_known_ones_listed(model):
    atoms = bulk("Ni", cubic=True)
    model.predict(atoms)
    atoms.symbols[0] = "Au"
    with pytest.raises(WrongMoleculeError, match="for Cu, Ni, but these atoms include Au"):
        model.predict(atoms)


def test_atoms_of_no_element_are_refused():
    with pytest.raises(AFFError, match="atoms of no element"):
        ase_aff.train([labelled(rattled(bulk("X", "fcc", a=3.6, cubic=True)))] * 3)


def test_too_many_elements_are_refused():
    frames = [
        labelled(rattled(bulk(name, "fcc", a=3.6, cubic=True)))
        for name in ["Sc", "Ti", "V", "Cr", "Mn", "Fe", "Co", "Ni", "Cu"]
    ]
    with pytest.raises(AFFError, match="9 elements .* 8 at most"):
        ase_aff.train(frames)
