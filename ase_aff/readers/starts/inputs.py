"""The geometry, charge and multiplicity in the input of Gaussian, ORCA or Q-Chem, and bare rows of atoms."""

import re
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.units import Bohr

from ase_aff.readers.starts.coordinates import atoms_in, variables_in, without_flags
from ase_aff.readers.starts.sanity import check_molecule
from ase_aff.readers.text import open_text

# The charge and the multiplicity, and perhaps those of fragments or layers.
_STATE = r"[ \t]*([-+]?\d+)[ \t,]+(\d+)(?:[ \t,]+[-+]?\d+[ \t,]+-?\d+)*[ \t,]*$"
_ROW = r"[ \t]*\w\S*(?:[ \t,]+[-+−]?\.?\d[^\s,]*){3,4}[ \t]*$"
_ORCA_BLOCK = r"(?im)^[ \t]*\*[ \t]*(xyz|int|internal|gzmt|pdb)(file)?[ \t]+([-+]?\d+)[ \t]+(\d+)(.*)"
_SECTION = r"(?:[ \t]*\S.*\n)++(?:[ \t]*\n)++"

# The route, and then a title, the state and an atom, unless the geometry is in a checkpoint.
GAUSSIAN = re.compile(
    r"(?im)\A(?:[ \t]*(?:[%!].*)?\n)*+(?=[ \t]*#)"
    rf"(?:(?:{_SECTION}){{1,2}}{_STATE.removesuffix('$')}(?:!.*)?\n(?!{_STATE})|.*geom\S*check)"
)
ORCA = re.compile(rf"{_ORCA_BLOCK}|^[ \t]*%coords\b")
QCHEM = re.compile(r"(?im)^[ \t]*\$molecule[ \t]*(?:!.*)?$")
BARE_ROWS = re.compile(
    rf"(?m)\A\s*(?:{_STATE}\n)?(?=[ \t]*(?:[A-Za-z]|\d+[ \t]+\S*\.)){_ROW}\s*(?:{_ROW}|\Z)"
)


def gaussian_records(text: str, path: Path) -> list[str]:
    """For each geometry, its job's route on one line, and then all from the charge on."""
    records = []
    for job in re.split(r"(?im)^[ \t]*--link1--.*", re.sub(r"(?m)^[ \t]*[%!].*\n|!.*", "", text)):
        route, *sections = re.split(r"\n\s*\n", job.strip())
        starts = [index for index, part in enumerate(sections) if re.match(rf"(?m){_STATE}\n", part)]
        if not re.search(r"(?i)geom\w*\s*[=(]\s*(\([^)]*|\S*)(check|chk)", route):
            records += [
                "\n\n".join([" ".join(route.split()), *sections[start:]])
                for start in starts[: None if "qst" in route.lower() else 1]
            ]
    return records


def parse_gaussian(record: str) -> Atoms:
    route, _, rest = record.partition("\n\n")
    units = " ".join(re.findall(r"\bunits?\s*=?\s*(\([^)]*|\S+)", route.lower()))
    angle_unit = 1.0 if "rad" in units else np.pi / 180
    return _molecule(rest, in_bohr=bool(re.search(r"\b(au|bohrs?)\b", units)), angle_unit=angle_unit)


def qchem_records(text: str, path: Path) -> list[str]:
    jobs = re.split(r"(?m)^[ \t]*@@@.*", re.sub(r"(?is)\$comment\b.*?\$end|![^\n]*", "", text))
    return [job for job in jobs if QCHEM.search(job) and not re.search(r"(?i)\$molecule\s+read\b", job)]


def parse_qchem(record: str) -> Atoms:
    section, end, _ = QCHEM.split(record)[1].lower().partition("$end")
    if not end:
        raise ValueError("its $molecule has no $end, and may be cut off")
    whole = re.sub(rf"(?m)^[ \t]*--.*\n(?:{_STATE}\n)?", "", section)  # each fragment has a state of its own
    return _molecule(whole, in_bohr=bool(re.search(r"(?im)^\s*input_bohr[\s=]+(true|1)\b", record)))


def orca_records(text: str, path: Path) -> list[str]:
    """The jobs, with the rows of any xyz file that they name written in."""

    def written_in(block: re.Match) -> str:
        if not block[2] or not (name := block[5].strip(' \t*"')):
            return block[0]
        if block[1].lower() != "xyz" or not (path.parent / name).is_file():
            return block[0]
        with open_text(path.parent / name) as stream:
            count, _, *rows = stream.read(1 << 20).lstrip().split("\n") + [""]
        rows = [row for row in rows if row.strip()]
        is_one_frame = count.strip() == str(len(rows))
        return "\n".join([f"* xyz {block[3]} {block[4]} {name}", *rows, "*"]) if is_one_frame else block[0]

    first, *later = re.split(r"(?i)\$new_job", re.sub(r"#[^#\n]*#?", "", text))
    jobs = [re.sub(_ORCA_BLOCK, written_in, job) for job in (first, *later)]
    # A later job that names a file which is not there starts from the result of an earlier one.
    return jobs[:1] + [job for job in jobs[1:] if (block := re.search(_ORCA_BLOCK, job)) and not block[2]]


def parse_orca(record: str) -> Atoms:
    block = re.search(_ORCA_BLOCK, record)
    if block is None:
        raise ValueError("its geometry is not between `* xyz CHARGE MULTIPLICITY` and `*`")
    if block[2]:
        raise ValueError(f"it names {block[5].strip()!r}, which is not an xyz file of one frame beside it")
    table, end, _ = record[block.end() :].partition("*")
    if not end:
        raise ValueError("its geometry has no closing *, and may be cut off")
    table = re.sub(r"(?is)\b(new|add)\w*(gto|ecp)\b.*?\bend\b|\$", "", table)
    rows = [row.split() for row in re.sub(r"[ \t]*=[ \t]*", "=", table).splitlines() if row.strip()]
    if block[1].lower().startswith("int"):  # three atoms and then three values, with zeros for those unused
        rows = [
            [row[0], *(word for k in range(min(place, 3)) for word in (row[1 + k], row[4 + k])), *row[7:]]
            for place, row in enumerate(rows)
        ]
    in_bohr = bool(re.search(r"(?im)^\s*!.*\bbohrs\b", record))
    if in_bohr and block[5].strip():
        raise ValueError(f"it asks for bohrs, and the unit of {block[5].strip()} is unclear")
    return _molecule("\n".join([f"{block[3]} {block[4]}", *map(" ".join, rows)]), in_bohr=in_bohr)


def bare_records(text: str, path: Path) -> list[str]:
    return [text.strip()]


def parse_bare(record: str) -> Atoms:
    has_state = re.match(rf"(?m){_STATE}", record)
    rows = record.split("\n")[bool(has_state) :]
    if odd := [row for row in rows if not re.match(_ROW, row)]:
        raise ValueError(
            f"with no count of atoms on top, every line must be an element with x, y and z, and "
            f"{odd[0].strip()[:40]!r} is not. Put the count and a title above each frame"
        )
    table = without_flags([row.replace(",", " ").split() for row in rows])
    if len(set(map(len, table))) > 1:
        raise ValueError("some of its rows have a fourth number, and others have not")
    rows = [" ".join(row[:4]) for row in table]
    if has_state:
        return _molecule("\n".join([has_state[0], *rows]), in_bohr=False)
    check_molecule(atoms := atoms_in(rows, {}), is_xyz=True)
    return atoms


def _molecule(text: str, *, in_bohr: bool, angle_unit: float = np.pi / 180) -> Atoms:
    """From a line with the charge and multiplicity, the rows, and after a gap any variables."""
    first, _, rest = text.strip().partition("\n")
    if not (state := re.match(_STATE, first)):
        raise ValueError(f"{first[:40]!r} should be the charge and the multiplicity")
    rest = re.sub(r"[ \t]*=[ \t]*", "=", rest.strip())
    table, *below = re.split(r"(?im)^(?=[ \t]*(?:$|variables:?|constants:?|\w+=))", rest, maxsplit=1)
    atoms = atoms_in(table.splitlines(), variables_in("".join(below).splitlines()), angle_unit)
    atoms.positions *= Bohr if in_bohr else 1.0
    atoms.info.update(charge=int(state[1]), multiplicity=int(state[2]))
    return atoms
