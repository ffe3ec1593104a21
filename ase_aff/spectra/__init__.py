"""Infrared spectra, harmonic and from dynamics."""
