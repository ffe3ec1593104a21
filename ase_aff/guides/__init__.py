"""Training with a guide: paid labels teach only their difference from a cheap method or a model."""
