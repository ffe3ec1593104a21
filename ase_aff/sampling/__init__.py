"""Many geometries moved at once on a model: dynamics, relaxation, and restraints on their coordinates."""
