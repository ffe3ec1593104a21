"""What the local fit makes of each kind of data."""

import warnings

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import GPa

from ase_aff import AFFError, AFFWarning, train
from tests.models.local.frames import alloys, with_emt

COPPER, HALVES = ["Cu"] * 8, ["Cu", "Ni"] * 4


def errors_of(model, frames):
    """The MAE of forces, of energies per atom, and of stresses."""
    frames = [with_emt(atoms) for atoms in frames]
    prediction = model.predict(frames)
    return (
        np.abs(prediction.forces - [atoms.get_forces() for atoms in frames]).mean(),
        np.abs(prediction.energy - [atoms.get_potential_energy() for atoms in frames]).mean()
        / len(frames[0]),
        np.abs(prediction.stress - [atoms.get_stress() for atoms in frames]).mean(),
    )


def test_a_new_composition_has_a_wide_energy_and_shifted_elements_change_no_force():
    frames, query = alloys(15, HALVES), alloys(1, HALVES, seed=1)[0]
    plain = train([with_emt(atoms) for atoms in frames])
    shifted = train(
        [with_emt(atoms, shift=np.where(atoms.symbols == "Cu", -1000, -3000)) for atoms in frames]
    )
    before, after = plain.predict(query), shifted.predict(query)
    np.testing.assert_allclose(after.forces, before.forces, atol=1e-3)
    np.testing.assert_allclose(after.energy, before.energy - 16000, atol=1e-3)
    assert (
        np.abs(before.site_energies).max() < 10
        and max(before.energy_uncertainty, after.energy_uncertainty) < 0.1
    )
    for model, shift in ((plain, 0), (shifted, np.where(query.symbols == "Cu", -1000, -3000)[1:])):
        vacancy = model.predict(query[1:])
        missed = vacancy.energy - with_emt(query[1:], shift=shift).get_potential_energy()
        assert vacancy.energy_uncertainty > max(1, abs(missed) / 2)


def test_a_parted_dimer_has_the_energy_of_its_lone_atoms():
    lone = [with_emt(Atoms(symbol)) for symbol in ("Cu", "Ni")]
    model = train(lone + [with_emt(atoms) for atoms in alloys(15)])
    parted = model.predict(Atoms("CuNi", [[0, 0, 0], [0, 0, model.cutoff + 0.1]]))
    assert parted.energy == pytest.approx(sum(atoms.get_potential_energy() for atoms in lone), abs=1e-3)
    assert not parted.forces.any() and not parted.touches_wall


def test_an_offset_of_the_stress_is_reported_and_spoils_nothing():
    frames, queries = alloys(20, COPPER), alloys(10, COPPER, seed=1)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*GPa")
        plain = train([with_emt(atoms) for atoms in frames])
    with pytest.warns(AFFWarning, match="2.5 GPa more tensile"):
        offset = train([with_emt(atoms, tension=2.5 * GPa) for atoms in frames])
    assert (np.array(errors_of(offset, queries)) < 2 * np.array(errors_of(plain, queries))).all()


@pytest.mark.parametrize("kept, strain", [(("forces",), 0.02), (("energy", "forces"), 0)])
def test_a_pressure_that_the_labels_leave_open_is_warned_of(kept, strain):
    with pytest.warns(AFFWarning, match="pressure may be off"):
        train([with_emt(atoms, kept) for atoms in alloys(6, COPPER, strain=strain)])


@pytest.mark.filterwarnings("error:.*GPa")
def test_energies_at_several_volumes_need_no_stress():
    model = train([with_emt(atoms, ("energy", "forces")) for atoms in alloys(10, COPPER)])
    assert errors_of(model, alloys(5, COPPER, seed=1))[2] < 0.3 * GPa


def test_cells_narrower_than_the_cutoff_are_warned_of_until_one_is_wider(recwarn):
    frames = [with_emt(atoms) for atoms in alloys(5, COPPER)]
    train([*frames, with_emt(frames[0] * (1, 2, 2))])
    assert not recwarn
    with pytest.warns(AFFWarning, match="images of each other"):
        train(frames)


def test_at_one_volume_the_stresses_set_the_pressure():
    frames = [with_emt(atoms, tension=GPa) for atoms in alloys(15, COPPER, strain=0)]
    stress = train(frames, check_labels=False).predict(frames).stress
    assert np.abs(stress - [atoms.get_stress() for atoms in frames]).mean() < 0.1 * GPa


@pytest.mark.filterwarnings("ignore::ase_aff.AFFWarning")
@pytest.mark.parametrize(
    "kept, limits",
    [
        (("forces",), (0.005, np.inf, np.inf)),
        (("energy", "forces"), (0.005, 0.001, 0.003)),
        (("energy", "stress"), (0.05, 0.002, 0.002)),
        (("energy",), (0.15, 0.01, 0.02)),
    ],
    ids=lambda value: "+".join(map(str, value)),
)
def test_any_labels_teach_the_others(kept, limits):
    model = train([with_emt(atoms, kept) for atoms in alloys(40, COPPER)])
    queries = alloys(10, COPPER, seed=1)
    assert (np.array(errors_of(model, queries)) < limits).all()
    prediction = model.predict(queries)
    assert np.isfinite(prediction.forces_uncertainty).all()
    assert (prediction.energy_uncertainty > 1).all() == ("energy" not in kept)


@pytest.mark.filterwarnings("ignore::ase_aff.AFFWarning")
def test_perfect_crystals_teach_their_equation_of_state_and_leave_a_rattled_one_flagged():
    model = train([with_emt(bulk("Cu", a=a)) for a in np.linspace(3.4, 3.8, 11)])
    assert errors_of(model, [bulk("Cu", a=3.57)])[1] < 1e-3
    assert model.predict(alloys(1, COPPER)).is_unsure(model.validation.threshold)


def test_three_frames_give_a_model_that_a_seed_repeats_and_whose_stages_finish():
    frames, stages = [with_emt(atoms) for atoms in alloys(3, COPPER)], {}
    first = train(frames, progress=lambda stage, done, total: stages.update({stage: done == total}))
    query = alloys(1, COPPER, seed=1)
    assert len(stages) > 1 and all(stages.values())
    assert errors_of(first, query)[0] < 0.05
    np.testing.assert_array_equal(train(frames).predict(query).forces, first.predict(query).forces)


def test_a_cutoff_is_kept_and_handed_on_or_refused():
    frames = [with_emt(atoms) for atoms in alloys(4, COPPER)]
    model = train(frames, cutoff=4.1)
    assert model.cutoff == train(frames, warm_start=model).cutoff == 4.1
    for cutoff in (0, 500, np.nan, "5"):
        with pytest.raises(AFFError, match="cutoff"):
            train(frames, cutoff=cutoff)
