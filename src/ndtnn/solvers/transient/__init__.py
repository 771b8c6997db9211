"""The loop in time. Read `solver.py` first."""
