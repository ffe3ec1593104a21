"""Scores, verdicts, overlap warnings and learning curves."""

import re

import numpy as np
import pytest
from ase import Atoms, units
from scipy.spatial.transform import Rotation

import ase_aff
from ase_aff import AFFError, AFFWarning, evaluate, learning_curve
from ase_aff.data.labels import Labels, labels_of
from ase_aff.domains.assembly import build_dataset
from ase_aff.domains.one_molecule import OneMolecule
from ase_aff.evaluation.overlap import find_overlap
from ase_aff.geometry.geometries import Geometries
from ase_aff.molecule.structure import Molecule
from tests.support import data_file, labelled, with_dipoles, xtb_frames

pytestmark = pytest.mark.filterwarnings("error::ase_aff.AFFWarning", "ignore:.*npz states no unit")


@pytest.fixture(scope="module")
def test_frames():
    return xtb_frames("ethanol", 30, seed=1)[10:]


def mislabelled(model, frames, *, sigmas=0.0, force_shift=0.0, energy_shift=0.0):
    """Frames whose labels are the model's own predictions, moved by known amounts."""
    p = model.predict(frames)
    energies = p.energy + sigmas * p.energy_uncertainty + energy_shift
    forces = p.forces + sigmas * p.forces_uncertainty + force_shift
    return list(map(labelled, frames, energies, forces))


def test_scores_follow_their_definitions(ethanol_model, test_frames):
    result, p = evaluate(ethanol_model, test_frames), ethanol_model.predict(test_frames)
    forces = np.array([atoms.get_forces() for atoms in test_frames])
    energies = np.array([atoms.get_potential_energy() for atoms in test_frames])
    cases = [
        (result.forces, forces, p.forces, p.forces_uncertainty),
        (result.energy, energies, p.energy, p.energy_uncertainty),
    ]
    cases += [
        (result.pe_sets[s], forces[:, s], p.forces[:, s], p.forces_uncertainty[:, s])
        for s in ethanol_model.pe_sets
    ]
    for scores, true, predicted, sigma in cases:
        low, high = predicted - 1.959964 * sigma, predicted + 1.959964 * sigma
        inside = np.mean((low <= true) & (true <= high))
        assert scores.mae == pytest.approx(np.abs(predicted - true).mean())
        assert scores.rmse == pytest.approx(np.sqrt(np.mean((predicted - true) ** 2)))
        assert (scores.coverage, scores.coverage_gap) == pytest.approx((inside, 0.95 - inside))
        assert scores.interval_length == pytest.approx(np.mean(high - low))
        assert scores.normalised_length == pytest.approx(np.mean(high - low) / (true.max() - true.min()))


def test_units_scale_only_what_has_them(ethanol_model, test_frames):
    result = evaluate(ethanol_model, test_frames)
    ev, kcal = result.to_dict(), result.to_dict(unit="kcal/mol")
    for name in ("mae", "rmse", "interval_length"):
        assert kcal["forces"][name] == pytest.approx(23.0605 * ev["forces"][name], rel=1e-5)
    for name in ("coverage", "normalised_length", "count"):
        assert kcal["energy"][name] == ev["energy"][name]
    with pytest.raises(AFFError, match="eV, kcal/mol"):
        result.to_dict(unit="erg")


def test_test_frames_may_be_in_another_atom_order(ethanol_model, test_frames):
    order = np.random.default_rng(0).permutation(9)
    shuffled = [labelled(a[order], a.get_potential_energy(), a.get_forces()[order]) for a in test_frames]
    plain, other = evaluate(ethanol_model, test_frames), evaluate(ethanol_model, shuffled)
    for atoms, scores in plain.pe_sets.items():
        assert other.pe_sets[atoms].mae == pytest.approx(scores.mae, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "rating", "words"),
    [
        ({"sigmas": 0.3}, "good", "Trust"),
        ({"sigmas": 2.1}, "caution", "surer than it should be"),
        ({"force_shift": 0.5}, "poor", "times the target"),
        ({"energy_shift": -7.0}, "poor", "constant +7 eV"),
    ],
)
def test_the_verdict_follows_the_errors(ethanol_model, test_frames, change, rating, words):
    result = evaluate(ethanol_model, mislabelled(ethanol_model, test_frames, **change))
    assert result.rating == rating
    assert words in result.verdict


@pytest.mark.parametrize(
    ("factor", "rating", "words"),
    [
        (1, "good", "The mean dipole error is"),
        (-1, "caution", "Do not use its dipoles"),
        (1 / units.Debye, "caution", "Do not use its dipoles"),
        (1.2, "caution", "times the target"),
        (None, "good", "no dipoles"),
    ],
)
def test_the_verdict_follows_the_dipoles(methanol_model, factor, rating, words):
    frames = [
        Labels(
            one.get_potential_energy(), one.get_forces(), factor and factor * labels_of(one).dipole
        ).attach(one.copy())
        for one in with_dipoles(xtb_frames("methanol", 50)[40:])
    ]
    result = evaluate(methanol_model, frames)
    assert result.rating == rating
    assert words in result.verdict


def test_a_good_mean_hides_neither_one_atom_nor_one_frame(ethanol_model, test_frames):
    oxygen = np.outer(test_frames[0].numbers == 8, np.ones(3))
    result = evaluate(
        ethanol_model, mislabelled(ethanol_model, test_frames, sigmas=0.3, force_shift=0.2 * oxygen)
    )
    assert re.search(r"On O\d the mean force error is 0\.2", result.verdict)
    first = np.eye(len(test_frames))[0]
    result = evaluate(
        ethanol_model, mislabelled(ethanol_model, test_frames, sigmas=0.3, energy_shift=0.7 * first)
    )
    assert result.energy.mae < 0.043 and result.rating == "caution"
    assert "missed by far more" in result.verdict


def test_worst_frames_with_forces_and_with_energies_only(ethanol_model, test_frames):
    frames = list(test_frames)
    frames[7] = labelled(frames[7], forces=frames[7].get_forces() + 1)
    frames[3] = labelled(frames[3], energy=frames[3].get_potential_energy() + 1)
    mixed = evaluate(ethanol_model, frames)
    assert (mixed.worst_frames[0], mixed.worst_frames[-1]) == (7, 3)
    assert (mixed.forces.count, mixed.energy.count) == (19 * 27, 19)
    scan = evaluate(ethanol_model, [labelled(a, a.get_potential_energy()) for a in frames[:7]])
    assert (scan.forces, scan.pe_sets, scan.worst_frames[0]) == (None, {}, 3)


def test_training_frames_and_near_copies_are_found_in_disguise(ethanol_model, ethanol_frames, test_frames):
    turned = Atoms(
        ethanol_frames[5].numbers, Rotation.random(random_state=0).apply(ethanol_frames[5].positions)
    )
    near = ethanol_frames[9].copy()
    near.rattle(0.002, seed=0)
    with pytest.warns(AFFWarning) as caught:
        result = evaluate(
            ethanol_model, [*test_frames[:12], labelled(turned[::-1], 0.0), labelled(near, 0.0)]
        )
    assert (result.in_training_set, result.near_copies) == ((12,), (13,))
    assert "in the training set" in str(caught[0].message) and "near copies" in str(caught[1].message)
    assert "flatters" in result.verdict


def test_a_random_split_of_a_dense_run_overlaps_and_a_split_in_time_does_not():
    def near_copies(domain, *parts):
        return find_overlap(
            domain, *([Geometries(domain.molecule.numbers, one)] for one in parts)
        ).near_copies

    stored = np.load(data_file("paper/glucose_alpha.npz"))
    run = stored["R"]
    domain = OneMolecule(Molecule.from_frames(stored["z"], run[:10]))
    shuffled = np.random.default_rng(0).permutation(run)
    assert len(near_copies(domain, shuffled[:1000], shuffled[-100:])) > 50
    assert not near_copies(domain, run[:1000], run[-100:])
    data = build_dataset(data_file("rmd17/ethanol_train.npz")).only_stack()
    independent, domain = data.positions, OneMolecule.found_in(data)
    # Drawn at random from a long run, so that by chance one pair is of consecutive steps.
    assert len(near_copies(domain, independent[:500], independent[500:])) <= 2


def test_wrong_test_frames_are_refused(ethanol_model, test_frames):
    for frames, message in [
        (xtb_frames("methane", 12), "CH4.*C2H6O|C2H6O.*CH4"),
        ([test_frames[0], test_frames[1].copy()], "frame 1: it has no forces and no energy"),
        ([labelled(test_frames[0], np.nan)], "NaN"),
        ([], "no test frames"),
    ]:
        with pytest.raises(AFFError, match=message):
            evaluate(ethanol_model, frames)


def test_the_learning_curve_falls_and_ends_at_the_model(ethanol_frames, tmp_path):
    test_frames = ethanol_frames[40:]
    model = ase_aff.train(ethanol_frames[:30], method="atomized", kernel="gaussian")
    curve = learning_curve(model, test_frames, sizes=[30, 6])
    assert curve.sizes == (6, 30)
    assert curve.forces[0].mae > 1.3 * curve.forces[1].mae
    assert curve.forces[1].mae == pytest.approx(evaluate(model, test_frames).forces.mae)
    curve.plot(tmp_path / "curve.png")
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(AFFError, match="from 3 to 30"):
        learning_curve(model, test_frames, sizes=[31])
    with pytest.warns(AFFWarning, match="in the training set"):
        learning_curve(ethanol_frames[:5], ethanol_frames[:8], method="atomized", check_labels=False)


def test_a_learning_curve_of_mostly_lone_energies_keeps_forces_in_every_subset(ethanol_frames):
    frames = [*(labelled(one, one.get_potential_energy()) for one in ethanol_frames[:19]), ethanol_frames[19]]
    with pytest.warns(AFFWarning, match="no forces in 3 of the 4"):
        assert learning_curve(frames, ethanol_frames[40:], sizes=[4]).energy[0].mae < 1
