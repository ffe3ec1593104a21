"""Frames and labels: reading, checking and choosing them."""
