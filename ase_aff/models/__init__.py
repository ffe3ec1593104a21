"""The force-field methods, their common interface and the model file."""
