"""The outputs of periodic programs, other fitting codes' data sets, and periodic starts."""

import gzip
import json
import re
import warnings

import ase.io
import numpy as np
import pytest
from ase import units
from ase.build import bulk, fcc111
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms
from ase.stress import voigt_6_to_full_3x3_stress

from ase_aff import AFFError, AFFWarning, read_frames
from ase_aff.cli import main
from ase_aff.data.labels import Labels, labels_of
from scripts.make_periodic_outputs import GAS, OUTPUTS
from tests.data.samples import SAVED_FORMS
from tests.data.vasp_stand_ins import ml_ab, outcar, vasprun
from tests.support import data_file

pytestmark = pytest.mark.filterwarnings("error::ase_aff.AFFWarning")


def alloy(seed, symbols="Cu2Ni2", scale=1.0):
    """Sheared, so that no two components of its stress are alike."""
    rng = np.random.default_rng(seed)
    atoms = bulk("Cu", cubic=True)
    atoms.symbols = symbols
    atoms.set_cell(scale * atoms.cell @ (np.eye(3) + rng.normal(0, 0.02, (3, 3))), scale_atoms=True)
    atoms.rattle(0.05, rng=rng)
    atoms.calc = EMT()
    return Labels(atoms.get_potential_energy(), atoms.get_forces(), stress=atoms.get_stress()).attach(atoms)


FRAMES = [alloy(seed) for seed in range(4)]


@pytest.fixture
def saved(tmp_path):
    def save(text, name="job.out"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return save


def own(name):
    return gzip.decompress((OUTPUTS / f"{name}.gz").read_bytes()).decode()


@pytest.fixture
def cp2k_run(saved):
    def unpack(project):
        paths = [saved(own(path.stem), path.stem) for path in sorted(OUTPUTS.glob(f"{project}*"))]
        return next(path for path in paths if path.suffix == ".out")

    return unpack


def quietly(path):
    with warnings.catch_warnings(action="ignore"):
        return read_frames(path)


def values_of(atoms):
    results = labels_of(atoms).results
    return {"numbers": atoms.numbers, "cell": atoms.cell.array, "positions": atoms.positions} | results


def assert_same(found, expected, atol=1e-6):
    for ours, theirs in zip(map(values_of, found), map(values_of, expected), strict=True):
        assert ours.keys() == theirs.keys()
        for name in ours:
            np.testing.assert_allclose(ours[name], theirs[name], rtol=0, atol=atol, err_msg=name)


def deepmd(folder, frames, type_map=("Cu", "Ni"), raw=False):
    (folder / "set.000").mkdir(parents=True)
    np.savetxt(folder / "type.raw", [type_map.index(symbol) for symbol in frames[0].symbols], "%d")
    (folder / "type_map.raw").write_text("\n".join(type_map))
    arrays = {
        "box": [atoms.cell.array for atoms in frames],
        "coord": [atoms.positions for atoms in frames],
        "energy": [atoms.get_potential_energy() for atoms in frames],
        "force": [atoms.get_forces() for atoms in frames],
        "virial": [-atoms.cell.volume * voigt_6_to_full_3x3_stress(atoms.get_stress()) for atoms in frames],
    }
    for name, values in arrays.items():
        rows = np.reshape(values, (len(frames), -1))
        np.savetxt(folder / f"{name}.raw", rows) if raw else np.save(folder / "set.000" / name, rows)
    if raw:
        (folder / "set.000").rmdir()
    return folder


@pytest.mark.parametrize(
    "name",
    [
        "vasp/OUTCAR.relax_truncated.gz",
        "vasp/OUTCAR.on_the_fly.gz",
        "vasp/vasprun.relax.xml.gz",
        "vasp/ML_AB.gz",
        "cp2k/energy_force.out.gz",
        "gpumd/train.xyz.gz",
        "deepmd",
    ],
)
def test_real_files_give_their_right_readings(name):
    expected = json.loads(data_file("periodic_outputs/expected.json").read_text())[name]
    frames = quietly(data_file(f"periodic_outputs/{name}"))
    first, last = frames[0], frames[-1]
    assert (len(frames), first.get_chemical_formula()) == (expected["frames"], expected["formula"])
    assert first.get_potential_energy() == pytest.approx(expected["first_energy"], abs=1e-6)
    assert last.get_potential_energy() == pytest.approx(expected["last_energy"], abs=1e-6)
    assert first.get_forces()[0, 0] == pytest.approx(expected["first_force"], abs=1e-6)
    np.testing.assert_allclose(first.get_stress(), expected["first_stress"], atol=1e-9)
    np.testing.assert_allclose(last.cell, expected["last_cell"], atol=1e-4)


@pytest.mark.parametrize("name", ["qe/al4_md.pwo", "qe/si2_vcrelax.pwo", "cp2k/si8_npt.out"])
def test_real_runs_give_each_converged_step_with_its_own_cell(name):
    steps = json.loads(data_file("periodic_outputs/fresh/expected.json").read_text())[name]["frames"]
    frames = quietly(data_file(f"periodic_outputs/fresh/{name}"))
    for atoms, step in zip(frames, [step for step in steps if step.pop("converged", True)], strict=True):
        for key, value in step.items():
            np.testing.assert_allclose(values_of(atoms)[key], value, atol=2e-6)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("vasp/vasprun.unconverged.xml.gz", "lost 5 frames because the SCF did not converge"),
        ("mtp/train.cfg.gz", "MTP.*no elements"),
        ("n2p2/input.data.gz", "n2p2.*no units"),
    ],
)
def test_real_files_with_no_sure_frame_are_refused(name, cause):
    with pytest.raises(AFFError, match=cause):
        read_frames(data_file(f"periodic_outputs/{name}"))


@pytest.mark.parametrize(
    ("name", "format"),
    [("OUTCAR.relax_truncated.gz", "vasp-out"), ("vasprun.relax.xml.gz", "vasp-xml"), ("", "espresso-out")],
)
def test_ase_agrees_where_it_can_read_the_file(name, format):
    path = data_file(f"periodic_outputs/vasp/{name}") if name else OUTPUTS / "cell.pwo.gz"
    theirs = ase.io.read(path, ":", format)
    for atoms in theirs:
        results = atoms.calc.results
        Labels(results["free_energy"], results["forces"], stress=results["stress"]).attach(atoms)
    assert_same(quietly(path), theirs, atol=2e-5)  # ASE takes pw.x's units from an older CODATA


@pytest.mark.parametrize("layout", [outcar, vasprun, ml_ab])
def test_vasp_gives_the_free_energy_and_the_stress_without_its_kinetic_part(layout, saved):
    for form in ("CRLF", "UTF-16", "tabs", "blank lines", "gzip"):
        assert_same(read_frames(saved(SAVED_FORMS[form](layout(FRAMES)))), FRAMES)
    (squeezed,) = read_frames(saved(layout([alloy(0, scale=0.9)])))
    assert (squeezed.get_stress()[:3] < 0).all()


@pytest.mark.parametrize("layout", [outcar, vasprun])
@pytest.mark.parametrize(
    ("kind", "cause"), [("ml", "machine-learnt"), ("failed", "did not converge"), ("quiet", "no forces")]
)
def test_steps_that_are_no_labels_are_counted(layout, kind, cause, saved):
    with pytest.warns(AFFWarning, match=f"lost 2 frames because .*{cause}"):
        assert_same(read_frames(saved(layout(FRAMES, [kind, "dft", kind, "dft"]))), FRAMES[1::2])
    with pytest.raises(AFFError, match=f"lost 4 frames because .*{cause}"):
        read_frames(saved(layout(FRAMES, [kind] * 4)))


def test_a_vasp_run_is_read_once_and_its_two_files_are_at_one_level(saved, tmp_path):
    saved(outcar(FRAMES[:2]), "a/OUTCAR")
    saved(vasprun(FRAMES[:2]), "a/vasprun.xml")
    saved(vasprun(FRAMES[2:]), "b/vasprun.xml")
    assert_same(read_frames(tmp_path), FRAMES)


def test_the_elements_are_the_potcar_s(saved):
    with pytest.warns(AFFWarning, match="titled Ni Cu, but the elements are those of its POTCAR, Cu Ni"):
        assert_same(read_frames(saved(outcar(FRAMES, title="Ni Cu"))), FRAMES)


@pytest.mark.parametrize(
    "other", [{"SIGMA": 0.1}, {"ISMEAR": 0}, {"ENCUT": 500}, {"GGA": "PS"}, {"IVDW": 12}, {"suffix": "_pv"}]
)
def test_another_setting_or_potential_is_another_level(other, saved):
    paths = [saved(outcar(FRAMES), "a"), saved(outcar([alloy(0, "Cu4")], **other), "b")]
    with pytest.raises(AFFError, match="different levels"):
        read_frames(paths)
    assert len(read_frames(paths, same_theory=True)) == 5


def test_other_elements_are_the_same_level(saved, tmp_path):
    paths = [saved(outcar([alloy(0, symbols)]), symbols) for symbols in ("Cu2Ni2", "Cu4", "Au4")]
    (level,) = {atoms.info["theory"] for atoms in read_frames(paths)}
    assert re.search("ENCUT 400, GGA PE, ISMEAR 1, SIGMA 0.2.*PAW_PBE Au.*PAW_PBE Cu.*PAW_PBE Ni", level)


def test_pw_gives_the_free_energy_and_says_so(tmp_path, capsys):
    assert not main(["convert", str(OUTPUTS / "scf.pwo.gz"), "-o", str(tmp_path / "out.xyz")])
    assert "free energy" in capsys.readouterr().err
    internal, smearing = (
        float(re.search(rf"{words}\s*=\s*(\S+)", own("scf.pwo"))[1]) for words in (r"F\+TS", r"\(-TS\)")
    )
    energy = ase.io.read(tmp_path / "out.xyz").get_potential_energy()
    assert smearing < -0.01 and energy == pytest.approx((internal + smearing) * units.Rydberg, abs=1e-6)


def test_pw_s_smearing_mesh_and_convergence_are_seen():
    with pytest.raises(AFFError, match=r"(?s)different levels.*0\.05 Ry.*0\.02 Ry"):
        read_frames([OUTPUTS / "scf.pwo.gz", OUTPUTS / "narrow.pwo.gz"])
    with pytest.warns(AFFWarning, match="density of k-points changes.*Al2 has 8.*Al2 has 18"):
        read_frames([OUTPUTS / "scf.pwo.gz", OUTPUTS / "denser.pwo.gz"])
    assert len(read_frames([OUTPUTS / "scf.pwo.gz", OUTPUTS / "cell.pwo.gz"])) == 4
    with pytest.raises(AFFError, match="did not converge"):  # though pw.x says that it did
        read_frames(OUTPUTS / "unconverged.pwo.gz")


def test_a_supercell_needs_fewer_kpoints(tmp_path):
    frames = [bulk("Cu"), bulk("Cu").repeat(2)]
    frames[0].info["kpoints"], frames[1].info["kpoints"] = 64, 8
    ase.io.write(tmp_path / "a.xyz", frames)
    read_frames(tmp_path / "a.xyz")
    frames[1].info["kpoints"] = 64
    ase.io.write(tmp_path / "a.xyz", frames)
    with pytest.warns(AFFWarning, match="density of k-points changes"):
        read_frames(tmp_path / "a.xyz")


@pytest.mark.parametrize("project", ["flexible", "isotropic", "quiet", "relax"])
def test_a_hot_cp2k_run_has_the_stress_of_its_geometry_by_any_of_its_files(project, cp2k_run, tmp_path):
    log = cp2k_run(project)
    frames = read_frames(log)
    assert len(frames) == 3
    assert_same(frames[:1], read_frames(OUTPUTS / "point.out.gz"), atol=1e-5)
    np.testing.assert_allclose(frames[0].cell, GAS.cell, atol=1e-5)
    assert (abs(frames[2].cell.volume - GAS.cell.volume) < 1e-4) == (project == "quiet")
    for path in (tmp_path / f"{project}-pos-1.xyz", tmp_path, tmp_path / f"{project}*"):
        assert_same(read_frames(path), frames)


def test_cp2k_s_cell_is_never_that_of_another_step(cp2k_run, tmp_path):
    log = cp2k_run("flexible")
    (tmp_path / "flexible-1.cell").unlink()
    with pytest.warns(AFFWarning, match="lost 2 frames because its cell is not printed"):
        assert len(read_frames(log)) == 1


def test_cp2k_s_trajectory_is_read_without_its_log_or_with_half(cp2k_run, tmp_path):
    log = cp2k_run("flexible")
    whole, text = read_frames(log), log.read_text()
    log.write_text(text.replace("SCF run converged", "SCF run NOT converged", 1))
    with pytest.warns(AFFWarning, match="lost 1 frame because the SCF did not converge"):
        assert_same(read_frames(tmp_path / "flexible-frc-1.xyz"), whole[1:])
    for change in (lambda: log.write_text(text[: text.index("MD_INI|")]), log.unlink):
        change()
        with pytest.warns(AFFWarning, match="without a log, and so with no stress"):
            frames = read_frames(tmp_path / "flexible-pos-1.xyz")
        last = max(frames, key=lambda atoms: -atoms.get_potential_energy())
        assert len(frames) == 3 and labels_of(last).stress is None
        np.testing.assert_allclose(last.cell, whole[2].cell)
        np.testing.assert_allclose(last.get_forces(), whole[2].get_forces(), atol=1e-6)


@pytest.mark.parametrize(
    ("energy", "forces", "stress", "per_gpa"),
    [
        ("(a.u.):", "ATOMIC FORCES in [a.u.]\n # Atom Kind Element X Y Z", "STRESS TENSOR [GPa]\n X Y Z", 1),
        (
            "[hartree]",
            "FORCES| Atomic forces [hartree/bohr]\n FORCES| Atom x y z |f|",
            "STRESS| Analytical stress tensor [bar]\n STRESS| x y z",
            1e4,
        ),
    ],
    ids=["6.1", "2025"],
)
def test_the_layouts_and_units_of_other_cp2k_versions(energy, forces, stress, per_gpa, saved):
    text, (atoms,) = own("point.out"), read_frames(OUTPUTS / "point.out.gz")
    rows = [
        f" ENERGY| Total FORCE_EVAL ( QS ) energy {energy} {atoms.get_potential_energy() / units.Ha}",
        forces,
    ]
    for n, (x, y, z) in enumerate(atoms.get_forces() * units.Bohr / units.Ha, 1):
        rows.append(
            f"FORCES| {n} {x:.9E} {y:.9E} {z:.9E} 1.0"
            if "|" in forces
            else f"{n} 1 H {x:.9f} {y:.9f} {z:.9f}"
        )
    rows.append(stress)
    for axis, (x, y, z) in zip("xyz", -atoms.get_stress(voigt=False) * per_gpa / units.GPa, strict=True):
        rows.append(f"{'STRESS| ' * ('|' in stress)}{axis} {x:.8f} {y:.8f} {z:.8f}")
    text = text[: text.index(" ENERGY|")] + "\n".join(rows) + "\n ** PROGRAM ENDED AT 2025\n"
    assert_same(read_frames(saved(text)), [atoms])


@pytest.mark.parametrize("kind", ["OUTCAR", "vasprun.xml", "ML_AB", "pw.x", "CP2K", "pos", "frc", "cell"])
def test_a_file_cut_at_any_byte_gives_its_complete_frames(kind, saved, cp2k_run):
    texts = {"OUTCAR": outcar(FRAMES), "vasprun.xml": vasprun(FRAMES), "ML_AB": ml_ab(FRAMES)}
    texts["pw.x"] = own("cell.pwo")
    path = cut = saved(texts[kind]) if kind in texts else cp2k_run("flexible")
    if kind in ("pos", "frc", "cell"):
        cut = path.with_name("flexible-1.cell" if kind == "cell" else f"flexible-{kind}-1.xyz")
    data, whole, lengths = cut.read_bytes(), read_frames(path), set()
    # Half of the cuts fall just after a heading of the labels, where they can do most harm.
    rng = np.random.default_rng(0)
    headings = [found.end() for found in re.finditer(rb"(?i)forces|stress|toten|xy yz|i =|\n +\d", data)]
    for size in [*rng.integers(len(data), size=20), *(rng.choice(headings, 20) + rng.integers(300, size=20))]:
        cut.write_bytes(data[:size])
        try:
            frames = quietly(path)
        except AFFError:
            frames = []
        assert_same(frames, whole[: len(frames)], atol=1e-9 if cut == path else 1e-5)
        lengths.add(len(frames))
    assert len(lengths) > 2


def test_each_deepmd_folder_has_its_own_elements(tmp_path):
    deepmd(tmp_path / "a", FRAMES[:2])
    second = deepmd(tmp_path / "b", FRAMES[2:], ("Ni", "Cu"), raw=True)
    assert_same(read_frames(tmp_path), FRAMES)
    assert_same(read_frames(f"{second}@-1"), FRAMES[3:])
    (second / "nopbc").touch()
    assert not read_frames(second)[0].pbc.any()
    (second / "force.raw").write_text("1 2 3")
    with pytest.raises(AFFError, match="force.raw has 3 numbers"):
        read_frames(second)
    (second / "type_map.raw").unlink()
    with pytest.raises(AFFError, match="no type_map.raw"):
        read_frames(tmp_path)


def test_deepmd_s_mixed_types_differ_by_frame(tmp_path):
    folder = deepmd(tmp_path / "a", FRAMES[:2])
    np.save(folder / "set.000" / "real_atom_types", [[1, 1, 1, 0], [0, 0, 1, -1]])
    assert [str(atoms.symbols) for atoms in read_frames(folder)] == ["Ni3Cu", "Cu2Ni"]


def test_converted_frames_have_the_keys_that_mace_and_gpumd_read(saved, tmp_path):
    assert not main(["convert", str(saved(outcar(FRAMES))), "-o", str(tmp_path / "train.xyz")])
    assert_same(ase.io.read(tmp_path / "train.xyz", ":"), FRAMES)
    # GPUMD splits the line at spaces, in quotes too, and takes any word that starts like a key.
    title = (tmp_path / "train.xyz").read_text().split("\n")[1].lower()
    keys = [word.partition("=")[0] for word in title.split() if "=" in word]
    assert sorted(keys) == ["energy", "job", "lattice", "origin", "pbc", "properties", "stress", "theory"]
    assert re.search(r'stress="(\S+ ){8}\S+"', title) and "species:s:1:pos:r:3:forces:r:3" in title


@pytest.mark.parametrize(
    ("format", "options"),
    [
        ("vasp", {}),
        ("vasp", {"direct": True}),
        ("cif", {}),
        ("lammps-data", {"masses": True, "specorder": ["Ni", "Au", "Cu"]}),
        ("lammps-data", {"masses": True, "atom_style": "full", "units": "real"}),
        ("espresso-in", {"pseudopotentials": {"Cu": "Cu.UPF", "Ni": "Ni.UPF"}}),
    ],
)
def test_a_slab_is_known_by_its_content_and_keeps_its_fixed_atoms(format, options, saved, tmp_path):
    slab = fcc111("Cu", (2, 1, 3), vacuum=5, periodic=True)
    slab.symbols[-1], slab.constraints = "Ni", FixAtoms([0, 1])
    ase.io.write(tmp_path / "start", slab, format, **options)
    text = (tmp_path / "start").read_text()
    for form in ("CRLF", "UTF-16", "tabs", "no last line end", "gzip"):
        (atoms,) = read_frames(saved(SAVED_FORMS[form](text)))
        assert atoms.pbc.all() and list(atoms.numbers) == list(slab.numbers)
        np.testing.assert_allclose(
            atoms.get_all_distances(mic=True), slab.get_all_distances(mic=True), atol=1e-4
        )
        fixed = [index for one in atoms.constraints for index in one.get_indices()]
        assert fixed == ([0, 1] if format in ("vasp", "espresso-in") else [])


LAMMPS = (
    "{}\n\n1 atoms\n1 atom types\n\n0 3 xlo xhi\n0 3 ylo yhi\n0 3 zlo zhi\n\n{}Atoms # atomic\n\n1 1 0 0 0\n"
)
ESPRESSO = "&CONTROL\n/\n&SYSTEM\nibrav={}, A=4.0, nat=1, ntyp=1\n/\nATOMIC_SPECIES\nAl 27 Al.UPF\n"
ESPRESSO += "ATOMIC_POSITIONS crystal\nAl 0 0 0\n"
CIF = "data_a\n" + "".join(f"_cell_length_{axis} 3\n" for axis in "abc")
CIF += "".join(f"_cell_angle_{name} 90\n" for name in ("alpha", "beta", "gamma")) + "loop_\n"
CIF += "".join(f"_atom_site_{name}\n" for name in ("label", "fract_x", "fract_y", "fract_z", "occupancy"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LAMMPS.format("", ""), "no element's mass or name is given for type 1"),
        (LAMMPS.format("", "Masses\n\n1 63.546 # Ni\n\n"), "named Ni but has the mass of Cu"),
        (LAMMPS.format("units = lj", "Masses\n\n1 1\n\n"), "lj units"),
        (ESPRESSO.format(14), "ibrav=14 is not read"),
        (CIF + "Cu1 0 0 0 0.5\nNi1 0 0 0 0.5\n", "shared or partly filled"),
    ],
    ids=lambda value: value[-12:].strip(),
)
def test_a_start_that_would_need_a_guess_is_refused(text, cause, saved):
    with pytest.raises(AFFError, match=cause):
        read_frames(saved(text))


@pytest.mark.parametrize(("ibrav", "atoms_in_cube"), [(1, 1), (2, 4), (3, 2)])
def test_pw_s_own_lattices(ibrav, atoms_in_cube, saved):
    assert read_frames(saved(ESPRESSO.format(ibrav)))[0].cell.volume == pytest.approx(64 / atoms_in_cube)
