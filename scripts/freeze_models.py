"""Write a small model of each named kind, with its predictions, for tests/test_frozen_models.py.

    python -m scripts.freeze_models conservative atomized reactive blended guided cluster pruned local

Run it once for each new format version. A released version's files stand for users' own, and never change.
"""

import sys
from unittest.mock import patch

import numpy as np
from ase import Atoms

from ase_aff import train
from ase_aff.models.conservative import tuning
from tests.models.local.frames import alloys, with_emt
from tests.reactions import enol, turned_methyl, with_xtb_labels
from tests.support import ROOT, labelled, packed, with_dipoles, xtb_frames

FOLDER = ROOT / "tests" / "frozen"


def freeze(kind: str) -> None:
    if kind == "reactive":  # with several states and numberings, and a charge and spin
        frames = with_xtb_labels(map(enol, np.linspace(0, 1, 9)), rattle=0.03)
        frames[0].info |= {"charge": 0, "multiplicity": 1}
        model, queries = train(frames), [*map(enol, (0.1, 0.45, 0.9)), turned_methyl(55)]
    elif kind == "blended":  # with frames that two numberings share, and so are fitted in both
        frames = with_xtb_labels([*map(enol, np.linspace(0, 1, 9)), *[turned_methyl(55)] * 3], rattle=0.03)
        model, queries = train(frames), [enol(0.45), *map(turned_methyl, (40, 55, 65))]
    elif kind == "cluster":  # an ion among waters, with dipoles
        start = packed(["Cl", "H2O", "H2O"], np.random.default_rng(0))
        frames = with_dipoles(with_xtb_labels([start] * 10, rattle=0.03, charge=-1), charge=-1)
        frames[0].info["charge"] = -1
        model, queries = train(frames[:7]), frames[7:]
    elif kind == "local":  # with stress, two stacks and a lone atom; and a query squeezed into its walls
        frames = [*alloys(8, ["Cu", "Ni"] * 4), *alloys(4, ["Cu"] * 8), Atoms("Cu")]
        model, queries = train(list(map(with_emt, frames))), alloys(1, ["Cu", "Ni"] * 4, seed=1) * 3
        queries = [atoms.copy() for atoms in queries]
        for atoms, factor in zip(queries, (1.02, 1.0, 0.8), strict=True):
            atoms.set_cell(factor * atoms.cell, scale_atoms=True)
    elif kind == "pruned":  # so few frames reach the later stages only in batches this small
        frames = xtb_frames("CH3CH2OCH3", 24)
        with patch.multiple(
            tuning,
            _FEWEST_FRAMES=1,
            _FIRST_BATCH=220,
            _LATER_BATCH=260,
            _LAST_BATCH=290,
            _COSTLY_NONZEROS=1,
            _ERROR_GAINED=1,
            _SHARES_LOST=(0.002,),
        ):
            model, queries = train(frames[:20]), frames[20:]
    else:
        frames = xtb_frames("ethanol", 60)
        if kind == "guided":  # by a model in another atom order, with an energy alone among the paid frames
            paid = with_xtb_labels([atoms[::-1] for atoms in frames[1:50:8]], method="GFN1-xTB")
            paid[-1] = labelled(paid[-1], paid[-1].get_potential_energy())
            model = train(paid, guide=train(frames[:50:3]))
        else:
            model = train(frames[:50:4], method=kind)
        queries = [atoms.copy() for atoms in frames[52::2]]
        queries[-1].set_distance(2, 3, 1.5, fix=0)  # O-H, far enough to meet its wall
    path = FOLDER / f"{kind}-v{model._parts.potential.format_version}.aff"
    if path.exists():
        sys.exit(f"{path} exists, and must never change.")
    model.save(path)
    np.savez(
        path.with_suffix(".npz"),
        numbers=queries[0].numbers,
        positions=[atoms.positions for atoms in queries],
        **({"cells": [atoms.cell.array for atoms in queries]} if kind == "local" else {}),
        **{name: values for name, values in vars(model.predict(queries)).items() if values is not None},
    )


if __name__ == "__main__":
    for name in sys.argv[1:]:
        freeze(name)
