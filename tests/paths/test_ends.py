"""Which mechanism the ends of a reaction mean, before any label."""

import re

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.data import s22

from ase_aff import AFFError, AFFWarning, QueueReference, learn, read_frames
from ase_aff.cli import main
from ase_aff.molecule.states import BondGraph
from ase_aff.paths.ends import read_ends
from ase_aff.paths.reactions import bond_changes
from ase_aff.readers.starts.smiles import atoms_from_smiles
from tests.reactions import enol, relay
from tests.support import data_file

RELAY = "breaks O2–H3, O4–H6 and makes C0–H6, H3–O4"
SURVEY = ["00_c2no2", "01_c5ht", "05_cycbut", "08_ene", "10_h2co", "11_hf_eth", "12_hydro", "13_meoh"]


def mechanism(start, ends):
    return bond_changes(
        start.numbers, *(BondGraph.of(start.numbers, one) for one in (ends.start, *ends.products))
    )


def shuffled(atoms, seed=0):
    return atoms[np.random.default_rng(seed).permutation(len(atoms))]


def test_a_relay_keeps_its_numbering_however_the_product_is_turned():
    start, _, product = relay()
    product.rotate(100, (1, 2, 3))
    ends = read_ends(start, product)
    assert mechanism(start, ends) == RELAY and not ends.notices


def test_both_protons_of_a_dimer_may_move():
    start = s22.create_s22_system("Formic_acid_dimer")
    product, oxygens = start.copy(), np.flatnonzero(start.numbers == 8)
    for hydrogen in np.flatnonzero(start.numbers == 1):
        donor, acceptor = oxygens[start.get_distances(hydrogen, oxygens).argsort()[:2]]
        if start.get_distance(hydrogen, donor) < 1.1:
            product.positions[hydrogen] = (
                start.positions[[donor, acceptor]].sum(0) - start.positions[hydrogen]
            )
    assert mechanism(start, read_ends(start, product)).count("–") == 4


@pytest.mark.parametrize(
    ("before", "after", "changes"),
    [("C=CO", "CC=O", 2), ("C=CCC", "C/C=C/C", 2), ("CC(=O)OC.O", "CC(=O)O.CO", 4)],
)
def test_ends_that_were_numbered_apart_are_renumbered_aloud_unless_the_order_is_kept(before, after, changes):
    start, product = atoms_from_smiles(before), atoms_from_smiles(after)
    found, kept = read_ends(start, product), read_ends(start, product, keep_order=True)
    assert mechanism(start, found).count("–") == changes < mechanism(start, kept).count("–")
    (notice,) = found.notices
    assert mechanism(start, found) in notice and mechanism(start, kept) in notice and "--keep-order" in notice
    assert not kept.notices


@pytest.mark.parametrize("seed", range(3))
def test_a_saddle_settles_the_mechanism_of_a_shuffled_product_given_apart_or_among_the_products(seed):
    start, saddle, product = relay()
    product, saddle = shuffled(product, seed), shuffled(saddle, seed + 5)
    alone = read_ends(start, product)
    assert mechanism(start, alone).count("–") == 2 and mechanism(start, alone) in alone.notices[0]
    for ends in (read_ends(start, product, saddle=saddle), read_ends(start, [saddle, product])):
        assert mechanism(start, ends) == RELAY and len(ends.saddles) == 1


@pytest.mark.parametrize("name", SURVEY)
def test_a_published_mechanism_stands_and_its_saddle_is_known_for_one(name):
    start, saddle, product = ase.io.read(data_file(f"reactions/survey/{name}.xyz"), ":")
    meant = mechanism(start, read_ends(start, product, keep_order=True))
    among = read_ends(start, [product, shuffled(saddle)])
    assert mechanism(start, read_ends(start, product)) == mechanism(start, among) == meant
    assert len(among.saddles) == 1
    mixed = read_ends(start, shuffled(product))
    assert mechanism(start, mixed).count("–") == meant.count("–")  # the relays by where their atoms lie


@pytest.mark.parametrize("heavy", [3, 4])
def test_masses_and_not_the_order_say_whether_h_or_d_moves(heavy):
    start, product = enol(0), enol(1)
    for atoms in (start, product):
        atoms.set_masses([2.014 if index == heavy else mass for index, mass in enumerate(atoms.get_masses())])
    for seed in range(6):
        mixed = shuffled(product, seed)
        (found,) = read_ends(start, mixed).products
        np.testing.assert_array_equal(found[heavy], product.positions[heavy])
    assert "isotope" in read_ends(start, enol(1)[::-1]).notices[0]


def test_fragments_far_apart_are_brought_together_with_the_reacting_atoms_facing():
    start = molecule("CH3Cl") + Atoms("Br", [[0, 0, 12]])
    ends = read_ends(start, None, smiles="CBr.[Cl-]")
    for positions, incoming, leaving in ((ends.start, 5, 1), (ends.products[0], 1, 5)):
        atoms = Atoms(start.numbers, positions)
        assert 2.8 < atoms.get_distance(0, incoming) < 4 and atoms.get_angle(incoming, 0, leaving) > 150
    np.testing.assert_allclose(
        Atoms(start.numbers, ends.start)[:5].get_all_distances(), start[:5].get_all_distances()
    )


def test_learn_says_what_it_renumbered_and_takes_the_flags(tmp_path, capsys):
    start, saddle, product = relay()
    start.info["charge"] = 0
    with pytest.warns(AFFWarning, match="were renumbered"):
        learn(start, QueueReference(), product=shuffled(product), directory=tmp_path / "plain")
    for name, atoms in (("start", start), ("saddle", saddle)):
        atoms.write(tmp_path / f"{name}.xyz")
    words = (
        f"learn {tmp_path}/start.xyz --product-smiles CC=O.O --saddle {tmp_path}/saddle.xyz --reference queue"
    )
    assert main([*words.split(), "-d", str(tmp_path / "run")]) == 0
    assert RELAY in (tmp_path / "run" / "run.log").read_text()
    seeds = [read_frames(path)[0] for path in (tmp_path / "run" / "queue").glob("*.xyz")]
    assert any(np.allclose(seed.positions, saddle.positions, atol=1e-5) for seed in seeds)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"product": enol(1)[::-1], "keep_order": True}, "needs the atoms in the start's order"),
        ({"product_smiles": "CC=O", "keep_order": True}, "no order of its own"),
        ({"saddle": enol(0.5)}, "Give its product too"),
        ({"product": enol(1), "saddle": molecule("CH2OCH2")}, "does not lie between"),
        ({"product_smiles": "CCO"}, "is C2H6O, but the start is C2H4O"),
    ],
)
def test_bad_input(options, message, tmp_path):
    with pytest.raises(AFFError, match=message):
        learn(enol(0), "xtb", directory=tmp_path, **options)
    assert not (tmp_path / "labels.db").exists()


@pytest.mark.parametrize(("before", "after"), [("CBr.[Cl-]", "CCl.[Br-]"), ("CI.[Br-]", "CBr.[I-]")])
def test_a_substitution_from_two_smiles_begins_at_the_back(before, after, tmp_path):
    pending = learn(
        atoms_from_smiles(before), QueueReference(), product_smiles=after, directory=tmp_path
    ).pending
    start, product = (read_frames(path)[0] for path in pending[:2])
    assert start.get_angle(1, 0, 2) > 150 and product.get_angle(1, 0, 2) > 150
    assert re.search(r"breaks C0–\w+1 and makes C0–\w+2\.", (tmp_path / "run.log").read_text())
