"""The ways in which a run looks for geometries to label."""
