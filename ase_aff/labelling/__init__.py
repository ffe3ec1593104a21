"""Asking a reference for labels, and keeping them in a run folder."""
