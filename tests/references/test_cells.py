"""Labelling periodic frames: through a factory, xTB and the queue."""

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from ase.calculators.calculator import Calculator, PropertyNotImplementedError
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator
from ase.constraints import FixAtoms
from scipy.spatial.transform import Rotation

from ase_aff import (
    AFFError,
    AFFWarning,
    PySCFReference,
    QChemReference,
    QueueReference,
    XTBReference,
    label,
    read_frames,
)
from ase_aff.data.labels import labels_of
from ase_aff.references.base import label_with
from tests.support import xtb_calculator


def alloy(seed=0):
    atoms = bulk("Cu", cubic=True) * (2, 1, 1)
    atoms.symbols[[1, 6]] = "Au"
    strain = 0.03 * np.random.default_rng(seed).normal(size=(3, 3))
    atoms.set_cell(atoms.cell @ (np.eye(3) + strain), scale_atoms=True)
    atoms.rattle(0.08, seed=seed)
    return atoms


def assert_is_emt(frame):
    exact = Atoms(frame.numbers, frame.positions, cell=frame.cell, pbc=frame.pbc, calculator=EMT())
    labels = labels_of(frame)
    assert labels.energy == pytest.approx(exact.get_potential_energy(), abs=1e-6)
    np.testing.assert_allclose(labels.forces, exact.get_forces(), atol=1e-6)
    if frame.pbc.any() and frame.cell.rank == 3:
        np.testing.assert_allclose(labels.stress, exact.get_stress(), atol=1e-7)
    else:
        assert labels.stress is None


def test_frames_of_any_sizes_are_labelled_in_their_cells_and_once(tmp_path):
    slab = fcc111("Pt", (2, 2, 2), vacuum=6)
    slab.constraints = [FixAtoms(range(4))]
    oxygen = molecule("O2")  # its moments make it a triplet
    volumes = [bulk("Cu", a=a) for a in (3.5, 3.6, 3.7)]
    frames = [oxygen, *volumes, alloy(), slab, fcc111("Cu", (1, 1, 2))]
    first = label(frames[:3], EMT, output=tmp_path / "out.xyz")
    result = label(frames[::-1], EMT, output=tmp_path / "out.xyz")
    assert (len(first.frames), result.n_failures) == (3, 0)
    assert [frame.info["call"] for frame in result.frames] == list(range(1, 8))
    for frame in read_frames(tmp_path / "out.xyz"):
        assert_is_emt(frame)
        assert not frame.constraints
        assert ("multiplicity" in frame.info) == (not frame.pbc.any())
    with pytest.raises(AFFError, match="labels of periodic systems, and these frames are O2"):
        label(oxygen, EMT, output=tmp_path / "out.xyz")
    with pytest.raises(AFFError, match="another level of theory"):
        label(frames, lambda: EMT(asap_cutoff=True), output=tmp_path / "out.xyz")


class Smeared(Calculator):
    """Its free energy is the first atom's moment below its energy, and it was set to give no stress."""

    implemented_properties = ["energy", "free_energy", "forces", "stress"]

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms)
        if "stress" in properties:
            raise PropertyNotImplementedError
        moment = atoms.get_initial_magnetic_moments()[0]
        self.results = {"energy": 1.0, "free_energy": 1.0 - moment, "forces": np.zeros((len(atoms), 3))}


def test_moments_reach_the_calculator_untouched_and_are_no_spin(tmp_path):
    frames = [bulk("Fe"), bulk("Fe", cubic=True), bulk("Fe", cubic=True) * (2, 1, 1)]
    for frame, moments in zip(frames, ([2.3], [0.7, 0.4], [0.5, -0.5, 0.5, -0.5]), strict=True):
        frame.set_initial_magnetic_moments(moments)
        frame.info["charge"] = 0
    result = label(frames, Smeared, output=tmp_path / "out.xyz")
    assert [frame.get_potential_energy() for frame in result.frames] == pytest.approx([-1.3, 0.3, 0.5])
    assert not any("multiplicity" in frame.info for frame in result.frames)


def test_a_wrapped_calculator_gives_its_free_energy():
    assert label_with(SumCalculator([Smeared(), Smeared()]), bulk("Fe")).energy == pytest.approx(2 - 2 * 2.3)


def test_what_a_reference_cannot_take_is_refused_before_any_call(tmp_path):
    (tmp_path / "rem.in").write_text("$rem\nMETHOD pbe\nBASIS sto-3g\n$end\n")
    charged = bulk("Si")
    charged.info["charge"] = 1
    for reference, frame, message in [
        (PySCFReference(), bulk("Si"), "PySCF reference labels molecules alone, and frame 0"),
        (QChemReference(tmp_path / "rem.in"), bulk("Si"), "Q-Chem labels molecules alone"),
        (QueueReference(tmp_path / "rem.in"), bulk("Si"), "Q-Chem labels molecules alone"),
        (QueueReference(spin=2), bulk("Si"), "are for molecules"),
        (XTBReference(solvent="water"), bulk("Si"), "are for molecules"),
        ("xtb", fcc111("Cu", (2, 2, 2)), "no vacuum"),
        (EMT, charged, "net charge"),
    ]:
        with pytest.raises(AFFError, match=message):
            label(frame, reference, output=tmp_path / "out.xyz")
    assert not (tmp_path / "out.xyz.run").exists()


def test_xtb_takes_a_cell_and_warns_of_a_thin_one(tmp_path):
    ice = molecule("H2O", cell=[3.1, 3.2, 3.3], pbc=True)
    with pytest.warns(AFFWarning, match="Γ point alone"):
        frames = label([ice, molecule("O2")], "xtb", output=tmp_path / "out.xyz").frames
    assert [frame.info["theory"] for frame in frames] == ["GFN2-xTB"] * 2
    np.testing.assert_allclose(frames[0].get_stress(), xtb_calculator().get_stress(ice), atol=1e-5)


def test_the_queue_writes_cells_and_takes_outputs_that_are_sorted_wrapped_and_turned(tmp_path):
    frames = [alloy(1), alloy(2), bulk("Cu", a=3.5), bulk("Cu", a=3.6)]
    frames[0].set_initial_magnetic_moments([0.5, -0.5] * 4)
    inputs = label(frames, QueueReference(), output=tmp_path / "out.xyz").pending
    np.testing.assert_array_equal(ase.io.read(inputs[0]).get_initial_magnetic_moments(), [0.5, -0.5] * 4)
    for path, name in zip(inputs, ["00001.out.xyz", "00002/job.out", "00004.out.xyz"], strict=False):
        atoms = ase.io.read(path)
        atoms = atoms[atoms.numbers.argsort()[::-1]]
        turn = Rotation.from_rotvec([0.3, -1.0, 0.5]).as_matrix()
        atoms.set_cell(atoms.cell @ turn, scale_atoms=True)
        atoms.translate([1.0, 2.0, 3.0])
        atoms.wrap()
        atoms.calc = EMT()
        atoms.get_stress()
        (path.parent / name).parent.mkdir(exist_ok=True)
        ase.io.write(path.parent / name, atoms, format="extxyz")
    result = label(frames, QueueReference(), output=tmp_path / "out.xyz")
    assert result.pending == inputs[2:]  # the last output is of the cell before it
    assert len(result.frames) == 2
    for frame, given in zip(result.frames, frames, strict=False):
        np.testing.assert_array_equal(frame.positions, given.positions)
        assert_is_emt(frame)
