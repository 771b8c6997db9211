"""The parts of benchmark.py.

Only `trials` may import torch or ndtnn: a child's peak memory starts at its parent's.
"""
