"""The default method: an energy that is a sum of small Gaussian processes, shared between equivalent atoms.

"Eq. 5" means that equation of docs/methods.md. Start there, then read
tests/models/conservative/reference.py: the same GP in a page of plain NumPy, against which the fast paths
here are tested. `fitting.fit` is the whole of training, and `potential.py` of prediction.

Map, in reading order:
    The prior       vocabulary, terms (eq. 1); kernel (2, 3); hyperparameters (9)
    The posterior   observations; covariance (4, 5); mean (6 to 8); walls (14)
    Training        tuning; likelihood (10), derivatives (11), trial; pruning; solver, with dense
                    (12) and iterative, krylov, preconditioner (13); sizing, which chooses between them
    Uncertainty     inducing (15, 16); calibration (17); holdout
    Reactions       numberings (18), which matters only where like atoms can take each other's part
    The result      solution, with its names in a model file
    Speed alone     every `@compiled` function: skip them on a first reading

Shapes:
    M   training frames             N   atoms
    n   frames to predict for       C   components of a frame, 3N + 1: the energy's gradient, then the energy
    F   features                    any other axis is named by what it counts, as in (terms,)

Words:
    values          those of the features, x
    entry           one 3-vector of the features' sparse Jacobian J: that of one feature by one atom
    term            one small GP, on a list of features
    copy            a list of features that a symmetry of the molecule makes of a term's list
    relevance       λ = 1 / length scale², one for each feature of each term
    amplitude       a term's signal variance
    duals           the dual coefficients, α = K⁻¹ y
    inducing point  a copy in a training frame, from which the uncertainty is measured
    raw variance    the uncertainty of an atom's force before calibration
    PE set          a set of permutationally equivalent atoms

Energies are in eV and lengths in Å.
"""

from ase_aff.models.conservative.fitting import fit
from ase_aff.models.conservative.invariance import notice_after, notice_before
from ase_aff.models.conservative.potential import from_stored
from ase_aff.models.conservative.sizing import memory_needed

__all__ = ["fit", "from_stored", "memory_needed", "notice_after", "notice_before"]
