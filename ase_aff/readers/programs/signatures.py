"""Which program wrote a file, and its parser or what to do for want of one."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ase_aff.data.units import CONVERTED
from ase_aff.errors import AFFError
from ase_aff.readers.formats.contents import Contents
from ase_aff.readers.formats.through_ase import read_through_ase
from ase_aff.readers.options import ReadingOptions
from ase_aff.readers.programs.cp2k import CP2KParser
from ase_aff.readers.programs.espresso import EspressoParser
from ase_aff.readers.programs.gamess import GamessParser
from ase_aff.readers.programs.gaussian import GaussianParser
from ase_aff.readers.programs.gradient_files import CheckpointParser, EngradParser, TurbomoleParser
from ase_aff.readers.programs.nwchem import NWChemParser
from ase_aff.readers.programs.orca import OrcaParser
from ase_aff.readers.programs.parser import Parser
from ase_aff.readers.programs.qchem.output import QChemParser
from ase_aff.readers.programs.steps import StepParser
from ase_aff.readers.programs.vasp import OutcarParser, TrainingSetParser, VasprunParser
from ase_aff.readers.text import encoding_of, head_of

_EXTXYZ = "Write its geometries, energies and forces as extxyz"


@dataclass(frozen=True)
class Program:
    name: str
    signature: str  # in lower case, with a space for any white space
    parser: type[Parser] | None = None
    advice: str = f"{_EXTXYZ}, with a parser such as cclib or with its ASE calculator"
    is_log: bool = True  # as against a file that a job leaves beside its log
    ase_format: str = ""  # ASE's reader, for the single points that the parser does not take


_PROGRAMS = [
    Program("Q-Chem", r"welcome to q-chem|standard nuclear orientation \(", QChemParser),
    Program("Gaussian", r"entering gaussian system|entering link 1 =|gaussian \d\d: \S+rev", GaussianParser),
    Program("ORCA", r"\* o r c a \*", OrcaParser),
    Program("NWChem", r"northwest computational chemistry package", NWChemParser, ase_format="nwchem-out"),
    Program("Firefly", r"firefly version|pc gamess version"),
    Program("GAMESS", r"gamess version =", GamessParser, ase_format="gamess-us-out"),
    Program("Gaussian checkpoint", r"number of atoms i \d", CheckpointParser, is_log=False),
    Program(".engrad", r"# the current total energy in eh", EngradParser, is_log=False),
    Program("Turbomole gradient", r"\$grad.* cycle\s*=", TurbomoleParser, is_log=False),
    Program("VASP", r"\A\s*vasp\.\d|vasp\.\d.* executed on", OutcarParser),
    Program("VASP", r"<modeling>", VasprunParser),
    Program("VASP ML_AB", r"the number of configurations -+ \d", TrainingSetParser, is_log=False),
    Program("Quantum ESPRESSO", r"program pwscf v", EspressoParser),
    Program("CP2K", r"cp2k\| version string", CP2KParser),
    Program("MTP (MLIP)", r"begin_cfg size", advice=f"Its .cfg files name no elements. {_EXTXYZ}"),
    Program(
        "n2p2 or RuNNer",
        r"\A\s*(?:#.*\s*)*begin\b.* (?:comment|lattice|atom) ",
        advice=f"Its input.data states no units. {_EXTXYZ}",
    ),
    Program("Psi4", r"psi4: an open-source"),
    Program("xtb", r"\| x t b \|", advice="Run xtb with --grad, and give its gradient or .engrad file"),
    Program("Turbomole", r"turbomole (?:rev\. )?v\d", advice="Give the job's file named gradient"),
    Program(
        "LAMMPS", r"lammps \(\d+ \w+ \d{4}", advice="Give a dump with the columns element x y z fx fy fz"
    ),
    Program("VASP", r"n e de d eps ncg", advice="Give the job's OUTCAR or vasprun.xml"),
    Program("Molpro", r"program system molpro"),
    Program("Molcas", r"this run of molcas|openmolcas is free"),
    Program("Dalton", r"dalton - an electronic structure program"),
    Program("ADF", r"amsterdam (?:density functional|modeling suite)"),
    Program("Jaguar", r"jaguar version \d"),
    Program("MOPAC", r"\*\* mopac\s*v?\d"),
    Program("CFOUR", r"cfour coupled-cluster techniques"),
    Program("TeraChem", r"\* terachem v"),
    Program("GAMESS-UK", r"g a m e s s - u k"),
]
_SIGNATURES = [re.compile(program.signature.replace(" ", r"\s+")) for program in _PROGRAMS]


def program_in(head: str) -> Program | None:
    """The one that is named first, since a program may run another."""
    text, found = head.lower(), None
    end = len(text)
    for program, signature in zip(_PROGRAMS, _SIGNATURES, strict=True):
        if match := signature.search(text, 0, end):
            found, end = program, match.start()
    return found


def has_ended(path: Path) -> bool:
    """Whether this is the log of a program that has stopped, so that waiting will not mend it."""
    try:
        head = head_of(path)
        program = program_in(head.decode(encoding_of(head), errors="replace"))
        return bool(program and program.is_log and program.parser and program.parser(path).has_ended)
    except (OSError, EOFError):  # perhaps still being copied
        return False


def read_output(path: Path, program: Program, index: slice, options: ReadingOptions) -> Contents:
    if program.parser is None:
        raise AFFError(f"{path} is an output of {program.name}, which is not read. {program.advice}.")
    parser, jobs = program.parser(path), options.jobs
    if program.ase_format and isinstance(parser, StepParser) and parser.found_nothing and not jobs:
        with suppress(AFFError):  # then the parser says what it lacks
            contents = read_through_ase(path, index, program.ase_format)
            for atoms in contents.frames.values():
                parser.state_level(atoms)
            return contents
    frames, notes = parser.result(choosing=options.theory is not None)
    if jobs:
        frames, notes = parser.frames, parser.notes
    chosen = [(frame, atoms) for frame, atoms in enumerate(frames) if not jobs or atoms.info["job"] in jobs]
    present = {atoms.info["job"]: atoms.info["theory"] for atoms in frames}
    if missing := sorted(set(jobs) - set(present)):
        choices = "".join(f"\n  job {job}: {theory}" for job, theory in present.items())
        raise AFFError(f"{path} has no frames in job {missing[0]}. Choose among:{choices}")
    return Contents(
        program.name,
        dict(chosen[index]),
        CONVERTED,
        keys_applied=True,
        holds_forces=True,
        has_jobs=True,
        free_energies=parser.has_free_energies,
        notes=notes,
    )
