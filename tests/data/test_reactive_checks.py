"""The label checks on frames in which bonds form and break."""

from dataclasses import replace

import ase.io
import numpy as np
import pytest
from ase.build import molecule
from ase.constraints import FixInternals
from ase.optimize import BFGS

from ase_aff import AFFError, AFFWarning
from ase_aff.data.checks import check_labels
from ase_aff.data.checks.bonding import Bonding
from ase_aff.data.checks.forces import check_force_outliers
from ase_aff.data.checks.rough_fit import rough_fit
from tests.data.paths import dataset_of, hydrogen_around_cyanide, labelled_dataset, rattled
from tests.data.test_checks import CERTAIN, changed
from tests.support import data_file, xtb_calculator

pytestmark = pytest.mark.filterwarnings("error::ase_aff.AFFWarning")

# The molecule, the hydrogen that moves, the atom that it leaves and the one that it joins.
SHIFTS = {"vinyl alcohol": ("CH3CHO", 4, 3, 0), "formic acid": ("HCOOH", 3, 0, 2)}
RUNS = (
    *("h3o2_train", "h3o2_test", "claisen_train", "claisen_test", "sn2_test", "diels_alder_test"),
    *("tropolone_train", "tropolone_test"),
)


def read(name):
    frames = ase.io.read(data_file(name), ":")
    labels = [(atoms.positions, atoms.get_forces(), atoms.get_potential_energy()) for atoms in frames]
    return dataset_of(frames[0].numbers, *zip(*labels, strict=True))


def hydrogen_shift(name, hydrogen, donor, acceptor):
    """The atomic numbers, and the positions along a relaxed scan of the difference of the two bonds."""
    atoms = molecule(name, calculator=xtb_calculator())
    atoms.rattle(0.02, seed=0)
    start = atoms.get_distance(hydrogen, donor) - atoms.get_distance(hydrogen, acceptor)
    path = []
    for value in np.linspace(start, -start, 14):
        bonds = [[hydrogen, donor, 1], [hydrogen, acceptor, -1]]
        atoms.set_constraint(FixInternals(bondcombos=[[value, bonds]]))
        atoms.set_positions(atoms.positions)  # applies the constraint
        BFGS(atoms, logfile=None).run(fmax=0.2, steps=15)
        path.append(atoms.get_positions())
    return atoms.numbers, np.array(path)


@pytest.fixture(scope="module", params=["HCN", *SHIFTS])
def path(request):
    if request.param == "HCN":
        return labelled_dataset([1, 6, 7], hydrogen_around_cyanide(np.linspace(0, np.pi, 20)))
    return labelled_dataset(*hydrogen_shift(*SHIFTS[request.param]))


@pytest.fixture(scope="module")
def driven(path):
    """As active learning labels them: four frames at each end, then strained ones in between."""
    between = np.random.default_rng(0).integers(len(path), size=52)
    ends = rattled(path.positions[[0] * 4 + [-1] * 4], 0.02)
    return labelled_dataset(path.numbers, [*ends, *rattled(path.positions[between], 0.04)])


def assert_subsets_pass(data):
    check_labels(data)
    rng = np.random.default_rng(0)
    for size in (5, 7, 10, 14, 20, 30, 60):
        check_labels(data.take(rng.permutation(len(data))[:size]))


def test_a_reaction_path_passes(path):
    assert np.ptp(path.energies) > 1
    assert_subsets_pass(path)


def test_every_round_of_driven_learning_passes(driven):
    for size in range(8, len(driven) + 1, 4):
        check_labels(driven.take(range(size)))


@pytest.mark.parametrize("fault", ["gradients", "energies in hartree", "two levels", "a failed energy"])
def test_wrong_labels_of_a_reaction_are_refused(driven, fault):
    corrupt, _ = CERTAIN[fault]
    with pytest.raises(AFFError, match="--no-label-checks"):
        check_labels(corrupt(driven))


def test_an_energy_is_held_against_its_own_isomer(driven):
    with pytest.raises(AFFError, match=r"outlier.*1 frame: frame 5\b"):
        check_labels(changed("energies", 5, lambda e: e + 10)(driven))


def test_wrong_forces_in_one_frame_of_a_reaction_are_named(driven):
    with pytest.warns(AFFWarning, match=r"forces are outliers.*1 frame: frame 20\b"):
        check_labels(
            changed("forces", 20, lambda f: 23 * f)(replace(driven, energies=driven.energies * np.nan))
        )


@pytest.mark.parametrize("name", [f"reactions/{run}.xyz" for run in RUNS])
def test_outside_reactions_pass(name):
    assert_subsets_pass(read(name))


@pytest.mark.parametrize("name", ["acetic_acid", "nma"])
def test_torsion_scans_pass(name):
    assert_subsets_pass(read(f"conformers/{name}_scan.xyz"))


def test_a_mixture_of_isomers_passes():
    arrays = np.load(data_file("reactions/h2coo_caspt2.npz"))
    orders = np.argsort(arrays["Z"], axis=1, kind="stable")[..., None]
    positions, forces = (np.take_along_axis(arrays[key], orders, axis=1) for key in "RF")
    assert_subsets_pass(dataset_of(np.sort(arrays["Z"][0]), positions, forces, arrays["E"]))


def test_a_few_frames_that_follow_the_rough_fit_by_chance_pass():
    check_labels(read("reactions/claisen_test.xyz").take([244, 234, 92, 273, 262, 99, 33]))


@pytest.mark.parametrize(
    "fault", ["gradients without energies", "shuffled energies", "two levels", "a failed energy"]
)
@pytest.mark.parametrize("run", ["h3o2_train", "claisen_train"])
def test_wrong_labels_of_outside_reactions_are_refused_with_their_fix(run, fault):
    corrupt, message = CERTAIN[fault]
    with pytest.raises(AFFError, match=message):
        check_labels(corrupt(read(f"reactions/{run}.xyz")))


@pytest.mark.parametrize("unit", ["kcal/mol", "hartree"])
@pytest.mark.parametrize("run", ["h3o2_train", "claisen_train"])
def test_outside_reactions_in_the_wrong_unit_are_refused(run, unit):
    with pytest.raises(AFFError, match="in the wrong unit.*--energy-unit"):
        check_labels(CERTAIN[unit][0](read(f"reactions/{run}.xyz")))


def test_a_steep_force_half_way_is_no_outlier_unless_it_is_beyond_any_bond(driven):
    """Where two electronic states cross, a real force can be several times the smooth one, and opposed."""
    sizes = np.sqrt(np.square(driven.forces).mean(axis=(1, 2)))
    half_way = np.flatnonzero(Bonding.of(driven.numbers, driven.positions).is_half_way)
    frame = half_way[sizes[half_way].argmin()]

    def findings(size):
        forces = driven.forces.copy()
        forces[frame] *= -size / sizes[frame]
        data = replace(driven, forces=forces)
        return list(check_force_outliers(data, rough_fit(data, 1.0)))

    assert not findings(8) and "outliers" in findings(40)[0].message
