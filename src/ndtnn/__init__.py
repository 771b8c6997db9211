"""Nonlocal diffusion."""
