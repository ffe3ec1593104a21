"""The calculator, the monitor and `md` in periodic cells, by a pair potential whose answers ASE knows."""

import tracemalloc
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import add_adsorbate, bulk, fcc111, molecule
from ase.calculators.calculator import PropertyNotImplementedError
from ase.calculators.mixing import SumCalculator
from ase.constraints import FixAtoms
from ase.eos import calculate_eos
from ase.filters import FrechetCellFilter
from ase.md.verlet import VelocityVerlet
from ase.mep import NEB
from ase.optimize import BFGS
from ase.phonons import Phonons

from ase_aff import AFFCalculator, AFFError, UncertaintyMonitor, sample, spectrum
from ase_aff.cli import main
from ase_aff.dynamics.history import History
from ase_aff.geometry.cells import filled_axes
from tests import lennard_jones
from tests.lennard_jones import calculator as exact


@pytest.fixture(scope="module")
def model():
    return lennard_jones.model_of()


@pytest.fixture
def md(model, lennard_jones_method, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(History, "plot", lambda self, path, **_: Path(path).write_bytes(b"a picture"))
    model.save("model.aff")
    crystal(2).write("crystal.xyz")
    slab().write("slab.xyz")
    return lambda arguments: main(["md", "model.aff", *arguments.split(), "--quiet"])


def crystal(repeats=1):
    return bulk("Cu", a=3.6, cubic=True).repeat(repeats)


def slab(vacuum=6.0):
    atoms = fcc111("Cu", (2, 2, 3), a=3.6, vacuum=vacuum)
    atoms.constraints = FixAtoms(range(4))
    atoms.info.clear()
    return atoms


def both(model, atoms):
    """Two copies, with our calculator and with ASE's."""
    pair = atoms.copy(), atoms.copy()
    pair[0].calc, pair[1].calc = AFFCalculator(model), exact()
    return pair


def test_one_calculator_follows_other_atoms_and_other_cells(model):
    sheared, squeezed = bulk("Ni", a=3.5).repeat((2, 1, 1)), crystal()
    sheared.set_cell(sheared.cell @ [[1, 0.02, 0.05], [0, 1, -0.08], [0, 0, 1]], scale_atoms=True)
    squeezed.cell *= 0.98
    calculator = AFFCalculator(model)
    for atoms in (crystal(), squeezed, sheared, slab(), crystal(2)):
        atoms.rattle(0.05)
        ours, theirs = both(model, atoms)
        ours.calc = calculator
        for getter in ("get_stress", "get_forces", "get_potential_energy", "get_potential_energies"):
            assert getattr(ours, getter)() == pytest.approx(getattr(theirs, getter)(), abs=1e-9)


@pytest.mark.parametrize("atoms", [slab(vacuum=None), Atoms("Cu2", [(0, 0, 0), (0, 0, 2.5)], cell=[9, 9, 9])])
def test_without_a_periodic_volume_there_are_forces_but_no_stress(model, atoms):
    ours, theirs = both(model, atoms)
    with pytest.raises(PropertyNotImplementedError, match="not periodic or their cell has no volume"):
        ours.get_stress()
    assert ours.get_forces() == pytest.approx(theirs.get_forces())


def test_the_properties_are_those_of_the_model(model, ethanol_model):
    calculator = AFFCalculator(model)
    assert {"stress", "energies"} <= set(calculator.implemented_properties)
    calculator.model = ethanol_model
    assert not {"stress", "energies"} & set(calculator.implemented_properties)


def test_a_monitored_run_of_many_atoms_holds_nothing_for_each_two_of_them(model):
    atoms = bulk("Cu", "sc", a=4.5).repeat(20)
    atoms.calc = AFFCalculator(model)
    tracemalloc.start()
    dynamics = VelocityVerlet(atoms, units.fs)
    monitor = UncertaintyMonitor(dynamics, threshold=0, output=None)
    dynamics.run(2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert monitor.flagged and peak < len(atoms) ** 2


def test_a_cell_filter_and_the_equation_of_state_find_one_volume(model):
    ours, theirs = both(model, crystal())
    ours.set_cell(ours.cell @ [[1.02, 0.02, 0], [0, 0.99, 0], [0, 0, 1]], scale_atoms=True)
    optimiser = BFGS(FrechetCellFilter(ours), logfile=None)
    monitor = UncertaintyMonitor(optimiser, output=None)
    assert optimiser.run(1e-3) and len(monitor.steps) > 2
    assert ours.cell.angles() == pytest.approx([90] * 3, abs=0.05)
    theirs.set_cell(ours.cell, scale_atoms=True)
    found, expected = (calculate_eos(atoms, eps=0.01).fit() for atoms in (ours, theirs))
    assert found == pytest.approx(expected, rel=1e-4)
    assert found[0] == pytest.approx(ours.get_volume(), rel=1e-3)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_phonons_are_those_of_the_potential(model, tmp_path):
    energies = []
    for index, atoms in enumerate(both(model, bulk("Cu", a=3.6))):
        phonons = Phonons(atoms, atoms.calc, supercell=(3, 3, 3), name=tmp_path / str(index))
        phonons.run()
        phonons.read()
        energies.append(phonons.band_structure(np.array([(0.5, 0, 0.5), (0.5, 0.5, 0.5)])))
    assert energies[0] == pytest.approx(energies[1]) and energies[0].min() > 0.01


def test_the_hessian_of_a_crystal_gives_its_restoring_forces(model):
    ours, theirs = both(model, crystal())
    move = np.random.default_rng(0).normal(scale=1e-5, size=(4, 3))
    theirs.positions += move
    assert -ours.calc.get_hessian(ours) @ move.ravel() == pytest.approx(theirs.get_forces().ravel(), abs=1e-7)


def test_a_band_takes_an_adatom_over_a_slab(model):
    barriers = []
    for make in (lambda: AFFCalculator(model), exact):
        images = [slab() for _ in range(3)]
        for image, share in zip(images, (1, 1.5, 2), strict=True):
            add_adsorbate(
                image, "Ni", 2.1, image.positions[8, :2] + share * image.cell[:2, :2].sum(axis=0) / 6
            )
            image.constraints, image.calc = FixAtoms(range(12)), make()
        for end in images[::2]:
            BFGS(end, logfile=None).run(0.01)
        assert BFGS(NEB(images, climb=True, method="improvedtangent"), logfile=None).run(0.01, 50)
        barriers.append(images[1].get_potential_energy() - images[0].get_potential_energy())
    assert barriers[0] == pytest.approx(barriers[1]) and barriers[0] > 0.02


def test_a_flag_names_the_unsure_atoms_and_its_file_takes_any_cell_of_the_elements(model, tmp_path):
    summaries = []
    for repeats in (2, 5):
        atoms = crystal(repeats)
        atoms.positions[5] += 0.3 * atoms.get_distance(5, 4, vector=True)
        atoms.calc = SumCalculator([AFFCalculator(model)])
        dynamics = VelocityVerlet(atoms, units.fs)
        monitor = UncertaintyMonitor(dynamics, output=tmp_path / "flagged.xyz", stop=True)
        dynamics.run(5)
        summaries.append(monitor.summary())
    for frame, summary in zip(ase.io.read(tmp_path / "flagged.xyz", ":"), summaries, strict=True):
        assert frame.info["unsure_atoms"].tolist() == [4, 5] and frame.pbc.all()
        assert f"unsure of 2 of the {len(frame)} atoms: Cu4, Cu5." in summary
        assert ("build a small cell" in summary) == (len(frame) == 500)
    gold = bulk("Au")
    gold.info["uncertainty"] = 1.0
    gold.write(tmp_path / "gold.xyz")
    with pytest.raises(AFFError, match="other than flagged frames of Cu, Ni"):
        UncertaintyMonitor(dynamics, output=tmp_path / "gold.xyz")


def test_npt_reaches_its_pressure_and_temperature(md, capsys):
    assert md("crystal.xyz --pressure 5 --temperature 600 --timestep 5 --steps 1500 --interval 5") == 0
    assert "Mean pressure" in capsys.readouterr().out
    frames, history = ase.io.read("md.traj", "50:"), History()
    for frame in frames:
        history.add(frame)
    assert np.mean(history.pressure_GPa) == pytest.approx(5, abs=0.1)
    assert np.mean(history.temperature_K) == pytest.approx(600, rel=0.06)
    last = frames[-1]
    assert history.pressure_GPa[-1] == pytest.approx(
        -last.get_stress(include_ideal_gas=True)[:3].mean() / units.GPa
    )
    assert last.get_stress() == pytest.approx(exact().get_stress(last))


@pytest.mark.parametrize("start", ["crystal.xyz --ensemble npt --pressure -1", "slab.xyz"])
def test_a_resumed_run_is_the_same_to_the_last_bit(md, start):
    assert md(f"{start} --steps 40 -o whole.traj") == 0
    assert md(f"{start} --steps 20 -o parts.traj") == 0
    assert md("--resume --steps 40 -o parts.traj") == 0
    first, whole, parts = (ase.io.read(name) for name in ("whole.traj@0", "whole.traj", "parts.traj"))
    assert (whole.positions == parts.positions).all() and (whole.cell == parts.cell).all()
    is_slab = start == "slab.xyz"
    assert (whole.cell == first.cell).all() == is_slab
    assert (whole.positions[:4] == first.positions[:4]).all() == is_slab


def test_nve_in_a_cell_conserves_energy_and_counts_rotation_as_heat(md):
    assert md("crystal.xyz --ensemble nve --timestep 1 --steps 100 -o md.xyz") == 0
    frames = ase.io.read("md.xyz", ":")
    assert frames[0].get_kinetic_energy() == pytest.approx(93 / 2 * units.kB * 300)
    assert np.ptp([frame.get_total_energy() for frame in frames]) < 2e-3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("crystal.xyz --confine", "these atoms are periodic"),
        ("crystal.xyz --ensemble nvt --pressure 1", "no pressure to set"),
        ("slab.xyz --ensemble npt", "not periodic along all three axes"),
        ("POSCAR --ensemble npt", "vacuum between their periodic images"),
        ("primitive.xyz", "Repeat the cell"),
    ],
)
def test_what_a_cell_cannot_do_is_refused_before_any_file(md, capsys, arguments, message):
    slab().write("POSCAR")
    bulk("Cu").write("primitive.xyz")
    assert md(arguments) == 1
    assert message in capsys.readouterr().err and not Path("md.traj").exists()


def test_a_molecule_has_no_pressure(ethanol_model_file, tmp_path, capsys):
    molecule("CH3CH2OH", vacuum=8, pbc=True).write(tmp_path / "start.xyz")
    files = [str(ethanol_model_file), str(tmp_path / "start.xyz"), "-o", str(tmp_path / "md.traj")]
    assert main(["md", *files, "--pressure", "0"]) == 1
    assert "isolated molecule, which has no pressure" in capsys.readouterr().err


def test_what_needs_a_molecule_is_refused_by_name(model):
    with pytest.raises(AFFError, match="spectrum needs the bonds of one molecule"):
        spectrum(model, crystal())
    with pytest.raises(AFFError, match="these atoms are periodic"):
        sample(model, crystal(), confine=True)
    with pytest.raises(PropertyNotImplementedError, match="no dipole"):
        both(model, crystal())[0].get_dipole_moment()


def test_vacuum_is_found_wherever_the_cell_cuts_the_slab():
    atoms = slab()
    atoms.pbc = True
    for shift in (0, 7, -40):
        atoms.positions[:, 2] += shift
        atoms.wrap()
        assert filled_axes(atoms).tolist() == [True, True, False]
    assert filled_axes(bulk("Cs")).all() and not filled_axes(molecule("H2O")).any()
