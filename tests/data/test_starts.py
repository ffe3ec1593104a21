"""Starting geometries, as people have them."""

import json
import os

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.units import Bohr

from ase_aff import AFFError, AFFWarning, read_frames
from ase_aff.cli import main
from ase_aff.geometry.electrons import state_of
from tests.data.samples import SAVED_FORMS
from tests.support import data_file

pytestmark = pytest.mark.filterwarnings("error::ase_aff.AFFWarning")

ETHANOL = molecule("CH3CH2OH")
BONDS = [(1, 2), (2, 3), (3, 4), (2, 5), (2, 6), (1, 7), (1, 8), (1, 9)]
NAMES = ["CB", "CA", "OG", "HG", "HA1", "HA2", "1HB", "2HB", "HE3"]


def table(layout, atoms=ETHANOL, names=None):
    rows = enumerate(zip(names or atoms.symbols, atoms.positions, strict=True), start=1)
    return "".join(layout.format(*xyz, name=name, n=n) + "\n" for n, (name, xyz) in rows)


def rows(atoms=ETHANOL, name="{name}", unit=1.0, names=None):
    scaled = atoms.copy()
    scaled.positions /= unit
    return table(name + " {:.6f} {:.6f} {:.6f}", scaled, names)


def sdf(atoms=ETHANOL, bonds=BONDS, extra="", kind="3D"):
    return (
        f"702\n  -OEChem-0101250000{kind}\n\n{len(atoms):3}{len(bonds):3}  0     0  0  0  0  0  0999 V2000\n"
        + table("{:10.4f}{:10.4f}{:10.4f} {name:3} 0  0  0  0  0  0", atoms)
        + "".join(f"{a:3}{b:3}  1  0\n" for a, b in bonds)
        + f"{extra}M  END\n> <PUBCHEM_COMPOUND_CID>\n702\n\n$$$$\n"
    )


def mol2(atoms=ETHANOL, types=None, charge=0.0):
    head = f"@<TRIPOS>MOLECULE\nethanol\n {len(atoms)} 0\nSMALL\nUSER_CHARGES\n\n@<TRIPOS>ATOM\n"
    return head + table(f"{{n}} A{{n}} {{:.4f}} {{:.4f}} {{:.4f}} {{name}} 1 UNL {charge}", atoms, types)


def pdb(atoms=ETHANOL, names=None):
    return table("HETATM{n:5} {name:4} UNL     1    {:8.3f}{:8.3f}{:8.3f}  1.00  0.00", atoms, names)


def gaussian(body, route=""):
    return f"%chk=a.chk\n#p b3lyp/6-31g(d)\n {route} opt\n\n! a comment\nA title\n\n{body}\n"


V3000 = (
    "\n  any\n\n  0  0  0  0  0  0  0  0  0  0999 V3000\nM  V30 BEGIN CTAB\nM  V30 BEGIN ATOM\n"
    + table("M  V30 {n} {name} {:.4f} {:.4f} -\nM  V30 {:.4f} 0")
    + "M  V30 END ATOM\nM  V30 BEGIN BOND\n"
    + "".join(f"M  V30 {n} 1 {a} {b}\n" for n, (a, b) in enumerate(BONDS, start=1))
    + "M  V30 END BOND\nM  V30 END CTAB\nM  END\n"
)
CELL = "CRYST1{0:9.3f}{0:9.3f}{0:9.3f}  90.00  90.00  90.00 P 1           1\n"
NUCLEAR_CHARGES = [f"{atom.symbol} {atom.number}.0" for atom in ETHANOL]
CATION = "charge 1, multiplicity 2"
# Each is ethanol, in the state given.
FILES = {
    "labels": (f"9\n\n{rows(name='{name}{n}')}", "not stated"),
    "no header": (rows(), "not stated"),
    "no title": (f"9\n{rows()}", "not stated"),
    "a state and rows": (f"1 2\n{rows()}", CATION),
    "a title of signs": (f"9\n=== ethanol ===\n{rows()}", "not stated"),
    "a title of words": (f"9\nBo's lowest energy form, force = MMFF (charge=0)\n{rows()}", "charge 0"),
    "a title with a state": (f"9\nCharge: +1, mult=2.\n{rows()}", CATION),
    "a title of two numbers": (f"9\n+1 2\n{rows()}", CATION),
    "freeze flags": (f"9\n\n{rows(name='{name} -1')}", "not stated"),
    "atoms numbered": (f"9\n\n{rows(name='{name} {n}')}", "not stated"),
    "nuclear charges": (f"9\n\n{rows(names=NUCLEAR_CHARGES)}", "not stated"),
    "nuclear charges and no header": (rows(names=NUCLEAR_CHARGES), "not stated"),
    "partial charges": ("9\n\n" + table("{name} {:.4f} {:.4f} {:.4f} 0.1"), "not stated"),
    "a title with a quotation": (f'9\nnote="units=bohr charge=1"\n{rows()}', "not stated"),
    "xyz in bohr": (f"9\nunits=bohr\n{rows(unit=Bohr)}", "not stated"),
    "i-PI": (
        f"9\n# CELL(abcABC): 9 9 9 90 90 90 positions{{atomic_unit}} cell{{ase}}\n{rows(unit=Bohr)}",
        "not stated",
    ),
    "SDF": (sdf(), "charge 0"),
    "SDF of an ion": (sdf(extra="M  CHG  1   3   1\nM  RAD  1   3   2\n"), CATION),
    "V3000": (V3000, "charge 0"),
    "mol2": (mol2(types=["C.3", "C.3", "O.3", *"HHHHHH"], charge=0.111), "charge 1"),
    "mol2 from Amber": (mol2(types=["ca", "c3", "os", "ho", "h1", "hc", "HC", "hs", "h1"]), "not stated"),
    "PDB": (CELL.format(1) + pdb(names=NAMES) + "END\n", "not stated"),
    "Gaussian": (gaussian(f"1,2 1,2 0,1\n{rows(name='{name}(Fragment=1) -1')}"), CATION),
    "Gaussian in bohr": (
        gaussian(f"1 2\n{rows(unit=Bohr)}\n--Link1--\n#p freq geom=check\n\nNext\n\n1 2\n", "units=(au)"),
        CATION,
    ),
    "ORCA": (f"# a comment\n\n! B3LYP Bohrs\n\n*xyz 1 2\n{rows(name='{name}(1)', unit=Bohr)}*\n", CATION),
    "Q-Chem": (
        f"$molecule\n1 2\n--\n0 1\n{rows(unit=Bohr)}$end\n$rem\ninput_bohr = true\n$end\n"
        "@@@\n$molecule\nread\n$end\n",
        CATION,
    ),
}


@pytest.fixture
def read(tmp_path):
    def save_and_read(text, **options):
        (tmp_path / "start").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_frames(tmp_path / "start", **options)

    return save_and_read


@pytest.mark.parametrize("kind", FILES)
def test_each_kind_is_known_by_its_content_however_it_is_saved(kind, read):
    text, state = FILES[kind]
    forms = ("UTF-16", "CRLF", "blank lines", "no last line end", "upper case", "gzip")
    for saved in (text, *(SAVED_FORMS[form](text) for form in forms)):
        (atoms,) = read(saved)
        assert list(atoms.symbols) == list(ETHANOL.symbols) and not atoms.pbc.any()
        np.testing.assert_allclose(atoms.positions, ETHANOL.positions, atol=1e-3)
        assert str(state_of(atoms)) == state and atoms.calc is None


@pytest.mark.parametrize(
    "text",
    [
        gaussian(
            "0 1\nO1\nO2 O1 roo\nX 1 1. 2 90.\nH 1 roh 2 a 3 0. 0\nH,2,roh,O1,a,4,-d\n"
            " Variables:\nroo=1.45\nroh = 0.97\n\nA 100.\nd 115.0 S 3 5.0\n"
        ),
        "$molecule\n0 1\no\no 1 1.45\nh 1 r 2 100\nh 2 r 1 100 3 -115\n\nr = 0.97\n$end\n",
        "! HF\n* gzmt 0 1\nO\nO 1 1.45\nH 1 0.97 2 100\nH 2 0.97 1 100 3 -115\n*\n",
        "! HF\n* int 0 1\nO 0 0 0 0 0 0\nO 1 0 0 1.45 0 0\nH 1 2 0 0.97 100 0\nH 2 1 3 0.97 100 245\n*\n",
    ],
)
def test_a_z_matrix_keeps_its_lengths_angles_and_handedness(text, read):
    (atoms,) = read(text)
    assert str(atoms.symbols) == "O2H2"
    found = [*atoms.get_distances(0, [1, 2]), atoms.get_angle(0, 1, 3), atoms.get_dihedral(2, 0, 1, 3)]
    np.testing.assert_allclose(found, [1.45, 0.97, 100, 245])


def test_a_linear_z_matrix(read):
    (atoms,) = read(gaussian("0 1\nC\nC 1 1.2\nH 1 1.06 2 180.\nH 2 1.06 1 180. 3 0.\n"))
    assert atoms.get_distance(2, 3) == pytest.approx(3.32)


def test_orca_s_input_may_name_an_xyz_file(read, tmp_path):
    with pytest.raises(AFFError, match="names 'a.xyz'"):
        read("! HF\n* xyzfile 1 2 a.xyz\n")
    (tmp_path / "a.xyz").write_text(f"9\n\n{rows()}")
    (atoms,) = read("! HF\n* xyzfile 1 2 a.xyz\n")
    assert len(atoms) == 9 and str(state_of(atoms)) == CATION


@pytest.mark.parametrize(
    "text",
    [
        f"9\n\n{rows(names='CCODHHHHH')}",
        rows(names="CCODHHHHH"),
        sdf(extra="M  ISO  1   4   2\n"),
        gaussian(f"0 1\n{rows(names=[*'CCO', 'H(Iso=2)', *'HHHHH'])}"),
    ],
)
def test_deuterium_is_hydrogen_with_its_mass(text, read):
    (atoms,) = read(text)
    assert list(atoms.numbers) == list(ETHANOL.numbers)
    np.testing.assert_allclose(atoms.get_masses()[2:5], [15.999, 2.014, 1.008], atol=1e-3)


@pytest.mark.parametrize("record", [sdf(), mol2(), f"MODEL 1\n{pdb()}ENDMDL\n"])
def test_every_record_is_a_frame(record, read):
    assert len(read(record * 3)) == 3


def test_a_pdb_keeps_a_real_cell_and_tells_chlorine_and_calcium_from_carbon(read):
    atoms = molecule("CH3Cl") + molecule("Na")
    atoms.positions[-1] = [4, 0, 0]
    (found,) = read(CELL.format(20) + pdb(atoms, ["CA", "CL", "H1", "H2", "H3", "CA"]))
    assert str(found.symbols) == "CClH3Ca" and found.pbc.all() and found.cell[2, 2] == 20


def drawn_methane():
    atoms = molecule("CH4")
    atoms.positions[:] = [[0, 0, 0], [1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]]
    return atoms


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (sdf(ETHANOL[:3], BONDS[:2], kind="2D"), "flat drawing"),
        (sdf(drawn_methane(), [(1, 2), (1, 3), (1, 4), (1, 5)]), "flat drawing"),
        (f"5\n\n{rows(drawn_methane())}", "flat drawing"),
        (sdf(ETHANOL[:8], BONDS[:7]), r"hydrogens .* atom 0 \(C\)"),
        (pdb(ETHANOL[:3]), "hydrogens"),
        (mol2(ETHANOL[:4]), "hydrogens"),
        (f"3\n\n{rows(ETHANOL[:3])}", "hydrogens"),
        (sdf()[:400], "cut off"),
        (mol2()[:-60], "full row for each atom"),
        (pdb()[:-20], "cut off"),
        (f"! HF\n* xyz 0 1\n{rows()}", "cut off"),
        (f"$molecule\n0 1\n{rows()}", "cut off"),
        (f"{rows()}\n{rows()}", "count and a title"),
        ("#p hf geom=allcheck\n\n", "no geometry of its own"),
        (gaussian("0 1\nO\nH 1 r\n"), "'r' is not a number"),
        (gaussian("0 1\nO\nH 2 1.0\n"), "'2' does not name one earlier atom"),
        (gaussian(f"0 1\n{rows()}H-Bq 0. 0. 5.\n"), "ghost"),
        (gaussian(f"0 2\n{rows()}"), "spin .* is impossible"),
        (f"9\n# CELL(abcABC): 9 9 9 90 90 90 Step: 0 forces{{ase}}\n{rows()}", "hold forces"),
    ],
)
def test_what_is_no_whole_molecule_is_refused(text, message, read):
    with pytest.raises(AFFError, match=message) as error:
        read(text)
    assert "start" in str(error.value)


def test_real_molecules_are_not_taken_for_drawings_or_skeletons(read):
    for name in ("C6H6", "H2O", "CO2", "CCl4", "C2F4", "C60", "NCCN", "O3", "N2O", "CF3CN", "NF3"):
        atoms = molecule(name)
        assert read(pdb(atoms))[0].symbols.formula == atoms.symbols.formula
    assert len(read(rows(molecule("CO")))[0]) == 2
    assert len(read(f"3\nmultiplicity=1\n{rows(ETHANOL[:3])}")[0]) == 3
    assert len(read(rows(molecule("C6H6"), unit=Bohr), length_unit="bohr")[0]) == 12


@pytest.mark.parametrize("name", ["CO", "NO", "N2", "CO2", "CN"])
def test_small_molecules_without_hydrogens_lack_none(name, read):
    atoms = cluster = molecule(name)
    for height in (4, 8, 12):
        cluster = cluster + Atoms(atoms.numbers, atoms.positions + [height, 1, 0])
    for text in (pdb(atoms), mol2(atoms), rows(cluster)):
        assert set(read(text)[0].symbols) == set(atoms.symbols)


def test_formaldehyde_s_skeleton_is_not_carbon_monoxide(read):
    with pytest.raises(AFFError, match="hydrogens"):
        read(pdb(molecule("H2CO")[:2]))
    assert len(read(sdf(molecule("NO"), [(1, 2)]))[0]) == len(read("N 0 0 0\nN 0 0 1.5\n")[0]) == 2


def test_an_x_of_zero_is_no_flag_and_a_doubt_is_refused(read):
    (atoms,) = read("3\n\nO 0 0 0.119 -0.8\nH 0 0.763 -0.477 0.4\nH 0 -0.763 -0.477 0.4\n")
    assert atoms.get_distance(0, 1) == pytest.approx(0.968, abs=1e-3)
    with pytest.raises(AFFError, match="x or a flag"):
        read("2\n\nC 0 0 0 0.1\nO 0 0 1.13 -0.1\n")


def test_two_numbers_in_titles_are_a_state_only_if_they_can_be(read):
    def titled(*titles):
        return read("".join(f"9\n{title}\n{rows()}" for title in titles))

    assert [state_of(atoms).spin for atoms in titled("0 3", "0 3")] == [2, 2]
    assert not any(map(state_of, titled("0 1", "1 50", "2 100")))
    for titles in (["0 2"], ["0 1", "0 3"]):
        with pytest.warns(AFFWarning, match="two numbers in a title"):
            assert not any(map(state_of, titled(*titles)))


@pytest.mark.parametrize("title", ["=1+1", "T", "5", "===water===", 'a "b" c', "0 1"])
def test_a_title_survives_conversion_as_text(title, tmp_path):
    (tmp_path / "in.xyz").write_text(f"9\n{title}\n{rows()}")
    assert main(["convert", str(tmp_path / "in.xyz"), "-o", str(tmp_path / "out.xyz")]) == 0
    assert read_frames(tmp_path / "out.xyz")[0].info["comment"] == title


def test_a_file_s_name_need_not_be_utf_8(tmp_path):
    path = tmp_path / os.fsdecode(b"caf\xe9.xyz")
    try:
        path.write_text(f"9\n\n{rows()}")
    except OSError:
        pytest.skip("this file system takes only UTF-8")
    assert main(["convert", str(path), "-o", f"{path}.xyz"]) == 0
    assert len(read_frames(f"{path}.xyz")) == 1


def typed(types, bonds):
    """A mol2 file of this Lewis structure. Its atoms are far apart, so only the tables can tell."""
    atoms = Atoms(numbers=[1] * len(types.split()))
    atoms.positions = 3.0 * np.arange(len(atoms))[:, None] ** [1, 0.5, 0.2]
    return (
        mol2(atoms, types.split()) + "@<TRIPOS>BOND\n" + "".join(f"0 {bond}\n" for bond in bonds.split(","))
    )


RING = "1 2 ar,2 3 ar,3 4 ar,4 5 ar,1 6 1,2 7 1,3 8 1,4 9 1,5 10 1"


@pytest.mark.parametrize(
    ("types", "bonds", "charge"),
    [
        ("C.2 O.co2 O.co2 H", "1 2 ar,1 3 ar,1 4 1", -1),
        ("C.2 O.co2 O.co2 H N.4 H H H H", "1 2 ar,1 3 ar,1 4 1,5 6 1,5 7 1,5 8 1,5 9 1", None),
        ("N.4 N.4 H H H H H H", "1 2 1,1 3 1,1 4 1,1 5 1,2 6 1,2 7 1,2 8 1", 2),
        ("P.3 O.co2 O.co2 O.co2 O.3 H", "1 2 ar,1 3 ar,1 4 ar,1 5 1,5 6 1", -2),
        ("N.pl3 O.co2 O.co2 O.3 H", "1 2 ar,1 3 ar,1 4 1,4 5 1", None),
        ("N.ar C.ar C.ar C.ar C.ar H H H H H", f"{RING},5 1 ar", None),
        ("N.ar C.ar N.ar C.ar C.ar H H H H H", f"{RING},5 1 ar", 1),
        ("Mg O.3 H H", "2 3 1,2 4 1", 2),
    ],
)
def test_a_mol2_file_shows_its_charge_in_its_types_and_bonds(types, bonds, charge, read):
    (atoms,) = read(typed(types, bonds))
    assert state_of(atoms).charge == charge and not state_of(atoms, guesses=False)


@pytest.mark.parametrize("text", [typed("O.3 H", "1 2 1"), mol2(types=["C.3", "C.3", "N.4", *"HHHHHH"])])
def test_a_mol2_file_that_may_be_of_an_ion_is_warned_of(text, read):
    with pytest.warns(AFFWarning, match="give --charge"):
        assert not state_of(read(text)[0])


def test_the_outside_starting_geometries():
    listed = json.loads(data_file("programs/expected.json").read_text())
    starts = {name: right for name, right in listed.items() if name.startswith("start/")}
    with pytest.raises(AFFError, match="flat drawing"):
        read_frames(data_file("programs/start/eth_noH_2d.mol"))
    for name in set(starts) - {"start/eth_noH_2d.mol", "start/pt_n2_trip_wb_90.0.qcout"}:
        frames = read_frames(data_file(f"programs/{name}"), formula=starts[name]["formula"])
        assert len(frames) == starts[name]["frames"], name
        for key in ("charge", "multiplicity"):
            assert frames[0].info.get(key) == starts[name][key], name
