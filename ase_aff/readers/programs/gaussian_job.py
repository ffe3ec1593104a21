"""What a Gaussian job was asked to do, from its route and from what it prints about itself."""

import re
from dataclasses import dataclass, field

from ase_aff.readers.programs.settings import BASIS, basis_name, unknown_among
from ase_aff.readers.programs.steps import EMBEDDED, IN_A_FIELD, Job

_OPTIONS = r"\((?:[^()]|\([^()]*\))*\)"
_KEYWORD = re.compile(rf"([^\s,/=()]+)(?:\s*=\s*({_OPTIONS}|(?:[^\s,/()]|{_OPTIONS})+)|({_OPTIONS}))?")
_CORRELATED = re.compile(r"(?:ro|r|u)?(mp[2-5]|ccs?d|qcisd|cis?d|bd)(?:-t|-?fc|-?fu\w*|(sdtq|sdq|dq))?")
_DOUBLE_HYBRID = re.compile(r"2(GP)?PLYP|DSD|DH$|PBE02")
_EXCITED = re.compile(r"(?:ro|r|u)?(td|tda|cis|eom|eomccsd|eom-ccsd)")
_SEMIEMPIRICAL = re.compile(r"[ru]?(am1|pm\d\w*|pddg|mndo|mindo3?|[ci]ndo|dftba?|uff|amber|dreiding)")
_HF_OR_BASIS = re.compile(r"(ro|r|u)?hf|def2.*|gen(ecp)?|ch(ec)?kbas\w*|lanl.*|sdd.*")
_WITH_GRADIENTS = ("opt", "fopt", "popt", "force", "freq", "irc", "bomd", "admp")
_OBSTACLES = {
    "oniom": EMBEDDED,
    "field|charge": IN_A_FIELD,
    "external": "its energy comes from another program",
    r"[ru]?(cas(scf|mp2)?|gvb|sac-?ci|zindo)": "the energy of {} is not read. Write the frames as extxyz",
}
# A keyword alone, or with one of its options as "keyword=option". Gaussian lets both be cut short.
_KNOWN = re.compile(
    # Whatever their options: kinds of job, printing, and what the level is worded from.
    r"([fp]?opt\w*|force\w*|freq\w*|irc\w*|bomd|admp|scan|sp|stable|polar|nmr|prop\w*|volume|geom\w*|units?"
    r"|pop\w*|dens\w*|gf\w+|output|punch|(no)?symm?\w*|temp\w*|pressure|scale|(no)?test\w*|archive|name"
    r"|maxdisk|genchk|cphf|trans\w*|(no)?fmm|(no)?sparse|restart|f(orm)?ch(ec)?k|em(p\w*)?|counter\w*"
    r"|pseudo|5d|6d|7f|10f|fc|full|(no)?densityfit|auto|\w*fit)(=.*)?"
    r"|scf|int\w*|guess|scrf|iop|\w+=(dkh|douglas|resc|freeze|fc|window|full).*"
    r"|scf=(no)?((very)?tight|sleazy|conv|maxc|maxn|[xy]?qc|direct|incore|[ce]?diis|n?damp|vshift|fermi|symm"
    r"|intrep|varacc|incfock|restart|save|pass|sp|sd|ssd|dm).*"
    r"|int\w*=(grid|acc2e|\w*fine|coarse|sg1|-?\d+$|(no)?xctest|(no)?basistransform).*"
    r"|guess=(t?check|read|save|mix|harris|huckel|core|indo|always|nosymm|input|cards|fragment).*"
    r"|scrf=(solvent|(ief|c)?pcm|smd|check).*"
    r"|iop=([1367]/.*|2/(9|11|12|15|16|17)=.*|5/(7|13|103)=.*|\d+/33=.*)"
)
_KNOWN_OF_METHODS = re.compile(
    r"t|sdq|dq|sdtq|d|(root|nstates|conver|maxcyc\w*|add)=.*|singlets?|triplets?|50-50|read|restart"
    r"|(semi|full)?direct|incore|(save|read)amp\w*|t1diag|e4t"
)
NO_ANALYTIC_GRADIENT = ("CCSD(T)", "QCISD(T)", "BD(T)", "MP4(SDTQ)", "MP5")


@dataclass
class GaussianJob(Job):
    route: dict[str, list[str]] = field(default_factory=dict)  # each keyword's options
    correlation: str = ""  # the method beyond the SCF, such as CCSD(T)
    excitation: str = ""
    extras: list[str] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)  # of the route's settings
    scf: str = ""  # as printed, such as RB3LYP
    basis: str = ""
    solvent_model: str = ""
    solvent: str = ""

    def read_route(self, text: str, before: "GaussianJob | None" = None) -> None:
        text = re.sub(r"#[pnt]\s|#", " ", text.lower())
        text = re.sub(r"\S+//", "opt ", text)  # the single point of "high//low" gets a route of its own
        for name, value, bracket in _KEYWORD.findall(text):
            listed = re.sub(r"\s*=\s*", "=", value or bracket)
            self.route.setdefault(name, []).extend(re.findall(r"[^\s,()]+", listed))
        # The log prints the method and the basis of a "method/basis" in words of its own.
        model = re.findall(r"([^\s,/=()]+)/([^\s,/=()]+)", re.sub(_OPTIONS, "", text))
        for name, options in self.route.items():
            self.unknown += _unknown_settings(name, options, any(name in pair for pair in model))
            self._read_keyword(name, options)
        self.energies_only = not any(name.startswith(_WITH_GRADIENTS) for name in self.route)
        # The second half of "opt freq" repeats only the method and the basis.
        if before is not None and "genchk" in self.route:
            self.correlation, self.excitation = self.correlation or before.correlation, before.excitation
            self.extras, self.obstacle, self.basis = before.extras, before.obstacle, before.basis
            self.unknown = before.unknown
            self.route["scrf"] = before.route.get("scrf", ["check"])

    def _read_keyword(self, name: str, options: list[str]) -> None:
        for pattern, why in _OBSTACLES.items():
            if re.fullmatch(pattern, name):
                self.obstacle = why.format(name.upper())
        if found := _CORRELATED.fullmatch(name):
            order = found[2] or next((one for one in options if one in ("t", "sdq", "dq")), "")
            order = order or ("t" if name.endswith("-t") else "sdtq" if found[1] == "mp4" else "")
            self.correlation = (found[1] + (f"({order})" if order else "")).upper()
        elif found := _EXCITED.fullmatch(name):
            root = next((one.partition("=")[2] for one in options if one.startswith("root=")), "1")
            spin = next((one for one in options if one.startswith(("triplet", "50-50"))), "")
            kind = "EOM-CCSD" if "eom" in name else found[1].upper() + "(D)" * ("d" in options)
            self.excitation = f"{kind} {spin.rstrip('s')} state {root}".replace("  ", " ")
        elif found := _SEMIEMPIRICAL.fullmatch(name):
            self.scf = f"R{found[1].upper()}"
        elif re.match(r"em(p\w*)?$", name):
            self.extras.append(f"dispersion {' '.join(options)}")
        elif name.startswith("counter") or name in ("5d", "6d", "7f", "10f", "pseudo"):
            self.extras.append("counterpoise" if name.startswith("counter") else name)
        # Overlay 3 holds the functional's parameters.
        self.extras += [f"iop {one}" for one in options if name == "iop" and one.startswith("3/")]
        self.extras += [one for one in options if re.match(r"dkh|douglas|resc|freeze|fc1|window", one)]
        if "full" in [name, *options] and not name.startswith("pop") or re.search(r"(mp\d|sd)-?fu", name):
            self.extras.append("no frozen core")
        if name == "guess" and "mix" in options:
            self.extras.append("broken symmetry")

    @property
    def functional(self) -> str:
        name = re.sub(r"^RO|^[RU]" if self.open_shell else "^[RU]", "", self.scf)
        return re.sub(r"^B\+HF-", "B3", name).replace("-", "")  # as Gaussian 03 has B3LYP

    @property
    def energy_name(self) -> str:
        """Which of a step's energies is the one asked for."""
        if "counterpoise" in self.extras:
            return "counterpoise"
        if self.excitation:
            return "excited state"
        return self.correlation or ("double hybrid" if _DOUBLE_HYBRID.search(self.functional) else "SCF")

    def level(self) -> list[str]:
        parts = [f"{self.correlation or self.functional}/{basis_name(self.basis)}".rstrip("/")]
        parts += [self.excitation] if self.excitation else []
        if self.open_shell and self.scf.startswith("RO"):
            parts.append("restricted open-shell")
        asked = self.route.get("scrf", ["check"])
        if self.solvent:
            parts.append(f"{self.solvent_model or 'PCM'} ({self.solvent})")
        elif not any(option.startswith("check") for option in asked):
            parts.append(f"SCRF ({' '.join(sorted(asked)) or 'water'})")
        return parts + sorted(set(self.extras))

    def details(self) -> list[str]:
        functional = self.functional.lower()
        is_functional = re.compile(rf"(ro|r|u)?{re.escape(functional)}")
        return [one for one in self.unknown if not is_functional.fullmatch(one.replace("-", ""))]


def _unknown_settings(name: str, options: list[str], in_model: bool) -> list[str]:
    if any(pattern.fullmatch(name) for pattern in (_CORRELATED, _EXCITED, _SEMIEMPIRICAL)):
        others = unknown_among(options, _KNOWN_OF_METHODS)
        return unknown_among((f"{name}={option}" for option in others), _KNOWN)
    if in_model or BASIS.match(name) or _HF_OR_BASIS.fullmatch(name):
        return []
    return unknown_among([f"{name}={option}" for option in options] or [name], _KNOWN)
