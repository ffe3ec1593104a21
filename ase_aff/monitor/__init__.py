"""Watching a model's uncertainty during ASE dynamics and optimisations."""

from ase_aff.monitor.monitor import UncertaintyMonitor

__all__ = ["UncertaintyMonitor"]
