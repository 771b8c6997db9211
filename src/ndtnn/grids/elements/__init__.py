"""Multilinear elements on the cells of a lattice that the domain fills or cuts."""
