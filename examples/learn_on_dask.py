"""Active learning with the DFT calls spread over a Dask cluster, here one on this machine.

Needs PySCF and Dask (pip install "ase-aff[pyscf,dask]"). docs/parallel.md has the recipe for SLURM.
"""

import argparse

from ase.build import molecule
from distributed import LocalCluster

from ase_aff import PySCFReference, learn

# Dask's workers import this file, so without the guard each would start a cluster of its own.
if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--basis", default="def2-svp")
    parser.add_argument("--labels", type=int, default=20)
    parser.add_argument("--workers", type=int, default=2)
    args = parser.parse_args()

    # With these settings nothing listens beyond this machine.
    with LocalCluster(
        n_workers=args.workers,
        host="127.0.0.1",
        processes=True,
        threads_per_worker=1,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        result = learn(
            molecule("H2O"),
            PySCFReference(functional="pbe", basis=args.basis),
            directory="water-dask",
            labels=args.labels,
            temperature_K=500,
            scheduler=cluster.scheduler_address,
        )
    print(result.message)
    print(f"water-dask/model.aff: {result.model.theory}, from {result.n_labels} labels")
