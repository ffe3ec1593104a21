"""Signs that dipoles are in another unit or other axes than they are taken to be."""

import numpy as np
from ase import units

from ase_aff.models.dipoles.model import DipoleModel
from ase_aff.molecule.structure import Molecule

# Pauling's, but for hydrogen, whose bonds to carbon are less polar than his value suggests.
_ELECTRONEGATIVITIES = {
    1: 2.4,
    5: 2.0,
    6: 2.55,
    7: 3.0,
    8: 3.45,
    9: 4.0,
    14: 1.9,
    15: 2.2,
    16: 2.6,
    17: 3.15,
    35: 2.95,
}
_OF_OTHERS = 1.5
# Effective charges over the expected ones. Debye makes them 4.8 times too large; charge that moves, up to 3.
_MOST_CHARGE, _MOST_MOVING_CHARGE = 2.8, 4.5
_STEADY = 3.5  # a length's mean over its scatter; that of a vector drawn about zero is 2.4
_PROBE = 0.01  # Å


def seem_to_be_in_debye(model: DipoleModel, molecule: Molecule) -> str:
    """A warning if moving an atom shifts far more charge than its bonds' polarity allows, or ""."""
    frames = model.positions[:: 1 + len(model.positions) // 3]
    steps = _PROBE * np.eye(frames[0].size).reshape(-1, *frames.shape[1:])
    moved = model.predict(np.concatenate(frames[:, None] + steps)).reshape(len(frames), -1, 3)
    found = np.sqrt(3 * np.mean(np.square(moved - model.predict(frames)[:, None]))) / _PROBE
    pulls = np.array([_ELECTRONEGATIVITIES.get(number, _OF_OTHERS) for number in molecule.numbers])
    polarities = np.abs((molecule.states[0].adjacency * (pulls - pulls[:, None])).sum(axis=1))
    expected = np.sqrt(np.mean(np.square(0.08 + 0.4 * polarities)) + model.charge**2 / len(pulls))
    if found < expected * (_MOST_MOVING_CHARGE if model.charge or molecule.is_reactive else _MOST_CHARGE):
        return ""
    return (
        f"The dipoles may be in debye, but were taken as e·Å: they give the atoms effective charges of about "
        f"{found:.2f} e, where their bonds suggest {expected:.2f}, and debye would give "
        f"{found * units.Debye:.2f}. If so, every intensity is 23 times too large: read them with "
        "--dipole-unit debye (dipole_unit= of read_frames)."
    )


def seem_to_be_in_other_axes(dipoles: np.ndarray, error: float) -> str:
    """A warning if dipoles (M, 3) of a steady length are not learnt, given the held-out MAE; or ""."""
    lengths = np.linalg.norm(dipoles, axis=1)
    size = np.sqrt(np.mean(np.square(dipoles)))
    if lengths.mean() < _STEADY * lengths.std() or error < size * max(0.2, 1.2 / np.sqrt(len(dipoles))):
        return ""
    return (
        "The dipoles seem to be in other axes than the positions, and are left out: their length is "
        f"steady, at {lengths.mean():.2f} e·Å, but their direction does not follow the molecule (held-out "
        f"error {error:.2f} e·Å). If the frames were turned after the calculation, turn the dipoles with "
        "them; or train on the program's own output."
    )
