"""The parts of benchmark.py.

Only `trials` may import torch, ndtnn or a peer: a child's peak memory starts at its parent's.
"""
