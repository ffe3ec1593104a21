"""The local method: a sum of site energies, each a polynomial in learnt channels of the neighbours' density.

"Eq. 21" means that equation of docs/local-method.md. Start there, then read tests/models/local/reference.py:
the same energy in plain NumPy. `fitting.fit` is the whole of training, and `potential.py` of prediction.

Map, in reading order:
    The energy      harmonics, basis (eq. 20); invariants (22), in polynomials; surface (21, 23); walls (26)
    Training        examples; sizing; holdout; channels; jacobian (24); normal_equations; prior (25); descent
    Uncertainty     uncertainty (27, 28); offsets; notices

Shapes:
    E   elements            N   atoms of a frame        S   sites worked on at once     P   pairs, or unknowns
    n   radial functions    lm  harmonics               k   channels of one l           F   features of a site

Energies are in eV and lengths in Å.
"""

from ase_aff.models.local.fitting import fit
from ase_aff.models.local.notices import notice_after
from ase_aff.models.local.potential import from_stored
from ase_aff.models.local.sizing import memory_needed

__all__ = ["fit", "from_stored", "memory_needed", "notice_after"]
