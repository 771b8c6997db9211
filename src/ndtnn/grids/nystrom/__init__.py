"""Nyström's method on a lattice, for the paper's model and for integrable kernels."""
