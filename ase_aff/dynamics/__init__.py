"""Running dynamics with a model: setting it up, recording it, and continuing it."""
