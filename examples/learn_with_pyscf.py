"""Grow a model of water from one geometry, with DFT as the reference. Run it again to resume.

Needs PySCF (pip install "ase-aff[pyscf]").
"""

import argparse
import logging

from ase.build import molecule

from ase_aff import PySCFReference, learn

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--basis", default="def2-svp")
parser.add_argument("--labels", type=int, default=20)
args = parser.parse_args()
logging.basicConfig(level=logging.INFO, format="%(message)s")  # shows each round

result = learn(
    molecule("H2O"),
    PySCFReference(functional="pbe", basis=args.basis),
    directory="water",
    labels=args.labels,
    temperature_K=500,
    target_error=0.002,
)
print(result.message)
print(f"water/model.aff: {result.model.theory}, from {result.n_labels} labels")
