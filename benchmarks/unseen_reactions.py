"""Barriers of published reactions, learnt from their two ends with the defaults and judged by xTB itself.

    python -m benchmarks.unseen_reactions                          # every case
    python -m benchmarks.unseen_reactions 10_h2co 10_h2co-shuffled 10_h2co-60 --seeds 0

A reaction is solved if `profile` gives a known barrier whose saddle, by xTB, has no force over 0.1 eV/Å and
is at most 15 meV above the published one. The barrier's error is against xTB at the same two geometries;
beside it stands how far xTB's own relaxation would lower the reactant. "-shuffled" renumbers the product's
atoms at random, and "-60" has 60 labels.
"""

import warnings
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.optimize import LBFGS
from tblite.ase import TBLite

import ase_aff
from benchmarks.common import DATA, have, run_cases

SHAPED_THE_SEARCH = ["05_cycbut", "07_dacp_eth", "10_h2co", "12_hydro", "13_meoh"]
SMALL = [*SHAPED_THE_SEARCH, "00_c2no2", "01_c5ht", "08_ene", "11_hf_eth"]
CHARGES_OF_LARGE = {"14_oxirane": -1, "18_mobh35_14": 0}


def with_xtb(atoms: Atoms, charge: int) -> Atoms:
    return Atoms(atoms.numbers, atoms.positions, calculator=TBLite(charge=charge, verbosity=0))


def learnt(case: str, seed: int, keep: Path) -> str:
    name, _, variant = case.partition("-")
    if not have(file := f"reactions/survey/{name}.xyz"):
        return "skipped"
    charge = CHARGES_OF_LARGE.get(name, 0)
    start, given, product = (
        Atoms(frame.numbers, frame.positions, info={"charge": charge})
        for frame in ase.io.read(DATA / file, ":")
    )
    if variant == "shuffled":
        product = product[np.random.default_rng(seed).permutation(len(product))]
    labels = 60 if variant == "60" else 200 if name in CHARGES_OF_LARGE else 100
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        folder = keep / f"{case}-{seed}"
        ase_aff.learn(start, "xtb", product=product, labels=labels, seed=seed, directory=folder)
        found = ase_aff.profile(folder / "model.aff", start, product=product)
    notes = "".join(f"\n    {text}" for text in dict.fromkeys(str(one.message) for one in said))
    if found.saddle is None:
        return f"NOT solved: no saddle{notes}"
    reactant, saddle, published = (with_xtb(one, charge) for one in (found.reactant, found.saddle, given))
    force = np.abs(saddle.get_forces()).max()
    above = saddle.get_potential_energy() - published.get_potential_energy()
    error = found.barrier - saddle.get_potential_energy() + (unrelaxed := reactant.get_potential_energy())
    LBFGS(reactant, logfile=None).run(0.005, steps=500)
    sinking = unrelaxed - reactant.get_potential_energy()
    verdict = "solved" if found.is_known and force <= 0.1 and above <= 0.015 else "NOT solved"
    is_false = found.is_known and abs(error) > max(3 * found.barrier_uncertainty, 0.015)
    return (
        f"{verdict}{', and FALSELY known' if is_false else ''}: {1000 * found.barrier:.0f} ± "
        f"{1000 * found.barrier_uncertainty:.1f} meV, {'known' if found.is_known else 'not known'}, off by "
        f"{1000 * error:+.1f}; the saddle has a force of {force:.3f} eV/Å and is {1000 * above:+.0f} above "
        f"the published; the reactant would sink by {1000 * sinking:.0f}; "
        f"confirmed: {', '.join(found.confirmed) or 'nothing'}{notes}"
    )


if __name__ == "__main__":
    run_cases(
        __doc__,
        dict.fromkeys(SMALL, (learnt, (0, 1, 2)))
        | {f"{name}-{variant}": (learnt, (0,)) for variant in ("shuffled", "60") for name in SMALL}
        | dict.fromkeys(CHARGES_OF_LARGE, (learnt, (0,))),
    )
