import gzip

import ase.db
import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.constraints import FixAtoms

from ase_aff import AFFError, AFFWarning, UnreadableInputError, read_frames
from ase_aff.cli import main
from ase_aff.data.labels import Labels
from ase_aff.data.units import Units
from ase_aff.domains.assembly import build_dataset
from examples.qchem_stand_in import job_text
from tests.data.samples import SAVED_FORMS, assert_same, random_frames
from tests.support import labelled

pytestmark = pytest.mark.filterwarnings("error::ase_aff.AFFWarning")

FRAMES = random_frames()
KCAL = units.kcal / units.mol


@pytest.fixture
def saved(tmp_path):
    def save(frames, name="frames.xyz"):
        ase.io.write(tmp_path / name, frames)
        return tmp_path / name

    return save


def in_units(energy=1.0, length=1.0, **info):
    frames = []
    for atoms in FRAMES:
        scaled = atoms.copy()
        scaled.positions /= length
        scaled.info.update(info)
        frames.append(
            labelled(scaled, atoms.get_potential_energy() / energy, atoms.get_forces() * length / energy)
        )
    return frames


def under_keys(energy_key, forces_key):
    frames = [atoms.copy() for atoms in FRAMES]
    for frame, atoms in zip(frames, FRAMES, strict=True):
        frame.info[energy_key], frame.arrays[forces_key] = atoms.get_potential_energy(), atoms.get_forces()
    return frames


def arrays(keys, frames):
    values = [
        [a.positions for a in frames],
        [[a.get_potential_energy()] for a in frames],
        [a.get_forces() for a in frames],
    ]
    return dict(zip(keys, [frames[0].numbers, *values], strict=True))


@pytest.mark.parametrize("name", ["a.xyz", "a.extxyz.gz", "a.traj", "a.db", "a.json", "été [1] a@b.traj"])
def test_ase_formats_with_slices(name, saved):
    path = saved(FRAMES, "plain" + name[name.index(".") :])
    path = path.rename(path.with_name(name))
    assert_same(read_frames(path), FRAMES)
    for text, expected in {"1::2": FRAMES[1::2], "-1": FRAMES[-1:], "::-1": FRAMES[::-1]}.items():
        assert_same(read_frames(f"{path}@{text}"), expected)
    assert read_frames(f"{path}@-1")[0].info["origin"] == f"frame 3 of {path}"


@pytest.mark.parametrize("name", ["a.xyz", "a.traj", "a.db"])
def test_formats_are_known_by_content_even_when_compressed(name, saved, tmp_path):
    (tmp_path / "data").write_bytes(gzip.compress(saved(FRAMES, name).read_bytes()))
    assert_same(read_frames(tmp_path / "data"), FRAMES)


def test_a_database_gives_its_keys_and_takes_a_query(tmp_path):
    database = ase.db.connect(tmp_path / "labels.db")
    for index, atoms in enumerate(FRAMES):
        database.write(atoms, theory="PBE", batch=index // 2)
    frames = read_frames(f"{tmp_path}/labels.db@batch=1")
    assert_same(frames, FRAMES[2:])
    assert frames[0].info["theory"] == "PBE"


def test_schnetpack_s_metadata_states_the_units(tmp_path):
    database = ase.db.connect(tmp_path / "set.db")
    for atoms in in_units(KCAL, units.Bohr):
        database.write(atoms.copy(), data=atoms.calc.results)
    by_property = {"energy": "kcal/mol", "forces": "kcal/mol/Bohr", "dipole_moment": "Debye"}
    database.metadata = {"_distance_unit": "Bohr", "_property_unit_dict": by_property}
    assert_same(read_frames(tmp_path / "set.db"), FRAMES)


@pytest.mark.parametrize(
    ("title", "unit"),
    [('comment="energy = -1 hartree (B3LYP)" energy={}', 1), ("Energy = {} kcal/mol", KCAL)],
)
def test_a_word_after_the_energy_is_its_unit_unless_it_is_quoted(title, unit, tmp_path):
    (tmp_path / "a.xyz").write_text(f"2\n{title.format(-2.5)}\nH 0 0 0 0 0 1\nH 0 0 0.7 0 0 -1\n")
    (atoms,) = read_frames(tmp_path / "a.xyz")
    assert (atoms.get_potential_energy(), atoms.get_forces()[0, 2]) == pytest.approx((-2.5 * unit, unit))


def test_extxyz_is_read_as_ase_reads_it_across_the_reader_s_chunks(saved, monkeypatch):
    monkeypatch.setattr("ase_aff.readers.formats.xyz._CHUNK", 333)
    frames = in_units(name='a "b" c=d', sizes=np.arange(3), flag=True, more={"k": [1, "x"]}, step=7)
    for atoms in frames:
        atoms.cell, atoms.pbc = [[20, 0, 0], [1, 21, 0], [2, 3, 22]], [True, False, True]
        atoms.set_masses(np.arange(1.0, 10))
        atoms.set_momenta(atoms.positions)
        atoms.set_initial_charges(np.zeros(9))
        atoms.set_tags(range(9))
        atoms.set_constraint(FixAtoms([2]))
    path = saved(frames)
    for found, expected in zip(read_frames(path), ase.io.read(path, ":"), strict=True):
        del found.info["origin"]
        np.testing.assert_equal(found.info, expected.info)
        np.testing.assert_equal(found.arrays, expected.arrays)
        assert found == expected and list(found.constraints[0].index) == [2]


def test_another_program_s_output_is_not_converted_twice(tmp_path):
    path = tmp_path / "run.xsf"
    ase.io.write(path, FRAMES[0])
    path.write_bytes(path.read_text().encode("utf-16"))
    with pytest.warns(AFFWarning, match="states its own units"):
        (atoms,) = read_frames(path, energy_unit="hartree")
    np.testing.assert_allclose(atoms.get_forces(), FRAMES[0].get_forces(), atol=1e-8)


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_of_extxyz_read_alike(form, saved):
    frames = in_units()
    for atoms in frames:
        atoms.set_cell([20, 20, 20])
    path = saved(frames, "données 1.xyz")
    path.write_bytes(SAVED_FORMS[form](path.read_text()))
    found = read_frames(path)
    assert_same(found, FRAMES)
    assert not found[0].pbc.any() and found[0].cell[0, 0] == 20


def test_a_blank_line_between_frames_hides_none(saved):
    path = saved(FRAMES)
    path.write_text(path.read_text().replace("\n9\n", "\n\n9\n"))
    assert_same(read_frames(path), FRAMES)


def test_a_cut_extxyz_never_gives_a_wrong_frame(saved):
    path = saved(FRAMES[:2])
    data = path.read_bytes()
    for cut in range(len(data) - 150, len(data) - 1):
        path.write_bytes(data[:cut])
        with pytest.raises(AFFError, match="frame 1 of .*--skip-bad"):
            read_frames(path)
    with pytest.warns(AFFWarning, match="Skipped 1 bad frame"):
        assert_same(read_frames(path, skip_bad=True), FRAMES[:1])


def test_a_wrong_atom_count_gives_both_numbers(saved):
    path = saved(FRAMES)
    path.write_text("8" + path.read_text()[1:])
    with pytest.raises(AFFError, match="frame 0 .*8 atoms but has 9 rows"):
        read_frames(path)


def test_sgdml_s_xyz_has_the_energy_alone_on_the_comment_line(tmp_path):
    path = tmp_path / "md17.xyz"
    with path.open("w") as text:
        for atoms in in_units(KCAL):
            print(len(atoms), atoms.get_potential_energy(), sep="\n", file=text)
            for symbol, position, force in zip(
                atoms.symbols, atoms.positions, atoms.get_forces(), strict=True
            ):
                print(symbol, *position, *force, sep="\t", file=text)
    assert_same(read_frames(path, energy_unit="kcal/mol"), FRAMES)
    with pytest.warns(AFFWarning, match="states no unit, so it was read in kcal/mol"):
        assert_same(read_frames(path), FRAMES)


@pytest.mark.parametrize("keys", ["zREF", ("nuclear_charges", "coords", "energies", "forces")])
def test_npz_layouts_are_in_kcal_per_mol_unless_told(keys, tmp_path):
    path = tmp_path / "set.npz"
    np.savez(path, **arrays(keys, in_units(KCAL)), notes=np.array([{}], dtype=object))
    with pytest.warns(AFFWarning, match="states no unit, so it was read in kcal/mol"):
        assert_same(read_frames(f"{path}@1:"), FRAMES[1:])
    np.savez(path, **arrays(keys, FRAMES))
    assert_same(read_frames(path, energy_unit="eV"), FRAMES)
    np.savez(path, **arrays(keys, in_units(units.Hartree, units.Bohr)), e_unit="Hartree", r_unit=b"Bohr")
    assert_same(read_frames(path), FRAMES)


def test_physnet_s_layout_is_in_ev_with_padding_charges_and_an_order_for_each_frame(tmp_path):
    frames = [*FRAMES[:3], labelled(FRAMES[3][::-1], 1.0, FRAMES[3].get_forces()[::-1])]
    plain = arrays("ZREF", frames)
    padded = {key: np.pad(plain[key], [(0, 0), (0, 2), (0, 0)]) for key in "RF"}
    padded["Z"] = np.pad([atoms.numbers for atoms in frames], [(0, 0), (0, 2)])
    np.savez(path := tmp_path / "set.npz", **{**plain, **padded}, N=[9] * 4, Q=[-1.0] * 4)
    with pytest.warns(AFFWarning, match="read in eV, as is usual for PhysNet"):
        found = read_frames(path)
    assert_same(found, frames)
    assert found[3].info["charge"] == -1
    np.savez(path, **{**plain, **padded}, N=[9, 9, 8, 9])
    with pytest.raises(AFFError, match="frame 2 of .*8 atomic numbers"):
        read_frames(path)
    np.savez(path, **arrays("ZREF", in_units(KCAL)), N=[9] * 4)
    assert_same(read_frames(path, energy_unit="kcal/mol"), FRAMES)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"E": np.zeros(25)}, "4 geometries but 25 energies"),
        ({"F": np.zeros((3, 9, 3))}, "4 geometries but 3 sets of forces"),
        ({"F": np.zeros((4, 3, 9))}, r"9 atoms.*\(4, 3, 9\)"),
        ({"F": np.array([{}], dtype=object)}, "pickled"),
        ({"e_unit": "furlong"}, "furlong"),
    ],
)
def test_a_bad_npz_is_refused(change, message, tmp_path):
    np.savez(tmp_path / "set.npz", **{**arrays("zREF", FRAMES), **change})
    with pytest.raises(AFFError, match=message):
        read_frames(tmp_path / "set.npz")


@pytest.mark.parametrize(
    ("quantity", "spellings", "value"),
    [
        ("energy", ["eV", "EV", "electronvolt"], 1),
        ("energy", ["kcal/mol", "kcal", "Kcal mol-1", "kcal_per_mol", "kcal mol^-1"], 0.0433641),
        ("energy", ["kJ/mol", "kj", "KJ / mole"], 0.0103643),
        ("energy", ["hartree", "Ha", "Eh", "E_h", "a.u.", "Hartrees"], 27.21139),
        ("length", ["Å", "\N{ANGSTROM SIGN}", "A", "Ang", "angstroms", "Ångström"], 1),
        ("length", ["bohr", "a0", "au"], 0.529177),
        ("forces", ["hartree/bohr", "Ha/a0", "a.u.", "hartree per bohr"], 51.42207),
        ("forces", ["kcal/mol/Å", "kcal/(mol Ang)", "kcal mol-1 A-1"], 0.0433641),
    ],
)
def test_spellings_of_units(quantity, spellings, value):
    for spelling in spellings:
        factor = Units.parse(**{quantity: spelling}).factors()[quantity]
        assert factor == pytest.approx(value, rel=1e-5), spelling


def test_units_come_from_the_file_before_the_user(saved):
    atomic = {"energy": units.Hartree, "length": units.Bohr}
    assert_same(read_frames(saved(in_units(**atomic)), energy_unit="Ha", length_unit="bohr"), FRAMES)
    assert_same(read_frames(saved(in_units(**atomic, units="hartree, bohr"))), FRAMES)
    stated = saved(in_units(KCAL, energy_unit="kcal/mol"))
    with pytest.warns(AFFWarning, match="states its own units"):
        frames = read_frames(stated, energy_unit="kJ/mol")
    assert_same(frames, FRAMES)
    assert_same(read_frames(saved(frames)), FRAMES)
    with pytest.raises(AFFError, match="'joule' is not a known unit of energy. Use one of eV"):
        read_frames(stated, energy_unit="joule")


def test_gradients_in_their_own_unit(saved):
    frames = [
        labelled(a, a.get_potential_energy(), -a.get_forces() * units.Bohr / units.Hartree) for a in FRAMES
    ]
    assert_same(read_frames(saved(frames), forces_unit="hartree/bohr", gradients=True), FRAMES)


def test_labels_under_other_keys(saved):
    assert_same(read_frames(saved(under_keys("REF_energy", "REF_forces"))), FRAMES)
    path = saved(under_keys("dft_e", "dft_f"))
    assert_same(read_frames(path, energy_key="dft_e", forces_key="dft_f"), FRAMES)
    with pytest.raises(AFFError, match="no 'dft_forces', only .*dft_f"):
        read_frames(path, forces_key="dft_forces")


def test_two_candidates_must_agree(saved):
    frames = under_keys("REF_energy", "REF_forces")
    assert_same(read_frames(saved([labelled(a, a.info["REF_energy"]) for a in frames])), FRAMES)
    path = saved([labelled(atoms, 0.0) for atoms in frames])
    with pytest.raises(AFFError, match=r"info\['REF_energy'\], info\['energy'\].*--energy-key"):
        read_frames(path)
    assert_same(read_frames(path, energy_key="REF_energy"), FRAMES)


@pytest.mark.parametrize("name", ["a.xyz", "a.traj", "a.db"])
def test_forces_on_fixed_atoms_are_raw(name, saved):
    frames = in_units()
    for atoms in frames:
        atoms.set_constraint(FixAtoms([0]))
    assert_same(read_frames(saved(frames, name)), FRAMES)


def test_bad_frames_are_skipped_only_on_request(saved):
    path = saved([*FRAMES[:2], labelled(FRAMES[2], np.nan, FRAMES[2].get_forces()), labelled(FRAMES[3], 1.0)])
    with pytest.raises(AFFError, match="frame 2 of .*NaN"):
        read_frames(path)
    with pytest.warns(AFFWarning, match="Skipped 1 bad frame"):
        *frames, energy_only = read_frames(path, skip_bad=True)
    assert_same(frames, FRAMES[:2])
    assert energy_only.calc.results == {"energy": 1.0}


def test_two_molecules_are_refused_until_one_is_chosen(saved):
    path = saved(random_frames(2, "CH3OH") + FRAMES)
    with pytest.raises(AFFError, match="(?s)CH4O: 2 frames.*C2H6O: 4 frames.*--formula"):
        build_dataset(path)
    assert_same(read_frames(path, formula="C2H5OH"), FRAMES)
    with pytest.raises(AFFError, match="(?s)No frame has the formula H2O.*CH4O"):
        read_frames(path, formula="H2O")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("none.xyz", None, "There is no file"),
        ("*.out", None, "No file matches"),
        ("a.xyz", b"", "is empty"),
        ("a.txt", b"some notes", "not in a format"),
        ("a.xyz", b"a title\n1\n\nH 0 0 0\n", "Line 1 of"),
        ("a.traj", b"- of UlmASE-Trajectory  \x03", "damaged"),
        ("a.npz", b"PK\x03\x04 and no more", "damaged"),
        ("a.gz", b"\x1f\x8b and no more", "damaged"),
    ],
)
def test_unreadable_files_are_named(name, content, message, tmp_path):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(AFFError, match=message) as error:
        read_frames(tmp_path / name)
    assert name in str(error.value)


@pytest.mark.parametrize("suffix", [".xyz", ".traj"])
def test_convert_merges_files_in_ev_and_says_what_it_read(suffix, saved, tmp_path, capsys):
    (tmp_path / "job.out").write_text(job_text(FRAMES[:1], method="pbe", basis="def2-svp"))
    np.savez(tmp_path / "set.npz", **arrays("zREF", in_units(KCAL)), e_unit="kcal/mol")
    output = tmp_path / f"all{suffix}"
    inputs = [f"{tmp_path}/job.out", f"{tmp_path}/set.npz@1:3", str(saved(in_units(theory="")[3:], "a.traj"))]
    command = ["convert", *inputs, "-o", str(output)]
    assert main(command) == 0
    frames = ase.io.read(output, ":")
    assert_same(frames, FRAMES)
    assert frames[0].info["theory"] == "PBE/def2-svp"
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if "set.npz" in line]
    assert rows == [[f"{tmp_path}/set.npz", "sGDML", "npz", "2", "2", "2", "0", "kcal/mol,", "angstrom"]]
    assert main(command) == 1
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("lost", [1, 300, 4096])
def test_a_database_that_was_cut_short_is_refused(lost, tmp_path):
    path = tmp_path / "labels.db"
    ase.io.write(path, [Labels(1.0, np.ones((3, 3))).attach(molecule("H2O"))] * 40)
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(UnreadableInputError, match="labels.db.*cut off"):
        read_frames(path)
