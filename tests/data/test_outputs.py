"""Gaussian, ORCA and the other programs: read rightly, or refused with the cause."""

import json
import warnings

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule

from ase_aff import AFFError, AFFWarning, read_frames
from ase_aff.domains.assembly import build_dataset
from ase_aff.readers.options import ReadingOptions
from ase_aff.readers.programs.signatures import has_ended
from ase_aff.readers.sources import Source
from ase_aff.references.hand_queue import Waiting, collect
from tests.data import stand_ins as text_of
from tests.data.samples import SAVED_FORMS, assert_same, random_frames
from tests.data.stand_ins import (
    GAUSSIAN_END,
    ORCA_END,
    gaussian,
    gaussian_forces,
    gaussian_geometry,
    gaussian_head,
    gaussian_scf,
    gaussian_step,
    gradient,
    hartree,
    orca,
    orca_energy,
    orca_head,
    orca_step,
    rows,
)
from tests.support import data_file, energy_and_forces, labelled

pytestmark = pytest.mark.filterwarnings("error::ase_aff.AFFWarning")

FRAMES = random_frames(3, "H2O")
FIRST, SECOND, THIRD = FRAMES
LAYOUTS = dict.fromkeys(("gaussian", "orca", "nwchem", "gamess", "turbomole"), FRAMES)
LAYOUTS |= {"engrad": [FIRST], "fchk": [FIRST]}


@pytest.fixture
def saved(tmp_path):
    def save(text, name="job.out"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return save


def all_frames(path):
    """Whatever their molecules and levels, with no warnings."""
    try:
        return list(Source(path, slice(None)).read(ReadingOptions()).frames.values())
    except AFFError:
        return []


def assert_energies_alone(found, expected):
    assert [energy_and_forces(atoms) for atoms in found] == [
        (pytest.approx(atoms.get_potential_energy(), abs=1e-6), None) for atoms in expected
    ]


def assert_cuts_give_prefixes(data, saved, n_cuts, restart=b""):
    whole = all_frames(saved(data))
    n_later = len(all_frames(saved(restart))) if restart else 0
    lengths = set()
    for cut in np.random.default_rng(0).integers(len(data), size=n_cuts):
        frames = all_frames(saved(data[:cut] + restart))
        frames = frames[: len(frames) - n_later]
        assert_same(frames, whole[: len(frames)], atol=0)
        assert [a.info["theory"] for a in frames] == [a.info["theory"] for a in whole[: len(frames)]]
        lengths.add(len(frames))
    return lengths


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_is_read_whole_and_gives_a_prefix_when_cut(layout, saved):
    text, frames = getattr(text_of, layout)(LAYOUTS[layout]), LAYOUTS[layout]
    for form in ("CRLF", "UTF-16", "tabs", "no last line end"):
        assert_same(read_frames(saved(SAVED_FORMS[form](text))), frames)
    assert assert_cuts_give_prefixes(text.encode(), saved, 20) >= set(range(len(frames)))


@pytest.mark.parametrize("layout", [gaussian, orca])
def test_a_restart_appended_to_a_cut_run_pairs_nothing_across_them(layout, saved):
    restart = layout([THIRD]).encode()
    assert assert_cuts_give_prefixes(layout(FRAMES[:2]).encode(), saved, 30, restart) == {0, 1, 2}


def test_real_outputs_give_the_expected_frames():
    cases = json.loads(data_file("programs/expected.json").read_text())
    # The rest are refused, hold geometries, or are tested below. The longest would only add time.
    others = ("start", "made", "cp2k", "vasp", "psi4", "gaussian/oniom", "orca/dvb_bomd", "nwchem/CH3")
    names = [name for name in cases if not name.startswith(others)]
    assert len(names) > 20
    for name in names:
        case, frames = cases[name], all_frames(data_file(f"programs/{name}"))
        assert len(frames) == case["frames"], name
        ends = [frames[0].get_potential_energy(), frames[-1].get_potential_energy()]
        assert ends == pytest.approx([case["first_energy_eV"], case["last_energy_eV"]], abs=2e-3), name
        assert frames[0].get_forces()[0, 0] == pytest.approx(case["first_force_eV_per_A"], abs=1e-5), name
        assert [frames[0].info.get(key) for key in ("charge", "multiplicity")] == [
            case["charge"],
            case["multiplicity"],
        ], name
        # Forces in other axes than the positions would exert a torque.
        torque = np.cross(frames[-1].positions, frames[-1].get_forces()).sum(axis=0)
        assert np.abs(torque).max() < 0.15, name


@pytest.mark.parametrize(
    ("name", "cause"), [("psi4/psi4.out", "Psi4.*extxyz"), ("more/Gaussian03_maheshkumar.log.gz", "periodic")]
)
def test_real_outputs_are_refused_with_the_cause(name, cause):
    with pytest.raises(AFFError, match=cause):
        read_frames(data_file(f"programs/{name}"))


@pytest.mark.parametrize("name", ["gaussian/water_cation_nbo_opt.out", "orca/947.out"])
def test_cut_real_outputs_give_prefixes(name, saved):
    assert len(assert_cuts_give_prefixes(data_file(f"programs/{name}").read_bytes(), saved, 15)) > 2


def test_vasp_gives_the_free_energy_of_its_converged_steps():
    with pytest.warns(AFFWarning, match="lost 2 frames because the SCF did not converge"):
        (atoms,) = read_frames(data_file("programs/vasp/OUTCAR.ch4.unconverged"))
    assert atoms.get_potential_energy() == pytest.approx(-23.94708651, abs=1e-8)


@pytest.mark.parametrize(
    ("route", "lines", "level"),
    [
        ("mp2", " E2 =    -0.1D+00 EUMP2 =    {}", "MP2/6-31g*"),
        ("mp4(sdq)", " E2= -0.1 EUMP2= -1.0\n E4(SDQ)= -0.1D-02    UMP4(SDQ)=  {}", "MP4(SDQ)/6-31g*"),
        (
            "ccsd=full",
            " DE(Corr)= -0.1  E(CORR)= -1.0\n DE(Corr)= -0.1  E(CORR)= {}  Delta=0",
            "no frozen core",
        ),
        ("b2plyp", " E2(B2PLYP) = -0.1D+00 E(B2PLYP) = {}", "B2PLYP/6-31g*"),
        ("b2plyp td=(nstates=4, root=2)", " Total Energy, E(TD-HF/TD-DFT) =  {}", "TD state 2"),
        ("b2plyp counterpoise=2", " Counterpoise corrected energy = {}", "counterpoise"),
    ],
)
def test_gaussian_gives_the_energy_asked_for_and_never_the_scf_one(route, lines, level, saved):
    start = gaussian_geometry(FIRST) + gaussian_scf(SECOND, "RB2PLYP" if "b2" in route else "RHF")
    energy, end = lines.format(hartree(FIRST)) + "\n", gaussian_forces(FIRST) + GAUSSIAN_END
    frames = read_frames(saved(gaussian_head(f"# {route} force") + start + energy + end))
    assert_same(frames, [FIRST])
    assert level in frames[0].info["theory"]
    assert_energies_alone(
        read_frames(saved(gaussian_head(f"# {route}") + start + energy + GAUSSIAN_END)), [FIRST]
    )
    with pytest.raises(AFFError, match="energy is not printed"):
        read_frames(saved(gaussian_head(f"# {route} force") + start + end))


def test_gaussian_s_triples_give_an_energy_but_no_forces_from_differences(saved):
    step = gaussian_geometry(FIRST) + gaussian_scf(SECOND, "RHF") + f" CCSD(T)= {hartree(FIRST)}\n"
    step += " CCSD(T)=-75.0177603\\RMSD=1.0e-09\n"  # a line of the archive
    assert_energies_alone(
        read_frames(saved(gaussian_head("# CCSD(T)/6-31G(d)") + step + GAUSSIAN_END)), [FIRST]
    )
    with pytest.raises(AFFError, match="finite differences"):
        read_frames(saved(gaussian_head("# ccsd(t) force") + step + gaussian_forces(FIRST) + GAUSSIAN_END))


@pytest.mark.parametrize(
    ("head", "step", "end", "asking_for_forces"),
    [
        (
            gaussian_head("# b3lyp scan"),
            lambda a: gaussian_geometry(a) + gaussian_scf(a),
            GAUSSIAN_END,
            "force",
        ),
        (orca_head("! DLPNO-CCSD(T) SP"), orca_energy, ORCA_END, "EnGrad"),
    ],
    ids=["Gaussian", "ORCA"],
)
def test_scans_give_energies_but_a_force_job_never_does(head, step, end, asking_for_forces, saved):
    steps = "".join(map(step, FRAMES))
    assert_energies_alone(read_frames(saved(head + steps + end)), FRAMES)
    with pytest.warns(AFFWarning, match="cut off"):
        assert_energies_alone(read_frames(saved(head + steps)), FRAMES[:2])
    head = head.replace("scan", asking_for_forces).replace("SP", asking_for_forces)
    for ending, cause in ((end, "no energy with a nuclear gradient"), ("", "cut off")):
        with pytest.raises(AFFError, match=cause):
            read_frames(saved(head + steps + ending))


def test_a_large_molecule_s_geometry_is_turned_into_the_axes_of_its_forces(saved):
    frames = []
    for stretch in (1, 1.02):
        atoms = molecule("CH3CH2OH")
        atoms.positions = stretch * (atoms.positions - atoms.positions.mean(axis=0))
        frames.append(labelled(atoms, -stretch, -atoms.positions))
    steps = ""
    for angle, atoms in zip((40, 130), frames, strict=True):
        turned = atoms.copy()
        turned.rotate(angle, (1, 2, 3))
        steps += gaussian_geometry(turned, "Standard") + gaussian_scf(atoms) + gaussian_forces(atoms)
    echo = rows(" {s}{v}", frames[0], frames[0].positions)
    assert_same(read_frames(saved(gaussian_head("# opt", echo=echo) + steps + GAUSSIAN_END)), frames)
    with pytest.raises(AFFError, match="axes of its forces.*PrintInputOrient"):
        read_frames(saved(gaussian_head("# opt") + steps + GAUSSIAN_END))


UNCONVERGED = " >>>>>>>>>> Convergence criterion not met.\n SCF Done"
GHOST = "CARTESIAN COORDINATES (A.U.)\n" + "  0 H  0.0000  0  1.008  0.0  0.0  0.0\n" * 3 + "FINAL"


@pytest.mark.parametrize(
    ("layout", "step", "cause"),
    [
        (gaussian, gaussian_step(SECOND).replace(" SCF Done", UNCONVERGED), "did not converge"),
        (gaussian, gaussian_step(SECOND).replace(" SCF Done", gaussian_scf(THIRD) + " SCF Done"), "several"),
        (gaussian, gaussian_scf(SECOND) + gaussian_forces(SECOND), "no geometry"),
        (gaussian, gaussian_geometry(SECOND) + gaussian_forces(SECOND), "energy is not printed"),
        (gaussian, gaussian_step(SECOND).replace("8           0", "8        1000"), "ghost"),
        (
            orca,
            orca_step(SECOND).replace("FINAL", "* SCF NOT CONVERGED AFTER 9 *\nFINAL"),
            "did not converge",
        ),
        (orca, orca_step(SECOND).replace("FINAL", GHOST), "ghost"),
        (orca, orca_step(labelled(SECOND, np.nan, SECOND.get_forces())), "NaN"),
    ],
    ids=lambda value: value[-16:] if isinstance(value, str) else None,
)
def test_a_bad_step_costs_one_frame_and_is_counted(layout, step, cause, saved):
    good = gaussian_step(SECOND) if layout is gaussian else orca_step(SECOND)
    with pytest.warns(AFFWarning, match=f"gave 2 frames.*lost 1 frame.*{cause}"):
        assert_same(read_frames(saved(layout(FRAMES).replace(good, step))), [FIRST, THIRD])


PCM = " Model   : PCM.\n Atomic radii  : SMD-Coulomb.\n Solvent   : Water, Eps=  78.355300\n SCF Done"
LONG_ROUTE = "#p b3lyp/6-31g(d) opt=(maxcycles=200) pop=full nosymm EmpiricalDispersion=GD3BJ"


@pytest.mark.parametrize(
    ("other", "level"),
    [
        (gaussian([THIRD], method="RM062X"), "Gaussian M062X/6-31g*"),
        (gaussian([THIRD], LONG_ROUTE), "Gaussian B3LYP/6-31g*, dispersion gd3bj"),
        (
            gaussian([THIRD]).replace(" SCF Done", PCM),
            "Gaussian B3LYP/6-31g*, SMD (water, dielectric 78.3553)",
        ),
        (gaussian([THIRD], state=(1, 2), method="UB3LYP"), "Gaussian B3LYP/6-31g*, charge 1, multiplicity 2"),
        (orca([THIRD], "!B3LYP 6-31G(d) TightSCF Opt\n%pal nprocs 4 end"), "ORCA B3LYP/6-31g*"),
        (
            orca([THIRD], "! D4 PBE CPCM(water) opt\n*xyz 0 3"),
            "ORCA PBE D4, charge 0, multiplicity 3, CPCM(WATER)",
        ),
        (orca([THIRD], "! PBE opt\n%tddft nroots 5\n iroot 2 end"), "ORCA PBE, tddft (state 2)"),
    ],
    ids=lambda value: value[-20:].strip(),
)
def test_levels_are_named_and_kept_apart(other, level, saved):
    paths = [saved(gaussian(FRAMES[:2]), "a.log"), saved(other, "b.log")]
    with pytest.raises(AFFError, match="different levels of theory|differ in charge or spin"):
        build_dataset(paths)
    assert_same(read_frames(paths, theory=level), [THIRD])
    assert read_frames(paths[1])[0].info["theory"] == level


def test_gaussian_s_frequency_step_inherits_the_level_of_its_optimisation(saved):
    route = " Link1:  Proceeding to internal job step number  2.\n #N Geom=AllCheck GenChk Freq\n ---\n"
    second = route + " Charge =  0 Multiplicity = 1\n" + gaussian_step(THIRD) + GAUSSIAN_END
    path = saved(gaussian(FRAMES[:2], LONG_ROUTE) + second)
    assert_same(read_frames(path), FRAMES)
    assert_same(read_frames(path, job=2), [THIRD])


def test_a_single_point_after_an_optimisation_is_read_only_if_chosen(saved):
    head = orca_head("! PBE def2-SVP Opt\n* xyz 0 1\n$new_job\n! CCSD(T) cc-pVTZ")
    first, second = (f"$$$$$$$$  JOB NUMBER  {number} $$$$$$$$\n" for number in (1, 2))
    path = saved(head + first + orca_step(FIRST) + second + orca_energy(SECOND) + ORCA_END)
    with pytest.warns(
        AFFWarning, match=r"job 2, with energies alone at ORCA CCSD\(T\)/cc-pvtz, was left out"
    ):
        assert_same(read_frames(path), [FIRST])
    assert_energies_alone(read_frames(path, job=2) + read_frames(path, theory="ccsd"), [SECOND, SECOND])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (gaussian(FRAMES, "# oniom(b3lyp/6-31g:pm6) opt"), "ONIOM"),
        (gaussian(FRAMES, "# b3lyp field=x+10 opt"), "external field"),
        (gaussian(FRAMES, "# casscf(2,2) opt"), "CASSCF is not read"),
        (orca(FRAMES, "! QM/XTB PBE Opt"), "QM/MM"),
        ("   Psi4: An Open-Source Ab Initio Electronic Structure Package\n", "output of Psi4.*extxyz"),
        ("BEGIN_CFG\n Size\n 6\n", "MTP.*no elements"),
        (" begin\ncomment water\nlattice 1 0 0\n", "n2p2.*no units"),
        ("      |      x T B      |\n", "output of xtb.*--grad"),
        ("Some other program, version 1\n", "not in a format that can be recognised"),
    ],
    ids=lambda value: value[-16:].strip(),
)
def test_what_cannot_be_read_is_refused_by_name(text, cause, saved):
    with pytest.raises(AFFError, match=cause):
        read_frames(saved(text, "job.log"))


def test_a_folder_or_pattern_gives_each_job_once_and_survives_a_crashed_one(saved, tmp_path):
    for number, atoms in zip((1, 2, 10), FRAMES, strict=True):
        saved(orca([atoms]), f"job{number}.out")
        saved(text_of.engrad([atoms]), f"job{number}.engrad")
        saved(f"3\n\n{rows('{s}{v}', atoms, atoms.positions)}", f"job{number}_trj.xyz")
    saved(orca_head("! PBE Opt") + "ORCA finished by error termination in SCF\n", "job3.out")
    for paths in (tmp_path, tmp_path / "job*"):
        with pytest.warns(AFFWarning, match="Skipped 1 file.*job3.out.*error termination in SCF"):
            assert_same(read_frames(paths), FRAMES)
    assert_same(read_frames(tmp_path / "*.engrad"), FRAMES)


@pytest.mark.parametrize(
    ("layout", "error"),
    [(gaussian, " Error termination via Lnk1e\n"), (orca, "ORCA finished with error return\n")],
)
def test_the_queue_takes_an_output_waits_for_a_running_job_and_gives_up_a_failed_one(layout, error, saved):
    sent, text = Atoms(FIRST.numbers, FIRST.positions), layout([FIRST])
    path = saved(text, "call.log")
    np.testing.assert_allclose(collect(sent, path.with_suffix("")).forces, FIRST.get_forces(), atol=1e-5)
    running = text[: text.index(hartree(FIRST))] + "\n"
    assert not has_ended(saved(running, "call.log"))
    assert isinstance(collect(sent, path.with_suffix("")), Waiting)
    saved(running + error, "call.log")
    with pytest.raises(AFFError, match="stopped with the error"):
        collect(sent, path.with_suffix(""))


@pytest.mark.parametrize(
    ("title", "per_length"),
    [
        (" i = {step}, time = 0.5, E = {energy}", 1),
        ("# ORCA AIMD {holds} Step {step}, t=0.50 fs, E_Pot={energy} Hartree, Unit is {unit}", units.Bohr),
    ],
    ids=["CP2K", "ORCA"],
)
def test_files_of_positions_and_forces_are_paired_by_step(title, per_length, saved, tmp_path):
    def save(name, holds, unit, values, frames):
        blocks = (
            f"3\n{title.format(step=step, energy=hartree(a), holds=holds, unit=unit)}\n"
            f"{rows('{s}{v}', a, values(a))}"
            for step, a in enumerate(frames)
        )
        return saved("".join(blocks), name)

    positions = save("run-pos-1.xyz", "Position", "Angstrom", lambda atoms: atoms.positions, FRAMES)
    with pytest.warns(AFFWarning, match="no file of forces"):
        assert_energies_alone(read_frames(positions), FRAMES)
    forces = save(
        "run-frc-1.xyz", "Force", "Hartree/Angstrom", lambda a: -gradient(a) / per_length, FRAMES[:2]
    )
    for paths in (positions, forces, tmp_path):
        with pytest.warns(AFFWarning, match="1 more have no forces"):
            assert_same(read_frames(paths), FRAMES[:2])
    positions.unlink()
    with pytest.raises(AFFError, match="holds the force of each atom.*no positions"):
        read_frames(forces)


def test_a_lammps_dump_is_read_in_the_units_that_it_or_the_user_states(saved):
    kcal = units.kcal / units.mol
    dump = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n3\nITEM: BOX BOUNDS ff ff ff\n" + "0 20\n" * 3
    dump += "ITEM: ATOMS id element x y z fx fy fz\n"
    dump += rows("{n} {s}{v}", FIRST, FIRST.positions, FIRST.get_forces() / kcal)
    for text, options in ((dump, {"energy_unit": "kcal/mol"}), (f"ITEM: UNITS\nreal\n{dump}", {})):
        with pytest.warns(AFFWarning, match="not checked on a real file"):
            (atoms,) = read_frames(saved(text, "md.dump"), **options)
        np.testing.assert_allclose(atoms.get_forces(), FIRST.get_forces(), atol=1e-8)
    with warnings.catch_warnings(record=True, action="always") as caught:
        read_frames(saved(dump, "md.dump"))
    assert "states no unit, so it was read in eV" in str(caught[0].message)
    types = dump.replace("element", "type").replace(" O ", " 1 ").replace(" H ", " 2 ")
    with pytest.raises(AFFError, match="types but no elements"):
        read_frames(saved(types, "md.dump"))


def test_a_single_point_of_gamess_is_left_to_ase_with_a_warning(saved):
    text = (
        " *  GAMESS VERSION = 30 SEP 2018  *\n ATOM      ATOMIC                      COORDINATES (BOHR)\n"
        "           CHARGE         X                   Y                   Z\n"
        " H  1.0  0.0  0.0  0.0\n H  1.0  0.0  0.0  1.4\n\n TOTAL ENERGY =  -1.1\n"
        " EXECUTION OF GAMESS TERMINATED NORMALLY\n"
    )
    with pytest.warns(AFFWarning, match="read by ASE as gamess-us-out"):
        (frame,) = read_frames(saved(text))
    assert frame.get_distance(0, 1) == pytest.approx(0.7408, abs=1e-4)
    assert frame.get_potential_energy() == pytest.approx(-29.93, abs=0.01)
