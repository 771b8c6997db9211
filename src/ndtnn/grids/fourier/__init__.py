"""Fourier's spectral method, for smooth data on a torus."""
