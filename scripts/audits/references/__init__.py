"""Closed forms and dense solves in NumPy, which several families share."""
