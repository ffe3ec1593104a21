"""Models whose bonds change: which frames make one, and that its energy depends on the geometry alone."""

import re
from itertools import permutations

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule

from ase_aff import AFFCalculator, AFFError, AFFWarning, WrongMoleculeError, load, read_frames, train
from ase_aff.cli import main
from ase_aff.domains.assembly import build_dataset
from ase_aff.molecule import closure
from ase_aff.molecule.alignment import align_frames
from ase_aff.molecule.mapping import changed_bonds, fewest_changes
from ase_aff.molecule.states import BondGraph
from ase_aff.molecule.structure import Molecule
from ase_aff.paths.ends import read_ends
from ase_aff.paths.reactions import reaction_coordinate
from tests.molecule.shapes import build
from tests.reactions import enol, hcn, relay, turned_methyl, with_xtb_labels
from tests.support import data_file


def molecule_in(frames, **options):
    numbers, positions, _ = align_frames(
        frames, [f"frame {index}" for index in range(len(frames))], **options
    )
    return Molecule.from_frames(numbers, positions)


def changing(found):
    return np.argwhere(np.triu(found.changing)).tolist()


def shuffled(frames, seed=0):
    rng = np.random.default_rng(seed)
    return [frames[0], *(frame[rng.permutation(len(frame))] for frame in frames[1:])]


@pytest.fixture(scope="module")
def enol_model():
    progress = np.random.default_rng(0).permutation(np.r_[0, 0, np.linspace(0, 1, 17), 1, 1])
    return train(with_xtb_labels(map(enol, progress), rattle=0.03))


@pytest.mark.parametrize("path", [lambda share: hcn(np.pi * share), enol])
def test_a_saddle_links_two_isomers_in_any_numbering(path):
    ends, points = [path(0), path(1)], [path(0), path(1), path(0.5)]
    expected = changing(molecule_in(points))
    assert expected and changing(molecule_in(shuffled([*points, path(0), path(1)]))) == expected
    with pytest.raises(WrongMoleculeError, match="frame . and frame . .*isomers.*between them.*--reactive"):
        molecule_in(ends)
    assert changing(molecule_in(shuffled(ends), reactive=True)) == expected


def test_unlinked_isomers_train_only_with_the_flag(tmp_path, capsys):
    frames, output = tmp_path / "frames.xyz", str(tmp_path / "both.aff")
    ase.io.write(frames, with_xtb_labels([hcn(0), hcn(np.pi)] * 4, rattle=0.03))
    assert main(["train", str(frames), "-o", output]) == 1 and "--reactive" in capsys.readouterr().err
    assert main(["train", str(frames), "-o", output, "--reactive"]) == 0 and main(["info", output]) == 0
    assert re.search("Bonds that change +H0–C1, H0–N2", capsys.readouterr().out)
    ends = with_xtb_labels([hcn(0), hcn(np.pi)])
    np.testing.assert_allclose(
        load(output).predict(ends).energy, [end.get_potential_energy() for end in ends], atol=0.05, rtol=0
    )


def test_any_hydrogen_of_the_new_methyl_may_be_the_one_that_moved(enol_model, tmp_path):
    enol_model.save(tmp_path / "enol.aff")
    model, rng = load(tmp_path / "enol.aff"), np.random.default_rng(1)
    assert (3, 4, 5) in model.pe_sets
    for frame in with_xtb_labels(map(enol, np.linspace(0, 1, 9)), rattle=0.02):
        orders = [[0, 1, 2, *trio, 6] for trio in permutations([3, 4, 5])] + [
            rng.permutation(7) for _ in range(6)
        ]
        found = [model.predict(frame[order]) for order in orders]
        assert np.ptp([one.energy for one in found]) < 1e-7 and not any(one.touches_wall for one in found)
        assert np.abs(found[-1].forces[0] - frame.get_forces()[orders[-1]]).mean() < 0.3


def test_a_run_led_across_agrees_with_a_fresh_calculator_at_every_step(enol_model):
    atoms = enol(0)[::-1]
    atoms.calc = AFFCalculator(enol_model)
    for share in np.linspace(0, 1, 40):
        atoms.positions = enol(share).positions[::-1]
        assert atoms.get_potential_energy() == pytest.approx(
            enol_model.predict(enol(share)).energy[0], abs=1e-7
        )
        assert not atoms.calc.results["touches_wall"]


def test_an_isomer_that_is_no_state_is_still_refused(enol_model):
    with pytest.raises(WrongMoleculeError, match="isomer"):
        enol_model.predict(molecule("CH2OCH2"))


def test_a_run_whose_energy_depends_on_its_history_is_flagged():
    def water_and_hydroxide(offset):
        positions = [[-1.4, 0, 0], [1.4, 0, 0], [offset, 0, 0], [-1.7, 0.9, 0], [1.7, 0, 0.9]]
        return Atoms("O2H3", positions, charges=[0, -1, 0, 0, 0])

    model = train(
        with_xtb_labels([water_and_hydroxide(-0.42)] * 8, rattle=0.02), walls=False, check_labels=False
    )
    atoms, differing = water_and_hydroxide(-0.42), 0
    atoms.calc = AFFCalculator(model)
    for offset in np.linspace(-0.42, 0.42, 15):
        atoms.positions = water_and_hydroxide(offset).positions
        if abs(atoms.get_potential_energy() - model.predict(atoms.copy()).energy[0]) > 1e-7:
            differing += 1
            assert atoms.calc.results["touches_wall"]
    frames = [water_and_hydroxide(offset) for offset in np.linspace(-0.42, 0.42, 15)]
    assert differing > 3 and model.predict(frames).energy[-1] == pytest.approx(
        model.predict(frames[-1]).energy[0]
    )


def keto_and_enol():
    ketone = molecule("CH3COCH3")
    tautomer = ketone.copy()
    tautomer.positions[4] = ketone.positions[0] + [0, 0.85, 0.45]  # from a methyl group to the oxygen
    return with_xtb_labels([ketone, tautomer] * 3, rattle=0.03)


def test_all_six_of_acetones_hydrogens_are_alike_with_exact_forces_and_hessian():
    frames, rng = keto_and_enol(), np.random.default_rng(0)
    model = train(frames, reactive=True, check_labels=False)
    for frame in frames[:2]:
        assert np.ptp([model.predict(frame[rng.permutation(10)]).energy for _ in range(12)]) < 1e-7
    atoms = frames[0].copy()  # in which a hydrogen of each methyl group is about as near the oxygen
    atoms.calc = AFFCalculator(model)
    assert len(model._parts.potential.solution.numberings.shares(atoms.positions[None])[0]) > 1
    moved = [
        Atoms(atoms.numbers, atoms.positions + move.reshape(10, 3))
        for move in 1e-4 * np.r_[np.eye(30), -np.eye(30)]
    ]
    near = model.predict(moved)
    np.testing.assert_allclose(
        atoms.get_forces().ravel(), (near.energy[30:] - near.energy[:30]) / 2e-4, atol=2e-4
    )
    numerical = (near.forces[30:] - near.forces[:30]).reshape(30, 30) / 2e-4
    np.testing.assert_allclose(atoms.calc.get_hessian(atoms), numerical, atol=2e-3)


def test_too_many_equivalent_states_are_not_all_learnt_and_train_says_so(monkeypatch):
    monkeypatch.setattr(closure, "_MOST_COPIES", 3)
    assert len(molecule_in(keto_and_enol(), reactive=True).state_copies) <= 4
    with pytest.warns(AFFWarning, match="too many equivalent numberings"):
        train(keto_and_enol(), reactive=True, check_labels=False)


@pytest.mark.parametrize(
    ("names", "changes"),
    [
        (("CH3CH2OH", "CH3OCH3"), 4),
        (("butadiene", "cyclobutene"), 1),
        (("C3H6_Cs", "C3H6_D3h"), 3),
        (("octane", "octane"), 0),
    ],
)
def test_a_product_in_any_order_is_mapped_with_the_fewest_changes(names, changes):
    start, product = map(build, names)
    known, rng = BondGraph.of(start.numbers, start.positions), np.random.default_rng(0)
    for _ in range(3):
        mixed = product[rng.permutation(len(product))]
        mixed = mixed[mixed.numbers.argsort()[start.numbers.argsort().argsort()]]
        other = BondGraph.of(start.numbers, mixed.positions)
        assert len(changed_bonds(known, other, fewest_changes(start.numbers, known, other))) == changes


def in_order_of(start, product):
    return read_ends(start, product).products[0]


@pytest.mark.parametrize("name", ["claisen", "diels_alder", "sn2"])
def test_a_shuffled_product_gives_the_reaction_that_was_meant(name):
    start, _, product = read_frames(data_file(f"reactions/{name}_points.xyz"))
    meant = reaction_coordinate(start.numbers, start.positions, product.positions)
    np.testing.assert_array_equal(in_order_of(start, product), product.positions)
    for frame in shuffled([start, product, product, product])[1:]:
        assert (
            reaction_coordinate(start.numbers, start.positions, in_order_of(start, frame)).terms
            == meant.terms
        )


def test_like_atoms_may_trade_places_but_a_mere_renumbering_is_no_reaction():
    start, _, product = read_frames(data_file("reactions/tropolone_points.xyz"))
    assert reaction_coordinate(start.numbers, start.positions, in_order_of(start, product)).terms == (
        (0, 1),
        (0, 2),
    )
    with pytest.raises(AFFError, match="No bond is made or broken"):
        reaction_coordinate(start.numbers, start.positions, in_order_of(start, start[::-1]))


@pytest.mark.parametrize(
    ("name", "n_changing", "order"),
    [
        ("tropolone_train", 2, 2),
        ("h3o2_train", 6, 12),
        ("claisen_train", 2, 8),
        ("diels_alder_points", 4, 64),
    ],
)
def test_real_reactions(name, n_changing, order):
    found = molecule_in(read_frames(data_file(f"reactions/{name}.xyz")))
    assert (len(changing(found)), len(found.small_group(100)), found.is_closed) == (n_changing, order, True)


def test_heat_alone_changes_no_bond():
    data = build_dataset(data_file("alkanes/pentadecane_train.xyz")).only_stack()
    assert not Molecule.from_frames(data.numbers, data.positions).is_reactive


def test_a_frame_that_two_numberings_share_is_fitted_to_its_own_label(tmp_path):
    frames = with_xtb_labels([*map(enol, np.linspace(0, 1, 9)), turned_methyl(50)], rattle=0.03)
    train(frames).save(tmp_path / "model.aff")
    prediction = load(tmp_path / "model.aff").predict(frames[-1])
    np.testing.assert_allclose(prediction.forces[0], frames[-1].get_forces(), atol=0.02)
    assert prediction.energy[0] == pytest.approx(frames[-1].get_potential_energy(), abs=2e-3)


def test_the_terms_of_a_relay_are_built_on_its_own_bonds():
    start, _, product = relay()
    way = Molecule.from_frames(start.numbers, np.array([start.positions, product.positions])).one_way
    assert np.argwhere(np.triu(way.changing)).tolist() == [[0, 6], [2, 3], [3, 4], [4, 6]]
