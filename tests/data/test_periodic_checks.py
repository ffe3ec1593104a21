"""The label checks of any frames: each fault is put into EMT's labels, and clean sets must raise nothing."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, fcc111, molecule
from ase.calculators.emt import EMT
from ase.io import write

import ase_aff
from ase_aff import AFFError, AFFWarning, read_frames
from ase_aff.data.checks import check_labels
from ase_aff.data.labels import Labels, labels_of
from ase_aff.domains.assembly import build_dataset
from tests.lennard_jones import crystals, labelled
from tests.support import data_file


def check(frames):
    with warnings.catch_warnings(action="error", category=AFFWarning):
        check_labels(build_dataset(frames, keeps_cell=True))


def changed(frames, energy=1.0, forces=1.0, stress=1.0, length=1.0, order=range(6)):
    made = []
    for atoms in frames:
        labels, copy = labels_of(atoms), atoms.copy()
        copy.set_cell(length * atoms.cell, scale_atoms=True)
        made.append(
            Labels(
                energy * labels.energy, forces * labels.forces, stress=stress * labels.stress[list(order)]
            ).attach(copy)
        )
    return made


def relabelled(atoms, **labels):
    return replace(labels_of(atoms), **labels).attach(atoms.copy())


@pytest.fixture(scope="module")
def alloy():
    return crystals(48, calc=EMT(), strain=0.015)


@pytest.fixture(scope="module")
def strained():
    """Twenty perfect cells of one atom, which have no forces."""
    rng, frames = np.random.default_rng(0), []
    for change in rng.normal(scale=0.012, size=(20, 3, 3)):
        atoms = bulk("Cu")
        atoms.set_cell(atoms.cell @ (np.eye(3) + change + change.T))
        frames.append(relabelled(labelled(atoms, EMT()), forces=np.zeros((1, 3))))
    return frames


def test_clean_labels_pass(alloy, strained):
    slab, cluster = fcc111("Cu", (2, 2, 3)), Atoms("Cu2", [[0, 0, 0], [0, 0, 2.3]])
    others = [labelled(atoms, EMT()) for atoms in (slab, cluster, Atoms("Cu"), Atoms("Ni"))]
    for frames in (alloy, alloy[:3], alloy[:12], strained, alloy + strained + others):
        check(frames)


def test_collisions_in_hard_rattled_cells_are_no_sign_of_a_wrong_unit():
    frames = [bulk("Pt", cubic=True).repeat((2, 2, 1)) for _ in range(15)]
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.5, seed=seed)
    check([labelled(atoms, EMT()) for atoms in frames])


def test_a_constant_offset_of_the_stress_or_of_each_element_is_no_fault(alloy):
    pressure = 2.5 * units.GPa * np.repeat([1, 0], 3)
    shifted = [
        relabelled(
            one,
            stress=one.get_stress() + pressure,
            energy=one.get_potential_energy() + 1000 * one.numbers.sum(),
        )
        for one in alloy
    ]
    check(shifted)


def test_strained_cells_with_their_stress_negated_are_refused(strained):
    with pytest.raises(AFFError, match="stresses have the wrong sign.*--stress-unit=-eV/angstrom"):
        check(changed(strained, stress=-1))


KCAL = units.mol / units.kcal


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"forces": -1}, "wrong sign.*--gradients"),
        ({"energy": KCAL, "forces": KCAL, "stress": KCAL}, "too stiff.*kcal/mol"),
        ({"energy": 1 / units.Hartree, "forces": units.Bohr / units.Hartree}, "too soft.*hartree/bohr"),
        ({"forces": 0}, "Every force is zero"),
        ({"length": 1 / units.Bohr}, "--length-unit bohr"),
        ({"length": units.Bohr}, "--length-unit angstrom"),
        ({"order": [0, 1, 2, 5, 3, 4]}, "order xx yy zz xy yz xz"),
        ({"order": [0, 5, 4, 1, 3, 2]}, "order xx xy xz yy yz zz"),
        ({"order": [0, 1, 2, 5, 3, 4], "stress": -10 / units.GPa}, "order xx yy zz xy yz xz"),
    ],
    ids=str,
)
def test_a_wrong_convention_is_refused_with_its_fix(alloy, fault, message):
    with pytest.raises(AFFError, match=message):
        check(changed(alloy, **fault))


@pytest.mark.parametrize(("factor", "message"), [(1 / units.Hartree, "vary.*hartree"), (-1, "fall where")])
def test_energies_that_contradict_the_forces_are_reported(alloy, factor, message):
    with pytest.raises((AFFError, AFFWarning), match=f"The energies {message}"):
        check(changed(alloy, energy=factor))


@pytest.mark.usefixtures("lennard_jones_method")
@pytest.mark.parametrize(
    ("factor", "unit"), [(-1, "-eV/angstrom^3"), (1 / units.GPa, "GPa"), (-10 / units.GPa, "-kbar")]
)
def test_the_flag_that_is_named_mends_the_stress(alloy, factor, unit, tmp_path):
    write(tmp_path / "frames.xyz", changed(alloy, stress=factor))
    with pytest.raises(AFFError) as refusal:
        ase_aff.train(tmp_path / "frames.xyz")
    assert f"--stress-unit={unit} " in str(refusal.value)
    mended = read_frames(tmp_path / "frames.xyz", stress_unit=unit)
    assert mended[0].get_stress() == pytest.approx(alloy[0].get_stress())
    assert ase_aff.train(tmp_path / "frames.xyz", check_labels=False).n_frames == len(alloy)


def test_one_file_in_another_convention_is_named(alloy, tmp_path):
    write(tmp_path / "good.xyz", alloy[:24])
    write(tmp_path / "vasp.xyz", changed(alloy[24:], stress=-1))
    with pytest.raises(AFFError, match="stresses of .*vasp.xyz have the wrong sign.*Other files are not"):
        check([tmp_path / "good.xyz", tmp_path / "vasp.xyz"])


def test_single_wrong_frames_are_named():
    alloy = [labelled(atoms, EMT()) for atoms in crystals(150, strain=0.015)[1::6]]
    atoms = alloy[6]
    for labels, message in [
        (
            {"energy": atoms.get_potential_energy() + len(atoms)},
            "energies are outliers.* 1 frame: frame 6\\.",
        ),
        ({"forces": -atoms.get_forces()}, "forces are outliers.* 1 frame: frame 6\\."),
        ({"forces": atoms.get_forces() + 0.5}, "net force .* frame 6\\."),
    ]:
        with pytest.raises(AFFWarning, match=message):
            check([*alloy[:6], relabelled(atoms, **labels), *alloy[7:]])


@pytest.mark.parametrize(
    ("lone", "is_absurd"),
    [
        ({"O": -431.0}, False),
        ({"O": -431.0, "H": -12.5}, False),
        ({"O": -2041.0}, True),
        ({"O": 0, "H": 0}, True),
    ],
)
def test_lone_atoms_of_another_program_are_refused(lone, is_absurd):
    """The water has the energy that a pseudopotential gives."""
    frames = [
        Labels(energy).attach(Atoms(symbol, cell=[12] * 3, pbc=True)) for symbol, energy in lone.items()
    ]
    for size in (3.0, 3.1, 3.2):
        frames.append(Labels(-467 - size / 10).attach(molecule("H2O", cell=[size] * 3, pbc=True)))
    if is_absurd:
        with pytest.raises(AFFError, match="lone atoms .frame 0.*absurd"):
            check(frames)
    else:
        check(frames)


def test_a_step_in_a_volume_scan_is_reported():
    scan = [labelled(bulk("Cu", a=a, cubic=True), EMT()) for a in np.linspace(3.3, 3.9, 15)]
    check(scan)
    scan[9:] = [relabelled(one, energy=one.get_potential_energy() + 0.02 * len(one)) for one in scan[9:]]
    with pytest.raises(AFFWarning, match=r"steps by \+20 meV/atom .* frame 8 and frame 9"):
        check(scan)


@pytest.mark.parametrize("name", ["zuo_Li_train", "zuo_Si_train", "zuo_Cu_test", "water_clusters_train"])
def test_published_sets_pass(name):
    """Among them are noisy shears, an offset stress, perfect crystals and lone slabs."""
    check(data_file(f"periodic/{name}.xyz.gz"))
