"""Reaction profiles: the minimum-energy path, its saddle, and the free energy along it."""
