"""What an ORCA job was asked to do, from the input that its output repeats."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

from ase_aff.readers.programs.settings import BASIS, basis_name, shortened, unknown_among
from ase_aff.readers.programs.steps import EMBEDDED, IN_A_FIELD, Job

UNKNOWN_LEVEL = "its own input is not printed, so its level of theory is unknown. Give its .engrad file"
_PUNCTUATION = str.maketrans('=";', "   ")
_WITH_GRADIENTS = re.compile(
    r"\w*opt(ts|h)?|l-opth?|(en|num)grad|(energy)?grad(ient)?|md|irc|scan(ts)?|.*neb.*|goat.*"
)
# Keywords that change how a job runs or what it prints, or else only the noise. Any other names the level.
_INCIDENTAL = re.compile(
    r"sp|energy|(num|an)?freq|nmr|[ru](hf|ks)|dft|scf(conv\d+)?|\w*conv|\w*grid\w*|nofinal\w*"
    r"|(sloppy|loose|normal|medium|strong|(very)?tight|extreme|(no)?so)scf"
    r"|pal\d+|\w*print\w*|(no)?(use)?sym\w*|(no)?(moread|autostart|k?diis|damp|l?shift|trah|pop|direct)"
    r"|(no|split-)?ri(-?j|-?jk|jcosx|jonx|jdx)?|(no)?cosx|autoaux|\S+/(j|jk|c)|keep\w*|(xyz|pdb)file|chelpg"
    r"|bohrs|angs|un[oc]|nbo|npa|aim|(no)?(mulliken|loewdin|mayer)|hirshfeld|allpop|pmodel|patom|hueckel|hcore"
)
_SOLVENT = re.compile(r"c?pcmc?|smd|cosmo|alpb|ddcosmo|cpcmx")
_INCIDENTAL_BLOCKS = re.compile(
    r"pal|maxcore|base|moinp|output|geom|freq|md|elprop|eprnmr|plots|coords|paras|irc|neb|nbo|loc|chelpg"
    r"|id|compound|goat|sym|shark"
)
# Of these blocks, such settings have words of their own in the level.
_SURFACE_SETTINGS = {
    "scf": r"hftyp ro\S+|(?:brokensym|flipspin|finalms|smeartemp) \S+",
    "tddft": r"(?:irootmult|tda|sf|dcorr) \S+",
}
# Their other rows, as "key value", that are known to be harmless.
_HARMLESS_IN_BLOCK = re.compile(
    r"(max\w+|\w*conv\w*|\w*tol\w*|s?thresh|start|tcut|cnv\w+|\w*diis\w*|\w*soscf\w*|\w*trah\w*|damp\w*|fac|bfac|l?shift\w*"
    r"|erroff|directresetfreq|scfmode|guess\w*|moinp|autostart|keep\w+|print\S*|stab\w+|\w*grid\w*|intacc\w*"
    r"|nroots|iroot|triplets|do(nto|soc|quad|trans)|nto\w+|[et]prescreen|tprint)( .*)?|hftyp [ru](hf|ks)"
)
# What a row of the coordinates may set for one atom, and the biases of an optimisation.
_ON_AN_ATOM = re.compile(r"\b((?:new|add)gto|(?:new|del)ecp|z \d).*")
_BIAS = re.compile(r"\b(?:potentials|ext_potential)\b")
_INCIDENTAL_SETTINGS = re.compile(
    r"\b(maxiter|maxcore|print\w*|runtyp|\w*grid\w*|intacc\w*|aux\w*|density|natorbs) \S+|\bend\b"
)


@dataclass
class OrcaJob(Job):
    settings: dict[str, str] = field(default_factory=dict)  # "method", "basis", "solvent" and each block
    unknown: list[str] = field(default_factory=list)
    inherits: bool = False

    def read_input(self, rows: Iterable[str], before: "OrcaJob | None" = None) -> None:
        """`before` is the job above a `$new_job`, whose settings may last."""
        keywords: list[str] = []
        blocks: dict[str, str] = {}
        block = ""
        for row in (" ".join(row.partition("#")[0].translate(_PUNCTUATION).split()) for row in rows):
            if row.startswith("!"):
                keywords += row[1:].split()
            elif found := re.match(r"% ?(\w+)(.*)", row):
                block = "tddft" if found[1] == "cis" else found[1]
                blocks[block] = blocks.get(block, "") + found[2]
            elif row.startswith("*"):
                block = ""
                if found := re.match(r"\* ?[a-z]+ (-?\d+) (\d+)", row):
                    self.charge_and_spin = int(found[1]), int(found[2])
            elif block:
                blocks[block] += f" {row}"
            if block in ("", "coords") and (found := _ON_AN_ATOM.search(row)):
                self.unknown.append(
                    f"{shortened(found[0].removesuffix(' end'))} on {row.split()[0].capitalize()}"
                )
        run = keywords + re.findall(r"runtyp (\S+)", blocks.get("method", ""))
        self.energies_only = not any(map(_WITH_GRADIENTS.fullmatch, run))
        if "qmmm" in blocks or any(re.match(r"qm/|.*qmmm", word) for word in keywords):
            self.obstacle = EMBEDDED
        elif "pointcharges" in blocks or "efield" in blocks.get("scf", ""):
            self.obstacle = IN_A_FIELD
        elif "extopt" in keywords:
            self.obstacle = "its energy comes from another program"
        elif "compound" in blocks:  # each of its steps has to print an input of its own
            self.obstacle = UNKNOWN_LEVEL
        self._read_keywords(keywords)
        for name, text in blocks.items():
            self._read_block(name, text)
        if before is not None:
            self.inherits = bool(before.settings.keys() - self.settings.keys())
            self.settings = before.settings | self.settings
            self.unknown += before.unknown
            self.obstacle = self.obstacle or before.obstacle

    def _read_keywords(self, keywords: list[str]) -> None:
        kinds: dict[str, list[str]] = {}
        for word in sorted(set(keywords), key=lambda word: (word.startswith(("d3", "d4")), word)):
            if not (_INCIDENTAL.fullmatch(word) or _WITH_GRADIENTS.fullmatch(word)):
                kind = "basis" if BASIS.match(word) else "solvent" if _SOLVENT.match(word) else "method"
                kinds.setdefault(kind, []).append(basis_name(word) if kind == "basis" else word.upper())
        self.settings = {kind: " ".join(words) for kind, words in kinds.items()}

    def _read_block(self, name: str, text: str) -> None:
        if _INCIDENTAL_BLOCKS.fullmatch(name):
            self.unknown += [f"{name} {bias}" for bias in _BIAS.findall(text)]
            return
        if name in _SURFACE_SETTINGS:
            # "shift shift 0.1 erroff 0 end" and the like open a block within the block.
            others = re.sub(
                rf"{_SURFACE_SETTINGS[name]}|\bend\b|\[.*?\]|\b(shift|damp|diis|soscf|trah) (?=[a-z])",
                " ",
                text,
            )
            pairs = re.findall(r"[a-z]\S*(?: \S+)?(?: [-.,\d]\S*)*", " ".join(others.split()))
            self.unknown += [f"{name} {pair}" for pair in unknown_among(pairs, _HARMLESS_IN_BLOCK)]
            kept = sorted(re.findall(_SURFACE_SETTINGS[name], text))
            if name == "tddft":  # which makes the final energy that of one state
                kept.insert(0, "state " + (re.findall(r"iroot (\S+)", text) or ["1"])[-1])
            text = " ".join(kept)
        if text := " ".join(_INCIDENTAL_SETTINGS.sub("", text).split()):
            self.settings[f"%{name}"] = shortened(text)

    def level(self) -> list[str]:
        others = dict(sorted(self.settings.items()))
        named_in_a_block = others.keys() & {"%method", "%casscf", "%mdci"}
        method = others.pop("method", "" if named_in_a_block else "HF")
        parts = [f"{method}/{others.pop('basis', '')}".strip("/") or "job"]
        parts += [text if name == "solvent" else f"{name[1:]} ({text})" for name, text in others.items()]
        return parts + ["in part from the job before"] * self.inherits

    def details(self) -> list[str]:
        return self.unknown
