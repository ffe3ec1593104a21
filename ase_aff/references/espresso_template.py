"""A user's input for pw.x, of which we replace the structure, the k-points and the kind of calculation."""

import math
import re
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.io.espresso import label_to_symbol

from ase_aff.errors import AFFError
from ase_aff.files import PathLike
from ase_aff.geometry.cells import filled_axes
from ase_aff.geometry.electrons import ElectronicState
from ase_aff.readers.starts.crystals import parse_espresso
from ase_aff.readers.text import number
from ase_aff.references.base import require_box, wants_forces
from ase_aff.references.kpoints import MESH, give_meshes, mesh_of, set_mesh
from ase_aff.references.programs import read_template

SIGNATURE = re.compile(r"(?im)^\s*&system\b")

_QUOTED = r"""'[^'\n]*'|"[^"\n]*\""""
_COMMENT = re.compile(rf"({_QUOTED})|[!#].*")
_NAMELIST = re.compile(rf"""&(\w+)((?:{_QUOTED}|[^'"/&])*)/""")
_NAME = r"[a-zA-Z]\w*\s*(?:\([^)]*\))?\s*="
_SETTING = re.compile(rf"({_NAME})((?:{_QUOTED}|(?!(?<![\w.]){_NAME}).)*)", re.DOTALL)
_CARD = re.compile(
    r"(?im)^[ \t]*(atomic_(?:species|positions|velocities|forces)|(?:additional_)?k_points|cell_parameters"
    r"|constraints|occupations|solvents|hubbard|total_charge)(?![a-z])"
)
_DROPPED_CARDS = ("atomic_positions", "atomic_velocities", "atomic_forces", "cell_parameters", "constraints")
# What describes the template's own structure or files. The namelists of moving atoms go as a whole.
_DROPPED = {"celldm", "a", "b", "c", "cosab", "cosac", "cosbc", "space_group", "nstep", "wfcdir", "lockdir"}
_DROPPED |= {"startingwfc", "startingpot", "restart_mode"}
_FOR_ONE_SIZE = ("tot_magnetization", "nr1", "nr2", "nr3", "nr1s", "nr2s", "nr3s")
# Settings that change how a job runs, but not its energy surface. So do all of &electrons.
_INCIDENTAL = {"calculation", "title", "verbosity", "prefix", "outdir", "pseudo_dir", "disk_io", "tstress"}
_INCIDENTAL |= {"tprnfor", "max_seconds", "iprint", "dt", "etot_conv_thr", "forc_conv_thr", "wf_collect"}
_INCIDENTAL |= {"ibrav", "nat", "nbnd"}


class EspressoTemplate:
    """Attributes: `potentials`, each species' file; and `pseudo_dir`, as the template has it, or ""."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        text = _COMMENT.sub(lambda found: found[1] or "", read_template(path))
        self._namelists = {name.lower(): _settings(body) for name, body in _NAMELIST.findall(text)}
        _, *parts = _CARD.split(_NAMELIST.sub("", text))
        self._cards = {
            name.lower(): body.rstrip() for name, body in zip(parts[::2], parts[1::2], strict=True)
        }
        self._system = self._namelists.get("system", {})
        rows = [line.split() for line in self._cards.get("atomic_species", "").splitlines() if line.strip()]
        try:
            self._elements = {label: label_to_symbol(label) for label, _, _ in rows}
            self._size, charge = (
                round(number(self._system.get(name, "0")), 6) for name in ("nat", "tot_charge")
            )
        except (KeyError, ValueError):
            self._elements = {}
        if not (self._elements and "ecutwfc" in self._system):
            raise AFFError(
                f"The template {path} is no whole input for pw.x. It needs a &system namelist with ecutwfc "
                "that ends in /, and ATOMIC_SPECIES with each element, its mass and its pseudopotential."
            )
        if charge:
            raise AFFError(f"The template {path} sets tot_charge, and a periodic system must be neutral.")
        self.potentials = [name for _, _, name in rows]
        self.pseudo_dir = self._namelists.get("control", {}).get("pseudo_dir", "").strip("'\"")
        self._mesh, self._shifts = self._kpoints()
        self._structure = self._own_structure(text)

    def state(self, atoms: Atoms, origin: str = "the geometry") -> ElectronicState:
        return ElectronicState()

    def admit(self, atoms: Atoms, origin: str) -> None:
        if not atoms.pbc.any():
            raise AFFError(
                f"Quantum ESPRESSO needs a periodic cell, and {origin} has none. Put a molecule in a box, as "
                "with atoms.center(vacuum=6) and atoms.pbc = True."
            )
        require_box(atoms, origin, "Quantum ESPRESSO")
        self._species_of(atoms, origin)
        fixed = [name for name in _FOR_ONE_SIZE if re.search(r"[1-9]", self._system.get(name, ""))]
        if fixed and self._size not in (0, len(atoms)):
            raise AFFError(
                f"The template {self.path} sets {fixed[0]} for {self._size:g} atoms, and {origin} has "
                f"{len(atoms)}. Take that out of the template."
            )

    def prepare(self, frames: list[Atoms], labelled: list[Atoms]) -> None:
        """Give each frame its k-points. With no structure in the template, its mesh is the first cell's."""
        earlier = [one for one in (self._structure, *labelled) if one is not None and MESH in one.info]
        if not any(filled_axes(one).any() for one in earlier):  # molecules in boxes say nothing of a spacing
            first = max(frames, key=lambda one: filled_axes(one).any()).copy()
            earlier.append(set_mesh(first, np.where(filled_axes(first), self._mesh, 1)))
        give_meshes(frames, earlier)

    def describe(self, atoms: Atoms) -> str:
        settings = self._kept("control") | self._kept("system")
        parts = [f"{name} {_plain(settings[name])}" for name in sorted(settings.keys() - _INCIDENTAL)]
        parts += [f"{label} {name}" for label, name in zip(self._elements, self.potentials, strict=True)]
        parts += [" ".join(f"{name}{body}".lower().split()) for name, body in self._other_cards().items()]
        cell = "the first cell"
        if self._structure is not None:
            cell = "a cell of {:.2f}, {:.2f} and {:.2f} Å".format(*self._structure.cell.lengths())
        mesh = "x".join(map(str, self._mesh)) + (f" shifted by {self._shifts}" if any(self._shifts) else "")
        return f"Quantum ESPRESSO {', '.join(parts)}; k-points as dense as {mesh} in {cell}"

    def input_for(self, atoms: Atoms, pseudo_dir: Path | None = None) -> str:
        if MESH not in atoms.info:
            self.prepare([atoms := atoms.copy()], [])
        wanted = ".true." if wants_forces(atoms) else ".false."
        control = {"disk_io": "'none'"} | self._kept("control") | {"calculation": "'scf'", "outdir": "'.'"}
        # The jobs of a queue share a folder.
        control |= {"prefix": f"'job{atoms.info.get('call', '')}'", "tprnfor": wanted, "tstress": wanted}
        if pseudo_dir is not None:
            control["pseudo_dir"] = "'{}'".format(str(pseudo_dir).replace("'", "''"))
        # A perfect crystal's symmetry would complete a mesh that lacks it, and a rattled one's would not.
        system = {"nosym": ".true."} | self._kept("system")
        system |= {"ibrav": "0", "nat": str(len(atoms)), "ntyp": str(len(self._elements))}
        if "nbnd" in system and self._size:
            system["nbnd"] = str(math.ceil(number(system["nbnd"]) * len(atoms) / self._size))
        lines = []
        for name, settings in {
            "control": control,
            "system": system,
            "electrons": self._kept("electrons"),
        }.items():
            lines += [f"&{name}", *(f"  {key} = {value}" for key, value in settings.items()), "/"]
        lines += ["ATOMIC_SPECIES" + self._cards["atomic_species"], "CELL_PARAMETERS angstrom"]
        lines += [_row(vector) for vector in atoms.cell.array]
        lines.append("ATOMIC_POSITIONS angstrom")
        for label, position in zip(self._species_of(atoms, "the geometry"), atoms.positions, strict=True):
            lines.append(f"{label:3} {_row(position)}")
        mesh, shifts = mesh_of(atoms), self._shifts * filled_axes(atoms)
        if mesh.max() == 1 and "automatic" not in self._cards.get("k_points", "").lower():
            lines.append("K_POINTS gamma")
        else:
            lines += ["K_POINTS automatic", " ".join(map(str, [*mesh, *shifts]))]
        return "\n".join([*lines, *(name.upper() + body for name, body in self._other_cards().items()), ""])

    def _kept(self, namelist: str) -> dict[str, str]:
        settings = self._namelists.get(namelist, {})
        return {name: value for name, value in settings.items() if name.partition("(")[0] not in _DROPPED}

    def _other_cards(self) -> dict[str, str]:
        ours = ("atomic_species", "k_points", *_DROPPED_CARDS)
        return {name: body for name, body in self._cards.items() if name not in ours}

    def _kpoints(self) -> tuple[list[int], list[int]]:
        words = re.findall(r"\w+", self._cards.get("k_points", "gamma").lower())
        if words[:1] == ["gamma"]:
            return [1, 1, 1], [0, 0, 0]
        if not re.fullmatch(r"automatic( [1-9]\d*){3}( [01]){3}", " ".join(words)):
            raise AFFError(
                f"The K_POINTS of the template {self.path} must be gamma, or automatic with six numbers such "
                "as 4 4 4 0 0 0, since other cells need other points."
            )
        return list(map(int, words[1:4])), list(map(int, words[4:]))

    def _own_structure(self, text: str) -> Atoms | None:
        if "atomic_positions" not in self._cards:
            return None
        # As ASE's reader needs them: one setting to a line.
        system = "".join(f"{name} = {value}\n" for name, value in self._system.items())
        try:
            structure = parse_espresso(f"&system\n{system}/\n{_NAMELIST.sub('', text)}")
        except (AFFError, KeyError, ValueError) as error:
            raise AFFError(
                f"Cannot read the structure in the template {self.path}, for which its k-points are meant: "
                f"{error}. Correct it; or leave out ATOMIC_POSITIONS, and give the first cell's k-points."
            ) from error
        return set_mesh(structure, self._mesh)

    def _species_of(self, atoms: Atoms, origin: str) -> list[str]:
        """Each atom's label. Of an element's several species, it has the one that starts with its sign."""
        species: dict[tuple[str, int | None], list[str]] = {}
        for index, (label, element) in enumerate(self._elements.items(), 1):
            sign = int(np.sign(number(self._system.get(f"starting_magnetization({index})", "0"))))
            species.setdefault((element, sign), []).append(label)
            species.setdefault((element, None), []).append(label)
        moments = atoms.get_initial_magnetic_moments()
        signs = np.sign(moments if moments.ndim == 1 else moments[:, 2]).astype(int)
        is_polarised = self._system.get("nspin") == "2"
        labels: list[str] = []
        for atomic_number, sign in zip(atoms.numbers, signs.tolist(), strict=True):
            if (element := chemical_symbols[atomic_number], None) not in species:
                raise AFFError(
                    f"The template {self.path} has no pseudopotential for {element}, which is in {origin}. "
                    "Add one to its ATOMIC_SPECIES."
                )
            found = species[element, None]
            if len(found) > 1 or is_polarised and sign and -sign in signs[atoms.numbers == atomic_number]:
                found = species.get((element, sign), [])
            if len(found) != 1:
                raise AFFError(
                    f"No one species of the template {self.path} suits atom {len(labels)} of {origin}, which "
                    f"is {element} with an initial moment of {moments[len(labels)]}. An element needs one "
                    "species, or one for each sign of its moments, with such a starting_magnetization."
                )
            labels.append(found[0])
        return labels


def _settings(body: str) -> dict[str, str]:
    return {
        re.sub(r"[\s=]", "", name).lower(): value.strip(", \t\r\n") for name, value in _SETTING.findall(body)
    }


def _plain(value: str) -> str:
    """Equal for two spellings of a value, such as 30 and 3.0d1."""
    try:
        return f"{number(value):.10g}"
    except ValueError:
        return value.strip("'\"").lower()


def _row(vector: np.ndarray) -> str:
    return " ".join(f"{value:16.10f}" for value in vector)
