"""The example that runs a model inside classical water, through OpenMM-ML."""

import sys
import warnings

import numpy as np
import pytest

import ase_aff
from benchmarks.peptide import capped_polyalanine
from tests.reactions import with_xtb_labels

openmm = pytest.importorskip("openmm")
pytest.importorskip("openmmml")
from examples import solute_in_water  # noqa: E402

KJ = openmm.unit.kilojoule_per_mole


def test_a_solute_in_water(tmp_path, monkeypatch, quick_fits):
    monkeypatch.chdir(tmp_path)
    start = capped_polyalanine(1)[np.random.default_rng(0).permutation(22)]
    model = ase_aff.train(with_xtb_labels([start] * 8, rattle=0.03), check_labels=False)
    model.save("model.aff")
    start.write("start.xyz")
    made, solvated = [], solute_in_water.solvated
    monkeypatch.setattr(solute_in_water, "solvated", lambda *given: made.append(solvated(*given)) or made[0])
    monkeypatch.setattr(
        sys, "argv", ["", "model.aff", "start.xyz", "--steps", "20", "--box", "1.85", "--threshold", "1e-6"]
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", ase_aff.AFFWarning)
        solute_in_water.main()
        assert np.loadtxt("solute.csv", delimiter=",", skiprows=1).shape == (2, 2)
        (labelled,) = ase_aff.label("solute-flagged.xyz", "xtb").frames
        assert len(labelled) == 22 and not labelled.pbc.any()

        simulation, solute = made[0]
        state = simulation.context.getState(positions=True, velocities=True)
        context = openmm.Context(simulation.system, integrator := openmm.VerletIntegrator(0.0005))
        context.setState(state)
        whole = context.getState(energy=True).getPotentialEnergy() / KJ
        positions = state.getPositions(asNumpy=True) / openmm.unit.nanometer
        positions -= positions[:22].mean(axis=0)
        edge = state.getPeriodicBoxVectors()[0].x
        positions[:22] %= edge  # onto all eight corners
        context.setPositions(positions)
        assert context.getState(energy=True).getPotentialEnergy() / KJ == pytest.approx(whole, abs=3)
        assert np.ptp(solute.positions, axis=0).min() > 0.8 * 10 * edge

        energies = []
        for _ in range(8):
            integrator.step(10)
            now = context.getState(energy=True)
            energies.append([now.getKineticEnergy() / KJ, now.getPotentialEnergy() / KJ])
    assert np.ptp(np.sum(energies, axis=1)) < 0.05 * np.ptp(energies, axis=0).min()
