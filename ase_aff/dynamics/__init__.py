"""Running dynamics with a model: setting it up, recording it, and continuing it."""

from ase_aff.dynamics.history import History
from ase_aff.dynamics.running import run_dynamics, start_dynamics

__all__ = ["History", "run_dynamics", "start_dynamics"]
