import re
from dataclasses import replace

import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.calculators.emt import EMT
from ase.cluster import Icosahedron
from ase.optimize import BFGS
from scipy.spatial.transform import Rotation

from ase_aff import AFFError, AFFWarning, read_frames
from ase_aff.data.checks import check_labels
from ase_aff.domains.assembly import build_dataset
from tests.data.paths import hydrogen_around_cyanide, labelled_dataset, rattled
from tests.support import data_file, labelled, xtb_calculator, xtb_frames

pytestmark = pytest.mark.filterwarnings("error::ase_aff.AFFWarning", "ignore:.*npz states no unit")

KCAL, KJ = units.kcal / units.mol, units.kJ / units.mol


def scaled(energies=1.0, forces=1.0, positions=1.0):
    return lambda data: replace(
        data,
        energies=data.energies * energies,
        forces=data.forces * forces,
        positions=data.positions * positions,
    )


def changed(name, frames, change):
    def corrupt(data):
        values = getattr(data, name).copy()
        values[frames] = change(values[frames])
        return replace(data, **{name: values})

    return corrupt


ALL, ODD = slice(None), slice(1, None, 2)
CERTAIN = {
    "gradients": (scaled(forces=-1), "--gradients"),
    "gradients without energies": (scaled(np.nan, -1), "--gradients"),
    "negated energies": (scaled(energies=-1), "energies have the wrong sign"),
    "shuffled energies": (
        changed("energies", ALL, lambda e: np.random.default_rng(0).permutation(e)),
        "shuffled",
    ),
    "energies in hartree": (scaled(1 / units.Hartree), "--energy-unit hartree --forces-unit eV/angstrom"),
    "kcal/mol": (scaled(1 / KCAL, 1 / KCAL), r"as eV, set --energy-unit kcal/mol\."),
    "kJ/mol without energies": (scaled(np.nan, 1 / KJ), "--energy-unit kJ/mol"),
    "hartree": (scaled(1 / units.Hartree, 1 / units.Hartree), "--energy-unit hartree"),
    "atomic units": (scaled(1 / units.Hartree, units.Bohr / units.Hartree), "--forces-unit hartree/bohr"),
    "eV read as kcal/mol": (scaled(KCAL, KCAL), r"as kcal/mol, .*set --energy-unit eV\."),
    "bohr": (scaled(positions=1 / units.Bohr), "--length-unit bohr"),
    "rotated forces": (
        changed("forces", ALL, lambda f: f @ Rotation.from_rotvec([1, 1, 0]).as_matrix()),
        "orientations",
    ),
    "net force": (changed("forces", ALL, lambda f: f + [0.5, 0, 0]), "net force"),
    "a fixed atom": (changed("forces", (ALL, 0), np.zeros_like), "atom 0 .*apply_constraint=False"),
    "two levels": (changed("energies", ODD, lambda e: e + 6), "jump by about [56].*levels of theory"),
    "a failed energy": (changed("energies", 7, lambda e: e + 100), "outlier.*frame 7"),
    "a small jump": (changed("energies", ODD, lambda e: e + 1.2), r"jump by about 1\.\d+ eV"),
    "three failed energies": (
        changed("energies", [3, 7, 9], lambda e: e + [20, -50, 90]),
        "outlier.*3 frames",
    ),
    "one energy for all": (scaled(energies=0), "same energy"),
    "no forces": (scaled(forces=0), "Every force is zero"),
}
DOUBTFUL = {
    "an energy": (changed("energies", 7, lambda e: e + 1.5), r"energy is an outlier.*1 frame: frame 7\b"),
    "forces": (changed("forces", 7, lambda f: -3 * f), r"forces are outliers.*1 frame: frame 7\b"),
    "one component": (changed("forces", (7, 0, 0), lambda f: f + 3), r"1 frame of \d+.*frame 7\b"),
}


@pytest.fixture(
    scope="module", params=["water", "ethanol", "rmd17/aspirin_train.npz@:30", "acac/train_300K.xyz"]
)
def data(request):
    if "/" in request.param:
        return build_dataset(data_file(request.param)).only_stack()
    return build_dataset(xtb_frames(request.param, 30)).only_stack()


@pytest.mark.parametrize("fault", CERTAIN)
def test_what_is_certainly_wrong_is_refused_with_its_fix(data, fault):
    corrupt, message = CERTAIN[fault]
    with pytest.raises(AFFError, match=f"{message}.*--no-label-checks"):
        check_labels(corrupt(data))


@pytest.mark.parametrize("fault", DOUBTFUL)
def test_single_outliers_are_named(data, fault):
    corrupt, message = DOUBTFUL[fault]
    with pytest.warns(AFFWarning) as caught:
        check_labels(corrupt(data))
    assert any(re.search(message, str(warning.message)) for warning in caught)


def test_one_file_of_gradients_among_others_is_named(data):
    half = len(data) // 2
    origins = tuple(f"frame {index} of {'good' if index < half else 'bad'}.xyz" for index in range(len(data)))
    mixed = changed("forces", slice(half, None), np.negative)(replace(data, origins=origins))
    with pytest.raises(AFFError, match="forces of bad.xyz .*gradients"):
        check_labels(mixed)


@pytest.mark.parametrize(("unit", "size"), [("bohr", units.Bohr), ("nm", units.nm)])
def test_the_wrong_length_unit_is_named_though_it_hides_the_bonds(unit, size, ethanol_frames):
    frames = [atoms.copy() for atoms in ethanol_frames]
    for atoms in frames:
        atoms.positions /= size
        atoms.arrays["forces"] = np.ones((9, 3))
    with pytest.raises(AFFError, match=f"--length-unit {unit}"):
        check_labels(build_dataset(frames).only_stack())


def test_clean_frames_pass_at_any_size(data):
    rng = np.random.default_rng(0)
    for size in (3, 4, 6, 10, 20, len(data)):
        check_labels(data.take(rng.permutation(len(data))[:size]))
    check_labels(data.take([0, 1, 2] * 10))


@pytest.mark.parametrize("name", ["NH3", "CH3OH", "CH3COOH"])
def test_a_relaxation_and_frames_close_to_its_end_pass(name):
    atoms = molecule(name, calculator=xtb_calculator())
    atoms.rattle(0.08, seed=1)
    frames = []

    def keep():
        frames.append(labelled(atoms, atoms.get_potential_energy(), atoms.get_forces()))

    optimiser = BFGS(atoms, logfile=None)
    optimiser.attach(keep)
    optimiser.run(fmax=1e-3)
    check_labels(build_dataset(frames).only_stack())
    minimum, frames = atoms.get_positions(), []
    for shift in np.random.default_rng(0).normal(0, 0.002, (25, *minimum.shape)):
        atoms.positions = minimum + shift
        keep()
    check_labels(build_dataset(frames).only_stack())


def test_forces_per_bohr_are_named(ethanol_frames):
    with pytest.raises(AFFError, match=r"vary 1\.[89].*eV/bohr"):
        check_labels(scaled(forces=units.Bohr)(build_dataset(ethanol_frames).only_stack()))


def test_a_mix_of_forces_and_gradients_is_doubted(ethanol_frames):
    mixed = changed("forces", ODD, np.negative)(
        scaled(energies=np.nan)(build_dataset(ethanol_frames).only_stack())
    )
    with pytest.warns(AFFWarning, match="do not follow from the geometries"):
        check_labels(mixed)


def test_gradients_of_a_hot_flexible_molecule_are_refused_without_energies():
    octane = build_dataset(data_file("alkanes/octane_test.xyz@:60")).only_stack()
    with pytest.raises(AFFError, match="--gradients"):
        check_labels(scaled(np.nan, -1)(octane))


def test_the_soft_bonds_of_a_metal_pass():
    cluster = Icosahedron("Cu", 2)
    cluster.calc = EMT()
    BFGS(cluster, logfile=None).run(fmax=0.01)
    check_labels(labelled_dataset(cluster.numbers, rattled([cluster.positions] * 30, 0.08), EMT()))


def test_a_bond_that_pulls_less_as_it_stretches_passes():
    check_labels(labelled_dataset([7, 7], [[[0, 0, 0], [0, 0, r]] for r in np.linspace(1.42, 1.62, 6)]))


def test_one_path_says_nothing_of_stiffness():
    check_labels(labelled_dataset([1, 6, 7], hydrogen_around_cyanide(np.linspace(np.pi, np.pi / 2, 24))))


def test_two_conformers_with_nothing_between_pass():
    acid = molecule("CH3COOH", calculator=xtb_calculator())
    minima = []
    for turn in (0, 180):
        acid.rotate_dihedral(1, 0, 2, 3, turn, indices=[3])
        BFGS(acid, logfile=None).run(fmax=0.02)
        minima.append(acid.get_positions())
    both = labelled_dataset(acid.numbers, rattled(minima * 15, 0.003))
    for size in (4, 10, 14, 30):
        check_labels(both.take(range(size)))


@pytest.mark.parametrize("spread", [0.003, 0.03])
@pytest.mark.parametrize("turn", [60, 90])
def test_the_first_frames_of_a_twisted_conformer_pass_unless_their_level_differs(turn, spread):
    acid = molecule("CH3COOH")
    flat = acid.get_positions()
    acid.rotate_dihedral(1, 0, 2, 3, turn, indices=[3])
    both = labelled_dataset(acid.numbers, rattled([flat] * 12 + [acid.positions] * 18, spread))
    for size in (13, 14, 15, 18, 30):
        check_labels(both.take(range(size)))
    with pytest.raises(AFFError, match="jump.*12 frames of 30|jump.*18 frames of 30"):
        check_labels(changed("energies", slice(12, None), lambda e: e + 100)(both))
    with pytest.warns(AFFWarning, match=r"outlier.*1 frame: frame 20\b"):
        check_labels(changed("energies", 20, lambda e: e + 2.5)(both))


RMD17 = ("aspirin", "benzene", "ethanol", "malonaldehyde", "naphthalene", "uracil")
OUTSIDE_SETS = [
    *(f"rmd17/{name}_train.npz" for name in RMD17),
    *(f"alkanes/{name}_{part}.xyz" for name in ("octane", "pentadecane") for part in ("train", "test")),
    *(f"acac/{name}.xyz" for name in ("train_300K", "test_MD_300K", "test_MD_600K")),
    *(f"paper/{name}.npz" for name in ("aspirin_ccsd", "aspirin_qchem", "glucose_alpha")),
    *(f"qchem/{name}.out" for name in ("aimd_dvb_5.4", "aimd_water_dimer_4.2", "opt_dft_5.4")),
    "paper/malonaldehyde_ccsd_t.npz",
]


@pytest.mark.parametrize(
    ("name", "formula"),
    [(name, None) for name in OUTSIDE_SETS] + [("ethanol/train_eth_meth.xyz", f) for f in ("C2H6O", "CH4O")],
)
def test_every_outside_data_set_passes_at_thirty_frames_and_a_thousand(name, formula):
    whole = build_dataset(read_frames(data_file(name), formula=formula)[:1000]).only_stack()
    check_labels(whole)
    check_labels(whole.take(range(min(30, len(whole)))))
