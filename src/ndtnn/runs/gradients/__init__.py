"""Gradients in the parameters. Start at `backward.py`."""
