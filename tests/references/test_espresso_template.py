"""The inputs that we write for pw.x. tests/programs runs them."""

import re

import ase.io
import numpy as np
import pytest
from ase.build import bulk, fcc111, molecule
from ase.io.espresso import read_fortran_namelist

from ase_aff import AFFError, EspressoReference, QueueReference, label
from ase_aff.cli import main
from ase_aff.references.espresso_template import EspressoTemplate
from ase_aff.references.kpoints import MESH

SETTINGS = """\
&CONTROL calculation='vc-relax', pseudo_dir = '../my potentials/' ! where they are
  title = 'a = b, & c!' /
&SYSTEM
  ibrav=2, celldm(1) = 10.26 nat=2 ntyp=1, nbnd = 6
  ecutwfc = 1.6d1,
/
&ELECTRONS conv_thr = 1e-8 /
&IONS /
&CELL press = 10 /
ATOMIC_SPECIES
  Si 28.086 Si.pz-vbc.UPF  # LDA
K_POINTS {automatic}
  6 6 6 1 1 1
"""
PRIMITIVE = SETTINGS + "ATOMIC_POSITIONS alat\nSi 0 0 0\nSi 0.25 0.25 0.25\n"


def inputs_for(frames, text, folder):
    (folder / "pw.in").write_text(text)
    return label(frames, QueueReference(folder / "pw.in"), output=folder / "out.xyz").pending


def kpoints_in(path):
    return re.search(r"K_POINTS (?:automatic\n)?(.*)", path.read_text())[1]


def test_an_input_has_the_users_settings_and_our_structure(tmp_path):
    atoms = bulk("Si", cubic=True)
    atoms.rattle(0.1)
    (path,) = inputs_for(atoms, PRIMITIVE.replace("\n", "\r\n"), tmp_path)
    written = ase.io.read(path, format="espresso-in")
    np.testing.assert_allclose(written.positions, atoms.positions, atol=1e-9)
    np.testing.assert_allclose(written.cell, atoms.cell, atol=1e-9)
    with path.open() as file:
        settings = read_fortran_namelist(file)[0]
    assert set(settings) == {"control", "system", "electrons"}
    assert dict(settings["system"]) == {
        "nosym": True,
        "ibrav": 0,
        "nat": 8,
        "ntyp": 1,
        "nbnd": 24,
        "ecutwfc": 16,
    }
    control = settings["control"]
    assert (control["calculation"], control["tprnfor"], control["tstress"]) == ("scf", True, True)
    assert control["pseudo_dir"] == "../my potentials/"
    assert "title = 'a = b, & c!'" in path.read_text()


def test_every_cell_gets_kpoints_as_dense_as_the_templates(tmp_path):
    cubic, slab = bulk("Si", cubic=True), fcc111("Si", (2, 2, 2), a=4, vacuum=6)
    paths = inputs_for([bulk("Si"), cubic, cubic * (3, 1, 1), slab], PRIMITIVE, tmp_path)
    assert list(map(kpoints_in, paths)) == ["6 6 6 1 1 1", "3 3 3 1 1 1", "1 3 3 1 1 1", "4 4 1 1 1 0"]


def test_no_strain_changes_a_mesh_even_on_resuming(tmp_path):
    """By the spacing alone, 5.37 Å is where 4 points give way to 3."""
    (tmp_path / "pw.in").write_text(PRIMITIVE)
    first, *later = (bulk("Si", cubic=True, a=a) for a in (5.3, 5.45, 5.0, 5.9, 6.4, 6.9))
    EspressoTemplate(tmp_path / "pw.in").prepare([first], [])
    EspressoTemplate(tmp_path / "pw.in").prepare(later, [first])
    assert {atoms.info[MESH] for atoms in (first, *later)} == {"4x4x4"}


def test_a_slab_keeps_its_mesh_when_an_atom_crosses_its_vacuum(tmp_path):
    frames = [fcc111("Si", (2, 4, 2), a=4, vacuum=4, periodic=True) for _ in range(2)]
    frames[1].positions[-1, 2] += 4
    assert {kpoints_in(path)[:5] for path in inputs_for(frames, SETTINGS, tmp_path)} == {"6 6 1"}


def test_with_no_structure_the_mesh_is_that_of_the_first_cell(tmp_path):
    cubic = bulk("Si", cubic=True)
    gamma = SETTINGS.partition("K_POINTS")[0]
    paths = inputs_for([molecule("Si2", vacuum=5, pbc=True), cubic * 2, cubic], gamma, tmp_path)
    assert list(map(kpoints_in, paths)) == ["gamma", "gamma", "2 2 2 0 0 0"]


def test_only_what_changes_the_surface_is_part_of_the_level(tmp_path):
    def level(old="", new=""):
        (tmp_path / "pw.in").write_text(PRIMITIVE.replace(old, new))
        return EspressoTemplate(tmp_path / "pw.in").describe(bulk("Si"))

    assert level() == level("1.6d1", "16") == level("1e-8", "1e-9") == level("../my", "/your")
    changes = [("1.6d1", "20"), ("6 6 6", "4 4 4"), ("1 1 1", "0 0 0"), ("pz-vbc", "pbe"), ("10.26", "20")]
    assert len({level(), *(level(*change) for change in changes)}) == 6


def test_moments_choose_among_an_elements_species(tmp_path):
    magnet = "nspin=2, starting_magnetization(1)=0.5, starting_magnetization( 2 ) = -0.5, ecutwfc"
    one = SETTINGS.replace("ecutwfc", magnet).replace("Si 28.086", "Fe1 56")
    iron = bulk("Fe", cubic=True)
    iron.set_initial_magnetic_moments([-2, 2])
    with pytest.raises(AFFError, match="one for each sign"):
        inputs_for(iron, one, tmp_path)
    (path,) = inputs_for(iron, one.replace("# LDA", "\nFe2 56 Fe.UPF"), tmp_path)
    assert re.findall(r"Fe\d", path.read_text().partition("ATOMIC_POSITIONS")[2]) == ["Fe2", "Fe1"]


@pytest.mark.parametrize(
    ("old", "new", "atoms", "message"),
    [
        ("ecutwfc", "ecut", bulk("Si"), "no whole input"),
        ("ATOMIC_SPECIES", "", bulk("Si"), "no whole input"),
        ("{automatic}", "tpiba", bulk("Si"), "must be gamma, or automatic"),
        ("nbnd = 6", "tot_charge = 1", bulk("Si"), "neutral"),
        ("nbnd = 6", "tot_magnetization = 2", bulk("Si", cubic=True), "for 2 atoms, and frame 0 has 8"),
        ("ibrav=2", "ibrav=14", bulk("Si"), "Cannot read the structure"),
        ("", "", bulk("SiC", "zincblende", 4.4), "no pseudopotential for C, which is in frame 0"),
        ("", "", molecule("Si2"), "needs a periodic cell"),
        ("", "", fcc111("Si", (1, 1, 2), a=4), "no vacuum"),
        ("", "", bulk("Si"), "Si.pz-vbc.UPF is not in .*my potentials"),
    ],
)
def test_faults_are_named_before_any_call(old, new, atoms, message, tmp_path):
    (tmp_path / "pw.in").write_text(PRIMITIVE.replace(old, new))
    with pytest.raises(AFFError, match=message):
        label(atoms, EspressoReference(tmp_path / "pw.in", command="true"), output=tmp_path / "out.xyz")
    assert not (tmp_path / "out.xyz.run" / "calls").exists()


def test_a_missing_program_or_template_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    bulk("Si").write("si.xyz")
    (tmp_path / "pw.in").write_text(PRIMITIVE)
    command = ["label", "si.xyz", "--reference", "espresso"]
    assert main(command) == 1
    assert "needs --template" in capsys.readouterr().err
    assert main([*command, "--template", "pw.in", "--espresso-command", "no-pw.x -nk 2"]) == 1
    assert "Cannot run no-pw.x" in capsys.readouterr().err
