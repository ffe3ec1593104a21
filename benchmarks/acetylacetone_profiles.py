"""Acetylacetone's proton transfer and torsion, from a model of 300 K dynamics, against the DFT scans."""

import numpy as np
from ase.mep import NEB
from ase.optimize import BFGS, FIRE
from matplotlib.figure import Figure

from ase_aff import AFFCalculator, train
from ase_aff.models.validation import Z_95
from benchmarks.common import frames_of, result_file, write_table

OXYGENS, PROTON = [3, 5], 11


def transfer_coordinate(atoms):
    first, second = atoms.get_distances(PROTON, OXYGENS)
    return second - first


def relaxed_band(model, start, end, n_images=9):
    """A climbing-image band between the model's own minima. Every image shares the one model."""
    images = [start.copy() for _ in range(n_images - 1)] + [end.copy()]
    for image in images:
        image.calc = AFFCalculator(model)
    for minimum in (images[0], images[-1]):
        BFGS(minimum, logfile=None).run(fmax=1e-3)
    band = NEB(images, climb=True, method="improvedtangent")
    band.interpolate()
    if not FIRE(band, logfile=None).run(fmax=0.005, steps=2000):
        raise RuntimeError("The band did not converge.")
    return images


def draw_scan(axes, coordinates, scan, model, zero):
    """Plot DFT and the model on the scan's own geometries, in meV, and return the table's figures."""
    prediction = model.predict(scan)
    true = 1000 * (np.array([atoms.get_potential_energy() for atoms in scan]) - zero)
    predicted, margin = 1000 * (prediction.energy - zero), 1000 * Z_95 * prediction.energy_uncertainty
    axes.plot(coordinates, true, "o", color="black", markersize=3, label="DFT scan", zorder=3)
    axes.plot(coordinates, predicted, label="model")
    axes.fill_between(coordinates, predicted - margin, predicted + margin, alpha=0.25, label="95% interval")
    largest = prediction.forces_uncertainty.max(axis=(1, 2))
    flagged = prediction.touches_wall | (largest > model.validation.threshold)
    marks = np.array(coordinates)[flagged], predicted[flagged]
    axes.plot(*marks, "o", color="tab:orange", markersize=6, label="over the threshold")
    errors = np.abs(predicted - true)
    return (
        true.max() - true[0],
        predicted.max() - predicted[0],
        errors[~flagged].mean(),
        f"{flagged.sum()} of {len(scan)}",
        f"{np.sum(errors <= margin)} of {len(scan)}",
    )


def main():
    model = train(frames_of("acac/train_300K.xyz"))
    transfer, torsion = frames_of("acac/test_H_transfer.xyz"), frames_of("acac/test_dihedral.xyz")
    zero = transfer[0].get_potential_energy()
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    angles = [atoms.info["dihedral_angle"] for atoms in torsion]
    rows = [
        (
            "Proton transfer",
            *draw_scan(left, list(map(transfer_coordinate, transfer)), transfer, model, zero),
        ),
        ("Torsion", *draw_scan(right, angles, torsion, model, zero)),
    ]
    images = relaxed_band(model, transfer[0], transfer[-1])
    band = 1000 * (np.array([image.get_potential_energy() for image in images]) - zero)
    left.plot(list(map(transfer_coordinate, images)), band, "x", color="tab:red", label="model's own NEB")
    rows.append(("Proton transfer by NEB", rows[0][1], band.max() - band[0], "", "", ""))

    left.set(title="Proton transfer", xlabel="difference of the two O–H distances (Å)", ylabel="energy (meV)")
    right.set(title="Torsion", xlabel="dihedral angle (degrees)")
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(result_file("acetylacetone_profiles.png"), dpi=110)
    header = ["Path", "DFT rise (meV)", "Model's rise (meV)", "MAE where not flagged (meV)"]
    write_table("acetylacetone_profiles", [*header, "Flagged", "Inside the 95% interval"], rows)


if __name__ == "__main__":
    main()
