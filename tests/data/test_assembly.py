import numpy as np
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from scipy.spatial.distance import cdist, pdist

from ase_aff import AFFError, AFFWarning
from ase_aff.domains.assembly import build_dataset
from tests.data.samples import random_frames
from tests.support import labelled

FRAMES = random_frames()


def test_reordered_wrapped_and_constrained_frames_come_into_line():
    rng = np.random.default_rng(0)
    frames = FRAMES[:1]
    for atoms in FRAMES[1:]:
        order = rng.permutation(len(atoms))
        frame = labelled(atoms[order], atoms.get_potential_energy(), atoms.get_forces()[order])
        frame.set_cell([14, 14, 14])
        frame.pbc = True
        frame.wrap()
        frame.set_constraint(FixAtoms([0]))
        frames.append(frame)
    data = build_dataset(frames).only_stack()
    for positions, forces, atoms in zip(data.positions, data.forces, FRAMES, strict=True):
        # Equivalent atoms may trade places, but each keeps its own force.
        order = cdist(forces, atoms.get_forces()).argmin(axis=1)
        np.testing.assert_array_equal(forces, atoms.get_forces()[order])
        np.testing.assert_array_equal(data.numbers, atoms.numbers[order])
        np.testing.assert_allclose(pdist(positions), pdist(atoms.positions[order]), atol=1e-10)


def test_frames_without_energies_are_kept_and_overlooked_keys_are_named():
    frames = [labelled(atoms, forces=atoms.get_forces()) for atoms in FRAMES]
    frames[1].info["dft_energy"] = 1.0
    with pytest.warns(AFFWarning, match="frame 1 has dft_energy.*--energy-key"):
        assert np.isnan(build_dataset(frames).only_stack().energies).all()


def test_a_model_s_own_predictions_are_doubted():
    frames = random_frames()
    frames[2].info["energy_uncertainty"] = 0.01
    with pytest.warns(AFFWarning, match="frame 2 .*predictions"):
        build_dataset(frames)


def sharing_a_calculator():
    frames, calculator = [atoms.copy() for atoms in FRAMES], EMT()
    for atoms in frames:
        atoms.calc = calculator
        atoms.get_forces()
    return frames


def at_two_levels():
    frames = random_frames()
    frames[0].info["theory"], frames[1].info["theory"] = "PBE", "MP2"
    return frames


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        (FRAMES[0], "single Atoms"),
        ([], "got 0"),
        (FRAMES[:2], "got 2.*at least 3"),
        ([*FRAMES, FRAMES[0].copy()], "frame 4: it has no forces"),
        ([*FRAMES, labelled(FRAMES[0], 0.0, np.full((9, 3), np.nan))], "frame 4: .*NaN.* forces"),
        ([*FRAMES, labelled(FRAMES[0], np.inf, np.ones((9, 3)))], "frame 4: .*infinity.* energy"),
        ([*FRAMES, labelled(FRAMES[0], 0.0, np.ones((8, 3)))], r"frame 4 has shape \(8, 3\)"),
        ([*FRAMES, *random_frames(1, "CH3OH")], "(?s)C2H6O.*CH4O"),
        ([*FRAMES, *random_frames(1, "CH3OCH3")], "isomers"),
        ([labelled(bulk("Si", cubic=True), 0.0, np.ones((8, 3)))], "crystal"),
        (sharing_a_calculator(), "frame 0 holds results for another geometry"),
        (at_two_levels(), "(?s)PBE.*MP2"),
        ([1, 2, 3], "not int"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_their_cause(frames, message):
    with pytest.raises(AFFError, match=message):
        build_dataset(frames)
