"""Training with a guide: the labels teach only their difference from a cheap method or a model."""
