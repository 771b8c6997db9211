"""Nyström's method on a lattice, for the paper's model and for operators with integrable kernels."""
