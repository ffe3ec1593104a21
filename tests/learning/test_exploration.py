import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.data.s22 import create_s22_system

from ase_aff import train
from ase_aff.labelling.folder import open_folder
from ase_aff.learning.explorers.targets import Targets
from ase_aff.learning.explorers.thermal import ThermalExplorer
from ase_aff.learning.run import Run
from ase_aff.learning.settings import Settings
from ase_aff.molecule.bonds import bond_ratios
from ase_aff.progress import silent


@pytest.fixture
def explored(tmp_path):
    def explore(model, start, size, temperature_K, timestep_fs=1.0):
        settings = Settings(100, temperature_K, None, None, None, size, 3, timestep_fs, 0, True)
        with open_folder(tmp_path, "learn") as folder:
            return ThermalExplorer(Run(folder, Targets([start]), settings, silent)).explore(model)

    return explore


def test_the_batch_is_more_uncertain_than_typical_frames_and_has_no_near_copies(
    explored, ethanol_model, ethanol_frames
):
    found = explored(ethanol_model, molecule("CH3CH2OH"), 6, 500)
    batch = [Atoms(ethanol_frames[0].numbers, one.positions) for one in found.batch]
    chosen, typical = (
        ethanol_model.predict(frames).forces_uncertainty.max(axis=(1, 2))
        for frames in (batch, ethanol_frames[40:])
    )
    np.testing.assert_allclose(chosen, [one.uncertainty for one in found.batch], rtol=1e-4)
    assert len(batch) == 6 and chosen.min() > found.threshold > np.median(typical)
    distances = np.array([atoms.get_all_distances().ravel() for atoms in batch])
    assert np.sort(np.abs(distances[:, None] - distances).max(axis=2))[:, 1].min() > 0.05


@pytest.mark.parametrize(("temperature_K", "timestep_fs"), [(6000, 1.0), (500, 20.0)])
def test_walkers_that_blow_up_go_back_and_offer_only_whole_molecules(
    explored, ethanol_frames, temperature_K, timestep_fs
):
    start = molecule("CH3CH2OH")
    found = explored(train(ethanol_frames[:5], walls=False), start, 5, temperature_K, timestep_fs=timestep_fs)
    assert found.restarts > 5 and len(found.batch) == 5
    bonded = bond_ratios(start.numbers, start.positions) < 1.25
    for positions in [*found.walkers, *(one.positions for one in found.batch)]:
        ratios = bond_ratios(start.numbers, positions)
        assert ratios[bonded].min() > 0.6 and ratios[bonded].max() < 1.4 and ratios[~bonded].min() > 1.2


@pytest.mark.parametrize(
    ("atoms", "pair", "whole", "spoilt"),
    [
        (molecule("CH3OH"), (1, 3), 1.15, 1.5),
        (molecule("CH3OH"), (1, 3), 0.8, 0.5),
        (molecule("H2O"), (1, 2), 1.2, 0.7),
        (molecule("H2"), (0, 1), 0.85, 1.2),
    ],
)
def test_a_strained_molecule_is_whole_but_a_torn_or_fused_one_is_not(atoms, pair, whole, spoilt):
    is_whole = Targets([atoms]).is_whole
    for distance in (whole, spoilt):
        moved = atoms.copy()
        moved.set_distance(*pair, distance, fix=0)
        assert is_whole(moved.positions) == (distance == whole)


def test_a_cluster_that_has_evaporated_is_torn():
    dimer = create_s22_system("Water_dimer")
    shift = np.array([[0, 0, 0]] * 3 + [[1, 0, 0]] * 3)
    assert Targets([dimer]).is_whole(dimer.positions + 0.5 * shift)
    assert not Targets([dimer]).is_whole(dimer.positions + 3 * shift)
