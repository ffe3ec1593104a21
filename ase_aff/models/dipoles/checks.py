"""Signs that dipoles are in another unit or other axes than they are taken to be."""

import numpy as np
from ase import units
from scipy.linalg import solve_triangular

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
# Effective charges over the expected ones. Debye makes them 4.8 times too large. Sound dipoles reach 1.8,
# or 3.1 with no hydrogens to go by; the second limit is for those, and for charge that may travel.
_MOST_CHARGE, _MOST_MOVING_CHARGE = 2.4, 4.0
_STEADY = 3.5  # a length's mean over its scatter; that of a vector drawn about zero is 2.4
_NEGLIGIBLE = 2e-3  # e·Å
_PROBE = 0.01  # Å


def seem_to_be_in_debye(model: DipoleModel, molecule: Molecule) -> str:
    """A warning if moving an atom shifts far more charge than its bonds' polarity allows, or ""."""
    frames = model.positions[:: 1 + len(model.positions) // 3]
    steps = _PROBE * np.eye(frames[0].size).reshape(-1, *frames.shape[1:])
    moved = model.predict(np.concatenate(frames[:, None] + steps)).reshape(len(frames), -1, 3)
    slopes = (moved - model.predict(frames)[:, None]).reshape(len(frames), -1, 9) / _PROBE
    squares, is_hydrogen = np.square(slopes).sum(axis=2).mean(axis=0) / 3, molecule.numbers == 1
    pulls = np.array([_ELECTRONEGATIVITIES.get(number, _OF_OTHERS) for number in molecule.numbers])
    polarities = np.abs((molecule.states[0].adjacency * (pulls - pulls[:, None])).sum(axis=1))
    usual = np.square(0.08 + 0.4 * polarities) + model.charge**2 / len(pulls)
    found, expected = np.sqrt(squares.mean()), np.sqrt(usual.mean())
    ratio, is_mobile = found / expected, model.charge or molecule.is_reactive or not is_hydrogen.any()
    if is_hydrogen.any():  # multiple bonds carry far more charge than their polarity shows; these have none
        ratio = np.sqrt(ratio * np.sqrt(squares[is_hydrogen].sum() / usual[is_hydrogen].sum()))
    if ratio < (_MOST_MOVING_CHARGE if is_mobile else _MOST_CHARGE):
        return ""
    return (
        f"The dipoles may be in debye, but were taken as e·Å: they give the atoms effective charges of about "
        f"{found:.2f} e, where their bonds suggest {expected:.2f}, and debye would give "
        f"{found * units.Debye:.2f}. If so, every intensity is 23 times too large: read them with "
        "--dipole-unit debye (dipole_unit= of read_frames)."
    )


def seem_to_be_in_other_axes(dipoles: np.ndarray, error: float, improve_when_turned: bool) -> str:
    """A warning if dipoles (M, 3) are not learnt as they stand, given the held-out MAE; or ""."""
    lengths, size = np.linalg.norm(dipoles, axis=1), np.sqrt(np.mean(np.square(dipoles)))
    # A lasting dipole is easy to learn. Noise would give an error of 0.8 of the size.
    share = 0.2 if lengths.mean() > _STEADY * lengths.std() else 0.65
    if size < _NEGLIGIBLE or not (
        improve_when_turned or error > size * max(share, 6 * share / np.sqrt(len(dipoles)))
    ):
        return ""
    if improve_when_turned:
        sign = "they fit far better when all are turned alike"
    else:
        sign = "they do not follow the molecule"
    return (
        f"The dipoles seem to be in other axes than the positions, and are left out: {sign} (held-out error "
        f"{error:.2g} e·Å, on components of {size:.2g}). If the frames were turned after the calculation, "
        "turn the dipoles with them; or train on the program's own output."
    )


def best_turn(factor: np.ndarray, dipoles: np.ndarray) -> np.ndarray:
    """The rotation (3, 3) that makes dipoles (M, 3) likeliest, given their covariance's Cholesky factor."""
    from scipy.optimize import minimize  # slow to import, and not needed to use a model
    from scipy.spatial.transform import Rotation

    # The misfit is a quadratic form in the rotation's nine elements.
    parts = solve_triangular(factor, np.kron(np.eye(3), dipoles), trans="T")
    form = parts.T @ parts / np.square(parts).sum()

    def misfit(vector: np.ndarray) -> float:
        elements = Rotation.from_rotvec(vector).as_matrix().ravel()
        return np.log(elements @ form @ elements)

    starts = Rotation.create_group("T").as_rotvec()
    best = min((minimize(misfit, start) for start in starts), key=lambda found: found.fun)
    return Rotation.from_rotvec(best.x).as_matrix().T
