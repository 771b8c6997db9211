"""Alternating least squares, its local solves, and the error estimate."""
