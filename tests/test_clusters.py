"""Systems of several molecules: their symmetry, their parting, and the sphere that holds them."""

import warnings
from functools import cache

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule

import ase_aff
from ase_aff import AFFCalculator, AFFError, AFFWarning
from ase_aff.cli import main
from ase_aff.models.conservative import clusters, terms
from ase_aff.molecule.structure import Molecule
from ase_aff.sampling.sphere import Sphere
from tests.reactions import with_xtb_labels
from tests.support import data_file, labelled, packed, xtb_calculator, xtb_frames

pytestmark = pytest.mark.usefixtures("quick_fits")


def cluster(*names):
    return packed(names, np.random.default_rng(0))


def shuffled(frames, seed=0):
    rng = np.random.default_rng(seed)
    orders = [rng.permutation(len(frame)) for frame in frames]
    return [frame[order] for frame, order in zip(frames, orders, strict=True)], orders


def quietly_trained(frames, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", AFFWarning)
        return ase_aff.train(frames, check_labels=False, **options)


def hydrated_ion():
    """Na⁺ in a tetrahedron of waters, near enough to count as bonded by distance."""
    atoms = Atoms("Na")
    for corner in np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / 3**0.5:
        water = molecule("H2O")
        water.rotate("-z", corner)
        water.translate(2.25 * corner - water.positions[0])
        atoms += water
    return atoms


@cache
def tetramer():
    frames = xtb_frames("H2O+H2O+H2O+H2O", 24, temperature_K=150, interval_fs=15)
    return quietly_trained(frames[4:20]), frames[20:]


@pytest.mark.parametrize(
    ("atoms", "settings"),
    [
        (cluster("CH3OH", "H2O", "H2O", "H2O"), {}),
        (hydrated_ion(), {"charge": 1}),
        (cluster("CH4", "CH4", "CH4", "N2"), {}),
        (cluster("CH3", "H2O", "H2O"), {"multiplicity": 2}),
    ],
    ids=["solute", "ion", "mixture", "radical"],
)
def test_no_renumbering_changes_the_energy(atoms, settings):
    frames = with_xtb_labels([atoms] * 7, rattle=0.03, **settings)
    model = quietly_trained(frames[:4])
    renumbered, orders = shuffled(frames[4:])
    before, after = model.predict(frames[4:]), model.predict(renumbered)
    np.testing.assert_allclose(after.energy, before.energy, atol=1e-8, rtol=0)
    for own, other, order in zip(before.forces, after.forces, orders, strict=True):
        np.testing.assert_allclose(other, own[order], atol=1e-7)


def test_like_molecules_may_trade_places():
    model, (frame, *_) = tetramer()
    swapped = frame[[9, 11, 10, *range(3, 9), 0, 1, 2]]
    np.testing.assert_allclose(*model.predict([frame, swapped]).energy, atol=1e-8, rtol=0)


def test_a_solvated_ion_is_a_molecule_of_its_own_but_a_salt_is_bonded():
    def sizes(atoms):
        return [len(one) for one in Molecule.from_frames(atoms.numbers, atoms.positions[None]).fragments]

    assert sizes(hydrated_ion()) == [1, 3, 3, 3, 3]
    assert sizes(molecule("NaCl")) == [2]
    assert sizes(Atoms("NaOH", [[0, 0, 0], [0, 0, 1.95], [0, 0, 2.9]])) == [3]


def test_a_shared_proton_among_spectators_is_symmetric():
    across = [[1.55, 0.8, 0.35], [1.55, -0.8, 0.35], [-1.55, 0.35, 0.8], [-1.55, 0.35, -0.8]]
    spectator = [[2.1, 2.2, 1.0], [1.6, 3.0, 1.0], [3.0, 2.4, 1.25]]
    frames = [
        Atoms("OOH5OHH", [[1.25, 0, 0], [-1.25, 0, 0], [x, 0, 0], *across, *spectator])
        for x in np.linspace(-0.27, 0.27, 8)
    ]
    frames = with_xtb_labels(frames, rattle=0.015, charge=1)
    model = quietly_trained(frames)
    assert model._parts.domain.molecule.is_reactive
    assert "pair" in model._parts.potential.describe()["Terms"]
    waters_swapped = [frame[[7, 1, 2, 8, 9, 5, 6, 0, 3, 4]] for frame in frames]
    for others in (shuffled(frames)[0], waters_swapped):
        np.testing.assert_allclose(
            model.predict(others).energy, model.predict(frames).energy, atol=1e-8, rtol=0
        )


def test_forces_and_hessian_are_derivatives_and_the_file_keeps_them(tmp_path):
    model, (frame, *_) = tetramer()
    model.save(tmp_path / "water4.aff")
    calculator, steps = AFFCalculator(tmp_path / "water4.aff"), 1e-4 * np.eye(36).reshape(36, 12, 3)
    near = model.predict([Atoms(frame.numbers, frame.positions + step) for step in (*steps, *-steps)])
    slopes = (near.energy[36:] - near.energy[:36]) / 2e-4
    np.testing.assert_allclose(calculator.get_forces(frame).ravel(), slopes, atol=2e-5)
    curvatures = (near.forces[36:] - near.forces[:36]).reshape(36, 36) / 2e-4
    np.testing.assert_allclose(calculator.get_hessian(frame), curvatures, atol=2e-4)


@pytest.mark.parametrize("count", [2, 4])
def test_the_interaction_fades_and_the_uncertainty_rises_as_a_molecule_leaves(count):
    frame, *others = xtb_frames("H2O+H2O", 14, temperature_K=100, interval_fs=15)[::-1]
    model, (frame, *_) = tetramer() if count == 4 else (quietly_trained(others), [frame])
    away = frame.positions[:3].mean(axis=0) - frame.positions.mean(axis=0)
    frames = [frame.copy() for _ in range(3)]
    for one, distance in zip(frames, (0, 20, 60), strict=True):
        one.positions[:3] += distance * away / np.linalg.norm(away)
    found = model.predict(frames)
    assert abs(found.energy[2] - found.energy[1]) < 2e-3
    assert np.abs(found.forces[1:, :3].sum(axis=1)).max() < 1e-3
    assert found.forces_uncertainty[1:].max(axis=(1, 2)).min() > model.validation.threshold
    assert found.forces_uncertainty[1].max() > 5 * found.forces_uncertainty[0].max()


def test_the_hexamer_is_learnt_from_a_few_frames():
    training, test = (
        ase.io.read(data_file(f"clusters/water6_{part}.xyz"), "::5") for part in ("train", "test")
    )
    assert ase_aff.evaluate(quietly_trained(training), test).forces.mae < 0.04


def test_a_large_cluster_is_told_what_to_expect_and_then_the_size_of_the_effect(monkeypatch):
    frames, events = tetramer()[1], []
    monkeypatch.setattr(clusters, "MOST_MOLECULES", 3)
    monkeypatch.setattr(terms, "_MOST_ORDERINGS", 4)
    with warnings.catch_warnings():
        warnings.simplefilter("always", AFFWarning)
        warnings.showwarning = lambda message, *_: events.append(str(message))
        model = ase_aff.train(frames, check_labels=False, progress=lambda *_: events.append("work"))
    assert "cluster of 4 molecules" in events[0] and "work" in events
    stated = float(events[-1].split("up to ")[1].split()[0]) / 1000
    swapped = [frame[[9, 11, 10, 3, 5, 4, 0, 1, 2, 6, 7, 8]] for frame in frames]
    change = np.abs(model.predict(swapped).energy - model.predict(frames).energy).max()
    assert 0.2 < stated / change < 20


def test_the_sphere_s_forces_are_its_gradient_and_sum_to_nothing():
    positions, sphere = np.random.default_rng(0).normal(0, 2, (5, 3)), Sphere(2.0)
    steps = 1e-5 * np.eye(15).reshape(15, 5, 3)
    slopes = (sphere.evaluate(positions - steps)[0] - sphere.evaluate(positions + steps)[0]) / 2e-5
    forces = sphere.evaluate(positions)[1]
    assert np.abs(forces).max() > 0.1
    np.testing.assert_allclose(forces.ravel(), slopes, atol=1e-7)
    np.testing.assert_allclose(forces.sum(axis=0), 0, atol=1e-12)
    with pytest.raises(AFFError, match="would crush the start"):
        Sphere.around(positions, 0.5)


def reach(atoms):
    return np.linalg.norm(atoms.positions - atoms.positions.mean(axis=0), axis=1).max()


@pytest.mark.parametrize("suffix", ["traj", "xyz"])
def test_md_feels_the_sphere_through_a_resume_but_records_the_model_alone(tmp_path, monkeypatch, suffix):
    monkeypatch.chdir(tmp_path)
    model, (frame, *_) = tetramer()
    model.save("water4.aff")
    frame.write("start.xyz")
    command = [
        "md",
        "water4.aff",
        "start.xyz",
        "--ensemble",
        "nve",
        "--temperature",
        "50",
        "-o",
        f"md.{suffix}",
    ]
    assert main([*command, "--steps", "60", "--confine", str(reach(frame) - 0.4)]) == 0
    assert main([*command, "--steps", "120", "--resume", *["--confine"] * (suffix == "xyz")]) == 0
    run = ase.io.read(f"md.{suffix}", ":")
    squeezes = np.array([one.info["sphere_energy"] for one in run])
    totals = np.array([one.get_total_energy() for one in run])
    assert np.ptp(squeezes) > 0.03 and np.ptp(totals + squeezes) < 0.2 * np.ptp(squeezes)
    np.testing.assert_allclose([one.get_forces() for one in run], model.predict(run).forces, atol=1e-5)


@pytest.mark.filterwarnings("ignore:The model is unsure")
def test_replicas_stay_inside_the_sphere():
    model, (frame, *_) = tetramer()
    radius = reach(frame) - 0.4
    free, held = (
        np.mean(
            [reach(one) for one in ase_aff.sample(model, frame, steps=150, replicas=2, confine=size).frames()]
        )
        for size in (False, radius)
    )
    assert held < free - 0.05


def test_learn_confines_a_cluster_keeps_the_radius_and_labels_without_it(tmp_path, monkeypatch):
    radii = []
    evaluate = Sphere.evaluate
    monkeypatch.setattr(Sphere, "evaluate", lambda self, x: radii.append(self.radius) or evaluate(self, x))
    start = cluster("H2O", "H2O")
    options = {"directory": tmp_path, "timestep_fs": 2.5, "walkers": 8}
    ase_aff.learn(start, "xtb", labels=6, **options)
    assert set(radii) == {round(reach(start) + 1.5, 1)}
    radii.clear()
    ase_aff.learn(start, "xtb", labels=7, confine=reach(start) - 0.4, **options)
    ase_aff.learn(start, "xtb", labels=8, **options)
    assert len(set(radii)) == 1 and radii[0] < reach(start)
    last = ase_aff.read_frames(tmp_path / "labels.db")[-1]
    assert evaluate(Sphere(radii[0]), last.positions)[0] > 0
    np.testing.assert_allclose(last.get_forces(), xtb_calculator().get_forces(last), atol=2e-3)


def test_a_guide_and_info_work_on_a_cluster(tmp_path, capsys):
    guide = tetramer()[0]
    frames = xtb_frames("H2O+H2O+H2O+H2O", 24, temperature_K=150, interval_fs=15)[4:20:4]
    paid = [labelled(one, 1.05 * one.get_potential_energy(), 1.05 * one.get_forces()) for one in frames]
    model = quietly_trained(paid, guide=guide)
    model.save(tmp_path / "guided.aff")
    change = model.predict(shuffled(frames)[0]).energy - model.predict(frames).energy
    assert np.abs(change).max() < 1e-8
    assert main(["info", str(tmp_path / "guided.aff")]) == 0
    assert "4 H2O" in capsys.readouterr().out
