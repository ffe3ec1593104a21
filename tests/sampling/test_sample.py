import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.constraints import FixAtoms, FixBondLength, Hookean
from ase.md.langevin import Langevin

from ase_aff import AFFCalculator, AFFError, AFFWarning, WrongMoleculeError, sample, train
from ase_aff.sampling.coordinates import Coordinate
from tests.support import xtb_frames


@pytest.fixture(scope="module")
def water_model():
    return train(xtb_frames("water", 30, temperature_K=800))


def test_temperature_and_distributions_are_those_of_ases_langevin(water_model):
    atoms = molecule("H2O")[::-1]
    atoms.set_masses([2.014, 1.008, 15.999])
    ours = sample(water_model, atoms, temperature_K=400, steps=3000, replicas=24, friction_per_ps=100)
    atoms.calc = AFFCalculator(water_model, uncertainty=False)
    dynamics = Langevin(
        atoms,
        0.5 * units.fs,
        temperature_K=400,
        friction=0.1 / units.fs,
        fixcm=False,
        rng=np.random.default_rng(0),
    )
    theirs = np.array([atoms.get_positions() for _ in dynamics.irun(15_000)][200::5])

    kinetic = (atoms.get_masses()[:, None] * ours.velocities[20:] ** 2).mean(axis=(0, 1, 3)) / units.kB
    np.testing.assert_allclose(kinetic, 400, rtol=0.04)
    for text in ("distance 0 2", "distance 1 2", "angle 0 2 1"):
        coordinate = Coordinate.parse(text, 3, needs_span=False)
        found, wanted = (coordinate.values(one.reshape(-1, 3, 3)) for one in (ours.positions[20:], theirs))
        quantiles = [np.quantile(one, [0.1, 0.5, 0.9]) for one in (found, wanted)]
        np.testing.assert_allclose(*quantiles, atol=0.2 * wanted.std())
    lowest = water_model.predict(molecule("H2O")).energy[0]
    assert ours.energy[20:].mean() - min(lowest, ours.energy.min()) == pytest.approx(
        1.5 * units.kB * 400, rel=0.1
    )


def test_records_are_the_models_own_in_the_users_order_and_a_seed_repeats(ethanol_model, ethanol_frames):
    atoms = ethanol_frames[45][::-1]
    first, again, other = (
        sample(ethanol_model, atoms, steps=25, replicas=3, seed=seed) for seed in (1, 1, 2)
    )
    assert first.positions.shape == (3, 3, 9, 3) and first.time_ps.tolist() == [0.005, 0.01, 0.0125]
    np.testing.assert_array_equal(first.positions, again.positions)
    assert np.abs(first.positions - other.positions).max() > 0.01 < np.ptp(first.positions[-1], axis=0).max()
    prediction = ethanol_model.predict(first.frames(replica=2))
    np.testing.assert_allclose(prediction.energy, first.energy[:, 2], atol=1e-7, rtol=0)
    np.testing.assert_allclose(
        prediction.forces_uncertainty.max(axis=(1, 2)), first.uncertainty[:, 2], rtol=1e-3
    )


@pytest.mark.parametrize("text", ["distance 3 1", "angle 0 1 2", "dihedral 0 1 2 3"])
def test_a_coordinate_is_ases_and_its_gradient_is_exact(text):
    atoms = molecule("CH3CH2OH")
    atoms.rattle(0.1)
    coordinate, (kind, *indices) = Coordinate.parse(text, 9, needs_span=False), text.split()
    (value,), (gradient,) = coordinate.evaluate(atoms.positions[None])
    assert coordinate.scale * value % 360 == pytest.approx(getattr(atoms, f"get_{kind}")(*map(int, indices)))
    moves = 1e-6 * np.eye(27).reshape(27, 9, 3)
    differences = coordinate.values(atoms.positions + moves) - coordinate.values(atoms.positions - moves)
    np.testing.assert_allclose(gradient.ravel(), differences / 2e-6, atol=1e-7)


def test_each_replica_goes_to_its_own_restraint(ethanol_model):
    centres = [-170, 60, 120]
    found = sample(
        ethanol_model, molecule("CH3CH2OH"), steps=1200, replicas=3, restraints={"dihedral 0 1 2 3": centres}
    )
    for replica, centre in enumerate(centres):
        gaps = [
            (frame.get_dihedral(0, 1, 2, 3) - centre + 180) % 360 - 180
            for frame in found.frames(replica)[50:]
        ]
        assert abs(np.mean(gaps)) < 3 and np.std(gaps) == pytest.approx(
            np.degrees(np.sqrt(units.kB * 300 / 4)), rel=0.4
        )


def test_constraints_are_kept(ethanol_model):
    atoms = molecule("CH3CH2OH")
    atoms.set_constraint([FixBondLength(2, 3), FixAtoms([0]), Hookean(2, atoms.positions[2], k=50, rt=0)])
    for frame in sample(ethanol_model, atoms, steps=200, replicas=2).frames():
        assert frame.get_distance(2, 3) == pytest.approx(atoms.get_distance(2, 3), abs=1e-8)
        assert (frame.positions[0] == atoms.positions[0]).all()
        assert 0 < np.linalg.norm(frame.positions[2] - atoms.positions[2]) < 0.12


@pytest.mark.parametrize("options", [{"temperature_K": 3000}, {"timestep_fs": 20}])
def test_a_run_beyond_the_model_is_marked_and_warned_of(ethanol_model, options):
    with pytest.warns(AFFWarning, match="unsure of"):
        assert (
            sample(ethanol_model, molecule("CH3CH2OH"), steps=200, replicas=4, **options).unsure[5:].mean()
            > 0.5
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicas": 0}, "replicas"),
        ({"restraints": {"distance 0 9": 1.0}}, "no atom 9"),
        ({"restraints": {"bond 0 1": 1.0}}, "Cannot read the coordinate"),
        ({"restraints": {"distance 0 1": [1.5, 1.6]}}, "one for each replica"),
    ],
)
def test_bad_input(ethanol_model, options, message):
    with pytest.raises(AFFError, match=message):
        sample(ethanol_model, molecule("CH3CH2OH"), **options)
    with pytest.raises(WrongMoleculeError):
        sample(ethanol_model, molecule("H2O"))
