"""Functions of x, t and the solution, point by point. Start at `base.py`."""
